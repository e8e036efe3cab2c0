"""From a relaxation superoperator to its Lindblad operators."""

from math import isqrt

import numpy as np
from scipy.linalg import qr

from nmrqpt.arrays import Array
from nmrqpt.bases import coefficients, hermitian_basis
from nmrqpt.superoperators import choi, positive_factors, relaxation_from_lindblads, vec


def projected_choi(relaxation: Array) -> Array:
    """E · Choi(−R) · E with E = 1 − |I⟩⟨I|/d. R is a Lindblad generator iff this is ⪰ 0."""
    dimension = isqrt(relaxation.shape[-1])
    identity = vec(np.eye(dimension))
    projector = np.eye(dimension**2) - np.outer(identity, identity) / dimension
    return np.asarray(projector @ choi(-relaxation) @ projector)


def kossakowski_matrix(relaxation: Array) -> Array:
    """C (d² − 1, d² − 1) of Rρ = Σ Cₐᵦ (½{BᵦBₐ, ρ} − BₐρBᵦ), for the B of `hermitian_basis`."""
    rows = vec(hermitian_basis(isqrt(len(relaxation))))[1:]
    return np.asarray(rows.conj() @ projected_choi(relaxation) @ rows.T)


def lindblad_operators(relaxation: Array) -> Array:
    """Traceless orthogonal Lₖ, largest first, each as nearly Hermitian as it can be: (k, d, d).

    ‖Lₖ‖² is an eigenvalue of the projected Choi matrix; negative ones are left out.
    """
    jumps = projected_choi(relaxation)
    # When R is symmetric, degenerate eigenvectors can be chosen Hermitian; a complex solver
    # would return an arbitrary mixture of them.
    dimension = isqrt(len(relaxation))
    units = coefficients(np.eye(dimension**2).reshape(-1, dimension, dimension).swapaxes(1, 2))
    kossakowski = units.T @ jumps @ units.conj()
    if np.abs(kossakowski.imag).max() <= 1e-12 * np.abs(kossakowski).max():
        factors = vec(positive_factors(kossakowski.real)) @ units.conj().T
        operators = factors.reshape(-1, dimension, dimension).swapaxes(1, 2)
    else:
        operators = positive_factors(jumps)
    phased = [most_hermitian(operator) for operator in _simplest(operators)]
    return np.array(phased, dtype=complex).reshape(-1, dimension, dimension)


def _simplest(operators: Array) -> Array:
    """Operators of equal norm may be mixed freely; this gives each a leading term of its own.

    A QR factorisation with pivoting does so: 0.9 X − 0.4 Y and 0.9 Y + 0.4 X become X and Y.
    """
    if not len(operators):
        return operators
    norms = np.linalg.norm(operators, axis=(1, 2))
    # Symmetry makes norms equal to rounding error; any that a fit tells apart differ by more.
    starts = np.flatnonzero(norms[1:] < (1 - 1e-10) * norms[:-1]) + 1
    groups = np.split(operators, starts)
    for k, group in enumerate(groups):
        if len(group) > 1:
            mixing = qr(np.real_if_close(coefficients(group)), mode="economic", pivoting=True)[0]
            groups[k] = np.tensordot(mixing.conj().T, group, 1)
    return np.concatenate(groups)


def most_hermitian(operator: Array) -> Array:
    """e^{iφ}L with the least ‖L − L†‖, which makes Tr L² real and positive."""
    square = np.trace(operator @ operator)
    if abs(square) > 1e-12 * np.linalg.norm(operator) ** 2:
        operator = operator * np.exp(-0.5j * np.angle(square))
        weights = coefficients(operator).real
        return np.asarray(operator * np.sign(weights[np.argmax(np.abs(weights))]))
    # Every phase is equally (un-)Hermitian, as for σ₊: make the leading coefficient real.
    weights = coefficients(operator)
    return np.asarray(operator * np.exp(-1j * np.angle(weights[np.argmax(np.abs(weights))])))


def filter_relaxation(relaxation: Array) -> Array:
    """R rebuilt from the positive part of its projected Choi matrix."""
    return relaxation_from_lindblads(positive_factors(projected_choi(relaxation)))
