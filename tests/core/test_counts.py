"""`fit_counts`: the likelihood, missing settings, and bad rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy.optimize import minimize_scalar
from scipy.stats import binom

from nmrqpt import CountRow, fit_counts
from nmrqpt.bases import pauli
from nmrqpt.superoperators import to_real
from tests.core.device import FREQUENCY, T1, T2, Device, pair, qubit, relaxing, triple
from tests.core.systems import Z, jumps

ERRORS = {"misread": (0.02, 0.05), "wrong": 0.02}
ROW = CountRow(1, "Z-", "Z", "1", 5)


def near(estimate, truth):
    return estimate.determined and abs(estimate.value - truth) < 3 * estimate.sigma


def test_the_estimate_and_its_error_are_those_of_the_binomial_likelihood():
    times, flipped, shots = np.array([5.0, 20, 60]), np.array([2, 17, 26]), 80
    rows = [(t, "Z+", "Z", "1", n) for t, n in zip(times, flipped, strict=True)]
    rows += [(t, "Z+", "Z", "0", shots - n) for t, n in zip(times, flipped, strict=True)]

    def probability(rate):
        return (1 - np.exp(-rate * times)) / 2

    def cost(rate):
        return -2 * binom.logpmf(flipped, shots, probability(rate)).sum()

    best = minimize_scalar(cost, bounds=(0.001, 0.1), options={"xatol": 1e-9})
    fit = fit_counts(rows, Z, "secular", spam=False)
    p, slope = probability(best.x), times * np.exp(-best.x * times) / 2
    sigma = np.sum(shots * slope**2 / (p * (1 - p))) ** -0.5
    assert fit.r1().value == approx(best.x, abs=0.05 * sigma)
    assert fit.r1().sigma == approx(sigma, rel=0.1)
    perfect = -2 * binom.logpmf(flipped, shots, flipped / shots).sum()
    assert fit.chi2 == approx(best.fun - perfect, abs=0.005)


def test_two_qubits_in_their_order_with_no_first_guess():
    device = pair(**ERRORS)
    fit = fit_counts(device.counts())
    assert (fit.accepted, fit.structure, fit.spam.parts) == (True, "local", ("flips",))
    truths = device.lifetimes()
    assert truths["t2"][0] == approx(1 / (1 / 50 + 0.5 / 90))
    for k, frequency in enumerate((0.021, -0.013)):
        assert near(fit.t1(k), truths["t1"][k]) and near(fit.t2(k), truths["t2"][k])
        assert near(fit.qubit_frequency(k), frequency)
    assert near(fit.zz(), 0.004) and fit.zz().sigma < 1e-4
    assert fit.dof == approx(5 * 36 * 9 * 3 - 57, rel=0.01)
    assert fit.residual_by_delay == approx(1, abs=0.08)
    assert np.mean(np.abs(fit.matrix - to_real(device.relaxation))[1:] < 2 * fit.sigma[1:]) > 0.95


def test_only_a_requested_local_structure_is_taken_for_granted():
    device = pair(**ERRORS)
    auto, local = (fit_counts(device.counts(), device.hamiltonian, s) for s in ("auto", "local"))
    assert auto.t2().value == approx(local.t2().value, rel=1e-4)
    assert auto.t2().sigma > 1.3 * local.t2().sigma
    assert ["assume the local structure" in str(fit) for fit in (auto, local)] == [False, True]


def test_a_jump_of_two_qubits_is_found():
    device = pair()
    relaxation = device.relaxation + jumps(0.04 * pauli("ZZ"))
    fit = fit_counts(Device(device.hamiltonian, relaxation, device.times).counts())
    assert (fit.accepted, fit.structure) == (True, "general")
    assert near(fit.rate("XI"), to_real(relaxation)[4, 4])


def test_three_qubits_from_a_few_settings():
    device = triple((0, 18, 55), **ERRORS)
    states = {"Z+Z+Z+", "Z-Z-Z-", "X+Z+Z-", "Z-X+Z+", "Z+Z-X+", "Y+Y+Y+", "X+X+X+", "Z+Z-Z+"}
    fit = fit_counts(
        device.counts(keep=lambda state, _: state in states), 1.02 * device.hamiltonian, "local"
    )
    assert (fit.accepted, fit.structure) == (True, "local")
    assert all(near(fit.t1(k), truth) for k, truth in enumerate((60, 90, 75)))
    assert near(fit.zz(0, 1), 0.004) and near(fit.zz(1, 2), 0.0025) and near(fit.zz(0, 2), 0)
    assert "assume the local structure" in str(fit)


@pytest.mark.parametrize("ramsey", [set(), {("X+X+", "XX"), ("X+X+", "YY")}])
def test_t1_and_ramsey_curves_of_two_qubits_are_enough(ramsey):
    device = pair(np.linspace(0, 150, 16), **ERRORS)
    fit = fit_counts(device.counts(keep=lambda *setting: setting in {("Z-Z-", "ZZ"), *ramsey}))
    assert (fit.accepted, fit.structure) == (True, "idle")
    assert "The results assume" in str(fit)
    for k, (t1, t2) in enumerate(zip(*device.lifetimes().values(), strict=True)):
        assert near(fit.t1(k), t1) and fit.t1(k).sigma < 0.1 * t1
        assert near(fit.t2(k), t2) if ramsey else not fit.t2(k).determined
    assert near(fit.zz(), 0.004) if ramsey else not fit.zz().determined


def test_a_few_settings_that_show_a_drive_leave_the_idle_structure():
    device = pair(np.linspace(0, 150, 9))
    device = Device(device.hamiltonian + 0.01 * pauli("XI"), device.relaxation, device.times)
    fit = fit_counts(device.counts(keep=lambda state, _: state in ("Z-Z-", "X+X+")))
    assert (fit.accepted, fit.structure) == (True, "local")
    assert near(fit.hamiltonian_term("XI"), 0.01)


def test_a_t1_curve_alone_gives_t1_and_nothing_else():
    device = qubit(np.linspace(0, 900, 31), **ERRORS)
    fit = fit_counts(device.counts(keep=lambda *setting: setting == ("Z-", "Z")))
    assert fit.accepted and near(fit.t1(), T1)
    assert not fit.t2().determined and not fit.qubit_frequency().determined
    assert "aliases" not in str(fit)


@pytest.mark.parametrize("bases", ["X", "XY"])
def test_a_ramsey_fringe_gives_t2_and_needs_both_quadratures_for_the_sign(bases):
    device = qubit(np.linspace(0, 600, 31), **ERRORS)
    fit = fit_counts(device.counts(keep=lambda state, basis: state == "X+" and basis in bases))
    assert fit.accepted and near(fit.t2(), T2) and not fit.t1().determined
    frequency = fit.qubit_frequency()
    assert near(frequency, FREQUENCY if bases == "XY" else np.sign(frequency.value) * FREQUENCY)
    assert ("opposite sign" in str(fit)) == (bases == "X")


@pytest.mark.parametrize("shots", [1, 6])
def test_few_shots_are_not_rejected_for_being_few(shots):
    # The deviance of single shots is about 1.3 for each degree of freedom.
    device = qubit(np.linspace(0, 400, 21), **ERRORS)
    fits = [fit_counts(device.counts(shots, seed), device.hamiltonian) for seed in range(6)]
    assert all(fit.accepted for fit in fits)
    assert 0.2 < np.mean([fit.p_value for fit in fits]) < 0.8
    assert np.mean([fit.r2().value for fit in fits]) == approx(1 / T2, rel=0.3)


def test_outcomes_that_never_happen():
    device = Device(0.03 * Z, relaxing([T1], [T2]), np.array([0, 50, 130, 300.0]))
    fit = fit_counts([row for row in device.counts(5000) if row[-1]], device.hamiltonian)
    assert (fit.accepted, fit.spam.parts) == (True, ())
    assert near(fit.t1(), T1) and near(fit.t2(), T2)


def test_equal_settings_add_up_in_any_order_and_form():
    rows = qubit(**ERRORS).counts()
    halves = [(*row[:4], n) for row in rows for n in (row[4] // 2, row[4] - row[4] // 2)]
    halves = (CountRow(*row)._asdict() for row in reversed(halves))
    assert_allclose(fit_counts(halves).matrix, fit_counts(rows).matrix, atol=1e-12)


def test_curves_hold_each_qubits_own_data():
    device = pair(**ERRORS)
    fit = fit_counts(device.counts(20_000), device.hamiltonian)
    curves = {(curve.operator, curve.prepared): curve for curve in fit.curves()}
    assert len(curves) == 2 * 3 * 6
    recovery = curves["IZ", "Z+Z-"]
    exact = 0.03 + 0.93 * (0.96 - 1.92 * np.exp(-device.times / 90))
    assert recovery.qubit == 1
    assert recovery.model(device.times) == approx(exact, abs=0.003)
    assert recovery.sigma == approx(np.sqrt((1 - exact**2) / 20_000), rel=0.03)
    scores = [(each.values - each.model(each.times)) / each.sigma for each in curves.values()]
    assert np.std(scores) == approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("counts.csv", "counts: expected rows"),
        ([], "none above zero"),
        ([ROW], "only one outcome"),
        ([ROW, ROW[:4]], r"counts\[1\]: expected \(delay"),
        ([ROW._replace(delay=-1)], "delay: expected a number from 0 up"),
        ([ROW._replace(delay=np.inf)], "delay: expected a number"),
        ([ROW._replace(count="5")], "count: expected a number"),
        ([ROW._replace(count=0.4)], "not frequencies"),
        ([ROW._replace(preparation="0")], "preparation: expected X, Y or Z and a sign"),
        ([ROW._replace(preparation="Z+" * 4)], "above the limit of 3"),
        ([ROW._replace(basis="ZZ")], "basis: expected"),
        ([ROW._replace(outcome="2")], "outcome: expected 0 or 1"),
        ([ROW._replace(outcome=1)], "outcome: expected text"),
        ([ROW, (1, "Z+Z+", "ZZ", "00", 1)], "it has 2 qubits, but the first row has 1"),
        ([(0, "Z+", "Z", outcome, 1) for outcome in "01"], "at least one must be above zero"),
    ],
)
def test_bad_rows_are_named(rows, message):
    with pytest.raises(ValueError, match=message):
        fit_counts(rows)


def test_a_qubit_that_is_not_there_is_refused():
    fit = fit_counts(qubit().counts())
    for call in (lambda: fit.t1(1), lambda: fit.t2(-1), fit.zz, lambda: fit.zz(0, 0)):
        with pytest.raises(ValueError, match="qubit: expected"):
            call()
    with pytest.raises(ValueError, match=r"hamiltonian: expected shape \(2, 2\)"):
        fit_counts(qubit().counts(), np.eye(4))
