"""Many rows through the forward model at once. Rows that share their long steps share a replay."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from acquisition.physics.ensemble import Ensemble
from acquisition.physics.evolution import Evolution, single_spin_orders
from acquisition.physics.factors import PulseError
from acquisition.physics.replay import Replay, replay, split_readout
from acquisition.physics.row import Row
from acquisition.physics.sequence import Steps
from acquisition.physics.spins import SpinSystem
from nmrqpt.arrays import Array


class Evolutions(dict[tuple[float, ...], Evolution]):
    """The `Evolution` for each setting of the carriers, made when it is first asked for."""

    def __init__(
        self,
        system: SpinSystem,
        generator: Array,
        ensemble: Ensemble,
        directions: Array | None = None,
        locks_at_most: bool = False,
    ) -> None:
        self.system, self.generator, self.ensemble = system, generator, ensemble
        self.directions, self.locks_at_most = directions, locks_at_most

    def __missing__(self, shifts_hz: tuple[float, ...]) -> Evolution:
        self[shifts_hz] = Evolution(
            self.system,
            self.generator,
            self.ensemble,
            self.directions,
            shifts_hz,
            self.locks_at_most,
        )
        return self[shifts_hz]


@dataclass(frozen=True, eq=False)
class Slopes:
    """The derivatives of m rows' signals (m, o).

    by_generator: (m, o, p). by_pulses: (m, o, J) each, as each value of B1 contributes.
    by_weights: (m, o, J, I). by_polarisation: (m, o, spins), of the starting state.
    """

    by_generator: Array
    by_pulses: dict[PulseError, Array]
    by_weights: Array
    by_polarisation: Array


@dataclass(frozen=True, eq=False)
class _Run:
    """Rows that differ only in their readout and their starting state.

    rows: (m,) their places in the schedule. readout_of, start_of: (m,) into `readouts`, `starts`.
    """

    first: Row
    steps: Steps
    readouts: list[Steps]
    starts: Array
    rows: Array
    readout_of: Array
    start_of: Array

    def pick(self, values: Array) -> Array:
        """(..., readouts × o, starts) → (m, o, ...)."""
        split = values.reshape(*values.shape[:-2], len(self.readouts), -1, values.shape[-1])
        last = split.ndim - 1
        first = split.transpose(last - 2, last, last - 1, *range(last - 2))
        return np.asarray(first[self.readout_of, self.start_of])

    def pick_maps(self, maps: Array) -> Array:
        """(readouts × o, n) → (m, o, n)."""
        return np.asarray(maps.reshape(len(self.readouts), -1, maps.shape[-1])[self.readout_of])


@dataclass(frozen=True, eq=False)
class Schedule:
    """m rows. detectors: by nucleus (o, n), all of one size o.

    Steps no longer than `brief_s` are left out of the derivative by the generator.
    """

    runs: list[_Run]
    count: int
    detectors: Mapping[str, Array]
    brief_s: float

    @classmethod
    def of(
        cls,
        rows: Sequence[Row],
        starts: Sequence[int] | Array,
        detectors: Mapping[str, Array],
        brief_s: float,
        readouts_s: Sequence[float] = (),
    ) -> Self:
        """`starts` says for each row which column of a table of states it begins in, and
        `readouts_s` how long the steps of its readout may be, if longer than `brief_s`."""
        groups: dict[Hashable, list[tuple[int, Steps, Steps]]] = {}
        for index, row in enumerate(rows):
            steps, readout = split_readout(row.steps, readouts_s[index] if readouts_s else brief_s)
            key = row.nucleus, row.shifts_hz, row.start == "input", steps
            groups.setdefault(key, []).append((index, steps, readout))
        runs = []
        for members in groups.values():
            indices = np.array([index for index, _, _ in members])
            places: dict[Steps, int] = {}
            readout_of = np.array([places.setdefault(end, len(places)) for _, _, end in members])
            columns, start_of = np.unique(np.asarray(starts)[indices], return_inverse=True)
            first, steps = rows[indices[0]], members[0][1]
            runs.append(_Run(first, steps, list(places), columns, indices, readout_of, start_of))
        return cls(runs, len(rows), detectors, brief_s)

    @property
    def _shape(self) -> tuple[int, int]:
        return self.count, len(next(iter(self.detectors.values())))

    def _replay(self, run: _Run, evolutions: Evolutions, starts: Array, by_start: bool) -> Replay:
        evolution, nucleus = evolutions[run.first.shifts_hz], run.first.nucleus
        detector = self.detectors[nucleus]
        if (shares := evolutions.ensemble.quadratures(nucleus)).any():
            detector = detector + shares[:, None, None] * times_i(detector, axis=0)
        return replay(
            evolution, starts, run.steps, run.readouts, detector, self.brief_s, by_start, nucleus
        )

    def _replays(self, evolutions: Evolutions, states: Array) -> Iterator[tuple[_Run, Replay]]:
        return (
            (run, self._replay(run, evolutions, states[..., run.starts], False))
            for run in self.runs
        )

    def signals(self, evolutions: Evolutions, states: Array) -> Array:
        """(m, o), from the table of starting states (n, ·), or (J, n, ·)."""
        signals = np.empty(self._shape)
        for run, played in self._replays(evolutions, states):
            signals[run.rows] = run.pick(played.signal)
        return signals

    def maps(self, evolutions: Evolutions, factors: Array | None = None) -> Array:
        """(m, o, n): from any starting state to each row's signal.

        With `factors` (k, J), the result is (m, o, k, n), with each value of B1 weighted by them.
        """
        size = len(evolutions.generator)
        rows = np.ones((1, len(evolutions.ensemble.weights))) if factors is None else factors
        maps = np.empty((*self._shape, len(rows), size))
        # Only the detectors, carried back to the start, are needed; any coherent state will do.
        state = np.sqrt(np.arange(1, size + 1))[:, None]
        for run in self.runs:
            played = self._replay(run, evolutions, state, True)
            assert played.by_start is not None
            for k, weighted in enumerate(np.tensordot(rows, played.by_start, 1)):
                maps[run.rows, :, k] = run.pick_maps(weighted)
        return maps[:, :, 0] if factors is None else maps

    def slopes(self, evolutions: Evolutions, states: Array) -> Slopes:
        """The derivatives along the `directions` of the evolutions, and by the apparatus."""
        assert evolutions.directions is not None
        members, polarisations = evolutions.ensemble.weights.shape, evolutions.system.polarisations
        slopes = Slopes(
            np.zeros((*self._shape, len(evolutions.directions))),
            {},
            np.empty((*self._shape, *members)),
            np.empty((*self._shape, len(polarisations))),
        )
        for run, played in self._replays(evolutions, states):
            assert played.by_start is not None
            if played.by_generator is not None:
                slopes.by_generator[run.rows] = run.pick(played.by_generator)
            for error, slope in played.by_pulses.items():
                if error not in slopes.by_pulses:
                    slopes.by_pulses[error] = np.zeros((*self._shape, members[0]))
                slopes.by_pulses[error][run.rows] = run.pick(slope)
            slopes.by_weights[run.rows] = run.pick(played.by_weights)
            by_polarisation = played.by_start.sum(axis=0) @ polarisations.T
            slopes.by_polarisation[run.rows] = run.pick_maps(by_polarisation)
        return slopes

    def by_b1(self, evolutions: Evolutions, states: Array) -> Array:
        """(m, o, J): what each value of B1 adds to the signals."""
        parts = np.empty((*self._shape, len(evolutions.ensemble.weights)))
        for run, played in self._replays(evolutions, states):
            parts[run.rows] = run.pick(played.detectors @ played.states)
        return parts

    def parts(self, evolutions: Evolutions, states: Array) -> tuple[Array, Array, Array]:
        """The signals split in two ways: (m, o, Q) complex, by the `single_spin_orders` before the
        readout; and (m, o, J), by the value of B1. Then `Slopes.by_generator`, if asked for."""
        orders, projectors = single_spin_orders(len(evolutions.system))
        by_order = np.empty((*self._shape, len(orders)), dtype=complex)
        count = 0 if evolutions.directions is None else len(evolutions.directions)
        by_generator = np.zeros((*self._shape, count))
        by_b1 = np.empty((*self._shape, len(evolutions.ensemble.weights)))
        for run, played in self._replays(evolutions, states):
            detectors = np.hstack(list(played.detectors))
            members, size, columns = played.states.shape
            flat = played.states.swapaxes(0, 1).reshape(size, -1)
            each = (projectors.reshape(-1, size) @ flat).reshape(-1, size, members, columns)
            split = each.swapaxes(1, 2).reshape(len(orders), -1, columns)
            by_order[run.rows] = run.pick(detectors @ split.real + 1j * (detectors @ split.imag))
            by_b1[run.rows] = run.pick(played.detectors @ played.states)
            if played.by_generator is not None:
                by_generator[run.rows] = run.pick(played.by_generator)
        return by_order, by_b1, by_generator


def times_i(parts: Array, axis: int = 1) -> Array:
    """i × complex numbers whose real parts, and then imaginary parts, stand along an axis."""
    real, imaginary = np.split(parts, 2, axis=axis)
    return np.concatenate([-imaginary, real], axis=axis)


def real_detector(detection: Array, lines: int) -> Array:
    """(2 lines, n): the real parts of `detection` (L, n), then the imaginary, each padded."""
    padded = np.pad(detection, ((0, lines - len(detection)), (0, 0)))
    return np.vstack([padded.real, padded.imag])
