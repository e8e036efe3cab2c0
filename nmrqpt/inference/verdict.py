"""Judge a finished fit and give it error bars."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from nmrqpt.data.propagators import PropagatorData
from nmrqpt.fitting.selection import Stage, is_routine
from nmrqpt.inference.bootstrap import bootstrap_modes
from nmrqpt.inference.result import Fit
from nmrqpt.inference.uncertainty import error_modes
from nmrqpt.significance import SIGNIFICANCE


def p_value(stage: Stage) -> float:
    """The chance of a misfit at least this large if the generator is right; NaN if untestable."""
    data, minimum = stage.data, stage.minimum
    if isinstance(data, PropagatorData) and not data.noise_known:
        return data.lack_of_fit(minimum.generator.propagator, minimum.dof)
    return float(chdtrc(minimum.dof, minimum.chi2)) if minimum.dof >= 0.5 else float("nan")


def conclude(
    stage: Stage, reason: str, notes: tuple[str, ...] = (), bootstrap: int = 0, seed: int = 0
) -> Fit:
    """The result of a fit, as the caller sees it."""
    data, minimum = stage.data, stage.minimum
    generator = minimum.generator
    chance = p_value(stage)
    rejected = chance < SIGNIFICANCE
    variance = stage.variance if rejected or not data.noise_known else 1.0
    modes = error_modes(stage, variance)

    time_independent = None if np.isnan(chance) else True
    if rejected:
        time_independent = _any_generator_fits(stage)
        notes += (_REJECTIONS[time_independent],)
        if data.noise_known:
            notes += (f"Error bars are widened {variance**0.5:.2f} times, to match the scatter.",)
    if minimum.dof < 0.5 and not data.noise_known:
        modes = replace(modes, relaxation=modes.relaxation * np.nan)
        modes = replace(modes, hamiltonian=modes.hamiltonian * np.nan)
        notes += ("No residual is left to estimate the noise from: give sigma or more delays.",)
    if not minimum.converged:
        notes += ("The fit did not converge. Check the first guess of H, and the unit of time.",)

    unit = 1.0 if data.noise_known else variance
    squares = data.residuals(generator).reshape(len(data.times), -1) ** 2
    return Fit(
        hamiltonian=generator.hamiltonian,
        matrix=generator.relaxation,
        structure=generator.structure,
        reason=reason,
        converged=minimum.converged,
        chi2=minimum.chi2 / unit,
        dof=minimum.dof,
        p_value=chance,
        times=data.times,
        residual_by_delay=np.sqrt(squares.mean(axis=1) / unit),
        noise=variance**0.5,
        time_independent=time_independent,
        notes=notes,
        modes=modes,
        replicas=bootstrap_modes(stage, variance, bootstrap, seed) if bootstrap else None,
        second_order=isinstance(data, PropagatorData),
    )


def _any_generator_fits(stage: Stage) -> bool | None:
    if stage.minimum.generator.structure == "general":
        return False
    if not is_routine(stage.minimum.generator.as_structure("general")):
        return None
    return not p_value(stage.refit("general")) < SIGNIFICANCE


_REJECTIONS = {
    True: "This structure is too narrow for the data; a wider one describes them.",
    False: "No time-independent generator near the first guess of H describes the data: the "
    "process has memory, the noise is larger than stated, or the guess is far off.",
    None: "The general structure was too large to try, so a wider one may yet describe the data.",
}
