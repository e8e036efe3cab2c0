"""The Cramér–Rao bound for secular relaxation, by a route that shares nothing with the fit."""

import numpy as np
from scipy.linalg import expm_frechet, orth

from nmrqpt.bases import hermitian_basis
from nmrqpt.superoperators import precession, to_real


def cramer_rao(hamiltonian, relaxation, times, noise):
    """The least rms ‖δR‖ of an unbiased fit of H and a symmetric R that commutes with it."""
    turn = precession(hamiltonian)
    size = len(turn)
    # Symmetric matrices that commute with H: projectors on its sectors of equal |frequency|.
    frequencies, vectors = np.linalg.eigh(1j * turn[1:, 1:])
    pairs = np.argwhere(np.abs(frequencies[:, None] - frequencies) < 1e-6)
    outer = np.einsum("ak,bk->kab", vectors[:, pairs[:, 0]], vectors[:, pairs[:, 1]].conj())
    parts = np.concatenate([outer.real, outer.imag])
    parts = np.pad(parts + parts.swapaxes(1, 2), ((0, 0), (1, 0), (1, 0)))
    rates = orth(parts.reshape(len(parts), -1).T, rcond=1e-8).T.reshape(-1, size, size)
    directions = [*rates, *precession(hermitian_basis(len(hamiltonian))[1:])]
    generator = turn + to_real(relaxation)
    jacobian = np.array(
        [np.ravel([expm_frechet(-t * generator, -t * e)[1] for t in times]) for e in directions]
    )
    covariance = noise**2 * np.linalg.inv(jacobian @ jacobian.T)
    return np.sqrt(np.trace(covariance[: len(rates), : len(rates)]))
