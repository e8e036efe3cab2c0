"""FIDs that disagree with the other readouts of the same state."""

import numpy as np

from acquisition.tomography.problem import Reconstruction
from nmrqpt.arrays import Array

_LEAST_CHI2 = 70.0
_TIMES_USUAL = 6.0


def outlying_fids(reconstruction: Reconstruction, delays: int) -> Array:
    """(S + 1, F): at most one FID of each state, which alone carries a misfit far above usual."""
    readings = reconstruction.readings
    gains = _gains_from_dropping(reconstruction)
    worst = gains.max(axis=1)
    power = np.sum(np.abs(reconstruction.predicted) ** 2, axis=1)
    # Jitter and a poor line shape grow with the signal and the delay, and are no outliers.
    total = np.sum(np.abs(reconstruction.residuals[:-1]) ** 2, axis=1)
    odd = (worst[:-1] > _LEAST_CHI2) & (worst[:-1] > 0.4 * (total - np.median(total)))
    for measure in (worst[:-1], (worst / np.maximum(power, 0.3 * np.median(power) + 1))[:-1]):
        by_delay = measure.reshape(delays, -1)
        usual = np.maximum(np.median(by_delay, axis=1, keepdims=True), np.median(measure))
        odd &= (by_delay > _TIMES_USUAL * usual).ravel()
    used = readings.weights[-1] > 0
    others = np.sort(gains[-1, used])[:-1]
    odd_reference = len(others) > 1 and worst[-1] > max(
        _LEAST_CHI2, 2.5 * _TIMES_USUAL * np.median(others), 0.02**2 * power[-1] / used.sum()
    )
    return np.asarray(np.append(odd, odd_reference)[:, None] & (gains == worst[:, None]))


def _gains_from_dropping(reconstruction: Reconstruction) -> Array:
    """(S + 1, F): the fall in χ² without each FID, rᵀ(1 − H)⁻¹r with H its hat matrix."""
    readings = reconstruction.readings
    gains = readings.by_fid(np.abs(reconstruction.residuals) ** 2)
    for fid in range(gains.shape[1]):
        place = readings.fid_of == fid
        block, residual = reconstruction.design[place], reconstruction.residuals[:-1, place]
        block = np.vstack([block.real, block.imag])
        residual = np.hstack([residual.real, residual.imag])
        hat = (
            block
            @ reconstruction.covariances
            @ block.T
            * readings.weights[:-1, fid, None, None] ** 2
        )
        freed = np.linalg.solve(1.000001 * np.eye(len(block)) - hat, residual[..., None])[..., 0]
        gains[:-1, fid] = np.sum(residual * freed, axis=1)
    return gains
