"""The representations of a quantum channel, from its Pauli transfer matrix T (d², d²).

T[a, b] = Tr(Pₐ Λ(P_b))/d and Λ(ρ) = Σ χ[a, b] Pₐ ρ P_b, over the plain Pauli products P.
"""

from math import isqrt

import numpy as np

from nmrqpt.arrays import Array, dagger
from nmrqpt.bases import coefficients, hermitian_basis
from nmrqpt.superoperators import choi, from_real, rotation, to_real, vec

# A part of T this small changes no digit that an NMR experiment can give.
_NEGLIGIBLE, _MOST_ROUNDS = 1e-6, 300


def chi_matrix(transfer: Array) -> Array:
    """χ, for stacks too: (..., d², d²). It is Hermitian, and its trace is T[0, 0]."""
    dimension = isqrt(transfer.shape[-1])
    rows = vec(hermitian_basis(dimension))
    return np.asarray(rows.conj() @ choi(from_real(transfer)) @ rows.T / dimension)


def transfer_matrix(kraus: Array) -> Array:
    """T of ρ → Σ K ρ K†, for Kraus operators (k, d, d)."""
    return to_real(choi(vec(kraus).T @ vec(kraus).conj()))


def process_fidelity(transfer: Array, target: Array) -> Array:
    """Tr(T₀ᵀT)/d² with the T₀ of a unitary (d, d): (..., d², d²) → (...)."""
    return np.asarray(np.sum(rotation(target) * transfer, axis=(-2, -1)) / target.size)


def average_fidelity(process: float, dimension: int) -> float:
    """The mean over pure states, (d F + 1)/(d + 1) (Nielsen, Phys. Lett. A 303, 249, 2002)."""
    return (dimension * process + 1) / (dimension + 1)


def nearest_unitary(transfer: Array) -> tuple[Array, Array]:
    """The unitary factor (..., d, d) of the largest Kraus operator, and that operator's weight."""
    weights, vectors = np.linalg.eigh(chi_matrix(transfer))
    left, _, right = np.linalg.svd(_operators(vectors[..., -1]))
    return left @ right, weights[..., -1]


def rotation_angles(unitary: Array) -> Array:
    """The smallest θ (..., d² − 1), in radians, with U = exp(−i Σ θ P/2) but for a phase."""
    values, vectors = np.linalg.eig(unitary)
    # The phases are counted from the middle of the widest gap between them.
    phases = np.sort(np.angle(values), axis=-1)
    gaps = np.diff(phases, axis=-1, append=phases[..., :1] + 2 * np.pi)
    cut = np.take_along_axis(phases + gaps / 2, gaps.argmax(axis=-1)[..., None], axis=-1)
    angles = np.angle(-values * np.exp(-1j * cut))
    generator = -(vectors * angles[..., None, :]) @ np.linalg.inv(vectors)
    return np.asarray(2 * coefficients(generator).real[..., 1:] / unitary.shape[-1] ** 0.5)


def positive_map(transfer: Array) -> Array:
    """Kraus operators (k, d, d), largest first, of a completely positive map near a measured T.

    It preserves the trace, and the identity as nearly as `_MOST_ROUNDS` allow.

    The nearest such map would be biased. Noise scatters the d² − 1 small eigenvalues of a good
    gate's χ about zero, and what it takes to raise the negative ones would come out of the largest,
    which is the fidelity: several error bars of it. Here the small ones pay for each other.
    """
    for _ in range(_MOST_ROUNDS):
        kraus = _kraus(transfer)
        transfer = transfer_matrix(kraus)
        edge = max(np.abs(transfer[0, 1:]).max(), np.abs(transfer[1:, 0]).max())
        if edge < _NEGLIGIBLE:
            break
        transfer[0, 1:] = transfer[1:, 0] = 0
    values, vectors = np.linalg.eigh(np.sum(dagger(kraus) @ kraus, axis=0))
    return np.asarray(kraus @ (vectors / np.sqrt(values)) @ dagger(vectors))


def _kraus(transfer: Array) -> Array:
    """From the eigenvectors of χ, with its eigenvalues made positive and their sum kept at 1."""
    values, vectors = np.linalg.eigh(chi_matrix(transfer))
    values, vectors = values[::-1], vectors.T[::-1]
    # The most negative eigenvalue shows how far the noise reaches. Those clear of it stay.
    clear = max(np.count_nonzero(values > 2 * abs(values[-1])), 1)
    clear = clear if values[:clear].sum() < 1 else 1
    values[0] = min(values[0], 1)
    # The others all give up the same amount, or all that they have.
    rest = values[clear:]
    levels = (np.cumsum(rest) - (1 - values[:clear].sum())) / np.arange(1, len(rest) + 1)
    values[clear:] = rest - levels.max(initial=-1)
    kept = values > _NEGLIGIBLE**2
    # Each operator's phase is free. The first of its largest terms is made positive.
    leading = vectors[np.arange(len(vectors)), np.abs(vectors).round(1).argmax(axis=1)]
    vectors = vectors * (np.abs(leading) / leading)[:, None]
    return _operators(vectors[kept] * np.sqrt(values[kept, None]))


def _operators(weights: Array) -> Array:
    """Σ weights[a] Pₐ: (..., d²) → (..., d, d)."""
    dimension = isqrt(weights.shape[-1])
    return np.asarray(np.tensordot(weights, hermitian_basis(dimension), 1) * dimension**0.5)
