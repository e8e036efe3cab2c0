"""One curve for each spin, made in the same way from measured FIDs and from replayed rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from acquisition.generator.fit import Relaxation
from acquisition.lines.measure import measure_more
from acquisition.physics.dynamics import Dynamics
from acquisition.physics.row import Row
from acquisition.physics.sequence import Pulse
from nmrqpt.arrays import Array

# Lines that the spectrum separates this much more weakly than it shows them are one line.
_UNRESOLVED = 1e-3
# The gain comes from the rows whose signal is at least this share of the largest.
_LARGE_SIGNAL = 0.9


@dataclass(frozen=True, eq=False)
class Observation:
    """A check's FIDs as complex line coordinates (rows, L) with unit noise.

    detection: (L, d²), from a state to coordinates, up to one complex gain.
    multiplets: (spins, L, L) takes out each spin's lines. at_rest: (spins, L), at equilibrium.
    strays: (rows,) the FIDs whose line shape is unlike the others'.
    """

    coordinates: Array
    detection: Array
    multiplets: Array
    at_rest: Array
    strays: Array

    @classmethod
    def of(cls, rows: Sequence[Row], relaxation: Relaxation) -> Self:
        """Read a check, which may have its own sweep, gain and carrier."""
        nucleus, system = rows[0].nucleus, relaxation.system
        signals, spins = relaxation.measurement.signals[nucleus], system.spins_of(nucleus)
        found = measure_more(relaxation.dataset, rows, signals).amplitudes
        both = np.linalg.pinv(found.overlaps, rtol=_UNRESOLVED**2) @ found.coordinates[..., None]
        real, imaginary = np.split(both[..., 0], 2, axis=1)
        # One complex weighting serves all rows, so that a curve means the same in each.
        precision = np.mean(found.overlaps.swapaxes(1, 2) @ found.overlaps, axis=0)
        (rr, ri), (ir, ii) = (np.split(half, 2, axis=1) for half in np.split(precision, 2))
        values, vectors = np.linalg.eigh((rr + ii + 1j * (ir - ri)) / 2)
        overlap = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.conj().T

        apparatus = relaxation.apparatus
        receiver = apparatus.receivers[nucleus]
        mixing, _ = receiver.mixing(apparatus.parameters, relaxation.fit.nuisance)
        # A line belongs to the spin whose offset moves it most.
        gradient = receiver.lines.gradient[receiver.visible][:, list(spins)]
        owned = gradient.argmax(axis=1) == np.arange(len(spins))[:, None]
        multiplets = (overlap * owned[:, None]) @ np.linalg.pinv(overlap, rtol=_UNRESOLVED)
        detection = overlap @ mixing[: len(overlap), : len(overlap)] @ receiver.detection
        excited = Dynamics(system).evolve([Pulse(90)], system.equilibrium)
        coordinates = (real + 1j * imaginary) @ overlap.T
        at_rest = multiplets @ detection @ excited
        return cls(coordinates, detection, multiplets, at_rest, found.strays)

    def gain(self, predicted: Array, magnitudes: bool) -> complex:
        """The receiver's complex gain, from the rows (rows, L) where the model matters least."""
        sizes = np.linalg.norm(predicted, axis=1)
        rows = sizes >= _LARGE_SIGNAL * sizes.max()
        if magnitudes:
            return complex(np.linalg.norm(self.coordinates[rows]) / np.linalg.norm(sizes[rows]))
        return complex(np.vdot(predicted[rows], self.coordinates[rows]) / np.sum(sizes[rows] ** 2))

    def curves(self, coordinates: Array, magnitudes: bool, noise: float = 0.0) -> Array:
        """(rows, L) → (spins, rows), with equilibrium at 1.

        noise: σ of each real coordinate. Noise raises a measured magnitude, so the same mean power
        is added to a predicted one.
        """
        parts = self.multiplets @ coordinates.T
        sizes = np.linalg.norm(self.at_rest, axis=1, keepdims=True)
        if magnitudes:
            floor = 2 * noise**2 * np.sum(np.abs(self.multiplets) ** 2, axis=(1, 2))[:, None]
            return np.asarray(np.sqrt(np.sum(np.abs(parts) ** 2, axis=1) + floor) / sizes)
        return np.asarray(np.einsum("kl,klr->kr", self.at_rest.conj(), parts).real / sizes**2)

    def curve_sigmas(self, noise: float) -> Array:
        """(spins,) the error of each point of `curves`."""
        weights = np.einsum("kl,klm->km", self.at_rest.conj(), self.multiplets)
        return np.asarray(
            noise * np.linalg.norm(weights, axis=1) / np.sum(np.abs(self.at_rest) ** 2, axis=1)
        )
