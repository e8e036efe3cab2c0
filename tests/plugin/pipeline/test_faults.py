"""Each fault of the spectrometer is corrected or named, and raises no other alarm."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from acquisition import run_protocol
from acquisition.simulator.sample import Impurity, dibromothiophene
from nmrqpt.bases import pauli_names
from tests.plugin.bench import acquire, codes, errors, protocol, retyped, rewrite_rows

SAMPLE = dibromothiophene()


def assert_right(results, limit=0.005):
    error, sigma = errors(results, SAMPLE)
    assert np.all(np.abs(error) < np.minimum(3 * sigma, limit))
    assert results.status == 0


@pytest.mark.parametrize(
    ("console", "expected"),
    [
        ({"jitter": 0.002}, []),
        ({"flip_scale": 1.05}, ["pulse-miscalibrated"]),
        ({"drift_deg": 8}, ["phase-drift"]),
        ({"clip": 1.5}, ["receiver-clipped"]),
        ({"recycle_s": 8}, ["recycle-delay-short", "reference-mismatch"]),
    ],
)
def test_faults_of_the_console(tmp_path, console, expected):
    results = run_protocol(acquire(tmp_path, **console))
    assert codes(results) == expected
    assert_right(results)
    calibration = results.calibration["1H"]
    assert calibration.flip_scale.value == approx(console.get("flip_scale", 1), abs=0.003)
    assert calibration.phase_drift_deg.value == approx(console.get("drift_deg", 0), abs=0.5)


def test_the_signal_to_noise_ratio_is_that_of_a_matched_filter(tmp_path):
    results = run_protocol(acquire(tmp_path, group_delay=0, noise=0.1, scans=4))
    line = 0.5 * np.exp(-np.arange(700) / 600 / 2.635)
    expected = np.linalg.norm(line) / (0.1 / 2)
    assert results.calibration["1H"].signal_to_noise == approx(expected, rel=0.05)


@pytest.mark.parametrize(
    ("rows", "change", "code"),
    [
        ([41], lambda fid: 1.3 * fid, "outlying-fid"),
        ([41], lambda fid: fid + np.random.default_rng(0).normal(0, 1e8, len(fid)), "outlying-fid"),
        (range(46, 55), lambda fid: 0.7 * fid, "outlying-state"),
    ],
)
def test_outliers_are_named_and_left_out(tmp_path, rows, change, code):
    path = acquire(tmp_path)
    rewrite_rows(tmp_path / "22", rows, change)
    results = run_protocol(path)
    assert codes(results) == [code]
    assert f"EXPNO 22 row {rows[0]}" in results.warnings[0].message
    assert_right(results)


def test_a_whole_delay_can_be_skipped(tmp_path):
    results = run_protocol(acquire(tmp_path, protocol(skip=[{"expno": 22, "rows": "1-144"}])))
    assert (results.tomography.fids, codes(results)) == (576, [])
    assert_right(results)


@pytest.mark.parametrize(
    ("longest_s", "code"), [(0.16, "delays-too-short"), (40, "delays-too-long")]
)
def test_delays_that_miss_the_rates(tmp_path, longest_s, code):
    delays = [longest_s * k / 4 for k in range(5)]
    results = run_protocol(acquire(tmp_path, protocol(delays=delays)))
    assert codes(results) == [code]
    assert_right(results, 0.1)


def test_nearly_dependent_inputs(tmp_path):
    """The last input is made 95 % of the ZI input, and so holds little ZZ."""
    path = acquire(tmp_path, protocol(), noise=0.003)
    for expno in range(20, 25):
        words = np.fromfile(tmp_path / str(expno) / "ser", "<i4").reshape(16, 9, -1)
        like = iter(words[pauli_names(2).index("ZI")])
        rewrite_rows(
            tmp_path / str(expno),
            range(136, 145),
            lambda fid, like=like: 0.05 * fid + 0.95 * next(like),
        )
    assert "inputs-ill-conditioned" in codes(run_protocol(path))


def test_a_poor_field_is_seen_without_a_cpmg_check(tmp_path):
    results = run_protocol(acquire(tmp_path, b0_sigma_hz=0.05))
    assert (results.status, codes(results)[0]) == (1, "field-inhomogeneity")
    assert np.abs(errors(results, SAMPLE)[0][:2]).max() < 0.02


def test_an_echo_forgives_every_fault_at_once(tmp_path):
    sample = replace(SAMPLE, impurities=(Impurity(150, 5), Impurity(-20, 2)))
    faults = {"b0_sigma_hz": 0.15, "b0_skew": 0.2, "b1_sigma": 0.02, "drift_deg": 5}
    path = acquire(tmp_path, protocol("hard-pulses-echo"), sample, flip_scale=0.97, **faults)
    results = run_protocol(path)
    assert {"pulse-miscalibrated", "phase-drift"} <= set(codes(results))
    assert_right(results, 0.02)


@pytest.mark.parametrize(
    ("mistake", "code"),
    [
        ({"order": ["delay", "readout", "input"]}, "tomography-misfit"),
        ({"order": ["input", "delay", "readout"]}, "model-rejected"),
        ({"delays": [0, 0.4, 0.8, 1.6, 3.3]}, "model-rejected"),
        ({"refocus": True}, "model-rejected"),
    ],
)
def test_a_protocol_that_misdescribes_the_data_fails(tmp_path, mistake, code):
    results = run_protocol(retyped(acquire(tmp_path), **mistake))
    assert (results.status, codes(results)[0]) == (1, code)


def test_no_check_confirms_states_that_are_nonsense(tmp_path):
    path = retyped(acquire(tmp_path, protocol(checks=True)), order=["delay", "readout", "input"])
    assert not any(check.passed and check.conclusive for check in run_protocol(path).checks)


def test_milliseconds_taken_for_seconds(tmp_path):
    results = run_protocol(retyped(acquire(tmp_path), delays=[0, 400, 800, 1600, 3200]))
    assert {"delays-unlike-fids", "model-rejected"} & set(codes(results))
