"""The joint fit of R, H and the spectrometer to the line amplitudes of every FID."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import chdtrc

from acquisition.common.errors import InputError
from acquisition.dataset.survey import Dataset
from acquisition.generator.antiphase import with_tumbling
from acquisition.generator.apparatus import Apparatus
from acquisition.generator.disturbances import Disturbances, Exposure
from acquisition.generator.grid import Grid, delay_maps, read_states
from acquisition.generator.joint import JointData, Solution
from acquisition.generator.model import Model
from acquisition.generator.noise import Noise
from acquisition.generator.problem import (
    BRIEF_S,
    BRIEF_SHARE,
    drifts_hz,
    fid_rates_per_s,
    joint_data,
    knowledge,
    row_classes,
)
from acquisition.generator.rounds import Round, first_round, real_form, settle
from acquisition.generator.start import best_guess, started
from acquisition.generator.valleys import in_best_sense, with_rivals
from acquisition.lines.measure import Measurement
from acquisition.physics.sequence import duration_s
from acquisition.physics.spins import SpinSystem, spin_pauli
from acquisition.tomography.completeness import Conditioning, check_inputs
from acquisition.tomography.states import TOMOGRAPHY_MISFIT, States
from nmrqpt import Estimate, Fit, StructureError
from nmrqpt.arrays import Array
from nmrqpt.bases import coherence_mask
from nmrqpt.superoperators import precession

# The last fit ends within a fifth of a σ of its minimum.
_FINAL_CHI2 = 0.04
# Outliers are excused from the verdict only while they are fewer than this share of the FIDs.
_MOST_OUTLIERS = 0.05
# More rows than this, with so many sequences, leave no doubt about the phase sense.
_FEW_ROWS = 80
# Over less than this share of T1, a recovery is no larger than the scatter of single scans.
_LEAST_RECOVERY = 0.02


@dataclass(frozen=True, eq=False)
class Relaxation:
    """The fitted generator, with the verdict's χ², and the data as the fit saw them.

    last: the weights and priors of the last fit. inputs: the grid's conditioning, if there is one.
    """

    fit: Fit
    dataset: Dataset
    measurement: Measurement
    last: Round
    inputs: Conditioning | None

    @property
    def model(self) -> Model:
        """The rows and the apparatus."""
        return self.last.data.model

    @property
    def apparatus(self) -> Apparatus:
        """The rows, and the spectrometer's parameters."""
        return self.model.apparatus

    @property
    def exposure(self) -> Exposure:
        """Which rows have echoes, spin locks or trains of pulses."""
        return self.last.exposure

    @property
    def noise(self) -> Noise:
        """The scatter that the residuals show."""
        return self.last.noise

    @property
    def disturbances(self) -> Disturbances:
        """What each source of scatter does to each row."""
        assert self.last.noise_model is not None
        return self.last.noise_model.disturbances

    @property
    def solution(self) -> Solution:
        """The fitted line amplitudes and starting states."""
        return self.last.weighted.solve(self.generator, self.fit.nuisance)

    @property
    def generator(self) -> Array:
        """The real form of G."""
        return real_form(self.fit)

    @cached_property
    def _duals(self) -> Array:
        terms = self.measurement.system.terms
        return np.asarray(np.linalg.pinv(terms.reshape(len(terms), -1)))

    def values_hz(self, hamiltonians: Array) -> Array:
        """The offsets and couplings in H, or in changes of H: (..., d, d) → (..., parameters)."""
        flat = hamiltonians.reshape(*hamiltonians.shape[:-2], -1)
        return np.asarray((flat @ self._duals).real)

    @cached_property
    def system(self) -> SpinSystem:
        """The spins, with offsets and couplings as refined by the fit."""
        return self.measurement.system.with_values(self.values_hz(self.fit.hamiltonian))

    @cached_property
    def spin_rates(self) -> tuple[list[Estimate], list[Estimate]]:
        """1/T1 and 1/T2 of each spin, the latter a mean over in-phase and antiphase coherence."""
        fit, count = self.fit, len(self.system)
        masks = [coherence_mask(count, k) for k in range(count)]
        return (
            [fit.rate(spin_pauli(count, "Z", k)) for k in range(count)],
            [fit.weighted_rate(np.diag(mask) / mask.sum()) for mask in masks],
        )

    @property
    def used(self) -> Array:
        """(rows,) the FIDs that were neither skipped nor left out as outliers."""
        return np.asarray((self.last.data.ranks > 0) & ~self.last.noise.outliers)

    @property
    def sees_coherences(self) -> bool:
        """Whether any row is meant to measure T2. What imperfect pulses leave decays with T2*."""
        changes = self.disturbances
        return self.inputs is not None or changes.exposure.refocuses or changes.precesses

    @property
    def sees_populations(self) -> bool:
        """Whether the rows' lengths differ enough to measure T1. A nutation's steady state depends
        on it too, but no less on the B1 that the same rows must find."""
        lengths_s = [sum(map(duration_s, row.steps)) for row in self.model.apparatus.rows]
        fastest_per_s = max(rate.value for rate in self.spin_rates[0])
        return bool(self.inputs is not None or np.ptp(lengths_s) * fastest_per_s > _LEAST_RECOVERY)

    @property
    def misfit(self) -> float:
        """The rms scatter that has no known cause, as a share of a line of equilibrium."""
        return float(np.sqrt(self.last.noise.floor(row_classes(self.model)).mean()))

    @cached_property
    def grid(self) -> Grid | None:
        """The states and propagators, read with the fitted calibration."""
        plan, places = self.dataset.file.protocol.tomography, _grid_places(self.dataset)
        if plan is None or places is None:
            return None
        point = self.generator, self.fit.nuisance
        # Outliers are left out of the states only if they are few enough to be excused.
        kept = ~self.last.noise.outliers[:, None, None] | (not excused(self.last))
        data = self.last.data.whitened(kept * np.eye(2 * self.model.lines))
        return Grid.of(
            read_states(data, places, *point),
            self.last.weighted.solve(*point).inputs,
            delay_maps(self.model, places, *point),
            self.system.equilibrium,
            (np.array(plan.delays) == 0) & (not plan.refocus),
        )


def fit_relaxation(
    dataset: Dataset, measurement: Measurement, progress: Callable[[str], None], rivals: bool = True
) -> Relaxation:
    """R, H and the apparatus, with their error bars and the verdict's χ².

    1. Search for a start (`start.py`). A grid's states give the first rate.
    2. Alternate between the fit and the estimate of its noise (`rounds.py`, `noise.py`).
    3. Fit once more with those weights, which chooses the structure and gives the error bars.
    4. Without a grid, widen them for the other valleys of χ² (`valleys.py`), and take from
       theory what everyday experiments leave open of T2 (`antiphase.py`).
    5. Find the verdict's χ² (`judged`).

    Raises InputError if the structure is too large for these spins, or the inputs are incomplete.

    rivals: whether a few recoveries are also fitted with other cross-relaxation rates.
    """
    file, system = dataset.file, measurement.system
    data, size, inputs = joint_data(dataset, measurement), 4 ** len(system), None
    guess = best_guess(data, max(fid_rates_per_s(measurement).values()))
    data = started(data, guess)
    if file.protocol.tomography and (places := _grid_places(dataset)) is not None:
        progress("Reconstructing the states")
        tomography = read_states(data, places, precession(system.hamiltonian), data.nuisance)
        inputs = _checked_inputs(dataset, data, tomography, places)
        delays_s = np.array(file.protocol.tomography.delays)
        guess = replace(guess, rate_per_s=tomography.fading_per_s(delays_s))
    brief_s = min(BRIEF_S, BRIEF_SHARE / guess.rate_per_s)
    data = replace(data, model=replace(data.model, brief_s=brief_s))
    scans = np.array([dataset.headers[row.expno].scans for row in data.model.apparatus.rows])
    exposure = Exposure.of(data.model, scans, drifts_hz(measurement))
    start = data, knowledge(measurement), guess.relaxation(size), exposure
    options = file.protocol.fit
    structure = "liquid" if options.structure == "auto" else options.structure
    few = rivals and inputs is None and len(scans) <= _FEW_ROWS
    try:
        current = settle(first_round(*start), structure, progress, in_best_sense if few else None)
    except StructureError as error:
        raise InputError(f"{file.at('fit', 'structure')}: {error}.") from None
    progress("Testing the structure, and finding the error bars")
    # Three spins of which two or three are alike have up to 452 rates in the kite. Under spin
    # locks, testing those would take several times as long as the whole fit.
    has_like_spins = len(system.channels) < len(system)
    costly = len(system) == 3 and has_like_spins
    untested = options.structure == "auto" and exposure.locked.any() and costly
    final = structure if untested else options.structure
    fit = current.fit(final, _FINAL_CHI2, options.bootstrap, options.seed)
    if untested:
        fit = replace(fit, reason="for these three spins, a wider one is too costly to test")
    if few or (rivals and inputs is None and not current.exposure.locked.any()):
        fit = with_rivals(fit, current)
    if few and options.structure == "auto" and (exposure.locked | exposure.pulsed).any():
        fit = with_tumbling(fit, current, dataset.carriers_mhz[system.nuclei[0]])
    return Relaxation(judged(fit, current), dataset, measurement, current, inputs)


def excused(last: Round) -> bool:
    """Whether the outliers are so few that they, and not the model, are at fault."""
    return bool(last.noise.outliers.sum() <= max(_MOST_OUTLIERS * len(last.noise.outliers), 1))


def judged(fit: Fit, last: Round, limits: Array | None = None) -> Fit:
    """The fit with the verdict's χ² and p-value. R, H and the error bars stay as they are.

    χ² = Σ rᵀC⁻¹r + |effects|², for the residuals r of the fit's own G. The fit's weights allow for
    whatever scatter there is, so that the error bars hold. The verdict must not, or nothing could
    ever be rejected: if a variance exceeds its limit, C is estimated again within the limits.

    limits: on `Noise.point`. By default `Noise.limits`, those of a working spectrometer.
    """
    assert last.noise_model is not None
    noise, data = last.noise, last.data
    solution, residuals, inflation = last.residuals(fit)
    limits = noise.limits if limits is None else limits
    if np.any(noise.point > limits):
        noise = replace(
            last.noise_model.learnt(noise, residuals, inflation, limits)[0], trust=noise.trust
        )
    if not excused(last):
        noise = replace(noise, trust=np.ones(len(noise.trust)))
    whiteners, corrections = last.noise_model.whitening(noise)
    squares = np.sum((whiteners @ (residuals - corrections)[..., None]) ** 2, axis=(1, 2))
    chi2 = float(squares.sum() + np.sum(solution.effects**2))
    delays = np.array([-1 if r.delay is None else r.delay for r in data.model.apparatus.rows])
    by_delay = [
        np.sqrt(squares[delays == m].sum() / max(data.ranks[delays == m].sum(), 1))
        for m in range(delays.max() + 1)
    ]
    weighted = np.sum(solution.residuals**2) + np.sum(solution.effects**2)
    return replace(
        fit,
        chi2=chi2,
        p_value=float(chdtrc(fit.dof, chi2)) if fit.dof >= 0.5 else float("nan"),
        residual_by_delay=np.array(by_delay),
        noise=fit.noise * float(np.sqrt(chi2 / max(weighted, 1e-100))),
    )


def _grid_places(dataset: Dataset) -> Array | None:
    return next(iter(dataset.channels.values())).grid


def _checked_inputs(
    dataset: Dataset, data: JointData, tomography: States, places: Array
) -> Conditioning:
    """Each input is judged at the earliest delay at which none of its FIDs is lacking."""
    plan, system = dataset.file.protocol.tomography, data.model.apparatus.system
    assert plan is not None
    if tomography.misfit >= TOMOGRAPHY_MISFIT:
        return Conditioning(1.0, "")  # these states say nothing of the inputs
    order = np.argsort(plan.delays)
    chosen = order[tomography.whole[order].argmax(axis=0)], np.arange(places.shape[1])
    rest = system.equilibrium[1:] * (-1 if plan.refocus else 1)
    return check_inputs(
        dataset.file, tomography.states[chosen] - rest, tomography.covariances[chosen]
    )
