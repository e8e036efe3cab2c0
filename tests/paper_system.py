"""The paper's two protons, rebuilt from the matrices printed in its appendix."""

import numpy as np
from scipy.linalg import expm

from nmrqpt.bases import pauli
from nmrqpt.superoperators import commutator, from_real, to_real

TIMES_S = np.array([0.4, 0.8, 1.6, 3.2])
T1_TRANSITION = np.array(
    [
        [0, 0, 0, 0],
        [0, 0.1780, -0.0002, 0.0089],
        [0, -0.0002, 0.1784, -0.0097],
        [0, 0.0089, -0.0097, 0.3061],
    ]
)
T2_ZEEMAN_DOUBLED = np.array(
    [
        [0, 0.7890, 0.7757, 1.2872],
        [0.7890, 0, 0.5033, 0.7426],
        [0.7757, 0.5033, 0, 0.7283],
        [1.2872, 0.7426, 0.7283, 0],
    ]
)
HADAMARD = np.array([[1, 1, 1, 1], [1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]]) / 2


def hamiltonian(offset1_hz=161.63, offset2_hz=0.0, j_hz=5.77):
    zeeman = offset1_hz * pauli("ZI") + offset2_hz * pauli("IZ")
    return np.pi * (zeeman + j_hz / 2 * (pauli("XX") + pauli("YY") + pauli("ZZ")))


def relaxation():
    matrix = np.diag(T2_ZEEMAN_DOUBLED.ravel() / 2).astype(complex)
    populations = np.arange(4) * 5
    matrix[np.ix_(populations, populations)] = HADAMARD @ T1_TRANSITION @ HADAMARD
    return matrix


def propagators(h, r, times=TIMES_S, noise=0.0, seed=0):
    """Exact propagators by SciPy's expm, with Gaussian noise below the trace row."""
    real = to_real(expm(-(1j * commutator(h) + r) * np.asarray(times)[:, None, None]))
    real[:, 1:] += np.random.default_rng(seed).normal(0, noise, real[:, 1:].shape)
    return from_real(real)
