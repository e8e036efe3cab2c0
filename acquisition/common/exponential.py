"""The least-squares fit of one exponential, with or without a constant."""

from dataclasses import dataclass

import numpy as np

from nmrqpt.arrays import Array

# T is sought from a tenth of the first step in time to a hundred times the whole span. Outside
# that range the curve is a step or a straight line, whatever T is.
_SHORTEST, _LONGEST = 0.1, 100.0
# Each refinement is 15 times finer, so six take the first grid's 7 % to the limit of rounding.
_REFINEMENTS = 6


@dataclass(frozen=True, eq=False)
class Exponential:
    """y(t) = level + amplitude · exp(−(t − start_s)/time_s), where start_s is the earliest time.

    residuals: (M,) the values less the curve.
    gradient: (M,) ∂T/∂yᵢ to first order, so that var T = gradient · cov(y) · gradient.
    leverage: (M,) the diagonal of the hat matrix J (JᵀJ)⁻¹ Jᵀ.
    freedom: the number of points less the number of parameters.
    """

    time_s: float
    amplitude: float
    level: float
    start_s: float
    residuals: Array
    gradient: Array
    leverage: Array
    freedom: int

    def __call__(self, times_s: Array) -> Array:
        """The curve at these times."""
        decay = np.exp((self.start_s - times_s) / self.time_s)
        return np.asarray(self.level + self.amplitude * decay)

    @property
    def rss(self) -> float:
        """The residual sum of squares."""
        return float(self.residuals @ self.residuals)

    @property
    def scatter(self) -> float:
        """The standard deviation of one point about the curve, √(rss/freedom)."""
        return float(np.sqrt(self.rss / self.freedom))


def fit_exponential(times_s: Array, values: Array, constant: bool) -> Exponential:
    """Fit A exp(−t/T) to (M,) real values, with a free level added if `constant`.

    The linear parameters are solved for at each T (variable projection), and T is found on ever
    finer grids, so no first guess can mislead. At least two of the times must differ.

    >>> times_s = np.array([0.0, 1.0, 2.0, 4.0, 8.0])
    >>> round(fit_exponential(times_s, 1 - 2 * np.exp(-times_s / 3), constant=True).time_s, 6)
    3.0
    """
    elapsed = times_s - times_s.min()
    target = values - values.mean() if constant else values
    grid = np.geomspace(_SHORTEST * elapsed[elapsed > 0].min(), _LONGEST * elapsed.max(), 200)
    for _ in range(1 + _REFINEMENTS):
        shapes = np.exp(-elapsed / grid[:, None])
        if constant:
            shapes -= shapes.mean(axis=1, keepdims=True)
        amplitudes = shapes @ target / np.sum(shapes**2, axis=1)
        misfit = target - amplitudes[:, None] * shapes
        best = int(np.argmin(np.sum(misfit**2, axis=1)))
        time_s, amplitude, residuals = float(grid[best]), float(amplitudes[best]), misfit[best]
        low, high = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
        grid = low * (high / low) ** np.linspace(0, 1, 31)
    decay = np.exp(-elapsed / time_s)

    # The first column is the derivative by ln T, for unit amplitude.
    columns = [decay * elapsed / time_s, decay]
    jacobian = np.column_stack([*columns, np.ones_like(decay)] if constant else columns)
    inverse = np.linalg.pinv(jacobian, rcond=1e-14)
    return Exponential(
        time_s=time_s,
        amplitude=amplitude,
        level=float(np.mean(values - amplitude * decay)) if constant else 0.0,
        start_s=float(times_s.min()),
        residuals=residuals,
        # A flat curve does not fix T: its gradient is huge, but stays finite.
        gradient=inverse[0] * time_s / (amplitude or 1e-100),
        leverage=np.einsum("ij,ji->i", jacobian, inverse),
        freedom=len(values) - jacobian.shape[1],
    )
