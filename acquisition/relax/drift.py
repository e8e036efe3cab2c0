"""Lines that move between rows, as they do without a lock or at a changing temperature."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.ndimage import uniform_filter1d

from acquisition.relax.stack import Stack
from nmrqpt.arrays import Array


def align(stack: Stack) -> tuple[Stack, Array]:
    """Undo a drift common to all lines. Also returns each row's drift in Hz, (rows,)."""
    shifts = find_shifts(stack.values, stack.noise, stack.broadening_hz / stack.step_hz)
    if not shifts.any():
        return stack, shifts
    return replace(stack, values=shifted(stack.values, shifts)), -shifts * stack.step_hz


def find_shifts(values: Array, noise: float, line_points: float) -> Array:
    """How far each row of complex `values` lies from the median row, in points; or all zeros.

    Each row's power spectrum climbs to the nearest maximum of its correlation with the last
    strong row's. Nearest, since the highest may pair one line with another. Rows near a null
    are interpolated in the order of acquisition.
    """
    rows, size = values.shape

    power = np.maximum(np.abs(values) ** 2 - (3 * noise) ** 2, 0)
    tops = np.sqrt(power.max(axis=1))
    strong = np.flatnonzero((tops > 8 * noise) & (tops > 0.15 * tops.max()))
    if len(strong) < 2:
        return np.zeros(rows)
    transforms = np.fft.rfft(power[strong], 2 * size)
    steps = [
        _nearest_maximum(np.fft.irfft(after * before.conj()))
        for before, after in pairwise(transforms)
    ]
    found = np.cumsum([0.0, *steps])
    shifts = np.interp(np.arange(rows), strong, found - np.median(found))
    # Overlapping lines that relax differently also move the maximum. A real drift is told from
    # that by what undoing it achieves: the rows become multiples of one another.
    width = 2 * int(max(8 * line_points, 8)) + 1
    before, after = (
        _mismatch(block[strong], noise, width) for block in (values, shifted(values, shifts))
    )
    return shifts if after < 0.5 * before else np.zeros(rows)


def shifted(values: Array, shifts: Array) -> Array:
    """Row r read at k + shifts[r], by cubic interpolation and with the edges held."""
    size = values.shape[1]
    result = np.zeros_like(values)
    for row, shift in enumerate(shifts):
        whole, x = divmod(shift, 1.0)
        nodes = (-1, 0, 1, 2)
        for node in nodes:
            weight = np.prod([(x - other) / (node - other) for other in nodes if other != node])
            result[row] += weight * values[row].take(
                np.arange(size) + int(whole) + node, mode="clip"
            )
    return result


def _nearest_maximum(correlation: Array) -> float:
    lag = 0
    step = 1 if correlation[1] > correlation[-1] else -1
    while abs(lag) < len(correlation) // 4 and correlation[lag + step] > correlation[lag]:
        lag += step
    left, top, right = correlation[[lag - 1, lag, lag + 1]]
    curvature = left - 2 * top + right
    return float(lag + (np.clip(0.5 * (left - right) / curvature, -1, 1) if curvature < 0 else 0))


def _mismatch(values: Array, noise: float, width: int) -> float:
    """The power left when each row is fitted, locally, as a multiple of the row before it."""
    signal = np.abs(values).max(axis=0) > 5 * noise
    first, second = values[:-1], values[1:]
    one, two = (uniform_filter1d(np.abs(rows) ** 2, width) for rows in (first, second))
    cross = np.abs(uniform_filter1d(first * second.conj(), width))
    smaller = (one + two) / 2 - np.hypot((one - two) / 2, cross)
    return float(np.maximum(smaller[:, signal], 0).sum())
