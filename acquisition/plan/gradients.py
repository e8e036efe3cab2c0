"""Gradient strengths of which none refocuses what another has dephased."""

from functools import cache
from itertools import product

import numpy as np

from acquisition.physics.spins import GYROMAGNETIC_MHZ_PER_T
from nmrqpt.arrays import Array

SHAPE = "SMSQ10.100"
# Stronger ones shake the lock, and leave eddy currents that outlast the recovery delay.
STRONGEST_PERCENT = 70
_STRENGTHS_PERCENT = np.arange(110, 10 * STRONGEST_PERCENT + 1) / 10
_FIRST_PERCENT = 31.0
# On a usual probe (50 G/cm, 18 mm), 1 % for 1 ms winds protons up by nearly 4 turns. The first of
# these leaves the signal mostly dephased, and the second leaves less than 2 % of it.
_LEAST_PERCENT = 0.2
_ENOUGH_PERCENT = 4.0
# Rows skip the gradients of other rows, so any of the last few may be a gradient's neighbour.
_NEIGHBOURS = 3


@cache
def strengths_percent(nuclei: tuple[str, ...], count: int) -> tuple[float, ...]:
    """The strengths of `count` gradients that follow one another, for spins of these nuclei.

    A gradient g winds a coherence up by p g, where p = Σ γₖ Δmₖ/γ(¹H), and another refocuses it
    if p g + p' g' = 0 for any two coherences. Each strength in turn keeps that sum away from zero:
    first of all with every earlier gradient, then further with its neighbours (the first gradient
    of the next scan is one), then further with all, and last with any two neighbours together.
    """
    gammas = [GYROMAGNETIC_MHZ_PER_T[n] / GYROMAGNETIC_MHZ_PER_T["1H"] for n in nuclei]
    changes = np.array(list(product((-1, 0, 1), repeat=len(nuclei))))
    orders = np.unique(np.round(changes @ gammas, 9))
    wound = np.outer(_STRENGTHS_PERCENT, orders[orders > 0])
    chosen = [_FIRST_PERCENT]
    while len(chosen) < count:
        earlier = np.outer(chosen, orders)
        recent = earlier[-_NEIGHBOURS:]
        from_all = _distance(wound, earlier)
        aims = (
            np.minimum(from_all, _LEAST_PERCENT),
            np.minimum(_distance(wound, np.vstack([earlier[:1], recent])), _ENOUGH_PERCENT),
            np.minimum(from_all, _ENOUGH_PERCENT),
            _distance(wound, np.add.outer(recent[-1], recent[:-1]) if len(recent) > 1 else recent),
        )
        chosen.append(float(_STRENGTHS_PERCENT[np.lexsort(aims[::-1])[-1]]))
    return tuple(chosen[:count])


def _distance(candidates: Array, others: Array) -> Array:
    """(C,): for each row of (C, n), the least distance of any entry from any of `others`."""
    return np.asarray(np.abs(candidates[..., None] - np.unique(others)).min(axis=(1, 2)).round(6))
