"""The height or area of a region in every row, above its local baseline."""

from dataclasses import dataclass

import numpy as np

from acquisition.series.drift import find_shifts, shifted
from acquisition.series.lines import Line, envelope, occupied
from acquisition.series.settings import Settings
from acquisition.series.stack import Stack
from nmrqpt.arrays import Array

_CLEARANCE = 6.0  # line widths between a line and any point taken for baseline


@dataclass(frozen=True, eq=False)
class Intensities:
    """values: complex (rows,), whose real part is fitted, and has the standard deviation `noise`.

    leak: (rows,) what lines outside the region contribute, if they are Lorentzian.
    """

    values: Array
    noise: float
    leak: Array


@dataclass(frozen=True, eq=False)
class Measurement:
    """top: the point at which the region is tallest.

    bare_heights: with the baseline left in. far_areas: with a baseline from further away.
    """

    top: int
    heights: Intensities
    bare_heights: Intensities
    areas: Intensities
    far_areas: Intensities


def measure(stack: Stack, lines: list[Line], region: slice, settings: Settings) -> Measurement:
    """Measure one region in every way."""
    size = stack.values.shape[1]
    inside = [line for line in lines if region.start <= line.top < region.stop]
    outside = [line for line in lines if not region.start <= line.top < region.stop]
    if inside:
        main = max(inside, key=lambda line: line.height)
    else:
        top = region.start + int(np.argmax(envelope(stack.values.real[:, region])))
        main = Line(top, 0.0, max(stack.broadening_hz / stack.step_hz, 2.0))
    near, far = _flanks(lines, size, region, main.width) if settings.baseline else ([], [])

    height, area = np.zeros((2, size))
    height[main.top] = area[region] = 1.0
    gain = _follow(stack, region, main) if settings.align and inside else 0.0
    return Measurement(
        top=main.top,
        heights=_apply(stack, _above_baseline(height, near), outside, gain),
        bare_heights=_apply(stack, height, outside, gain),
        areas=_apply(stack, _above_baseline(area, near), outside, 0.0),
        far_areas=_apply(stack, _above_baseline(area, far), outside, 0.0),
    )


def _follow(stack: Stack, region: slice, line: Line) -> Array:
    """(rows,) what the height gains by following a line that moves while its neighbours stay."""
    block = stack.values[:, region]
    top, reach = line.top - region.start, int(np.ceil(line.width / 2))
    if block.shape[1] > 4 * line.width:
        block = shifted(block, find_shifts(block, stack.noise, line.width))
    start = max(top - reach, 0)
    near = block[:, start : top + reach + 1]
    best = np.argmax(near.real * np.sign(block.real[:, [top]]), axis=1)
    # The maximum of a weak row is noise, and one at the edge belongs to a neighbour.
    found = (
        (np.abs(block.real[:, top]) > 20 * stack.noise) & (best > 0) & (best < near.shape[1] - 1)
    )
    followed = block.real[np.arange(len(block)), np.where(found, start + best, top)]
    return np.asarray(followed + 1j * block.imag[:, top] - stack.values[:, line.top])


def _flanks(
    lines: list[Line], size: int, region: slice, line_points: float
) -> tuple[list[Array], list[Array]]:
    """The nearest points clear of lines on each side of the region, and the next nearest."""
    taken = occupied(lines, size, _CLEARANCE)
    taken[: size // 50] = taken[-size // 50 :] = True
    free = np.flatnonzero(~taken)
    count = int(max(4 * line_points, (region.stop - region.start) / 2))
    sides = free[free < region.start][::-1], free[free >= region.stop]
    near = [side[:count] for side in sides if len(side) > count / 2]
    far = [side[: 3 * count][-count:] for side in sides if len(side) > count / 2]
    return near, far


def _above_baseline(weights: Array, flanks: list[Array]) -> Array:
    """Weights that also take off the straight line through the means of the flanks."""
    total = weights.sum()
    shares = [1.0] * len(flanks)
    if len(flanks) == 2:
        centre = weights @ np.arange(len(weights)) / total
        right = (centre - flanks[0].mean()) / (flanks[1].mean() - flanks[0].mean())
        shares = [1 - right, right]
    result = weights.copy()
    for flank, share in zip(flanks, shares, strict=True):
        result[flank] -= share * total / len(flank)
    return result


def _apply(
    stack: Stack, weights: Array, neighbours: list[Line], gain: Array | float
) -> Intensities:
    used = np.flatnonzero(weights)
    leak = np.zeros(len(stack.values))
    if neighbours:
        tops, heights, widths = np.array([(n.top, n.height, n.width) for n in neighbours]).T
        shapes = heights / (1 + (2 * (used[:, None] - tops) / widths) ** 2)
        curves = stack.values.real[:, tops.astype(int)]
        leak = curves / envelope(curves) @ (weights[used] @ shapes)
    return Intensities(stack.values[:, used] @ weights[used] + gain, stack.noise_of(weights), leak)
