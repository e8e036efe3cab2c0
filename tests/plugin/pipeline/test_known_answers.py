"""The whole pipeline on experiments from a simulator that is not ours, and on a real AX pair."""

import json
from functools import cache

import numpy as np
import pytest
from pytest import approx

from acquisition import read_experiment, run_protocol
from acquisition.lines.finder import find_lines
from acquisition.physics.spins import SpinSystem
from tests.plugin.bench import codes, secular_error


@pytest.fixture(scope="module")
def analysed(shared_data):
    @cache
    def analyse(name):
        folder = shared_data / "simulated" / name
        truth = json.loads((folder / "truth.json").read_text(encoding="utf-8"))
        return run_protocol(folder / "protocol.yaml"), truth

    return analyse


@pytest.mark.parametrize(
    ("name", "t1_limit", "t2_limit"),
    [
        ("dibromothiophene", 0.005, 0.005),
        ("noe-hard-pulses", 0.01, 0.005),
        ("chloroform", 0.01, 0.005),
        ("poor-shims-echo", 0.02, 0.02),
    ],
)
def test_relaxation_times(analysed, name, t1_limit, t2_limit):
    results, truth = analysed(name)
    assert results.status == 0
    for key, limit in (("t1_s", t1_limit), ("t2_s", t2_limit)):
        for spin, time in getattr(results, key).items():
            assert time.value == approx(truth[key][spin], rel=limit)
            assert abs(time.value - truth[key][spin]) < 3 * time.sigma < 0.02 * time.value


@pytest.mark.parametrize("name", ["dibromothiophene", "noe-hard-pulses", "chloroform"])
def test_secular_part_and_frequencies(analysed, name):
    results, truth = analysed(name)
    assert results.relaxation.basis == truth["basis"]
    assert secular_error(results, np.array(truth["relaxation"]), results.hamiltonian) < 0.005
    for key in ("offsets_hz", "couplings_hz"):
        found = {name: value.value for name, value in getattr(results, key).items()}
        assert found == approx(truth[key], abs=0.005)
    assert all(check.passed for check in results.checks)


@pytest.mark.parametrize("name", ["dibromothiophene", "noe-hard-pulses", "chloroform"])
def test_every_entry_of_r_lies_within_its_error_bar(analysed, name):
    results, truth = analysed(name)
    missed = np.abs(np.array(results.relaxation.matrix) - truth["relaxation"])
    assert np.all(missed < 4 * np.array(results.relaxation.sigma) + 1e-6)
    assert 0 < np.mean(results.relaxation.determined) < 1


def test_the_papers_experiment(analysed):
    results, truth = analysed("dibromothiophene")
    missed = np.array(results.relaxation.matrix) - truth["relaxation"]
    assert np.linalg.norm(missed) < 0.005 * np.linalg.norm(truth["relaxation"])
    assert results.lindblads[0].share == approx(0.349, abs=0.005)
    assert abs(results.checks[-1].measured.value) < 0.01
    assert (results.calibration["1H"].phase_sense, codes(results)) == (-1, [])


def test_short_pulses_and_the_noe(analysed):
    results, _ = analysed("noe-hard-pulses")
    assert results.calibration["1H"].flip_scale.value == approx(0.96, abs=0.005)
    assert codes(results) == ["pulse-miscalibrated"]
    assert results.checks[-1].measured.value == approx(0.22, abs=0.02)


def test_free_delays_in_a_poor_field_fail_and_say_why(analysed):
    results, _ = analysed("poor-shims-free")
    passed = {check.kind: check.passed for check in results.checks}
    assert (results.status, passed["cpmg"], passed["inversion-recovery"]) == (1, False, True)
    assert codes(results)[0] == "field-inhomogeneity"
    assert "refocus" in results.warnings[0].message


@pytest.mark.parametrize("errors_ppm", [(0.005, -0.005), (-0.02, -0.02)])
def test_the_lines_of_a_real_pair(shared_data, errors_ppm):
    experiment = read_experiment(shared_data / "real" / "ax-pair")
    offsets = [experiment.header.offset_hz(p) for p in np.add((7.48685, 6.35785), errors_ppm)]
    guess = SpinSystem(("A", "X"), ("1H", "1H"), ((0, 1),), np.array([*offsets, 16.0]))
    a_hz, x_hz, j_hz = find_lines(experiment, guess).system.values_hz
    assert (a_hz - x_hz, j_hz) == (approx(451.5, abs=0.25), approx(15.90, abs=0.03))
