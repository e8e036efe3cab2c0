"""The multiplets of a ¹H spectrum that may be a pair's neighbours.

A spectrum does not show which protons are near in space. One that is not costs a few rows, and
its cross-relaxation comes out as zero.
"""

import numpy as np

from acquisition.lines.peaks import Peaks
from acquisition.plan.request import MOST_NEIGHBOURS, NEIGHBOUR_REACH_HZ
from nmrqpt.arrays import Array

# Lines further apart than a trans coupling belong to different multiplets.
_LARGEST_GAP_HZ = 19.0
# Of the pair's lines. A septet's outer lines have 3 %, and ¹³C satellites 0.55 % of their own line.
_LEAST_LINE = 0.02
# Areas in units of one spin's. Less is an impurity, even allowing for a short recycle delay. More
# than a tert-butyl group is the solvent.
_FEWEST_SPINS, _MOST_SPINS = 0.6, 10.0


def other_multiplets(
    peaks: Peaks, offsets_hz: Array, values: Array, pair_hz: Array
) -> list[tuple[float, int]]:
    """(centre in Hz, number of spins), from high to low. Of too many, those nearest to the pair.

    offsets_hz, values: the transform of the FID. pair_hz: (4,) the pair's lines.
    """
    order = np.argsort(offsets_hz)
    offsets_hz, values = offsets_hz[order], values[order]

    def area(lines_hz: Array) -> float:
        """Without the tails of others, which the line through the region's ends takes up."""
        ends_hz = lines_hz.min() - _LARGEST_GAP_HZ / 2, lines_hz.max() + _LARGEST_GAP_HZ / 2
        region = values[slice(*np.searchsorted(offsets_hz, ends_hz))]
        edge = max(len(region) // 20, 1)
        return float(abs(region.sum() - len(region) * (region[:edge] + region[-edge:]).mean() / 2))

    tall = peaks.heights > _LEAST_LINE * peaks.height_at(pair_hz).mean()
    hz, heights = peaks.frequencies_hz[tall], peaks.heights[tall]
    clusters = np.split(np.arange(len(hz)), np.flatnonzero(np.diff(hz) > _LARGEST_GAP_HZ) + 1)
    tight = pair_hz[2] - pair_hz[1] < _LARGEST_GAP_HZ
    # A stray line can only add to a doublet.
    one_spin = area(pair_hz) / 2 if tight else min(area(pair_hz[:2]), area(pair_hz[2:]))
    found = []
    for lines in clusters:
        spins = area(hz[lines]) / one_spin
        centre_hz = float(np.average(hz[lines], weights=heights[lines]))
        apart = np.abs(hz[lines, None] - pair_hz).min() > NEIGHBOUR_REACH_HZ
        if apart and _FEWEST_SPINS < spins < _MOST_SPINS:
            found.append((centre_hz, round(spins)))
    found.sort(key=lambda group: np.abs(pair_hz - group[0]).min())
    return sorted(found[:MOST_NEIGHBOURS], reverse=True)
