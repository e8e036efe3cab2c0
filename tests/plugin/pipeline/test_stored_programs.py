"""The joint fit of what the data set says was run, on FIDs written from Bloch's equations."""

import json

import numpy as np
import pytest
from pytest import approx

from acquisition import run_protocol
from tests.plugin.bench import codes
from tests.plugin.groups.bloch import PROGRAMS, Multiplet, Spectrometer

T1_S, T2_S = 1.3, 0.5
DELAYS_S = np.array([0.01, 0.1, 0.25, 0.5, 1, 2, 4, 8])
RECOVERY = "{expno: 1, start: equilibrium, steps: [{pulse: 180}, {delay: vdlist}, {pulse: 90}]}"


@pytest.fixture
def console(tmp_path):
    return Spectrometer(tmp_path, [Multiplet(4.1, T1_S, T2_S)], points=4096)


def run(folder, *experiments, more=""):
    path = folder / "protocol.yaml"
    path.write_text(
        "protocol: 1\nspins: {A: {nucleus: 1H, shift: 4.1 ppm}}\n"
        f"experiments: [{', '.join(experiments)}]\n{more}",
        encoding="utf-8",
    )
    return run_protocol(path)


def store(console, expno, program, sizes, delays_s=DELAYS_S, **settings):
    files = {"pulseprogram": program, "vdlist": "".join(f"{t:g}\n" for t in delays_s)}
    console.store(expno, "t1ir", np.array(sizes)[:, None], files, **settings)


def assert_right(estimate, truth, within=0.03):
    assert estimate.determined
    assert abs(estimate.value - truth) < 3.3 * estimate.sigma < 3.3 * within * truth


def test_expnos_alone_give_t1_and_t2(console, tmp_path):
    console.recovery(1)
    console.cpmg(2)
    results = run(tmp_path, "{expno: 1-2}")
    assert (results.status, codes(results)) == (0, [])
    assert_right(results.t1_s["A"], T1_S)
    assert_right(results.t2_s["A"], T2_S)


def test_a_recovery_without_a_gradient_gives_no_t2(console, tmp_path):
    console.recovery(1)
    assert not run(tmp_path, "{expno: 1}").t2_s["A"].determined


def test_a_program_that_waits_twice_contradicts_steps_that_wait_once(console, tmp_path):
    twice = PROGRAMS["t1ir"].replace("  vd\n", "  vd\n  vd\n")
    store(console, 1, twice, 1 - 2 * np.exp(-2 * DELAYS_S / T1_S))
    typed = run(tmp_path, RECOVERY)
    assert (typed.status, codes(typed)) == (1, ["steps-contradicted"])
    assert "where the stored program has a delay of" in typed.warnings[0].message
    assert_right(run(tmp_path, "{expno: 1}").t1_s["A"], T1_S)


def test_steps_that_say_what_was_run_pass(console, tmp_path):
    console.recovery(1)
    assert codes(run(tmp_path, RECOVERY)) == []


def test_a_short_recycle_delay_leaves_its_steady_state(console, tmp_path):
    recovered = 1 - np.exp(-(0.5 + 4096 / 4000 + 0.01) / T1_S)  # D1, the FID and the write
    sizes = 1 - (1 + recovered) * np.exp(-DELAYS_S / T1_S)
    store(console, 1, PROGRAMS["t1ir"], sizes, D=[0, 0.5], DS=2)
    results = run(tmp_path, "{expno: 1}")
    assert (results.status, codes(results)) == (0, [])
    assert_right(results.t1_s["A"], T1_S)


def test_a_nutation_gives_the_field_and_no_relaxation_time(console, tmp_path):
    program = PROGRAMS["zg"].replace("p1 ph1", "p9 ph1").replace("wr #0", "10m wr #0 if #0 ipu9")
    program = program.replace("exit", "  lo to 2 times td1\nexit")
    angles = 1.04 * np.pi / 4 * np.arange(1, 25)
    sizes = np.sin(angles) * np.exp(-((0.06 * angles) ** 2) / 2)
    pulses_us, steps_us = [0, 10, *[0] * 7, 5], [*[0] * 9, 5]
    store(console, 1, program, sizes, P=pulses_us, INP=steps_us, D=[0, 3])
    results = run(tmp_path, "{expno: 1}")
    probe = results.calibration["1H"]
    assert (probe.flip_scale.value, probe.b1_spread.value) == approx((1.04, 0.06), abs=0.015)
    assert not results.t1_s["A"].determined and not results.t2_s["A"].determined


def test_an_echo_train_that_hardly_decays_is_no_t2_of_milliseconds(tmp_path):
    console = Spectrometer(tmp_path, [Multiplet(4.1, 12, 10)], scatter=(0.01, 0.02))
    console.cpmg(1)
    t2 = run(tmp_path, "{expno: 1}").t2_s["A"]
    assert abs(1 / t2.value - 0.1) < 3.3 * t2.sigma / t2.value**2 and t2.value > 5


@pytest.mark.parametrize(("stretch", "passed"), [(1.0, True), (1.3, False)])
def test_any_program_can_be_a_check(console, tmp_path, stretch, passed):
    console.recovery(1)
    saturation = PROGRAMS["t1ir"].replace("p2 ph1\n", "p1 ph1\n  p16:gp1\n")
    store(console, 2, saturation, 1 - np.exp(-DELAYS_S / (stretch * T1_S)))
    results = run(tmp_path, "{expno: 1}", more="checks: [{expno: 2}]\n")
    assert [check.passed for check in results.checks] == [passed]


def test_inspect_shows_and_draws_the_sequence(console, tmp_path, tmp_path_factory, cli):
    console.recovery(1)
    picture = tmp_path_factory.mktemp("picture") / "scan.svg"
    shown = cli("inspect", tmp_path / "1", "--row", "5", "--draw", picture, "--json")
    sequence = json.loads(shown.output)["sequence"]
    assert sequence["row"] == 5 and "vd = 1 s" in sequence["lines"]
    assert "t1ir, row 5" in picture.read_text(encoding="utf-8")


def test_loops_nested_without_end_are_refused_at_their_line(console, tmp_path):
    labels = range(10, 50)
    inner = "".join(f"{k} 1u\n" for k in labels)
    inner += "".join(f"  lo to {k} times 3\n" for k in reversed(labels))
    store(console, 1, PROGRAMS["t1ir"].replace("  vd\n", inner + "  vd\n"), 1 + 0 * DELAYS_S)
    with pytest.raises(ValueError, match=r"pulseprogram:\d+: nests more than"):
        run(tmp_path, "{expno: 1}")
