"""A peak list, good enough to assign the lines and to start their fit."""

from dataclasses import dataclass

import numpy as np
from scipy.fft import fft, ifft, next_fast_len

from acquisition.lines.band import Windows
from nmrqpt.arrays import Array

# All of these are empirical. They decide where the line fit starts, and enter no error bar.
# A peak must exceed the noise's level, which is this quantile of the spectrum, by the factor
# 1 + 4.5/√rows: the scatter of a sum over rows falls as that root.
_NOISE_QUANTILE, _NOISE_FACTOR = 0.3, 4.5
# Only the tallest peaks, within this margin of the windows, are listed.
_MOST_PEAKS, _MARGIN_HZ = 300, 60
# The FID is cut after five lifetimes, when under 1 % of it is left, but not to fewer points.
_LIFETIMES, _FEWEST_POINTS = 5, 32
# A grid finer than the resolution lets a parabola through three points find each maximum.
_ZERO_FILLING = 4
# A generous bound on the Hann window's side lobes, as a share of their peak: 2/bins³, up to 0.2.
_SIDE_LOBE, _HIGHEST_SIDE_LOBE = 2, 0.2
# The mean is a constant offset if the two halves of the FID differ by under this share of the sum.
_CONSTANT_WITHIN = 0.05


@dataclass(frozen=True, eq=False)
class Peaks:
    """The maxima of a magnitude spectrum, which is `spectrum` on the ascending `axis_hz`.

    amplitudes: (rows, peaks) complex, in some FIDs of all kinds. noise: σ of each.
    Lines nearer than `resolution_hz` merge. `decay_per_s` is the rough rate at which they fade.
    """

    frequencies_hz: Array
    heights: Array
    axis_hz: Array
    spectrum: Array
    resolution_hz: float
    decay_per_s: float
    amplitudes: Array
    noise: float

    def height_at(self, frequencies_hz: Array) -> Array:
        """The spectrum, whether or not it peaks there."""
        return np.asarray(np.interp(frequencies_hz, self.axis_hz, self.spectrum))

    def unlikeness(self, first_hz: float, second_hz: float) -> float:
        """`unlikeness` of the peaks nearest to two frequencies."""
        pair = [np.abs(self.frequencies_hz - f).argmin() for f in (first_hz, second_hz)]
        return unlikeness(self.amplitudes[:, pair], np.full(2, self.noise))


def unlikeness(amplitudes: Array, noise: Array) -> float:
    """How far two lines are from keeping one ratio in all rows, beyond their noise.

    It is the sine of the angle between the columns of `amplitudes` (rows, 2): near 0 for two
    parts of one multiplet. noise: (2,) the rms error of each complex amplitude.
    """
    sizes = np.maximum(np.linalg.norm(amplitudes, axis=0), 1e-300)
    cosine = abs(np.vdot(*(amplitudes / sizes).T))
    # Twice the expected share of the noise, so that a fluctuation splits no multiplet.
    by_noise = 2 * len(amplitudes) * np.sum((noise / sizes) ** 2)
    return float(np.sqrt(max(1 - cosine**2 - min(by_noise, 0.5), 0)))


def find_peaks(
    fids: Array, sweep_hz: float, windows: Windows, others: Array | None = None
) -> Peaks:
    """The peaks of settled FIDs (rows, N), resolved as finely as the lines in `windows` allow.

    others: more FIDs (·, N), which only add to `Peaks.amplitudes`.
    """
    if _is_offset(fids):
        fids = fids - fids.mean(axis=1, keepdims=True)
    lifetime_s = _lifetime(fids, sweep_hz, windows)
    count = int(np.clip(_LIFETIMES * lifetime_s * sweep_hz, _FEWEST_POINTS, fids.shape[1]))
    size = next_fast_len(_ZERO_FILLING * count)
    # A window that starts at zero leaves no dispersive tails for small lines to hide under.
    power = sum(np.abs(fft(fid[:count] * np.hanning(count), size)) ** 2 for fid in fids)
    spectrum = np.fft.fftshift(np.sqrt(power))
    axis_hz = np.fft.fftshift(np.fft.fftfreq(size, 1 / sweep_hz))

    floor = max(
        np.quantile(spectrum, _NOISE_QUANTILE) * (1 + _NOISE_FACTOR / len(fids) ** 0.5), 1e-300
    )
    middle = spectrum[1:-1]
    tops = 1 + np.flatnonzero(
        (middle > spectrum[:-2]) & (middle >= spectrum[2:]) & (middle > floor)
    )
    near = np.any(
        [(axis_hz[tops] > a - _MARGIN_HZ) & (axis_hz[tops] < b + _MARGIN_HZ) for a, b in windows],
        axis=0,
    )
    tops = np.sort(tops[near][np.argsort(-spectrum[tops[near]])][:_MOST_PEAKS])
    left, heights, right = spectrum[tops - 1], spectrum[tops], spectrum[tops + 1]
    between = (right - left) / (2 * (2 * heights - left - right))
    frequencies = axis_hz[tops] + between * sweep_hz / size
    # A maximum that the side lobes of the others could add up to is not a line.
    distance = np.abs(frequencies[:, None] - frequencies) * count / sweep_hz
    leakage = heights * np.minimum(_SIDE_LOBE / np.maximum(distance, 1) ** 3, _HIGHEST_SIDE_LOBE)
    real = heights > leakage.sum(axis=1) - np.diag(leakage)
    resolution_hz = 2 * sweep_hz / count  # the Hann window's full width at half height
    every = fids if others is None else np.vstack([fids, others])
    spectra = np.fft.fftshift(fft(every[:, :count] * np.hanning(count), size), axes=1)
    # Lines fill little of the sweep, so the median power is that of the noise: ln 2 of its mean.
    noise = float(np.sqrt(np.median(np.abs(spectra[:, ::4]) ** 2) / np.log(2)))
    return Peaks(
        frequencies[real],
        heights[real],
        axis_hz,
        spectrum,
        resolution_hz,
        1 / lifetime_s,
        spectra[:, tops[real]],
        noise,
    )


def _is_offset(fids: Array) -> bool:
    """Whether the mean is a constant of the receiver, rather than a line on the carrier."""
    early, late = (part.mean(axis=1) for part in np.array_split(fids, 2, axis=1))
    return bool(np.linalg.norm(early - late) < _CONSTANT_WITHIN * np.linalg.norm(early + late))


def _lifetime(fids: Array, sweep_hz: float, windows: Windows) -> float:
    """T2* from the time in which the signal near our lines spends half of its energy."""
    count = fids.shape[1]
    axis = np.fft.fftfreq(count, 1 / sweep_hz)
    inside = np.any([(axis > low) & (axis < high) for low, high in windows], axis=0)
    spectra = fft(fids)
    # The median over the whole sweep is the noise, or a little more where lines have long tails.
    noise = np.median(np.abs(spectra) ** 2) / np.log(2) * inside.sum() * len(fids) / count**2
    energy = np.cumsum(np.sum(np.abs(ifft(spectra * inside)) ** 2, axis=0) - noise)
    half_s = (1 + np.argmax(energy >= energy.max() / 2)) / sweep_hz
    return float(2 * half_s / np.log(2))
