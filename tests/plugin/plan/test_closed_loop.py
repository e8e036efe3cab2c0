"""Plan, set up, interpret the programs' text, simulate the spins, and run the plan's protocol."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest

from acquisition import read_experiment, run_protocol
from acquisition.plan.design import make_plan
from acquisition.plan.output import write_plan
from acquisition.plan.request import Request
from tests.plugin.console.bench import PAPER, acquire, set_up
from tests.plugin.console.pulse_language import Loop, Rf, length_s
from tests.plugin.console.spectrometer import Console, Sample


@dataclass(frozen=True)
class Case:
    request: Request
    sample: Sample
    p90_us: float
    flip: float


CASES = {
    "paper": Case(Request((7.599, 7.0605), 5.77, 300.13, snr=400), PAPER, 10, 0.98),
    # Unequal spins with an NOE, too far apart for an unmodulated CPMG. P1 is longer than planned.
    "wide": Case(
        Request((6.358, 7.487), 15.9, 400.13, t1_s=1, t2_s=0.6, delays_s="optimal"),
        Sample((6.3577, 7.4872), 15.87, flips=(0.5, 0.7), dephasing=(0.6, 0.7), dipolar=0.4),
        11,
        1.02,
    ),
    # A CH₂ group with a negative J, with free delays and the whole phase cycle.
    "geminal": Case(
        Request(
            (3.8, 3.45),
            -12,
            600.13,
            t1_s=0.8,
            t2_s=0.5,
            scans=4,
            delays_s="optimal",
            refocus=False,
        ),
        Sample((3.8004, 3.4497), -12.1, flips=(0.3, 0.4), dephasing=(0.7, 0.6), dipolar=0.9),
        8,
        0.97,
    ),
}


@pytest.fixture(scope="module")
def measured(tmp_path_factory):
    """(pair, sense) → the plan, the TopSpin, the magnet time and the results."""

    @cache
    def planned(name):
        plan, folder = make_plan(CASES[name].request), tmp_path_factory.mktemp(name)
        write_plan(plan, folder)
        return plan, folder

    @cache
    def measure(name, sense):
        case, (plan, folder) = CASES[name], planned(name)
        root = tmp_path_factory.mktemp(name)
        topspin = set_up(folder, root, mhz=case.request.mhz, p90_us=case.p90_us)
        noise = {"snr": case.request.snr, "seed": sense + 1}
        seconds = acquire(topspin, case.sample, sense=sense, flip=case.flip, **noise)
        return plan, topspin, seconds, run_protocol(topspin.data / "protocol.yaml")

    return measure


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("name", CASES)
def test_the_relaxation_times_come_out_and_every_check_passes(measured, name, sense):
    plan, _, seconds, results = measured(name, sense)
    summary, sample = results.summary, CASES[name].sample
    assert [t.value for t in summary.t1_s.values()] == pytest.approx(sample.t1_s, rel=0.01)
    assert [t.value for t in summary.t2_s.values()] == pytest.approx(sample.t2_s, rel=0.01)
    assert {check.kind for check in summary.checks} == {
        "inversion-recovery",
        "cpmg",
        "selective-inversion",
    }
    assert all(check.passed for check in summary.checks)
    assert plan.duration_s(plan.runs) == pytest.approx(seconds, rel=2e-3)


@pytest.mark.parametrize("quantity", ["t1_s", "t2_s"])
def test_the_error_bars_are_those_that_were_predicted(measured, quantity):
    """Each error bar depends on the noise that was drawn, so four are averaged."""
    obtained = []
    for sense in (1, -1):
        plan, _, _, results = measured("paper", sense)
        obtained += [time.sigma for time in getattr(results.summary, quantity).values()]
    assert getattr(plan.forecast, quantity).sigma == pytest.approx(np.mean(obtained), rel=0.3)


@pytest.mark.parametrize("name", CASES)
def test_the_model_describes_pulses_of_real_length(measured, name):
    results = measured(name, 1)[-1]
    assert results.status == 0
    assert results.summary.goodness.reduced_chi2 == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("sense", [1, -1])
def test_the_selective_inversion_inverts_the_first_spin_on_either_console(measured, sense):
    _, topspin, _, _ = measured("wide", sense)
    experiment = read_experiment(topspin.data / "104")
    for ppm, sign in zip(CASES["wide"].sample.shifts_ppm, (-1, 1), strict=True):
        line_hz = experiment.header.offset_hz(ppm) + 15.87 / 2
        heights = experiment.fids @ np.exp(-2j * np.pi * line_hz * experiment.times_s)
        assert (heights[0] / heights[-1]).real == pytest.approx(sign, abs=0.15)


@pytest.mark.parametrize("name", CASES)
def test_the_echo_train_as_set_up_keeps_to_the_duty_cycle(measured, name):
    _, topspin, _, _ = measured(name, 1)
    rows, _ = Console(None, topspin.lists, 0).program(topspin.data / "103").run()
    (train,) = (event for event in rows[-1][0].events if isinstance(event, Loop))
    pulses = [event for event in train.events if isinstance(event, Rf)]
    assert length_s(pulses) / length_s(train.events) <= 0.1 * (1 + 1e-9)
