"""One curve for each spin, made in the same way from measured FIDs and from replayed states."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from acquisition.bruker.header import Header
from acquisition.common.errors import InputError
from acquisition.generator.fit import Relaxation
from acquisition.lines.amplitudes import line_amplitudes
from acquisition.lines.band import Band, rough_noise, settled_point
from acquisition.lines.finder import refine
from acquisition.lines.measure import Signals, clipped_until, per_scan
from acquisition.physics.sequence import Pulse
from nmrqpt.arrays import Array


@dataclass(frozen=True, eq=False)
class Observation:
    """A check's FIDs as line coordinates (rows, L), with white noise of σ `noise`.

    detection: (L, d²), from a state to coordinates, up to one complex gain.
    multiplets: (spins, L, L) takes out each spin's lines. at_rest: (spins, L), at equilibrium.
    """

    coordinates: Array
    noise: float
    detection: Array
    multiplets: Array
    at_rest: Array

    @classmethod
    def of(cls, header: Header, signals: Signals, relaxation: Relaxation) -> Self:
        """Read a check, which may have its own sweep, gain and carrier."""
        nucleus, system = header.nucleus, relaxation.system
        spins = system.spins_of(nucleus)
        moved_hz = carrier_shift_hz(header, signals)
        shape = replace(signals.shape, frequencies_hz=signals.shape.frequencies_hz + moved_hz)
        if np.abs(shape.frequencies_hz[: shape.own]).max() > header.sweep_hz / 2:
            raise InputError(
                f"{header.acqus.path}: the spins' lines lie outside this sweep. Check the EXPNO, "
                "or acquire it with the tomography's SW and carrier."
            )
        fids = per_scan(header).fids
        first = max(settled_point(header), min(clipped_until(fids), int(0.7 * header.points)))
        windows = [(low + moved_hz, high + moved_hz) for low, high in signals.located.windows]
        band = Band.of(header, windows, first, header.points)
        spectra = band.reduce(fids)
        # Hours may lie between the experiments, so the frequencies and the shims are found anew.
        values = system.values_hz + moved_hz * np.isin(np.arange(len(system.values_hz)), spins)
        leeway = np.diag(np.where(np.arange(len(values)) < len(system), 0.3, 0.003) ** 2)
        plain = replace(shape, coefficients=shape.coefficients[:0])
        start = replace(
            signals.located, system=system.with_values(values), shape=plain, covariance_hz2=leeway
        )
        shape = refine(start, band, spectra / rough_noise(spectra).mean()).shape
        amplitudes = line_amplitudes(shape, band, spectra)

        tomography = relaxation.tomography
        lines, _ = tomography.instrument.detection(nucleus, tomography.settings)
        overlap = amplitudes.overlap
        # A line belongs to the spin whose offset moves it most.
        gradient = system.lines(nucleus).gradient[signals.located.visible][:, list(spins)]
        owned = gradient.argmax(axis=1) == np.arange(len(spins))[:, None]
        unmix = np.linalg.pinv(overlap, rtol=1e-3)
        multiplets = (overlap * owned[:, None]) @ unmix
        excited = relaxation.dynamics.propagator([Pulse(90)]) @ system.equilibrium
        noise = float(np.sqrt(np.mean(amplitudes.noise**2)))
        detection = overlap @ lines
        return cls(
            amplitudes.coordinates, noise, detection, multiplets, multiplets @ detection @ excited
        )

    def gain(self, states: Array, magnitudes: bool) -> complex:
        """The receiver's gain and phase, from the rows in which the model matters least."""
        predicted = states @ self.detection.T
        sizes = np.linalg.norm(predicted, axis=1)
        rows = sizes >= 0.9 * sizes.max()
        gain = np.vdot(predicted[rows], self.coordinates[rows]) / np.sum(sizes[rows] ** 2)
        return complex(
            np.linalg.norm(self.coordinates[rows]) / np.linalg.norm(sizes[rows])
            if magnitudes
            else gain
        )

    def curves(self, coordinates: Array, magnitudes: bool, noise: float = 0.0) -> Array:
        """(rows, L) → (spins, rows), with equilibrium at 1. Magnitudes get the floor of `noise`."""
        parts = self.multiplets @ coordinates.T
        sizes = np.linalg.norm(self.at_rest, axis=1, keepdims=True)
        if magnitudes:
            floor = 2 * noise**2 * np.sum(np.abs(self.multiplets) ** 2, axis=(1, 2))[:, None]
            return np.asarray(np.sqrt(np.sum(np.abs(parts) ** 2, axis=1) + floor) / sizes)
        return np.asarray(np.einsum("kl,klr->kr", self.at_rest.conj(), parts).real / sizes**2)

    def curve_sigmas(self, noise: float) -> Array:
        """(spins,) the error of each point of `curves`."""
        pulls = np.einsum("kl,klm->km", self.at_rest.conj(), self.multiplets)
        return np.asarray(
            noise * np.linalg.norm(pulls, axis=1) / np.sum(np.abs(self.at_rest) ** 2, axis=1)
        )


def carrier_shift_hz(header: Header, signals: Signals) -> float:
    """How much higher every offset is in a check than in the tomography."""
    return (signals.channel.reference[0].carrier_mhz - header.carrier_mhz) * 1e6
