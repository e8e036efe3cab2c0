"""`nmrqpt plan`: its sequences, its files, and what it refuses."""

import shutil

import numpy as np
import pytest

from acquisition.bruker.writer import write_experiment
from acquisition.common.errors import InputError
from acquisition.physics.sequence import Delay, Dynamics, Pulse, Repeat
from acquisition.plan.checks import echo_train
from acquisition.plan.design import make_plan
from acquisition.plan.output import plan_files
from acquisition.plan.pair import measure_pair
from acquisition.plan.programs import UNTESTED
from acquisition.plan.request import Request
from tests.plugin.console.bench import PAPER_OPTIONS, QUICK_OPTIONS

PAPER = {"shifts_ppm": (7.599, 7.0605), "j_hz": 5.77, "mhz": 300.13}


@pytest.fixture(scope="module")
def paper_plan():
    return make_plan(Request(**PAPER))


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("shift_error_hz", [0, 3])
def test_inputs_and_readouts_are_well_conditioned(paper_plan, sense, shift_error_hz):
    system = paper_plan.request.system
    system = system.with_values(system.values_hz + np.array([shift_error_hz, 0, 0]))
    dynamics = Dynamics(system, paper_plan.request.dynamics.relaxation, senses={"1H": sense})
    states = [dynamics.propagator(steps) @ system.equilibrium for steps in paper_plan.inputs]
    detection = system.lines("1H").detection
    signals = np.vstack([detection @ dynamics.propagator(steps) for steps in paper_plan.readouts])
    inputs = np.linalg.cond(np.array(states)[:, 1:])
    readouts = np.linalg.cond(np.vstack([signals.real, signals.imag])[:, 1:])
    assert max(inputs, readouts) < 3
    assert inputs == pytest.approx(paper_plan.input_condition, rel=0.1)
    assert readouts == pytest.approx(paper_plan.readout_condition, rel=0.1)


def test_every_file_with_room_for_a_comment_says_that_it_is_untested(paper_plan):
    files = plan_files(paper_plan)
    assert sorted(name.split("/")[0] for name in files) == sorted(
        ["protocol.yaml", "nmrqpt_setup.py", "sheet.html", *["pp"] * 5, *["vd"] * 3, "vc"]
    )
    for name, text in files.items():
        assert text.isascii() or name == "sheet.html"
        if not name.startswith(("vd/", "vc/")):
            words = " ".join(text.replace("\n;", " ").replace("\n#", " ").split())
            assert UNTESTED.removeprefix("nmrqpt's") in words, name
            assert "On first use" in words, name


@pytest.mark.parametrize(
    ("difference_hz", "j_hz", "duty_cycle", "cut_short"),
    [
        (161.6, 5.77, 0.1, False),
        (40, 12, 0.1, False),
        (450, 16, 0.1, True),
        (161.6, 5.77, 0.01, True),
    ],
)
def test_echo_train_keeps_to_the_duty_cycle_and_is_hardly_modulated(
    difference_hz, j_hz, duty_cycle, cut_short
):
    request = Request((1, 1 + difference_hz / 400), j_hz, 400, duty_cycle=duty_cycle)
    train = echo_train(request)
    assert 20e-6 / (20e-6 + 2 * train.d20_s) <= duty_cycle * (1 + 1e-9)
    assert train.cut_short == cut_short
    assert cut_short or train.d20_s * difference_hz <= 0.02
    assert list(train.counts) == sorted(set(train.counts))
    assert not any(count % 2 for count in train.counts)

    dynamics, half = Dynamics(request.system), Delay(train.period_s / 2)
    start = dynamics.propagator([Pulse(90)]) @ request.system.equilibrium
    end = dynamics.propagator([Repeat((half, Pulse(180, 90), half), train.counts[-1])]) @ start
    assert end[1:] @ start[1:] / 2 > (0.89 if cut_short else 0.95)


def test_optimal_delays_beat_the_papers_for_other_relaxation_times():
    fast = PAPER | {"j_hz": 20, "t1_s": 0.15, "t2_s": 0.1}
    default, optimal = make_plan(Request(**fast)), make_plan(Request(**fast, delays_s="optimal"))
    assert any("--delays optimal" in warning for warning in default.warnings)
    assert not any("--delays" in warning for warning in optimal.warnings)
    assert optimal.forecast.t2_s.sigma < default.forecast.t2_s.sigma / 2
    assert optimal.duration_s(optimal.runs) < default.duration_s(default.runs)


def test_a_plan_is_reproducible_and_never_replaces_another(cli, quick_plan, tmp_path):
    out = shutil.copytree(quick_plan, tmp_path / "plan")
    written = {path: path.read_bytes() for path in out.rglob("*") if path.is_file()}
    again = cli("plan", *QUICK_OPTIONS, "--out", out)
    assert again.exit_code == 0
    assert "Expected T1" in again.stdout
    assert "not yet run on a spectrometer" in again.stderr

    other = cli("plan", *QUICK_OPTIONS, "--free-delays", "--out", out)
    assert other.exit_code == 2
    assert "protocol.yaml: exists and differs" in other.stderr
    assert {path: path.read_bytes() for path in out.rglob("*") if path.is_file()} == written


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--shifts", "7,599,7,059"), "--shifts: give two"),
        (("--shifts", "7.1,x"), "--shifts: cannot read 'x'"),
        (("--shifts", "7.1,7.1"), "less than J"),
        (("--shifts", "1,9", "--mhz", "1200"), "too long to turn both spins"),
        (("--j", "0"), "--j: 0 Hz is outside"),
        (("--j", "0.05", "--t2", "0.05"), "hardly acts within T2"),
        (("--mhz", "nan"), "--mhz: nan MHz is outside"),
        (("--t1", "inf"), "--t1: cannot read 'inf'"),
        (("--t2", "9"), "longer than T1"),
        (("--delays", "1,1"), "different delays"),
        (("--delays", "0,-1"), "--delays: -1 is outside"),
        (("--duty-cycle", "80%"), "--duty-cycle: 80 % is outside"),
        (("--nucleus", "2H"), "not a spin-½ nucleus"),
    ],
)
def test_bad_input_gets_one_message_and_writes_nothing(cli, tmp_path, options, message):
    result = cli("plan", *PAPER_OPTIONS, *options, "--out", tmp_path / "plan")
    assert result.exit_code == 2
    assert message in result.stderr
    assert not list(tmp_path.iterdir())


def test_the_pair_must_be_given_somehow(cli):
    result = cli("plan", "--shifts", "1,2")
    assert result.exit_code == 2
    assert "--spectrum" in result.stderr


def write_spectrum(folder, pairs, snr=300):
    """AB quartets (offset, offset, J) from their closed form, and a tall singlet. 4 ppm is 0 Hz."""
    times = np.arange(8192) / 2000
    envelope = np.exp(-times / 0.7)
    fid = 20 * np.exp(2j * np.pi * -700 * times)
    for a, b, j in pairs:
        gap = np.hypot(a - b, j)
        for side, outward in [(-1, 1), (-1, -1), (1, -1), (1, 1)]:
            hz = (a + b) / 2 + side * (gap + outward * j) / 2
            fid += (1 - outward * j / gap) * np.exp(2j * np.pi * hz * times)
    noise = np.random.default_rng(0).normal(0, np.linalg.norm(envelope) / snr, 2 * len(times))
    parameters = {"SW_h": 2000, "BF1": 400, "SFO1": 400.0016, "NUC1": "1H", "DIGMOD": 0}
    parameters |= {"NS": 4, "P": [0, 12.5]}
    write_experiment(folder, 1e5 * (4 * fid * envelope + 2 * noise.view(complex)), parameters)


def test_a_strongly_coupled_pair_is_read_from_a_spectrum(tmp_path):
    write_spectrum(tmp_path, [(130, 100, 12)])
    found = measure_pair(tmp_path, None)
    assert found["shifts_ppm"] == pytest.approx((4.325, 4.25), abs=2e-4)
    assert found["j_hz"] == pytest.approx(12, abs=0.05)
    assert found["snr"] == pytest.approx(300, rel=0.1)
    assert (found["mhz"], found["p90_us"]) == (400, 12.5)


def test_rough_shifts_choose_among_several_pairs(cli, tmp_path):
    write_spectrum(tmp_path, [(400, 100, 8), (-200, -360, 14)])
    with pytest.raises(
        InputError, match=r"(?s)several pairs.*--shifts 3\.5,3\.1 .*--shifts 5,4\.25"
    ):
        measure_pair(tmp_path, None)
    with pytest.raises(InputError, match="no two clean doublets with one coupling near 5 and 3"):
        measure_pair(tmp_path, (5, 3.1))
    result = cli("plan", "--spectrum", tmp_path, "--shifts", "3.12,3.48", "--p90", 9)
    assert "1H at 3.1 and 3.5 ppm, J = 14 Hz, 400 MHz" in result.stdout
    assert "9 µs" in result.stdout


def test_the_pair_in_a_real_spectrum(shared_data):
    found = measure_pair(shared_data / "real" / "ax-pair", None)
    high, low = found["shifts_ppm"]
    assert (high + low) / 2 == pytest.approx((7.50671 + 7.46698 + 6.37772 + 6.33798) / 4, abs=3e-4)
    assert (high - low) * found["mhz"] == pytest.approx(451.5, abs=0.2)
    assert found["j_hz"] == pytest.approx(15.90, abs=0.05)
