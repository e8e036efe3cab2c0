"""The probe and magnet that a plan expects, and the noise that they give its rows.

In `ORDINARY`, the RF inhomogeneity and the scatter of gain and phase are as public data show them.
The other figures are estimates for a room-temperature probe.
"""

from dataclasses import dataclass

import numpy as np

from acquisition.physics.ensemble import Channel, Ensemble
from acquisition.plan.request import Request
from nmrqpt.arrays import Array

# B1 is even in the middle of the coil and falls toward its ends. These have mean 0 and rms 1.
_B1_PLACES = (-3.1, -1.55, -0.3, 0.64)
_B1_WEIGHTS = (0.05, 0.1, 0.25, 0.6)


@dataclass(frozen=True)
class Probe:
    """What keeps a spectrometer from the Cramér–Rao bound. The defaults have none of it.

    shape_cost: the factor on the noise of line amplitudes, because the line shape must be free to
        differ from row to row.
    model_error: what the forward model misses in any line, as a share of the line at equilibrium.
    stray_share: the share of a prepared state that lies in other directions than planned.
    jitter, phase_jitter_rad: each scan's rms error of gain, and of phase.
    wander_hz, drift_hz: the rms error of the locked field and of each shift, for protons.
    gain_error: how far the gain may differ between two EXPNOs.
    b1_spread: the rms of B1 over its mean.
    """

    shape_cost: float = 1.0
    model_error: float = 0.0
    stray_share: float = 0.0
    jitter: float = 0.0
    phase_jitter_rad: float = 0.0
    wander_hz: float = 0.0
    drift_hz: float = 0.0
    gain_error: float = 0.0
    b1_spread: float = 0.0

    def ensemble(self, request: Request, sense: int) -> Ensemble:
        """The sample in this probe, on a console whose phase y acts as `sense` × y."""
        channels = {nucleus: Channel(sense=sense) for nucleus in request.channels}
        if not self.b1_spread:
            return Ensemble(channels=channels)
        offsets, weights = self.b1_spread * np.array(_B1_PLACES), np.array(_B1_WEIGHTS)[:, None]
        return Ensemble(offsets, weights=weights, channels=channels)


IDEAL = Probe()
ORDINARY = Probe(
    shape_cost=1.5,
    model_error=0.001,
    stray_share=0.1,
    jitter=0.003,
    phase_jitter_rad=0.015,
    wander_hz=0.01,
    drift_hz=0.015,
    gain_error=0.003,
    b1_spread=0.12,
)


def whitened(derivatives: Array, disturbances: Array, variance: Array) -> Array:
    """L⁻¹ J, where L Lᵀ = variance · 1 + U Uᵀ is the covariance of a row's m numbers.

    derivatives: J (..., m, p). disturbances: U (..., m, k), each at one σ. variance: (...).
    """
    white = variance[..., None, None] * np.eye(derivatives.shape[-2])
    root = np.linalg.cholesky(white + disturbances @ disturbances.mT)
    return np.asarray(np.linalg.inv(root) @ derivatives)
