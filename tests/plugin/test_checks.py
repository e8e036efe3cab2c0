"""The cross-checks pass on the same sample, and fail on another."""

import json
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from acquisition import run_protocol
from acquisition.protocol.load import load_protocol
from acquisition.simulator.experiments import simulate_check
from acquisition.simulator.sample import dibromothiophene
from acquisition.simulator.spectrometer import Spectrometer
from tests.plugin.bench import acquire, liquid, protocol

CASES = {
    "the paper's spins": (dibromothiophene(), {}),
    "strong coupling": (liquid([12, -12], [8]), {}),
    "a J-modulated train": (liquid([90, -110], [8]), {"echo_delay_s": 1e-3}),
}


def repeat_checks_faster(path, sample, **console):
    faster, rng = replace(sample, relaxation=1.3 * sample.relaxation), np.random.default_rng(5)
    for check in load_protocol(path).protocol.checks:
        simulate_check(check, faster, Spectrometer(points=700, **console), path.parent, rng)


@pytest.mark.parametrize("name", CASES)
def test_checks_tell_a_sample_from_one_30_per_cent_faster(tmp_path, name):
    sample, console = CASES[name]
    path = acquire(tmp_path, protocol(checks=True), sample, **console)
    checks = run_protocol(path).checks
    assert [check.passed for check in checks] == [True] * 5
    assert ("J-modulated" in checks[2].remark) == bool(console)
    repeat_checks_faster(path, sample, **console)
    assert [check.passed for check in run_protocol(path).checks] == [False] * 5


def test_a_cpmg_check_too_loose_to_fail_says_so(tmp_path):
    """Free evolution hardly sees the transverse cross-relaxation that a fast train feels."""
    results = run_protocol(acquire(tmp_path, protocol(checks=True), liquid([90, -110], [8])))
    assert results.checks[2].passed and "says little" in results.checks[2].remark


def test_solomons_solution(tmp_path):
    """For like spins: recovery at ρ + σ, and an NOE of exp(−(ρ − σ)t) − exp(−(ρ + σ)t)."""
    sample = liquid([250, -250], [4], dipolar=0.2, csa=0, field=0)
    path = acquire(tmp_path, protocol(checks=True), sample, noise=0.01, recycle_s=100)
    recovery, *_, selective = run_protocol(path).checks
    rho, sigma, times_s = 0.2, 0.1, np.linspace(0, 30, 1000)
    noe = np.max(np.exp(-(rho - sigma) * times_s) - np.exp(-(rho + sigma) * times_s))
    for reading, expected in ((recovery, 1 / (rho + sigma)), (selective, noe)):
        assert (reading.measured.value, reading.predicted.value) == approx([expected] * 2, rel=0.01)
    assert selective.further[0].measured.value == approx(sigma, rel=0.01)


def test_a_failed_check_gives_status_1_full_results_and_a_cause(tmp_path, cli):
    path = acquire(tmp_path, protocol(checks=True))
    repeat_checks_faster(path, dibromothiophene())
    run = cli("run", path)
    assert run.exit_code == 1
    assert "FAILED" in run.stdout and "temperature" in run.stdout
    stored = json.loads((tmp_path / "results" / "results.json").read_text(encoding="utf-8"))
    assert stored["t1_s"]["H1"]["value"] == approx(5.618, rel=0.005)
    assert (tmp_path / "results" / "report.html").exists()
