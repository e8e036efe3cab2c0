"""Plans for nearly equivalent pairs, for neighbours, for decoupling and for wide shifts."""

import numpy as np
import pytest
from scipy.linalg import expm

from acquisition.physics.dynamics import Dynamics
from acquisition.physics.sequence import Delay, Pulse, Repeat
from acquisition.plan.design import make_plan
from acquisition.plan.experiments import experiment
from acquisition.plan.forecast import forecast
from acquisition.plan.neighbours import inversions
from acquisition.plan.protocol import acquisition_of
from acquisition.plan.request import make_request
from acquisition.plan.runs import as_run
from acquisition.plan.samples import rough_relaxation
from acquisition.plan.saturation import saturation
from acquisition.plan.sequences import with_lengths
from acquisition.plan.singlet import coupling_rows, to_singlet, uses_echoes
from nmrqpt.bases import pauli_names
from tests.plugin.console.sample import Sample

PROTONS = {"shifts_ppm": (6.51, 6.5), "mhz": 300.13, "j_hz": 12.1, "t1_s": 4, "t2_s": 4}
CARBONS = {"mhz": 100.6, "nucleus": "13C", "t1_s": 20, "t2_s": 10}
NAPHTHALENE = CARBONS | {"shifts_ppm": (130.05, 130), "j_hz": 54.8}
ALKYNE = CARBONS | {"shifts_ppm": (80.2, 80), "j_hz": 180}
SINGLET = np.isin(pauli_names(2), ("XX", "YY", "ZZ")) / np.sqrt(3)


def evolved(request, steps, j_hz=None, b1=1.0):
    """ρ from Iz + Sz, with the tests' own operators, and the eigenstates of the pair."""
    pair = Sample((), (j_hz or request.j_hz[0],), (), ())
    offsets_hz = request.system().values_hz[:2]
    free = pair.coupling_hz + sum(hz * pair.operator("z", k) for k, hz in enumerate(offsets_hz))
    state = pair.zeeman
    for loop in with_lengths(request, steps):
        for step in loop.steps * loop.count if isinstance(loop, Repeat) else (loop,):
            turns = free * (step.seconds if isinstance(step, Delay) else step.length_s)
            if isinstance(step, Pulse):
                rf = np.exp(-1j * np.radians(step.phase_deg)) * pair.total("+", "1H")
                turns = turns + b1 * step.angle_deg / 360 * (rf + rf.conj().T) / 2
            state = expm(-2j * np.pi * turns) @ state @ expm(2j * np.pi * turns)
    return state, np.linalg.eigh(pair.coupling_hz).eigenvectors


@pytest.mark.parametrize(
    ("spins", "echoes", "b1"),
    [
        (PROTONS, True, 1),
        (PROTONS, True, 0.85),
        (NAPHTHALENE, True, 1),
        (ALKYNE, False, 1),
        *((PROTONS | {"shifts_ppm": (ppm, 6.5)}, True, 1) for ppm in (6.518, 6.527, 6.537)),
    ],
)
def test_singlet_order_is_reached_by_m2s_or_where_that_would_overheat_by_slic(spins, echoes, b1):
    request = make_request(**spins)
    state, states = evolved(request, (Pulse(90, 90), *to_singlet(request)), b1=b1)
    assert uses_echoes(request) == echoes
    small = request.difference_hz(0, 1) < request.j_hz[0] / 3
    # Only the two 90° pulses lose by an error of B1.
    least = (0.85 if small else 2 / 3) * np.sin(np.pi / 2 * b1) ** 2
    # No unitary gives the singlet more than the largest eigenvalue of Iz + Sz, which is 1.
    assert abs(states[:, 0].conj() @ state @ states[:, 0]) > least


@pytest.mark.parametrize("error_hz", [-3, 0, 1.5, 3])
def test_some_calibration_row_moves_the_signal_into_the_outer_lines_whatever_j(error_hz):
    request, sizes = make_request(**PROTONS), []
    for row in coupling_rows(request):
        state, states = evolved(request, row, 12.1 + error_hz)
        sizes.append(np.linalg.norm((states[:, 0].conj() @ state)[[0, 3]]))
    # Ix + Sx has the norm 1 between T0 and T±, and none between S0 and T±.
    assert max(sizes) > 0.75


@pytest.mark.parametrize("flip_scale", [0.85, 1])
def test_saturation_destroys_the_singlet_order_of_a_nearly_equivalent_pair(flip_scale):
    request = make_request(**PROTONS)
    steps = with_lengths(request, as_run(saturation(request)))
    left = Dynamics(request.system(), flip_scales={"1H": flip_scale}).propagator(steps) @ SINGLET
    assert np.linalg.norm(left) < 0.01


def test_a_plan_measures_a_singlet_lifetime_of_twenty_t1():
    plan = make_plan(make_request(**PROTONS, minutes=60))
    assert plan.duration_s <= 3600 and plan.grid is None
    usual = rough_relaxation(plan.request, long_singlet=True)
    slower = usual - np.outer(SINGLET, SINGLET) * (SINGLET @ usual @ SINGLET - 1 / 80)
    (lifetime,) = forecast(plan.request, plan.runs, relaxation=slower).singlet_lifetime_s.values()
    assert lifetime.value == pytest.approx(80)
    assert lifetime.sigma < 0.04 * 80


@pytest.mark.parametrize("shifts", [(4.0,), (7.45, 1.2), (8.3, 6.5, 4.1, 4.0, 2.2, 1.0)])
def test_each_neighbour_is_inverted_apart_from_the_spins_and_from_the_others(shifts):
    neighbours = tuple((ppm, 1) for ppm in shifts)
    request = make_request((7.599, 7.0605), 400.13, 5.77, neighbours=neighbours)
    offsets_hz = (np.array([7.599, 7.0605, *shifts]) - request.centres_ppm["1H"]) * 400.13
    along_z = np.array(
        [
            -np.cos(np.radians(second.phase_deg))
            * np.cos(2 * np.pi * offsets_hz * (wait.seconds + 4e-5 / np.pi))
            for _, wait, second in inversions(request)
        ]
    )
    states = np.column_stack([np.ones(len(along_z)), along_z[:, :2].mean(axis=1), along_z[:, 2:]])
    assert np.linalg.cond(states) < 3


def test_a_plan_with_neighbours_sees_them_and_has_nothing_that_a_coupling_would_spoil():
    neighbours = ((4.0, 1), (1.25, 3))
    request = make_request((7.599, 7.0605), 300.13, 5.77, neighbours=neighbours, minutes=60)
    plan = make_plan(request)
    titles = {run.title for run in plan.runs}
    assert "Neighbours' NOE" in titles and not titles & {"Echoes", "CPMG"}
    assert all((r.carriers_ppm["1H"] - 1.2) * 300.13 < 0.4 * r.sweep_hz for r in plan.runs)
    assert plan.forecast.blind_directions == 1 and plan.forecast.relaxation_error < 0.02
    assert "H3 4 ppm, H4 1.25 ppm (3 spins)" in dict(acquisition_of(plan).facts)["Neighbours"]


def test_glycine_at_400_mhz_is_planned_with_its_protons_decoupled():
    options = {"t1_s": (12, 2), "t2_s": (3, 1.5), "minutes": 60, "decoupled": ("1H", 3.6)}
    plan = make_plan(make_request((173.2, 42.2), 100.6, 53.6, "13C", **options))
    times = [*plan.forecast.t1_s.values(), *plan.forecast.t2_s.values()]
    assert max(t.sigma / t.value for t in times) < 0.02
    for run in plan.runs:
        entry = experiment(run)[0]
        assert (entry["parameters"]["NUC2"], entry["carriers_ppm"]["1H"]) == ("1H", 3.6)
        farthest_hz = max(abs(ppm - run.carriers_ppm["13C"]) for ppm in (173.2, 42.2)) * 100.6
        assert farthest_hz < 0.4 * run.sweep_hz
    assert "between 1 and 3," in dict(acquisition_of(plan).facts)["NOE"]


def test_a_negative_noe_is_named(cli):
    options = "--nucleus 29Si --shifts=-21 --mhz 79.5 --decouple 1H:0.1 --minutes 20"
    result = cli("plan", *options.split())
    assert "between 1 and -1.5" in " ".join(result.stdout.split())
    assert "can cancel its signal" in " ".join(result.stderr.split())
    assert "Nothing is decoupled" not in result.stderr
