"""State tomography: each state of the grid from its own FIDs alone, with no model of relaxation."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from nmrqpt.arrays import Array

# Readouts of one state that disagree by this share of the signal are not the ones described: an
# uncalibrated ordinary probe reaches a third of it, and a wrong `order` several times as much.
TOMOGRAPHY_MISFIT = 0.15
# No state has a coefficient near this. It keeps one finite whose FIDs were skipped.
STATE_SIGMA = 30.0


@dataclass(frozen=True, eq=False)
class States:
    """M delays × K inputs, in `hermitian_basis` without the identity.

    states: (M, K, n). covariances: (M, K, n, n), at the scatter that is really there.
    whole: (M, K), whether the FIDs that are left of a state still determine it.
    reduced_chi2: the residual over thermal noise. misfit: its excess, as a share of the signal.
    """

    states: Array
    covariances: Array
    whole: Array
    reduced_chi2: float
    misfit: float

    def fading_per_s(self, delays_s: Array) -> float:
        """A first guess of one rate for all of R: −d/dt of the logarithm of the states' spread."""
        spreads = np.linalg.norm(self.states - np.median(self.states, axis=1)[:, None], axis=2)
        present = self.whole.mean(axis=1) > 0.5
        sizes, times_s = np.median(spreads, axis=1)[present], delays_s[present]
        if np.ptp(times_s) == 0:
            return float(1 / max(delays_s.max(), 1e-6))
        # Weighted by their size, states that are lost in the noise do not count.
        slope = np.polyfit(
            times_s, np.log(np.maximum(sizes, 1e-30)), 1, w=sizes / sizes.max() + 1e-9
        )[0]
        return float(max(-slope, 0.01 / times_s.max()))


def reconstruct_states(coordinates: Array, designs: Array) -> States:
    """Linear least squares for each state.

    coordinates: (M, K, N) with unit noise: all lines of all of a state's readouts.
    designs: (M, K, N, 1 + n), from a state whose first entry is 1 to those.
    """
    targets, designs = coordinates - designs[..., 0], designs[..., 1:]
    size = designs.shape[-1]
    covariances = np.linalg.inv(designs.swapaxes(2, 3) @ designs + np.eye(size) / STATE_SIGMA**2)
    states = (covariances @ (targets[:, :, None] @ designs).swapaxes(2, 3))[..., 0]
    # An operator that no FID sees keeps its prior variance, which alone exceeds this limit.
    whole = np.trace(covariances, axis1=2, axis2=3) < STATE_SIGMA**2 / 2 / size
    chi2 = np.sum((targets - (designs @ states[..., None])[..., 0]) ** 2, axis=2)[whole].sum()
    dof = max(int(np.count_nonzero(coordinates[whole])) - size * int(whole.sum()), 1)
    misfit = np.sqrt(max(chi2 - dof, 0) / max(np.sum(coordinates[whole] ** 2), 1))
    covariances[whole] *= max(chi2 / dof, 1)
    return States(states, covariances, whole, float(chi2 / dof), float(misfit))


def propagators(inputs: Array, outputs: Array) -> Array:
    """(M, d², d²) real forms, by least squares from inputs (K, n) to outputs (M, K, n).

    Both count from what equilibrium is, or has become, so that the maps are linear.
    """
    maps = (np.linalg.pinv(inputs) @ outputs).swapaxes(1, 2)
    return np.array([block_diag([1.0], block) for block in maps])
