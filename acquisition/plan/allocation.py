"""How to share magnet time among decay curves, for the least error of R.

The information is M = M₀ + Σ nᵢ JᵢᵀJᵢ over rows i, and the variance that matters is Tr W M⁻¹ Wᵀ.
The sum of its logarithms over all cases is made least. At the optimum every curve in use gains
equally from one more second and no other gains more, so each curve's time is scaled by its gain
until that holds: the multiplicative algorithm for A-optimal designs.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nmrqpt.arrays import Array

# Two points on a curve could not show that it is not the curve assumed.
FEWEST_POINTS = 3
# With the gain's square root the variance never rises. This is faster, and as safe in practice.
_POWER = 0.8
_FIRST_ROUNDS, _ROUNDS_PER_CUT, _LAST_ROUNDS = 6, 3, 12
# Each cut drops this share of the curves that are too short, the shortest first.
_CUT = 0.25


@dataclass(frozen=True, eq=False)
class Case:
    """One sample that the plan must serve: N candidate rows of m numbers each, and p parameters.

    jacobians: (N, m, p), in units of the noise.
    known: (p, p), the information M₀ of the priors and of the rows that are fixed.
    targets: (q, p), the matrix W.
    """

    jacobians: Array
    known: Array
    targets: Array


@dataclass(frozen=True, eq=False)
class Problem:
    """seconds: (N,), each row's magnet time. curves: (K, 3), the rows that stand for each curve."""

    cases: Sequence[Case]
    seconds: Array
    curves: Array

    @property
    def point_s(self) -> Array:
        """(K,) the mean time of a row of each curve."""
        return np.asarray(self.seconds[self.curves].mean(axis=1))

    def gains(self, chosen: Array, points: Array) -> Array:
        """For curves `chosen` with that many points: −∂ Σ log variance/∂ seconds of each."""
        rows, places = np.unique(self.curves[chosen], return_inverse=True)
        places = places.reshape(len(chosen), -1)
        each = np.repeat(points / places.shape[1], places.shape[1])
        counts = np.bincount(places.ravel(), each, len(rows))
        gains = np.zeros(len(rows))
        for case in self.cases:
            used, known, targets = case.jacobians[rows], case.known, case.targets
            weighted = (used * np.sqrt(counts)[:, None, None]).reshape(-1, len(known))
            spread = np.linalg.solve(known + weighted.T @ weighted, targets.T)
            changes = (used.reshape(-1, len(known)) @ spread).reshape(len(rows), -1)
            gains += np.einsum("rx,rx->r", changes, changes) / np.sum(targets.T * spread)
        return np.asarray(gains[places].mean(axis=1) / self.point_s[chosen])


def allocate(problem: Problem, seconds: float) -> dict[int, int]:
    """Curve → its number of points, `FEWEST_POINTS` or more, all within that time."""
    point_s = problem.point_s
    chosen = np.arange(len(point_s))
    points = _improved(problem, chosen, 1 / point_s, seconds, _FIRST_ROUNDS)
    while (short := int(np.sum(points < FEWEST_POINTS))) and len(chosen) > 1:
        # Rounded, so that curves that are equal by symmetry fall in the same order on any machine.
        order = np.argsort(np.round(np.log(points + 1e-300), 4), kind="stable")
        kept = np.sort(order[max(int(_CUT * short), 1) :])
        chosen, points = chosen[kept], points[kept]
        points = _improved(problem, chosen, points, seconds, _ROUNDS_PER_CUT)
    points = _improved(problem, chosen, points, seconds, _LAST_ROUNDS)

    whole = np.full(len(chosen), FEWEST_POINTS)
    while (fits := point_s[chosen] <= seconds - whole @ point_s[chosen]).any():
        whole[np.where(fits, np.round(points - whole, 4), -np.inf).argmax()] += 1
    return dict(zip(chosen.tolist(), whole.tolist(), strict=True))


def _improved(problem: Problem, chosen: Array, points: Array, seconds: float, rounds: int) -> Array:
    point_s = problem.point_s[chosen]
    points = points * seconds / (points @ point_s)
    for _ in range(rounds):
        points = points * problem.gains(chosen, points) ** _POWER
        points *= seconds / (points @ point_s)
    return points
