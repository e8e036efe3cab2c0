"""Evolution that lasts for many turns, under a constant field or a train of pulses, by its modes.

A mode's phase grows with B1 by some ψ. Where ψ is more than the ensemble's few members can follow,
the sample's parts have lost step, and the mode is taken as dephased.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from acquisition.physics.factors import B0, Factor, PulseError, Slope, divided_differences
from nmrqpt.arrays import Array

# Beyond the resolved ψ, a mode fades like a Gaussian whose width is this share of that ψ.
_FADING = 0.5
_NEGLIGIBLE_SHARE = 1e-4
# Eigenvalues that differ by less than this are equal but for rounding.
_DEGENERATE = 1e-6
# In rad/s. On resonance x and y are one mode twice, and so much of B0 picks those that it turns.
_TRACE_OF_B0 = 1e-7
# Members that resolve ψ lie about this many radians of it apart.
_MEMBERS_APART_RAD = 1.2


@dataclass(frozen=True, eq=False)
class Dephasing:
    """What an offset b of B0 adds to a step: right · diag(exp(i b seconds)) · left.

    right, left: (J, n, n). seconds: (J, n). commutes: it may come after the step, not only before.
    """

    right: Array
    left: Array
    seconds: Array
    commutes: bool
    _maps: dict[bytes, Array] = field(default_factory=dict, repr=False)

    @cached_property
    def slope(self) -> Array:
        """(J, n, n), the derivative by b."""
        return np.asarray(((self.right * (1j * self.seconds)[:, None]) @ self.left).real)

    def maps(self, b0_hz: Array) -> Array:
        """(J, I, n, n)."""
        if (key := b0_hz.tobytes()) not in self._maps:
            turns = np.exp(2j * np.pi * b0_hz[:, None] * self.seconds[:, None])
            whole = (self.right[:, None] * turns[:, :, None]) @ self.left[:, None]
            self._maps[key] = np.ascontiguousarray(whole.real)
        return self._maps[key]


@dataclass(frozen=True, eq=False)
class Modes:
    """f(X) for X (J, n, n): exp(−X t) of a generator, or Xᵗ of one pass of a `train`.

    changes: ∂X/∂error, each (J, n, n), with B0 among them. by_b1: ∂X/∂ log B1.
    directions: (J, p, n, n), ∂X along the directions of G; or None.
    """

    matrix: Array
    train: bool
    changes: dict[PulseError, Array]
    by_b1: Array
    directions: Array | None
    resolved_rad: float
    _cores: dict[int, Array] = field(default_factory=dict, repr=False)

    @cached_property
    def _eigen(self) -> tuple[Array, Array, Array]:
        values, right = np.linalg.eig(self.matrix + _TRACE_OF_B0 * self.changes[B0])
        right = right.astype(complex)
        return values.astype(complex), right, np.linalg.inv(right)

    @cached_property
    def _rates(self) -> Array:
        """(J, n) f′/f for t = 1. What one pass destroys has no phase to speak of."""
        values = self._eigen[0]
        if not self.train:
            return -np.ones(values.shape)
        return np.asarray(1 / np.where(np.abs(values) > _DEGENERATE, values, 1))

    @cached_property
    def _changes(self) -> dict[PulseError, Array]:
        _, right, left = self._eigen
        return {key: left @ change @ right for key, change in self.changes.items()}

    @cached_property
    def _by_b1(self) -> Array:
        _, right, left = self._eigen
        return np.asarray(left @ self.by_b1 @ right)

    @cached_property
    def _nutation_rad(self) -> Array:
        """(J, n) ψ for t = 1."""
        slopes = (np.diagonal(self._by_b1, axis1=1, axis2=2) * self._rates).imag
        if not self.train:
            return np.asarray(slopes)
        # Near perfect 180° pulses, a coupled mode's phase has no slope but bends sharply. So the
        # secant over half the way to the next member counts, by second-order perturbation theory.
        reach, angles = _MEMBERS_APART_RAD / self.resolved_rad / 2, np.angle(self._eigen[0])
        gaps, squares = angles[:, :, None] - angles[:, None], np.abs(self._by_b1 * self._by_b1.mT)
        bends = squares * np.sin(gaps) / (2 - 2 * np.cos(gaps) + squares * reach**2 + 1e-30)
        return np.asarray(np.hypot(slopes, 2 * reach * bends.sum(axis=2)))

    @cached_property
    def _nutation_slopes(self) -> dict[PulseError, Array]:
        """∂ψ/∂error (J, n) under a constant field, where two nuclei's fields may nearly match."""
        values, slopes = self._eigen[0], {}
        gaps = values[:, :, None] - values[:, None]
        inverse = np.divide(1, gaps, out=0 * gaps, where=np.abs(gaps) > _DEGENERATE)
        for key, change in self._changes.items():
            if key[0] == "b1" and not self.train:
                products = self._by_b1 * change.mT
                second = np.sum((products + products.mT) * inverse, axis=2)
                slopes[key] = -(second + np.diagonal(change, axis1=1, axis2=2)).imag
        return slopes

    def _shares(self, length: float) -> tuple[Array, Array]:
        """(J, n) what is left of each mode, and the derivative of that by its `_nutation_rad`."""
        excess = np.maximum(length * np.abs(self._nutation_rad) / self.resolved_rad - 1, 0)
        shares = np.exp(-((excess / _FADING) ** 2))
        scale = length / self.resolved_rad / _FADING**2 * np.sign(self._nutation_rad)
        return shares, -2 * excess * scale * shares

    def dephasing(self, length: float) -> Dephasing:
        """To first order, B0 only turns each mode."""
        _, right, left = self._eigen
        seconds = length * (np.diagonal(self._changes[B0], axis1=1, axis2=2) * self._rates).imag
        alive = self._shares(length)[0] > _NEGLIGIBLE_SHARE
        return Dephasing(right, left, seconds * alive, True)

    def factor(self, length: float, by_pulses: bool, by_generator: bool) -> Factor:
        """V diag(shares · f(x)) V⁻¹, where X = V diag(x) V⁻¹, after t = `length` seconds or passes.

        Its derivative by G leaves out the dephased modes. They add a share 1/(ω₁t) to it, and
        would cost fifty times as much.
        """
        (values, right, left), (shares, by_nutation) = self._eigen, self._shares(length)
        whole = values**length if self.train else np.exp(-length * values)
        value = np.ascontiguousarray(((right * (shares * whole)[:, None]) @ left).real)
        if not by_pulses:
            return Factor(value)
        differences = divided_differences(values, shares * whole, length * self._rates)
        in_modes = {key: change * differences for key, change in self._changes.items()}
        diagonal = np.arange(values.shape[1])
        for key, slope in self._nutation_slopes.items():
            in_modes[key][:, diagonal, diagonal] += by_nutation * slope * whole
        slopes = {key: (right @ slope @ left).real for key, slope in in_modes.items()}
        if not by_generator or self.directions is None:
            return Factor(value, slopes)
        # In this order, the modes that last come first, whatever the length.
        order = np.argsort(np.abs(self._nutation_rad), axis=1)
        alive = np.take_along_axis(shares, order, axis=1) > _NEGLIGIBLE_SHARE
        count = 1 + int(np.flatnonzero(alive.any(axis=0)).max())
        members, kept = np.arange(len(order))[:, None], order[:, :count]
        rows, columns = left[members, kept], right.mT[members, kept].mT
        if count not in self._cores:
            self._cores[count] = rows[:, None] @ self.directions @ columns[:, None]
        differences = differences[members[..., None], kept[:, :, None], kept[:, None]]
        return Factor(value, slopes, Slope(self._cores[count], columns, rows, differences))
