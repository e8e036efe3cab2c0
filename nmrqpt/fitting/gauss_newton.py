"""Damped Gauss–Newton steps that never leave the completely positive generators.

The cost is χ²/s² + xᵀΛx + |θ|², for a noise variance s², the rates x with the precision Λ of
`RangePrior`, and parameters θ with a standard normal prior. Each step minimises its quadratic
model over the cone C ⪰ 0. A step that fails is shortened, and then damped as by Levenberg and
Marquardt (Nocedal and Wright, Numerical Optimization, chapter 10).
"""

from dataclasses import dataclass

import numpy as np

from nmrqpt.arrays import Array
from nmrqpt.data.measurements import ROUNDING_VARIANCE, Data
from nmrqpt.model.cone import constrained_step
from nmrqpt.model.generator import Generator
from nmrqpt.model.prior import RangePrior

# Most fits take under ten steps. One that takes this many is reported as not converged.
_ITERATIONS = 80
# A step that would gain less than this in χ² is shorter than a twentieth of any error bar.
_CONVERGED_CHI2 = 2e-3
# Within one σ of the minimum, a fit that gains only this share of what is promised cannot arrive in
# `_ITERATIONS`, and has no need to.
_STALLED = 0.01
# Where χ² has a kink, steps promise more than they gain. If three of them gain less than the
# tolerance, the fit has arrived, provided that they promise less than a significant fall.
_AT_A_KINK = 10.0
# In a curved valley the steps still to come gain a few times what one promises. A fit is given up
# if this many times the promise leaves it too high, at two points in a row.
_PROMISE_FACTOR = 5
# With fewer spare measurements, their scatter is too uncertain (over 60 %) to stand for the noise.
_FEWEST_SPARE = 5
# The damping rises tenfold from the first of these, until a step is 1e-7 of the gradient's.
_FIRST_DAMPING, _DAMPINGS = 1e-4, 12
# A few hundred rounding errors on the diagonal keep a matrix with blind directions invertible.
_RIDGE = 1e-13


@dataclass(frozen=True, eq=False)
class Expansion:
    """χ²(δ) ≈ chi2 − 2 slopeᵀδ + δᵀ fisher δ about a generator, before the noise is scaled.

    fisher: JᵀJ (size, size). slope: Jᵀr (size,). precision: Λ of the rates' prior.
    widths: (size,) how far each parameter may be from here, whatever the data say.
    """

    generator: Generator
    chi2: float
    fisher: Array
    slope: Array
    precision: Array
    widths: Array

    @classmethod
    def at(cls, data: Data, generator: Generator, prior: RangePrior) -> "Expansion":
        """The expansion of the data's χ² about `generator`."""
        fisher, slope = data.normal_equations(generator)
        # Where the data are blind, these keep the matrix invertible and set the error bar: for H
        # its own size and a whole alias, for a rate ten times the largest.
        shortest = data.times[data.times > 0].min()
        widths = np.full(generator.size, np.linalg.norm(generator.hamiltonian) + np.pi / shortest)
        widths[: len(generator.rates)] = 10 * max(generator.rates.max(), 1 / data.times.max())
        if generator.structure == "idle":
            # The first d² − d shifts are off H's diagonal. Next to no width holds them in place.
            start, levels = len(generator.rates), len(generator.frame)
            widths[start : start + levels**2 - levels] = 1e-8 * generator.setting.resolution
        widths[generator.size - len(generator.anchored) :] = np.inf
        chi2 = data.chi2(generator)
        return cls(generator, chi2, fisher, slope, prior.precision(generator), widths)

    def penalty(self, generator: Generator) -> float:
        """xᵀΛx + |θ|²: what the priors add to χ² at `generator`."""
        anchored = generator.anchored
        return float(generator.rates @ self.precision @ generator.rates + anchored @ anchored)

    def range_precision(self) -> Array:
        """The part of the curvature that no measurement supplies."""
        count = len(self.precision)
        result = np.diag(self.widths**-2.0)
        result[:count, :count] += self.precision
        return result

    def system(self, variance: float) -> tuple[Array, Array]:
        """A and b of χ²/variance + penalty ≈ constant + δᵀAδ − 2bᵀδ."""
        generator, count = self.generator, len(self.precision)
        curvature = self.fisher / variance + self.range_precision()
        curvature[np.diag_indices_from(curvature)] *= 1 + _RIDGE
        slope = self.slope / variance
        slope[:count] -= self.precision @ generator.rates
        last = np.arange(generator.size - len(generator.anchored), generator.size)
        curvature[last, last] += 1
        slope[last] -= generator.anchored
        return curvature, slope


@dataclass(frozen=True, eq=False)
class Minimum:
    """Where a fit ended.

    dof: the measurements less Tr(A⁻¹JᵀJ), the effective number of parameters. One that the prior
        or positivity holds in place counts for nothing.
    """

    expansion: Expansion
    converged: bool
    dof: float

    @property
    def generator(self) -> Generator:
        """The fitted generator."""
        return self.expansion.generator

    @property
    def chi2(self) -> float:
        """χ² of the data alone."""
        return self.expansion.chi2


def minimise(
    data: Data,
    generator: Generator,
    prior: RangePrior,
    tolerance: float = _CONVERGED_CHI2,
    give_up_chi2: float = np.inf,
) -> Minimum:
    """The nearest minimum of the cost from `generator`, within its structure.

    It has converged when a full step would lower the cost by less than `tolerance`, or by less
    than 1 if the steps have stalled. It stops unconverged once χ² cannot reach `give_up_chi2`.
    """
    damping, hopeless = 0.0, 0
    converged, gains = False, [np.inf]
    for iteration in range(_ITERATIONS + 1):
        expansion = Expansion.at(data, generator, prior)
        variance = _working_variance(data, expansion)
        curvature, slope = expansion.system(variance)
        cost = expansion.chi2 / variance + expansion.penalty(generator)
        step, stiffness = constrained_step(generator.family.cone, generator.rates, curvature, slope)
        promised = float(step @ (2 * slope - curvature @ step))
        converged = promised < tolerance
        within_reach = expansion.chi2 - _PROMISE_FACTOR * promised * variance
        hopeless = hopeless + 1 if within_reach > give_up_chi2 else 0
        if converged or hopeless == 2 or iteration == _ITERATIONS:
            break
        for _ in range(_DAMPINGS):
            if damping:
                damped = curvature + damping * np.diag(np.diag(curvature))
                step, _ = constrained_step(generator.family.cone, generator.rates, damped, slope)
            trial, gain = _line_search(data, expansion, step, variance, cost, promised)
            if gain > 0:
                break
            damping = max(10 * damping, _FIRST_DAMPING)
        # Rounding error, or a derivative that is not exact, can promise what no step delivers.
        converged = promised < 1 and gain < _STALLED * promised
        gains = [*gains[-2:], gain]
        converged |= promised < _AT_A_KINK and (gain <= 0 or sum(gains) < tolerance)
        if converged or gain <= 0:
            break
        generator = trial
        damping = damping / 10 if damping > _FIRST_DAMPING / 100 else 0.0
    converged = converged or (data.noise_known and expansion.chi2 < _CONVERGED_CHI2)
    if stiffness is not None:
        curvature[: len(stiffness), : len(stiffness)] += stiffness
    fitted = float(np.trace(np.linalg.solve(curvature, expansion.fisher))) / variance
    return Minimum(expansion, converged, data.count - fitted)


def _working_variance(data: Data, expansion: Expansion) -> float:
    """The s² that weighs the data against the prior during a fit.

    It is their scatter, not the stated noise, so that exact data give the exact generator. Its
    floors keep the system solvable: rounding error, or 1e-5 of the stated σ. With nothing to
    spare and no σ, it is a thousandth of the rms residual, so that the fit interpolates.
    """
    spare = data.count - expansion.generator.size
    if spare >= _FEWEST_SPARE:
        variance = expansion.chi2 / spare
    else:
        variance = 1.0 if data.noise_known else 0.0
    floor = 1e-10 if data.noise_known else ROUNDING_VARIANCE
    return max(variance, floor, 1e-6 * expansion.chi2 / data.count)


def _line_search(
    data: Data, expansion: Expansion, step: Array, variance: float, cost: float, promised: float
) -> tuple[Generator, float]:
    """The best of a step, its half and its quarter, and the cost that it saves; 0 if none does.

    The cone is convex, so shorter steps stay inside it.
    """
    best, best_gain = expansion.generator, 0.0
    for length in (1.0, 0.5, 0.25):
        trial = expansion.generator.moved(length * step)
        gain = cost - data.chi2(trial) / variance - expansion.penalty(trial)
        if gain > best_gain:
            best, best_gain = trial, gain
        elif best_gain > 0:
            break
        if gain > 0.8 * promised:
            break  # half of a step gains three quarters at best
    return best, best_gain
