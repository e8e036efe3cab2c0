"""The steps of a pulse sequence as matrices, for each value of B1, with their derivatives.

States are real vectors of n = d² coefficients in `hermitian_basis` whose first entry is 1.
Relaxation toward equilibrium is then a matrix like any other step. An axis of length 1 in place
of J means that all members of the ensemble share the matrix.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce

import numpy as np

from nmrqpt.arrays import Array

# What a derivative by the pulses is taken by: ("b1", nucleus), ("low_power_scale", nucleus),
# ("low_power_phase_rad", nucleus) or ("fitted_length_s", "").
PulseError = tuple[str, str]


@dataclass(frozen=True, eq=False)
class Slope:
    """∂S/∂θₚ = Re(left · (kernel ⊙ core[:, p]) · right), for p parameters of the generator.

    core: (J, p, k, k). left: (J, n, k) and right: (J, k, n), or None for the identity.
    kernel: (J, k, k), or None for ones. It lets all lengths of a delay share one core.
    """

    core: Array
    left: Array | None = None
    right: Array | None = None
    kernel: Array | None = None

    @cached_property
    def dense(self) -> Array:
        """(J, p, n, n)."""
        if self.left is None or self.right is None:
            return self.core
        core = self.core if self.kernel is None else self.core * self.kernel[:, None]
        return np.asarray((self.left[:, None] @ core @ self.right[:, None]).real)


@dataclass(frozen=True, eq=False)
class Factor:
    """The map S (J, n, n) of some steps, and its derivatives: each of `by_pulses` is (J, n, n)."""

    value: Array
    by_pulses: dict[PulseError, Array] = field(default_factory=dict)
    by_generator: Slope | None = None

    def then(self, later: "Factor") -> "Factor":
        """This map followed by another, by the product rule."""
        by_pulses = {key: later.value @ slope for key, slope in self.by_pulses.items()}
        for key, slope in later.by_pulses.items():
            by_pulses[key] = by_pulses.get(key, 0) + slope @ self.value
        parts = []
        if self.by_generator:
            parts.append(later.value[:, None] @ self.by_generator.dense)
        if later.by_generator:
            parts.append(later.by_generator.dense @ self.value[:, None])
        slopes = Slope(reduce(np.add, parts)) if parts else None
        return Factor(later.value @ self.value, by_pulses, slopes)

    def between(self, rotation: Array) -> "Factor":
        """O S Oᵀ for an orthogonal O (n, n), such as the same pulse with another phase."""
        slope = self.by_generator
        if slope and slope.left is not None and slope.right is not None:
            slope = replace(slope, left=rotation @ slope.left, right=slope.right @ rotation.T)
        elif slope:
            slope = Slope(rotation @ slope.core @ rotation.T)
        by_pulses = {key: rotation @ part @ rotation.T for key, part in self.by_pulses.items()}
        return Factor(rotation @ self.value @ rotation.T, by_pulses, slope)


def product(factors: Iterable[Factor], size: int) -> Factor:
    """The factors in time order as one; the identity (1, size, size) if there are none."""
    listed = list(factors)
    return reduce(Factor.then, listed) if listed else Factor(np.eye(size)[None])


def divided_differences(exponents: Array, weights: Array) -> Array:
    """(fₐ − fᵦ)/(xₐ − xᵦ) for f = weights · exp(x): (J, k) → (J, k, k).

    In the eigenbasis of X, the derivative of f(X) is that matrix times the change of X, entry
    by entry (Daleckii and Krein).
    """
    values = weights * np.exp(exponents)
    gaps = exponents[:, :, None] - exponents[:, None]
    # Below this gap the quotient loses digits, and the mean is right to gap²/12.
    close = np.abs(gaps) < 1e-4
    quotients = (values[:, :, None] - values[:, None]) / np.where(close, 1, gaps)
    return np.asarray(np.where(close, (values[:, :, None] + values[:, None]) / 2, quotients))
