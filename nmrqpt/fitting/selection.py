"""Fit one structure, or climb from the secular one for as long as the data ask for more."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtrc, fdtrc

from nmrqpt.arrays import Array, inverse_root
from nmrqpt.bases import spin_count
from nmrqpt.data.measurements import ROUNDING_VARIANCE, Data
from nmrqpt.fitting.gauss_newton import Expansion, Minimum, minimise
from nmrqpt.model.generator import Generator
from nmrqpt.model.prior import RangePrior, project
from nmrqpt.model.structures import QUBIT_STRUCTURES, STRUCTURES
from nmrqpt.significance import SELECTION_LEVEL, SIGNIFICANCE, spell_p_value

# `liquid` presumes a Zeeman basis, which bare propagators need not have.
_LADDER = ("thermal", "kite", "symmetric", "general")
# Parameters × d⁶ is the cost of a linearisation. The first takes a fraction of a second, and the
# second, which a secular fit of four spins just meets, some seconds and a gigabyte.
_ROUTINE_COST = 2.5e8
_LARGEST_COST = 1.6e10
# Each step factorises a dozen matrices of this size. It admits `general` for three qubits.
_MOST_PARAMETERS = 5000
# One family holds another if it misses less than this share of a generic member. Noise turns H's
# eigenvectors by a few per cent, whereas a sector that is absent costs tens of per cent.
_MISSED_SHARE = 0.1
# Repeats of a fit whose result changes its own family or prior. Nearly all settle after one.
_REPEATS = 4


class StructureError(ValueError):
    """The structure asked for is unknown, or cannot be fitted in this dimension.

    >>> from nmrqpt import fit_generator
    >>> try:
    ...     fit_generator([1.0], np.eye(9)[None], np.zeros((3, 3)), structure="idle")
    ... except StructureError as error:
    ...     print(error)
    structure: idle needs qubits, not d = 3
    """


def resolution(times: Array) -> float:
    """Frequencies that drift apart by less than half a radian in the longest delay are equal."""
    return 0.5 / float(times.max())


def check_structure(structure: str, generator: Generator) -> None:
    """Raise StructureError for a structure that is unknown, or too large for this dimension."""
    if structure == "auto":
        return
    known = (*STRUCTURES, *QUBIT_STRUCTURES)
    if structure not in known:
        raise StructureError(f"structure: expected auto, {', '.join(known)}; got {structure!r}")
    if structure in QUBIT_STRUCTURES and not spin_count(len(generator.frame)):
        raise StructureError(f"structure: {structure} needs qubits, not d = {len(generator.frame)}")
    asked = generator.as_structure(structure)
    if not is_feasible(asked):
        raise StructureError(
            f"structure: {structure} has {asked.size} parameters for d = {len(asked.frame)}, "
            "too many to fit; "
            + ("H must separate more transitions" if structure == "secular" else "use secular")
        )


def noise_variance(data: Data, chi2: float, dof: float) -> float:
    """The variance of a weighted residual: the scatter, but never below the stated noise."""
    return max(chi2 / max(dof, 1), 1.0 if data.noise_known else ROUNDING_VARIANCE)


def is_routine(generator: Generator) -> bool:
    """Whether linearising in this family is cheap enough to do unasked."""
    return generator.size * len(generator.frame) ** 6 <= _ROUTINE_COST


def is_feasible(generator: Generator) -> bool:
    """Whether this family fits in memory at all."""
    cost = generator.size * len(generator.frame) ** 6
    return cost <= _LARGEST_COST and generator.size < _MOST_PARAMETERS


def contains(wide: Generator, narrow: Generator) -> bool:
    """Whether one family holds the other, but for the noise in H's eigenvectors."""
    if len(wide.rates) <= len(narrow.rates):
        return False
    if wide.structure in ("symmetric", "general"):
        return narrow.family.symmetric or not wide.family.symmetric
    to_lab, unequal = narrow.to_lab[1:, 1:], 1 + np.sin(np.arange(len(narrow.rates))) / 2
    generic = to_lab @ narrow.family.kossakowski(unequal) @ to_lab.T
    missed = np.linalg.norm(project(wide, generic) - generic)
    return bool(missed < _MISSED_SHARE * np.linalg.norm(generic))


def fit_secular(data: Data, start: Generator) -> Minimum:
    """The secular fit, repeated if the refined H sorts the transitions differently."""
    minimum = minimise(data, start, RangePrior(start))
    for _ in range(2):
        rebuilt = minimum.generator.as_structure("secular")
        if len(rebuilt.rates) == len(minimum.generator.rates) and rebuilt.setting.echo is None:
            break
        minimum = minimise(data, rebuilt, RangePrior(rebuilt))
    return minimum


def fit_narrowest(data: Data, start: Generator) -> Minimum:
    """The fit in the structure of `start`, which is secular, thermal, idle or local.

    All but the first have a prior that rests on their own result, so they are fitted a second time.
    """
    if start.structure == "secular":
        return fit_secular(data, start)
    for _ in range(2):
        minimum = minimise(data, start, RangePrior(start.as_structure("secular")))
        start = minimum.generator.as_structure(start.structure)
    return minimum


@dataclass(frozen=True, eq=False)
class Stage:
    """A finished fit, and what wider structures would make of its residuals."""

    data: Data
    prior: RangePrior
    minimum: Minimum

    @classmethod
    def of(cls, data: Data, minimum: Minimum) -> "Stage":
        """The stage of a first fit, whose secular part sets the prior of all wider ones."""
        generator = minimum.generator
        if generator.structure != "secular":
            generator = generator.as_structure("secular")
        return cls(data, RangePrior(generator), minimum)

    @cached_property
    def _expansions(self) -> dict[str, Expansion]:
        return {self.minimum.generator.structure: self.minimum.expansion}

    @cached_property
    def _refits(self) -> dict[str, "Stage"]:
        return {}

    @cached_property
    def _steps(self) -> dict[str, tuple[float, float]]:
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
        """The χ² and degrees of freedom that a fit in `structure` would reach, to first order.

        One Newton step lowers χ² by bᵀA⁻¹b, which is Rao's score statistic, and spends
        Tr(A⁻¹JᵀJ) degrees of freedom. It ignores positivity, and counts the priors in χ².
        """
        if structure not in self._steps:
            expansion = self.expansion(structure)
            curvature, slope = expansion.system(self.variance)
            root = inverse_root(curvature)
            covariance = root.T @ root
            gain = slope @ covariance @ slope - expansion.penalty(expansion.generator)
            fitted = float(np.vdot(covariance, expansion.fisher)) / self.variance
            chi2 = float(expansion.chi2 - gain * self.variance)
            self._steps[structure] = chi2, self.data.count - fitted
        return self._steps[structure]

    def refit(self, structure: str) -> "Stage":
        """The fit in another structure, starting from this one."""
        if structure not in self._refits:
            start = self.minimum.generator.as_structure(structure)
            prior, minimum = self.prior, minimise(self.data, start, self.prior)
            # A secular fit that the data reject may set far too narrow a range.
            for _ in range(_REPEATS if start.setting.terms is None else 0):
                secular = minimum.generator.as_structure("secular")
                if prior.allows(secular):
                    break
                prior = RangePrior(secular)
                minimum = minimise(self.data, minimum.generator, prior)
            self._refits[structure] = Stage(self.data, prior, minimum)
        return self._refits[structure]


def f_test(data: Data, narrow: tuple[float, float], wide: tuple[float, float]) -> float:
    """The probability that noise alone lowers (χ², dof) from `narrow` to `wide`.

    F = (Δχ²/Δdof)/s², with s² from `noise_variance`. Where the stated noise explains the scatter,
    s² is exact, and this is the χ² test of Δχ².
    """
    spent = max(narrow[1] - wide[1], 1.0)
    if wide[1] < 1 and not data.noise_known:
        return 1.0
    ratio = max(narrow[0] - wide[0], 0) / spent / noise_variance(data, *wide)
    if data.noise_known and wide[0] <= max(wide[1], 1):
        return float(chdtrc(spent, spent * ratio))
    return float(fdtrc(spent, max(wide[1], 1), ratio))


def ladder_from(generator: Generator) -> tuple[str, ...]:
    """The structures that `auto` tries after that of `generator`, the narrowest first."""
    if generator.structure not in QUBIT_STRUCTURES:
        return _LADDER
    if len(generator.frame) == 2:  # where `local` is the same
        return ("general",)
    # On three qubits, `general` takes many minutes.
    return ("local", "general" if is_routine(generator.as_structure("general")) else "pairs")


def fit_structure(data: Data, first: Minimum, structure: str) -> tuple[Stage, str]:
    """From the fit in the narrowest structure to the one asked for, and the reason for it."""
    stage = Stage.of(data, first)
    if structure == "auto":
        return climb(stage, ladder_from(first.generator), rejected=_clearly_rejected(stage))
    if structure != first.generator.structure:
        stage = stage.refit(structure)
    return stage, "as requested"


def _clearly_rejected(stage: Stage) -> bool:
    """Whether χ² exceeds the stated noise so far that costly structures are worth a try."""
    minimum = stage.minimum
    p_value = float(chdtrc(max(minimum.dof, 1), minimum.chi2))
    return stage.data.noise_known and p_value < SELECTION_LEVEL


def climb(
    stage: Stage, ladder: tuple[str, ...], rejected: bool, negligible_chi2: float = 0.0
) -> tuple[Stage, str]:
    """The smallest structure that no wider one in `ladder` improves on, and the reason.

    Structures that are expensive to try are tried only when the first fit was `rejected`. Of what
    the widest structure gains, `negligible_chi2` is put down to the errors of the data's model.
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
            chi2, dof = stage.score_step(structure)
            p_value = f_test(data, baseline, (chi2, dof))
            excused = negligible_chi2 if structure == ladder[-1] else 0.0
            if p_value < SELECTION_LEVEL:
                p_value = f_test(data, baseline, (chi2 + excused, dof))
            if p_value < SELECTION_LEVEL:
                # The score test ignores positivity, so only the real fit can confirm it.
                wider = stage.refit(structure)
                before, after = stage.minimum, wider.minimum
                p_value = f_test(data, (before.chi2, before.dof), (after.chi2 + excused, after.dof))
                if p_value < SIGNIFICANCE:
                    reasons.append(
                        f"{structure} fits better than {current.structure} "
                        f"({spell_p_value(p_value)})"
                    )
                    stage = wider
                    rejected = _clearly_rejected(stage)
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
