"""The line amplitudes of every FID, predicted from the generator and the apparatus.

All nuclei share one array: amplitudes are (rows, 2L), the real parts first, padded with zeros to
the largest number of lines L.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from acquisition.generator.apparatus import PRECESSION_S, Apparatus, readout_step_s, start_key
from acquisition.generator.neighbours import RATES
from acquisition.generator.parameters import Key
from acquisition.physics.schedule import Evolutions, Schedule, real_detector, times_i
from nmrqpt.arrays import Array

# Rows × amplitudes in one batch: with 500 parameters, each copy of its Jacobian takes 50 MB.
_BATCH_SIZE = 12_500


@dataclass(frozen=True, eq=False)
class Batch:
    """Rows that are differentiated together. If they are those of `inputs` (k,) of the grid,
    they stand input by input."""

    rows: Array
    schedule: Schedule
    inputs: Array


@dataclass(frozen=True, eq=False)
class Model:
    """brief_s: steps no longer than this are left out of the derivative by the generator."""

    apparatus: Apparatus
    brief_s: float
    _known: dict[object, Schedule] = field(default_factory=dict, repr=False)

    def with_apparatus(self, **changes: object) -> "Model":
        """The same rows, with other priors or senses."""
        return replace(self, apparatus=replace(self.apparatus, **changes))  # type: ignore[arg-type]

    @cached_property
    def lines(self) -> int:
        """L."""
        return max(len(r.detection) + r.groups for r in self.apparatus.receivers.values())

    @cached_property
    def rows_of(self) -> dict[str, slice]:
        """The rows of each observed nucleus."""
        receivers = self.apparatus.receivers
        ends = np.cumsum([len(receiver.rows) for receiver in receivers.values()]).tolist()
        return {
            n: slice(e - len(receivers[n].rows), e) for n, e in zip(receivers, ends, strict=True)
        }

    @cached_property
    def by_input(self) -> Array:
        """(inputs, rows of each): the rows of the grid."""
        origins = np.array([r.origin if r.start == "input" else -1 for r in self.apparatus.rows])
        rows = [np.flatnonzero(origins == k) for k in range(origins.max() + 1)]
        return np.array(rows, dtype=int).reshape(len(rows), -1 if rows else 0)

    @cached_property
    def others(self) -> Array:
        """The rows that do not start in an input."""
        return np.setdiff1d(np.arange(len(self.apparatus.rows)), self.by_input)

    @cached_property
    def _start_keys(self) -> list[Key]:
        return [key for key in self.apparatus.parameters.sigmas if key[0] == "start"]

    @cached_property
    def _columns(self) -> Array:
        """(rows,) each row's column in the table of `states`."""
        keys = self._start_keys
        return np.array(
            [
                len(keys) + row.origin if row.start == "input" else keys.index(start_key(row))
                for row in self.apparatus.rows
            ]
        )

    def states(self, nuisance: Array, inputs: Array) -> Array:
        """(J, d², ·) the table of starting states, given the grid's `inputs` (J, K, d² − 1).

        Without the axis of B1 in `inputs`, the table has none either.
        """
        starts = np.array([self.apparatus.start(key, nuisance) for key in self._start_keys])
        starts = np.broadcast_to(starts, (*inputs.shape[:-2], *starts.shape))
        inputs = np.insert(inputs, 0, 1, axis=-1).reshape(*inputs.shape[:-1], starts.shape[-1])
        return np.concatenate([starts, inputs], axis=-2).swapaxes(-1, -2)

    @property
    def detectors(self) -> dict[str, Array]:
        """By nucleus (2L, n): the spins' lines, and then the groups."""
        groups = self.apparatus.neighbours.detection
        return {
            n: real_detector(np.vstack([self.widened(receiver.detection), groups(n)]), self.lines)
            for n, receiver in self.apparatus.receivers.items()
        }

    def widened(self, rows: Array) -> Array:
        """(·, d²) → (·, n): what reads the spins reads nothing of the groups."""
        return np.pad(rows, ((0, 0), (0, 3 * len(self.apparatus.system.groups))))

    def schedule(self, rows: Array) -> Schedule:
        """For some of the rows."""
        if (key := (rows.tobytes(), self.brief_s)) not in self._known:
            chosen, columns = [self.apparatus.rows[k] for k in rows], self._columns[rows]
            self._known[key] = Schedule.of(
                self.apparatus.system, chosen, columns, self.detectors, self.brief_s
            )
        return self._known[key]

    @property
    def precession_schedule(self) -> Schedule:
        """For all rows, each split where its coherences have gathered their phase."""
        if (key := "precession") not in self._known:
            rows, system = self.apparatus.rows, self.apparatus.system
            readouts_s = [readout_step_s(row, system) for row in rows]
            self._known[key] = Schedule.of(
                system, rows, self._columns, self.detectors, PRECESSION_S, readouts_s
            )
        return self._known[key]

    def line_polarisations(self, evolutions: Evolutions, states: Array) -> Array:
        """(rows, L): `Lines.polarisations` of each row's state at the start of its FID."""
        detectors = {
            nucleus: real_detector(
                self.widened(receiver.lines.polarisations[receiver.visible]), self.lines
            )
            for nucleus, receiver in self.apparatus.receivers.items()
        }
        schedule = replace(self.schedule(np.arange(len(self._columns))), detectors=detectors)
        return schedule.signals(evolutions, states, phased=False)[:, : self.lines]

    def evolutions(
        self, generator: Array, nuisance: Array, directions: Array | None = None
    ) -> Evolutions:
        """The forward model for G (d², d²) and the u. The groups' `RATES` follow any directions."""
        apparatus, neighbours = self.apparatus, self.apparatus.neighbours
        if directions is not None and apparatus.system.groups:
            more = neighbours.directions(apparatus.parameters.value(RATES, nuisance))
            directions = np.concatenate([neighbours.padded(directions), more])
        generator = apparatus.with_groups(generator, nuisance)
        return Evolutions(apparatus.system, generator, apparatus.ensemble(nuisance), directions)

    def batches(self) -> Iterator[Batch]:
        """All rows, in parts whose Jacobians fit in memory."""
        most = _BATCH_SIZE // (2 * self.lines)
        for first in range(0, len(self.others), most):
            rows = self.others[first : first + most]
            yield Batch(rows, self.schedule(rows), np.zeros(0, dtype=int))
        step = max(most // max(self.by_input.shape[1], 1), 1)
        for first in range(0, len(self.by_input), step):
            inputs = np.arange(len(self.by_input))[first : first + step]
            rows = self.by_input[inputs].ravel()
            yield Batch(rows, self.schedule(rows), inputs)

    def receiving(self, nuisance: Array) -> Array:
        """(rows, 2L, 2L): the real form of each row's g · M."""
        parameters = self.apparatus.parameters
        maps = np.zeros((len(self.apparatus.rows), self.lines, self.lines), dtype=complex)
        for nucleus, receiver in self.apparatus.receivers.items():
            matrix, _ = receiver.mixing(parameters, nuisance)
            gains = receiver.gains(parameters, nuisance)[:, None, None]
            maps[self.rows_of[nucleus], : len(matrix), : len(matrix)] = gains * matrix
        return np.block([[maps.real, -maps.imag], [maps.imag, maps.real]])

    def spin_jacobian(
        self, batch: Batch, evolutions: Evolutions, states: Array
    ) -> tuple[Array, Array]:
        """The derivatives (m, 2L, ·) of the spins' own amplitudes, and their places among the
        directions of G and then the u. The parameters that are left are the receivers'."""
        apparatus, ensemble = self.apparatus, evolutions.ensemble
        parameters, slopes = apparatus.parameters, batch.schedule.slopes(evolutions, states)
        spread, both = apparatus.spread, ((2, 3), (1, 2))
        columns: dict[Key, Array] = {
            ("weights",): np.tensordot(slopes.by_weights, spread.changes, both)
        }
        for nucleus, span in self.rows_of.items():
            here = ((span.start <= batch.rows) & (batch.rows < span.stop))[:, None, None]
            if nucleus in ensemble.reweighting:
                by_reweighting = np.tensordot(slopes.by_weights, spread.reweightings, both)
                columns["reweighting", nucleus] = here * by_reweighting
            if ("quadrature", nucleus) not in parameters:
                continue
            # The signal s of each value of B1 holds 1 + iq, so ∂s/∂q = s (i + q)/(1 + q²).
            by_b1 = np.einsum("moji,ji->moj", slopes.by_weights, ensemble.weights_for(nucleus))
            shares = ensemble.quadratures(nucleus)
            by_shares = (times_i(by_b1) + shares * by_b1) / (1 + shares**2)
            columns["quadrature", nucleus] = here * (by_shares @ ensemble.b1_offsets[:, None])
        for (what, whose), slope in slopes.by_pulses.items():
            if what != "b1":
                columns[what, whose] = slope.sum(axis=2, keepdims=True)
                continue
            channel, offsets = ensemble.channel(str(whose)), ensemble.b1_offsets[:, None]
            columns["flip", whose] = slope @ (1 + channel.spread_scale * offsets)
            columns["spread", whose] = slope @ (channel.flip_scale * offsets)
        for column, key in enumerate(self._start_keys):
            if (here := self._columns[batch.rows] == column).any():
                columns[key] = slopes.by_polarisation * here[:, None, None]
        count = slopes.by_generator.shape[2] - len(parameters.sigmas.get(RATES, ()))
        by_spins, columns[RATES] = np.split(slopes.by_generator, [count], axis=2)
        keys = [key for key in columns if key in parameters]
        parts = [by_spins, *(columns[key] * parameters.sigmas[key] for key in keys)]
        places = [np.r_[:count], *(count + np.r_[parameters.places[key]] for key in keys)]
        return np.concatenate(parts, axis=2), np.concatenate(places)

    def receiver_jacobian(self, rows: Array, own: Array, nuisance: Array) -> tuple[Array, Array]:
        """The derivatives (m, 2L, ·) of the amplitudes by the receivers' u, and those u's places.

        own: (m, 2L), the spins' own amplitudes in these rows.
        """
        parameters, lines = self.apparatus.parameters, self.lines
        parts, places = [], []
        for nucleus, receiver in self.apparatus.receivers.items():
            span = self.rows_of[nucleus]
            here = (span.start <= rows) & (rows < span.stop)
            theirs = rows[here] - span.start
            matrix, by_matrix = receiver.mixing(parameters, nuisance)
            amplitudes = (own[here, :lines] + 1j * own[here, lines:])[:, : len(matrix)]
            amplitudes = amplitudes * receiver.gains(parameters, nuisance)[theirs, None]
            slopes = {k: np.tensordot(amplitudes, s.T, 1) for k, s in by_matrix.items()}
            for key, basis in receiver.exponents.items():
                slopes[key] = (amplitudes @ matrix.T)[:, :, None] * basis[theirs, None]
            stack = np.concatenate([s * parameters.sigmas[k] for k, s in slopes.items()], axis=2)
            part = np.zeros((len(rows), 2, lines, stack.shape[2]))
            part[here, :, : len(matrix)] = np.stack([stack.real, stack.imag], axis=1)
            parts.append(part.reshape(len(rows), 2 * lines, -1))
            places += [np.r_[parameters.places[key]] for key in slopes]
        return np.concatenate(parts, axis=2), np.concatenate(places)
