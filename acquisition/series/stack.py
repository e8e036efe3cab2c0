"""From FIDs to a stack of spectra whose noise is known."""

from dataclasses import dataclass, replace

import numpy as np

from acquisition.bruker.experiment import Experiment
from acquisition.bruker.spectrum import spectra
from nmrqpt.arrays import Array

# Broadening costs resolution, so it stops once the tallest line has this signal-to-noise ratio.
_ENOUGH_SIGNAL = 500.0


@dataclass(frozen=True, eq=False)
class Stack:
    """values: complex (rows, N), at offsets_hz (N,) from the carrier, high to low.

    fid_noise: (points,) the standard deviation of each windowed FID point's real part.
    phase_rad: (N,) the phase that has been removed from `values`.
    """

    offsets_hz: Array
    values: Array
    fid_noise: Array
    broadening_hz: float
    group_delay: float
    phase_rad: Array

    @property
    def step_hz(self) -> float:
        """The distance between points."""
        return float(self.offsets_hz[0] - self.offsets_hz[1])

    @property
    def noise(self) -> float:
        """The standard deviation of the real part of one point."""
        return float(np.linalg.norm(self.fid_noise))

    def noise_of(self, weights: Array) -> float:
        """The standard deviation of Re(row) · weights, (N,), though neighbours share noise."""
        size = len(weights)
        ramp = 2 * np.pi * self.group_delay * np.arange(size) / size
        in_time = np.fft.ifft(weights * np.exp(-1j * (ramp + self.phase_rad)), norm="forward")
        return float(np.linalg.norm(in_time[: len(self.fid_noise)] * self.fid_noise))

    def phased(self, phase_rad: Array) -> "Stack":
        """With one more phase, (N,), removed from every row."""
        values = self.values * np.exp(-1j * phase_rad)
        return replace(self, values=values, phase_rad=self.phase_rad + phase_rad)


def transform(experiment: Experiment, broadening_hz: float | None) -> Stack:
    """Window, zero-fill and transform every row alike. None chooses the broadening."""
    header = experiment.header
    fids = experiment.fids
    if header.acqus.integer("AQ_mod") == 1:
        # Two converters have an offset each, which would show as a line at the carrier.
        fids = fids - fids[:, -header.points // 4 :].mean(axis=1, keepdims=True)
    times_s = np.maximum(experiment.times_s, 0)
    noise = _noise(fids[:, int(header.group_delay) :])
    if broadening_hz is None:
        broadening_hz = _choose_broadening(fids, times_s, noise)
    window = _window(times_s, broadening_hz)
    points = max(
        int(np.count_nonzero(window > 1e-6)), min(int(header.group_delay) + 256, len(window))
    )
    size = 1 << int(np.ceil(np.log2(4 * points)))
    offsets_hz, values = spectra(replace(experiment, fids=fids * window), size)
    return Stack(
        offsets_hz,
        values,
        noise * window[:points],
        broadening_hz,
        header.group_delay,
        0 * offsets_hz,
    )


def _window(times_s: Array, broadening_hz: float) -> Array:
    """exp(−π LB t), brought to zero over the second half so that a cut FID does not ring."""
    taper = np.sin(np.pi * np.minimum(1 - times_s / times_s[-1], 0.5)) ** 2
    return np.asarray(taper * np.exp(-np.pi * broadening_hz * times_s))


def _noise(fids: Array) -> float:
    """σ of one real FID point, from the median of a spectrum of the FIDs' quiet second half."""
    late = fids[:, fids.shape[1] // 2 :]
    window = np.blackman(late.shape[1])
    passed = np.abs(np.fft.fftfreq(late.shape[1])) < 0.4  # the filter dims the edges
    rayleigh = np.abs(np.fft.fft(late * window))[:, passed]
    noise = np.median(rayleigh) / np.sqrt(2 * np.log(2) * np.sum(window**2))
    return float(max(noise, 1e-9 * np.abs(fids).max(), 1e-100))


def _choose_broadening(fids: Array, times_s: Array, noise: float) -> float:
    """From 1/AQ up to the matched filter, but no more than a good signal-to-noise ratio needs."""
    strongest = fids[np.argmax(np.linalg.norm(fids, axis=1))]
    widths_hz, ratios = [], []
    for steps in range(int(2 * np.log2(len(times_s) / 16))):
        widths_hz.append(2 ** (steps / 2) / times_s[-1])
        window = _window(times_s, widths_hz[-1])
        height = np.abs(np.fft.fft(strongest * window, 2 * len(window))).max()
        ratios.append(height / (noise * np.linalg.norm(window)))
        if ratios[-1] > _ENOUGH_SIGNAL or 8 < ratios[-1] < 0.9 * max(ratios):
            break
    return float(f"{widths_hz[int(np.argmax(ratios))]:.2g}")
