"""Least squares over positive semidefinite matrices: the constrained Gauss–Newton step."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nmrqpt.arrays import Array, dagger

# About ten are needed; this only stops a loop that rounding errors have stalled.
_ITERATIONS = 60
# In χ². Clipping the free step is as good as the constrained one if it costs less than the first.
# The second is the duality gap that ends the search, a twentieth of what ends a whole fit.
_NEGLIGIBLE_COST, _SMALLEST_GAP = 1e-6, 1e-4
# Each step goes this share of the way to the boundary, as is usual in interior-point methods.
_TO_BOUNDARY = 0.98


@dataclass(frozen=True)
class Cone:
    """Orthonormal coordinates of block-diagonal Hermitian matrices.

    Coordinate k multiplies Eₖ = αₖ|rowₖ⟩⟨columnₖ| + its adjoint.
    """

    size: int
    rows: Array
    columns: Array
    alpha: Array

    @classmethod
    def of_blocks(cls, blocks: list[tuple[int, bool]]) -> "Cone":
        """Blocks are (size, whether entries may be complex)."""
        entries: list[tuple[int, int, complex]] = []
        start = 0
        for size, is_complex in blocks:
            for i in range(start, start + size):
                entries.append((i, i, 0.5))
                for j in range(i + 1, start + size):
                    entries.append((i, j, 0.5**0.5))
                    if is_complex:
                        entries.append((i, j, 1j * 0.5**0.5))
            start += size
        rows, columns, alpha = (np.array(column) for column in zip(*entries, strict=True))
        return cls(start, rows, columns, alpha)

    def matrix(self, coordinates: Array) -> Array:
        """Σ xₖ Eₖ, for stacks too."""
        upper = np.zeros((*coordinates.shape[:-1], self.size, self.size), dtype=self.alpha.dtype)
        places: Any = (..., self.rows, self.columns)
        np.add.at(upper, places, self.alpha * coordinates)
        return np.asarray(upper + dagger(upper))

    def coordinates(self, matrix: Array) -> Array:
        """Tr(Eₖ X)."""
        return np.asarray(2 * (self.alpha * matrix[..., self.columns, self.rows]).real)

    def clip(self, coordinates: Array) -> Array:
        """The nearest point of the cone."""
        values, vectors = np.linalg.eigh(self.matrix(coordinates))
        if values[0] >= 0:
            return coordinates
        return self.coordinates((vectors * np.maximum(values, 0)) @ dagger(vectors))

    def metric(self, scaling: Array) -> Array:
        """Tr(Eₖ S Eₗ S) for Hermitian S."""
        by_column = self.alpha[:, None] * scaling[self.columns]
        by_row = scaling.conj()[self.rows]
        direct = by_column[:, self.rows] * by_row[:, self.columns] * self.alpha
        crossed = by_column[:, self.columns] * by_row[:, self.rows] * self.alpha.conj()
        return np.asarray(2 * (direct.real + crossed.real))


def constrained_step(
    cone: Cone, start: Array, curvature: Array, slope: Array
) -> tuple[Array, Array | None]:
    """Minimise δᵀAδ − 2bᵀδ with start + δ[:p] in the cone; the rest of δ is free.

    A and b are in units of χ². Also returns the (p, p) stiffness that the active constraints
    add to A, or None when there are none.
    """
    count = len(start)
    free = np.linalg.solve(curvature, slope)
    gain = float(slope @ free)
    excess = np.zeros_like(free)
    excess[:count] = cone.clip(start + free[:count]) - start - free[:count]
    cost = float(excess @ curvature @ excess)
    if cost <= _NEGLIGIBLE_COST:
        return free + excess, None

    coupling = np.linalg.solve(curvature[count:, count:], curvature[count:, :count])
    reduced = curvature[:count, :count] - curvature[:count, count:] @ coupling
    point, stiffness = _interior_point(cone, start, start + free[:count], reduced, gain)
    change = point - start - free[:count]
    return free + np.concatenate([change, -coupling @ change]), stiffness


def _interior_point(
    cone: Cone, start: Array, target: Array, curvature: Array, gain: float
) -> tuple[Array, Array]:
    """The x of the cone that minimises (x − target)ᵀA(x − target), and the barrier's Hessian.

    `gain` is the χ² that the unconstrained step would gain. The method is Mehrotra's predictor and
    corrector with Nesterov–Todd scaling (Todd, Toh and Tütüncü, SIAM J. Optim. 8, 769 (1998)).
    Each step solves (A + Tr(Eₖ S Eₗ S)) δ = A(target − x) + a centring term, for the scaling S with
    S X S = Z between the matrix X of x (p,) and its dual Z. Unlike a Cholesky factor or a projected
    gradient, it takes about ten steps however ill-conditioned A is, and whatever the rank of X.
    """
    identity = np.eye(cone.size)
    scale = max(np.abs(start).max(), 1 / np.sqrt(np.diag(curvature).max()))
    point = start + 0.05 * scale * cone.coordinates(identity)  # strictly inside
    dual = identity * max(np.abs(curvature @ (point - target)).max(), 1 / scale)
    start_cost = float((start - target) @ curvature @ (start - target))
    stiffness = np.zeros_like(curvature)
    infeasible = 1.0
    for _ in range(_ITERATIONS):
        descent = curvature @ (target - point)
        gap = float(cone.coordinates(dual) @ point)
        # A step far from the optimum needs no more accuracy than the linearisation has.
        progress = min(gain, start_cost + float(descent @ (point - target)))
        if infeasible < 1e-4 and gap < max(_SMALLEST_GAP, 1e-3 * progress):
            break
        try:
            primal_root = np.linalg.cholesky(cone.matrix(point))
            dual_root = np.linalg.cholesky(dual)
        except np.linalg.LinAlgError:
            break  # on the boundary to rounding error
        left, spectrum, _ = np.linalg.svd(dagger(dual_root) @ primal_root)
        scaling = dual_root @ left / np.sqrt(spectrum)
        stiffness = cone.metric(scaling @ dagger(scaling))
        system = curvature + stiffness

        aim = np.zeros((cone.size, cone.size))
        for corrector in (False, True):
            step = np.linalg.solve(
                system, descent + cone.coordinates(scaling @ aim @ dagger(scaling))
            )
            primal_step = dagger(scaling) @ cone.matrix(step) @ scaling
            dual_step = aim - np.diag(spectrum) - primal_step
            steps = np.array([primal_step, dual_step]) / np.sqrt(np.outer(spectrum, spectrum))
            length = _TO_BOUNDARY / max(-np.linalg.eigvalsh(steps).min(), _TO_BOUNDARY)
            if not corrector:
                second_order = primal_step @ dual_step + dual_step @ primal_step
                centre = max(1 - length, 1 - _TO_BOUNDARY) ** 2 * gap / cone.size
                aim = (2 * centre * identity - second_order) / np.add.outer(spectrum, spectrum)
        point = point + length * step
        dual = dual + length * scaling @ dual_step @ dagger(scaling)
        infeasible *= 1 - length
    return cone.clip(point), stiffness
