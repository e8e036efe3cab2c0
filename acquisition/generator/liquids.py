"""What the theory of liquids adds to positivity, about entries that the data hardly see.

Coupling mixes a share J/Δν of zero-quantum coherence into the populations, so T1 depends on
R[Zₖ, XX + YY], of which free evolution sees little and spin locks only the sum over k. In an
isotropic liquid that entry comes only from the cross-correlation of the dipolar coupling with a
shift anisotropy, and is at most 1/√2 of the R[Z, ZZ] that the same mechanism gives. The latter is
measured, and so bounds the former.
"""

from itertools import combinations

import numpy as np

from acquisition.physics.spins import SpinSystem, spin_pauli
from nmrqpt import SIGNIFICANT_SIGMAS, Fit
from nmrqpt.arrays import Array

# About the rms of a flat distribution up to 1/√2.
_SHARE_OF_CROSS_CORRELATION = 0.5
# Of 1/T1, for tumbling that is not isotropic.
_SHARE_OF_RATE = 0.02


def liquid_bounds(fit: Fit, system: SpinSystem) -> Array:
    """(b, d², d²) weights with Σ weights ⊙ R = 0 ± 1: one for each spin of each like pair."""
    count, bounds = len(system), []
    index = {name: k for k, name in enumerate(fit.basis)}
    for pair in combinations(range(count), 2):
        if system.nuclei[pair[0]] != system.nuclei[pair[1]]:
            continue
        singles = [spin_pauli(count, "Z", k) for k in pair]
        measured = [fit.rate(z, spin_pauli(count, "Z", *pair)) for z in singles]
        size = np.linalg.norm([(rate.value, rate.sigma) for rate in measured])
        flip_flop = [index[spin_pauli(count, axis, *pair)] for axis in "XY"]
        for z in map(index.__getitem__, singles):
            bound = np.hypot(_SHARE_OF_CROSS_CORRELATION * size, _SHARE_OF_RATE * fit.matrix[z, z])
            weights = np.zeros_like(fit.matrix)
            # Four entries of 1/√8 give R between Z and the unit operator (XX + YY)/√2.
            weights[z, flip_flop] = weights[flip_flop, z] = 1 / np.sqrt(8) / max(bound, 1e-12)
            bounds.append(weights)
    return np.array(bounds).reshape(-1, *fit.matrix.shape)


def contradicted(bounds: Array, fit: Fit) -> Array:
    """(b,) whether the data contradict each of the bounds that `fit` was made with, at 3.3 σ."""
    values = np.tensordot(bounds, fit.matrix, 2)
    variances = np.sum(np.tensordot(bounds, fit.modes.relaxation, ((1, 2), (1, 2))) ** 2, axis=1)
    # As for any prior: see `Parameters.conflict`.
    return np.asarray(values**2 > SIGNIFICANT_SIGMAS**2 * np.maximum(1 - variances, 0.01))
