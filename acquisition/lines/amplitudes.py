"""The line amplitudes of every FID: one linear solve, with its noise."""

from dataclasses import dataclass

import numpy as np

from acquisition.lines.band import Band
from acquisition.lines.shape import LineShape
from nmrqpt.arrays import Array


@dataclass(frozen=True, eq=False)
class Amplitudes:
    """coordinates = amplitudes @ overlapᵀ + white noise, which stays exact when lines coincide.

    coordinates: (rows, L) complex. overlap: (L, L) triangular.
    noise: (rows,) σ of each real number, from that row's own residual.
    distortion: (rows,) the residual's energy that a change of our lines' shapes would explain.
        Noise alone gives it `distortion_dof` σ².
    """

    coordinates: Array
    overlap: Array
    noise: Array
    distortion: Array
    distortion_dof: int


def line_amplitudes(shape: LineShape, band: Band, spectra: Array) -> Amplitudes:
    """Solve the rows (rows, B). Foreign lines have a free amplitude in each."""
    times_s, own = band.times_s, shape.own
    signals = shape.signals(times_s)
    stack = [signals[own:], signals[:own], signals[:own] * times_s, signals[:own] * times_s**2]
    span, triangle = np.linalg.qr(band.transform(np.vstack(stack)).T)
    ours = slice(len(signals) - own, len(signals))
    inside = spectra @ span.conj()
    power = np.abs(spectra - inside @ span.T) ** 2
    spare = max(1 - (span.shape[1] + band.baseline.shape[1]) / len(span), 0.05)
    # The mean is the better estimate, unless something unmodelled stands out of the noise.
    typical = np.median(power, axis=1, keepdims=True) / np.log(2)
    variance = np.minimum(power, 8 * typical).mean(axis=1) / (2 * spare)
    noise = np.maximum(np.sqrt(variance), 1e-7 * np.abs(inside).max())
    distortion = np.sum(np.abs(inside[:, len(signals) :]) ** 2, axis=1)
    return Amplitudes(inside[:, ours], triangle[ours, ours], noise, distortion, 4 * own)
