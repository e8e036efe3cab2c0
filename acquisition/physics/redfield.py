"""Redfield's R for a rigid molecule that tumbles isotropically, and for random fields.

Each R is real, symmetric and (d², d²), in 1/s between the operators of `hermitian_basis`, the
identity first. Those of independent mechanisms add up.

A dipolar coupling or a shift anisotropy u is a tensor of rank 2, with the strength sᵤ in rad/s.
Two of them, whose axes make the angle θ, give (Redfield, IBM J. Res. Dev. 1, 19 (1957))

    Rρ = sᵤ sᵥ P₂(cos θ)/5 · Σₘ Σ_ω J(ω) [Tᵤ(m, ω)†, [Tᵥ(m, ω), ρ]],    J(ω) = τ/(1 + ω²τ²),

where T(m, ω) is the part of the spin operator's component m that precesses at ω. Spins of one
nucleus count as having one Larmor frequency.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations, product

import numpy as np
from numpy.typing import ArrayLike

from acquisition.physics.spins import GYROMAGNETIC_MHZ_PER_T, spin_operator
from nmrqpt.arrays import Array
from nmrqpt.bases import coefficients, hermitian_basis

_MU0_HBAR_OVER_4PI = 1.054571817e-41

Interaction = tuple[int, ...]
"""Two spins for their dipolar coupling, or one for its shift anisotropy."""


@dataclass(frozen=True)
class Anisotropy:
    """An axial shift tensor: δ∥ − δ⊥ in ppm, and the direction of its axis in the molecule."""

    spin: int
    ppm: float
    axis: tuple[float, float, float]


def tumbling(
    nuclei: Sequence[str],
    mhz: float,
    correlation_time_s: float,
    positions_angstrom: ArrayLike,
    anisotropies: Sequence[Anisotropy] = (),
) -> Array:
    """R of all dipolar couplings and shift anisotropies, with their cross-correlations.

    mhz: the first nucleus's Larmor frequency. positions_angstrom: (spins, 3).

    >>> r = tumbling(["1H", "13C"], 300, 1e-12, [(0, 0, 0), (0, 0, 1.09)])
    >>> print(f"{r[3, 3]:.4f}")  # the carbon's 1/T1
    0.0215
    """
    positions, larmor = np.asarray(positions_angstrom, dtype=float), larmor_rad_s(nuclei, mhz)
    tensors: list[tuple[Interaction, float, Array]] = []
    for a, b in combinations(range(len(nuclei)), 2):
        bond = positions[b] - positions[a]
        length = float(np.linalg.norm(bond))
        tensors.append(((a, b), dipolar_rad_s(nuclei[a], nuclei[b], length), bond / length))
    for shift in anisotropies:
        axis = np.array(shift.axis) / np.linalg.norm(shift.axis)
        tensors.append(((shift.spin,), 1e-6 * shift.ppm * larmor[shift.spin], axis))
    relaxation = np.zeros((4 ** len(nuclei),) * 2)
    for (u, size_u, axis_u), (v, size_v, axis_v) in product(tensors, repeat=2):
        amplitude = size_u * size_v * (3 * (axis_u @ axis_v) ** 2 - 1) / 2 * correlation_time_s
        for frequency, matrix in spectral_terms(nuclei, mhz, u, v):
            relaxation += amplitude / (1 + (frequency * correlation_time_s) ** 2) * matrix
    return relaxation


def random_fields(
    nuclei: Sequence[str], rates_per_s: Sequence[float], correlation: float = 0.0
) -> Array:
    """R of fast, isotropic fields, which give each spin 1/T1 = 1/T2 = its entry of `rates_per_s`.

    correlation: that of the fields at any two spins of one nucleus, from −1 to 1.
    """
    rates = np.sqrt(np.outer(rates_per_s, rates_per_s))
    return np.asarray(
        sum(
            rates[a, b] * (1 if a == b else correlation) * field_term(len(nuclei), a, b, "XYZ") / 2
            for a, b in product(range(len(nuclei)), repeat=2)
            if nuclei[a] == nuclei[b]
        )
    )


def dephasing(rates_per_s: Sequence[float], correlation: float = 0.0) -> Array:
    """R of fields along z alone, which add `rates_per_s` to each spin's 1/T2 and nothing to 1/T1.

    correlation: that of the fields at any two spins, from −1 to 1.
    """
    count, rates = len(rates_per_s), np.sqrt(np.outer(rates_per_s, rates_per_s))
    return np.asarray(
        sum(
            rates[a, b] * (1 if a == b else correlation) * field_term(count, a, b, "Z")
            for a, b in product(range(count), repeat=2)
        )
    )


def larmor_rad_s(nuclei: Sequence[str], mhz: float) -> Array:
    """(spins,) γB₀ with the sign of γ, in the field where the first nucleus has `mhz`."""
    gammas = np.array([GYROMAGNETIC_MHZ_PER_T[nucleus] for nucleus in nuclei])
    return np.asarray(2e6 * np.pi * mhz * gammas / abs(gammas[0]))


def dipolar_rad_s(first: str, second: str, distance_angstrom: float) -> float:
    """b = μ₀ħγ₁γ₂/4πr³ for two nuclei, such as "1H" and "13C"."""
    gammas = (2e6 * np.pi) ** 2 * GYROMAGNETIC_MHZ_PER_T[first] * GYROMAGNETIC_MHZ_PER_T[second]
    return _MU0_HBAR_OVER_4PI * gammas / (1e-10 * distance_angstrom) ** 3


def spectral_terms(
    nuclei: Sequence[str], mhz: float, u: Interaction, v: Interaction
) -> list[tuple[float, Array]]:
    """Frequencies ω in rad/s and matrices K, with R = sᵤ sᵥ P₂(cos θ) Σ J(ω) K.

    The strength s is b for a dipolar coupling, and γB₀Δδ for an anisotropy. Where u and v differ,
    the whole cross-correlation is twice this, since (v, u) gives the same.
    """
    kinds = list(dict.fromkeys(nuclei))
    larmor = larmor_rad_s(kinds, mhz)
    first, second = (_components(tuple(nuclei), interaction) for interaction in (u, v))
    terms = []
    for orders in sorted(first.keys() & second.keys()):
        copies = 2 if sum(orders) else 1  # the component −m gives the same as m
        matrix = copies / 5 * _double_commutator(first[orders], second[orders])
        terms.append((abs(float(larmor @ orders)), matrix))
    return terms


def field_term(count: int, a: int, b: int, axes: str) -> Array:
    """The symmetric part of ρ → Σ [Iₐ, [I_b, ρ]], summed over `axes`, for `count` spins."""
    return np.asarray(
        sum(
            _double_commutator(*(_commutator(spin_operator(count, axis, k)) for k in (a, b)))
            for axis in axes
        )
    )


@cache
def _components(nuclei: tuple[str, ...], spins: Interaction) -> dict[tuple[int, ...], Array]:
    """The commutator with each T(m ≥ 0, ω), by the coherence order that it adds to each nucleus."""
    count = len(nuclei)
    z = [spin_operator(count, "Z", k) for k in range(count)]
    up = [spin_operator(count, "X", k) + 1j * spin_operator(count, "Y", k) for k in range(count)]
    if len(spins) == 2:
        a, b = spins
        flip_flop = up[a] @ up[b].T + up[a].T @ up[b]
        raising = up[a] @ z[b] + z[a] @ up[b] + up[a] @ up[b]
        tensor = 2 * z[a] @ z[b] - flip_flop / 2 + np.sqrt(3 / 2) * raising
    else:
        tensor = 2 / 3 * z[spins[0]] + up[spins[0]] / np.sqrt(6)
    # The components are added up above, and come apart again by their coherence orders.
    numbers = np.array(
        [
            sum(np.diag(z[k]).real for k in range(count) if nuclei[k] == kind)
            for kind in dict.fromkeys(nuclei)
        ]
    ).T
    orders = np.round(numbers[:, None] - numbers).astype(int)
    return {
        tuple(order.tolist()): _commutator(tensor * (orders == order).all(axis=2))
        for order in np.unique(orders[tensor != 0], axis=0)
    }


def _commutator(operator: Array) -> Array:
    """(d², d²), complex: ρ → [A, ρ] in `hermitian_basis`."""
    basis = hermitian_basis(len(operator))
    return coefficients(operator @ basis - basis @ operator).T


def _double_commutator(first: Array, second: Array) -> Array:
    """ρ → [A†, [B, ρ]] from the two commutators, without the part that only shifts frequencies."""
    matrix = (first.conj().T @ second).real
    return np.asarray((matrix + matrix.T) / 2)
