"""The rows that the planner chooses: their time, their load, and what they can measure."""

from dataclasses import replace
from itertools import compress

import numpy as np
import pytest

from acquisition.physics import redfield
from acquisition.physics.dynamics import Dynamics
from acquisition.physics.sequence import Pulse
from acquisition.plan.allocation import Case, Problem, allocate
from acquisition.plan.checks import checks
from acquisition.plan.design import make_plan
from acquisition.plan.evolutions import P90_MARGIN, refocusing
from acquisition.plan.forecast import forecast
from acquisition.plan.request import PAPER_DELAYS_S, make_request
from acquisition.plan.runs import as_run
from acquisition.plan.samples import rough_relaxation
from acquisition.plan.saturation import saturation
from acquisition.plan.scan import Scan
from acquisition.plan.selection import least_variance
from acquisition.plan.sequences import with_lengths
from nmrqpt.bases import pauli_names

PAPER = ((7.599, 7.0605), 300.13, 5.77)
STRONG = ((3.6, 3.5), 300.13, 14)


def relative(estimates):
    return max(e.sigma / e.value for e in estimates.values())


@pytest.fixture(scope="module")
def default_plan():
    return make_plan(make_request(*PAPER))


def test_an_hour_measures_all_of_r_but_one_direction(hour_plan):
    assert 57 * 60 < hour_plan.duration_s <= 60 * 60
    assert hour_plan.grid is None
    assert hour_plan.runs[0].purpose == "calibration"
    assert hour_plan.forecast.blind_directions == 1
    assert hour_plan.forecast.relaxation_error < 0.013
    assert max(relative(hour_plan.forecast.t1_s), relative(hour_plan.forecast.t2_s)) < 0.006


@pytest.mark.parametrize("factor", [0.5, 2])
def test_a_plan_serves_a_sample_that_relaxes_twice_as_fast_or_slowly(hour_plan, factor):
    request = hour_plan.request
    found = forecast(request, hour_plan.runs, relaxation=factor * rough_relaxation(request))
    assert found.blind_directions == 1
    assert found.relaxation_error < 0.02


def test_the_rates_are_measured_both_early_and_late_so_that_a_drift_shows(hour_plan):
    driven = [run for run in hour_plan.runs if run.purpose == "driven"]
    ends_s = np.cumsum([run.duration_s for run in driven])
    middles = (ends_s - [run.duration_s / 2 for run in driven]) / ends_s[-1]
    for half in (middles < 0.5, middles >= 0.5):
        found = forecast(hour_plan.request, [hour_plan.runs[0], *compress(driven, half)])
        assert max(relative(found.t1_s), relative(found.t2_s)) < 0.01
    for title in ("Echoes", "Free delays", "Spin locks"):
        weights = [run.duration_s * (run.title == title) for run in driven]
        assert np.average(middles, weights=weights) == pytest.approx(0.5, abs=0.08)


def test_the_search_for_neighbours_has_strong_rows_that_fix_its_receiver_phase(hour_plan):
    request = hour_plan.request
    run = next(run for run in hour_plan.runs if run.title == "Search for neighbours")
    dynamics, lines = (
        Dynamics(request.system(), rough_relaxation(request)),
        request.system().lines("1H"),
    )
    sizes = [abs(np.sum(lines.detection @ dynamics.propagator(row)[:, 0])) for row in run.rows]
    assert min(sizes[0], sizes[-1]) > 3 * max(sizes[1:-1])


def test_without_its_locks_a_plan_is_blind_to_much_of_r(hour_plan):
    runs = [run for run in hour_plan.runs if not run.locks]
    assert forecast(hour_plan.request, runs).blind_directions >= 5


def test_the_smallest_plan_leaves_no_more_unmeasured_than_a_long_one():
    plan = make_plan(make_request(*PAPER, minutes=1))
    assert plan.duration_s < 12 * 60
    assert plan.forecast.blind_directions == 1
    assert plan.forecast.relaxation_error < 0.07


def test_unlike_spins_get_all_of_r_and_checks_on_each_nucleus(chloroform_plan):
    assert chloroform_plan.duration_s <= 60 * 60
    assert chloroform_plan.forecast.blind_directions == 0
    assert chloroform_plan.forecast.relaxation_error < 0.015
    checks = {(check.kind, check.run.observed) for check in chloroform_plan.checks}
    assert checks == {(k, n) for k in ("inversion-recovery", "cpmg") for n in ("1H", "13C")}


def trial_s(plan):
    return sum(run.duration_s for run in plan.runs if run.purpose == "calibration")


def test_the_trial_takes_under_five_minutes(hour_plan, chloroform_plan):
    assert max(trial_s(hour_plan), trial_s(chloroform_plan)) < 5 * 60


def test_three_unlike_spins_get_all_80_rates():
    nuclei, shifts, couplings = ("1H", "19F", "13C"), (5.3, -195.2, 85.1), (47.6, 161.3, -192)
    plan = make_plan(make_request(shifts, 300.13, couplings, nuclei, 2.8, 2, minutes=60))
    assert plan.duration_s <= 60 * 60
    assert plan.forecast.blind_directions == 0
    assert plan.forecast.relaxation_error < 0.025
    assert trial_s(plan) < 5 * 60


def test_the_default_is_the_papers_grid_with_locks_in_135_minutes(default_plan):
    grid = default_plan.grid
    assert default_plan.duration_s <= 135 * 60
    assert (len(grid.inputs), grid.delays_s) == (16, PAPER_DELAYS_S)
    assert sum(len(run.rows) for run in default_plan.runs if run.purpose == "grid") == 16 * 5 * 5
    assert default_plan.forecast.relaxation_error < 0.013


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("shift_error_hz", [0, 3])
def test_the_grids_inputs_and_readouts_are_well_conditioned(default_plan, sense, shift_error_hz):
    request, grid = default_plan.request, default_plan.grid
    system = request.system()
    system = system.with_values(system.values_hz + np.array([shift_error_hz, 0, 0]))
    dynamics = Dynamics(system, rough_relaxation(request), senses={"1H": sense})
    states = np.array([dynamics.evolve(steps, system.equilibrium) for steps in grid.inputs])
    detection = system.lines("1H").detection
    signals = np.vstack([detection @ dynamics.propagator(steps) for steps in grid.readouts])
    assert np.linalg.cond(states[:, 1:]) < 3
    assert np.linalg.cond(np.vstack([signals.real, signals.imag])[:, 1:]) < 3


def test_no_second_exceeds_the_duty_cycle_even_with_longer_pulses(hour_plan, chloroform_plan):
    fast = make_plan(make_request((2.1,), 400, t1_s=0.05, t2_s=0.04, minutes=2))
    for run in (*hour_plan.runs, *chloroform_plan.runs, *fast.runs):
        longer = {nucleus: P90_MARGIN * us for nucleus, us in run.p90_us.items()}
        assert replace(run, p90_us=longer).duty_cycle <= 0.01, run.title


@pytest.mark.parametrize(
    "spins", [PAPER, STRONG, ((7.6, 7.06, 6.2), 300.13, (5.8, 1.6, 8.5))], ids=["AX", "AB", "AMX"]
)
def test_saturation_leaves_under_one_percent_of_any_state(spins):
    request = make_request(*spins)
    system, steps = request.system(), with_lengths(request, as_run(saturation(request)))
    for flip_scale, error_hz in ((0.82, 0), (1, 1), (0.93, -1), (1.1, 0.5)):
        shifted = system.with_values(system.values_hz + error_hz * np.eye(len(system.values_hz))[1])
        left = Dynamics(shifted, flip_scales={"1H": flip_scale}).propagator(steps)[1:, 1:]
        assert np.linalg.norm(left, 2) < 0.01


@pytest.mark.parametrize("flip_scale", [0.75, 1, 1.25])
def test_the_composite_pulse_refocuses_whatever_b1(flip_scale):
    system = make_request((1,), 400).system()
    turned = Dynamics(system, flip_scales={"1H": flip_scale}).propagator(refocusing())
    assert turned[3, 3] < -0.992
    assert Dynamics(system).propagator(refocusing()) == pytest.approx(np.diag([1, 1, -1, -1]))


@pytest.mark.parametrize("spins", [PAPER, STRONG], ids=["AX", "AB"])
def test_line_magnitudes_in_the_cpmg_check_decay_with_t2(spins):
    request = make_request(*spins, t1_s=2.6, t2_s=2.6, checks=("cpmg",))
    (check,) = checks(Scan(request, (), {"1H": 1000}, recovery_s=100), seconds=1000)
    system, run = request.system(), check.run
    dynamics = Dynamics(system, redfield.random_fields(request.nuclei, [1 / 2.6] * 2))
    states = np.array([dynamics.evolve(row, system.equilibrium) for row in run.rows])
    magnitudes = np.abs(states @ system.lines("1H").detection.T).sum(axis=1)
    rate = -np.polyfit(2 * run.d20_s * np.array(run.vclist), np.log(magnitudes), 1)[0]
    # Antiphase coherence also decays by the flips of the other spin.
    assert rate == pytest.approx(1.5 / 2.6, rel=0.1)
    assert not any(count % 2 for count in run.vclist)


@pytest.mark.parametrize("sense", [1, -1])
def test_selective_inversion_inverts_the_first_spin_on_any_console(hour_plan, sense):
    run = next(c.run for c in hour_plan.checks if c.kind == "selective-inversion")
    *steps, _, readout = run.rows[0][len(hour_plan.scan.saturation) + 1 :]
    assert readout == Pulse(90)
    system = hour_plan.request.system(run.carriers_ppm)
    timed = with_lengths(hour_plan.request, tuple(steps))
    state = Dynamics(system, senses={"1H": sense}).evolve(timed, system.equilibrium)
    first, second = (state[pauli_names(2).index(name)] for name in ("ZI", "IZ"))
    assert (first, second) == pytest.approx((-1, 1), abs=0.01)


def separate_curves(sizes):
    """Each curve measures one parameter of its own, at one second a point."""
    count = len(sizes)
    case = Case(np.diag(sizes)[:, None], 1e-4 * np.eye(count), np.eye(count))
    return Problem([case], np.ones(count), np.arange(count)[:, None].repeat(3, axis=1))


def test_time_is_shared_in_proportion_to_the_noise():
    # Σ σ²/n is least at n ∝ σ.
    assert allocate(separate_curves([1, 1 / 2, 1 / 5]), 80) == {0: 10, 1: 20, 2: 50}


def test_a_curve_that_needs_little_time_is_kept_if_no_other_replaces_it():
    assert allocate(separate_curves([30.0, 1, 1]), 23) == {0: 3, 1: 10, 2: 10}


def test_the_exchange_finds_three_directions_at_equal_angles():
    angles = np.radians(np.arange(0, 180, 15))
    rows = np.column_stack([np.cos(angles), np.sin(angles)])[None, :, None]
    chosen = least_variance(rows, [np.arange(len(angles))] * 3, 1e-6)
    assert np.diff(sorted(chosen)).tolist() == [4, 4]
