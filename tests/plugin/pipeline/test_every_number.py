"""Each number of results.json against what the simulated sample and console really have."""

import numpy as np
import pytest
from pytest import approx
from scipy.linalg import expm
from scipy.special import chdtrc

from acquisition import run_protocol
from nmrqpt.bases import coefficients, pauli
from nmrqpt.lindblad import lindblad_operators
from nmrqpt.superoperators import from_real, precession, relaxation_from_lindblads, to_real
from tests.plugin.bench import acquire, lifetimes, liquid, protocol

SAMPLE = liquid([95, -70], [7.5], dipolar=0.1)
CONSOLE = {
    "flip_scale": 0.99,
    "b1_sigma": 0.03,
    "phase_deg": 112,
    "time_offset_s": 40e-6,
    "jitter": 0.004,
    "drift_deg": 0.8,
    "noise": 0.01,
}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return run_protocol(
        acquire(tmp_path_factory.mktemp("run"), protocol(checks=True), SAMPLE, **CONSOLE)
    )


def assert_holds(estimate, truth, largest_sigma):
    assert abs(estimate.value - truth) < 3.5 * estimate.sigma < 3.5 * largest_sigma


def test_times_and_frequencies(results):
    for name, t1_s, t2_s, offset_hz in zip(
        SAMPLE.system.names, *lifetimes(SAMPLE), (95, -70), strict=True
    ):
        assert_holds(results.t1_s[name], t1_s, 0.01 * t1_s)
        assert_holds(results.t2_s[name], t2_s, 0.01 * t2_s)
        assert_holds(results.offsets_hz[name], offset_hz, 0.001)
        assert_holds(results.shifts_ppm[name], 7.33 + offset_hz / 300.13, 0.001 / 300)
    assert_holds(results.couplings_hz["H1-H2"], 7.5, 0.001)
    # A small molecule's NOE is positive, with half of the dipolar 1/T1.
    assert_holds(results.cross_relaxation_per_s["H1-H2"], +0.05, 0.001)


def test_the_matrix_and_its_operators(results):
    matrix, sigma = np.array(results.relaxation.matrix), np.array(results.relaxation.sigma)
    assert np.all(np.abs(matrix - SAMPLE.relaxation[1:, 1:]) < 4 * sigma + 1e-9)
    operators = np.array(
        [
            sum(complex(*c) * pauli(n) for n, c in each.coefficients.items())
            for each in results.lindblads
        ]
    )
    assert to_real(relaxation_from_lindblads(operators))[1:, 1:] == approx(matrix, abs=1e-8)
    rates = np.linalg.norm(operators, axis=(1, 2)) ** 2
    assert [each.rate_per_s for each in results.lindblads] == approx(rates)
    assert [each.share for each in results.lindblads] == approx(rates / rates.sum())
    true = np.linalg.norm(lindblad_operators(from_real(SAMPLE.relaxation)), axis=(1, 2)) ** 2
    first = results.lindblads[0]
    # Without locks, its error bar is mostly the range of the entries that were not seen.
    assert abs(first.rate_per_s - true[0]) < 0.01 * true[0] < first.rate_sigma_per_s < 0.1 * true[0]
    assert first.share_sigma == approx(first.rate_sigma_per_s / rates.sum(), rel=0.5)


def test_the_console(results):
    found = results.calibration["1H"]
    assert (found.spins, found.phase_sense, found.lorentzian) == (["H1", "H2"], -1, True)
    assert found.carrier_mhz == approx(300.13 * (1 + 7.33e-6), abs=1e-8)
    assert_holds(found.flip_scale, 0.99, 0.001)
    assert_holds(found.b1_spread, 0.03, 0.005)
    assert_holds(found.phase_deg, 112, 0.5)
    assert_holds(found.time_offset_s, 40e-6, 10e-6)
    assert_holds(found.phase_drift_deg, 0.8, 0.2)
    assert_holds(found.gain, 30_000, 300)
    assert np.average(found.b1_scales, weights=found.b1_shares) == approx(found.flip_scale.value)
    assert found.line_width_hz == approx(np.mean(1 / lifetimes(SAMPLE)[1]) / np.pi, rel=0.1)
    lines_hz = np.sort(SAMPLE.system.lines("1H").frequencies_hz)[::-1]
    assert [line.offset_hz for line in found.lines] == approx(lines_hz, abs=0.002)
    assert [line.ppm for line in found.lines] == approx(7.33 + lines_hz / 300.13, abs=1e-5)
    assert [line.spin for line in found.lines] == ["H1", "H1", "H2", "H2"]
    assert (found.low_power_scale, found.low_power_phase_deg) == (None, None)


def test_the_tomography_and_the_goodness(results):
    grid, goodness = results.tomography, results.goodness
    assert (grid.fids, goodness.fids, grid.delays_s) == (720, 729, [0, 0.4, 0.8, 1.6, 3.2])
    assert (grid.jitter, grid.jitter_deg) == approx((0.004, np.degrees(0.004)), rel=0.15)
    departures = np.linalg.svd(results.arrays["inputs"] - results.arrays["equilibrium"])[1]
    assert grid.input_condition == approx(departures[1] / departures[-1], rel=0.02)
    # For weak coupling, the nine readouts show each operator in four or in six FIDs.
    assert grid.readout_condition == approx((6 / 4) ** 0.5, rel=0.05)
    # Eight numbers in each FID, less 15 for each input and a few dozen for R and the console.
    assert 20 < 8 * 729 - 15 * 16 - goodness.dof < 60
    assert goodness.reduced_chi2 == approx(goodness.chi2 / goodness.dof) == approx(1, abs=0.06)
    assert goodness.p_value == approx(chdtrc(goodness.dof, goodness.chi2))
    assert goodness.residual_by_delay == approx([1] * 5, abs=0.1)
    assert goodness.error_scale == approx(1, abs=0.02) and goodness.misfit < 5e-4
    # The jitter is several times the thermal noise, and the tomography alone knows nothing of it.
    assert grid.reduced_chi2 > 2


def test_the_checks(results):
    rates = SAMPLE.relaxation[np.ix_([12, 3], [12, 3])]
    for check, rate in zip(results.checks[:2], rates.sum(axis=1), strict=True):
        assert (check.measured.value, check.predicted.value) == approx([1 / rate] * 2, rel=0.03)
        curve = np.interp(check.points.times_s, check.prediction.times_s, check.prediction.signal)
        assert check.points.signal == approx(curve, abs=0.02)
        assert 0.1 < check.allowed / check.predicted.value < 0.11
        assert check.passed and check.conclusive


def test_the_states_and_propagators(results):

    arrays = results.arrays
    generator = precession(SAMPLE.system.hamiltonian) + SAMPLE.relaxation
    exact = expm(-generator * arrays["delays_s"][:, None, None])
    assert to_real(arrays["propagators"]) == approx(exact, abs=0.03)
    missed = (arrays["states"] - arrays["states_fitted"]) / arrays["states_sigma"]
    assert np.std(missed) == approx(1, abs=0.3)
    assert arrays["equilibrium"] == approx(coefficients(pauli("ZI") + pauli("IZ")).real[1:] / 2)
