"""The stage as a whole: fit the mechanisms, judge the fit, and say what the data do not fix."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtrc

from acquisition.common.rounding import with_error
from acquisition.mechanisms.fit import DETECTION_SIGMAS, Known, Solution, fit_mechanisms
from acquisition.mechanisms.measured import Measured, measured_directions
from acquisition.mechanisms.molecule import FittedMolecule
from acquisition.mechanisms.shares import budgets, singlet_budgets
from acquisition.mechanisms.singlet import singlet_lifetimes
from acquisition.physics.redfield import dipolar_rad_s
from acquisition.physics.spins import SpinSystem
from acquisition.physics.tumbling import Model, tumbling_model
from acquisition.protocol.schema import Molecule
from acquisition.results.mechanisms import Dipolar, Mechanisms
from nmrqpt import SIGNIFICANCE, Estimate, Fit
from nmrqpt.arrays import Array

# No molecule is quite rigid or isotropic, and enough scans would reject every one. So the model is
# judged with this share of the mean rate as a further error in each direction of R. A misfit so
# small moves a distance by a sixth of it, over the dipolar share.
_TOLERANCE = 0.01
# Keeps χ² finite for data without noise.
_PRECISION = 1e-5


def explain_relaxation(
    fit: Fit, system: SpinSystem, mhz: Mapping[str, float], molecule: Molecule | None, locked: bool
) -> tuple[Mechanisms | None, dict[str, Estimate]]:
    """`mechanisms` and `singlet_lifetime_s` of results.json. Neither changes R or the status.

    mhz: each nucleus's frequency. molecule: what the protocol knows of it.
    locked: whether any spin lock was acquired.
    The mechanisms are None if the fit has no error bars, or measured nothing of R.
    """
    if not np.isfinite(fit.modes.relaxation).all() or not np.trace(fit.matrix) > 0:
        return None, {}
    lifetimes, ratios = singlet_lifetimes(fit, system, locked)
    data = measured_directions(fit).widened(_PRECISION)
    if not len(data.values):
        return None, lifetimes
    field_mhz = mhz[system.nuclei[0]]
    model, tolerant = tumbling_model(system.nuclei, field_mhz), data.widened(_TOLERANCE)
    judged = fit_mechanisms(model, tolerant, Known())
    if judged.p_value < SIGNIFICANCE:
        nearest = FittedMolecule(fit, system, field_mhz, model, Known(), judged)
        mechanisms = _rejected(nearest, data)
    else:
        known, remarks = _known(molecule, system, model), []
        if _contradicts(fit_mechanisms(model, tolerant, known), judged):
            known = Known()
            remarks.append(
                "What the protocol gives under `molecule` contradicts the measured R, and was not "
                "used. Check its values and their units."
            )
        solution = fit_mechanisms(model, data, known)
        fitted = FittedMolecule(fit, system, field_mhz, model, known, solution)
        mechanisms = _described(fitted, data, remarks)
    split = [budget for budget in mechanisms.singlet_budgets if lifetimes[budget.spin].determined]
    singlet = {"singlet_over_t1": ratios, "singlet_budgets": split}
    return mechanisms.model_copy(update=singlet), lifetimes


def _known(molecule: Molecule | None, system: SpinSystem, model: Model) -> Known:
    if molecule is None:
        return Known()
    squares = {}
    for distance in (d for d in molecule.distances if {*d.spins} <= {*system.names}):
        a, b = sorted(map(system.names.index, distance.spins))
        coupling = dipolar_rad_s(system.nuclei[a], system.nuclei[b], distance.r)
        squares[model.own("dipolar", (a, b))] = coupling**2
    return Known(molecule.correlation_time if len(system) > 1 else None, squares)


def _contradicts(constrained: Solution, free: Solution) -> bool:
    """A likelihood-ratio test of what the protocol gives."""
    rise = max(constrained.chi2 - free.chi2, 0.0) / free.error_scale**2
    return bool(chdtrc(max(constrained.dof - free.dof, 1.0), rise) < SIGNIFICANCE)


def _common(fitted: FittedMolecule, data: Measured, described: bool) -> Mechanisms:
    """What is reported whether or not the model describes R."""
    solution, unexplained = fitted.solution, _unexplained(fitted.solution, data)
    misfit = None if described else unexplained
    return Mechanisms(
        correlation_time_s=None,
        dipolar={name: Dipolar(rate_per_s=None, distance_angstrom=None) for name in fitted.pairs},
        described=described,
        chi2=solution.chi2,
        dof=solution.dof,
        unexplained=unexplained,
        budgets=list(budgets(fitted.fit, fitted.system, fitted.model, solution, misfit)),
        singlet_budgets=list(
            singlet_budgets(fitted.fit, fitted.system, fitted.model, solution, misfit)
        ),
    )


def _unexplained(solution: Solution, data: Measured) -> float:
    """‖δ‖/‖R‖ for the least δ that brings the residuals r − δ down to χ² = dof.

    The residuals themselves would mostly be the noise of the directions that are measured worst.
    By Lagrange's method, δ = r λ/(λ + σ²) for some λ.
    """
    residuals, variances = solution.residuals, data.sigmas**2

    def change(log: float) -> Array:
        return np.asarray(residuals / (1 + variances * np.exp(-log)))

    def excess(log: float) -> float:
        return float(np.sum((residuals - change(log)) ** 2 / variances)) - solution.dof

    # Between these, δ goes from none of r to all of it.
    low, high = np.log(variances.min()) - 40, np.log(variances.max()) + 40
    if solution.dof < 0.5 or excess(low) <= 0:
        return 0.0
    return float(np.linalg.norm(change(brentq(excess, low, high))) / np.linalg.norm(data.values))


def _described(fitted: FittedMolecule, data: Measured, remarks: list[str]) -> Mechanisms:
    anisotropies = {name: fitted.shift_anisotropy(k) for k, name in enumerate(fitted.system.names)}
    correlations = {name: fitted.field_correlation(pair) for name, pair in fitted.pairs.items()}
    return _common(fitted, data, described=True).model_copy(
        update={
            "correlation_time_s": fitted.correlation_time,
            "correlation_time_given": fitted.known.correlation_time_s is not None,
            "dipolar": {name: fitted.dipolar(pair) for name, pair in fitted.pairs.items()},
            "remarks": [*remarks, *_what_is_missing(fitted)],
            "shift_anisotropy": {name: found for name, found in anisotropies.items() if found},
            "field_correlation": {name: found for name, found in correlations.items() if found},
        }
    )


def _what_is_missing(fitted: FittedMolecule) -> Iterator[str]:
    """Why a model that describes R still gives no distance or no correlation time."""
    for name, pair in fitted.pairs.items():
        if not fitted.cross_relaxes(pair):
            yield _no_cross_relaxation(fitted, name)
        elif not fitted.is_dipolar(pair):
            yield (
                f"The dipolar relaxation of {name} is not {DETECTION_SIGMAS:g} error bars above "
                "zero, so the data give no distance."
            )
    if fitted.correlation_time or not any(map(fitted.is_dipolar, fitted.pairs.values())):
        return
    below, above = fitted.solution.time_limits_s
    cause = "The data do not tell one correlation time from another"
    if below is None and above is not None:
        cause = f"The tumbling is too fast to time at this field (τ < {_picoseconds(above)})"
    elif above is None and below is not None:
        cause = f"The tumbling is too slow to time at this field (τ > {_picoseconds(below)})"
    yield (
        f"{cause}, so only τ/r⁶ is measured. Give a known distance or correlation time under "
        "`molecule` in the protocol to get the other."
    )


def _picoseconds(time_s: float) -> str:
    return f"{float(f'{time_s * 1e12:.2g}'):g} ps" if time_s < 1e-9 else f"{time_s * 1e9:.2g} ns"


def _no_cross_relaxation(fitted: FittedMolecule, name: str) -> str:
    rate = fitted.cross_relaxation(fitted.pairs[name])
    return (
        f"{name} shows no cross-relaxation ({with_error(rate.value, rate.sigma, '/s')}). Only "
        "cross-relaxation proves a dipolar coupling, so the data give no distance."
    )


def _rejected(nearest: FittedMolecule, data: Measured) -> Mechanisms:
    """The nearest model's shares, with their error bars widened by its misfit, and no molecule.

    A dipolar coupling that no cross-relaxation confirms is left out: in a model that does not
    fit, it would only stand in for whatever is missing.
    """
    unseen = {name: pair for name, pair in nearest.pairs.items() if not nearest.cross_relaxes(pair)}
    if unseen:
        model = nearest.model.without(unseen.values())
        solution = fit_mechanisms(model, data.widened(_TOLERANCE), Known())
        nearest = replace(nearest, model=model, solution=solution)
    remarks = [
        *(_no_cross_relaxation(nearest, name) for name in unseen),
        "Isotropic tumbling and random fields do not describe this R, so there is no distance or "
        "correlation time, and the shares are only a guide. Chemical exchange, a fluctuating "
        "coupling, a further coupled spin or internal motion can do this.",
    ]
    return _common(nearest, data, described=False).model_copy(update={"remarks": remarks})
