"""A spin system, its Hamiltonian and its spectral lines."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from math import isqrt
from typing import Self

import numpy as np

from nmrqpt.arrays import Array, dagger
from nmrqpt.bases import coefficients, hermitian_basis, pauli

GYROMAGNETIC_MHZ_PER_T = {
    "1H": 42.577478,
    "3H": 45.4148,
    "13C": 10.7084,
    "15N": -4.3173,
    "19F": 40.0776,
    "29Si": -8.4655,
    "31P": 17.2515,
    "77Se": 8.1573,
    "119Sn": -15.966,
    "195Pt": 9.292,
}


def sign_of(nucleus: str) -> int:
    """The sign of γ. A console sees a spin of negative γ turned by 180° about x."""
    return 1 if GYROMAGNETIC_MHZ_PER_T[nucleus] > 0 else -1


def relative_gammas(nuclei: tuple[str, ...]) -> Array:
    """Each one's γ over the largest |γ|."""
    gammas = np.array([GYROMAGNETIC_MHZ_PER_T[nucleus] for nucleus in nuclei])
    return np.asarray(gammas / np.abs(gammas).max())


def spin_pauli(count: int, axis: str, *spins: int) -> str:
    """The Pauli name with `axis` on the given spins: spin_pauli(3, "Z", 0, 2) is ZIZ."""
    return "".join(axis if spin in spins else "I" for spin in range(count))


@cache
def spin_operator(count: int, axis: str, spin: int) -> Array:
    """Ix, Iy or Iz of one spin."""
    return pauli(spin_pauli(count, axis, spin)) / 2


@dataclass(frozen=True, eq=False)
class Lines:
    """The L transitions that one nucleus shows.

    frequencies_hz: (L,). gradient: (L, parameters), their change with offsets and couplings.
    elements: (L,) matrix elements of I₊. coherences: (L, d²), ⟨lower|Bₐ|upper⟩. For a negative γ,
        the FID is Tr(ρ I₋), and the coherences are their complex conjugates.
    owners: (L,) the spin that flips, or −1 for a combination line.
    A state x in `hermitian_basis` gives the FID Σ elements · (coherences x) · exp(2πi f t).
    """

    frequencies_hz: Array
    gradient: Array
    elements: Array
    coherences: Array
    owners: Array

    @property
    def detection(self) -> Array:
        """(L, d²): from a state to its complex line amplitudes."""
        return np.asarray(self.elements[:, None] * self.coherences)

    @property
    def polarisations(self) -> Array:
        """(L, d²): from a state to elements² × the difference of populations across each line.

        That is the line's share of the magnetisation along z: [I₊, I₋] for this transition alone.
        """
        basis = hermitian_basis(isqrt(self.coherences.shape[1]))
        raising = np.tensordot(self.detection, basis, 1)
        return np.asarray(coefficients(raising @ dagger(raising) - dagger(raising) @ raising).real)


@dataclass(frozen=True)
class Group:
    """A multiplet of `count` equivalent spins that is followed as a magnetisation vector."""

    name: str
    nucleus: str
    offset_hz: float
    count: int = 1


@dataclass(frozen=True, eq=False)
class SpinSystem:
    """Spins ½. `values_hz` holds each spin's offset from its carrier, then J for each pair.

    The operators and states here are those of the spins alone. `Space` adds the groups.
    decoupled: by observed nucleus, the nuclei that are decoupled during its FIDs.
    """

    names: tuple[str, ...]
    nuclei: tuple[str, ...]
    pairs: tuple[tuple[int, int], ...]
    values_hz: Array
    groups: tuple[Group, ...] = ()
    decoupled: Mapping[str, tuple[str, ...]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.names)

    def with_values(self, values_hz: Array) -> Self:
        """The same spins with other offsets and couplings."""
        return replace(self, values_hz=values_hz)

    @property
    def channels(self) -> tuple[str, ...]:
        """The different nuclei, in order of appearance."""
        return tuple(dict.fromkeys(self.members))

    @cached_property
    def members(self) -> tuple[str, ...]:
        """The nucleus of each spin, and then of each group."""
        return self.nuclei + tuple(group.nucleus for group in self.groups)

    def spins_of(self, nucleus: str) -> tuple[int, ...]:
        """The indices of the spins of one kind."""
        return tuple(k for k, kind in enumerate(self.nuclei) if kind == nucleus)

    @property
    def terms(self) -> Array:
        """∂H/∂values_hz in rad/s per Hz: (parameters, d, d)."""
        return _terms(self.nuclei, self.pairs)

    @cached_property
    def hamiltonian(self) -> Array:
        """H = 2π Σ νₖ Izₖ + 2π Σ J I·S, with Iz Sz alone between different nuclei; rad/s.

        ν enters with a minus for a nucleus of negative γ.
        """
        return np.tensordot(self.values_hz, self.terms, 1)

    @cached_property
    def relative_gammas(self) -> Array:
        """(spins,) γ over the largest |γ|."""
        return relative_gammas(self.members)[: len(self)]

    @cached_property
    def polarisations(self) -> Array:
        """(spins, d²): each spin's part of equilibrium. A proton's Z has coefficient 1."""
        operators = np.array([spin_operator(len(self), "Z", k) for k in range(len(self))])
        units = coefficients(operators).real
        return np.asarray(units * self.relative_gammas[:, None] / units.max())

    @property
    def equilibrium(self) -> Array:
        """(d²,) ρeq ∝ Σ γₖ Zₖ. Its first entry is the constant 1 that makes relaxation linear."""
        return np.asarray(np.eye(4 ** len(self))[0] + self.polarisations.sum(axis=0))

    def magnetic_numbers(self, nucleus: str) -> Array:
        """(d,) total m of one kind of spin in each Zeeman state."""
        return np.diag(sum(spin_operator(len(self), "Z", k) for k in self.spins_of(nucleus))).real

    @cached_property
    def axial(self) -> Array:
        """(channels, d) twice the total m of each kind of spin, which free evolution conserves."""
        return np.array([2 * self.magnetic_numbers(kind) for kind in dict.fromkeys(self.nuclei)])

    def lines(self, nucleus: str) -> Lines:
        """The transitions between eigenstates of the full H, in an order that does not vary."""
        silent = self.decoupled.get(nucleus, ())
        acts = [not any(self.nuclei[k] in silent for k in pair) for pair in self.pairs]
        terms = self.terms.real * np.array([True] * len(self) + acts)[:, None, None]
        hamiltonian = np.tensordot(self.values_hz, terms, 1)
        blocks, upper, lower, owners, raising = _transitions(self.nuclei, nucleus)
        energies, states = np.zeros(len(hamiltonian)), np.zeros_like(hamiltonian)
        for block in blocks:
            # Each eigenstate is filed under the Zeeman state that it turns into as J → 0.
            filed = block[np.argsort(np.diag(hamiltonian)[block], kind="stable")]
            energies[filed], states[np.ix_(block, filed)] = np.linalg.eigh(
                hamiltonian[np.ix_(block, block)]
            )
        slopes = np.einsum("ai,pab,bi->ip", states, terms, states) / (2 * np.pi)
        basis = states.T @ hermitian_basis(len(states)) @ states
        elements = (states.T @ raising @ states)[upper, lower]
        if GYROMAGNETIC_MHZ_PER_T[nucleus] < 0:
            upper, lower = lower, upper
        return Lines(
            frequencies_hz=(energies[upper] - energies[lower]) / (2 * np.pi),
            gradient=slopes[upper] - slopes[lower],
            elements=elements,
            coherences=basis[:, lower, upper].T,
            owners=owners,
        )


@cache
def _terms(nuclei: tuple[str, ...], pairs: tuple[tuple[int, int], ...]) -> Array:
    count = len(nuclei)
    terms = [sign_of(nuclei[k]) * spin_operator(count, "Z", k) for k in range(count)]
    for a, b in pairs:
        axes = "XYZ" if nuclei[a] == nuclei[b] else "Z"
        terms.append(np.sum([pauli(spin_pauli(count, axis, a, b)) for axis in axes], axis=0) / 4)
    return np.reshape(2 * np.pi * np.array(terms), (-1, 2**count, 2**count))


@cache
def _transitions(
    nuclei: tuple[str, ...], nucleus: str
) -> tuple[list[Array], Array, Array, Array, Array]:
    count = len(nuclei)
    up = np.array([np.diag(spin_operator(count, "Z", k)).real > 0 for k in range(count)]).T
    kinds = list(dict.fromkeys(nuclei))
    totals = up.astype(int) @ np.array([[n == kind for kind in kinds] for n in nuclei], dtype=int)
    blocks = [np.flatnonzero((totals == row).all(axis=1)) for row in np.unique(totals, axis=0)]
    step = np.array([kind == nucleus for kind in kinds])
    upper, lower = np.nonzero((totals[:, None] - totals == step).all(axis=2))
    flipped = up[upper] != up[lower]
    owners = np.where(flipped.sum(axis=1) == 1, flipped.argmax(axis=1), -1)
    raising = np.sum(
        [
            (spin_operator(count, "X", k) + 1j * spin_operator(count, "Y", k)).real
            for k in range(count)
            if nuclei[k] == nucleus
        ],
        axis=0,
    )
    return blocks, upper, lower, owners, raising
