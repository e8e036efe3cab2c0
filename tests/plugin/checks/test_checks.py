"""The cross-checks pass on the same sample, and fail on another."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy.linalg import expm

from acquisition import run_protocol
from acquisition.bruker.header import read_header
from acquisition.checks.compare import run_checks
from acquisition.checks.kind import CheckSeries, Reading
from acquisition.checks.selective_inversion import SELECTIVE_INVERSION
from acquisition.checks.verdict import compare
from acquisition.generator.fit import fit_relaxation
from acquisition.lines.measure import measure_lines
from acquisition.pipeline.analysis import checked_dataset
from acquisition.protocol.load import load_protocol
from acquisition.protocol.schema import Check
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


def fit_of(path):
    dataset = checked_dataset(load_protocol(path), path.parent)
    return fit_relaxation(dataset, measure_lines(dataset), lambda step: None)


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """A sound fit, whose checks are read anew each time that they are run."""
    return fit_of(acquire(tmp_path_factory.mktemp("fitted"), protocol(checks=True)))


def checks_with(fitted, folder, expno, change):
    """The checks of an EXPNO, in a copy whose FIDs (rows, points) are changed in place."""
    header, file = fitted.dataset.headers[expno], fitted.dataset.file
    shutil.copytree(header.folder, folder / str(expno), ignore=shutil.ignore_patterns("audita*"))
    words = np.fromfile(header.binary, "<i4").reshape(header.rows, -1).astype(float)
    change(words.view(complex))
    words.astype("<i4").tofile(folder / str(expno) / "ser")
    headers = fitted.dataset.headers | {expno: read_header(folder / str(expno))}
    only = {"checks": [check for check in file.protocol.checks if check.expno == expno]}
    file = replace(file, protocol=file.protocol.model_copy(update=only))
    return run_checks(replace(fitted, dataset=replace(fitted.dataset, headers=headers, file=file)))


@pytest.mark.parametrize("expno", [2, 3, 4])
def test_two_delays_exchanged_fail_a_check_by_its_curve(fitted, tmp_path, expno):
    def exchange(fids):
        fids[[3, 6]] = fids[[6, 3]]

    for check in checks_with(fitted, tmp_path, expno, exchange):
        assert not check.passed and "two entries exchanged" in check.remark


def test_a_selective_inversion_does_not_pass_for_a_recovery(fitted, tmp_path):
    def replaced(fids):
        ser = fitted.dataset.headers[4].binary
        fids[:] = np.fromfile(ser, "<i4").astype(float).view(complex).reshape(fids.shape)

    partner = checks_with(fitted, tmp_path, 2, replaced)[1]
    assert not partner.passed and "is no inversion-recovery experiment" in partner.remark


@pytest.mark.parametrize("shift_hz", [0.5, 3])
def test_a_lost_lock_costs_a_check_one_point(fitted, tmp_path, shift_hz):
    def lose_lock(fids):
        times_s = np.arange(fids.shape[1]) / fitted.dataset.headers[2].sweep_hz
        fids[1] *= np.exp(2j * np.pi * shift_hz * times_s + 2j)

    for check in checks_with(fitted, tmp_path, 2, lose_lock):
        assert check.passed and check.conclusive and "Row 2 of EXPNO 2" in check.remark


def test_a_train_that_feels_what_no_calibration_shows_does_not_fail(tmp_path):
    """The FIDs have perfect pulses. Thousands of them add up an error that is within its bar."""
    sample = liquid([90, -90], [7])
    found = fit_of(acquire(tmp_path, protocol(checks=True), sample, echo_delay_s=5e-4))
    parameters, key = found.model.apparatus.parameters, ("flip", "1H")
    flip, nuisance = parameters.estimate(key, found.fit, 0), found.fit.nuisance.copy()
    nuisance[parameters.places[key]] += (1 + 1.5 * flip.sigma - flip.value) / parameters.sigmas[key]
    checks = run_checks(replace(found, fit=replace(found.fit, nuisance=nuisance)))
    for check in (check for check in checks if check.kind == "cpmg"):
        assert check.passed and not check.conclusive and "cannot be predicted" in check.remark


def test_the_reported_false_alarm_of_a_cpmg_check(shared_data):
    results = run_protocol(shared_data / "reported" / "cpmg-false-alarm" / "protocol.yaml")
    assert (results.status, results.warnings) == (0, [])


@pytest.mark.parametrize(("seen", "touched"), [(1.0, 0.0), (0.8, -0.5), (0.6, -1.2)])
def test_an_inversion_that_touches_the_partner_makes_no_noe(seen, touched):
    """Far off resonance, pulses tip the partner too, and read less of it."""
    system, rates = liquid([3750, -3750], [54]).system, np.array([[0.1, 5e-4], [5e-4, 0.5]])
    times_s = np.array([0.1, 1, 2, 4, 7, 12, 20, 30])
    curves, more = (
        np.array([1 + expm(-r * t) @ [-2, touched] for t in times_s]).T * [[1], [seen]]
        for r in (rates, rates * (2 - np.eye(2)))
    )
    check = Check(kind="selective-inversion", expno=4, inverted="H1")
    series = CheckSeries(check, system, (0, 1), times_s, rates, True)
    noe, sigma, _ = SELECTIVE_INVERSION.read(series, curves)
    largest = max(-2 * expm(-rates * t)[1, 0] for t in np.linspace(0, 20, 200))
    assert (noe.value, sigma.value) == approx((largest, 5e-4), rel=0.01)
    # Read to first order, twice the rate gives twice the NOE.
    assert np.sum(noe.gradient * (more - curves)) == approx(largest, rel=0.1)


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
