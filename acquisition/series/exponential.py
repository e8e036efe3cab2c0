"""Least-squares fits of a·exp(−t/T), with a free final level for a recovery."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.optimize import least_squares

from nmrqpt.arrays import Array


@dataclass(frozen=True, eq=False)
class Exponential:
    """y(t) = level + amplitude · exp(−(t − start_s)/time_s), where start_s is the shortest delay.

    residuals: (M,). noise_p: the chance that noise alone leaves residuals as large.
    """

    time_s: float
    sigma_s: float
    amplitude: float
    level: float
    start_s: float
    residuals: Array
    freedom: int
    noise_p: float

    def __call__(self, times_s: Array) -> Array:
        decay = np.exp((self.start_s - times_s) / self.time_s)
        return np.asarray(self.level + self.amplitude * decay)

    @property
    def scatter(self) -> float:
        """The standard deviation of one point about the curve."""
        return float(np.linalg.norm(self.residuals) / np.sqrt(self.freedom))


def fit_exponential(times_s: Array, values: Array, noise: float, recovers: bool) -> Exponential:
    """Fit (M,) values. Only T is searched for, on ever finer grids, so no guess can mislead."""
    elapsed = times_s - times_s.min()
    grid = np.geomspace(elapsed[elapsed > 0].min() / 10, 100 * elapsed.max(), 200)
    for _ in range(5):
        shapes = np.exp(-elapsed / grid[:, None])
        if recovers:
            shapes -= shapes.mean(axis=1, keepdims=True)
        amplitudes = shapes @ values / np.sum(shapes**2, axis=1)
        misfit = values - recovers * values.mean() - amplitudes[:, None] * shapes
        best = int(np.argmin(np.sum(misfit**2, axis=1)))
        time_s, amplitude, residuals = float(grid[best]), float(amplitudes[best]), misfit[best]
        grid = np.geomspace(grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)], 31)
    decay = np.exp(-elapsed / time_s)
    level = float(np.mean(values - amplitude * decay)) if recovers else 0.0

    # The first column is the derivative by ln T, for unit amplitude.
    jacobian = np.column_stack([decay * elapsed / time_s, decay, np.ones_like(decay)])
    jacobian = jacobian[:, : 2 + recovers]
    freedom = len(values) - jacobian.shape[1]
    noise_p = float(special.chdtrc(freedom, residuals @ residuals / noise**2))
    spread = _spread(jacobian, values - residuals, residuals, noise, noise_p)
    sigma_s = time_s * spread / max(abs(amplitude), 1e-6 * noise)
    return Exponential(
        time_s, sigma_s, amplitude, level, float(times_s.min()), residuals, freedom, noise_p
    )


def _spread(jacobian: Array, curve: Array, residuals: Array, noise: float, noise_p: float) -> float:
    """σ of the first parameter, from the noise and from any scatter beyond it.

    The excess may be alike in all rows, or proportional to the signal as a change of gain is;
    a few points cannot tell which, so the worse case counts.
    """
    inverse = np.linalg.pinv(jacobian, rcond=1e-14)
    unexplained = 1 - np.einsum("ij,ji->i", jacobian, inverse)
    freedom = len(curve) - jacobian.shape[1]
    excess = max(residuals @ residuals - freedom * noise**2, 0.0)
    variance = excess * (inverse[0] @ inverse[0]) / freedom
    if noise_p < 0.02:
        if (share := unexplained @ curve**2) > 0:
            variance = max(variance, excess * (inverse[0] ** 2 @ curve**2) / share)
        # Known from few points only: Student's t keeps 95 % within two σ.
        variance *= (special.stdtrit(freedom, 0.97725) / 2) ** 2
    return float(np.sqrt(variance + noise**2 * (inverse[0] @ inverse[0])))


@dataclass(frozen=True, eq=False)
class Rival:
    """A richer model. p: the chance of so great a gain if one exponential were the truth."""

    parameters: Array
    amplitudes: Array
    p: float


def stretched(times_s: Array, values: Array, single: Exponential, recovers: bool) -> Rival | None:
    """exp(−(t/T)^β); the parameters are T and β."""

    def shapes(parameters: Array) -> Array:
        return np.asarray(np.exp(-((times_s[:, None] / parameters[0]) ** parameters[1])))

    return _rival(shapes, [[single.time_s, 1.0]], values, single, recovers, extra=1)


def double(times_s: Array, values: Array, single: Exponential, recovers: bool) -> Rival | None:
    """Two exponentials; the parameters are their times, the amplitudes those at the first delay."""

    def shapes(parameters: Array) -> Array:
        return np.asarray(np.exp((single.start_s - times_s[:, None]) / parameters))

    ratios = ((0.05, 1.2), (0.5, 2.0), (0.8, 10.0))
    starts = [[single.time_s * fast, single.time_s * slow] for fast, slow in ratios]
    return _rival(shapes, starts, values, single, recovers, extra=2)


def _rival(
    shapes: Callable[[Array], Array],
    starts: list[list[float]],
    values: Array,
    single: Exponential,
    recovers: bool,
    extra: int,
) -> Rival | None:
    freedom = single.freedom - extra
    if freedom < 1:
        return None
    scale = np.linalg.norm(single.residuals)

    def solve(logarithms: Array) -> tuple[Array, Array]:
        design = shapes(np.exp(np.clip(logarithms, centre - reach, centre + reach)))
        columns = np.column_stack([design, np.ones(len(design))]) if recovers else design
        amplitudes = np.linalg.lstsq(columns, values)[0]
        return (columns @ amplitudes - values) / scale, amplitudes[: design.shape[1]]

    centre, reach = np.log(starts).mean(axis=0), np.array([7.0, 7.0 if extra == 2 else 2.0])
    start = np.log(starts[np.argmin([np.linalg.norm(solve(np.log(one))[0]) for one in starts])])

    def misfit_at(logarithms: Array) -> Array:
        return solve(logarithms)[0]

    found = least_squares(misfit_at, start, method="lm", ftol=1e-4, max_nfev=90).x
    misfit, amplitudes = solve(found)
    left = float(np.clip(misfit @ misfit, 1e-30, 1.0))
    p = special.fdtrc(extra, freedom, (1 - left) / extra / (left / freedom))
    return Rival(np.exp(np.clip(found, centre - reach, centre + reach)), amplitudes, float(p))
