"""What the data leave unmeasured of R: single entries, and whole combinations of them."""

import numpy as np

from nmrqpt import is_determined
from nmrqpt.arrays import Array
from nmrqpt.bases import spell_operator

# Of the mean rate. Below it, an entry is as good as known, whatever holds it.
_LEAST_BOUND = 1e-3
# Something is bounded rather than measured if its allowed range makes up most of its variance.
BOUNDED_SHARE = 0.5
# More combinations than this are counted and not spelt out; nobody would read them.
_MOST_SPELT, _MOST_TERMS = 3, 8


def measured_entries(sigma: Array, sigma_range: Array, mean_rate: float) -> Array:
    """(k, k): which entries of R the data determine, from their σ and its range part.

    Off the diagonal, the theory of liquids can bound an entry tightly. That is no measurement.
    """
    bounded = (sigma_range**2 > BOUNDED_SHARE * sigma**2) & (sigma > _LEAST_BOUND * mean_rate)
    diagonal = np.eye(len(sigma), dtype=bool)
    return np.asarray(is_determined(sigma, sigma_range, mean_rate) & (diagonal | ~bounded))


def unmeasured_directions(modes: Array, range_share: Array, basis: list[str]) -> list[str]:
    """The changes of R that the data do not see, as text; empty if there are many.

    modes (p, n, n) and range_share (p,) are as in arrays.npz, and `basis` names their rows.
    """
    bounded = modes[range_share > BOUNDED_SHARE]
    return [_spelt(mode, basis) for mode in bounded] if len(bounded) <= _MOST_SPELT else []


def _spelt(mode: Array, basis: list[str]) -> str:
    """Such as `R[IZ, XX] − R[ZI, XX]`, with the first of the largest terms at +1."""
    rows, columns = np.triu_indices(len(mode))
    values = mode[rows, columns]
    values = values / values[np.round(np.abs(values) / np.abs(values).max(), 1).argmax()]
    terms = {f"R[{basis[i]}, {basis[j]}]": v for i, j, v in zip(rows, columns, values, strict=True)}
    return spell_operator(terms, _MOST_TERMS, floor=0.25, decimals=1)
