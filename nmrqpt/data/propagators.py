"""Measured propagators as the data of a fit."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from nmrqpt.arrays import Array
from nmrqpt.bases import basis_names
from nmrqpt.data.process import ProcessData
from nmrqpt.model.generator import Generator


@dataclass(frozen=True, eq=False)
class PropagatorData(ProcessData):
    """Real forms (M, d², d²) with normal errors. See `ProcessData` for the methods.

    weights: (M, d², d²) 1/σ; zero in the trace row, and for an entry that was not measured.
    decorrelators: (M, m, m), W with WᵀW the inverse correlation of the m entries below the trace
        row, or None if they are independent.
    With `rough`, JᵀJ is approximated: the minimum is the same, but not the covariance.
    """

    propagators: Array
    weights: Array
    decorrelators: Array | None = None
    rough: bool = False

    @property
    def measured(self) -> Array:
        return self.propagators

    @cached_property
    def count_table(self) -> Array:
        return np.asarray(np.count_nonzero(self.weights[:, 1:], axis=2))

    @property
    def readouts(self) -> list[str]:
        return basis_names(self.spam.dimension)[1:]

    @cached_property
    def complete(self) -> bool:
        return bool(self.weights[:, 1:].all())

    @property
    def independent_curves(self) -> int:
        return int(self.weights.any(axis=0).sum())

    @property
    def precision_by_delay(self) -> Array:
        return np.asarray(np.sum(self.weights**2, axis=(1, 2)) / self.count_table.sum(axis=1))

    @cached_property
    def _even(self) -> bool:
        """Whether the errors at each delay are equal and independent."""
        equal = (self.weights[:, 1:] == self.weights[:, 1:2, :1]).all()
        return bool(equal) and self.decorrelators is None

    def roughened(self) -> Self:
        """The same propagators with one σ for each delay, which are cheap to linearise."""
        if not self.complete:
            return self
        weights = np.zeros_like(self.weights)
        weights[:, 1:] = np.mean(self.weights[:, 1:] ** -2.0, axis=(1, 2), keepdims=True) ** -0.5
        return replace(self, weights=weights, decorrelators=None, rough=True)

    def operators(self, nuisance: Array) -> tuple[Array, Array]:
        return self.spam.maps(nuisance)

    def predicted(self, generator: Generator) -> Array:
        if not generator.nuisance.any():
            return generator.propagator.at(self.times)
        return super().predicted(generator)

    def residuals(self, generator: Generator) -> Array:
        return self._whitened(self.propagators - self.predicted(generator), slice(None))

    def _whitened(self, changes: Array, delays: slice) -> Array:
        """(..., m, d², d²) → (..., m, d² − 1, d²), in which the errors are standard normal."""
        return self._decorrelated((changes * self.weights[delays])[..., 1:, :], delays)

    def _decorrelated(self, scaled: Array, delays: slice) -> Array:
        if self.decorrelators is None:
            return scaled
        rows = scaled.reshape(-1, *self.decorrelators[delays].shape[:2]).swapaxes(0, 1)
        return np.asarray((rows @ self.decorrelators[delays]).swapaxes(0, 1).reshape(scaled.shape))

    def weighted(self, changes: Array, delays: slice, predicted: Array) -> Array:
        if self.decorrelators is None:
            return np.asarray(changes * self.weights[delays] ** 2)
        result = np.zeros_like(changes)
        result[..., 1:, :] = self._decorrelated(self._whitened(changes, delays), delays)
        return np.asarray(result * self.weights[delays])

    def generator_equations(self, generator: Generator, directions: Array) -> tuple[Array, Array]:
        """JᵀJ and Jᵀr for J = F ∂P(t) V / σ, which is (p, d⁴ − d²) at each delay.

        With one σ for each delay and a normal G, they follow in its eigenbasis without forming J.
        """
        propagator, count = generator.propagator, len(directions)
        residuals, ideal = self.residuals(generator), not generator.nuisance.any()
        if ideal and self._even and (propagator.normal or self.rough):
            weighted = self.weights.copy()
            weighted[:, 1:] *= residuals
            gradient = propagator.gradient(self.times, weighted)
            score = directions.reshape(count, -1) @ gradient.ravel()
            return propagator.overlaps(directions, self.times, self.weights[:, 1, 0]), score
        fisher, score = np.zeros((count, count)), np.zeros(count)
        sides = () if ideal else self.operators(generator.nuisance)
        derivatives = propagator.derivatives(directions, *sides)
        for m, time in enumerate(self.times):  # one at a time, since J is large for four spins
            jacobian = derivatives(time).reshape(count, -1)[:, directions.shape[1] :]
            jacobian *= self.weights[m, 1:].ravel()
            if self.decorrelators is not None:
                jacobian = jacobian @ self.decorrelators[m]
            fisher += jacobian @ jacobian.T
            score += jacobian @ residuals[m].ravel()
            del jacobian
        return fisher, score

    def offset_equations(self, generator: Generator) -> tuple[Array, Array]:
        # P is linear in b = G[1:, 0]: P[1:, 0] = −∫exp(−Gs)ds b.
        integrals = generator.propagator.integrals(self.times)
        if generator.nuisance.any():
            integrals = self.operators(generator.nuisance)[0] @ integrals
        jacobian = -integrals[:, 1:, 1:] * self.weights[:, 1:, :1]
        residuals = self.residuals(generator)
        if self.decorrelators is None:
            residuals = residuals[:, :, 0]
        else:
            jacobian = self.decorrelators[:, :, :: residuals.shape[-1]] @ jacobian
        jacobian = jacobian.reshape(-1, jacobian.shape[-1])
        return jacobian.T @ jacobian, jacobian.T @ residuals.ravel()

    def rough_propagators(self) -> tuple[Array, Array]:
        return self.propagators, np.mean(np.einsum("mii->mi", self.weights)[:, 1:] > 0, axis=1)

    def at_delays(self, kept: Array) -> Self:
        return replace(
            self,
            times=self.times[kept],
            propagators=self.propagators[kept],
            weights=self.weights[kept],
            decorrelators=None if self.decorrelators is None else self.decorrelators[kept],
        )

    def with_variances(self, factors: Array) -> Self:
        weights = self.weights.copy()
        weights[:, 1:] /= np.sqrt(factors)[:, None]
        return replace(self, weights=weights, noise_known=True)

    def resampled(self, generator: Generator, noise: float, rng: np.random.Generator) -> Self:
        weights = self.weights[:, 1:]
        scatter: Array = rng.standard_normal(weights.shape)
        if self.decorrelators is not None:
            columns = scatter.reshape(len(scatter), -1, 1)
            scatter = np.linalg.solve(self.decorrelators, columns).reshape(scatter.shape)
        propagators = self.predicted(generator).copy()
        propagators[:, 1:] += noise * scatter / np.where(weights > 0, weights, np.inf)
        return replace(self, propagators=propagators)
