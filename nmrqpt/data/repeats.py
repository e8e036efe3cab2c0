"""Standard errors from a few repeats of each measurement."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma, polygamma

from nmrqpt.arrays import Array

_ROUNDING = 1e-24
_LARGEST_DOF = 1e4


def standard_errors(repeats: Array) -> Array | None:
    """σ of the mean over axis 1: (M, repeats, ...) → (M, ...), or None if nothing scatters.

    The plain s/√n will not do as a weight: with seven repeats it inflates χ² by half, so that
    good data are rejected. Each variance is therefore drawn toward the common one, as far as the
    entries resemble each other (an inverse-χ² prior, matched to the moments of log s²), and then
    scaled so that the resulting Student's t has unit variance.
    """
    count = repeats.shape[1]
    if count < 2:
        return None
    variances, dof = repeats.var(axis=1, ddof=1), count - 1
    scattered = variances[variances > _ROUNDING]
    if len(scattered) < 2:
        return None
    logarithms = np.log(scattered) - _log_bias(dof)
    excess = logarithms.var(ddof=1) - polygamma(1, dof / 2)
    if excess <= polygamma(1, _LARGEST_DOF / 2):
        return np.full(variances.shape, np.sqrt(scattered.mean() / count))
    prior_dof = brentq(lambda x: float(polygamma(1, x / 2) - excess), 1e-3, _LARGEST_DOF)
    common = np.exp(logarithms.mean() + _log_bias(prior_dof))
    moderated = (prior_dof * common + dof * variances) / (prior_dof + dof)
    total_dof = max(prior_dof + dof, 2.5)
    return np.asarray(np.sqrt(moderated * total_dof / (total_dof - 2) / count))


def _log_bias(dof: float) -> float:
    """The mean of log(χ²/dof)."""
    return float(digamma(dof / 2) - np.log(dof / 2))
