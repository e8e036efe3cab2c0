"""Spectra for the eye and for peak heights. The tomography itself fits the time domain."""

import numpy as np

from acquisition.bruker.experiment import Experiment
from nmrqpt.arrays import Array


def spectra(experiment: Experiment, size: int, broadening_hz: float = 0.0) -> tuple[Array, Array]:
    """Offsets from the carrier (size,) in TopSpin's order, high to low, and spectra (rows, size).

    The whole fractional group delay is removed; no other phase is applied.
    """
    header = experiment.header
    points = min(header.points, size)
    window = np.exp(-np.pi * broadening_hz * np.arange(points) / header.sweep_hz)
    bins = size // 2 - np.arange(size)
    transformed = np.fft.fft(experiment.fids[:, :points] * window, size)[:, bins % size]
    transformed *= np.exp(2j * np.pi * header.group_delay * bins / size)
    return bins * header.sweep_hz / size, transformed
