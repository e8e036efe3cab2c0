"""What is in the tube."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import hadamard

from acquisition.physics.spins import SpinSystem
from nmrqpt.arrays import Array
from nmrqpt.superoperators import to_real, vec


@dataclass(frozen=True)
class Impurity:
    """A foreign line. Its size, where one of our lines is ½, varies from FID to FID."""

    offset_hz: float
    size: float
    rate_per_s: float = 1.0
    variation: float = 0.3


@dataclass(frozen=True, eq=False)
class Sample:
    """relaxation: the real form (d², d²) of R, in 1/s."""

    system: SpinSystem
    relaxation: Array
    impurities: tuple[Impurity, ...] = ()


def dibromothiophene() -> Sample:
    """The protons of the paper, with R rebuilt from its appendix and the carrier between them."""
    populations = np.zeros((4, 4))  # between II, IZ, ZI and ZZ
    populations[1:, 1:] = np.diag([0.1784, 0.1780, 0.3061])
    populations[[1, 1, 2], [2, 3, 3]] = populations[[2, 3, 3], [1, 1, 2]] = -2e-4, -0.0097, 0.0089
    coherences = np.zeros((4, 4))
    # The paper prints twice these rates.
    coherences[np.triu_indices(4, 1)] = (
        np.array([0.7890, 0.7757, 1.2872, 0.5033, 0.7426, 0.7283]) / 2
    )
    relaxation = np.diag(vec(coherences + coherences.T))
    diagonal = np.flatnonzero(vec(np.eye(4)))
    relaxation[np.ix_(diagonal, diagonal)] = hadamard(4) @ populations @ hadamard(4) / 4
    system = SpinSystem(("H1", "H2"), ("1H", "1H"), ((0, 1),), np.array([80.815, -80.815, 5.77]))
    return Sample(system, to_real(relaxation))
