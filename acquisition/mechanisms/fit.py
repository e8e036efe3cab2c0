"""Generalised least squares of the mechanisms' amplitudes, at the best correlation time.

At a given τ the model is linear, so χ² is minimised exactly at each τ of a grid, and the best is
refined. That profile of χ², rather than its curvature, says whether the data fix τ.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import chdtrc

from acquisition.mechanisms.measured import Measured
from acquisition.physics.tumbling import Model
from nmrqpt import Estimate
from nmrqpt.arrays import Array

# Anything that is claimed to be there must be this many error bars from nothing. A false distance
# is the worst outcome, and at 5 σ a correlation time is known to 10 %, so its error is Gaussian.
DETECTION_SIGMAS = 5.0

# From faster than any molecule turns to where lines are too broad to see, 12 to a decade.
_TIMES_S = np.geomspace(1e-13, 1e-6, 85)
# In mean rates. It only keeps the equations solvable: what rests on it gets an error bar far
# above any that counts as determined.
_RIDGE = 1e3
# Of the central differences: in mean rates for an amplitude, and in ln τ.
_AMPLITUDE_STEP, _LOG_TIME_STEP = 1e-6, 1e-2


@dataclass(frozen=True)
class Known:
    """What is taken as exact: τ, and b² in (rad/s)² by the index of a dipolar term."""

    correlation_time_s: float | None = None
    couplings_squared: Mapping[int, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Solution:
    """The fitted model.

    amplitudes: (T,) in 1/s. The correlation time is a result only if `time_is_fixed`.
    probes: for each of the P parameters, the amplitudes and τ a small step above and below.
    modes: (P, P) independent one-sigma changes of the parameters, in those steps.
    profile: χ² less its minimum at each τ of the grid; empty if τ is no parameter.
    residuals: (m,) measured less fitted, in 1/s.
    """

    amplitudes: Array
    correlation_time_s: float
    probes: list[tuple[tuple[Array, float], tuple[Array, float]]]
    modes: Array
    profile: Array
    chi2: float
    dof: float
    residuals: Array

    @property
    def p_value(self) -> float:
        """How often noise alone would give a larger χ²; 1 if nothing is left to test."""
        return float(chdtrc(self.dof, self.chi2)) if self.dof >= 0.5 else 1.0

    @property
    def error_scale(self) -> float:
        """The Birge ratio √(χ²/dof), if above 1, by which every error bar is widened."""
        return float(np.sqrt(max(self.chi2 / self.dof, 1.0))) if self.dof >= 0.5 else 1.0

    def estimate(self, quantity: Callable[[Array, float], float]) -> Estimate:
        """A function of the amplitudes and τ, with its error to first order."""
        slopes = [(quantity(*above) - quantity(*below)) / 2 for above, below in self.probes]
        sigma = self.error_scale * float(np.linalg.norm(self.modes @ slopes))
        return Estimate(float(quantity(self.amplitudes, self.correlation_time_s)), sigma)

    @property
    def time_is_fixed(self) -> bool:
        """Whether one valley of χ², closed on both sides, holds every τ that is not excluded."""
        if not len(self.profile):
            return False
        best = int(np.abs(np.log(_TIMES_S / self.correlation_time_s)).argmin())
        allowed = np.union1d(self._allowed(), [best])
        closed = allowed[0] > 0 and allowed[-1] < len(_TIMES_S) - 1
        return bool(closed and allowed[-1] - allowed[0] == len(allowed) - 1)

    @property
    def time_limits_s(self) -> tuple[float | None, float | None]:
        """The nearest τ below and above all that are not excluded; None for an open side."""
        allowed = self._allowed()
        if not len(allowed):
            return None, None
        below, above = allowed[0] - 1, allowed[-1] + 1
        return (
            float(_TIMES_S[below]) if below >= 0 else None,
            float(_TIMES_S[above]) if above < len(_TIMES_S) else None,
        )

    def _allowed(self) -> Array:
        return np.flatnonzero(self.profile < (DETECTION_SIGMAS * self.error_scale) ** 2)


def fit_mechanisms(model: Model, data: Measured, known: Known) -> Solution:
    """The amplitudes and the correlation time that best describe the measured directions of R."""
    seen = model.along(data.directions)
    tied = list(known.couplings_squared)
    free = [t for t in range(len(model.terms)) if t not in tied]
    ridge = 1 / (_RIDGE * data.mean_rate)

    def complete(amplitudes: Array, time_s: float) -> tuple[Array, float]:
        whole = np.empty(len(model.terms))
        whole[free] = amplitudes
        whole[tied] = [known.couplings_squared[t] * time_s for t in tied]
        return whole, time_s

    def misfit(whole: Array, time_s: float) -> Array:
        return np.asarray((data.values - whole @ seen.at(time_s)) / data.sigmas)

    def best_amplitudes(time_s: float) -> Array:
        design = np.vstack([(seen.at(time_s)[free] / data.sigmas).T, ridge * np.eye(len(free))])
        target = np.pad(misfit(*complete(np.zeros(len(free)), time_s)), (0, len(free)))
        return np.asarray(np.linalg.lstsq(design, target)[0])

    def chi2(time_s: float) -> float:
        return float(np.sum(misfit(*complete(best_amplitudes(time_s), time_s)) ** 2))

    time_s, profile = known.correlation_time_s or float(_TIMES_S[0]), np.empty(0)
    fits_time = known.correlation_time_s is None and bool(model.matrices[:, 1:].any())
    if fits_time:
        time_s, profile = _best_time(chi2)
    amplitudes = best_amplitudes(time_s)

    steps = _AMPLITUDE_STEP * data.mean_rate * np.eye(len(free))
    probes = [(complete(amplitudes + s, time_s), complete(amplitudes - s, time_s)) for s in steps]
    sizes = [_AMPLITUDE_STEP * data.mean_rate] * len(free)
    if fits_time:
        above, below = (complete(amplitudes, time_s * np.exp(k * _LOG_TIME_STEP)) for k in (1, -1))
        probes.append((above, below))
        # τ stays a parameter where it hardly matters, so that no amplitude assumes ωτ = 0.
        change = above[0] @ model.at(above[1]) - below[0] @ model.at(below[1])
        sizes.append(max(float(np.linalg.norm(change)), 1e-30))
    jacobian = np.array([(misfit(*below) - misfit(*above)) / 2 for above, below in probes]).T
    design = np.vstack([jacobian / sizes, ridge * np.eye(len(sizes))])
    left, singular, right = np.linalg.svd(design, full_matrices=False)
    leverage = np.sum(left[: len(data.values)] ** 2, axis=1)
    residuals = misfit(*complete(amplitudes, time_s))
    return Solution(
        *complete(amplitudes, time_s),
        probes=probes,
        modes=right / singular[:, None] / sizes,
        profile=profile,
        chi2=float(residuals @ residuals),
        dof=float(np.sum(1 - leverage)),
        residuals=residuals * data.sigmas,
    )


def _best_time(chi2: Callable[[float], float]) -> tuple[float, Array]:
    """The τ of least χ², and χ² less that least value on the grid."""
    profile = np.array([chi2(time_s) for time_s in _TIMES_S])
    # A narrow valley can lie between two points, so the best point need not be in the best valley.
    padded = np.pad(profile, 1, constant_values=np.inf)
    valleys = np.flatnonzero((profile <= padded[:-2]) & (profile < padded[2:]))
    logs: list[float] = np.log(_TIMES_S).tolist()

    def chi2_of_log(log: float) -> float:
        return chi2(np.exp(log))

    found = [
        minimize_scalar(
            chi2_of_log,
            bounds=(logs[max(k - 1, 0)], logs[min(k + 1, len(logs) - 1)]),
            method="bounded",
        )
        for k in valleys[np.argsort(profile[valleys])[:3]].tolist()
    ]
    best = min(found, key=lambda result: float(result.fun))
    return float(np.exp(best.x)), profile - best.fun
