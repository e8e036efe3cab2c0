"""The same two-qubit counts, fitted by pyGSTi and by `fit_counts`, preparation and readout free."""

import warnings
from itertools import product
from time import process_time

import numpy as np
from scipy.linalg import logm
from scipy.optimize import linear_sum_assignment

from nmrqpt import fit_counts
from nmrqpt.bases import pauli
from nmrqpt.superoperators import precession, rotation, to_real
from tests.core.device import Device
from tests.core.systems import LOWER, jumps, on

SHOTS = 1000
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
# The delays are repetitions of an idle gate, which is the unit of time.
DEVICE = Device(HAMILTONIAN, RELAXATION, np.array([0, 1, 2, 4, 8, 16.0]), (0.02, 0.04), wrong=0.01)
PREPARATIONS = DEVICE.names(("Z+", "Z-", "X+", "Y+"))


def simulate(seed):
    """Rows of counts, for 16 preparations and 9 bases at each delay."""
    return DEVICE.counts(SHOTS, seed, lambda preparation, _: preparation in PREPARATIONS)


def by_nmrqpt(rows):
    """G and the CPU seconds, with the tests for SPAM and the error bars."""
    start = process_time()
    fit = fit_counts(rows, GUESS, "general")
    assert fit.sigma.any()
    return precession(fit.hamiltonian) + fit.matrix, process_time() - start


def by_pygsti(rows):
    """G and the CPU seconds of the fit alone, which gives no error bars.

    The idle gate is CPTPLND. The state and the POVM are free but for their traces, which is the
    smallest of pyGSTi's models that holds these errors. The pulses are taken as ideal.
    """
    import pygsti
    from pygsti.modelmembers import operations, povms, states

    outcomes = DEVICE.names("01")
    model = pygsti.models.ExplicitOpModel(["Q0", "Q1"], "pp", simulator="map")
    projectors = np.zeros((4, 16))
    projectors[:, [0, 3, 12, 15]] = np.kron([[1, 1], [1, -1]], [[1, 1], [1, -1]]) / 2
    model.preps["rho0"] = states.TPState(projectors[0], "pp")
    model.povms["Mdefault"] = povms.TPPOVM(
        list(zip(outcomes, projectors, strict=True)), "default", model.state_space
    )
    labels = {}
    for k, name in enumerate(PREPARATIONS):
        labels[name] = f"Gprepare{k}"
        gate = rotation(DEVICE.pulse(name))
        model.operations[labels[name]] = operations.StaticArbitraryOp(gate, "pp")
    for first, second in product("XYZ", repeat=2):
        labels[first + second] = f"Gread{first}{second}".capitalize()
        gate = rotation(DEVICE.pulse(f"{first}+{second}+")).T
        model.operations[labels[first + second]] = operations.StaticArbitraryOp(gate, "pp")
    # Its Cholesky factor has no gradient at zero, so it starts from slight depolarisation.
    first = -precession(GUESS) - np.diag([0] + [0.04] * 15)
    errors = operations.LindbladErrorgen.from_error_generator(first, "CPTPLND", mx_basis="pp")
    model.operations["Gidle"] = operations.ExpErrorgenOp(errors)

    settings = {}
    for delay, preparation, basis, outcome, count in rows:
        layers = (labels[preparation], *["Gidle"] * int(delay), labels[basis])
        settings.setdefault(layers, {})[outcome] = count
    data = pygsti.data.DataSet(outcome_labels=outcomes)
    circuits = [pygsti.circuits.Circuit(layers) for layers in settings]
    for circuit, counts in zip(circuits, settings.values(), strict=True):
        data.add_count_dict(circuit, counts)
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


def spectral_error(generator):
    """That of its eigenvalues, which no gauge changes."""
    distances = np.abs(np.linalg.eigvals(generator)[:, None] - np.linalg.eigvals(GENERATOR))
    return np.linalg.norm(distances[linear_sum_assignment(distances)]) / np.linalg.norm(RELAXATION)
