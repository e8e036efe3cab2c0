"""A few of many candidates that together measure all directions well (Fedorov's exchange)."""

from collections.abc import Sequence

import numpy as np

from nmrqpt.arrays import Array

# Only so many candidates, the best by a cheap estimate, get their variance computed exactly.
_SHORTLIST = 48
# The choice settles in three or four passes. This only stops a cycle between equals.
_MOST_PASSES = 6


def least_variance(rows: Array, pools: Sequence[Array], ridge: float) -> list[int]:
    """One candidate from each pool, for the least Tr (Σ AᵀA + ridge)⁻¹ summed over variants.

    rows: (variants, candidates, m, n), the matrix A of each candidate in each case to be served.
    ridge: as a share of the largest |A|². Directions that are measured much less well than this
        are not worth a place.

    Each place in turn takes the best candidate given all the others, until none changes.
    """
    variants, _, _, size = rows.shape
    floor = ridge * np.square(rows).sum(axis=(2, 3)).max() * np.eye(size)
    chosen: dict[int, int] = {}
    for _ in range(_MOST_PASSES):
        before = dict(chosen)
        for place, pool in enumerate(pools):
            others = rows[:, [k for at, k in chosen.items() if at != place]]
            others = others.reshape(variants, -1, size)
            covariance = np.linalg.inv(others.swapaxes(1, 2) @ others + floor)
            chosen[place] = int(pool[_most_useful(covariance, rows[:, pool])])
        if chosen == before:
            break
    return list(chosen.values())


def first_least(costs: Array) -> int:
    """The index of the least cost; of equals the first, whatever the machine's rounding."""
    return int(np.argmax(costs <= costs.min() + 1e-6 * abs(costs.min())))


def _most_useful(covariance: Array, rows: Array) -> int:
    """The A that lowers Tr C most: by Tr (1 + A C Aᵀ)⁻¹ A C² Aᵀ, from Woodbury's identity."""
    variants, _, outputs, size = rows.shape
    spread = (rows.reshape(variants, -1, size) @ covariance).reshape(rows.shape)
    # The same row by row, which is exact if the rows of A are independent.
    rough = (np.square(spread).sum(axis=3) / (1 + (spread * rows).sum(axis=3))).sum(axis=(0, 2))
    ranks = np.argsort(-np.round(rough / rough.max(), 6), kind="stable")
    best = np.sort(ranks[:_SHORTLIST])
    spread, rows = spread[:, best], rows[:, best]
    solved = np.linalg.solve(np.eye(outputs) + spread @ rows.swapaxes(2, 3), spread)
    return int(best[first_least(-np.sum(spread * solved, axis=(0, 2, 3)))])
