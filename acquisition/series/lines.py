"""Finding lines, and gathering them into multiplets."""

from bisect import insort
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.signal import find_peaks

from acquisition.series.stack import Stack
from nmrqpt.arrays import Array

# In noise standard deviations. A prominence runs from a trough of the noise to a crest, and so
# comes close to this by chance in a spectrum of some 10⁴ points.
SIGNIFICANT_SIGMAS = 7.0
_FAINTEST = 5e-4  # of the tallest line; anything fainter counts as baseline
LARGEST_COUPLING_HZ = 18.0  # between protons, a trans coupling across a double bond
_REACH = 2.5  # line widths from a line's centre to the edge of its region: 87 % of a Lorentzian
# Two equal Lorentzians one width apart have a dip of 17 %. A shallower one resolves nothing.
_SHALLOWEST_DIP = 0.17


@dataclass(frozen=True)
class Line:
    """A maximum at point `top`, with its prominence and its width in points at half of that."""

    top: int
    height: float
    width: float

    @property
    def span(self) -> tuple[int, int]:
        """The first point of the line, and the one after its last."""
        reach = int(np.ceil(_REACH * self.width))
        return max(self.top - reach, 0), self.top + reach + 1


def envelope(values: Array) -> Array:
    """(N,) the root mean square over the rows: every line is positive, whatever its sign."""
    return np.asarray(np.sqrt(np.mean(np.abs(values) ** 2, axis=0)))


def find_lines(values: Array, noise: float, resolved_only: bool = False) -> list[Line]:
    """The significant maxima of the envelope of (rows, N) spectra, in order of position.

    With `resolved_only`, a bump on the top of a line, as poor shims leave, is part of that line.
    """
    if np.isrealobj(values):
        # An offset would fold the small lines of an inverted row upwards.
        values = values - np.median(values, axis=1, keepdims=True)
    outline = envelope(values)
    # Averaging over the rows quietens the envelope.
    least = max(SIGNIFICANT_SIGMAS * noise / np.sqrt(len(values)), _FAINTEST * outline.max())
    tops, found = find_peaks(outline, prominence=least, width=0)
    # The steeper side tells the width: the other may run on into a neighbour.
    widths = 2 * np.minimum(tops - found["left_ips"], found["right_ips"] - tops)
    heights, widths = found["prominences"], np.maximum(widths, 2.0)
    keep = np.abs(tops / len(outline) - 0.5) < 0.48  # the filter bends the baseline at the edges
    left, right = found["left_ips"], found["right_ips"]
    bumps = np.flatnonzero(heights < _SHALLOWEST_DIP * outline[tops]) if resolved_only else ()
    for bump in bumps:
        for line in np.flatnonzero((left < tops[bump]) & (tops[bump] < right)):
            if line != bump and outline[tops[bump]] > (1 - _SHALLOWEST_DIP) * outline[tops[line]]:
                keep[bump], widths[line] = False, right[line] - left[line]
    if np.isrealobj(values):
        # The dip beside a skewed or misphased line is a maximum of the envelope too. It is
        # far smaller than that line, lies within a few widths of it, and has the opposite sign.
        curves = values[:, tops] / np.linalg.norm(values[:, tops], axis=0)
        for index, top in enumerate(tops):
            taller = (heights > 4 * heights[index]) & (
                np.abs(tops - top) < 6 * (widths + widths[index])
            )
            keep[index] &= not np.any(curves[:, index] @ curves[:, taller] < -0.7)
    return [
        Line(int(top), float(height), float(width))
        for top, height, width in zip(tops[keep], heights[keep], widths[keep], strict=True)
    ]


def occupied(lines: list[Line], size: int, widths: float = _REACH) -> Array:
    """(size,) True within so many line widths of a line."""
    mask = np.zeros(size, dtype=bool)
    for line in lines:
        reach = int(np.ceil(widths * line.width))
        mask[max(line.top - reach, 0) : line.top + reach + 1] = True
    return mask


def find_regions(stack: Stack, lines: list[Line], threshold: float) -> list[slice]:
    """One region for each group of lines that lie within a coupling and relax alike."""
    least = threshold * max((line.height for line in lines), default=0.0)
    groups: list[list[Line]] = []
    for line in lines:
        if line.height < least:
            continue
        if groups and _near(stack, groups[-1][-1], line) and _alike(stack, groups[-1], line):
            groups[-1].append(line)
        else:
            groups.append([line])
    # The outer lines and shoulders of a multiplet widen its region, but never start one. Those of
    # a septet are 5 % of its middle line, and ¹³C satellites 0.5 %: 2 % tells them apart.
    strong = [(member, group) for group in groups for member in group]
    for line in lines:
        if least / 10 < line.height < least:
            member, group = min(strong, key=lambda pair: abs(pair[0].top - line.top))
            kindred = line.height > 0.02 * member.height and line.width < 2 * member.width
            if kindred and _near(stack, member, line):
                insort(group, line, key=lambda one: one.top)
    outline = envelope(stack.values.real)
    valleys = [
        left[-1].top + int(np.argmin(outline[left[-1].top : right[0].top]))
        for left, right in pairwise(groups)
    ]
    edges = [0, *valleys, len(outline)]
    return [
        slice(
            max(min(line.span[0] for line in group), start),
            min(max(line.span[1] for line in group), stop),
        )
        for group, start, stop in zip(groups, edges, edges[1:], strict=False)
    ]


def _near(stack: Stack, one: Line, other: Line) -> bool:
    coupling = LARGEST_COUPLING_HZ / stack.step_hz
    return abs(one.top - other.top) < max(coupling, 2 * _REACH * min(one.width, other.width))


def _alike(stack: Stack, group: list[Line], line: Line) -> bool:
    tallest = max(group, key=lambda member: member.height)
    curves = stack.values.real[:, [tallest.top, line.top]]
    small, large = np.sort(np.linalg.norm(curves, axis=0))
    # The sine of the angle between the two curves: 0.04 is some 10 % in the relaxation time.
    sine = np.sqrt(max(1 - (curves[:, 0] @ curves[:, 1] / (small * large)) ** 2, 0))
    return bool(sine < 0.04 + 2 * np.sqrt(len(curves)) * stack.noise / small)
