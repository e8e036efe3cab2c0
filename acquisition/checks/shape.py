"""A check's curve as a whole. One of the wrong shape can still give the right time."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import lsq_linear

from acquisition.checks.kind import CheckSeries
from acquisition.results.model import Comparison
from nmrqpt import SIGNIFICANT_SIGMAS, Estimate
from nmrqpt.arrays import Array

# Of a multiplet at equilibrium: what scan-to-scan scatter and pulses that no fitted row has
# calibrated may change in any row. Public data scatter by up to 0.04 rad.
UNPREDICTED = 0.03
# How far a sound curve may be from its prediction: in its size; in the factor on all rates, which
# its time judges; and in its start, since a poor inversion may leave a fifth of the spins alone.
_FREEDOM = np.array([0.2, 1.0, 0.4])
# A curve with a wrong time also misses by more than is allowed, but hardly by this many times.
_GROSS = 2.0
_NAME = "rms miss of the curve"


def comparison(
    series: CheckSeries,
    spin: int,
    measured: Array,
    predicted: Array,
    by_factor: Array,
    sigma: float,
    spreads: Array,
) -> Comparison:
    """The rms of measured − predicted (rows,), less what their size, rate and start explain.

    allowed² = (σ² + 0.03²)(1 + 3.3/√(2 rows))² + the mean of 3.3² σ_noise² + 3 σ_range².

    by_factor: (rows,) the prediction's derivative by a factor on R. sigma: of each point.
    spreads: (rows, 2) the prediction's σ from the allowed range of rates, and from noise.
    """
    start = np.exp(-series.rates_per_s[spin, spin] * series.times_s)
    count = 2 if series.check.kind == "cpmg" else 3
    design, free = np.transpose([predicted, by_factor, start][:count]), _FREEDOM[:count]
    left = lsq_linear(design, measured - predicted, (-free, free), method="bvls").fun
    miss, noise = float(np.sqrt(np.mean(left**2))), float(np.hypot(sigma, UNPREDICTED))
    sigma_range, sigma_noise = np.sqrt(np.mean(spreads**2, axis=0)).tolist()
    scatter = noise * (1 + SIGNIFICANT_SIGMAS / np.sqrt(2 * len(left)))
    allowed = float(
        np.linalg.norm([scatter, SIGNIFICANT_SIGMAS * sigma_noise, 3**0.5 * sigma_range])
    )
    expected = float(np.linalg.norm([noise, sigma_noise, sigma_range]))
    return Comparison(
        quantity=f"{_NAME} of {series.system.names[spin]}",
        unit="",
        measured=Estimate(miss, 0.0),
        predicted=Estimate(0.0, expected, sigma_range=sigma_range),
        allowed=allowed,
        passed=miss <= allowed,
    )


def cause(series: CheckSeries, failed: Sequence[Comparison]) -> str:
    """Why the curve has another shape; "" if it has not, or if a wrong time accounts for that."""
    curves = [each for each in failed if each.quantity.startswith(_NAME)]
    if len(curves) < len(failed) and all(c.measured.value < _GROSS * c.allowed for c in curves):
        return ""
    return (
        f"The points of EXPNO {series.check.expno} miss the predicted curve by "
        f"{max(each.measured.value for each in curves):.0%} of equilibrium, so no time "
        "read from them holds. Its list may not be the one that was used, or have two entries "
        f"exchanged; or this EXPNO is no {series.check.kind} experiment."
    )
