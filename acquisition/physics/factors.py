"""The steps of a pulse sequence as matrices, for each value of B1, with their derivatives.

States are real vectors of n entries whose first is 1 (see `Space`). Relaxation toward equilibrium
is then a matrix like any other step. An axis of length 1 in place of J means that all members of
the ensemble share the matrix. Between gradients, a state is several such vectors end to end.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce

import numpy as np

from nmrqpt.arrays import Array

# What a derivative by the apparatus is taken by, and whose it is: ("b1", nucleus),
# ("low_power_scale", nucleus), ("low_power_phase_rad", nucleus), the same two for one power level,
# ("calibration", (nucleus, number)), ("noe", spin), ("diffusion", "") or ("fitted_length_s", "").
PulseError = tuple[str, object]
# The derivative by B0, for 1 rad/s, travels with those.
B0: PulseError = ("b0", "")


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

    def applied(self, columns: Array) -> Array:
        """(J, p, n, m): the derivative times the columns (J, n, m)."""
        size, count = columns.shape[1:]
        if self.left is None or self.right is None or size != self.left.shape[1] or count >= size:
            return _after(self.dense, columns[:, None])
        core = self.core if self.kernel is None else self.core * self.kernel[:, None]
        return np.asarray((self.left[:, None] @ (core @ (self.right @ columns)[:, None])).real)


@dataclass(frozen=True, eq=False)
class Factor:
    """The map S (J, n, n) of some steps, and its derivatives: each of `by_pulses` is (J, n, n)."""

    value: Array
    by_pulses: dict[PulseError, Array] = field(default_factory=dict)
    by_generator: Slope | None = None

    def then(self, later: "Factor") -> "Factor":
        """This map followed by another, by the product rule."""
        by_pulses = {key: _after(later.value, slope) for key, slope in self.by_pulses.items()}
        for key, slope in later.by_pulses.items():
            by_pulses[key] = by_pulses.get(key, 0) + _after(slope, self.value)
        parts = []
        if self.by_generator:
            parts.append(_after(later.value[:, None], self.by_generator.dense))
        if later.by_generator:
            parts.append(later.by_generator.applied(self.value))
        slopes = Slope(reduce(np.add, parts)) if parts else None
        return Factor(_after(later.value, self.value), by_pulses, slopes)

    def between(self, after: Array, before: Array) -> "Factor":
        """after · S · before for two matrices (n, n), such as the same pulse with another phase."""
        slope = self.by_generator
        if slope and slope.left is not None and slope.right is not None:
            slope = replace(slope, left=after @ slope.left, right=slope.right @ before)
        elif slope:
            slope = Slope(after @ slope.core @ before)
        by_pulses = {key: after @ part @ before for key, part in self.by_pulses.items()}
        return Factor(after @ self.value @ before, by_pulses, slope)


def _after(maps: Array, columns: Array) -> Array:
    """maps (..., a, b) · columns (..., W b, m), for each of the W parts of the columns."""
    if columns.shape[-2] == maps.shape[-1]:
        return np.asarray(maps @ columns)
    parts = columns.reshape(*columns.shape[:-2], -1, maps.shape[-1], columns.shape[-1])
    moved = maps[..., None, :, :] @ parts
    return np.asarray(moved.reshape(*moved.shape[:-3], -1, columns.shape[-1]))


def product(factors: Iterable[Factor], size: int) -> Factor:
    """The factors in time order as one; the identity (1, size, size) if there are none."""
    listed = list(factors)
    return reduce(Factor.then, listed) if listed else Factor(np.eye(size)[None])


def power(factor: Factor, count: int) -> Factor:
    """The factor `count` times over, by repeated squaring."""
    if count == 1:
        return factor
    half = power(factor.then(factor), count // 2)
    return half.then(factor) if count % 2 else half


def divided_differences(points: Array, values: Array, rates: Array) -> Array:
    """(fₐ − fᵦ)/(xₐ − xᵦ) for points x, values f and rates f′/f: (J, k) each → (J, k, k).

    In the eigenbasis of X, the derivative of f(X) is that matrix times the change of X, entry
    by entry (Daleckii and Krein).
    """
    gaps, slopes = points[:, :, None] - points[:, None], values * rates
    # Below this the quotient loses digits, and the mean of the two slopes is right to its square.
    close = np.abs(gaps * rates[:, None]) < 1e-4
    quotients = (values[:, :, None] - values[:, None]) / np.where(close, 1, gaps)
    return np.asarray(np.where(close, (slopes[:, :, None] + slopes[:, None]) / 2, quotients))
