"""A fit's error modes in the form that the forward model differentiates by."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from acquisition.physics.spins import SpinSystem
from nmrqpt import Fit
from nmrqpt.arrays import Array
from nmrqpt.superoperators import axial_part, precession

# Directions whose error is smaller than this share of the largest are rounding errors.
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True, eq=False)
class GeneratorErrors:
    """Error mode k changes G by Σₚ loadings[k, p] · directions[p].

    There are as many modes as the fit has parameters, but far fewer directions of G.
    """

    directions: Array
    loadings: Array
    range_share: Array

    @classmethod
    def of(cls, fit: Fit, system: SpinSystem) -> Self:
        """The fit's error modes, for the part of G that keeps each nucleus's coherence order."""
        changes = secular_in_the_lab(fit.modes.relaxation, system) + precession(
            fit.modes.hamiltonian
        )
        loadings = spanning_mixtures(changes)
        return cls(np.tensordot(loadings.T, changes, 1), loadings, fit.modes.range_share)

    def sigmas(self, slopes: Array) -> tuple[float, float]:
        """Two parts of a quantity's σ, which add in quadrature: from the range that positivity
        leaves to R, and from noise. slopes: (directions,) the quantity's derivatives."""
        squares = (self.loadings @ slopes) ** 2
        return float(np.sqrt(squares @ self.range_share)), float(
            np.sqrt(squares @ (1 - self.range_share))
        )


def spanning_mixtures(modes: Array) -> Array:
    """(K, r): the fewest orthonormal mixtures of K error modes that hold all of their variance."""
    flat = modes.reshape(len(modes), -1)
    squares, mixtures = np.linalg.eigh(flat @ flat.T)
    return np.asarray(mixtures[:, squares >= _NEGLIGIBLE**2 * squares[-1]])


def secular_in_the_lab(matrices: Array, system: SpinSystem) -> Array:
    """Real forms (..., d², d²) of R, less what changes a nucleus's coherence order.

    That part turns at the Larmor frequency in the laboratory, which no pulse train can follow.
    """
    return axial_part(matrices, system.axial / 2)
