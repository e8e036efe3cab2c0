"""The part of an FID that the fit sees: the Fourier components near the expected lines.

The transform is unitary and is applied to data and model alike, so this is still a fit of the
time domain, with white noise, and truncation needs no window.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.fft import fft, prev_fast_len

from acquisition.bruker.header import Header
from acquisition.common.errors import InputError
from nmrqpt.arrays import Array, chunks

Windows = list[tuple[float, float]]

# Tails of lines outside a window are smooth inside it.
_BASELINE_DEGREE = 3
# An FID with fewer complex points after the filter's transient is refused. Empirical.
_FEWEST_POINTS = 32
# Points skipped beyond the transient's nominal end, as a margin. Empirical.
_SETTLING_POINTS = 3
# About the width of an ordinary line.
_ON_CARRIER_HZ = 1.0


def windows_around(frequencies_hz: Iterable[float], reach_hz: float) -> Windows:
    """The ranges within `reach_hz` of any of the frequencies."""
    return merged([(f - reach_hz, f + reach_hz) for f in frequencies_hz])


def merged(ranges: Windows) -> Windows:
    """The union, as ascending ranges that do not overlap."""
    windows: Windows = []
    for low, high in sorted(ranges):
        if windows and low <= windows[-1][1]:
            windows[-1] = (windows[-1][0], max(high, windows[-1][1]))
        else:
            windows.append((low, high))
    return windows


def settled_point(header: Header) -> int:
    """The first point after the digital filter's transient, which lasts twice its delay.

    Of a very short FID, the transient's second half may take a quarter at most.
    """
    delay = header.group_delay
    first = math.ceil(delay + min(delay, (header.points - delay) / 4)) + _SETTLING_POINTS
    if header.points - first < _FEWEST_POINTS:
        raise InputError(
            f"{header.acqus.path}: TD = {2 * header.points} leaves too few points after the "
            f"digital filter's delay of {delay:.0f}. Acquire a longer FID."
        )
    return first


@dataclass(frozen=True, eq=False)
class Band:
    """B Fourier components of the N points from `first` on.

    times_s: (N,). bins, frequencies_hz: (B,). baseline: (B, b) orthonormal, projected out.
    """

    first: int
    times_s: Array
    bins: Array
    frequencies_hz: Array
    baseline: Array

    @classmethod
    def of(
        cls,
        header: Header,
        windows: Windows,
        first: int,
        points: int,
        lines_hz: Iterable[float] = (),
    ) -> Self:
        """For the points `first` to `points` of FIDs with this header, and our `lines_hz`."""
        count = int(prev_fast_len(points - first))
        times_s = (first + np.arange(count) - header.group_delay) / header.sweep_hz
        axis = np.fft.fftfreq(count, 1 / header.sweep_hz)
        ascending = np.argsort(axis)
        # A constant offset lives in bin 0 alone. But so does most of a line on the carrier.
        if not any(abs(line_hz) < max(_ON_CARRIER_HZ, axis[1]) for line_hz in lines_hz):
            ascending = ascending[ascending != 0]
        parts = [ascending[(axis[ascending] >= a) & (axis[ascending] < b)] for a, b in windows]
        parts = [part for part in parts if len(part) > 2 * _BASELINE_DEGREE]
        bins = np.concatenate([np.zeros(0, dtype=int), *parts])
        baseline = np.zeros((len(bins), len(parts), _BASELINE_DEGREE + 1))
        for index, part in enumerate(parts):
            scaled = np.interp(axis[part], axis[part[[0, -1]]], [-1, 1])
            baseline[np.isin(bins, part), index] = np.linalg.qr(
                legvander(scaled, _BASELINE_DEGREE)
            ).Q
        return cls(first, times_s, bins, axis[bins], baseline.reshape(len(bins), -1))

    @property
    def resolution_hz(self) -> float:
        """The spacing of the components."""
        return float(1 / (len(self.times_s) * (self.times_s[1] - self.times_s[0])))

    def transform(self, signals: Array) -> Array:
        """Signals sampled at `times_s`: (..., N) → (..., B)."""
        spectra = fft(signals, norm="ortho")[..., self.bins]
        return np.asarray(spectra - (spectra @ self.baseline) @ self.baseline.T)

    def reduce(self, fids: Array) -> Array:
        """Whole FIDs: (rows, TD/2) → (rows, B)."""
        used = fids[:, self.first : self.first + len(self.times_s)]
        return np.vstack([self.transform(used[part]) for part in chunks(*used.shape)])


def rough_noise(spectra: Array) -> Array:
    """σ of each real number in each row (rows, B), before any line has been fitted.

    Fourth differences cancel the lines' tails, and the lower quartile ignores their centres.
    A fourth difference has 1 + 16 + 36 + 16 + 1 = 70 times the variance, and the power of complex
    noise is exponential with the mean 2σ², so its lower quartile is 2σ² ln(4/3).
    """
    power = np.abs(np.diff(spectra, 4)) ** 2 / 70
    return np.asarray(np.sqrt(np.quantile(power, 0.25, axis=-1) / (2 * np.log(4 / 3))))
