"""Up to three spins, relaxed by jump operators. It imports nothing of nmrqpt."""

from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import combinations, product

import numpy as np

# Frequencies of the unified shift scale, relative to that of protons.
FREQUENCY_RATIOS = {"1H": 1.0, "13C": 0.25145020, "19F": 0.94094011, "29Si": 0.19867187}
NEGATIVE_GAMMA = ("29Si",)
HALF = {
    "i": np.eye(2),
    "x": np.array([[0, 0.5], [0.5, 0]]),
    "y": np.array([[0, -0.5j], [0.5j, 0]]),
    "z": np.diag([0.5, -0.5]),
    "+": np.array([[0.0, 1], [0, 0]]),
}


def acting(left, right):
    """ρ → left ρ right, on matrices flattened row by row."""
    return np.kron(left, right.T)


def turning(hamiltonian):
    one = np.eye(len(hamiltonian))
    return -1j * (acting(hamiltonian, one) - acting(one, hamiltonian))


def damping(jump):
    """The rate superoperator of a jump and its adjoint, at half of the rate each."""
    total, one = 0, np.eye(len(jump))
    for a in (jump, jump.conj().T):
        loss = a.conj().T @ a
        total += (acting(loss, one) + acting(one, loss)) / 4 - acting(a, a.conj().T) / 2
    return total


@dataclass(frozen=True)
class Sample:
    """Rates in 1/s: each spin's flips and dephasing by random fields, and dipolar relaxation.

    j_hz: for the pairs 1-2, 1-3, 2-3. dipolar: its share of 1/T1 of the first two spins.
    """

    shifts_ppm: tuple
    j_hz: tuple
    flips: tuple
    dephasing: tuple
    dipolar: float = 0.0
    nuclei: tuple = ("1H", "1H")

    @property
    def spins(self):
        return range(len(self.nuclei))

    def operator(self, axis, spin):
        return reduce(np.kron, [HALF[axis if k == spin else "i"] for k in self.spins])

    def seen(self, axis, spin):
        """The operator that a console means, which knows only the size of γ."""
        operator = self.operator(axis, spin)
        if self.nuclei[spin] in NEGATIVE_GAMMA:  # turned by 180° about x
            return 4 * self.operator("x", spin) @ operator @ self.operator("x", spin)
        return operator

    def total(self, axis, nucleus):
        return sum(self.seen(axis, k) for k in self.spins if self.nuclei[k] == nucleus)

    @cached_property
    def zeeman(self):
        """Σ γ Iz/γ(¹H): equilibrium, and what a change of the field multiplies."""
        return sum(FREQUENCY_RATIOS[n] * self.total("z", n) for n in set(self.nuclei))

    @cached_property
    def coupling_hz(self):
        return self.coupling_without_hz(())

    def coupling_without_hz(self, nuclei):
        return sum(
            j
            * (self.nuclei[a] not in nuclei and self.nuclei[b] not in nuclei)
            * self.operator(axis, a)
            @ self.operator(axis, b)
            for j, (a, b) in zip(self.j_hz, combinations(self.spins, 2), strict=True)
            for axis in ("xyz" if self.nuclei[a] == self.nuclei[b] else "z")
        )

    @cached_property
    def relaxation(self):
        total = sum(
            self.flips[k] * damping(self.operator("+", k))
            + 2 * self.dephasing[k] * damping(self.operator("z", k))
            for k in self.spins
        )
        if self.dipolar:
            ip, sp, iz, sz = (self.operator(axis, k) for axis in "+z" for k in (0, 1))
            # Fast tumbling: W0 : W1 : W2 = 2 : 3 : 12.
            jumps = (ip @ sp.T, iz @ sz, ip @ sz, iz @ sp, ip @ sp)
            for weight, jump in zip((0.2, 1.6, 1.2, 1.2, 1.2), jumps, strict=True):
                total = total + weight * self.dipolar * damping(jump)
        return total

    def rate(self, a, b=None):
        b = a if b is None else b
        return np.vdot(a, self.relaxation @ b.ravel()).real / np.linalg.norm(a) / np.linalg.norm(b)

    def matrix(self, names):
        """R between Pauli products such as XZ."""
        operators = [reduce(np.kron, [HALF[c] for c in name.lower()]) for name in names]
        return np.array([[self.rate(a, b) for b in operators] for a in operators])

    @property
    def t1_s(self):
        return [1 / self.rate(self.operator("z", k)) for k in self.spins]

    @property
    def t2_s(self):
        names = [product(*("X" if k == spin else "IZ" for k in self.spins)) for spin in self.spins]
        return [1 / np.diag(self.matrix(map("".join, own))).mean() for own in names]
