"""What a given change of the line amplitudes would do to the fit, to first order."""

from dataclasses import dataclass

import numpy as np

from acquisition.generator.errors import GeneratorErrors
from acquisition.generator.fit import Relaxation
from nmrqpt.arrays import Array


@dataclass(frozen=True, eq=False)
class Influences:
    """For k changes z of the whitened data, with the fit's residual r, Jacobian J and covariance C.

    whole: (k,) zᵀz. curvature: (k, k) zᵀz − zᵀJ C Jᵀz, the χ² that the fit cannot absorb.
    scores: (k,) zᵀr. along_modes: (modes, k), how far the fit moves along each of its error modes.
    """

    whole: Array
    curvature: Array
    scores: Array
    along_modes: Array

    @property
    def left(self) -> Array:
        """(k,) the diagonal of `curvature`."""
        return np.diag(self.curvature)


def influences(relaxation: Relaxation, changes: Array) -> Influences:
    """changes: (rows, 2L, k), of the spins' own amplitudes."""
    fit, count = relaxation.fit, changes.shape[2]
    errors = GeneratorErrors.of(fit, relaxation.system)
    assert fit.modes.nuisance is not None
    fisher, slope = relaxation.last.weighted.normal_equations(
        relaxation.generator, errors.directions, fit.nuisance, changes
    )
    modes = np.hstack([errors.loadings, fit.modes.nuisance])
    along = modes @ fisher[:-count, -count:]
    whole = fisher[-count:, -count:]
    # Modes that were widened, as for a rival valley, would absorb more than all of a change.
    sizes, axes = np.linalg.eigh(modes @ fisher[:-count, :-count] @ modes.T)
    absorbed = axes.T @ along / np.sqrt(np.maximum(sizes, 1))[:, None]
    return Influences(np.diag(whole), whole - absorbed.T @ absorbed, slope[-count:], along)
