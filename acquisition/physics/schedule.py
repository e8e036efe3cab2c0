"""Many rows through the forward model at once.

A row is a sum of terms: one for each different scan in it, times that scan's receiver phase. Terms
that share their long steps share a replay.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from acquisition.physics.ensemble import Ensemble
from acquisition.physics.evolution import Evolution
from acquisition.physics.factors import PulseError
from acquisition.physics.recycling import Recycled, recycled
from acquisition.physics.replay import Replay, replay_stretches
from acquisition.physics.row import Row, Scans
from acquisition.physics.sequence import Steps
from acquisition.physics.space import Space
from acquisition.physics.spins import SpinSystem
from acquisition.physics.stretches import Stretch, split_readout, stretches
from nmrqpt.arrays import Array


class Evolutions(dict[tuple[float, ...], Evolution]):
    """The `Evolution` for each setting of the carriers, made when it is first asked for."""

    def __init__(
        self,
        system: SpinSystem,
        generator: Array,
        ensemble: Ensemble,
        directions: Array | None = None,
    ) -> None:
        self.system, self.generator, self.ensemble = system, generator, ensemble
        self.directions = directions

    def __missing__(self, shifts_hz: tuple[float, ...]) -> Evolution:
        self[shifts_hz] = Evolution(
            self.system, self.generator, self.ensemble, self.directions, shifts_hz
        )
        return self[shifts_hz]


@dataclass(frozen=True, eq=False)
class Slopes:
    """The derivatives of m rows' signals (m, o).

    by_generator: (m, o, p). by_pulses: (m, o, J) each, as each value of B1 contributes.
    by_weights: (m, o, J, I). by_polarisation: (m, o, spins and groups), of the starting state.
    """

    by_generator: Array
    by_pulses: dict[PulseError, Array]
    by_weights: Array
    by_polarisation: Array


@dataclass(frozen=True, eq=False)
class _Term:
    """Equal scans of a row. place: the row's in the schedule. column: its start's in the table.

    scans, weights: their indices among `Row.scans`, and their shares of the row.
    """

    row: Row
    place: int
    column: int
    steps: Steps
    receiver_deg: float = 0.0
    scans: tuple[int, ...] = ()
    weights: tuple[float, ...] = ()

    def mixed(self, by_scan: Array) -> Array:
        """(S, ...) → the weighted sum over the term's scans."""
        if len(self.scans) == 1:
            return np.asarray(self.weights[0] * by_scan[self.scans[0]])
        return np.tensordot(self.weights, by_scan[list(self.scans)], 1)


@dataclass(frozen=True, eq=False)
class _Run:
    """Terms that differ only in their readout and their starting state.

    terms: (t,) their indices. readout_of, start_of: (t,) into `readouts` and `starts`.
    starts: for each different state, a term that begins in it.
    """

    parts: tuple[Stretch, ...]
    readouts: list[Stretch]
    starts: list[_Term]
    terms: Array
    readout_of: Array
    start_of: Array

    def pick(self, values: Array) -> Array:
        """(..., readouts × o, starts) → (t, o, ...)."""
        split = values.reshape(*values.shape[:-2], len(self.readouts), -1, values.shape[-1])
        last = split.ndim - 1
        first = split.transpose(last - 2, last, last - 1, *range(last - 2))
        return np.asarray(first[self.readout_of, self.start_of])

    def pick_maps(self, maps: Array) -> Array:
        """(..., readouts × o, n) → (t, ..., o, n)."""
        split = maps.reshape(*maps.shape[:-2], len(self.readouts), -1, maps.shape[-1])
        return np.asarray(np.moveaxis(split, -3, 0)[self.readout_of])


@dataclass(frozen=True, eq=False)
class Schedule:
    """m rows. detectors: by nucleus (o, n), the real parts first, all of one size o.

    Steps no longer than `brief_s` may be left out of the derivative by the generator.
    readouts_s: for each row, how long the steps of its readout may be.
    """

    space: Space
    terms: list[_Term]
    detectors: Mapping[str, Array]
    brief_s: float
    readouts_s: Sequence[float]

    @classmethod
    def of(
        cls,
        system: SpinSystem,
        rows: Sequence[Row],
        starts: Sequence[int] | Array,
        detectors: Mapping[str, Array],
        brief_s: float,
        readouts_s: Sequence[float] = (),
    ) -> Self:
        """`starts` says for each row which column of a table of states it begins in."""
        terms = []
        for place, (row, column) in enumerate(zip(rows, map(int, starts), strict=True)):
            if not row.scans:
                terms.append(_Term(row, place, column, row.steps))
                continue
            every = row.scans.scans
            for alike in row.scans.by_row[row.number]:
                scan, weights = every[alike[0]], tuple(every[k].weight for k in alike)
                terms.append(
                    _Term(row, place, column, scan.steps, scan.receiver_deg, tuple(alike), weights)
                )
        return cls(Space.of(system), terms, detectors, brief_s, readouts_s or [brief_s] * len(rows))

    @cached_property
    def _runs(self) -> list[_Run]:
        groups: dict[Hashable, list[tuple[int, Stretch]]] = {}
        for index, term in enumerate(self.terms):
            row = term.row
            steps, readout = split_readout(term.steps, self.space, self.readouts_s[term.place])
            parts = stretches(steps, self.space, self.brief_s)
            key = row.nucleus, row.shifts_hz, row.start == "input", parts
            groups.setdefault(key, []).append((index, Stretch.of(readout)))
        runs = []
        for (*_, parts), members in groups.items():  # type: ignore[misc]
            terms = [self.terms[index] for index, _ in members]
            ends: dict[Stretch, int] = {}
            readout_of = [ends.setdefault(end, len(ends)) for _, end in members]
            starts: dict[object, tuple[int, _Term]] = {}
            start_of = [
                starts.setdefault(term if term.scans else term.column, (len(starts), term))[0]
                for term in terms
            ]
            places = (np.array(each) for each in ([k for k, _ in members], readout_of, start_of))
            runs.append(_Run(parts, list(ends), [term for _, term in starts.values()], *places))
        return runs

    @cached_property
    def _scan_parts(self) -> dict[Scans, list[tuple[Stretch, ...]]]:
        """The stretches of every scan of each EXPNO, cut as those of the terms are."""

        def cut(steps: Steps) -> tuple[Stretch, ...]:
            before, readout = split_readout(steps, self.space, min(self.readouts_s))
            return *stretches(before, self.space, self.brief_s), Stretch.of(readout)

        found = {}
        for scans in dict.fromkeys(term.row.scans for term in self.terms if term.row.scans):
            known = {id(scan.steps): scan.steps for scan in scans.scans}
            parts = {key: cut(steps) for key, steps in known.items()}
            found[scans] = [parts[id(scan.steps)] for scan in scans.scans]
        return found

    @property
    def _shape(self) -> tuple[int, int]:
        return len(self.terms), len(next(iter(self.detectors.values())))

    def _summed(self, by_term: Array, ensemble: Ensemble, phased: bool = True) -> Array:
        """(terms, o, ...) → (m, o, ...), each times exp(∓i receiver) by the console's sense."""
        if not self._scan_parts:
            return by_term
        if phased and any(term.receiver_deg for term in self.terms):
            angles = [-ensemble.channel(t.row.nucleus).sense * t.receiver_deg for t in self.terms]
            radians = np.radians(angles).reshape(-1, *[1] * (by_term.ndim - 1))
            by_term = np.cos(radians) * by_term + np.sin(radians) * times_i(by_term)
        firsts = np.flatnonzero(np.diff([term.place for term in self.terms], prepend=-1))
        return by_term if len(firsts) == len(by_term) else np.add.reduceat(by_term, firsts)

    def _recycled(self, term: _Term, evolutions: Evolutions, states: Array) -> Recycled | None:
        if not (scans := term.row.scans):
            return None
        evolution = evolutions[term.row.shifts_hz]
        return recycled(evolution, scans, self._scan_parts[scans], states[..., term.column])

    def _start(self, term: _Term, evolutions: Evolutions, states: Array) -> Array:
        """(n,) or (J, n)."""
        if carried := self._recycled(term, evolutions, states):
            return np.asarray(term.mixed(carried.starts) @ carried.basis.T)
        if term.scans:
            return np.asarray(sum(term.weights) * np.eye(1, self.space.size)[0])
        return states[..., term.column]

    def _detector(self, nucleus: str, ensemble: Ensemble) -> Array:
        """(o, n), or (J, o, n) if each value of B1 is seen with its own phase."""
        detector = self.detectors[nucleus]
        if (shares := ensemble.quadratures(nucleus)).any():
            return np.asarray(detector + shares[:, None, None] * times_i(detector, axis=0))
        return detector

    def _replays(
        self, evolutions: Evolutions, states: Array, by_start: bool = False, scanned: bool = True
    ) -> Iterator[tuple[_Run, Replay]]:
        """scanned: whether runs are replayed too whose starts are all carried over."""
        detectors = {n: self._detector(n, evolutions.ensemble) for n in self.detectors}
        for run in self._runs:
            if scanned or not all(self._recycled(term, evolutions, states) for term in run.starts):
                row = run.starts[0].row
                evolution, detector = evolutions[row.shifts_hz], detectors[row.nucleus]
                each = [self._start(term, evolutions, states) for term in run.starts]
                starts = np.stack(np.broadcast_arrays(*each), axis=-1)
                endings = [evolution.of_stretch(end) for end in run.readouts]
                yield (
                    run,
                    replay_stretches(
                        evolution, starts, run.parts, endings, detector, by_start, row.nucleus
                    ),
                )

    def signals(self, evolutions: Evolutions, states: Array, phased: bool = True) -> Array:
        """(m, o), from the table of starting states (n, ·), or (J, n, ·).

        phased: whether the receiver's phase cycle counts, as it does for all that an FID shows.
        """
        signals, ensemble = np.empty(self._shape), evolutions.ensemble
        for run, played in self._replays(evolutions, states, scanned=False):
            signals[run.terms] = run.pick(played.signal)
        # Finding where each scan begins has already taken the others to their FIDs.
        for nucleus in self.detectors:
            weights, places, seen = ensemble.weights_for(nucleus), [], []
            by_b1 = weights.sum(axis=1, keepdims=True)
            for index, term in enumerate(self.terms):
                carried = self._recycled(term, evolutions, states)
                if carried and term.row.nucleus == nucleus:
                    members = (
                        term.mixed(carried.starts)[:, None, None] @ carried.ends[term.scans[0]]
                    )
                    shares = by_b1 if members.shape[1] == 1 else weights
                    seen.append((shares[:, None] @ members[:, :, 0])[:, 0])
                    places.append(index)
            if places:
                detector = self._detector(nucleus, ensemble)
                signals[places] = np.sum(np.swapaxes(seen, 0, 1) @ detector.mT, axis=0)
        return self._summed(signals, ensemble, phased)

    def maps(self, evolutions: Evolutions, factors: Array | None = None) -> Array:
        """(m, o, n): from any starting state to the signal of each row of a single scan.

        With `factors` (k, J), the result is (m, o, k, n), with each value of B1 weighted by them.
        """
        size = len(evolutions.generator)
        rows = np.ones((1, len(evolutions.ensemble.weights))) if factors is None else factors
        maps = np.empty((*self._shape, len(rows), size))
        # Only the detectors, carried back to the start, are needed; any coherent state will do.
        state = np.sqrt(np.arange(1, size + 1))[:, None]
        states = np.broadcast_to(state, (size, 1 + max(term.column for term in self.terms)))
        for run, played in self._replays(evolutions, states, by_start=True):
            assert played.by_start is not None
            maps[run.terms] = run.pick_maps(np.tensordot(rows, played.by_start, 1)).swapaxes(1, 2)
        return maps[:, :, 0] if factors is None else maps

    def slopes(self, evolutions: Evolutions, states: Array) -> Slopes:
        """The derivatives along the `directions` of the evolutions, and by the apparatus."""
        assert evolutions.directions is not None
        ensemble, polarisations = evolutions.ensemble, self.space.polarisations
        by_generator = np.zeros((*self._shape, len(evolutions.directions)))
        by_weights = np.empty((*self._shape, *ensemble.weights.shape))
        by_polarisation = np.empty((*self._shape, len(polarisations)))
        by_pulses: dict[PulseError, Array] = {}

        def by_error(error: PulseError) -> Array:
            if error not in by_pulses:
                by_pulses[error] = np.zeros((*self._shape, len(ensemble.weights)))
            return by_pulses[error]

        for run, played in self._replays(evolutions, states):
            assert played.by_start is not None
            if played.by_generator is not None:
                by_generator[run.terms] = run.pick(played.by_generator)
            for error, slope in played.by_pulses.items():
                by_error(error)[run.terms] = run.pick(slope)
            by_weights[run.terms] = run.pick(played.by_weights)
            by_polarisation[run.terms] = run.pick_maps(
                played.by_start.sum(axis=0) @ polarisations.T
            )
            if not self._scan_parts:
                continue
            # What the earlier scans have done to the start of these.
            for index, by_start in zip(run.terms, run.pick_maps(played.by_start), strict=True):
                if (term := self.terms[index]).scans:
                    by_polarisation[index] = 0
                if carried := self._recycled(term, evolutions, states):
                    seen = by_start @ carried.basis
                    by_generator[index] += np.sum(seen @ term.mixed(carried.by_generator), axis=0)
                    by_polarisation[index] = np.sum(seen @ term.mixed(carried.by_polarisation), 0)
                    for error, slope in carried.by_pulses.items():
                        by_error(error)[index] += (seen @ term.mixed(slope)[..., None])[..., 0].T
        return Slopes(
            self._summed(by_generator, ensemble),
            {error: self._summed(slope, ensemble) for error, slope in by_pulses.items()},
            self._summed(by_weights, ensemble),
            self._summed(by_polarisation, ensemble),
        )

    def by_b1(self, evolutions: Evolutions, states: Array) -> Array:
        """(m, o, J): what each value of B1 adds to the signals."""
        parts = np.empty((*self._shape, len(evolutions.ensemble.weights)))
        for run, played in self._replays(evolutions, states):
            parts[run.terms] = run.pick(played.detectors @ played.states)
        return self._summed(parts, evolutions.ensemble)

    def parts(self, evolutions: Evolutions, states: Array) -> tuple[Array, Array, Array]:
        """The signals split in two ways: (m, o, Q) complex, by the orders `Space.by_member` before
        the readout; and (m, o, J), by the value of B1. Then, if there are `directions`, the
        derivatives (m, o, p) along them, for scans that begin as they did."""
        (orders, projectors), ensemble = self.space.by_member, evolutions.ensemble
        by_order = np.empty((*self._shape, len(orders)), dtype=complex)
        count = 0 if evolutions.directions is None else len(evolutions.directions)
        by_generator = np.zeros((*self._shape, count))
        by_b1 = np.empty((*self._shape, len(ensemble.weights)))
        for run, played in self._replays(evolutions, states):
            detectors = np.hstack(list(played.detectors))
            members, size, columns = played.states.shape
            flat = played.states.swapaxes(0, 1).reshape(size, -1)
            each = (projectors.reshape(-1, size) @ flat).reshape(-1, size, members, columns)
            split = each.swapaxes(1, 2).reshape(len(orders), -1, columns)
            by_order[run.terms] = run.pick(detectors @ split.real + 1j * (detectors @ split.imag))
            by_b1[run.terms] = run.pick(played.detectors @ played.states)
            if played.by_generator is not None:
                by_generator[run.terms] = run.pick(played.by_generator)
        by_order, by_b1, by_generator = (
            self._summed(part, ensemble) for part in (by_order, by_b1, by_generator)
        )
        return by_order, by_b1, by_generator


def times_i(parts: Array, axis: int = 1) -> Array:
    """i × complex numbers whose real parts, and then imaginary parts, stand along an axis."""
    real, imaginary = np.split(parts, 2, axis=axis)
    return np.concatenate([-imaginary, real], axis=axis)


def real_detector(detection: Array, lines: int) -> Array:
    """(2 lines, n): the real parts of `detection` (L, n), then the imaginary, each padded."""
    padded = np.pad(detection, ((0, lines - len(detection)), (0, 0)))
    return np.vstack([padded.real, padded.imag])
