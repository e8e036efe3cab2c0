"""All FIDs as one least-squares problem, linear in the states.

There are S = delays × inputs unknown states, then the reference. Each is seen in F FIDs, one for
each nucleus and readout, and those give Q complex line coordinates in all.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from acquisition.lines.measure import Measurement
from acquisition.tomography.instrument import DRIFT_TERMS, Instrument, Settings
from nmrqpt.arrays import Array

# Relative precision below which a direction of a state counts as unmeasured.
UNMEASURED = 1e-9


@dataclass(frozen=True, eq=False)
class Readings:
    """coordinates: (S + 1, Q). weights, rows: (S + 1, F), 1/σ and the row in its channel.

    fid_of: (Q,) the FID of each coordinate. nuclei: (F,). drift: (S + 1, F, DRIFT_TERMS).
    """

    coordinates: Array
    weights: Array
    rows: Array
    fid_of: Array
    nuclei: Array
    drift: Array

    @classmethod
    def of(cls, measurement: Measurement) -> Self:
        """Arrange the rows of every channel by state."""
        coordinates, weights, rows, sizes, nuclei = [], [], [], [], []
        for nucleus, signals in measurement.signals.items():
            readouts = signals.channel.grid.shape[2]
            grid = np.vstack([signals.channel.grid.reshape(-1, readouts), np.arange(readouts)])
            coordinates.append(signals.amplitudes.coordinates[grid].reshape(len(grid), -1))
            weights.append(signals.weights[grid])
            rows.append(grid)
            sizes += [signals.shape.own] * readouts
            nuclei += [nucleus] * readouts
        order = np.hstack(rows)
        drift = chebvander(
            np.interp(order, [order[:-1].min(), order.max()], [-1, 1]), DRIFT_TERMS - 1
        )
        drift[-1] = 0  # the reference defines the phase
        fid_of = np.repeat(np.arange(len(sizes)), sizes)
        return cls(
            np.hstack(coordinates), np.hstack(weights), order, fid_of, np.array(nuclei), drift
        )

    def by_fid(self, values: Array) -> Array:
        """Sum over the coordinates of each FID: (S, Q, ...) → (S, F, ...)."""
        starts = np.flatnonzero(np.diff(self.fid_of, prepend=-1))
        return np.add.reduceat(values, starts, axis=1)


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """The states that fit best under one calibration."""

    instrument: Instrument
    readings: Readings
    settings: Settings

    @cached_property
    def _design(self) -> tuple[Array, Settings]:
        """(Q, d²) from a state with its leading 1 to coordinates, and derivatives (p, Q, d²)."""
        pulses, pulse_slopes = self.instrument.pulses(self.settings)
        design = np.zeros((len(self.readings.fid_of), pulses.shape[-1]), dtype=complex)
        slopes: Settings = {}
        for nucleus, signals in self.instrument.measurement.signals.items():
            detection, detection_slopes = self.instrument.detection(nucleus, self.settings)
            overlap = signals.amplitudes.overlap
            place = self.readings.nuclei[self.readings.fid_of] == nucleus
            design[place] = (overlap @ detection @ pulses).reshape(place.sum(), -1)
            parts = {key: overlap @ detection @ slope for key, slope in pulse_slopes.items()}
            parts |= {key: (overlap @ s)[:, None] @ pulses for key, s in detection_slopes.items()}
            for key, part in parts.items():
                whole = slopes.setdefault(key, np.zeros((len(part), *design.shape), dtype=complex))
                whole[:, place] = part.reshape(len(part), *design[place].shape)
        return design, slopes

    @property
    def design(self) -> Array:
        """(Q, n): the coordinates of each operator."""
        return self._design[0][:, 1:]

    @cached_property
    def weights(self) -> Array:
        """(S + 1, Q)."""
        return self.readings.weights[:, self.readings.fid_of]

    @cached_property
    def fid_precisions(self) -> Array:
        """(F, n, n): what each FID tells of a state, at unit weight."""
        blocks = [self.design[self.readings.fid_of == f] for f in range(len(self.readings.nuclei))]
        return np.array([(block.conj().T @ block).real for block in blocks])

    @cached_property
    def covariances(self) -> Array:
        """(S, n, n) from thermal noise alone."""
        precisions = np.tensordot(self.readings.weights[:-1] ** 2, self.fid_precisions, 1)
        floor = UNMEASURED * np.abs(precisions).max() / 100
        return np.asarray(np.linalg.inv(precisions + floor * np.eye(precisions.shape[-1])))

    @cached_property
    def measured(self) -> Array:
        """(S + 1, Q) coordinates with the drift taken out."""
        terms = np.array([self.settings[str(n), "drift"] for n in self.readings.nuclei])
        phases = np.sum(self.readings.drift * terms, axis=2)[:, self.readings.fid_of]
        return np.asarray(self.readings.coordinates * np.exp(-1j * phases))

    @cached_property
    def states(self) -> Array:
        """(S + 1, d²), each with its leading 1; the last is the reference."""
        system = self.instrument.system
        weighted = ((self.measured - self._design[0][:, 0]) * self.weights**2)[:-1]
        found = (self.covariances @ (weighted @ self.design.conj()).real[..., None])[..., 0]
        reference = system.equilibrium.copy()
        for nucleus in system.channels:
            spins = list(system.spins_of(nucleus))
            reference += self.settings[nucleus, "polarisation"] @ system.polarisations[spins]
        return np.vstack([np.pad(found, ((0, 0), (1, 0)), constant_values=1), reference])

    @cached_property
    def predicted(self) -> Array:
        """(S + 1, Q) in units of σ."""
        return np.asarray(self.states @ self._design[0].T * self.weights)

    @cached_property
    def residuals(self) -> Array:
        """(S + 1, Q) in units of σ."""
        return np.asarray(self.measured * self.weights - self.predicted)

    def jacobian(self, states: Array) -> Array:
        """(S + 1, Q, p): the weighted change of the prediction for `states` with each setting."""
        design, slopes = self._design
        readings, system = self.readings, self.instrument.system
        sizes = [len(values) for values in self.settings.values()]
        result = np.zeros((len(states), len(design), sum(sizes)), dtype=complex)
        columns = np.split(result, np.cumsum(sizes)[:-1], axis=2)
        for (nucleus, what), column in zip(self.settings, columns, strict=True):
            if what == "drift":
                ours = readings.drift * (readings.nuclei == nucleus)[:, None]
                column[:] = 1j * (states @ design.T)[..., None] * ours[:, readings.fid_of]
            elif what == "polarisation":
                column[-1] = design @ system.polarisations[list(system.spins_of(nucleus))].T
            else:
                column[:] = np.tensordot(states, slopes[nucleus, what].T, 1)
        result *= self.weights[..., None]
        return result

    def absorbed(self, jacobian: Array) -> tuple[Array, Array]:
        """AᵀJ, and how far the states move to make up for each setting: (S, n, p) each."""
        pulls = (self.design.conj().T @ (jacobian[:-1] * self.weights[:-1, :, None])).real
        return pulls, np.asarray(self.covariances @ pulls)

    def normal_equations(self) -> tuple[Array, Array]:
        """JᵀJ and Jᵀr of the settings, with the states projected out."""
        jacobian = self.jacobian(self.states)
        pulls, moves = (part.reshape(-1, part.shape[-1]) for part in self.absorbed(jacobian))
        flat = jacobian.reshape(-1, jacobian.shape[-1])
        curvature = (flat.conj().T @ flat).real - pulls.T @ moves
        return curvature, np.asarray((self.residuals.ravel().conj() @ flat).real)
