"""Decide which errors of preparation and readout to fit, together with the structure of R."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import chdtrc

from nmrqpt.arrays import Array, inverse_root
from nmrqpt.data.process import ProcessData
from nmrqpt.fitting.gauss_newton import Expansion, Minimum, minimise
from nmrqpt.fitting.selection import Stage, f_test, fit_narrowest, fit_structure
from nmrqpt.model.generator import Generator
from nmrqpt.model.spam import SpamModel
from nmrqpt.significance import PRECAUTION_LEVEL, SELECTION_LEVEL, SIGNIFICANCE

# A parameter this many prior σ from ideal, such as an axis 15° off, is no error of the apparatus.
# It stands in for something that the generator lacks.
_IMPLAUSIBLE = 5
# Bad pulses turn an axis, and hardly shorten it. So the same holds for an axis with a quarter less
# contrast than another, which is again five prior σ.
_LEAST_EVENNESS = 0.75


@dataclass(frozen=True, eq=False)
class ScoreTest:
    """Rao's score test of a wider SPAM model: one Gauss–Newton step in it, instead of a fit.

    expansion: χ² about the narrow fit, along the parameters of `model`.
    """

    model: SpamModel
    expansion: Expansion
    p_value: float


@dataclass(frozen=True, eq=False)
class Choice:
    """A finished fit to `data`, whose `spam` is the model that was chosen, and R's `reason`."""

    data: ProcessData
    stage: Stage
    reason: str

    @cached_property
    def flip_test(self) -> ScoreTest:
        """Whether adding `flips` would improve this fit."""
        return self.score_test("flips")

    @cached_property
    def _widest(self) -> tuple[SpamModel, Array, Array]:
        """The model with every part, and its JᵀJ and Jᵀr. Each test needs a block of those."""
        narrow, spam = self.stage.minimum.expansion, self.data.spam
        model, own = spam.extended("flips", *spam.extensions), narrow.generator.size - spam.size
        return model, *self.data.with_spam(model).with_spam_equations(
            with_spam_model(narrow.generator, model), narrow.fisher[:own, :own], narrow.slope[:own]
        )

    def score_test(self, part: str) -> ScoreTest:
        """Whether adding `part`, and `flips` if they are not fitted yet, would improve this fit."""
        stage, model = self.stage, self.data.spam.extended("flips", part)
        narrow, (widest, fisher, slope) = stage.minimum.expansion, self._widest
        own = len(slope) - widest.size
        places = [own + np.arange(widest.size)[widest.place_of(each)] for each in model.parts]
        kept = np.concatenate([np.arange(own), *places])
        wide = replace(
            narrow,
            generator=with_spam_model(narrow.generator, model),
            fisher=fisher[np.ix_(kept, kept)],
            slope=slope[kept],
            widths=np.concatenate([narrow.widths[:own], np.full(model.size, np.inf)]),
        )
        wider = Stage(self.data, stage.prior, replace(stage.minimum, expansion=wide))
        before, after = (each.score_step(wide.generator.structure) for each in (stage, wider))
        return ScoreTest(model, wide, f_test(self.data, before, after))


def with_spam_model(generator: Generator, model: SpamModel) -> Generator:
    """The same generator, with the SPAM parameters that `model` adds at their ideal values."""
    added = np.zeros(model.size - len(generator.nuisance))
    return replace(generator, nuisance=np.concatenate([generator.nuisance, added]))


def choose(data: ProcessData, start: Minimum, structure: str, spam: bool | None) -> Choice:
    """Fit the smallest structure of R, and the smallest SPAM model, that the data support.

    start: the fit of `data` in the narrowest structure.
    spam: True fits `flips` in any case, False fits no SPAM, and None lets tests decide.

    Each can mimic the other: a readout's bias looks like damping, and damping like a bias. So
    SPAM is tested before and after the structure is chosen, and dropped if it is needed no more.
    """
    if spam is False:
        return _with_structure(data, start, structure)
    ideal: Choice | None = None
    if not data.spam.parts:
        first = Choice(data, Stage.of(data, start), "")
        if spam is None and first.flip_test.p_value >= PRECAUTION_LEVEL:
            ideal = _with_structure(data, start, structure)
            if ideal.stage.minimum is start:  # the same fit, so its tests need not be made again
                vars(ideal).update(flip_test=first.flip_test, _widest=first._widest)
            if ideal.flip_test.p_value >= PRECAUTION_LEVEL:
                return _extended(ideal, start.generator.structure, structure)
        data = data.with_spam(data.spam.extended("flips"))
        start = fit_narrowest(data, with_spam_model(start.generator, data.spam))
    choice = _extended(
        _with_structure(data, start, structure), start.generator.structure, structure
    )
    if (
        spam is None
        and choice.data.spam.parts == ("flips",)
        and _wald_test(choice) >= PRECAUTION_LEVEL
    ):
        if ideal is None:
            data = data.with_spam(SpamModel(data.spam.dimension))
            start = fit_narrowest(data, replace(start.generator, nuisance=np.zeros(0)))
            ideal = _with_structure(data, start, structure)
        if improvement(ideal.stage, choice.stage) >= PRECAUTION_LEVEL:
            return ideal
    return choice


def _with_structure(data: ProcessData, start: Minimum, structure: str) -> Choice:
    return Choice(data, *fit_structure(data, start, structure))


def _extended(choice: Choice, narrowest: str, structure: str) -> Choice:
    """Add `axes` and `crosstalk`, the more significant first, for as long as they fit better."""
    untried = list(choice.data.spam.extensions)
    while untried:
        tests = {part: choice.score_test(part) for part in untried}
        # Where both p-values underflow, the smaller part comes first.
        part = min(tests, key=lambda name: (tests[name].p_value, tests[name].model.size))
        if tests[part].p_value >= SELECTION_LEVEL:
            break
        untried.remove(part)
        data, prior = choice.data.with_spam(tests[part].model), choice.stage.prior
        wider = Stage(data, prior, minimise(data, tests[part].expansion.generator, prior))
        errors = wider.minimum.generator.nuisance
        plausible = np.abs(errors[data.spam.place_of(part)]).max() < _IMPLAUSIBLE
        plausible &= data.spam.evenness(errors) > _LEAST_EVENNESS
        if plausible and improvement(choice.stage, wider) < SIGNIFICANCE:
            choice = Choice(data, wider, choice.reason)
            if structure == "auto":
                choice = _chosen_again(choice, narrowest)
    return choice


def _chosen_again(choice: Choice, narrowest: str) -> Choice:
    """The structure for a new SPAM model, since the old one may have widened it needlessly.

    A non-unital R stays non-unital, since with free axes any steady state is a gauge.
    """
    generator = choice.stage.minimum.generator
    if narrowest == "secular" and not generator.family.symmetric:
        narrowest = "thermal"
    start = fit_narrowest(choice.data, generator.as_structure(narrowest))
    again = _with_structure(choice.data, start, "auto")
    return again if improvement(again.stage, choice.stage) >= SELECTION_LEVEL else choice


def improvement(narrow: Stage, wide: Stage) -> float:
    """The p-value of the F-test between two fits, with the SPAM prior counted in χ²."""
    before, after = (
        (
            each.minimum.chi2 + wide.variance * float(np.sum(each.minimum.generator.nuisance**2)),
            each.minimum.dof,
        )
        for each in (narrow, wide)
    )
    return f_test(wide.data, before, after)


def _wald_test(choice: Choice) -> float:
    """The p-value of fitted flips θ against none, from θᵀ cov(θ)⁻¹ θ."""
    stage, model = choice.stage, choice.data.spam
    generator = stage.minimum.generator
    root = inverse_root(stage.minimum.expansion.system(stage.variance)[0])
    columns: Array = root[:, generator.size - model.size + model.visible_flips]
    flips = generator.nuisance[model.visible_flips]
    return float(chdtrc(len(flips), flips @ np.linalg.solve(columns.T @ columns, flips)))
