"""The multiplets of a spectrum, of any shape, and the region that each of them fills."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np
from scipy.fft import fft

from acquisition.bruker.experiment import Experiment
from acquisition.lines.band import rough_noise
from acquisition.series.lines import LARGEST_COUPLING_HZ, Line, envelope, find_lines, find_regions
from acquisition.series.phase import find_phase
from acquisition.series.stack import Stack, transform
from nmrqpt.arrays import Array

# Of the second tallest multiplet: the tallest is often the solvent. ¹³C satellites are 0.55 %.
_FAINTEST = 0.01
# A weaker multiplet gives no curve worth fitting.
_LEAST_SIGNAL_TO_NOISE = 10.0
# Two multiplets are resolved if the valley between them is below this share of the lower one.
_RESOLVED = 0.5
# The outer line of a first-order multiplet holds under a tenth of it, and may be a fifth as tall.
_SLIVER, _STRONG = 0.1, 0.2
# Beyond this phase between its lines, a row is J-modulated, and cannot tell which belong together.
_IN_PHASE_RAD = 0.1
# Enough to tell curves apart, and few enough to transform at once.
_MOST_ROWS = 16


@dataclass(frozen=True)
class Multiplet:
    """Frequencies are offsets from the carrier. area: that of the overview, in Hz."""

    low_hz: float
    high_hz: float
    centre_hz: float
    area: float


@dataclass(frozen=True, eq=False)
class Overview:
    """The fullest spectrum of one nucleus.

    offsets_hz: (N,) from high to low. absorption: (N,), with the tallest line at ±1.
    lines: (3, L) the offset, the full width in Hz and the height of every peak, however faint.
    multiplets: from high to low.
    """

    offsets_hz: Array
    absorption: Array
    lines: Array
    multiplets: list[Multiplet]

    @classmethod
    def of(cls, experiments: Iterable[Experiment]) -> Self:
        """From the row that shows most. The FIDs are for one scan, and at one carrier."""
        scored = ((_fullness(experiment), experiment) for experiment in experiments)
        scores, experiment = max(scored, key=lambda pair: pair[0].max())
        others = np.linspace(0, len(scores) - 1, min(len(scores), _MOST_ROWS)).astype(int)
        rows = list(dict.fromkeys([int(scores.argmax()), *others]))
        stack = transform(replace(experiment, fids=experiment.fids[rows]), None)
        zero, first = find_phase(replace(stack, values=stack.values[:1]), np.zeros(1), False)
        stack = stack.phased(zero + first * stack.offsets_hz / experiment.header.sweep_hz)
        absorption = stack.values[0].real - np.median(stack.values[0].real)
        lines = find_lines(absorption[None], stack.noise, resolved_only=True)
        tallest = max(np.abs(absorption).max(), 1e-300)
        table = [
            (stack.offsets_hz[n.top], n.width * stack.step_hz, abs(absorption[n.top]) / tallest)
            for n in lines
        ]
        found = cls(stack.offsets_hz, absorption / tallest, np.reshape(table, (-1, 3)).T, [])
        regions = _regions(_in_phase(stack, lines), lines) if lines else []
        ends = (stack.offsets_hz[[region.stop - 1, region.start]] for region in regions)
        return replace(found, multiplets=[found.between(low, high) for low, high in ends])

    def between(self, low_hz: float, high_hz: float) -> Multiplet:
        """Whatever lies in a region, with its centre of gravity."""
        inside = (self.offsets_hz >= low_hz) & (self.offsets_hz <= high_hz)
        sizes = np.abs(self.absorption[inside])
        centre_hz = sizes @ self.offsets_hz[inside] / sizes.sum() if sizes.any() else low_hz
        area = sizes.sum() * (self.offsets_hz[0] - self.offsets_hz[1])
        return Multiplet(float(low_hz), float(high_hz), float(centre_hz), float(area))

    def valley_hz(self, low_hz: float, high_hz: float) -> float:
        """The lowest point between two offsets."""
        inside = np.flatnonzero((self.offsets_hz >= low_hz) & (self.offsets_hz <= high_hz))
        if not len(inside):
            return (low_hz + high_hz) / 2
        return float(self.offsets_hz[inside[np.abs(self.absorption[inside]).argmin()]])


def _fullness(experiment: Experiment) -> Array:
    """(rows,) how much one scan of each row shows. The root lets many lines beat a tall one."""
    spectra = fft(experiment.fids[:, int(experiment.header.group_delay) :])
    noise = max(float(np.median(rough_noise(spectra))), 1e-9 * np.abs(spectra).max(), 1e-300)
    # A difference has no long tails. Its noise is √2 σ in each part, and stays below 6 σ.
    above = np.maximum(np.abs(np.diff(spectra)) / noise - 6, 0)
    return np.asarray(np.sqrt(above / np.sqrt(experiment.header.scans)).sum(axis=1))


def _in_phase(stack: Stack, lines: list[Line]) -> Stack:
    """The first row, and those that have the same phase in nearly all lines."""
    tops = stack.values[:, [line.top for line in lines]]
    strong = np.abs(tops[0]) >= min(np.abs(tops[0]).max(), 3 * stack.noise / _IN_PHASE_RAD)
    turned = np.abs((tops[:, strong] / tops[0, strong]).imag)
    return replace(stack, values=stack.values[np.quantile(turned, 0.8, axis=1) < _IN_PHASE_RAD])


def _regions(stack: Stack, lines: list[Line]) -> list[slice]:
    outline, tallest = envelope(stack.values.real[:1]), max(line.height for line in lines)
    heights = sorted(outline[region].max() for region in find_regions(stack, lines, 1e-3))
    least = max(_FAINTEST * heights[-2:][0], _LEAST_SIGNAL_TO_NOISE * stack.noise)
    found = find_regions(stack, lines, least / tallest)
    merged = found[:1]
    for left, right in pairwise(found):
        if left.stop >= right.start and not _resolved(outline, merged[-1], right):
            merged[-1] = slice(merged[-1].start, right.stop)
        else:
            merged.append(right)
    reach = LARGEST_COUPLING_HZ / stack.step_hz
    return [part for region in merged for part in _parted(outline, region, lines, reach)]


def _resolved(outline: Array, left: slice, right: slice) -> bool:
    """Of two regions that touch. A sliver of like height is the outer line of the other."""
    (low, high), (small, large) = (
        sorted(size(outline[region]) for region in (left, right)) for size in (np.max, np.sum)
    )
    sliver = small < _SLIVER * large and low > _STRONG * high
    return bool(outline[right.start] < _RESOLVED * low and not sliver)


def _parted(outline: Array, region: slice, lines: list[Line], reach: float) -> list[slice]:
    """A region, cut where only weak lines bridge a gap of more than `reach` points."""
    least = _STRONG * outline[region].max()
    tops = [n.top for n in lines if region.start <= n.top < region.stop and outline[n.top] > least]
    cuts = [a + int(outline[a:b].argmin()) for a, b in pairwise(tops) if b - a > reach]
    return [slice(*ends) for ends in pairwise([region.start, *cuts, region.stop])]
