"""Go or no-go, from calibration rows that the test console has acquired on a worn probe."""

import re
import shutil
from dataclasses import replace

import numpy as np
import pytest

from acquisition.plan.forecast import forecast
from acquisition.plan.record import read_record, record_text
from acquisition.trial.analysis import run_trial
from tests.plugin.console.bench import DIPOLAR, acquire, set_up
from tests.plugin.console.sample import Sample
from tests.plugin.console.spectrometer import WORN, Console


@pytest.fixture(scope="module")
def ready(quick_plan, tmp_path_factory):
    return set_up(quick_plan, tmp_path_factory.mktemp("trial"))


@pytest.fixture
def trial_on(ready):
    """The protocol of a data set in which only the calibration has been acquired."""

    def acquired(sample=DIPOLAR, snr=200, **faults):
        acquire(ready, sample, snr, expnos=(101,), probe=replace(WORN, **faults))
        return ready.data / "protocol.yaml"

    return acquired


def numbers(text):
    return [float(number) for number in re.findall(r"(?<![\w.])\d+\.?\d*", text)]


def test_a_sound_spectrometer_gets_go_and_its_true_figures(cli, trial_on, ready):
    protocol = trial_on(snr=150)
    before = sorted(ready.data.rglob("*"))
    result = cli("trial", protocol)
    verdict, *lines = result.stdout.splitlines()
    assert (result.exit_code, verdict[:3]) == (0, "Go:")
    assert "Note:" not in result.stdout
    assert sorted(ready.data.rglob("*")) == before

    def shown(label):
        return numbers(
            next(line for line in lines if line.startswith(f"  {label} ")).split(label)[1]
        )

    console = Console(DIPOLAR, ready, 1, WORN)
    spread = np.sqrt(console.weights @ (console.b1 / WORN.flip - 1) ** 2)
    assert shown("Flip angle")[0] == pytest.approx(90 * WORN.flip, abs=1)
    assert shown("RF inhomogeneity")[0] == pytest.approx(100 * spread, abs=1.5)
    assert shown("Low-power field")[0] == pytest.approx(100 * WORN.low_power[0], abs=1.5)
    assert shown("Line shape")[0] == pytest.approx(1 / (np.pi * DIPOLAR.t2_s[0]), rel=0.25)
    assert shown("Signal-to-noise")[0] == pytest.approx(150, rel=0.2)
    assert shown("Shifts") == pytest.approx(DIPOLAR.shifts_ppm, abs=1e-3)
    t1_s, sigmas_s = np.reshape(shown("Rough T1"), (2, 2)).T
    recoveries_s = 1 / DIPOLAR.matrix(["ZI", "IZ"]).sum(axis=1)
    assert np.all(np.abs(t1_s - recoveries_s) < 3 * sigmas_s)
    assert np.all(sigmas_s < 0.05 * t1_s)

    request, runs = read_record(ready.data / "plan.json")
    true = replace(request, snr=(shown("Signal-to-noise")[0],) * 2)
    assert shown("Expected R")[0] == pytest.approx(
        100 * forecast(true, runs).relaxation_error, 0.15
    )


@pytest.mark.parametrize(
    ("faults", "topic", "words"),
    [
        ({"flip": 0.8}, "flip angle", r"by 72°.* from 10 to 12\.[456] µs"),
        ({"flip": 1.2}, "flip angle", r"by 108°.* from 10 to 8\.3\d µs"),
        ({"flip": 2}, "pulses or gradients", "P1 is a 90° pulse"),
        ({"clip": 0.5}, "clipping", "flat tops.* from 32 to a third"),
        ({"overload": 0.5}, "clipping", "lose gain"),
        ({"low_power": (1.4, 0)}, "low power", r"is 1(39|40|41) % of"),
        ({"low_power": (25, 0)}, "low power", "far from what the program asks"),
        ({"gradients": False}, "pulses or gradients", "gradient amplifier"),
        ({"sample": replace(DIPOLAR, shifts_ppm=(3.25, 3.65))}, "shift", r"--shifts=3\.2"),
        ({"sample": replace(DIPOLAR, shifts_ppm=(3.1, 3.55))}, "shift", "H2 was found at 3.550"),
        ({"sample": replace(DIPOLAR, j_hz=(17,))}, "coupling", r"is 1[67]\.\d\d Hz"),
        ({"sample": replace(DIPOLAR, flips=(9, 9))}, "T1", r"--t1 0\.\d+,0\.\d+"),
    ],
    ids=lambda value: next(iter(value)) if isinstance(value, dict) else "",
)
def test_a_fault_gets_no_go_with_its_own_cause_alone(trial_on, faults, topic, words):
    findings = [finding for finding in run_trial(trial_on(**faults)).findings if finding.stops]
    assert {finding.topic for finding in findings} == {topic}
    assert re.search(words, findings[0].text)


def test_lines_far_from_the_plan_are_listed_also_in_topspin(cli, trial_on, ready):
    trial_on(replace(DIPOLAR, shifts_ppm=(3.1, 4.5)))
    result = cli("topspin", "analyse", "--trial", "--", ready.data)
    assert result.exit_code == 1
    assert result.stdout.startswith("No-go: shifts or lines.\n  Tallest lines 4.520")
    assert all(ppm in result.stdout for ppm in ("4.480", "3.120", "3.080", "plan again"))


def test_a_shift_corrected_in_the_protocol_alone_is_still_wrong(trial_on, ready, tmp_path):
    text = trial_on(replace(DIPOLAR, shifts_ppm=(3.1, 3.7))).read_text("utf-8")
    (tmp_path / "protocol.yaml").write_text(text.replace("shift: 3.5 ", "shift: 3.7 "), "utf-8")
    (finding,) = run_trial(tmp_path / "protocol.yaml", ready.data).findings
    assert finding.text.startswith("H2 was found at 3.700 ppm, and the plan is for 3.5 ppm")


def test_a_foreign_line_under_one_of_ours_is_not_taken_for_clipping(trial_on):
    # It relaxes ten times as slowly, and stands 0.3 Hz from a line of H1.
    rates = (1.6, 1.8, 0.16), (1.6, 1.5, 0.5)
    crowded = Sample((3.1, 3.5, 3.1205), (12, 0, 0), *rates, nuclei=("1H",) * 3)
    findings = run_trial(trial_on(crowded, snr=2000, slices=2)).findings
    assert [finding.topic for finding in findings] == ["pulses or gradients"]
    assert "no other line lies under" in findings[0].text


def test_strong_fids_that_decay_faster_get_a_note_on_radiation_damping(trial_on):
    (finding, *_) = run_trial(trial_on(snr=2000, damping_per_s=25)).findings
    assert (finding.topic, finding.stops) == ("radiation damping", False)


def test_a_weak_signal_gets_wider_error_bars_and_at_last_no_go(trial_on):
    weak, faint = (run_trial(trial_on(snr=snr)) for snr in (60, 15))
    assert (weak.go, faint.go) == (True, False)
    for trial in (weak, faint):
        assert [finding.topic for finding in trial.findings] == ["signal-to-noise"]
    errors = [numbers(dict(trial.facts)["Expected R"])[0] for trial in (weak, faint)]
    assert 2.5 < errors[1] / errors[0] < 5


def test_a_poor_coil_and_wide_lines_get_notes(trial_on):
    wide = replace(DIPOLAR, dephasing=(18, 18))
    trial = run_trial(trial_on(wide, snr=300, b1=lambda z: 1 - 0.3 * z))
    assert trial.go
    assert [finding.topic for finding in trial.findings] == ["RF inhomogeneity", "line width"]


def test_the_plan_is_found_beside_the_protocol_or_missed_by_name(
    cli, trial_on, quick_plan, tmp_path
):
    shutil.copytree(trial_on().with_name("101"), tmp_path / "101")
    data = shutil.make_archive(tmp_path / "sent", "zip", tmp_path, "101")
    assert "Expected R" in cli("trial", quick_plan / "protocol.yaml", "--data", data).stdout
    result = cli("trial", shutil.copy(quick_plan / "protocol.yaml", tmp_path))
    assert result.exit_code == 0
    assert "copy plan.json" in result.stdout


def test_missing_and_damaged_input_is_no_verdict(cli, trial_on, quick_plan, grid_plan, tmp_path):
    def refusal(*arguments):
        result = cli("trial", *arguments)
        assert (result.exit_code, result.stdout) == (2, "")
        return result.stderr

    assert "has no data in EXPNO 101" in refusal(quick_plan / "protocol.yaml")
    assert "has no calibration rows" in refusal(grid_plan / "protocol.yaml")
    ser = shutil.copytree(trial_on().with_name("101"), tmp_path / "101") / "ser"
    request, runs = read_record(quick_plan / "plan.json")
    (tmp_path / "plan.json").write_text(record_text(request, runs[1:]), "utf-8")
    assert "is of another plan" in refusal(shutil.copy(quick_plan / "protocol.yaml", tmp_path))
    ser.write_bytes(ser.read_bytes()[:50_000])
    assert "is not complete" in refusal(quick_plan / "protocol.yaml", "--data", tmp_path)


def test_a_neighbour_that_the_plan_does_not_name_is_found_by_its_noe(trial_on):
    # The console's dipolar coupling joins its first two spins, so the neighbour stands second.
    sample = Sample((3.1, 5.2, 3.5), (0, 12, 0), (1.2, 1.2, 1.7), (1.5,) * 3, 0.4, ("1H",) * 3)
    (finding,) = run_trial(trial_on(sample, slices=3)).findings
    assert (finding.topic, finding.stops) == ("neighbour", True)
    assert "The signal of H1 changes" in finding.text and "--neighbours" in finding.text
