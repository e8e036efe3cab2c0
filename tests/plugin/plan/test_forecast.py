"""The forecast against closed forms, and against differences of the replayed signals."""

from dataclasses import replace

import numpy as np
import pytest

from acquisition.physics import redfield
from acquisition.physics.dynamics import Dynamics
from acquisition.physics.sequence import Delay, Gradient, Lock, Pulse
from acquisition.plan.forecast import forecast
from acquisition.plan.probe import IDEAL, ORDINARY, whitened
from acquisition.plan.rates import Rates
from acquisition.plan.request import make_request
from acquisition.plan.samples import Scenario, rough_relaxation
from acquisition.plan.scan import Scan, detector
from acquisition.plan.sensitivity import Observer

PAIR = make_request((7.599, 7.0605), 300.13, 5.77)
SNR, T1_S, T2_S = 2000, 2.0, 0.8
SINGLE = make_request((2.0,), 400, t1_s=T1_S, t2_s=T2_S, snr=SNR)


@pytest.mark.parametrize(
    ("nuclei", "count"),
    [(("1H",), 2), (("1H", "1H"), 22), (("1H", "13C"), 14), (("1H", "19F", "13C"), 80)],
)
def test_the_rates_span_what_a_tumbling_molecule_has_and_no_more(nuclei, count):
    spins = len(nuclei)
    rates = Rates(make_request((1, 2, 3)[:spins], 300, [50] * (spins * (spins - 1) // 2), nuclei))
    positions = [(0, 0, 0), (0, 0, 1.5), (1.4, 0, 2)][:spins]
    truth = redfield.tumbling(
        nuclei, 300, 3e-10, positions, [redfield.Anisotropy(0, 40, (1, 0, 1))]
    )
    assert len(rates.directions) == count
    assert np.tensordot(rates.coordinates(truth), rates.directions, 1) == pytest.approx(truth)


def test_named_rates_have_the_values_of_the_textbooks():
    rates = Rates(PAIR)
    dipolar = rates.coordinates(redfield.tumbling(PAIR.nuclei, 300, 1e-13, [(0, 0, 0), (0, 0, 1)]))
    r1 = rates.longitudinal[0] @ dipolar
    assert rates.cross(0, 1) @ dipolar == pytest.approx(r1 / 2)
    assert rates.singlet(0, 1) @ dipolar == pytest.approx(0, abs=1e-12)
    fields = rates.coordinates(redfield.random_fields(PAIR.nuclei, [0.2, 0.3]))
    assert rates.longitudinal @ fields == pytest.approx([0.2, 0.3])
    assert rates.transverse @ fields == pytest.approx([0.2 + 0.3 / 2, 0.3 + 0.2 / 2])
    assert rates.singlet(0, 1) @ fields == pytest.approx(0.5)


def test_the_assumed_sample_has_the_requests_t1_and_t2(chloroform_plan):
    found = chloroform_plan.forecast
    assert [t.value for t in found.t1_s.values()] == pytest.approx([9, 14])
    assert found.t2_s["H"].value == pytest.approx(6.5, abs=0.5)


def single_spin_runs(recoveries_s, decays_s, scans=1):
    scan = Scan(SINGLE, (Pulse(90), Gradient()), {"1H": 1000}, 100, scans)
    rows = [scan.row((Pulse(90),), recovery_s=t) for t in recoveries_s]
    rows += [scan.row((Pulse(90), Delay(t))) for t in decays_s]
    return [scan.run("driven", "", "1H", rows)]


@pytest.mark.parametrize("scans", [1, 4])
def test_one_spin_on_an_ideal_probe_meets_the_bound_of_two_exponentials(scans):
    recoveries_s, decays_s = np.array([0.5, 1, 2, 4, 9]), np.array([0.2, 0.5, 1, 2])
    # The signals are A (1 − exp(−t/T1)) and A exp(−t/T2). Columns: by ln A, ln T1 and ln T2.
    x, y = recoveries_s / T1_S, decays_s / T2_S
    jacobian = np.vstack(
        [
            np.column_stack([1 - np.exp(-x), -x * np.exp(-x), 0 * x]),
            np.column_stack([np.exp(-y), 0 * y, y * np.exp(-y)]),
        ]
    )
    _, t1, t2 = np.sqrt(np.diag(np.linalg.inv(jacobian.T @ jacobian)) / scans) / SNR
    found = forecast(SINGLE, single_spin_runs(recoveries_s, decays_s, scans), IDEAL)
    assert found.t1_s["H"].sigma == pytest.approx(t1 * T1_S, rel=2e-3)
    assert found.t2_s["H"].sigma == pytest.approx(t2 * T2_S, rel=2e-3)
    # R is diag(1/T2, 1/T2, 1/T1).
    weights = np.array([1 / T1_S**2, 2 / T2_S**2])
    error = np.sqrt(weights @ [t1**2, t2**2] / weights.sum())
    assert found.relaxation_error == pytest.approx(error, rel=2e-3)


def test_a_wandering_field_takes_only_the_phase_of_a_coherence():
    runs = single_spin_runs([0.5, 2, 9], [0.2, 1])
    still, wandering = (forecast(SINGLE, runs, replace(IDEAL, wander_hz=hz)) for hz in (0, 0.1))
    assert wandering.t2_s["H"].sigma == pytest.approx(still.t2_s["H"].sigma, rel=1e-3)
    jittery = forecast(SINGLE, runs, replace(IDEAL, jitter=0.01))
    assert jittery.t2_s["H"].sigma > 5 * still.t2_s["H"].sigma


def test_checks_do_not_count(hour_plan):
    fitted = tuple(run for run in hour_plan.runs if run.purpose != "check")
    assert replace(hour_plan, runs=fitted).forecast == hour_plan.forecast


def test_an_ordinary_probe_costs_less_than_twice_the_bound(hour_plan):
    bound = forecast(hour_plan.request, hour_plan.runs, IDEAL).relaxation_error
    assert ORDINARY.shape_cost < hour_plan.forecast.relaxation_error / bound < 2


@pytest.mark.parametrize("delay", [(Delay(0.5), Pulse(180), Delay(0.5)), (Lock(160, 2.0),)])
def test_derivatives_match_differences_of_the_signal(delay):
    rates, relaxation = Rates(PAIR), rough_relaxation(PAIR)
    carriers_ppm = {"1H": 7.599}
    steps, readout = (Delay(6), Pulse(90, 90), *delay), (Pulse(90, 45),)
    observer = Observer(rates, Scenario(relaxation), IDEAL, carriers_ppm)
    found = observer.sensitivity("1H", 1, np.eye(16)[:, :1], steps, [readout]).by_rates[0, 0]

    system = PAIR.system(carriers_ppm)
    # At equilibrium each of the four lines has the amplitude 1/2.
    seen = detector(PAIR, system, "1H") * 200 / 0.5

    def signal(change):
        return seen @ Dynamics(system, relaxation + change).evolve(steps + readout, np.eye(16)[0])

    expected = np.array([(signal(1e-6 * d) - signal(-1e-6 * d)) / 2e-6 for d in rates.directions])
    assert found == pytest.approx(expected.T, abs=0.01 * np.abs(expected).max())


def test_whitening_gives_the_information_of_correlated_noise():
    rng = np.random.default_rng(0)
    derivatives, disturbances = rng.normal(size=(4, 3)), rng.normal(size=(4, 2))
    found = whitened(derivatives, disturbances, np.array(2.0))
    precision = np.linalg.inv(2 * np.eye(4) + disturbances @ disturbances.T)
    assert found.T @ found == pytest.approx(derivatives.T @ precision @ derivatives)


@pytest.mark.parametrize(("seconds", "least", "most"), [(0.2, 0.0, 0.2), (3.0, 0.999, 1.0)])
def test_a_lock_of_few_turns_counts_for_little_even_on_a_state_along_it(seconds, least, most):
    request = make_request((2.0,), 400, t1_s=5, t2_s=5)
    steps = (Delay(20), Pulse(90, 90), Lock(50, seconds))

    def slope(probe):
        observer = Observer(Rates(request), Scenario(rough_relaxation(request)), probe, {"1H": 2.0})
        return np.linalg.norm(observer.sensitivity("1H", 1, np.eye(4)[:, :1], steps, [()]).by_rates)

    assert least < slope(replace(IDEAL, stray_share=0.1)) / slope(IDEAL) <= most
