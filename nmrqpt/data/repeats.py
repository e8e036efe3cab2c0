"""Standard errors from a few repeats of each measurement."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma, polygamma

from nmrqpt.arrays import Array

# A variance below this is the rounding error of equal numbers near one.
_ROUNDING = 1e-24
# The range searched for the prior's degrees of freedom: from no weight to all of it.
_FEWEST_PRIOR_DOF, _MOST_PRIOR_DOF = 1e-3, 1e4
# Student's t has no variance at two degrees of freedom or fewer, so they are kept just above.
_FEWEST_DOF = 2.5


def mean_of_repeats(repeats: Array) -> Array:
    """(M, repeats, ...) → (M, ...), over the repeats that are not NaN; NaN if none is."""
    counts = np.sum(~np.isnan(repeats), axis=1)
    return np.where(counts > 0, np.nansum(repeats, axis=1) / np.maximum(counts, 1), np.nan)


def standard_errors(repeats: Array) -> Array | None:
    """σ of the mean over axis 1: (M, repeats, ...) → (M, ...), or None if nothing scatters.

    The plain s/√n will not do as a weight: with seven repeats it inflates χ² by half, so that
    good data are rejected. Each variance is therefore drawn toward a common s₀², as
    (ν₀s₀² + νs²)/(ν₀ + ν), with ν₀ and s₀² matched to the moments of ln s². This is the moderated
    variance of Smyth, Stat. Appl. Genet. Mol. Biol. 3, 3 (2004). It is then scaled so that the
    resulting Student's t has unit variance. Repeats that are NaN do not count.
    """
    counts = np.maximum(np.sum(~np.isnan(repeats), axis=1), 1)
    dof = counts - 1
    squares = np.nansum((repeats - mean_of_repeats(repeats)[:, None]) ** 2, axis=1)
    variances = squares / np.maximum(dof, 1)
    scattered = variances > _ROUNDING
    if scattered.sum() < 2:
        return None
    logarithms = np.log(variances[scattered]) - _log_bias(dof[scattered])
    excess = logarithms.var(ddof=1) - polygamma(1, dof[scattered] / 2).mean()
    if excess <= polygamma(1, _MOST_PRIOR_DOF / 2):
        return np.asarray(np.sqrt(variances[scattered].mean() / counts))
    prior_dof = brentq(
        lambda x: float(polygamma(1, x / 2) - excess), _FEWEST_PRIOR_DOF, _MOST_PRIOR_DOF
    )
    common = np.exp(logarithms.mean() + _log_bias(np.array(prior_dof)))
    moderated = (prior_dof * common + squares) / (prior_dof + dof)
    total_dof = np.maximum(prior_dof + dof, _FEWEST_DOF)
    return np.asarray(np.sqrt(moderated * total_dof / (total_dof - 2) / counts))


def _log_bias(dof: Array) -> Array:
    """The mean of ln(χ²/dof)."""
    return np.asarray(digamma(dof / 2) - np.log(dof / 2))
