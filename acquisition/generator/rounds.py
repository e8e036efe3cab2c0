"""The joint fit in rounds: fit, learn the noise and test the priors on the residuals, fit again."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from acquisition.generator.disturbances import Disturbances, Exposure
from acquisition.generator.joint import JointData, Solution
from acquisition.generator.liquids import contradicted, liquid_bounds
from acquisition.generator.noise import Noise, NoiseModel
from acquisition.generator.parameters import Key
from acquisition.generator.problem import line_sizes, row_classes
from nmrqpt import SIGNIFICANT_SIGMAS, Fit, Knowledge, fit_signals
from nmrqpt.arrays import Array
from nmrqpt.superoperators import precession

# Empirical. After so many rounds the last one is used, whether or not the noise has settled.
_MOST_ROUNDS = 7
# The noise has settled when a round raises 2 log L by less than this: its dozen variances have
# then moved by about one σ each, which changes no error bar by more than a few per cent. Few rows
# leave each variance so loose that they need less: the degrees of freedom over this number.
_SETTLED = 15.0
# A round whose weights will change anyway need not come nearer to its minimum than this in χ², for
# each operator of the spins: about half a σ in each rate.
_ROUGH_CHI2 = 0.5
# The forward model follows the tube's B0 and B1 to about this share of the signal. With strong
# lines that is significant, and the entries that a liquid lacks would be used to mend it.
_MODEL_ERROR = 1e-3
# A tight prior that the data contradict gives way to this σ. With dozens of them, the limit is
# one σ above that of a single test.
_RELEASED_SIGMA, _CONFLICT_SIGMAS = 0.3, SIGNIFICANT_SIGMAS + 1
# One wrong prior strains its neighbours too, so only those whose conflict is at least this share
# of the worst are widened in one round. Empirical.
_SHARE_OF_WORST = 0.7
# No probe's B1 is more even than 1 %.
_LEAST_B1_VARIANCE = 1e-4
# A preparation turns the spins by about this much in all, so that is how fast an input changes
# with the relative B1. The data then say more, up to what a dozen pulses can do.
_PREPARATION_RAD, _LONGEST_PREPARATION_RAD = 4.0, 12.0


@dataclass(frozen=True, eq=False)
class Round:
    """A point of the fit, and the weights that belong to it.

    data: with thermal noise alone; its `nuisance` is this point's. released: the keys whose priors
    the data contradicted, and which were widened. defied: the indices of the `liquid_bounds` that
    they contradicted, and which were dropped. preparation_rad: how fast the grid's inputs change
    with the relative B1. fid_bounds: how many of the knowledge's last bounds the FIDs' decay sets.
    """

    data: JointData
    exposure: Exposure
    knowledge: Knowledge
    hamiltonian: Array
    relaxation: Array
    noise: Noise
    noise_model: NoiseModel | None = None
    released: tuple[Key, ...] = ()
    defied: tuple[int, ...] = ()
    preparation_rad: float = _PREPARATION_RAD
    fid_bounds: int = 0

    @property
    def generator(self) -> Array:
        """The real form of G."""
        return np.asarray(precession(self.hamiltonian) + self.relaxation)

    @cached_property
    def whitening(self) -> tuple[Array, Array]:
        """Each row's whitener and correction."""
        assert self.noise_model is not None
        return self.noise_model.whitening(self.noise)

    @cached_property
    def weighted(self) -> JointData:
        """The data with all of their noise."""
        return self.data.whitened(*self.whitening)

    def residuals(self, fit: Fit) -> tuple[Solution, Array, float]:
        """A fit's solution; its residuals (rows, 2L) in units of the thermal noise; and the factor
        by which their squares fall short of the noise, since the fit has absorbed some of it."""
        solution, (whiteners, corrections) = (
            self.weighted.solve(real_form(fit), fit.nuisance),
            self.whitening,
        )
        residuals = np.linalg.solve(whiteners, solution.residuals[..., None])[..., 0] + corrections
        # Of the degrees of freedom, those that the effects' prior accounts for are not in the rows.
        return (
            solution,
            residuals,
            self.data.ranks.sum() / max(fit.dof - _determined_effects(solution), 1),
        )

    def fit(
        self,
        structure: str,
        tolerance: float,
        bootstrap: int = 0,
        seed: int = 0,
        give_up_chi2: float = np.inf,
    ) -> Fit:
        """The fit of R, H and the apparatus with this round's weights and priors held fixed.

        Its χ² is for those weights. `judged` gives the one that the verdict uses.
        """
        return fit_signals(
            self.weighted,
            self.knowledge,
            self.relaxation,
            self.hamiltonian,
            structure,
            driven=bool(self.exposure.locked.any()),
            negligible_chi2=float(np.sum((_MODEL_ERROR * self.weighted.coordinates) ** 2)),
            tolerance=tolerance,
            bootstrap=bootstrap,
            seed=seed,
            give_up_chi2=give_up_chi2,
        )


def real_form(fit: Fit) -> Array:
    """G = i[H, ·] + R of a fit, in `hermitian_basis`."""
    return np.asarray(precession(fit.hamiltonian) + fit.matrix)


def first_round(
    data: JointData, knowledge: Knowledge, relaxation: Array, exposure: Exposure
) -> Round:
    """At the first guess, with the noise of the worst spectrometer."""
    model, rows = data.model, len(data.coordinates)
    noise = Noise.at_worst(rows, len(model.apparatus.system), row_classes(model).max() + 1)
    # One scan and no drift make the corrections of `NoiseModel.whitening` zero. They would rest on
    # noise that is only assumed, and on a signal that is only guessed.
    plain = replace(exposure, scans=np.ones(rows), drifts_hz=0 * exposure.drifts_hz)
    start = Round(data, plain, knowledge, knowledge.hamiltonian, relaxation, noise)
    # On a copy, since the data would keep that large solution for as long as the fit lasts.
    noise_model = _noise_model(start, replace(data).solve(start.generator, data.nuisance))
    return replace(
        start, exposure=exposure, noise_model=noise_model, fid_bounds=len(knowledge.bounds)
    )


def settle(
    current: Round,
    structure: str,
    progress: Callable[[str], None],
    explore: Callable[[Round, str], Round] | None = None,
) -> Round:
    """Alternate between the fit and its noise, and return the last round.

    explore: looks for a better valley. It is given the first weights that were learnt.

    It ends when the noise, the outliers and the priors no longer change, or after `_MOST_ROUNDS`.
    """
    for number in range(1, _MOST_ROUNDS + 1):
        progress(f"Fitting the rates and the calibration, round {number}")
        if explore and number == 2:
            current = explore(current, structure)
        fit, before = current.fit(structure, _ROUGH_CHI2 * len(current.relaxation)), current
        current, gain = _next_round(before, fit, test_priors=number > 1)
        unchanged = (
            np.array_equal(current.noise.outliers, before.noise.outliers)
            and (current.released, current.defied) == (before.released, before.defied)
            and (current.data.input_sizes is None) == (before.data.input_sizes is None)
        )
        if number > 1 and gain < min(_SETTLED, fit.dof / _SETTLED) and unchanged:
            break
    return current


def _next_round(before: Round, fit: Fit, test_priors: bool) -> tuple[Round, float]:
    """The round that follows a fit, and the gain in the likelihood of its noise."""
    solution, residuals, inflation = before.residuals(fit)
    data = replace(before.data, nuisance=fit.nuisance)
    current = replace(before, data=data, hamiltonian=fit.hamiltonian, relaxation=fit.matrix)
    noise_model = _noise_model(current, solution)
    noise, gain = noise_model.learnt(before.noise, residuals, inflation)
    current = replace(current, preparation_rad=_preparation_rad(before, solution))
    data = replace(data, input_sizes=_input_sizes(current, fit, solution))
    bounds = liquid_bounds(fit, data.model.apparatus.system)
    released, defied = before.released, before.defied
    by_fids = before.knowledge.bounds[len(before.knowledge.bounds) - before.fid_bounds :]
    if test_priors:
        data, released = _released(data, fit, released)
        held = np.delete(np.arange(len(bounds)), defied)
        defied += tuple(held[contradicted(before.knowledge.bounds[: len(held)], fit)].tolist())
    data = _within_reach(data, *_b1_variance(before.data, fit))
    knowledge = replace(
        before.knowledge, bounds=np.concatenate([np.delete(bounds, defied, axis=0), by_fids])
    )
    return replace(
        current,
        data=data,
        knowledge=knowledge,
        noise=noise,
        noise_model=noise_model,
        released=released,
        defied=defied,
    ), gain


def _noise_model(current: Round, solution: Solution) -> NoiseModel:
    data, model = current.data, current.data.model
    disturbances = Disturbances.of(
        model, current.exposure, current.generator, data.nuisance, solution
    )
    transfer = data.overlaps @ model.receiving(data.nuisance)
    return NoiseModel(disturbances, transfer, line_sizes(model), row_classes(model), data.ranks)


def _determined_effects(solution: Solution) -> float:
    """How many of the `effects` the data determine: Σ (1 − their variance)."""
    if not solution.effects.size:
        return 0.0
    variances = np.diagonal(solution.covariances, axis1=1, axis2=2)
    return float(np.sum(1 - variances[:, -solution.effects.shape[1] :]))


def _preparation_rad(before: Round, solution: Solution) -> float:
    """The size that the fitted `effects` show, by MacKay's rule: their sum of squares over
    the number of them that the data determine."""
    if not solution.effects.size:
        return before.preparation_rad
    ratio = np.sum(solution.effects**2) / max(_determined_effects(solution), 1)
    return float(min(before.preparation_rad * np.sqrt(ratio), _LONGEST_PREPARATION_RAD))


def _b1_variance(data: JointData, fit: Fit) -> tuple[float, float]:
    """The variance of the relative B1 over the sample, and its σ."""
    apparatus, key = data.model.apparatus, ("weights",)
    moments = apparatus.spread.b1_moments(2)
    sigma = np.linalg.norm(apparatus.parameters.modes(key, fit) @ moments)
    return float(moments @ apparatus.parameters.value(key, fit.nuisance)), float(sigma)


def _within_reach(data: JointData, variance: float, sigma: float) -> JointData:
    """The data with no more weight expected in the tails of B1 than its fitted variance allows."""
    apparatus = data.model.apparatus
    allowed = apparatus.spread.allowed(max(variance, _LEAST_B1_VARIANCE) + 2 * sigma)
    parameters, nuisance = apparatus.parameters.rescaled(("weights",), allowed, data.nuisance)
    return replace(data, model=data.model.with_apparatus(parameters=parameters), nuisance=nuisance)


def _input_sizes(current: Round, fit: Fit, solution: Solution) -> Array | None:
    """`JointData.input_sizes`; None if there is no grid, or no spread of B1 to be seen."""
    model, (variance, sigma) = current.data.model, _b1_variance(current.data, fit)
    # At 2 σ: taking a spread that is not there costs only time.
    if not model.by_input.size or (variance < 2 * sigma and current.data.input_sizes is None):
        return None
    return np.asarray(current.preparation_rad * np.sqrt(np.mean(solution.inputs**2, axis=1)))


def _released(
    data: JointData, fit: Fit, released: tuple[Key, ...]
) -> tuple[JointData, tuple[Key, ...]]:
    """The data with the contradicted priors of starting states and gains widened to
    `_RELEASED_SIGMA`, and the keys of all that have been widened so far."""
    before = parameters = data.model.apparatus.parameters
    nuisance = data.nuisance
    conflicts = {
        key: np.abs(before.conflict(key, fit)).max()
        for key in before.sigmas
        if key[0] in ("start", "expno") and key not in released
    }
    limit = max(_CONFLICT_SIGMAS, _SHARE_OF_WORST * max(conflicts.values(), default=0))
    for key in (key for key, conflict in conflicts.items() if conflict > limit):
        parameters, nuisance = parameters.widened(key, _RELEASED_SIGMA, nuisance)
        released += (key,)
    if parameters is before:
        return data, released
    model = data.model.with_apparatus(parameters=parameters)
    return replace(data, model=model, nuisance=nuisance), released


def moved_to(fit: Fit, last: Round) -> Round:
    """The same weights, starting from a fit."""
    data = replace(last.data, nuisance=fit.nuisance)
    return replace(last, data=data, hamiltonian=fit.hamiltonian, relaxation=fit.matrix)


def cost(fit: Fit) -> float:
    """χ² plus the apparatus's priors. Those on H and R are not included."""
    return fit.chi2 + float(fit.nuisance @ fit.nuisance)
