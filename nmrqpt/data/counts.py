"""Counts of outcomes as the data of a fit, under their multinomial likelihood.

χ² is here the deviance, 2 Σ [n ln(n/μ) − n + μ] over counts n with means μ = N p. It is twice the
negative log-likelihood, less that of a perfect fit. A Gauss–Newton step with the weights 1/μ is
Fisher's scoring (McCullagh and Nelder, Generalized Linear Models, chapters 2 and 9).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Self

import numpy as np
from scipy.special import xlogy

from nmrqpt.arrays import Array, chunks
from nmrqpt.data.process import ProcessData
from nmrqpt.model.generator import Generator
from nmrqpt.model.spam import SpamModel

# An outcome that a trial step makes impossible would have infinite weight. So its variance is
# never taken below this many counts, or, if there are very few shots, this share of them. The
# estimate stays unbiased for any floor, and one below a single count costs next to no accuracy.
_FLOOR_COUNTS, _FLOOR_SHARE = 0.3, 0.01
# So many simulated experiments fix the mean deviance to a tenth of its standard deviation.
_REPLICAS = 100
# From this mean count on, an outcome's deviance is χ²-distributed but for 1/(6μ) in its mean and
# a few per cent in its variance.
_MANY_COUNTS = 10


@dataclass(frozen=True, eq=False)
class CountData(ProcessData):
    """Counts (M, B, 2ⁿ, K) for each delay, basis, outcome and preparation of n qubits.

    bases (B,) and preparations (K,) are places in the order of `SpamModel.effects_and_states`.
    A setting that was not measured has no counts. See `ProcessData` for the methods.
    """

    counts: Array
    bases: Array
    preparations: Array

    @cached_property
    def shots(self) -> Array:
        """(M, B, 1, K)."""
        return np.asarray(self.counts.sum(axis=2, keepdims=True))

    @cached_property
    def measured(self) -> Array:
        return self._rows(self.counts / np.where(self.shots > 0, self.shots, 1))

    @cached_property
    def count_table(self) -> Array:
        return np.asarray(np.count_nonzero(self.shots, axis=(2, 3)) * (self.spam.dimension - 1))

    @property
    def readouts(self) -> list[str]:
        names = ["".join(axes) for axes in product("XYZ", repeat=self.spam.qubits)]
        return [names[basis] for basis in self.bases]

    @cached_property
    def complete(self) -> bool:
        return bool(np.allclose(self._inversion[1], 1, atol=1e-3))

    @property
    def independent_curves(self) -> int:
        states = self.with_spam(SpamModel(self.spam.dimension)).operators(np.zeros(0))[1]
        return int(np.linalg.matrix_rank(states * self.shots.any(axis=0)).sum())

    @property
    def precision_by_delay(self) -> Array:
        return np.asarray(self.shots.max(axis=(1, 2, 3)))

    def operators(self, nuisance: Array) -> tuple[Array, Array]:
        effects, states = self.spam.effects_and_states(nuisance)
        effects = effects[..., self.bases, :, :].reshape(*states.shape[:-2], -1, states.shape[-2])
        return effects, states[..., self.preparations]

    def _rows(self, table: Array) -> Array:
        """(m, B, 2ⁿ, K) → (m, E, K)."""
        return table.reshape(len(table), -1, table.shape[-1])

    def _probabilities(self, generator: Generator) -> Array:
        return self.predicted(generator).reshape(self.counts.shape)

    def _weights(self, predicted: Array, delays: slice) -> Array:
        """N/p, the weight of each measured frequency: (m, E, K)."""
        shots = self.shots[delays]
        probabilities = predicted.reshape(self.counts[delays].shape)
        return self._rows(shots**2 / np.maximum(shots * probabilities, _floor(shots)))

    def residuals(self, generator: Generator) -> Array:
        means = self.shots * self._probabilities(generator)
        deviance = _deviance(self.counts, means, _floor(self.shots))
        return np.asarray(np.sign(self.counts - means) * np.sqrt(deviance))

    def weighted(self, changes: Array, delays: slice, predicted: Array) -> Array:
        return np.asarray(changes * self._weights(predicted, delays))

    def generator_equations(self, generator: Generator, directions: Array) -> tuple[Array, Array]:
        """Fisher's information Σ (N/p) ∂p ∂pᵀ (p, p) and the score Σ (N/p) (n/N − p) ∂p (p,).

        The sums run over all outcomes, whose probabilities change by ∂p = F ∂P(t) V.
        """
        propagator, (count, size, _) = generator.propagator, directions.shape
        effects, states = self.operators(generator.nuisance)
        predicted = self.predicted(generator)
        weights = self._weights(predicted, slice(None))
        weighted = effects.T @ (weights * (self.measured - predicted)) @ states.T
        score = directions.reshape(count, -1) @ propagator.gradient(self.times, weighted).ravel()
        fisher, derivatives = np.zeros((count, count)), propagator.derivatives(directions)
        for m in np.flatnonzero(self.times):
            changes = derivatives(self.times[m])[:, 1:].reshape(-1, size)
            prepared = np.flatnonzero(weights[m].any(axis=0))
            # Chunks are larger than usual, since each adds a whole (p, p) matrix.
            for part in chunks(len(prepared), count * size // 64):
                # All outcomes of one preparation inform on d² − 1 numbers, those of its final
                # state. The root of that information stands in for their many rows of J.
                chosen = prepared[part]
                information = (effects.T[1:] * weights[m].T[chosen, None]) @ effects[:, 1:]
                final = (states.T[chosen] @ changes.T).reshape(len(chosen), count, size - 1)
                jacobian = (final @ _root(information)).swapaxes(0, 1).reshape(count, -1)
                fisher += jacobian @ jacobian.T
        return fisher, score

    def offset_equations(self, generator: Generator) -> tuple[Array, Array]:
        to_lab = generator.to_lab
        return self.generator_equations(generator, to_lab[1:, :, None] * to_lab[0])

    def rough_propagators(self) -> tuple[Array, Array]:
        propagators, known = self._inversion
        return propagators, np.einsum("mii->mi", known)[:, 1:].mean(axis=1)

    @cached_property
    def _inversion(self) -> tuple[Array, Array]:
        """Least-squares real forms (M, d², d²), and how far each entry is known, from 0 to 1.

        Ideal effects are orthogonal, so each row is a small problem of its own.
        """
        effects, states = self.with_spam(SpamModel(self.spam.dimension)).operators(np.zeros(0))
        present = self._rows(np.broadcast_to(self.shots > 0, self.counts.shape))
        weights, sums = effects.T**2 @ present, effects.T @ self.measured
        propagators = np.empty((len(self.times), len(states), len(states)))
        known = np.empty_like(propagators)
        ridge = 1e-7  # far below the weight of one setting, so it only settles what none measures
        for delays in chunks(len(self.times), len(states) * states.size):
            normal = (states * weights[delays, :, None, :]) @ states.T
            inverse = np.linalg.inv(normal + ridge * np.eye(len(states)))
            propagators[delays] = (inverse @ (sums[delays] @ states.T)[..., None])[..., 0]
            known[delays] = 1 - ridge * np.einsum("maii->mai", inverse)
        return propagators, known

    def null_moments(self, generator: Generator) -> tuple[Array, Array]:
        """The mean and variance (B,) of each basis's deviance, were `generator` the truth.

        They are those of χ², with Williams's correction, only for a setting whose outcomes are
        all frequent. The others are simulated, from a fixed seed.
        """
        shots = np.ceil(self.shots[:, :, 0])
        probabilities = _normalised(self._probabilities(generator))
        means = shots[..., None] * probabilities
        rare = (means.min(axis=-1) < _MANY_COUNTS) & (shots > 0)
        reciprocals = np.sum(1 / np.maximum(means, _MANY_COUNTS), axis=-1)
        correction = (reciprocals - 1 / np.maximum(shots, 1)) / 6
        mean = np.where(shots > 0, self.spam.dimension - 1 + correction, 0)
        variance = 2 * mean
        rng, places = np.random.default_rng(0), np.argwhere(rare)
        for part in chunks(len(places), _REPLICAS * self.spam.dimension):
            place = tuple(places[part].T)
            size = (_REPLICAS, len(place[0]))
            draws = rng.multinomial(shots[place].astype(np.int64), probabilities[place], size)
            deviances = _deviance(draws, means[place], _floor(shots[place])[:, None]).sum(axis=-1)
            mean[place], variance[place] = deviances.mean(axis=0), deviances.var(axis=0, ddof=1)
        return mean.sum(axis=(0, 2)), variance.sum(axis=(0, 2))

    @property
    def cost_of_a_parameter(self) -> float:
        """One for many shots. For single shots it is zero, since the mean deviance is then twice
        the entropy of the fitted probabilities, which falls just as fast as the deviance does.

        The passage between the two is approximate, and errs toward accepting a fit.
        """
        shots = self.shots[self.shots > 0]
        return float(np.mean(np.maximum(1 - self.spam.dimension / 2 / shots, 0)))

    def at_delays(self, kept: Array) -> Self:
        return replace(self, times=self.times[kept], counts=self.counts[kept])

    def with_variances(self, factors: Array) -> Self:
        # The variance of a frequency is inversely proportional to the number of shots.
        return replace(self, counts=self.counts / factors[:, None, None])

    def resampled(self, generator: Generator, noise: float, rng: np.random.Generator) -> Self:
        shots = np.ceil(self.shots[:, :, 0] / noise**2).astype(np.int64)
        draws = rng.multinomial(shots, _normalised(self._probabilities(generator)))
        frequencies = (draws / np.maximum(shots, 1)[..., None]).swapaxes(2, 3)
        return replace(self, counts=frequencies * self.shots)


def _floor(shots: Array) -> Array:
    """The least variance of a count; above zero even for a setting that has no shots."""
    return np.where(shots > 0, np.minimum(_FLOOR_COUNTS, _FLOOR_SHARE * shots), 1)


def _deviance(counts: Array, means: Array, floor: Array) -> Array:
    """2 ∫ (n − x)/max(x, floor) dx from μ to n: the usual deviance if both are above the floor."""
    top, bottom = np.maximum(counts, floor), np.maximum(means, floor)
    above = 2 * (xlogy(counts, top / bottom) - top + bottom)
    below = (counts - np.minimum(means, floor)) ** 2 - (counts - np.minimum(counts, floor)) ** 2
    return np.asarray(np.maximum(above + below / floor, 0))


def _normalised(probabilities: Array) -> Array:
    """(M, B, 2ⁿ, K) → (M, B, K, 2ⁿ), with none below zero."""
    clipped = np.maximum(probabilities.swapaxes(2, 3), 0)
    return np.asarray(clipped / clipped.sum(axis=-1, keepdims=True))


def _root(information: Array) -> Array:
    """L with LLᵀ = A, for a stack of A that are singular if a basis was not measured."""
    ridge = 1e-14 * np.trace(information, axis1=1, axis2=2)[:, None, None]
    return np.linalg.cholesky(information + ridge * np.eye(information.shape[-1]))
