"""What the data alone say of R: independent measurements along orthonormal directions."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from nmrqpt import Fit
from nmrqpt.arrays import Array

# A prior that supplies the share s of a direction's precision moves it by up to √s error bars.
# Below a fifth that is under half an error bar; above it, the direction is not used at all.
_LARGEST_PRIOR_SHARE = 0.2
# An eigenvalue of a covariance below this share of the largest is rounding error.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Measured:
    """directions · R.ravel() = values ± sigmas, with independent errors.

    directions: (m, d⁴), orthonormal rows. values, sigmas: (m,) in 1/s.
    mean_rate: the mean of R's diagonal, which sets the scale of every rate.
    """

    directions: Array
    values: Array
    sigmas: Array
    mean_rate: float

    def widened(self, share: float) -> Self:
        """With one more error in each direction, of this share of the mean rate."""
        return replace(self, sigmas=np.hypot(self.sigmas, share * self.mean_rate))


def measured_directions(fit: Fit) -> Measured:
    """The directions of R that the data fix, free of those that a prior holds.

    With the modes as the rows of M, R's covariance is MᵀM. It is singular outside the fitted
    structure, and only its span is used. Within that, coordinates of unit variance are turned until
    the prior's part of the covariance is diagonal too. Leaving out those that the prior dominates
    lets them take any value, so they can neither support a mechanism nor contradict one.
    """
    modes = fit.modes.relaxation.reshape(len(fit.modes.relaxation), -1)
    variances, mixing = np.linalg.eigh(modes @ modes.T)
    spanned = variances > _ROUNDING * variances[-1]
    variances, mixing = variances[spanned], mixing[:, spanned]
    prior_shares, turn = np.linalg.eigh(mixing.T * fit.modes.range_share @ mixing)
    whitening = turn[:, prior_shares < _LARGEST_PRIOR_SHARE].T @ (mixing / variances).T @ modes
    _, precisions, directions = np.linalg.svd(whitening, full_matrices=False)
    mean_rate = float(np.diag(fit.matrix)[1:].mean())
    return Measured(directions, directions @ fit.matrix.ravel(), 1 / precisions, mean_rate)
