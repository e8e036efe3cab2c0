"""Damped Gauss–Newton steps that never leave the completely positive generators."""

from dataclasses import dataclass

import numpy as np

from nmrqpt.arrays import Array
from nmrqpt.data.measurements import ROUNDING_VARIANCE, Data
from nmrqpt.model.cone import constrained_step
from nmrqpt.model.generator import Generator
from nmrqpt.model.prior import RangePrior

_ITERATIONS = 80
_CONVERGED_CHI2 = 2e-3


@dataclass(frozen=True, eq=False)
class Expansion:
    """χ² to second order about a generator, before the noise is scaled."""

    generator: Generator
    chi2: float
    fisher: Array
    slope: Array
    precision: Array
    widths: Array

    @classmethod
    def at(cls, data: Data, generator: Generator, prior: RangePrior) -> "Expansion":
        """Linearise the prediction."""
        fisher, slope = data.normal_equations(generator)
        # Widths far beyond anything plausible keep the matrix invertible where data are blind.
        shortest = data.times[data.times > 0].min()
        widths = np.full(generator.size, np.linalg.norm(generator.hamiltonian) + np.pi / shortest)
        widths[: len(generator.rates)] = 10 * max(generator.rates.max(), 1 / data.times.max())
        widths[generator.size - len(generator.anchored) :] = np.inf
        chi2 = data.chi2(generator)
        return cls(generator, chi2, fisher, slope, prior.precision(generator), widths)

    def penalty(self, generator: Generator) -> float:
        """What prior knowledge adds to χ²."""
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
        curvature[np.diag_indices_from(curvature)] *= 1 + 1e-13
        slope = self.slope / variance
        slope[:count] -= self.precision @ generator.rates
        last = np.arange(generator.size - len(generator.anchored), generator.size)
        curvature[last, last] += 1
        slope[last] -= generator.anchored
        return curvature, slope


@dataclass(frozen=True, eq=False)
class Minimum:
    """Where a fit ended. `dof` counts constrained and undetermined parameters as not fitted."""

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
    data: Data, generator: Generator, prior: RangePrior, tolerance: float = _CONVERGED_CHI2
) -> Minimum:
    """Minimise χ² from `generator`, within its structure."""
    damping = 0.0
    converged = False
    for iteration in range(_ITERATIONS + 1):
        expansion = Expansion.at(data, generator, prior)
        # The scatter, not the stated noise, weighs data against prior: exact data then give
        # the exact generator.
        spare = data.count - generator.size
        variance = expansion.chi2 / spare if spare >= 5 else float(data.noise_known)
        variance = max(variance, ROUNDING_VARIANCE, 1e-6 * expansion.chi2 / data.count)
        variance = max(variance, 1e-10 * data.noise_known)
        curvature, slope = expansion.system(variance)
        cost = expansion.chi2 / variance + expansion.penalty(generator)
        step, stiffness = constrained_step(generator.family.cone, generator.rates, curvature, slope)
        promised = float(step @ (2 * slope - curvature @ step))
        converged = promised < tolerance
        if converged or iteration == _ITERATIONS:
            break
        for _ in range(12):
            if damping:
                damped = curvature + damping * np.diag(np.diag(curvature))
                step, _ = constrained_step(generator.family.cone, generator.rates, damped, slope)
            trial, gain = _line_search(data, expansion, step, variance, cost, promised)
            if gain > 0:
                break
            damping = max(10 * damping, 1e-4)
        else:
            converged = promised < 1  # rounding error hides what is left to gain
            break
        generator = trial
        damping = damping / 10 if damping > 1e-6 else 0.0
    converged = converged or (data.noise_known and expansion.chi2 < _CONVERGED_CHI2)
    if stiffness is not None:
        curvature[: len(stiffness), : len(stiffness)] += stiffness
    fitted = float(np.trace(np.linalg.solve(curvature, expansion.fisher))) / variance
    return Minimum(expansion, converged, data.count - fitted)


def _line_search(
    data: Data, expansion: Expansion, step: Array, variance: float, cost: float, promised: float
) -> tuple[Generator, float]:
    """Halve the step while that helps. The cone is convex, so shorter steps stay inside it."""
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
