"""Superoperators on column-stacked matrices, vec(AρB) = (Bᵀ ⊗ A) vec ρ, and their real forms.

The *real form* of a superoperator S is the matrix Tr(Bₐ S(B_b)) between orthonormal Hermitian
operators. Relaxation has the sign of a rate: dρ/dt = −i[H, ρ] − Rρ.
"""

from math import isqrt

import numpy as np

from nmrqpt.arrays import Array, dagger
from nmrqpt.bases import hermitian_basis


def vec(operators: Array) -> Array:
    """Stack columns: (..., d, d) → (..., d²)."""
    return operators.swapaxes(-1, -2).reshape(*operators.shape[:-2], operators.shape[-1] ** 2)


def unvec(vectors: Array) -> Array:
    """Undo `vec`: (..., d²) → (..., d, d)."""
    dimension = isqrt(vectors.shape[-1])
    return vectors.reshape(*vectors.shape[:-1], dimension, dimension).swapaxes(-1, -2)


def sandwich(left: Array, right: Array) -> Array:
    """ρ → left ρ right, for stacks too: (..., d, d) → (..., d², d²)."""
    outer = right.swapaxes(-1, -2)[..., :, None, :, None] * left[..., None, :, None, :]
    size = left.shape[-1] ** 2
    return np.asarray(outer.reshape(*outer.shape[:-4], size, size))


def commutator(hamiltonian: Array) -> Array:
    """ρ → [H, ρ]."""
    identity = np.eye(hamiltonian.shape[-1])
    return np.asarray(sandwich(hamiltonian, identity) - sandwich(identity, hamiltonian))


def relaxation_from_lindblads(lindblads: Array) -> Array:
    """Rρ = Σₖ ½{Lₖ†Lₖ, ρ} − Lₖ ρ Lₖ†: (k, d, d) → (d², d²)."""
    columns = vec(lindblads)
    return relaxation_from_choi(columns.T @ columns.conj())


def relaxation_from_choi(jumps: Array) -> Array:
    """R from Σₖ vec(Lₖ) vec(Lₖ)†, for stacks too. It preserves the trace by construction."""
    dimension = isqrt(jumps.shape[-1])
    split = jumps.reshape(*jumps.shape[:-2], *[dimension] * 4)
    loss = np.einsum("...jkik->...ij", split)  # Σ L†L
    identity = np.eye(dimension)
    return np.asarray((sandwich(loss, identity) + sandwich(identity, loss)) / 2 - choi(jumps))


def choi(superoperator: Array) -> Array:
    """Σᵢⱼ |i⟩⟨j| ⊗ S(|i⟩⟨j|). The reshuffle is its own inverse."""
    dimension = isqrt(superoperator.shape[-1])
    split = superoperator.reshape(*superoperator.shape[:-2], *[dimension] * 4)
    return split.swapaxes(-1, -4).reshape(superoperator.shape)


def positive_factors(hermitian: Array) -> Array:
    """Operators √κ · unvec(eigenvector) for each eigenvalue κ > 0, largest first: (k, d, d)."""
    values, vectors = np.linalg.eigh((hermitian + dagger(hermitian)) / 2)
    kept = np.flatnonzero(values > 1e-13 * np.abs(values).max())[::-1]
    return unvec((vectors[:, kept] * np.sqrt(values[kept])).T)


def kraus_operators(propagator: Array) -> Array:
    """Kₖ with P(ρ) = Σ Kₖ ρ Kₖ†, from the positive part of the Choi matrix: (k, d, d)."""
    return positive_factors(choi(propagator))


def filter_propagator(propagator: Array) -> Array:
    """The nearest completely positive map: negative Choi eigenvalues are set to zero."""
    columns = vec(kraus_operators(propagator))
    return choi(columns.T @ columns.conj())


def to_real(superoperator: Array, basis: Array | None = None) -> Array:
    """The real form, by default in `hermitian_basis`. NaN goes only to the entries it enters."""
    rows = vec(hermitian_basis(isqrt(superoperator.shape[-1])) if basis is None else basis)
    return np.ascontiguousarray(_transformed(rows.conj(), superoperator).real)


def from_real(matrix: Array, basis: Array | None = None) -> Array:
    """Undo `to_real`."""
    rows = vec(hermitian_basis(isqrt(matrix.shape[-1])) if basis is None else basis)
    return _transformed(rows.T, matrix)


def _transformed(outer: Array, matrices: Array) -> Array:
    """outer · X · outer†, in which a zero of `outer` times NaN is zero."""
    gaps = np.isnan(matrices)
    if not gaps.any():
        return np.asarray(outer @ matrices @ dagger(outer))
    reached = np.abs(outer) @ gaps @ np.abs(outer).T > 1e-12
    return np.where(reached, np.nan, outer @ np.where(gaps, 0, matrices) @ dagger(outer))


def axial_part(matrices: Array, numbers: Array) -> Array:
    """Real forms (..., d², d²), less what changes a coherence order.

    numbers: (c, d), the magnetic number of each level for each order that is to be kept.
    """
    orders = vec(numbers[:, :, None] - numbers[:, None, :])
    return to_real(from_real(matrices) * (orders[:, :, None] == orders[:, None, :]).all(axis=0))


def precession(hamiltonian: Array, basis: Array | None = None) -> Array:
    """The real, antisymmetric form of ρ → i[H, ρ]."""
    return to_real(1j * commutator(hamiltonian), basis)


def rotation(unitary: Array) -> Array:
    """The real, orthogonal form of ρ → UρU†."""
    return to_real(sandwich(unitary, dagger(unitary)))


def unitary_from(generator: Array) -> Array:
    """exp(−iK) for Hermitian K."""
    values, vectors = np.linalg.eigh(generator)
    return np.asarray((vectors * np.exp(-1j * values)) @ dagger(vectors))
