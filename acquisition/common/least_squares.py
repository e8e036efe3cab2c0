"""Levenberg–Marquardt on normal equations, for fits whose linear unknowns are projected out."""

from collections.abc import Callable

import numpy as np

from nmrqpt.arrays import Array

# A point gives its cost, and a function for A and b of cost ≈ constant + δᵀAδ − 2bᵀδ.
Expansion = tuple[float, Callable[[], tuple[Array, Array]]]
# A tenth of a σ; or, where the misfit is far above the noise, nothing that would show beside it.
_CONVERGED_CHI2, _CONVERGED_SHARE = 0.01, 3e-5


def descend(
    expand: Callable[[Array], Expansion], start: Array, iterations: int = 30
) -> tuple[Array, Array, float, float]:
    """The minimum, the covariance A⁻¹ there, and the cost, which is a χ² with its priors.

    Last comes the fall in the cost that the last linearisation promised, if it did not converge.
    """
    point, damping = start, 0.0
    cost, linearise = expand(point)
    for _ in range(iterations):
        curvature, slope = linearise()
        promised = float(slope @ _inverse(curvature, 0.0) @ slope)
        if promised < max(_CONVERGED_CHI2, _CONVERGED_SHARE * cost):
            return point, _inverse(curvature, 0.0), cost, 0.0
        for _ in range(10):
            trial = point + _inverse(curvature, damping) @ slope
            trial_cost, trial_linearise = expand(trial)
            if trial_cost < cost:
                break
            damping = max(20 * damping, 1e-7)
        else:
            break
        point, cost, linearise = trial, trial_cost, trial_linearise
        damping /= 10
    return point, _inverse(curvature, 0.0), cost, promised


def _inverse(curvature: Array, damping: float) -> Array:
    scale = np.sqrt(np.outer(np.diag(curvature), np.diag(curvature)))
    return np.asarray(
        np.linalg.inv(curvature / scale + (damping + 1e-14) * np.eye(len(scale))) / scale
    )
