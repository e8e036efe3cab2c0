"""Signals of any experiment whose model the caller supplies, with parameters of its apparatus."""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from nmrqpt.arrays import Array
from nmrqpt.model.generator import Generator
from nmrqpt.superoperators import precession


class Signals(Protocol):
    """N measurements y with unit noise, and a model f(G, u) of them.

    G (n, n) is the real form of i[H, ·] + R in `hermitian_basis`. The q parameters u of the
    apparatus are scaled so that each has a standard normal prior.
    """

    @property
    def times(self) -> Array:
        """The durations that the experiment spans. They set the scales of rates and frequencies."""

    @property
    def count(self) -> int:
        """N, less any parameters that the model solves for by itself."""

    @property
    def nuisance(self) -> Array:
        """(q,) the u to start from."""

    def residuals(self, generator: Array, nuisance: Array) -> Array:
        """y − f(G, u), in any shape."""

    def normal_equations(
        self, generator: Array, directions: Array, nuisance: Array
    ) -> tuple[Array, Array]:
        """JᵀJ and Jᵀ(y − f), where J holds ∂f along `directions` (p, n, n) of G, then ∂f/∂u."""

    def resampled(
        self, generator: Array, nuisance: Array, noise: float, rng: np.random.Generator
    ) -> Self:
        """The same experiment with y = f(G, u) + fresh noise of this size."""


@dataclass(frozen=True, eq=False)
class SignalData:
    """`Signals` as the fit takes any data."""

    signals: Signals
    noise_known: bool = True

    @property
    def times(self) -> Array:
        """(1,) the longest duration; signals are not sorted by delay."""
        return np.asarray(self.signals.times.max(keepdims=True))

    @property
    def count(self) -> int:
        """The number of independent measurements."""
        return self.signals.count

    def residuals(self, generator: Generator) -> Array:
        """(1, N) measured − predicted."""
        return self.signals.residuals(_real_form(generator), generator.nuisance).reshape(1, -1)

    def chi2(self, generator: Generator) -> float:
        """The sum of the squared residuals."""
        return float(np.sum(self.residuals(generator) ** 2))

    def normal_equations(self, generator: Generator) -> tuple[Array, Array]:
        """JᵀJ and Jᵀr for a step of the generator."""
        directions = generator.to_lab @ generator.directions() @ generator.to_lab.T
        return self.signals.normal_equations(_real_form(generator), directions, generator.nuisance)

    def resampled(self, generator: Generator, noise: float, rng: np.random.Generator) -> Self:
        """The same experiment simulated from `generator`."""
        signals = self.signals.resampled(_real_form(generator), generator.nuisance, noise, rng)
        return replace(self, signals=signals)


def _real_form(generator: Generator) -> Array:
    return np.asarray(precession(generator.hamiltonian) + generator.relaxation)
