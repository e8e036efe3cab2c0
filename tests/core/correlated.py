"""Two-qubit propagators with correlated errors: linear tomography with four inputs a qubit."""

from itertools import product

import numpy as np
from scipy.linalg import expm

from benchmarks.fit_pygsti import GENERATOR, SHOTS
from nmrqpt.superoperators import rotation, unitary_from
from tests.core.systems import X, Y

REPETITIONS = np.array([1, 2, 4, 8, 16])
_PULSES = {"i": 0 * X, "x": np.pi / 4 * X, "y": np.pi / 4 * Y, "p": np.pi / 2 * X}
GATES = {
    "G" + a + b: rotation(np.kron(unitary_from(_PULSES[a]), unitary_from(_PULSES[b])))
    for a, b in product(_PULSES, repeat=2)
}
READOUTS = ["G" + a + b for a, b in product("ixy", repeat=2)]
# Rows are |00⟩⟨00| ... |11⟩⟨11| in the normalised Pauli basis.
_PROJECTORS = np.zeros((4, 16))
_PROJECTORS[:, [0, 3, 12, 15]] = np.kron([[1, 1], [1, -1]], [[1, 1], [1, -1]]) / 2
EFFECTS = np.vstack([_PROJECTORS @ GATES[name] for name in READOUTS])
INPUTS = np.array([gate @ _PROJECTORS[0] for gate in GATES.values()]).T


def simulate(seed):
    """Counts: (delays, inputs, readouts, outcomes)."""
    probabilities = EFFECTS @ expm(-GENERATOR * REPETITIONS[:, None, None]) @ INPUTS
    probabilities = np.maximum(probabilities.swapaxes(1, 2), 0).reshape(
        len(REPETITIONS), -1, len(READOUTS), 4
    )
    return np.random.default_rng(seed).multinomial(
        SHOTS, probabilities / probabilities.sum(-1, keepdims=True)
    )


def tomography(counts):
    """Pauli transfer matrices (M, 16, 16) and their covariance, by weighted least squares."""
    shares = counts.reshape(*counts.shape[:2], -1) / SHOTS
    design, traceless = EFFECTS[:, 1:], shares - 1 / 4
    expected = shares
    for _ in range(3):  # weights from the counts themselves would favour those that fell short
        weighted = design.T * SHOTS / np.maximum(expected, 1 / SHOTS)[..., None, :]
        spread = np.linalg.inv(weighted @ design)
        states = (spread @ weighted @ traceless[..., None])[..., 0]
        expected = states @ design.T + 1 / 4
    unmix = np.linalg.inv(INPUTS)
    transfer = np.pad(states, ((0, 0), (0, 0), (1, 0)), constant_values=0.5).swapaxes(1, 2) @ unmix
    spread = np.pad(spread, ((0, 0), (0, 0), (1, 0), (1, 0)))
    covariance = np.einsum("miab,ic,id->macbd", spread, unmix, unmix, optimize=True)
    return transfer, covariance.reshape(-1, 256, 256)
