"""Pairs of doublets in a peak list, and the reasons why one may not be an isolated spin pair."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from acquisition.lines.peaks import Peaks
from nmrqpt.arrays import Array

# A doublet with a neighbour above this share of its height is part of a larger multiplet: the
# lines of a triplet or a quartet have 50 % and 33 %. A third of that share is cause for doubt.
_NEIGHBOUR = 0.3
# As logarithms. Noise and overlap tilt a doublet by up to 40 % against the roof that J implies.
_LARGEST_TILT = 0.35
# Two spins have equal areas, but one's lines may be broader. Threefold is a methyl group.
_DOUBTFUL_IMBALANCE, _LARGEST_IMBALANCE = math.log(2.0), math.log(4.5)
# A third proton splits a doublet again by up to this much, and by more only across a double bond.
_FURTHER_COUPLING_HZ = 15.0
# Lines that are this many times the resolution apart never merge into one maximum.
_RESOLVED = 1.5
_QUARTET = "may be one spin's quartet"


@dataclass(frozen=True, eq=False)
class Candidate:
    """Two doublets with one splitting.

    lines_hz: (4,) ascending offsets from the carrier. size: their mean height over the tallest.
    doubt: what speaks against an isolated pair, or None.
    strays_hz: single lines beside a doublet, which are taken for the solvent's or an impurity's.
    """

    lines_hz: Array
    size: float
    doubt: str | None
    strays_hz: tuple[float, ...] = ()

    @property
    def is_quartet(self) -> bool:
        """Whether the lines are evenly spaced, so that they may be those of one spin."""
        return self.doubt == _QUARTET

    @property
    def j_hz(self) -> float:
        """The mean of the two splittings."""
        a, b, c, d = self.lines_hz
        return float(b - a + d - c) / 2

    @property
    def offsets_hz(self) -> tuple[float, float]:
        """The two spins, the higher first. For an AB system, Δν² = outer gap × inner gap."""
        a, b, c, d = map(float, self.lines_hz)
        centre, half = (a + b + c + d) / 4, math.sqrt((d - a) * (c - b)) / 2
        return centre + half, centre - half

    def overlaps(self, other: "Candidate") -> bool:
        """Whether both are the same two doublets, if perhaps at another resolution."""
        return bool(np.abs(self.lines_hz - other.lines_hz).max() < self.j_hz / 2)


def find_candidates(peaks: Peaks, largest_j_hz: float) -> list[Candidate]:
    """All pairs whose shifts differ by more than J, the largest first."""
    hz, heights = peaks.frequencies_hz, peaks.heights
    found = []
    for lines in _four_lines(peaks, largest_j_hz):
        a, b, c, d = hz[lines]
        j_hz = (b - a + d - c) / 2
        # The inner lines are taller than the outer ones by the outer gap over the inner gap.
        roof = math.log((d - a) / (c - b))
        flat = np.log(heights[lines]) - roof * np.array([0, 1, 1, 0])
        tilts, imbalance = (flat[1] - flat[0], flat[2] - flat[3]), abs(flat @ [1, 1, -1, -1]) / 2
        if np.abs(tilts).max() > _LARGEST_TILT or imbalance > _LARGEST_IMBALANCE:
            continue
        if not _is_plannable(hz[lines]):
            continue
        partner = _same_splitting(peaks, lines, j_hz)
        # A 1:3:3:1 quartet has exactly the lines of an AB pair with Δν = √3 J.
        quartet = abs(c - b - j_hz) < _tolerance_hz(peaks, j_hz)
        # One spin with two couplings has four lines too, but no roof.
        roofless = c - a < largest_j_hz and np.mean(tilts) < -roof / 2
        if (quartet and partner) or roofless or _split_again(peaks, lines):
            continue
        crowd = _around(peaks, lines, _NEIGHBOUR / 3)
        crowd |= _around(peaks, lines, _NEIGHBOUR, _FURTHER_COUPLING_HZ)
        strays = _strays(peaks, lines, largest_j_hz) & crowd
        doubts = {
            _QUARTET: quartet,
            "has further lines close by": len(crowd - strays) > 4,
            "has doublets of unlike size": imbalance > _DOUBTFUL_IMBALANCE,
            "shares its splitting with other lines": partner,
        }
        doubt = next((words for words, holds in doubts.items() if holds), None)
        size = float(heights[lines].mean() / heights.max())
        found.append(Candidate(hz[lines], size, doubt, tuple(hz[sorted(strays)].tolist())))
    return sorted(found, key=lambda candidate: -candidate.size)


def at_closer_look(pair: Candidate, finer: Peaks) -> Candidate:
    """The pair with its lines as a finer peak list has them, or in doubt if they split there."""
    hz, heights = finer.frequencies_hz, finer.heights
    lines_hz = []
    for line_hz in pair.lines_hz:
        near = np.abs(hz - line_hz) < pair.j_hz / 2
        lines_hz.append(hz[near & (heights > _NEIGHBOUR * heights[near].max(initial=0.0))])
    if any(len(found) > 1 for found in lines_hz):
        return replace(pair, doubt=pair.doubt or "has lines that are split again")
    # Broad lines may have faded in the finer list.
    if all(len(found) for found in lines_hz):
        sharper = replace(pair, lines_hz=np.concatenate(lines_hz))
        if np.all(np.diff(sharper.lines_hz) > 0) and _is_plannable(sharper.lines_hz):
            return sharper
    return pair


def _is_plannable(lines_hz: Array) -> bool:
    """Whether Δν exceeds J, with a margin for the rounding of the shifts."""
    a, b, c, d = lines_hz
    return bool(math.sqrt((d - a) * (c - b)) > 1.05 * (b - a + d - c) / 2)


def tallest_multiplet(peaks: Peaks, largest_j_hz: float) -> float:
    """The height of the tallest line that is split, over that of the tallest of all."""
    hz, heights = peaks.frequencies_hz, peaks.heights
    split = (np.abs(hz[:, None] - hz) < largest_j_hz) & (heights > _NEIGHBOUR * heights[:, None])
    return float(heights[split.sum(axis=1) > 1].max(initial=0.0) / heights.max())


def _tolerance_hz(peaks: Peaks, j_hz: float) -> float:
    """How far two measurements of one splitting may differ, as overlap pulls at the maxima."""
    return max(0.2 * peaks.resolution_hz, 0.01 * j_hz)


def _around(peaks: Peaks, lines: list[int], share: float, reach_hz: float = 0.0) -> set[int]:
    """These doublets, and the lines above `share` of them within a splitting or `reach_hz`."""
    hz, heights = peaks.frequencies_hz, peaks.heights
    found: set[int] = set()
    for low, high in zip(lines[::2], lines[1::2], strict=True):
        reach = max(1.2 * (hz[high] - hz[low]), reach_hz)
        within = (hz > hz[low] - reach) & (hz < hz[high] + reach)
        found.update(
            np.flatnonzero(within & (heights > share * heights[[low, high]].min())).tolist()
        )
    return found | set(lines)


def _strays(peaks: Peaks, lines: list[int], largest_j_hz: float) -> set[int]:
    """Lines that cannot be part of a larger multiplet with either of these doublets.

    Multiplets are symmetric. So a third line that has no fourth could only complete a triplet,
    or be a second doublet that is not resolved.
    """
    hz, heights = peaks.frequencies_hz, peaks.heights
    strays = set()
    for low, high in zip(lines[::2], lines[1::2], strict=True):
        j_hz = hz[high] - hz[low]
        near = (hz > hz[low] - largest_j_hz) & (hz < hz[high] + largest_j_hz)
        near &= heights > _NEIGHBOUR / 3 * heights[[low, high]].min()
        near[lines] = False
        if near.sum() == 1 and j_hz > _RESOLVED * peaks.resolution_hz:
            gaps_hz = np.diff(np.sort([hz[low], hz[high], *hz[near]]))
            if np.ptp(gaps_hz) > 2 * _tolerance_hz(peaks, j_hz):
                strays.add(int(near.argmax()))
    return strays


def _four_lines(peaks: Peaks, largest_j_hz: float) -> Iterator[list[int]]:
    """Ascending indices of two doublets with one splitting, and no neighbours but strays."""
    hz = peaks.frequencies_hz
    doublets = []
    for low, high in combinations(range(len(hz)), 2):
        # The other doublet may be a neighbour, as in a tight AB quartet, and so may a stray.
        if hz[high] - hz[low] < largest_j_hz:
            around = _around(peaks, [low, high], _NEIGHBOUR)
            if len(around) <= 5:
                doublets.append(([low, high], around))
    for (lower, around_lower), (upper, around_upper) in combinations(doublets, 2):
        lines = lower + upper
        a, b, c, d = hz[lines]
        if b < c and abs((b - a) - (d - c)) < _tolerance_hz(peaks, b - a):
            others = (around_lower | around_upper) - set(lines)
            if not others or others <= _strays(peaks, lines, largest_j_hz):
                yield lines


def _split_again(peaks: Peaks, lines: list[int]) -> bool:
    """Whether either doublet has a twin close by, as half of a doublet of doublets has."""
    for doublet in (lines[:2], lines[2:]):
        j_hz = float(np.ptp(peaks.frequencies_hz[doublet]))
        others = _around(peaks, doublet, _NEIGHBOUR, _FURTHER_COUPLING_HZ) - set(lines)
        hz = peaks.frequencies_hz[list(others)]
        if np.any(np.abs(np.diff(np.sort(hz)) - j_hz) < 2 * _tolerance_hz(peaks, j_hz)):
            return True
    return False


def _same_splitting(peaks: Peaks, lines: list[int], j_hz: float) -> bool:
    """Whether two other lines of comparable height lie J apart, as a third partner's would."""
    tall = peaks.heights > _NEIGHBOUR * peaks.heights[lines].mean()
    tall[lines] = False
    hz, heights = peaks.frequencies_hz[tall], peaks.heights[tall]
    apart = np.abs(hz[:, None] - hz - j_hz) < _tolerance_hz(peaks, j_hz)
    return bool(
        np.any(apart & (np.abs(np.log(heights[:, None] / heights)) < -math.log(_NEIGHBOUR)))
    )
