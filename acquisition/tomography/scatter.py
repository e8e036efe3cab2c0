"""The real noise of the states, from the residual of the over-determined tomography.

Three things come on top of thermal noise. Each FID may jitter in size, and in phase: that lies
along the signal, where it moves a rate several times more than the same χ² of white noise would.
And in an inhomogeneous field a coherence and its conjugate give different FIDs, since one of
them makes an echo. The state then seems to have an anti-Hermitian part, which grows with the delay.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from acquisition.tomography.problem import UNMEASURED, Reconstruction
from nmrqpt.arrays import Array
from nmrqpt.bases import pauli_names

# Readouts that contradict each other by this share of the signal give no usable states.
TOMOGRAPHY_MISFIT = 0.15
_SIGNIFICANT_SIGMAS = 3.5


@dataclass(frozen=True, eq=False)
class Scatter:
    """states: (S, n), weighted for the real noise. precisions: (S, n, n), inverse covariances.

    jitter: the rms of each FID's relative size, and of its phase in radians.
    reduced_chi2: the residual's variance over that of thermal noise.
    misfit: the rms residual beyond thermal noise, as a share of the signal.
    """

    states: Array
    precisions: Array
    jitter: tuple[float, float]
    reduced_chi2: float
    misfit: float

    @cached_property
    def _spectrum(self) -> tuple[Array, Array, float]:
        values, vectors = np.linalg.eigh(self.precisions)
        return values, vectors, UNMEASURED * float(np.median(values[:, -1]))

    @property
    def covariances(self) -> Array:
        """(S, n, n)."""
        values, vectors, floor = self._spectrum
        return np.asarray(vectors / np.maximum(values, floor)[:, None] @ vectors.swapaxes(1, 2))

    @property
    def whiteners(self) -> Array:
        """(S, n, n) with WᵀW the precision, and zero rows for what was not measured."""
        values, vectors, floor = self._spectrum
        return np.asarray(vectors * np.sqrt(values * (values > floor))[:, None]).swapaxes(1, 2)


def estimate_scatter(reconstruction: Reconstruction, delays: int) -> Scatter:
    """Find the size of each disturbance from the moments of the residual, then weight for it."""
    thermal, residuals = reconstruction.covariances, reconstruction.residuals[:-1]
    chi2 = np.sum(np.abs(residuals) ** 2, axis=1)
    dof = np.maximum(
        2 * np.count_nonzero(reconstruction.weights[:-1], axis=1) - thermal.shape[-1], 0
    )
    gram, pulls, projections, kinds = _disturbances(reconstruction)
    left = gram - pulls @ thermal @ pulls.swapaxes(1, 2)  # what stays in the residual
    # The unknown variances: two of jitter, then the anti-Hermitian one at each delay.
    delay = np.arange(len(chi2)) // (len(chi2) // delays)
    belongs = np.eye(2 + delays)[np.where(kinds < 2, kinds, 2 + delay[:, None])]
    exposures = np.einsum("sn,snv->sv", np.diagonal(left, axis1=1, axis2=2), belongs)
    responses = belongs.swapaxes(1, 2) @ left**2 @ belongs
    exposure = exposures.sum(axis=0)[None]
    matrix = np.block([[np.maximum(dof.sum(), 1), exposure], [exposure.T, responses.sum(axis=0)]])
    moments = np.append(chi2.sum(), np.einsum("sn,snv->v", projections**2, belongs))
    variances = _significant(matrix, moments)

    explained = exposures @ variances
    spread = 2 * (dof + 2 * explained + responses @ variances @ variances)
    by_delay = (np.bincount(delay, part) for part in (chi2 - explained, dof, spread))
    factors = _white_factors(*by_delay)[delay, None, None]

    # Woodbury's identity takes the disturbances out of the weights.
    sigmas = np.sqrt(belongs @ variances)[..., None]
    inner = sigmas * gram * sigmas.swapaxes(1, 2) + factors * np.eye(len(kinds))
    discounted = (sigmas * np.linalg.solve(inner, sigmas * pulls)).swapaxes(1, 2)
    precisions = np.linalg.inv(thermal) - discounted @ pulls
    corrections = np.linalg.solve(precisions, discounted @ projections[..., None])[..., 0]
    signal = np.sum(np.abs(reconstruction.predicted[:-1]) ** 2)
    return Scatter(
        reconstruction.states[:-1, 1:] - corrections,
        precisions / factors,
        (float(variances[0] ** 0.5), float(variances[1] ** 0.5)),
        float(chi2.sum() / max(dof.sum(), 1)),
        float(np.sqrt(max(chi2.sum() - dof.sum(), 0) / signal)),
    )


def _disturbances(reconstruction: Reconstruction) -> tuple[Array, Array, Array, Array]:
    """For their N weighted columns Z: ZᵀZ (S, N, N), ZᵀA (S, N, n), Zᵀr (S, N) and kinds (N,)."""
    design, readings = reconstruction.design, reconstruction.readings
    names = pauli_names(len(reconstruction.instrument.system))[1:]
    coherent = [bool(set(name) & set("XY")) for name in names]
    own = readings.fid_of[:, None] == np.arange(len(readings.nuclei))
    parts = []
    for predicted, residual, weights in zip(
        reconstruction.predicted[:-1],
        reconstruction.residuals,
        reconstruction.weights,
        strict=False,
    ):
        weighted, signal = design * weights[:, None], predicted[:, None] * own
        columns = np.hstack([signal, 1j * signal, 1j * weighted[:, coherent]])
        parts.append([(columns.conj().T @ right).real for right in (columns, weighted, residual)])
    gram, pulls, projections = (np.array(part) for part in zip(*parts, strict=True))
    return gram, pulls, projections, np.repeat([0, 1, 2], [own.shape[1]] * 2 + [sum(coherent)])


def _significant(matrix: Array, moments: Array) -> Array:
    """Solve for the variances, white noise first, dropping those that chance would give."""
    kept = np.diag(matrix) > 1e-12 * np.diag(matrix).max()
    kept[0] = True
    while True:
        part = matrix[np.ix_(kept, kept)]
        scale = np.sqrt(np.outer(np.diag(part), np.diag(part)))
        inverse = np.linalg.inv(part / scale + 1e-9 * np.eye(len(part))) / scale
        values = inverse @ moments[kept]
        scores = (values / np.sqrt(2 * np.diag(inverse)) / max(values[0], 1))[1:]
        # Every console jitters, so a hint of that is enough.
        scores -= np.where(np.flatnonzero(kept)[1:] <= 2, 1.0, _SIGNIFICANT_SIGMAS)
        if not len(scores) or scores.min() > 0:
            break
        kept[np.flatnonzero(kept)[1 + scores.argmin()]] = False
    variances = np.zeros(len(kept))
    variances[kept] = values
    return variances[1:]


def _white_factors(chi2: Array, dof: Array, chi2_variance: Array) -> Array:
    """The variance at each delay over thermal noise: 1, unless the residual shows otherwise."""
    dof = np.maximum(dof, 1)
    pooled = chi2.sum() / dof.sum()
    if pooled < 1 + _SIGNIFICANT_SIGMAS * np.sqrt(chi2_variance.sum()) / dof.sum():
        pooled = 1.0
    own = chi2 / dof
    differ = np.any(own > pooled * (1 + _SIGNIFICANT_SIGMAS * np.sqrt(chi2_variance) / dof))
    return np.asarray(np.maximum(own, 1) if differ else np.full(len(dof), pooled))
