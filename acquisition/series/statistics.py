"""The error bar of an exponential's time, and tests of the exponential against richer models."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.optimize import least_squares

from acquisition.common.exponential import Exponential
from nmrqpt.arrays import Array

# The false-alarm rate of every test on one curve. A flag also needs an effect of some size.
SIGNIFICANCE = 0.01
_TWO_SIGMAS = special.ndtr(2.0)


def p_value(fit: Exponential, noise: float) -> float:
    """The probability that noise of this σ alone leaves residuals as large (χ² test)."""
    return float(special.chdtrc(fit.freedom, fit.rss / noise**2))


def time_sigma_s(
    fit: Exponential, values: Array, noise: float, extrapolated: bool = False
) -> float:
    """The standard deviation of T: σ² = Σ gᵢ² (noise² + eᵢ), with gᵢ = ∂T/∂yᵢ.

    e is the variance beyond the noise, from the residuals. It may be alike in all rows, or
    proportional to the signal's square as after a change of gain. A few points cannot tell which,
    so where it is significant the worse case counts, widened so that ±2σ holds 95 % under
    Student's t. If T is `extrapolated` from short delays, a smooth error would hardly show in the
    residuals, so a significant excess is taken to be fully correlated, which is M times as bad.
    """
    weights, curve = fit.gradient**2, values - fit.residuals
    excess = max(fit.rss - fit.freedom * noise**2, 0.0)
    variance = excess * weights.sum() / fit.freedom
    if p_value(fit, noise) < SIGNIFICANCE:
        if (share := (1 - fit.leverage) @ curve**2) > 0:
            variance = max(variance, excess * (weights @ curve**2) / share)
        variance *= (special.stdtrit(fit.freedom, _TWO_SIGMAS) / 2) ** 2
        if extrapolated:
            variance *= len(values)
    return float(np.sqrt(variance + noise**2 * weights.sum()))


@dataclass(frozen=True, eq=False)
class Alternative:
    """A richer model as fitted. p_value: of the F test against one exponential."""

    parameters: Array
    amplitudes: Array
    p_value: float


def stretched(
    times_s: Array, values: Array, single: Exponential, constant: bool
) -> Alternative | None:
    """exp(−(t/T)^β), with the parameters T and β; None if there are too few points."""

    def shapes(parameters: Array) -> Array:
        return np.asarray(np.exp(-((times_s[:, None] / parameters[0]) ** parameters[1])))

    return _alternative(shapes, [[single.time_s, 1.0]], values, single, constant, extra=1)


def double(
    times_s: Array, values: Array, single: Exponential, constant: bool
) -> Alternative | None:
    """Two exponentials, with their times, and their amplitudes at the first delay; or None."""

    def shapes(parameters: Array) -> Array:
        return np.asarray(np.exp((single.start_s - times_s[:, None]) / parameters))

    # First guesses: a fast minor part, two comparable parts, and a slow minor part.
    ratios = ((0.05, 1.2), (0.5, 2.0), (0.8, 10.0))
    starts = [[single.time_s * fast, single.time_s * slow] for fast, slow in ratios]
    return _alternative(shapes, starts, values, single, constant, extra=2)


def _alternative(
    shapes: Callable[[Array], Array],
    starts: list[list[float]],
    values: Array,
    single: Exponential,
    constant: bool,
    extra: int,
) -> Alternative | None:
    """Fit a model with `extra` more parameters, solving for its amplitudes at every step.

    Its p-value is that of F = ((rss₁ − rss)/extra)/(rss/freedom), with rss₁ from `single`.
    """
    freedom = single.freedom - extra
    if freedom < 1:
        return None
    scale = np.sqrt(single.rss)
    # Times stay within e⁷ ≈ 1000 of their guess, and β within e², so that nothing overflows.
    centre, reach = np.log(starts).mean(axis=0), np.array([7.0, 7.0 if extra == 2 else 2.0])

    def solve(logarithms: Array) -> tuple[Array, Array]:
        design = shapes(np.exp(np.clip(logarithms, centre - reach, centre + reach)))
        columns = np.column_stack([design, np.ones(len(design))]) if constant else design
        amplitudes = np.linalg.lstsq(columns, values)[0]
        return (columns @ amplitudes - values) / scale, amplitudes[: design.shape[1]]

    def misfit_at(logarithms: Array) -> Array:
        return solve(logarithms)[0]

    start = min(np.log(starts), key=lambda one: float(np.linalg.norm(misfit_at(one))))
    found = least_squares(misfit_at, start, method="lm", ftol=1e-4, max_nfev=90).x
    misfit, amplitudes = solve(found)
    left = float(np.clip(misfit @ misfit, 1e-30, 1.0))
    p = special.fdtrc(extra, freedom, (1 - left) / extra / (left / freedom))
    return Alternative(np.exp(np.clip(found, centre - reach, centre + reach)), amplitudes, float(p))
