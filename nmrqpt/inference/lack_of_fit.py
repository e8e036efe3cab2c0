"""A goodness-of-fit test for propagators whose noise is not known.

A wrong frequency, or a decay that is not exponential, leaves its residual along the generator's
own eigenmodes, whereas noise falls everywhere. An F-test compares the mean squares of the two.
"""

import numpy as np
from scipy.linalg import orth
from scipy.special import fdtrc

from nmrqpt.arrays import Array
from nmrqpt.data.measurements import ROUNDING_VARIANCE
from nmrqpt.data.propagators import PropagatorData
from nmrqpt.model.generator import Generator

# The two side tests are Bonferroni-corrected by this factor, and count only below its inverse.
# They then catch gross faults, and leave the p-value of good data uniform.
_SIDE_TEST_FACTOR = 100


def lack_of_fit(data: PropagatorData, generator: Generator, dof: float) -> float:
    """The p-value of a fit with `dof` degrees of freedom; NaN if too few delays allow no test.

    The residuals r (M, d² − 1, d²) have the component aₘᵢ = leftᵢ · rₘ · rightᵢ along G's i-th
    eigenmode. Less what a change of its eigenvalue would absorb, t exp(−λᵢt), these make up
    ν = (M − 1)(d² − 1) of the degrees of freedom, and F = (Σ|a|²/ν) / ((Σr² − Σ|a|²)/(dof − ν)).
    """
    propagator, residuals = generator.propagator, data.residuals(generator)
    total = float(np.sum(residuals**2))
    if total < 100 * ROUNDING_VARIANCE * data.count:  # within ten times the rounding error
        return 1.0

    def f_test(explained: float, tested: int) -> float:
        if tested < 1 or dof - tested < 1:
            return float("nan")
        rest = max(total - explained, 1e-12 * total)
        return float(fdtrc(tested, dof - tested, explained / tested * (dof - tested) / rest))

    moving = np.argsort(np.linalg.norm(propagator.left[:, 1:], axis=1))[1:]  # all but the trace
    left, right = propagator.left[moving, 1:], propagator.right[:, moving]
    if not data.complete:
        explained, tested = _along_measured(residuals, data.weights[:, 1:] > 0, left, right)
        return f_test(explained, tested - len(moving))
    along = np.einsum("ia,mai->mi", left, residuals @ right)
    along /= np.linalg.norm(left, axis=1) * np.linalg.norm(right, axis=0)
    # Whatever a change of the eigenvalue could absorb belongs to the fit, not to this test.
    exponents = -np.outer(data.times, propagator.eigenvalues[moving])
    exponents[data.times == 0] = exponents.real.min(axis=0)
    shape = data.times[:, None] * np.exp(exponents - exponents.real.max(axis=0))
    shape /= np.linalg.norm(shape, axis=0)
    absorbable = np.sum(shape.conj() * along, axis=0)
    along -= shape * absorbable
    result = f_test(float(np.sum(np.abs(along) ** 2)), (len(data.times) - 1) * len(moving))
    # Positivity or the structure may forbid a rate or an offset that the data plainly need.
    fisher, slope = data.offset_equations(generator)
    offset = slope @ np.linalg.solve(fisher + 1e-12 * np.diag(np.diag(fisher)), slope)
    for explained in (float(np.sum(np.abs(absorbable) ** 2)), float(offset)):
        side_test = _SIDE_TEST_FACTOR * f_test(explained, len(moving))
        if side_test < 1 / _SIDE_TEST_FACTOR:
            result = float(np.fmin(result, side_test))
    return result


def _along_measured(
    residuals: Array, measured: Array, left: Array, right: Array
) -> tuple[float, int]:
    """The sum of squares in the span of the modes' measured entries, and that span's dimension."""
    patterns = np.einsum("ia,bi->abi", left, right)
    patterns = np.concatenate([patterns.real, patterns.imag], axis=2)
    explained, dimension = 0.0, 0
    for residual, mask in zip(residuals, measured, strict=True):
        span = orth(patterns[mask], rcond=1e-6)
        explained += float(np.sum((residual[mask] @ span) ** 2))
        dimension += span.shape[1]
    return explained, dimension
