"""The states of spins and groups together, and the rotations that act on them.

A state is a real vector of n = d² + 3g entries: the spins' coefficients in `hermitian_basis`, of
which the first is the constant 1, and then x, y and z of one spin of each of the g groups.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.linalg import block_diag

from acquisition.physics.spins import SpinSystem, relative_gammas, sign_of, spin_operator
from nmrqpt.arrays import Array
from nmrqpt.bases import coefficients, hermitian_basis
from nmrqpt.superoperators import precession, to_real, vec


@dataclass(frozen=True, eq=False)
class Space:
    """members: the nucleus of each spin and then of each group. count: the number of spins."""

    members: tuple[str, ...]
    count: int

    @staticmethod
    def of(system: SpinSystem) -> "Space":
        """The one space of all systems with these nuclei."""
        return _space(system.members, len(system))

    @property
    def size(self) -> int:
        """n."""
        return int(4**self.count) + 3 * (len(self.members) - self.count)

    @cached_property
    def channels(self) -> tuple[str, ...]:
        """The different nuclei, in order of appearance."""
        return tuple(dict.fromkeys(self.members))

    @cached_property
    def signs(self) -> Array:
        """(channels,) the sign of each γ."""
        return np.array([sign_of(nucleus) for nucleus in self.channels])

    @cached_property
    def on_channel(self) -> Array:
        """(channels, members): whether each spin or group is of each nucleus."""
        return np.array([[own == nucleus for own in self.members] for nucleus in self.channels])

    def entries(self, member: int) -> slice:
        """Where a group's x, y and z stand in a state."""
        start = 4**self.count + 3 * (member - self.count)
        return slice(start, start + 3)

    @cached_property
    def precessions(self) -> Array:
        """(3, members, n, n): the real form of i[I, ·] for Ix, Iy and Iz of each spin and group."""
        forms, own = np.zeros((3, len(self.members), self.size, self.size)), 4**self.count
        for axis, name in enumerate("XYZ"):
            for k in range(len(self.members)):
                if k < self.count:
                    forms[axis, k, :own, :own] = precession(spin_operator(self.count, name, k))
                else:
                    alone = precession(spin_operator(1, name, 0))[1:, 1:]
                    forms[axis, k, self.entries(k), self.entries(k)] = alone
        return forms

    @cached_property
    def zeemans(self) -> Array:
        """(channels, n, n): the real form of i[Fz, ·] for each nucleus."""
        return np.tensordot(self.on_channel, self.precessions[2], 1)

    @cached_property
    def zeeman(self) -> Array:
        """(n, n): how G changes with B0, for 1 rad/s on the largest γ."""
        return np.tensordot(relative_gammas(self.channels), self.zeemans, 1)

    @cached_property
    def zeeman_modes(self) -> tuple[Array, Array, Array]:
        """V and V⁻¹ (1, n, n), and γ · order (1, n), with `zeeman` = V diag(i γ · order) V⁻¹."""
        values, vectors = np.linalg.eigh(self.zeeman[None] / 1j)
        return vectors, vectors.conj().mT, values

    @cached_property
    def polarisations(self) -> Array:
        """(members, n): each one's part of equilibrium. The largest γ has the coefficient ±1."""
        parts = np.zeros((len(self.members), self.size))
        for k in range(len(self.members)):
            if k < self.count:
                unit = coefficients(spin_operator(self.count, "Z", k)).real
                parts[k, : len(unit)] = unit / unit.max()
            else:
                parts[k, self.entries(k)] = 0, 0, 1
        return np.asarray(parts * relative_gammas(self.members)[:, None])

    @cached_property
    def equilibrium(self) -> Array:
        """(n,)."""
        return np.asarray(np.eye(self.size)[0] + self.polarisations.sum(axis=0))

    @cached_property
    def by_nucleus(self) -> tuple[Array, Array]:
        """Each nucleus's coherence order (Q, channels), and its complex projector (Q, n, n)."""
        return self._orders(self.on_channel)

    @cached_property
    def by_member(self) -> tuple[Array, Array]:
        """The same with the order of each spin and group on its own: (Q, members)."""
        return self._orders(np.eye(len(self.members)))

    def _orders(self, sums: Array) -> tuple[Array, Array]:
        parts: dict[tuple[float, ...], Array] = {}
        blocks = [(slice(4**self.count), range(self.count), 0)]
        blocks += [(self.entries(k), range(k, k + 1), 1) for k in range(self.count, sums.shape[1])]
        for entries, own, first in blocks:
            for orders, projector in zip(*_single_spin_orders(len(own)), strict=True):
                key = tuple(sums[:, list(own)] @ orders)
                whole = parts.setdefault(key, np.zeros((self.size, self.size), dtype=complex))
                whole[entries, entries] += projector[first:, first:]
        return np.array(list(parts)), np.array(list(parts.values()))

    def z_rotations(self, angles_rad: Array) -> Array:
        """exp(−i Σ φ Fz) for angles (..., channels), as real forms (..., n, n)."""
        orders, projectors = self.by_nucleus
        flat = np.exp(-1j * angles_rad @ orders.T) @ projectors.reshape(len(orders), -1)
        return np.ascontiguousarray(flat.real).reshape(*flat.shape[:-1], self.size, self.size)

    def untouched(self, nuclei: tuple[str, ...]) -> Array:
        """(n,) true for the operators in which no spin or group of these nuclei takes part."""
        theirs = [k for k, nucleus in enumerate(self.members) if nucleus in nuclei]
        return np.asarray(np.abs(self.precessions[:, theirs]).sum(axis=(0, 1, 2)) < 1e-9)

    def populations(self, hamiltonian: Array) -> Array:
        """(n, d + g): an orthonormal basis of the states that do not precess under H (d, d).

        The first is the constant.
        """
        own = np.ones((1, 1))
        if self.count:
            # Levels of different total m never mix, however the offsets happen to lie.
            apart = [self.channels.index(nucleus) + 1 for nucleus in self.members[: self.count]]
            z = np.array([spin_operator(self.count, "Z", k) for k in range(self.count)])
            _, states = np.linalg.eigh(hamiltonian + np.tensordot(1e6 * np.sqrt(apart), z, 1))
            levels = np.einsum("ia,kij,ja->ka", states.conj(), hermitian_basis(len(states)), states)
            own = np.linalg.qr(np.column_stack([levels.sum(axis=1), levels[:, 1:]]).real).Q
            own = own * np.sign(own[0, 0])
        return np.asarray(block_diag(own, *[np.eye(3)[:, 2:]] * (len(self.members) - self.count)))


@cache
def _space(members: tuple[str, ...], count: int) -> Space:
    return Space(members, count)


@cache
def _single_spin_orders(count: int) -> tuple[Array, Array]:
    """Each spin's coherence order (3^count, count), and its complex projector (·, d², d²)."""
    if not count:
        return np.zeros((1, 0)), np.ones((1, 1, 1))
    numbers = [np.diag(spin_operator(count, "Z", k)).real for k in range(count)]
    each = np.array([vec(np.subtract.outer(m, m)) for m in numbers]).T
    orders = np.unique(each, axis=0)
    masks = np.array([np.diag((each == order).all(axis=1)) for order in orders], dtype=complex)
    return orders, to_real(masks) - 1j * to_real(1j * masks)
