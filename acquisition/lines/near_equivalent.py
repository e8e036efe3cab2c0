"""The assignment of two like spins whose shifts differ by less than J.

Their lines lie at c ± s/2 and c ± (J + s/2), with s = √(J² + Δν²) − J. The strong inner ones fix
only s ≈ Δν²/2J, and do not move in proportion to the shifts, which the general search assumes.
"""

import math
from collections.abc import Callable

import numpy as np

from acquisition.common.errors import InputError
from acquisition.lines.peaks import Peaks
from acquisition.physics.spins import SpinSystem
from nmrqpt.arrays import Array

# Typed values are followed this many of their σ, as in the general search.
_FARTHEST_SIGMAS = 4.5
# The σ of ln s, for a Δν that is typed to a fifth.
_SPLITTING_SIGMA = 0.4
# χ² for each factor of e by which lines are lower than others that could be meant.
_LOWER = 8.0
# The outer lines mirror each other: to so many resolutions, and within this factor in height.
_SAME_PLACE, _SAME_HEIGHT = 0.5, 3.0


def is_nearly_equivalent(system: SpinSystem) -> bool:
    """Whether these are two like spins, coupled more strongly than their shifts differ."""
    if len(system) != 2 or len(system.channels) != 1 or not system.pairs:
        return False
    first, second, j_hz = system.values_hz
    return bool(abs(first - second) < abs(j_hz))


def assign_pair(
    guess: SpinSystem, peaks: Peaks, sigmas_hz: Array, ppm: Callable[[float], float]
) -> tuple[SpinSystem, bool]:
    """The spins in the typed order, and whether the outer lines show. If not, J is as typed."""
    first, second, typed_hz = guess.values_hz.tolist()
    j_hz = abs(typed_hz)
    # Equal shifts would be a saddle point for the line fit.
    least_hz = peaks.resolution_hz / 100
    splitting_hz = max(math.hypot(first - second, j_hz) - j_hz, least_hz)
    inner = _inner_lines(peaks, (first + second) / 2, sigmas_hz[0], splitting_hz)
    if inner is None:
        raise InputError(
            f"no line stands out of the noise near {ppm((first + second) / 2):.4f} ppm, where the "
            "shifts put the pair's two strong lines. Correct the shifts."
        )
    centre_hz, splitting_hz = inner
    outer_hz = _outer_lines(peaks, centre_hz, splitting_hz / 2, j_hz, sigmas_hz[2])
    if outer_hz is not None:
        j_hz = outer_hz - splitting_hz / 2
    half_hz = math.copysign(math.sqrt(splitting_hz * (splitting_hz + 2 * j_hz)) / 2, first - second)
    values_hz = [centre_hz + half_hz, centre_hz - half_hz, math.copysign(j_hz, typed_hz)]
    return guess.with_values(np.array(values_hz)), outer_hz is not None


def _inner_lines(
    peaks: Peaks, centre_hz: float, sigma_hz: float, splitting_hz: float
) -> tuple[float, float] | None:
    """c and s: of two peaks, or of one if the typed s could hide in it. None without any peak."""
    near = np.abs(peaks.frequencies_hz - centre_hz) < _FARTHEST_SIGMAS * sigma_hz + splitting_hz
    hz, heights = peaks.frequencies_hz[near], peaks.heights[near]
    if not len(hz):
        return None
    low, high = np.triu_indices(len(hz))
    merged_hz = min(splitting_hz, peaks.resolution_hz)
    centres, splittings = (
        (hz[low] + hz[high]) / 2,
        np.where(low < high, hz[high] - hz[low], merged_hz),
    )
    # Two lines within one peak have half of its height each.
    each = np.minimum(heights[low], heights[high]) / np.where(low < high, 1, 2)
    costs = ((centres - centre_hz) / sigma_hz) ** 2 - _LOWER * np.log(each)
    best = np.argmin(costs + (np.log(splittings / splitting_hz) / _SPLITTING_SIGMA) ** 2)
    return float(centres[best]), float(splittings[best])


def _outer_lines(
    peaks: Peaks, centre_hz: float, inner_hz: float, j_hz: float, sigma_hz: float
) -> float | None:
    """How far from the centre two peaks mirror each other, about J beyond the inner lines."""
    hz, logs = peaks.frequencies_hz - centre_hz, np.log(peaks.heights)
    mirrored = np.abs(hz[:, None] + hz) < 2 * _SAME_PLACE * peaks.resolution_hz
    mirrored &= np.abs(logs[:, None] - logs) < math.log(_SAME_HEIGHT)
    high, low = np.nonzero(mirrored & (hz[:, None] > inner_hz + peaks.resolution_hz))
    distances_hz = (hz[high] - hz[low]) / 2
    sigmas = np.abs(distances_hz - inner_hz - j_hz) / sigma_hz
    costs = np.where(sigmas < _FARTHEST_SIGMAS, sigmas**2 - _LOWER * logs[high], np.inf)
    return float(distances_hz[costs.argmin()]) if np.isfinite(costs).any() else None
