"""Measured propagators as the data of a fit."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import fdtrc

from nmrqpt.arrays import Array
from nmrqpt.data.measurements import ROUNDING_VARIANCE
from nmrqpt.model.generator import Generator
from nmrqpt.model.propagator import Propagator

# Side tests count a hundred times less, so that they leave the p-value of good data uniform.
_GROSS = 100


@dataclass(frozen=True, eq=False)
class PropagatorData:
    """Real forms (M, d², d²) with weights 1/σ of the same shape, zero in the trace row.

    decorrelators: (M, m, m), W with WᵀW the inverse correlation of the m entries below the trace
        row, or None if they are independent.
    With `rough`, JᵀJ is approximated: the minimum is the same, but not the covariance.
    """

    times: Array
    propagators: Array
    weights: Array
    noise_known: bool
    decorrelators: Array | None = None
    rough: bool = False

    @property
    def count(self) -> int:
        """The number of weighted entries."""
        return int(np.count_nonzero(self.weights))

    @cached_property
    def _even(self) -> bool:
        equal = (self.weights[:, 1:] == self.weights[:, 1:2, :1]).all()
        return bool(equal) and self.decorrelators is None

    def roughened(self) -> Self:
        """The same propagators with one σ for each delay, and cheap to linearise."""
        weights = np.zeros_like(self.weights)
        weights[:, 1:] = np.mean(self.weights[:, 1:] ** -2.0, axis=(1, 2), keepdims=True) ** -0.5
        return replace(self, weights=weights, decorrelators=None, rough=True)

    def residuals(self, generator: Generator) -> Array:
        """(M, d² − 1, d²), in units of σ."""
        return self._residuals(generator.propagator)

    def _residuals(self, propagator: Propagator) -> Array:
        scaled = ((self.propagators - propagator.at(self.times)) * self.weights)[:, 1:]
        if self.decorrelators is not None:
            scaled = (self.decorrelators @ scaled.reshape(len(scaled), -1, 1)).reshape(scaled.shape)
        return np.asarray(scaled)

    def chi2(self, generator: Generator) -> float:
        """Σ residual²."""
        return float(np.sum(self.residuals(generator) ** 2))

    def normal_equations(self, generator: Generator) -> tuple[Array, Array]:
        """JᵀJ and Jᵀr, summed a delay at a time since J is large for four spins."""
        propagator, directions = generator.propagator, generator.directions()
        count, size, _ = directions.shape
        residuals = self._residuals(propagator)
        if self._even and (propagator.normal or self.rough):
            pulls = self.weights.copy()
            pulls[:, 1:] *= residuals
            slope = directions.reshape(count, -1) @ propagator.gradient(self.times, pulls).ravel()
            return propagator.overlaps(directions, self.times, self.weights[:, 1, 0]), slope
        fisher, slope = np.zeros((count, count)), np.zeros(count)
        derivatives = propagator.derivatives(directions)
        del directions
        for m, time in enumerate(self.times):
            jacobian = derivatives(time).reshape(count, -1)[:, size:]
            jacobian *= self.weights[m, 1:].ravel()
            if self.decorrelators is not None:
                jacobian = jacobian @ self.decorrelators[m].T
            fisher += jacobian @ jacobian.T
            slope += jacobian @ residuals[m].ravel()
            del jacobian
        return fisher, slope

    def offset_equations(self, propagator: Propagator) -> tuple[Array, Array]:
        """JᵀJ and Jᵀr for b = G[1:, 0], in which P is linear: P[1:, 0] = −∫exp(−Gs)ds b."""
        jacobian = -propagator.integrals(self.times)[:, 1:, 1:] * self.weights[:, 1:, :1]
        residuals = self._residuals(propagator)
        if self.decorrelators is None:
            residuals = residuals[:, :, 0]
        else:
            jacobian = self.decorrelators[:, :, :: residuals.shape[-1]] @ jacobian
        jacobian = jacobian.reshape(-1, jacobian.shape[-1])
        return jacobian.T @ jacobian, jacobian.T @ residuals.ravel()

    def vanished(self, propagator: Propagator, variance: float) -> Array:
        """Which eigenmodes of G are within four σ of zero at every delay: (d²,)."""
        rates = propagator.eigenvalues.real
        precision = np.mean(self.weights[:, 1:] ** 2, axis=(1, 2)) / variance
        seen = precision @ np.exp(-2 * np.outer(self.times, np.maximum(rates, 0)))
        return np.asarray((seen < 4**2) & (rates * self.times.min() > 1))

    def resampled(self, generator: Generator, noise: float, rng: np.random.Generator) -> Self:
        """Gaussian noise on the propagators of `generator`."""
        scatter: Array = rng.standard_normal(self.weights[:, 1:].shape)
        if self.decorrelators is not None:
            columns = scatter.reshape(len(scatter), -1, 1)
            scatter = np.linalg.solve(self.decorrelators, columns).reshape(scatter.shape)
        propagators = generator.propagator.at(self.times).copy()
        propagators[:, 1:] += noise * scatter / self.weights[:, 1:]
        return replace(self, propagators=propagators)

    def until(self, time: float) -> Self:
        """The delays up to `time`."""
        kept = self.times <= time
        return replace(
            self,
            times=self.times[kept],
            propagators=self.propagators[kept],
            weights=self.weights[kept],
            decorrelators=None if self.decorrelators is None else self.decorrelators[kept],
        )

    def lack_of_fit(self, propagator: Propagator, dof: float) -> float:
        """A p-value that needs no σ, or NaN if there are too few delays for one.

        A wrong frequency or a decay that is not exponential leaves its residual along the
        generator's own modes, whereas noise falls everywhere. An F-test compares the two.
        """
        residuals = self._residuals(propagator)
        total = float(np.sum(residuals**2))
        if total < 100 * ROUNDING_VARIANCE * self.count:
            return 1.0
        moving = np.argsort(np.linalg.norm(propagator.left[:, 1:], axis=1))[1:]
        left, right = propagator.left[moving, 1:], propagator.right[:, moving]
        along = np.einsum("ia,mai->mi", left, residuals @ right)
        along /= np.linalg.norm(left, axis=1) * np.linalg.norm(right, axis=0)
        # Whatever a change of the eigenvalue could absorb belongs to the fit, not to this test.
        exponents = -np.outer(self.times, propagator.eigenvalues[moving])
        shape = self.times[:, None] * np.exp(exponents - exponents.real.max(axis=0))
        shape /= np.linalg.norm(shape, axis=0)
        absorbable = np.sum(shape.conj() * along, axis=0)
        along -= shape * absorbable

        def chance(misfit: float, tested: int) -> float:
            if tested < 1 or dof - tested < 1:
                return float("nan")
            rest = max(total - misfit, 1e-12 * total)
            return float(fdtrc(tested, dof - tested, misfit / tested * (dof - tested) / rest))

        result = chance(float(np.sum(np.abs(along) ** 2)), (len(self.times) - 1) * len(moving))
        # Positivity or the structure may forbid a rate or an offset that the data plainly need.
        fisher, slope = self.offset_equations(propagator)
        offset = slope @ np.linalg.solve(fisher + 1e-12 * np.diag(np.diag(fisher)), slope)
        for misfit in (float(np.sum(np.abs(absorbable) ** 2)), float(offset)):
            if (gross := _GROSS * chance(misfit, len(moving))) < 0.01:
                result = float(np.fmin(result, gross))
        return result
