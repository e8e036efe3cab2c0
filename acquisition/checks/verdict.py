"""The one rule by which a check passes: |measured − predicted| ≤ allowed."""

import numpy as np

from acquisition.checks.kind import Reading
from acquisition.results.model import Comparison
from nmrqpt import SIGNIFICANT_SIGMAS, Estimate
from nmrqpt.arrays import Array

# An allowed range is flat, so its edge lies this many σ out, and nothing lies beyond.
_RANGE_SIGMAS = 3**0.5
# Error bars that allow this much by themselves would hide a sample that relaxes 20 % faster.
_INCONCLUSIVE = 0.16
# A curve whose shape differs from the prediction's has a wider error bar, but beyond this factor
# that must not excuse a difference.
_MOST_WIDENING = 3.0
# The degrees of freedom that each curve's own fit takes: those of A + B exp(−t/T).
_CURVE_PARAMETERS = 3


def compare(
    measured: Reading,
    predicted: Reading,
    sigmas: Array,
    errors: tuple[float, float],
    tolerance: float,
    timed: bool = True,
) -> Comparison:
    """allowed² = (tolerance · predicted)² + (3.3 σ of the noise in both)² + (the range's edge)².

    The measured σ is first widened by the root of the curves' reduced χ², if that is above 1. A
    time whose margin exceeds half of it passes however long it is measured to be.

    sigmas: (spins,) of each point of the curves. errors: the prediction's σ from the allowed range
    of undetermined rates, and from noise. timed: False if the rows' times are in doubt.
    """
    # Neither curve need be one exponential; only where they differ in shape is there scatter.
    used = measured.gradient.any(axis=1)
    scatter = ((measured.residuals - predicted.residuals) / sigmas[:, None])[used]
    dof = max(scatter.size - _CURVE_PARAMETERS * int(used.sum()), 1)
    widening = max(float(np.sum(scatter**2)) / dof, 1.0) ** 0.5
    sigma = float(np.linalg.norm(measured.gradient * sigmas[:, None]))
    if not timed:
        sigma = max(sigma, abs(measured.value), abs(predicted.value))
    sigma_range, sigma_noise = errors
    noise = np.hypot(sigma * min(widening, _MOST_WIDENING), sigma_noise)
    margin = float(np.hypot(SIGNIFICANT_SIGMAS * noise, _RANGE_SIGMAS * sigma_range))
    wanted = max(tolerance * abs(predicted.value), predicted.floor)
    allowed, spread = float(np.hypot(wanted, margin)), float(np.hypot(sigma_range, sigma_noise))
    if predicted.unit == "s" and margin > predicted.value / 2:
        # The rate may be half as large, or less, and no time is then too long to be right.
        allowed = max(allowed, measured.value)
    conclusive = margin <= max(_INCONCLUSIVE * abs(predicted.value), 2 * predicted.floor)
    return Comparison(
        quantity=measured.name,
        unit=measured.unit,
        measured=Estimate(measured.value, sigma * widening, determined=timed),
        predicted=Estimate(predicted.value, spread, sigma_range=sigma_range),
        allowed=allowed,
        passed=abs(measured.value - predicted.value) <= allowed,
        conclusive=conclusive,
    )
