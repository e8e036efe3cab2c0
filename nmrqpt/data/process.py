"""What propagators and counts have in common: both measure F P(t) V at several delays.

The columns of V are the prepared states and the rows of F the measured operators. Both depend on
the parameters of a `SpamModel`, which a generator carries as its `nuisance`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from nmrqpt.arrays import Array, chunks
from nmrqpt.model.generator import Generator
from nmrqpt.model.propagator import Propagator
from nmrqpt.model.spam import SpamModel, probes, slopes
from nmrqpt.significance import SIGNIFICANT_SIGMAS


@dataclass(frozen=True, eq=False)
class ProcessData(ABC):
    """Measurements (M, E, K) of E operators on K states after each of M delays.

    It meets the `Data` protocol, and offers what the choice of a SPAM model and the verdict need.
    """

    times: Array
    spam: SpamModel
    noise_known: bool

    @property
    @abstractmethod
    def measured(self) -> Array:
        """(M, E, K), zero where nothing was measured."""

    @property
    @abstractmethod
    def count_table(self) -> Array:
        """(M, B): the number of independent measurements at each delay, for each of `readouts`."""

    @property
    @abstractmethod
    def readouts(self) -> list[str]:
        """The B measured operators or bases, by name."""

    @property
    @abstractmethod
    def complete(self) -> bool:
        """Whether every entry of every propagator was measured."""

    @property
    @abstractmethod
    def independent_curves(self) -> int:
        """For one qubit, how many of its propagator's 12 entries any delay's settings could fix."""

    @property
    @abstractmethod
    def precision_by_delay(self) -> Array:
        """(M,) the typical 1/σ² of a propagator's entry."""

    @abstractmethod
    def operators(self, nuisance: Array) -> tuple[Array, Array]:
        """F (..., E, d²) and V (..., d², K), for SPAM parameters (..., q)."""

    @abstractmethod
    def residuals(self, generator: Generator) -> Array:
        """(M, B, ...) measured − predicted, in units of σ; zero where nothing was measured."""

    @abstractmethod
    def generator_equations(self, generator: Generator, directions: Array) -> tuple[Array, Array]:
        """JᵀJ (p, p) and Jᵀr (p,) along changes (p, d², d²) of G, given in its frame."""

    @abstractmethod
    def offset_equations(self, generator: Generator) -> tuple[Array, Array]:
        """JᵀJ and Jᵀr along G[1:, 0], the part of G that moves the steady state from 1/d."""

    @abstractmethod
    def weighted(self, changes: Array, delays: slice, predicted: Array) -> Array:
        """The inverse covariance of some delays' measurements, applied to (q, m, E, K)."""

    @abstractmethod
    def rough_propagators(self) -> tuple[Array, Array]:
        """Real forms (M, d², d²) for a first guess, and the share (M,) of each that is known."""

    @abstractmethod
    def at_delays(self, kept: Array) -> Self:
        """The same data at the delays of a mask (M,)."""

    @abstractmethod
    def with_variances(self, factors: Array) -> Self:
        """The same data with known noise, whose variance is multiplied by (B,) for each readout."""

    @abstractmethod
    def resampled(self, generator: Generator, noise: float, rng: np.random.Generator) -> Self:
        """The same experiment simulated from `generator`, with `noise` times the stated noise."""

    def null_moments(self, generator: Generator) -> tuple[Array, Array]:
        """The mean and variance (B,) of each readout's χ², were `generator` the truth."""
        counts = self.count_table.sum(axis=0)
        return counts, 2 * counts

    @property
    def cost_of_a_parameter(self) -> float:
        """By how much each fitted parameter lowers χ² below the mean of `null_moments`."""
        return 1.0

    @property
    def count(self) -> int:
        """The number of independent measurements."""
        return int(self.count_table.sum())

    def with_spam(self, spam: SpamModel) -> Self:
        """The same data, to be fitted with another model of preparation and readout."""
        return replace(self, spam=spam)

    def predicted(self, generator: Generator) -> Array:
        """F P(t) V: (M, E, K)."""
        effects, states = self.operators(generator.nuisance)
        return np.asarray(effects @ generator.propagator.at(self.times) @ states)

    def chi2(self, generator: Generator) -> float:
        """Σ residual²."""
        return float(np.sum(self.residuals(generator) ** 2))

    def chi2_table(self, generator: Generator) -> Array:
        """(M, B): χ² at each delay, for each of `readouts`."""
        squares = self.residuals(generator) ** 2
        return np.asarray(squares.reshape(*squares.shape[:2], -1).sum(axis=2))

    def normal_equations(self, generator: Generator) -> tuple[Array, Array]:
        """JᵀJ and Jᵀr for a step of the generator and of the SPAM parameters."""
        fisher, score = self.generator_equations(generator, generator.directions())
        return self.with_spam_equations(generator, fisher, score)

    def with_spam_equations(
        self, generator: Generator, fisher: Array, score: Array
    ) -> tuple[Array, Array]:
        """JᵀJ and Jᵀr of G's own parameters, bordered by those of the SPAM parameters.

        For SPAM parameters θ, J = ∂F/∂θ P V + F P ∂V/∂θ: (q, M, E, K). The block (p, q) between the
        two comes from the adjoint of ∂P/∂G, so J of G is not formed again.
        """
        size = self.spam.size
        if not size:
            return fisher, score
        propagator = generator.propagator
        effects, states = self.operators(generator.nuisance)
        by_effect, by_state = map(slopes, self.operators(probes(generator.nuisance)))
        in_effects, in_states = (each.any(axis=(1, 2)) for each in (by_effect, by_state))
        by_effect, by_state = by_effect[in_effects, None], by_state[in_states, None]
        own, own_score = np.zeros((size, size)), np.zeros(size)
        gradients = np.zeros((size, *propagator.generator.shape))
        # Each chunk ends with q products of (d², d²) matrices, so these are larger than usual.
        for delays in chunks(len(self.times), size * self.measured[0].size // 32):
            maps = propagator.at(self.times[delays])
            predicted = effects @ maps @ states
            changes = np.zeros((size, *predicted.shape))
            changes[in_effects] = by_effect @ (maps @ states)
            changes[in_states] += (effects @ maps) @ by_state
            weighted = self.weighted(changes, delays, predicted)
            rows = weighted.reshape(size, -1)
            own += rows @ changes.reshape(size, -1).T
            own_score += rows @ (self.measured[delays] - predicted).ravel()
            gradients += propagator.gradient(self.times[delays], weighted, effects, states)
        shared = generator.directions().reshape(len(score), -1) @ gradients.reshape(size, -1).T
        return np.block([[fisher, shared], [shared.T, own]]), np.concatenate([score, own_score])

    def vanished(self, propagator: Propagator, variance: float) -> Array:
        """(d²,) which eigenmodes of G had decayed into the noise by the first delay above zero."""
        rates, later = propagator.eigenvalues.real, self.times > 0
        remaining = np.exp(-2 * np.outer(self.times[later], np.maximum(rates, 0)))
        signal_to_noise = np.sqrt(self.precision_by_delay[later] @ remaining / variance)
        decayed = rates * self.times[later].min() > 1
        return np.asarray((signal_to_noise < SIGNIFICANT_SIGMAS) & decayed)
