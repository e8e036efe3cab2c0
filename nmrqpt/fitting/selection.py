"""Fit one structure, or climb from the secular one for as long as the data ask for more."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import fdtrc

from nmrqpt.arrays import inverse_root
from nmrqpt.data.measurements import ROUNDING_VARIANCE, Data
from nmrqpt.fitting.gauss_newton import Expansion, Minimum, minimise
from nmrqpt.model.generator import Generator
from nmrqpt.model.prior import RangePrior, project
from nmrqpt.significance import SELECTION_LEVEL, SIGNIFICANCE, spell_p_value

# Parameters × d⁶ is the cost of a linearisation: this one takes a fraction of a second.
_ROUTINE_COST = 2.5e8
_LARGEST_COST = 1.6e10


def noise_variance(data: Data, chi2: float, dof: float) -> float:
    """The variance of a weighted residual: the scatter, but never below the stated noise."""
    return max(chi2 / max(dof, 1), 1.0 if data.noise_known else ROUNDING_VARIANCE)


def is_routine(generator: Generator) -> bool:
    """Whether linearising in this family is cheap enough to do unasked."""
    return generator.size * len(generator.frame) ** 6 <= _ROUTINE_COST


def is_feasible(generator: Generator) -> bool:
    """Whether this family fits in memory at all."""
    return generator.size * len(generator.frame) ** 6 <= _LARGEST_COST and generator.size < 5000


def contains(wide: Generator, narrow: Generator) -> bool:
    """Whether one family holds the other, but for the noise in H's eigenvectors."""
    if len(wide.rates) <= len(narrow.rates):
        return False
    if wide.structure in ("symmetric", "general"):
        return narrow.family.symmetric or not wide.family.symmetric
    turn = narrow.to_lab[1:, 1:]
    generic = (
        turn @ narrow.family.kossakowski(1 + np.sin(np.arange(len(narrow.rates))) / 2) @ turn.T
    )
    return bool(np.linalg.norm(project(wide, generic) - generic) < 0.1 * np.linalg.norm(generic))


def fit_secular(data: Data, start: Generator) -> Minimum:
    """The secular fit, repeated if the refined H sorts the transitions differently."""
    minimum = minimise(data, start, RangePrior(start))
    for _ in range(2):
        rebuilt = minimum.generator.as_structure("secular")
        if len(rebuilt.rates) == len(minimum.generator.rates) and rebuilt.setting.echo is None:
            break
        minimum = minimise(data, rebuilt, RangePrior(rebuilt))
    return minimum


@dataclass(frozen=True, eq=False)
class Stage:
    """A finished fit, and what wider structures would make of its residuals."""

    data: Data
    prior: RangePrior
    minimum: Minimum

    @cached_property
    def _expansions(self) -> dict[str, Expansion]:
        return {self.minimum.generator.structure: self.minimum.expansion}

    @cached_property
    def _refits(self) -> dict[str, "Stage"]:
        return {}

    @property
    def variance(self) -> float:
        """The variance of a weighted residual."""
        return noise_variance(self.data, self.minimum.chi2, self.minimum.dof)

    def expansion(self, structure: str) -> Expansion:
        """χ² about this fit, along the parameters of `structure`."""
        if structure not in self._expansions:
            generator = self.minimum.generator.as_structure(structure)
            self._expansions[structure] = Expansion.at(self.data, generator, self.prior)
        return self._expansions[structure]

    def score_step(self, structure: str) -> tuple[float, float]:
        """χ² and degrees of freedom that one unconstrained step in `structure` would reach."""
        expansion = self.expansion(structure)
        curvature, slope = expansion.system(self.variance)
        root = inverse_root(curvature)
        covariance = root.T @ root
        gain = slope @ covariance @ slope - expansion.penalty(expansion.generator)
        fitted = np.vdot(covariance, expansion.fisher) / self.variance
        return float(expansion.chi2 - gain * self.variance), float(self.data.count - fitted)

    def refit(self, structure: str) -> "Stage":
        """The fit in another structure, starting from this one."""
        if structure not in self._refits:
            start = self.minimum.generator.as_structure(structure)
            prior, minimum = self.prior, minimise(self.data, start, self.prior)
            # A secular fit that the data reject may set far too narrow a range.
            for _ in range(4 if start.setting.terms is None else 0):
                secular = minimum.generator.as_structure("secular")
                if prior.allows(secular):
                    break
                prior = RangePrior(secular)
                minimum = minimise(self.data, minimum.generator, prior)
            self._refits[structure] = Stage(self.data, prior, minimum)
        return self._refits[structure]


def f_test(data: Data, narrow: tuple[float, float], wide: tuple[float, float]) -> float:
    """The probability that noise alone lowers (χ², dof) this much: an F-test."""
    spent = max(narrow[1] - wide[1], 1.0)
    if wide[1] < 1 and not data.noise_known:
        return 1.0
    ratio = max(narrow[0] - wide[0], 0) / spent / noise_variance(data, *wide)
    trusted = data.noise_known and wide[0] <= max(wide[1], 1)
    return float(fdtrc(spent, 1e7 if trusted else max(wide[1], 1), ratio))


def climb(stage: Stage, ladder: tuple[str, ...], rejected: bool) -> tuple[Stage, str]:
    """The smallest structure that no wider one in `ladder` improves on, and the reason.

    Structures that are expensive to try are tried only when the first fit was `rejected`.
    """
    data, reasons = stage.data, []
    while True:
        current = stage.minimum.generator
        baseline = stage.score_step(current.structure)
        p_values = {}
        for structure in ladder:
            wide = current.as_structure(structure)
            affordable = is_routine(wide) or structure == "thermal" or rejected
            if not (affordable and is_feasible(wide) and contains(wide, current)):
                continue
            p_value = f_test(data, baseline, stage.score_step(structure))
            if p_value < SELECTION_LEVEL:
                # The score test ignores positivity, so only the real fit can confirm it.
                wider = stage.refit(structure)
                before, after = stage.minimum, wider.minimum
                p_value = f_test(data, (before.chi2, before.dof), (after.chi2, after.dof))
                if p_value < SIGNIFICANCE:
                    reasons.append(
                        f"{structure} fits better than {current.structure} "
                        f"({spell_p_value(p_value)})"
                    )
                    stage = wider
                    rejected = data.noise_known and stage.variance > 1 + 6 / after.dof**0.5
                    break
            p_values[structure] = p_value
        else:
            if p_values:
                tried = ", ".join(
                    f"{name} {spell_p_value(p_value)}" for name, p_value in p_values.items()
                )
                reasons.append(f"no wider structure fits better than {current.structure} ({tried})")
            return stage, "; ".join(
                reasons
            ) or f"no wider structure than {current.structure} applies"
