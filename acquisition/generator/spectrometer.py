"""What the joint fit has found of the spectrometer."""

from dataclasses import replace

import numpy as np

from acquisition.generator.fit import Relaxation
from acquisition.generator.receiver import drift_terms
from acquisition.physics.ensemble import Ensemble
from acquisition.physics.spread import resolved_rad, smooth_b1
from nmrqpt import Estimate

# A spread of B1 whose error bar is wider than this says nothing that a user did not know.
_KNOWN_SPREAD = 0.02


def setting(relaxation: Relaxation, what: str, nucleus: str, index: int = 0) -> Estimate | None:
    """One parameter of the apparatus; None if no row depends on it.

    It counts as determined if the data have at least halved its prior σ.
    """
    parameters = relaxation.apparatus.parameters
    if (key := (what, nucleus)) not in parameters:
        return None
    found = parameters.estimate(key, relaxation.fit, index)
    return replace(found, determined=bool(found.sigma < parameters.sigmas[key][index] / 2))


def phase_drift_deg(relaxation: Relaxation, nucleus: str) -> Estimate:
    """The range of the receiver's phase over the grid; zero, and undetermined, without one."""
    parameters, key = relaxation.apparatus.parameters, ("drift", nucleus)
    if key not in parameters:
        return Estimate(0.0, 0.0, determined=False)
    curves, amounts = np.degrees(drift_terms(41)), parameters.value(key, relaxation.fit.nuisance)
    span = curves[np.argmax(curves @ amounts)] - curves[np.argmin(curves @ amounts)]
    sigma = np.linalg.norm(parameters.modes(key, relaxation.fit) @ span)
    return Estimate(float(span @ amounts), float(sigma))


def b1_spread(relaxation: Relaxation, nucleus: str) -> Estimate:
    """The rms spread of a nucleus's flip angle over the sample, relative to its mean."""
    apparatus, fit = relaxation.apparatus, relaxation.fit
    parameters, moments = apparatus.parameters, apparatus.spread.b1_moments(2)
    scale = apparatus.ensemble(fit.nuisance).channel(nucleus).spread_scale
    variance = float(moments @ parameters.value(("weights",), fit.nuisance))
    changes = scale**2 * parameters.modes(("weights",), fit) @ moments
    if ("spread", nucleus) in parameters:
        changes = changes + 2 * scale * variance * parameters.modes(("spread", nucleus), fit)[:, 0]
    variance, error = scale**2 * max(variance, 0.0), float(np.linalg.norm(changes))
    # A grid's inputs show their own change with B1 only as its product with this variance. The fit
    # can shrink the N that it determines by inflating v, which pulls v up by as much as N σ(v)²/v.
    effects = relaxation.last.weighted.solve(relaxation.generator, fit.nuisance).effects
    error = np.hypot(error, min(np.sum(effects**2) * error**2 / (variance + error), variance))
    # √(v + σ(v)) − √v is the linear error bar for a large variance v, and stays finite at zero.
    sigma = float((variance + error) ** 0.5 - variance**0.5)
    return Estimate(variance**0.5, sigma, determined=sigma < _KNOWN_SPREAD)


def smooth_ensemble(relaxation: Relaxation, nodes: int) -> Ensemble:
    """The fitted pulses, on a smooth distribution of B1 with the fitted variance and skewness."""
    fitted = relaxation.apparatus.ensemble(relaxation.fit.nuisance)
    shares = fitted.weights.sum(axis=1)
    offsets, weights = smooth_b1(
        shares @ fitted.b1_offsets**2, shares @ fitted.b1_offsets**3, nodes
    )
    return replace(
        fitted,
        b1_offsets=offsets,
        b0_hz=np.zeros(1),
        weights=weights[:, None],
        reweighting={},
        resolved_rad=resolved_rad(offsets),
    )
