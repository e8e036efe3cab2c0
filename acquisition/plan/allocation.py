"""How to share magnet time among decay curves, for the least error of R.

The information is M = M₀ + Σ nᵢ JᵢᵀJᵢ over rows i, and the variance that matters is Tr W M⁻¹ Wᵀ.
The cost is the sum of its logarithms over all cases. At the optimum every curve in use gains
equally from one more second and no other gains more, so each curve's time is scaled by its gain
until that holds: the multiplicative algorithm for A-optimal designs. Curves that get too few
points are then dropped, unless the others could not make up for them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from nmrqpt.arrays import Array

# Two points on a curve could not show that it is not the curve assumed.
FEWEST_POINTS = 3
# With the gain's square root the variance never rises. This is faster, and as safe in practice.
_POWER = 0.8
# Three times as many rounds lower the error by less than 2 %.
_FIRST_ROUNDS, _ROUNDS_PER_CUT, _LAST_ROUNDS = 6, 3, 12
# Each cut drops this share of the curves that can go, so that their twins can take over first.
_CUT = 0.25
# While there are this many times more curves than can stay, none is the last of its kind.
_CROWDED = 2.0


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

    def variances(self, points: dict[int, int]) -> list[float]:
        """Tr W M⁻¹ Wᵀ of each case, for curves with these numbers of points."""
        solved = self._solved(np.array(list(points)), np.array(list(points.values())))
        return [float(np.sum(c.targets @ covariance * c.targets)) for c, covariance, _ in solved]

    def gains(self, chosen: Array, points: Array) -> Array:
        """For the curves `chosen` with that many points: −∂ cost/∂ seconds of each."""
        rows, places = np.unique(self.curves[chosen], return_inverse=True)
        gains = np.zeros(len(rows))
        for case, _, spread in self._solved(chosen, points):
            changes = case.jacobians[rows].reshape(-1, len(spread)) @ spread
            gains += np.square(changes).reshape(len(rows), -1).sum(axis=1)
        return np.asarray(
            gains[places.reshape(len(chosen), -1)].mean(axis=1) / self.point_s[chosen]
        )

    def losses(self, chosen: Array, points: Array) -> Array:
        """For each curve, how much the cost would rise without it.

        By Woodbury's identity the variance rises by Tr W M⁻¹ Aᵀ (1 − A M⁻¹ Aᵀ)⁻¹ A M⁻¹ Wᵀ, where
        AᵀA is the curve's information.
        """
        losses, roots = np.zeros(len(chosen)), np.sqrt(points / self.curves.shape[1])
        for case, covariance, spread in self._solved(chosen, points):
            own = case.jacobians[self.curves[chosen]].reshape(len(chosen), -1, len(spread))
            own = own * roots[:, None, None]
            others = np.eye(own.shape[1]) - own @ covariance @ own.mT
            changes = own @ spread
            losses += np.log1p(np.sum(changes * np.linalg.solve(others, changes), axis=(1, 2)))
        return losses

    def _solved(self, chosen: Array, points: Array) -> Iterator[tuple[Case, Array, Array]]:
        """Each case with M⁻¹, and with M⁻¹ Wᵀ over the square root of its variance."""
        each = np.repeat(points / self.curves.shape[1], self.curves.shape[1])
        counts = np.bincount(self.curves[chosen].ravel(), each)
        rows = np.flatnonzero(counts)
        for case in self.cases:
            weighted = case.jacobians[rows] * np.sqrt(counts[rows])[:, None, None]
            weighted = weighted.reshape(-1, len(case.known))
            covariance = np.linalg.inv(case.known + weighted.T @ weighted)
            spread = covariance @ case.targets.T
            yield case, covariance, spread / np.sqrt(np.sum(case.targets.T * spread))


def allocate(problem: Problem, seconds: float) -> dict[int, int]:
    """Curve → its number of points, `FEWEST_POINTS` or more, all within that time."""
    point_s = problem.point_s
    chosen = np.arange(len(point_s))
    points = _improved(problem, chosen, 1 / point_s, seconds, _FIRST_ROUNDS)
    while len(chosen) > 1 and len(needless := _needless(problem, chosen, points, seconds)):
        dropped = needless[: max(int(_CUT * len(needless)), 1)]
        chosen, points = np.delete(chosen, dropped), np.delete(points, dropped)
        points = _improved(problem, chosen, points, seconds, _ROUNDS_PER_CUT)
    points = _improved(problem, chosen, points, seconds, _LAST_ROUNDS)

    whole = np.full(len(chosen), FEWEST_POINTS)
    while (fits := point_s[chosen] <= seconds - whole @ point_s[chosen]).any():
        whole[np.where(fits, np.round(points - whole, 4), -np.inf).argmax()] += 1
    return dict(zip(chosen.tolist(), whole.tolist(), strict=True))


def _needless(problem: Problem, chosen: Array, points: Array, seconds: float) -> Array:
    """The places in `chosen` of the short curves that had better go, the least useful first."""
    point_s, short = problem.point_s[chosen], points < FEWEST_POINTS
    crowding = FEWEST_POINTS * point_s.sum() / seconds
    worth = points
    if crowding < _CROWDED:
        # What a curve gives beyond what its time would give elsewhere, against the time it lacks.
        gains = problem.gains(chosen, points) * point_s
        worth = problem.losses(chosen, points) - gains * points
        if crowding <= 1:
            short &= worth < gains * (FEWEST_POINTS - points)
    # Rounded, so that curves that are equal by symmetry fall in the same order on any machine.
    order = np.argsort(np.round(np.log(np.maximum(worth, 1e-300)), 4), kind="stable")
    return np.asarray(order[short[order]])


def _improved(problem: Problem, chosen: Array, points: Array, seconds: float, rounds: int) -> Array:
    point_s = problem.point_s[chosen]
    points = points * seconds / (points @ point_s)
    for _ in range(rounds):
        points = points * problem.gains(chosen, points) ** _POWER
        points *= seconds / (points @ point_s)
    return np.asarray(points)
