"""The real noise of the states, from the residual of the over-determined tomography.

Besides thermal noise, each FID may jitter in size and phase. Jitter lies along the signal, where
it moves a decay rate several times more than the same χ² of white noise would.
"""

from dataclasses import dataclass

import numpy as np

from acquisition.tomography.problem import UNMEASURED, Reconstruction
from nmrqpt.arrays import Array

_SIGNIFICANT_SIGMAS = 3.0


@dataclass(frozen=True, eq=False)
class Scatter:
    """states: (S, n), weighted for the real noise. covariances: (S, n, n).

    jitter: the rms of each FID's relative size, and phase in radians.
    reduced_chi2: the residual's variance over that of thermal noise.
    misfit: the rms residual beyond thermal noise, as a share of the signal.
    """

    states: Array
    covariances: Array
    jitter: tuple[float, float]
    reduced_chi2: float
    misfit: float

    @property
    def whiteners(self) -> Array:
        """(S, n, n) with WᵀW the inverse covariance, and zero rows for what was not measured."""
        variances, vectors = np.linalg.eigh(self.covariances)
        measured = variances < np.median(variances[:, 0]) / UNMEASURED
        return np.asarray(
            (vectors * (measured / np.sqrt(np.abs(variances)))[:, None]).swapaxes(1, 2)
        )


def estimate_scatter(reconstruction: Reconstruction, delays: int) -> Scatter:
    """Match the moments of the residual: along each FID's signal, across it, and in all."""
    readings, thermal = reconstruction.readings, reconstruction.covariances
    residuals, predicted = reconstruction.residuals[:-1], reconstruction.predicted[:-1]
    weights = reconstruction.weights[:-1]
    chi2 = np.sum(np.abs(residuals) ** 2, axis=1)
    dof = np.maximum(2 * np.count_nonzero(weights, axis=1) - thermal.shape[-1], 0)
    power = readings.by_fid(np.abs(predicted) ** 2)

    pulls, projections, exposures, responses = [], [], [], []
    for change in (predicted, 1j * predicted):
        pull = readings.by_fid(((change.conj() * weights)[..., None] * reconstruction.design).real)
        pulls.append(pull)
        projections.append(readings.by_fid((change.conj() * residuals).real))
        # The part of each FID's jitter that stays in the residual: (S, F, F).
        left = power[..., None] * np.eye(power.shape[1]) - pull @ thermal @ pull.swapaxes(1, 2)
        exposures.append(np.trace(left, axis1=1, axis2=2))
        responses.append(np.sum(left**2, axis=(1, 2)))
    a, p = (exposure.sum() for exposure in exposures)
    aa, pp = (response.sum() for response in responses)
    matrix = np.array([[max(dof.sum(), 1), a, p], [a, aa, 0], [p, 0, pp]])
    scale = np.sqrt(np.maximum(np.diag(matrix), 1e-300))
    inverse = np.linalg.pinv(matrix / np.outer(scale, scale)) / np.outer(scale, scale)
    white, *jitters = inverse @ [chi2.sum(), *(np.sum(part**2) for part in projections)]
    limits = _SIGNIFICANT_SIGMAS * max(white, 1) * np.sqrt(2 * np.diag(inverse)[1:])
    variances = np.where(np.array(jitters) > limits, jitters, 0)

    jittered = variances @ np.array(exposures)
    spread = 2 * (dof + 2 * jittered + variances**2 @ np.array(responses))
    by_delay = (part.reshape(delays, -1).sum(axis=1) for part in (chi2 - jittered, dof, spread))
    factors = np.repeat(_white_factors(*by_delay), len(chi2) // delays)[:, None]

    # Woodbury's identity takes each FID's jitter out of its weight.
    precisions = np.linalg.inv(thermal) / factors[..., None]
    slope = np.zeros(thermal.shape[:2])
    for variance, pull, projection in zip(variances, pulls, projections, strict=True):
        discounted = pull * (variance / (factors * (factors + variance * power)))[..., None]
        precisions -= discounted.swapaxes(1, 2) @ pull
        slope -= np.einsum("sfn,sf->sn", discounted, projection)
    covariances = np.linalg.inv(precisions)
    return Scatter(
        reconstruction.states[:-1, 1:] + (covariances @ slope[..., None])[..., 0],
        covariances,
        (float(variances[0] ** 0.5), float(variances[1] ** 0.5)),
        float(chi2.sum() / max(dof.sum(), 1)),
        float(np.sqrt(max(chi2.sum() - dof.sum(), 0) / power.sum())),
    )


def _white_factors(chi2: Array, dof: Array, chi2_variance: Array) -> Array:
    """The variance at each delay over thermal noise: 1, unless the residual shows otherwise."""
    dof = np.maximum(dof, 1)
    pooled = chi2.sum() / dof.sum()
    if pooled < 1 + _SIGNIFICANT_SIGMAS * np.sqrt(chi2_variance.sum()) / dof.sum():
        pooled = 1.0
    own = chi2 / dof
    differ = np.any(own > pooled * (1 + 1.3 * _SIGNIFICANT_SIGMAS * np.sqrt(chi2_variance) / dof))
    return np.asarray(np.maximum(own, 1) if differ else np.full(len(dof), pooled))
