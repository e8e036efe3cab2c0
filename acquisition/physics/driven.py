"""Evolution under a radio-frequency field that lasts: spin locks and long pulses."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from acquisition.physics.factors import Factor, PulseError, Slope, divided_differences
from nmrqpt.arrays import Array

# A mode whose phase changes by ψ radians per unit of relative B1 is followed by members about
# 0.07 apart only while ψ is well below this. Beyond it, it is taken as dephased.
_RESOLVED_RAD = 20.0
# No probe's B1 is more even than this, so a mode is surely gone once ψ is several times 1/this.
_LEAST_B1_SPREAD = 0.007
# An ordinary spread of B0. It dephases the coherence of spins that the lock does not drive.
_B0_SPREAD_HZ = 0.2
_NEGLIGIBLE_SHARE = 1e-4
# Rates that differ by less than this are equal but for rounding.
_DEGENERATE_PER_S = 1e-6


@dataclass(frozen=True, eq=False)
class Drive:
    """dx/dt = −(G + K)x, where K (J, n, n) is the field's part for each value of B1.

    by_pulses: ∂K/∂error, each (J, n, n). directions: (p, n, n) of G, or None.
    zeeman: (n, n), how G changes with B0, for 1 rad/s.
    """

    generator: Array
    field: Array
    by_pulses: dict[PulseError, Array]
    directions: Array | None
    zeeman: Array

    @cached_property
    def _modes(self) -> tuple[Array, Array, Array]:
        rates, right = np.linalg.eig(self.generator + self.field)
        return rates.astype(complex), right.astype(complex), np.linalg.inv(right).astype(complex)

    @cached_property
    def _spreads_in_modes(self) -> Array:
        """(2, J, n, n): how G + K changes with a unit of relative B1, and of B0."""
        _, right, left = self._modes
        return np.array([left @ change @ right for change in (self.field, self.zeeman)])

    @cached_property
    def _sensitivities(self) -> Array:
        """(2, J, n): what those do to each mode's frequency, in rad/s."""
        return np.diagonal(self._spreads_in_modes, axis1=2, axis2=3).imag

    @cached_property
    def _sensitivities_by_pulses(self) -> dict[PulseError, Array]:
        """Their derivatives (2, J, n), by second-order perturbation theory."""
        rates, slopes = self._modes[0], {}
        gaps = rates[:, :, None] - rates[:, None]
        inverse = np.divide(1, gaps, out=0 * gaps, where=np.abs(gaps) > _DEGENERATE_PER_S)
        for key, change in self._pulses_in_modes.items():
            products = self._spreads_in_modes * change.swapaxes(1, 2)
            slope = np.sum((products + products.swapaxes(2, 3)) * inverse, axis=3)
            slope[0] += np.diagonal(change, axis1=1, axis2=2)
            slopes[key] = slope.imag
        return slopes

    @cached_property
    def _pulses_in_modes(self) -> dict[PulseError, Array]:
        _, right, left = self._modes
        return {key: left @ slope @ right for key, slope in self.by_pulses.items()}

    @cached_property
    def _directions_in_modes(self) -> dict[int, Array]:
        return {}

    def lock(self, seconds: float, at_most: bool) -> Factor:
        """`factor` with the share of each mode that is not dephased; or the most that may be."""
        if at_most:
            spread_rad = _LEAST_B1_SPREAD * self._sensitivities[0] * seconds
            return self.factor(seconds, np.exp(-(spread_rad**2) / 2))
        scales = seconds * np.array([1 / _RESOLVED_RAD, 2 * np.pi * _B0_SPREAD_HZ])[:, None, None]
        by_b1, by_b0 = scales * self._sensitivities
        shares = np.exp(-(by_b1**4) - by_b0**2 / 2)
        if self.directions is None:
            return self.factor(seconds, shares)
        # Where the fields on two nuclei nearly match, the shares change fast with either.
        slopes = -shares * scales * np.array([4 * by_b1**3, by_b0])
        changes = self._sensitivities_by_pulses.items()
        return self.factor(seconds, shares, {k: np.sum(slopes * c, axis=0) for k, c in changes})

    def factor(
        self,
        seconds: float,
        shares: Array | None = None,
        shares_by_pulses: dict[PulseError, Array] | None = None,
    ) -> Factor:
        """V diag(shares · exp(−λt)) V⁻¹, where G + K = V diag(λ) V⁻¹ and `shares` are (J, n).

        Its derivative by G leaves out the dephased modes. They add a share 1/(ω₁t) to it, and
        would cost fifty times as much.
        """
        rates, right, left = self._modes
        shares = np.ones(rates.shape) if shares is None else shares
        value = ((right * (shares * np.exp(-rates * seconds))[:, None]) @ left).real
        if self.directions is None:
            return Factor(value)
        differences = -seconds * divided_differences(-rates * seconds, shares)
        in_modes = {key: slope * differences for key, slope in self._pulses_in_modes.items()}
        diagonal = np.arange(rates.shape[1])
        for key, change in (shares_by_pulses or {}).items():
            in_modes[key][:, diagonal, diagonal] += change * np.exp(-rates * seconds)
        by_pulses = {key: (right @ slope @ left).real for key, slope in in_modes.items()}
        # In this order, the modes that outlast a lock come first, whatever its length.
        by_b1, by_b0 = np.abs(self._sensitivities)
        order = np.argsort(by_b1 / _RESOLVED_RAD + 2 * np.pi * _B0_SPREAD_HZ * by_b0 / 3, axis=1)
        alive = np.take_along_axis(shares, order, axis=1) > _NEGLIGIBLE_SHARE
        count = 1 + int(np.flatnonzero(alive.any(axis=0)).max())
        members, kept = np.arange(len(order))[:, None], order[:, :count]
        rows, columns = left[members, kept], right.swapaxes(1, 2)[members, kept].swapaxes(1, 2)
        if count not in self._directions_in_modes:
            self._directions_in_modes[count] = rows[:, None] @ self.directions @ columns[:, None]
        differences = differences[members[..., None], kept[:, :, None], kept[:, None]]
        slope = Slope(self._directions_in_modes[count], columns, rows, differences)
        return Factor(value, by_pulses, slope)
