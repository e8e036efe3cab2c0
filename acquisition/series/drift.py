"""Lines that move between rows, as they do without a lock or at a changing temperature."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.ndimage import uniform_filter1d

from acquisition.series.stack import Stack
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
    rows = len(values)
    power = np.maximum(np.abs(values) ** 2 - (3 * noise) ** 2, 0)
    tops = np.sqrt(power.max(axis=1))
    visible = np.flatnonzero(tops > 6 * noise)
    if len(visible) < 2:
        return np.zeros(rows)
    # A null or a decay mispairs the lines in a step or two; a jumping field moves them in most,
    # and then only the highest maximum will do, and no row can be interpolated.
    used, steps = visible, _steps(power[visible], highest=True)
    reach = max(8 * line_points, 2 * np.abs(steps).max())
    if np.mean(np.abs(steps) > 2 * line_points) <= 0.5:
        used = visible[tops[visible] > 0.15 * tops.max()]
        if len(used) < 2:
            return np.zeros(rows)
        steps, reach = _steps(power[used], highest=False), 8 * line_points
    found = np.cumsum([0.0, *steps])
    shifts = np.interp(np.arange(rows), used, found - np.median(found))
    # Overlapping lines that relax differently also move the maximum. A real drift is told from
    # that by what undoing it achieves: the rows become multiples of one another.
    before, after = (
        _mismatch(block, noise, 2 * int(max(reach, 8)) + 1)
        for block in (values[used], shifted(values[used], shifts[used]))
    )
    return shifts if np.any(after < 0.5 * before) else np.zeros(rows)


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


def _steps(power: Array, highest: bool) -> Array:
    """(rows − 1,) the lag from each row to the next."""
    size = power.shape[1]
    steps = []
    for before, after in pairwise(np.fft.rfft(power, 2 * size)):
        correlation = np.fft.irfft(after * before.conj())
        start = (int(np.argmax(correlation)) + size) % (2 * size) - size if highest else 0
        steps.append(_nearest_maximum(correlation, start))
    return np.array(steps)


def _nearest_maximum(correlation: Array, lag: int) -> float:
    step = 1 if correlation[lag + 1] > correlation[lag - 1] else -1
    while abs(lag) < len(correlation) // 4 and correlation[lag + step] > correlation[lag]:
        lag += step
    left, top, right = correlation[[lag - 1, lag, lag + 1]]
    curvature = left - 2 * top + right
    return float(lag + (np.clip(0.5 * (left - right) / curvature, -1, 1) if curvature < 0 else 0))


def _mismatch(values: Array, noise: float, width: int) -> Array:
    """The power left when rows are fitted locally as multiples of the next, and of distant rows.

    Neighbours suit a crowded spectrum, whose lines relax apart; distant rows show a slow drift.
    """
    signal = np.abs(values).max(axis=0) > 5 * noise
    power = uniform_filter1d(np.abs(values) ** 2, width)[:, signal]
    left = []
    for gap in (1, len(values) // 2):
        one, two = power[:-gap], power[gap:]
        cross = np.abs(uniform_filter1d(values[:-gap] * values[gap:].conj(), width)[:, signal])
        smaller = (one + two) / 2 - np.hypot((one - two) / 2, cross)
        # Noise leaves 2σ², which no alignment removes, and is not to pass for a gain either.
        left.append(max(smaller.sum() - 2 * noise**2 * smaller.size, 0.3 * noise**2 * smaller.size))
    return np.array(left)
