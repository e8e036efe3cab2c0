"""From measured states to the generator, with everything that the states' errors share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from acquisition.common.errors import InputError
from acquisition.generator.echo import Echo, likely_echoes
from acquisition.generator.high_field import refit_with_bounds, with_liquid_bounds
from acquisition.physics.dynamics import Dynamics
from acquisition.physics.sequence import Delay
from acquisition.physics.spins import SpinSystem
from acquisition.protocol.load import ProtocolFile
from acquisition.tomography.calibrate import Tomography
from acquisition.tomography.completeness import Conditioning, check_inputs
from acquisition.tomography.scatter import TOMOGRAPHY_MISFIT
from nmrqpt import SIGNIFICANCE
from nmrqpt.arrays import Array
from nmrqpt.data.states import Solution, StateData
from nmrqpt.fit import check_structure, fit_structure, resolution
from nmrqpt.fitting.gauss_newton import Minimum
from nmrqpt.fitting.selection import Stage, fit_secular
from nmrqpt.fitting.state_fit import first_fit, outlying_state, with_own_scatter, without_state
from nmrqpt.inference.result import Fit
from nmrqpt.inference.verdict import conclude
from nmrqpt.model.generator import Generator, Setting
from nmrqpt.model.propagator import Propagator
from nmrqpt.superoperators import precession

# The frequencies during the delays need not be exactly those during the FIDs.
FREQUENCY_FLOOR_HZ = 0.002
# At room temperature R is symmetric to one part in 10⁴, so non-unital structures are not tried.
_LADDER = ("kite", "symmetric")
_VERDICT = ("chi2", "dof", "p_value", "residual_by_delay", "noise", "time_independent")
_MOST_OUTLYING_STATES = 3
# An equilibrium unlike the reference is believed only if it lowers χ² by this much.
_MISMATCH_CHI2 = 20.0
_MISMATCH_SIGMA = 0.2


@dataclass(frozen=True, eq=False)
class Relaxation:
    """The fitted generator, and the data as the fit saw them.

    outlying_states: the (delay, input) of states that were left out.
    misfit: the rms residual beyond the noise, as a share of the signal.
    """

    fit: Fit
    tomography: Tomography
    data: StateData
    echo: Echo | None
    inputs: Conditioning
    outlying_states: tuple[tuple[int, int], ...]
    misfit: float

    @cached_property
    def propagator(self) -> Propagator:
        """The fitted propagators."""
        return _propagator(self.fit)

    @cached_property
    def solution(self) -> Solution:
        """The prepared inputs and the predicted states."""
        return self.data.solve(self.propagator)

    @cached_property
    def states(self) -> Array:
        """(M, K, n) as measured, less the errors of calibration that the fit has found."""
        return np.asarray(
            self.data.states - np.tensordot(self.solution.calibration, self.data.calibration, 1)
        )

    @cached_property
    def _duals(self) -> Array:
        terms = self.tomography.instrument.system.terms
        return np.asarray(np.linalg.pinv(terms.reshape(len(terms), -1)))

    def values_hz(self, hamiltonians: Array) -> Array:
        """The offsets and couplings in H, or in changes of H: (..., d, d) → (..., parameters)."""
        flat = hamiltonians.reshape(*hamiltonians.shape[:-2], -1)
        return np.asarray((flat @ self._duals).real)

    @cached_property
    def system(self) -> SpinSystem:
        """The spins, with offsets and couplings as refined by the fit."""
        return self.tomography.instrument.system.with_values(self.values_hz(self.fit.hamiltonian))

    @cached_property
    def dynamics(self) -> Dynamics:
        """The fitted spins under the calibrated pulses."""
        pulses = self.tomography.instrument.dynamics(self.tomography.settings)
        return replace(pulses, system=self.system, relaxation=self.fit.matrix)

    @cached_property
    def propagators(self) -> Array:
        """(M, d², d²) real forms that map ρ − ρeq, from the measured states by least squares.

        The inputs are the states at zero delay. With an echo or without a zero delay no state is
        an input, and the fitted ones stand in.
        """
        data, rest = self.data, self.data.equilibrium
        linear, constant = data.maps(self.propagator)
        states = np.where(data.whole[..., None], data.states, self.solution.predicted)
        direct = self.echo is None and not data.times.min()
        inputs = states[data.times == 0].mean(axis=0) if direct else self.solution.inputs
        outputs = states - (linear @ rest + constant)[:, None]
        maps = (np.linalg.pinv(inputs - rest) @ outputs).swapaxes(1, 2)
        return np.array([block_diag([1.0], block) for block in maps])


def fit_relaxation(file: ProtocolFile, tomography: Tomography) -> Relaxation:
    """Fit twice: the first fit tells how the readouts relax, and what calibration errors do."""
    options, plan = file.protocol.fit, file.protocol.tomography
    times_s = np.array(plan.delays)
    echoes: list[Echo | None] = [*likely_echoes(tomography)] if plan.refocus else [None]
    inputs = _check_inputs(file, tomography, echoes[0])

    first, echo = _first_fit(tomography, times_s, echoes)
    data = _state_data(tomography, times_s, echo)
    try:
        check_structure(options.structure, first)
    except ValueError as error:
        raise InputError(f"{file.at('fit', 'structure')}: {error}.") from None
    readouts = tomography.instrument.readouts
    if any(isinstance(step, Delay) for steps in readouts for step in steps):
        tomography = tomography.with_relaxation(first.relaxation)
        data = _state_data(tomography, times_s, echo)
    solution = data.solve(first.propagator)
    errors = [tomography.shared_errors(solution.predicted)]
    if echo is not None:
        errors.append(echo.errors(first.propagator, times_s, solution.inputs, data.equilibrium))
    data = replace(data, calibration=np.concatenate(errors))

    system, nominal = tomography.instrument.system, data
    data, secular = _with_own_equilibrium(nominal, first, system)
    outliers: list[tuple[int, int]] = []
    while len(outliers) < _MOST_OUTLYING_STATES and len(set(plan.delays)) > 2:
        if (outlier := _outlying_state(data, secular)) is None:
            break
        outliers.append(outlier)
        nominal = without_state(nominal, *outlier)
        data, secular = _with_own_equilibrium(nominal, secular.generator, system)
    stage, reason = fit_structure(data, secular, options.structure, _LADDER)
    judged = plain = conclude(stage, reason, (), options.bootstrap, options.seed)
    weighted = data
    if judged.p_value < SIGNIFICANCE:
        groups = np.array([name.count("X") + name.count("Y") for name in judged.basis[1:]])
        for _ in range(3):
            weighted = with_own_scatter(data, secular.generator, groups)
            secular = fit_secular(weighted, secular.generator)
        stage, reason = fit_structure(weighted, secular, options.structure, _LADDER)
        plain = conclude(stage, reason, (), options.bootstrap, options.seed)
    # A structure that was asked for is kept exactly.
    fit = _as_a_liquid(stage, plain, system, move=options.structure == "auto")
    if weighted is not data:
        note = "The states are weighted by their real scatter; χ² is that of their noise alone."
        verdict = {name: getattr(judged, name) for name in _VERDICT}
        fit = replace(fit, notes=(note,), **verdict)
    misfit = max(fit.chi2 - fit.dof, 0) ** 0.5 / np.linalg.norm(
        data.whiteners @ data.states[..., None]
    )
    return Relaxation(fit, tomography, weighted, echo, inputs, tuple(outliers), float(misfit))


def _first_fit(
    tomography: Tomography, times_s: Array, echoes: Sequence[Echo | None]
) -> tuple[Generator, Echo | None]:
    """The secular generator, with the refocusing pulse that describes the states best."""
    hamiltonian = tomography.instrument.system.hamiltonian
    fits = [
        first_fit(
            _state_data(tomography, times_s, e), _setting(tomography, times_s, e), hamiltonian
        )
        for e in echoes
    ]
    best = int(np.argmin([fit.chi2 for fit in fits]))
    return fits[best].generator, echoes[best]


def _outlying_state(data: StateData, secular: Minimum) -> tuple[int, int] | None:
    """With little noise, what the secular model lacks can look like an outlier. The kite tells."""
    if outlying_state(data, secular.generator) is None:
        return None
    return outlying_state(data, fit_structure(data, secular, "kite")[0].minimum.generator)


def _as_a_liquid(stage: Stage, plain: Fit, system: SpinSystem, move: bool) -> Fit:
    """The fit with the bounds that liquids obey. R moves only where the states allow it."""
    limit = plain.chi2 + _MISMATCH_CHI2 * plain.noise**2
    if move:
        fit = with_liquid_bounds(plain, system, move=True)
        if stage.data.chi2(_propagator(fit)) > limit:  # type: ignore[arg-type]
            generator = refit_with_bounds(stage, plain, system)
            fit = replace(fit, matrix=generator.relaxation, hamiltonian=generator.hamiltonian)
        if stage.data.chi2(_propagator(fit)) <= limit:  # type: ignore[arg-type]
            return fit
    return with_liquid_bounds(plain, system, move=False)


def _propagator(fit: Fit) -> Propagator:
    return Propagator(precession(fit.hamiltonian) + fit.matrix)


def _with_own_equilibrium(
    data: StateData, start: Generator, system: SpinSystem
) -> tuple[StateData, Minimum]:
    """Let the states say what they relax toward, if that is clearly not the reference."""
    parts = _MISMATCH_SIGMA * system.polarisations[:, 1:]
    secular = fit_secular(data, start)
    freed, best = data, secular
    for attempt in range(3):
        propagator = best.generator.propagator
        constants = np.array(
            [replace(data, equilibrium=part).maps(propagator)[1] for part in parts]
        )
        modes = np.broadcast_to(constants[:, :, None], (len(parts), *data.states.shape))
        freed = replace(freed, calibration=np.concatenate([modes, data.calibration]))
        best = fit_secular(freed, best.generator)
        gain = (secular.chi2 - best.chi2) / max(best.chi2 / best.dof, 1) ** 2
        if not attempt and gain < _MISMATCH_CHI2:
            return data, secular
        if attempt < 2:
            found = freed.solve(best.generator.propagator).calibration[: len(parts)]
            freed = replace(freed, equilibrium=freed.equilibrium + found @ parts)
    return freed, best


def _check_inputs(file: ProtocolFile, tomography: Tomography, echo: Echo | None) -> Conditioning:
    data = _state_data(tomography, np.array(file.protocol.tomography.delays), echo)
    rest = data.equilibrium if echo is None else echo.pulse @ data.equilibrium
    # Each input is judged at the earliest delay at which none of its FIDs is lacking.
    order = np.argsort(data.times)
    chosen = order[data.whole[order].argmax(axis=0)]
    inputs = np.arange(len(chosen))
    if tomography.scatter.misfit >= TOMOGRAPHY_MISFIT:
        return Conditioning(1.0, "")  # these states say nothing of the inputs
    return check_inputs(
        file, tomography.states[chosen, inputs] - rest, tomography.covariances[chosen, inputs]
    )


def _state_data(tomography: Tomography, times_s: Array, echo: Echo | None) -> StateData:
    return StateData(
        times=times_s,
        states=tomography.states,
        whiteners=tomography.scatter.whiteners.reshape(tomography.covariances.shape),
        equilibrium=tomography.instrument.system.equilibrium[1:],
        calibration=np.zeros((0, *tomography.states.shape)),
        echoes=None if echo is None else np.array([echo.pulse] * len(times_s)),
    )


def _setting(tomography: Tomography, times_s: Array, echo: Echo | None) -> Setting:
    measurement = tomography.instrument.measurement
    covariance = measurement.covariance_hz2
    root = np.linalg.cholesky(covariance + FREQUENCY_FLOOR_HZ**2 * np.eye(len(covariance))).T
    return Setting(
        resolution(times_s),
        terms=np.tensordot(root, measurement.system.terms, 1),
        axial=measurement.system.axial,
        echo=None if echo is None else block_diag([1.0], echo.ideal),
    )
