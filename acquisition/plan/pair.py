"""Shifts, J and the signal-to-noise ratio of a pair, from a 1D spectrum."""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from acquisition.bruker.experiment import read_experiment
from acquisition.common.errors import InputError
from acquisition.lines.band import rough_noise, settled_point, windows_around
from acquisition.lines.peaks import Peaks, find_peaks
from acquisition.plan.request import rounded
from acquisition.protocol import quantities
from nmrqpt.arrays import Array

_NEAR_PPM = 0.1
_LARGEST_J_HZ = {"1H": 25.0}
_LARGEST_OTHER_J_HZ = 600.0
# A doublet with a neighbour above this share of its height is part of a larger multiplet.
_NEIGHBOUR = 0.3
# Pairs below this share of the tallest one are satellites or impurities, unless asked for.
_MINOR = 0.05


def measure_pair(folder: Path, rough_ppm: Sequence[float] | None) -> dict[str, Any]:
    """The fields of a `Request` that the spectrum shows. `rough_ppm` chooses among pairs."""
    experiment = read_experiment(folder)
    header = experiment.header
    if header.binary.name != "fid":
        raise InputError(f"{folder}: is not a 1D spectrum. Give an EXPNO that was taken with zg.")
    try:
        nucleus = quantities.nucleus(header.nucleus)
    except ValueError as error:
        raise InputError(f"{header.acqus.path}: NUC1 = {error}.") from None
    if experiment.broken_rows():
        raise InputError(f"{header.binary}: holds NaN or infinite values. Copy it again.")
    first = settled_point(header)
    fid, times_s = experiment.fids[0, first:], experiment.times_s[first:]
    if rough_ppm is None:
        windows = [(-header.sweep_hz / 2, header.sweep_hz / 2)]
    else:
        reach_hz = _NEAR_PPM * header.reference_mhz
        windows = windows_around(map(header.offset_hz, rough_ppm), reach_hz)
    peaks = find_peaks(fid[None], header.sweep_hz, windows)

    found = []
    for lines in _quartets(peaks, _LARGEST_J_HZ.get(nucleus, _LARGEST_OTHER_J_HZ)):
        offsets_hz, j_hz = _ab_system(peaks.frequencies_hz[lines])
        shifts = [round(header.ppm(offset), 4) for offset in offsets_hz]
        if rough_ppm is not None and rough_ppm[0] < rough_ppm[1]:
            shifts.reverse()
        if rough_ppm is None or np.abs(np.subtract(shifts, rough_ppm)).max() < _NEAR_PPM:
            found.append((peaks.heights[lines].mean(), shifts, round(j_hz, 2), lines))
    tallest = max((pair[0] for pair in found), default=0)
    found = [pair for pair in found if pair[0] > _MINOR * tallest]
    if len(found) > 1 and rough_ppm is not None:
        found = [min(found, key=lambda pair: math.dist(pair[1], rough_ppm))]
    if not found:
        near = "" if rough_ppm is None else " near {:g} and {:g} ppm".format(*rough_ppm)
        raise InputError(
            f"{folder}: shows no two clean doublets with one coupling{near}. "
            "Give --shifts, --j and --mhz in place of --spectrum."
        )
    if len(found) > 1:
        choices = [f"  --shifts {a:g},{b:g}   (J = {j:g} Hz)" for _, (a, b), j, _ in found[:12]]
        raise InputError("\n".join([f"{folder}: shows several pairs. Add one of:", *choices]))

    _, shifts, j_hz, lines = found[0]
    snr = _signal_to_noise(fid, times_s, peaks.frequencies_hz[lines]) / math.sqrt(header.scans)
    snr *= 2 if header.pulse_program.startswith("zg30") else 1
    measured = {
        "shifts_ppm": tuple(shifts),
        "j_hz": j_hz,
        "mhz": round(header.reference_mhz, 2),
        "nucleus": nucleus,
        "snr": rounded(min(max(snr, 1), 1e7), 2),
    }
    p90_us = header.acqus.number("P", 0, index=1)
    return measured | ({"p90_us": p90_us} if p90_us > 0 else {})


def _ab_system(lines_hz: Array) -> tuple[tuple[float, float], float]:
    """The two offsets, higher first, and J, from four ascending lines: Δν² = outer × inner gap."""
    a, b, c, d = map(float, lines_hz)
    centre, half = (a + b + c + d) / 4, math.sqrt((d - a) * (c - b)) / 2
    return (centre + half, centre - half), (b - a + d - c) / 2


def _quartets(peaks: Peaks, largest_j_hz: float) -> Iterator[list[int]]:
    """Ascending indices of two doublets with one splitting, and the roof that it implies."""
    hz, heights = peaks.frequencies_hz, peaks.heights
    doublets = []
    for low, high in combinations(range(len(hz)), 2):
        split = hz[high] - hz[low]
        if split > largest_j_hz or abs(math.log(heights[high] / heights[low])) > 2:
            continue
        within = (hz > hz[low] - 1.2 * split) & (hz < hz[high] + 1.2 * split)
        rivals = np.flatnonzero(within & (heights > _NEIGHBOUR * heights[[low, high]].min()))
        doublets.append(([low, high], set(rivals.tolist())))
    # The other doublet may be the one neighbour, as in a tight AB quartet.
    doublets = [(pair, rivals) for pair, rivals in doublets if len(rivals) <= 4]
    for (lower, near_lower), (upper, near_upper) in combinations(doublets, 2):
        lines = lower + upper
        if lower[1] >= upper[0] or not near_lower | near_upper <= set(lines):
            continue
        a, b, c, d = hz[lines]
        if abs((b - a) - (d - c)) > max(0.2 * peaks.resolution_hz, 0.01 * (b - a)):
            continue
        # Inner lines are taller than outer ones by the ratio of the outer gap to the inner one.
        flat = np.log(heights[lines]) - math.log((d - a) / (c - b)) * np.array([0, 1, 1, 0])
        if max(abs(flat[0] - flat[1]), abs(flat[2] - flat[3])) < 0.35 and np.ptp(flat) < 1.5:
            yield lines


def _signal_to_noise(fid: Array, times_s: Array, lines_hz: Array) -> float:
    """The lines' mean amplitude over its noise, for the common decay that fits them best."""
    noise = max(float(rough_noise(np.fft.fft(fid, norm="ortho"))), 1e-300)
    waves = np.exp(2j * np.pi * np.outer(lines_hz, times_s))
    fits = []
    for rate in np.geomspace(0.05, 100, 24):
        envelope = np.exp(-rate * times_s)
        basis = waves * envelope
        projections = basis.conj() @ fid
        amplitudes = np.linalg.solve(basis.conj() @ basis.T, projections)
        height = np.abs(amplitudes).mean() * np.linalg.norm(envelope)
        fits.append((np.vdot(projections, amplitudes).real, float(height) / noise))
    return max(fits)[1]
