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
    def _sensitivities(self) -> Array:
        """(2, J, n): each mode's frequency in rad/s, for a unit of relative B1 and of B0."""
        _, right, left = self._modes
        parts = [np.einsum("jab,jba->ja", left, k @ right) for k in (self.field, self.zeeman)]
        return np.asarray(np.abs(np.imag(parts)))

    @cached_property
    def _pulses_in_modes(self) -> dict[PulseError, Array]:
        _, right, left = self._modes
        return {key: left @ slope @ right for key, slope in self.by_pulses.items()}

    @cached_property
    def _directions_in_modes(self) -> dict[int, Array]:
        return {}

    def surviving(self, seconds: float, at_most: bool) -> Array:
        """(J, n) the share of each mode that a lock has not dephased; or the most that may be."""
        by_b1, by_b0 = self._sensitivities * seconds
        if at_most:
            return np.asarray(np.exp(-((_LEAST_B1_SPREAD * by_b1) ** 2) / 2))
        spread_rad = 2 * np.pi * _B0_SPREAD_HZ * by_b0
        return np.asarray(np.exp(-((by_b1 / _RESOLVED_RAD) ** 4) - spread_rad**2 / 2))

    def factor(self, seconds: float, shares: Array | None = None) -> Factor:
        """V diag(shares · exp(−λt)) V⁻¹, where G + K = V diag(λ) V⁻¹.

        Its derivative by G leaves out the dephased modes. They add a share 1/(ω₁t) to it, and
        would cost fifty times as much.
        """
        rates, right, left = self._modes
        shares = np.ones(rates.shape) if shares is None else shares
        value = ((right * (shares * np.exp(-rates * seconds))[:, None]) @ left).real
        if self.directions is None:
            return Factor(value)
        differences = -seconds * divided_differences(-rates * seconds, shares)
        by_pulses = {
            key: (right @ (slope * differences) @ left).real
            for key, slope in self._pulses_in_modes.items()
        }
        # In this order, the modes that outlast a lock come first, whatever its length.
        by_b1, by_b0 = self._sensitivities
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
