"""The same two-qubit counts, fitted by pyGSTi's CPTPLND model and by `general`."""

import warnings
from itertools import product
from time import process_time

import numpy as np
from scipy.linalg import expm, logm

from nmrqpt import fit_generator
from nmrqpt.bases import pauli
from nmrqpt.superoperators import from_real, precession, rotation, to_real, unitary_from
from tests.core.systems import LOWER, X, Y, jumps, on

SHOTS = 1000
REPETITIONS = np.array([1, 2, 4, 8, 16])  # of the idle gate, which is the unit of time
HAMILTONIAN = 0.31 * pauli("ZI") - 0.19 * pauli("IZ") + 0.07 * pauli("ZZ") + 0.04 * pauli("XX")
GUESS = 1.02 * HAMILTONIAN
RELAXATION = jumps(
    0.2 * on(LOWER, 0, 2),
    0.17 * on(LOWER, 1, 2),
    0.08 * pauli("ZI") + 0.05 * pauli("IZ"),
    0.07 * pauli("IZ"),
    0.04 * pauli("XY"),
)
GENERATOR = precession(HAMILTONIAN) + to_real(RELAXATION)

_PULSES = {"i": 0 * X, "x": np.pi / 4 * X, "y": np.pi / 4 * Y, "p": np.pi / 2 * X}
GATES = {
    "G" + a + b: rotation(np.kron(unitary_from(_PULSES[a]), unitary_from(_PULSES[b])))
    for a, b in product(_PULSES, repeat=2)
}
READOUTS = ["G" + a + b for a, b in product("ixy", repeat=2)]
OUTCOMES = ["00", "01", "10", "11"]
# Rows are |00⟩⟨00| ... |11⟩⟨11| in the normalised Pauli basis.
_PROJECTORS = np.zeros((4, 16))
_PROJECTORS[:, [0, 3, 12, 15]] = np.kron([[1, 1], [1, -1]], [[1, 1], [1, -1]]) / 2
EFFECTS = np.vstack([_PROJECTORS @ GATES[name] for name in READOUTS])
INPUTS = np.array([gate @ _PROJECTORS[0] for gate in GATES.values()]).T


def simulate(seed):
    """Counts: (delays, inputs, readouts, outcomes)."""
    chances = EFFECTS @ expm(-GENERATOR * REPETITIONS[:, None, None]) @ INPUTS
    chances = np.maximum(chances.swapaxes(1, 2), 0).reshape(len(REPETITIONS), -1, len(READOUTS), 4)
    return np.random.default_rng(seed).multinomial(SHOTS, chances / chances.sum(-1, keepdims=True))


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


def by_nmrqpt(counts):
    """G and the CPU seconds, tomography and error bars included."""
    start = process_time()
    transfer, covariance = tomography(counts)
    fit = fit_generator(REPETITIONS, from_real(transfer), GUESS, "general", covariance=covariance)
    return precession(fit.hamiltonian) + fit.matrix, process_time() - start


def by_pygsti(counts):
    """G and the CPU seconds of the fit alone, which gives no error bars."""
    import pygsti
    from pygsti.modelmembers import operations, povms, states

    model = pygsti.models.ExplicitOpModel(["Q0", "Q1"], "pp", simulator="map")
    model.preps["rho0"] = states.ComputationalBasisState([0, 0], "pp")
    model.povms["Mdefault"] = povms.ComputationalBasisPOVM(2)
    inputs = list(GATES)
    for name in GATES:
        model.operations[name] = operations.StaticArbitraryOp(GATES[name], "pp")
    # Its Cholesky factor has no gradient at zero, so it starts from slight depolarisation.
    first = -precession(GUESS) - np.diag([0] + [0.04] * 15)
    errors = operations.LindbladErrorgen.from_error_generator(first, "CPTPLND", mx_basis="pp")
    model.operations["Gidle"] = operations.ExpErrorgenOp(errors)

    data, circuits = pygsti.data.DataSet(outcome_labels=OUTCOMES), []
    for m, k, r in np.ndindex(counts.shape[:3]):
        layers = (inputs[k], *["Gidle"] * REPETITIONS[m], READOUTS[r])
        circuits.append(pygsti.circuits.Circuit(layers))
        data.add_count_dict(circuits[-1], dict(zip(OUTCOMES, counts[m, k, r], strict=True)))
    data.done_adding_data()

    start = process_time()
    with warnings.catch_warnings(action="ignore"):
        _, fitted = pygsti.algorithms.core.run_gst_fit_simple(
            data,
            model,
            circuits,
            None,
            pygsti.objectivefns.ObjectiveFunctionBuilder.create_from("logl"),
            None,
        )
    seconds = process_time() - start
    return -logm(fitted.operations["Gidle"].to_dense()).real, seconds


def error(generator):
    """The error of the whole generator, H included, relative to R."""
    return np.linalg.norm(generator - GENERATOR) / np.linalg.norm(RELAXATION)
