"""Judge a finished fit and give it error bars."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from nmrqpt.data.process import ProcessData
from nmrqpt.data.propagators import PropagatorData
from nmrqpt.fitting.selection import Stage, is_routine
from nmrqpt.inference.bootstrap import bootstrap_modes
from nmrqpt.inference.lack_of_fit import lack_of_fit
from nmrqpt.inference.result import Fit
from nmrqpt.inference.uncertainty import error_modes
from nmrqpt.significance import FEWEST_DOF, SIGNIFICANCE


def p_value(stage: Stage) -> float:
    """The probability of a misfit at least this large if the model is right; NaN if untestable.

    It is the upper tail of χ². The deviance of few counts has another mean m and variance v than
    χ² has, and is compared with the multiple of χ² that has those (Satterthwaite's approximation).
    """
    data, minimum = stage.data, stage.minimum
    if isinstance(data, PropagatorData) and not data.noise_known:
        return lack_of_fit(data, minimum.generator, minimum.dof)
    mean, variance = _moments(stage)
    if mean < FEWEST_DOF:
        return float("nan")
    scale = variance / (2 * mean)
    return float(chdtrc(mean / scale, minimum.chi2 / scale))


def is_rejected(stage: Stage) -> bool:
    """Whether the misfit is significant. A fit that cannot be tested is not rejected."""
    return p_value(stage) < SIGNIFICANCE


def conclude(
    stage: Stage,
    reason: str,
    bootstrap: int = 0,
    seed: int = 0,
    reweighted: Stage | None = None,
    assumed: str | None = None,
) -> Fit:
    """The result of a fit, as the caller sees it.

    The verdict is that of `stage`. H, R and their error bars are too, unless the data were fitted
    again with other weights after a rejection: they then come from `reweighted`. The error bars
    take the structure `assumed` for granted; without one they allow for a wider structure.
    """
    data, minimum = stage.data, stage.minimum
    probability = p_value(stage)
    rejected = probability < SIGNIFICANCE
    variance = stage.variance if rejected or not data.noise_known else 1.0
    final, final_variance = (reweighted, 1.0) if reweighted else (stage, variance)
    generator = final.minimum.generator
    modes = error_modes(final, final_variance, assumed)

    notes = tuple[str, ...]()
    time_independent = None if np.isnan(probability) else True
    if rejected:
        time_independent = _any_generator_fits(stage)
        if data.noise_known and not reweighted:
            notes += (f"Error bars are widened {variance**0.5:.2f} times, to match the scatter.",)
    if minimum.dof < FEWEST_DOF and not data.noise_known:
        modes = replace(modes, relaxation=modes.relaxation * np.nan)
        modes = replace(modes, hamiltonian=modes.hamiltonian * np.nan)
        notes += ("No residual is left to estimate the noise from: give sigma or more delays.",)
    if not final.minimum.converged:
        notes += ("The fit did not converge. Check the first guess of H, and the unit of time.",)

    unit = 1.0 if data.noise_known else variance
    return Fit(
        hamiltonian=generator.hamiltonian,
        matrix=generator.relaxation,
        structure=generator.structure,
        reason=reason,
        converged=final.minimum.converged,
        chi2=minimum.chi2 / unit,
        dof=_moments(stage)[0],
        p_value=probability,
        times=data.times,
        residual_by_delay=np.sqrt(_mean_squares(stage) / unit),
        noise=variance**0.5,
        time_independent=time_independent,
        notes=notes,
        modes=modes,
        replicas=bootstrap_modes(final, final_variance, bootstrap, seed) if bootstrap else None,
        second_order=isinstance(data, ProcessData),
    )


def _moments(stage: Stage) -> tuple[float, float]:
    """The mean and variance of the fit's χ² if the model is right: dof and 2 dof, or near them."""
    data, minimum = stage.data, stage.minimum
    if not isinstance(data, ProcessData):
        return minimum.dof, 2 * minimum.dof
    mean, variance = (float(each.sum()) for each in data.null_moments(minimum.generator))
    remaining = max(mean - data.cost_of_a_parameter * (data.count - minimum.dof), 0.0)
    return remaining, variance * remaining / mean if mean else 0.0


def _mean_squares(stage: Stage) -> np.ndarray:
    """(M,) the mean squared residual at each delay."""
    data, generator = stage.data, stage.minimum.generator
    if isinstance(data, ProcessData):
        return np.asarray(data.chi2_table(generator).sum(axis=1) / data.count_table.sum(axis=1))
    return np.asarray(np.mean(data.residuals(generator).reshape(len(data.times), -1) ** 2, axis=1))


def _any_generator_fits(stage: Stage) -> bool | None:
    """Whether the general structure fits the data; None if it is too large to try."""
    if stage.minimum.generator.structure == "general":
        return False
    if not is_routine(stage.minimum.generator.as_structure("general")):
        return None
    return not is_rejected(stage.refit("general"))
