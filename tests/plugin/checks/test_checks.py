"""The cross-checks pass on the same sample, and fail on another."""

import json
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from acquisition import run_protocol
from acquisition.checks.kind import Reading
from acquisition.checks.verdict import compare
from acquisition.protocol.load import load_protocol
from acquisition.simulator.experiments import Recorder, simulate_check
from acquisition.simulator.sample import dibromothiophene
from acquisition.simulator.spectrometer import Spectrometer
from tests.plugin.bench import acquire, liquid, protocol


def strongly_coupled(sample):
    return replace(sample, system=sample.system.with_values(np.array([12.0, -12.0, 8.0])))


CASES = {
    "the paper's spins": (dibromothiophene(), {}),
    "a dipolar pair, Δν = 3 J, quiet": (liquid([12, -12], [8]), {"noise": 0.01}),
    "a dipolar pair, Δν = 3 J, slow echoes": (liquid([12, -12], [8]), {"echo_delay_s": 0.02}),
    "a J-modulated train": (liquid([90, -110], [8]), {"echo_delay_s": 1e-3}),
}


def repeat_checks_faster(path, sample, **console):
    faster, rng = replace(sample, relaxation=1.3 * sample.relaxation), np.random.default_rng(5)
    file = load_protocol(path)
    recorder = Recorder(faster, Spectrometer(points=700, **console), path.parent, rng)
    for check in file.protocol.checks:
        simulate_check(file, check, recorder)


@pytest.mark.parametrize("name", CASES)
def test_checks_tell_a_sample_from_one_30_per_cent_faster(tmp_path, name):
    sample, console = CASES[name]
    path = acquire(tmp_path, protocol(checks=True), sample, **console)
    checks = run_protocol(path).checks
    assert [check.passed for check in checks] == [True] * 5
    repeat_checks_faster(path, sample, **console)
    for check in run_protocol(path).checks:
        assert check.passed == (
            abs(check.measured.value - check.predicted.value) <= check.allowed
            and all(c.passed for c in check.further)
        )
        # Free evolution hardly sees what a fast train feels. Such a check must say so.
        assert not check.passed or (check.kind == "cpmg" and not check.conclusive)


@pytest.mark.parametrize(
    "sample",
    [
        liquid([200, -150], [12], dipolar=0.02),
        liquid([12, -12], [8]),
        strongly_coupled(dibromothiophene()),
    ],
)
def test_a_cpmg_check_too_loose_to_fail_says_so(tmp_path, sample):
    """Free evolution hardly sees the transverse cross-relaxation that a fast train feels."""
    path = acquire(tmp_path, protocol(checks=True), sample)
    assert all(check.passed for check in run_protocol(path).checks)
    repeat_checks_faster(path, sample)
    results = run_protocol(path)
    assert results.status == 1
    for check in results.checks:
        assert not check.passed or (check.kind == "cpmg" and "says little" in check.remark)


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


def test_a_check_pulses_its_own_nucleus_alone(tmp_path):
    sample = liquid([20, -30], [150], ["1H", "19F"], dipolar=0.2, csa=0)
    content = protocol("chloroform", checks=True)
    path = acquire(tmp_path, content, sample, carriers_ppm={"1H": 5, "19F": -100})
    (check,) = run_protocol(path).checks
    # With both inverted, the recovery would take 1/(ρ + σ) = 2.6 s.
    assert check.passed and check.measured.value > 3.3


@pytest.mark.parametrize(
    ("measured_s", "scatter", "errors_s", "allowed_s", "passed", "conclusive"),
    [
        (4.4, 0, (0, 0.04), np.hypot(0.4, 3.29 * 0.05), True, True),
        (4.45, 0, (0, 0.04), np.hypot(0.4, 3.29 * 0.05), False, True),
        (4.45, 2, (0, 0), np.hypot(0.4, 3.29 * 0.06), False, True),
        (4.45, 0, (0.3, 0), np.linalg.norm([0.4, 3.29 * 0.03, 3**0.5 * 0.3]), True, True),
        (4.45, 0, (0.4, 0), np.linalg.norm([0.4, 3.29 * 0.03, 3**0.5 * 0.4]), True, False),
    ],
)
def test_the_rule_by_which_a_check_passes(
    measured_s, scatter, errors_s, allowed_s, passed, conclusive
):
    """A prediction of 4 s with 10 % of tolerance, and nine points whose noise gives ± 0.03 s."""
    predicted = Reading(0, "time", "s", 4.0, np.ones((1, 9)), np.zeros((1, 9)))
    residuals = np.full((1, 9), 0.01 * scatter * (6 / 9) ** 0.5)
    measured = replace(predicted, value=measured_s, residuals=residuals)
    found = compare(measured, predicted, np.array([0.01]), errors_s, 0.1)
    assert (found.allowed, found.passed, found.conclusive) == (
        approx(allowed_s, rel=1e-3),
        passed,
        conclusive,
    )
