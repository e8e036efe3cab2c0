"""Plan, set up, interpret the programs' text on a faulty probe, and run the plan's protocol."""

import json
import re
from unittest import mock

import numpy as np
import pytest

from acquisition import run_protocol
from tests.plugin.console.bench import DIPOLAR, acquire, set_up
from tests.plugin.console.sample import Sample
from tests.plugin.console.spectrometer import WORN, Probe


def results_of(cli, plan, root, sample, **spectrometer):
    topspin = set_up(plan, root, **spectrometer)
    seconds = acquire(topspin, sample, snr=200, probe=WORN)
    planned = json.loads((plan / "experiments.json").read_text("ascii"))
    assert seconds == pytest.approx(sum(entry["seconds"] for entry in planned), rel=1e-3)
    with mock.patch("webbrowser.open") as browser:  # as the spooler starts it after the last zg
        result = cli("topspin", "analyse", "--if-complete", "--", topspin.data)
    report = topspin.data.resolve() / "results" / "report.html"
    assert (result.exit_code, result.stderr.splitlines()[-1]) == (0, f"Done. See {report}")
    browser.assert_called_once_with(report.as_uri())
    return json.loads((topspin.data / "results" / "results.json").read_text("utf-8"))


def assert_right(results, sample, error_of_r):
    assert not results["warnings"]
    assert results["checks"] and all(check["passed"] for check in results["checks"])
    for key in ("t1_s", "t2_s"):
        for found, true in zip(results[key].values(), getattr(sample, key), strict=True):
            assert abs(found["value"] - true) < 3 * found["sigma"] < 3 * 0.02 * true
    relaxation = results["relaxation"]
    true = sample.matrix(relaxation["basis"])
    miss = np.array(relaxation["matrix"]) - true
    assert np.linalg.norm(miss) < error_of_r * np.linalg.norm(true)
    assert np.all(np.abs(miss) <= 4 * np.array(relaxation["sigma"]) + 1e-9)
    for channel in results["calibration"].values():
        assert channel["phase_sense"] == WORN.sense
        assert channel["flip_scale"]["value"] == pytest.approx(WORN.flip, abs=0.005)


def test_a_pair_of_protons(cli, quick_plan, tmp_path):
    results = results_of(cli, quick_plan, tmp_path, DIPOLAR)
    assert_right(results, DIPOLAR, error_of_r=0.04)
    low_power = results["calibration"]["1H"]["low_power_scale"]["value"]
    assert low_power == pytest.approx(WORN.low_power[0], abs=0.01)


def test_a_proton_and_a_carbon_on_two_channels(cli, tmp_path):
    sample = Sample((7.98, 78.9), (215,), (1.2, 0.9), (1, 0.8), 0.5, ("1H", "13C"))
    options = "--nucleus 1H,13C --shifts 7.98,78.9 --j 215 --mhz 300.13 --t1 0.6,0.7 --t2 0.35"
    options += " --snr 200,50 --p90 10,14 --minutes 6"
    assert cli("plan", *options.split(), "--out", tmp_path / "plan").exit_code == 0
    results = results_of(cli, tmp_path / "plan", tmp_path, sample, p90_us={"1H": 10, "13C": 14})
    assert_right(results, sample, error_of_r=0.04)
    trial = cli("trial", next(tmp_path.glob("my data/*/protocol.yaml")))
    assert trial.exit_code == 0
    assert re.search(r"Flip angle +1H 8[789]°; 13C 8[789]", trial.stdout)


def test_radiation_damping_is_measured_and_fails_the_run(quick_plan, tmp_path):
    topspin, rate_per_s = set_up(quick_plan, tmp_path), 12
    acquire(topspin, DIPOLAR, snr=200, probe=Probe(damping_per_s=rate_per_s))
    results = run_protocol(topspin.data / "protocol.yaml")
    warning = results.warnings[0]
    assert (results.status, warning.code) == (1, "radiation-damping")
    # Each of four lines holds a quarter of the magnetisation. It recovers during the FID, so a
    # line of decay rate Γ shows only 1/(1 + 1/2ΓT1)² of what it started with.
    decay_per_s = np.pi * results.calibration["1H"].line_width_hz
    expected = rate_per_s / 4 / decay_per_s / (1 + 0.5 / decay_per_s / DIPOLAR.t1_s[0]) ** 2
    found = float(re.search(r"by about (\d+)%", warning.message)[1]) / 100
    # That is the first order, and this damping is as fast as the decay itself.
    assert expected / 1.5 < found < 1.5 * expected


def test_silicon_with_its_proton_decoupled_and_a_negative_noe(cli, tmp_path):
    sample = Sample((-21.03, 4.6), (-198,), (0.3, 2), (1, 1), 1.2, ("29Si", "1H"))
    options = "--nucleus 29Si --shifts=-21 --mhz 59.627 --t1 0.7 --t2 0.4 --decouple 1H:4.6"
    assert cli("plan", *options.split(), "--minutes", 2, "--out", tmp_path / "plan").exit_code == 0
    results = results_of(
        cli, tmp_path / "plan", tmp_path, sample, p90_us={"29Si": 10}, decoupled=("1H",)
    )
    assert not results["warnings"] and all(check["passed"] for check in results["checks"])
    assert results["shifts_ppm"]["Si"]["value"] == pytest.approx(-21.03, abs=0.002)
    # With the proton saturated, only the in-phase operators are left.
    for key, rate in zip(("t1_s", "t2_s"), np.diag(sample.matrix(["ZI", "XI"])), strict=True):
        found = results[key]["Si"]
        assert abs(found["value"] - 1 / rate) < 3 * found["sigma"] < 3 * 0.02 / rate
