"""Errors of preparation and readout: found, fitted, reported, and in the error bars."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx

from nmrqpt import fit_counts, fit_generator
from nmrqpt.data.arguments import propagator_data
from nmrqpt.data.count_rows import count_data
from nmrqpt.model.generator import Generator, Setting
from nmrqpt.model.spam import SpamModel
from nmrqpt.superoperators import from_real, to_real
from tests import paper_system
from tests.core.device import FREQUENCY, T1, T2, pair, qubit
from tests.core.systems import SYSTEMS, measured

ERRORS = {"misread": (0.02, 0.05), "wrong": 0.02}
# 1 − (1 − 2 × 0.02)(1 − 0.02 − 0.05), halved.
TOTAL = 0.0536


def from_maps(device, noise=0.008, seed=0, **options):
    maps = from_real(device.transfer_matrices(noise, seed))
    return fit_generator(
        device.times, maps, 1.02 * device.hamiltonian, **{"sigma": noise} | options
    )


def from_counts(device, seed=0, **options):
    return fit_counts(device.counts(2000, seed), 1.02 * device.hamiltonian, **options)


def score(estimate, truth):
    return (estimate.value - truth) / estimate.sigma


@pytest.mark.parametrize("times", [None, [20, 45, 80, 130, 200, 290]], ids=["zero", "no zero"])
@pytest.mark.parametrize("sigma", [1e-4, None])
def test_exact_data_give_the_exact_lifetimes(times, sigma):
    fit = from_maps(qubit(times, **ERRORS), 0, sigma=sigma)
    assert (fit.accepted, fit.structure, fit.spam.parts) == (True, "thermal", ("flips",))
    found = fit.t1(), fit.t2(), fit.qubit_frequency(), fit.spam.total[0]
    assert [each.value for each in found] == approx([T1, T2, FREQUENCY, TOTAL], rel=1e-4)
    assert ("With no zero delay" in str(fit)) == (times is not None)
    assert "5.36 ± 0.00 %" in str(fit)


@pytest.mark.parametrize("fitted", [from_maps, from_counts])
def test_intervals_cover_and_p_values_are_honest(fitted):
    fits = [fitted(qubit(**ERRORS), seed=seed) for seed in range(40)]
    scores = [[score(f.t1(), T1), score(f.t2(), T2), score(f.spam.total[0], TOTAL)] for f in fits]
    assert np.sqrt(np.mean(np.square(scores), axis=0)) == approx(1, abs=0.25)
    assert np.mean([fit.p_value for fit in fits]) == approx(0.5, abs=0.12)
    assert all(fit.accepted for fit in fits)


def test_half_a_per_cent_is_found_and_ignoring_it_is_pointed_out():
    device = qubit(np.linspace(3, 150, 50), misread=(0.005, 0.005))
    fit, ignored = from_maps(device, seed=1), from_maps(device, seed=1, spam=False)
    assert abs(score(fit.t1(), T1)) < 2
    assert (ignored.spam.parts, score(ignored.t1(), T1) < -3) == ((), True)
    assert "left out as asked" in str(ignored)
    assert "left out" not in str(from_maps(qubit(), spam=False))


@pytest.mark.parametrize("fitted", [from_maps, from_counts])
def test_absent_errors_are_fitted_only_on_request(fitted):
    plain, forced = fitted(qubit()), fitted(qubit(), spam=True)
    assert (plain.spam.parts, plain.structure, plain.notes) == ((), "thermal", ())
    assert forced.spam.parts == ("flips",)
    assert not plain.spam.gauge.any()
    for fit in (plain, forced):
        assert abs(score(fit.spam.total[0], 0)) < 3
    assert fitted(qubit(), spam=False).times.min() == 20


def test_flips_too_small_to_find_still_widen_the_error_bars():
    device = qubit([20, 45, 80, 130], misread=(0.003, 0.003))
    auto, ignored, fitted = (
        from_maps(device, 0, sigma=0.008, spam=spam) for spam in ("auto", False, True)
    )
    assert auto.spam.parts == ()
    assert auto.spam.total[0].value == approx(0.003, rel=0.05)
    assert auto.spam.total[0].sigma == approx(fitted.spam.total[0].sigma, rel=0.05)
    bias = auto.r2().value - 1 / T2
    assert auto.r2().sigma ** 2 - ignored.r2().sigma ** 2 == approx((1.3 * bias) ** 2, rel=0.1)


def test_the_gauge_is_marked_and_does_not_shrink_with_the_noise():
    device = qubit(excited=0.2, **ERRORS)
    noisy, quiet = (from_maps(device, 0, sigma=sigma) for sigma in (0.002, 0.0002))
    assert np.argwhere(quiet.spam.gauge).tolist() == [[3, 0]]
    assert quiet.t1().sigma == approx(noisy.t1().sigma / 10, rel=0.02)
    assert quiet.t1().sigma_range < 0.01 * quiet.t1().sigma
    # A wrong state is flat between 0 and the smaller error at zero delay, here 3.86 %.
    wrong = quiet.spam.preparation[0]
    assert (wrong.value, wrong.sigma) == approx((0.0193, 0.0386 / 12**0.5), rel=0.08)
    assert (wrong.determined, quiet.spam.total[0].determined) == (False, True)
    assert quiet.spam.zero_read_as_one[0].value == approx(0.02, abs=0.002)
    assert quiet.spam.one_read_as_zero[0].value == approx(0.05, abs=0.002)
    offset = quiet.rate("Z", "I")
    assert offset.sigma_range == approx(2 * wrong.sigma * 0.6 / T1, rel=0.1)
    assert offset.sigma == approx(offset.sigma_range, rel=0.02)


@pytest.mark.parametrize("fitted", [from_maps, from_counts])
def test_bad_pulses_are_fitted_as_axes(fitted):
    fit = fitted(qubit(overdone=0.04, **ERRORS))
    assert (fit.accepted, fit.structure, fit.spam.parts) == (True, "thermal", ("flips", "axes"))
    assert max(abs(score(fit.t1(), T1)), abs(score(fit.t2(), T2))) < 3


@pytest.mark.parametrize("fitted", [from_maps, from_counts])
def test_correlated_readout_errors_are_fitted_as_crosstalk(fitted):
    device = pair(together=0.02, **ERRORS)
    fit = fitted(device)
    assert (fit.accepted, fit.spam.parts) == (True, ("flips", "crosstalk"))
    for k, truth in enumerate(device.lifetimes()["t1"]):
        assert abs(score(fit.t1(k), truth)) < 3
    assert abs(score(fit.zz(), 0.004)) < 3


def test_damping_does_not_pass_for_an_error_of_the_axes():
    fit = from_maps(qubit(**ERRORS), structure="secular")
    assert (fit.accepted, fit.time_independent) == (False, True)


def test_a_qutrit_loses_contrast():
    hamiltonian, relaxation, times = SYSTEMS["transmon qutrit"]
    maps = to_real(paper_system.propagators(hamiltonian, relaxation, times))
    maps[:, 1:] *= 0.94
    fit = fit_generator(times, from_real(maps), hamiltonian, sigma=1e-3)
    assert fit.spam.parts == ("flips",)
    assert fit.spam.total[0].value == approx(0.06 * 2 / 3, rel=1e-3)
    assert fit.spam.preparation[0].sigma == approx(0.04 / 12**0.5, rel=0.25)
    assert fit.rate("Z2").value == approx(to_real(relaxation)[8, 8], rel=0.02)
    maps[:, 1] *= 0.9
    fit = fit_generator(times, from_real(maps), hamiltonian, sigma=1e-3)
    assert (fit.accepted, fit.spam.parts) == (True, ("flips", "axes"))


def test_overcorrected_data_and_a_single_delay_draw_notes():
    device = qubit()
    maps = device.transfer_matrices(0.004)
    maps[:, 1:] *= 1.04
    assert "overcorrected" in str(
        fit_generator(device.times, maps, device.hamiltonian, sigma=0.004)
    )
    assert "Add a zero delay" in str(from_maps(qubit([100.0], **ERRORS)))
    assert "overcorrected" not in str(from_maps(qubit(**ERRORS)))


def test_a_zero_delay_that_is_no_measurement_is_left_out():
    device = qubit(**ERRORS)
    maps = device.transfer_matrices(0.008)
    sigma = np.append(0, np.full(7, 0.008))
    assert fit_generator(device.times, maps, device.hamiltonian, sigma=sigma).times.min() == 20
    maps[0] = np.eye(4)
    fit = fit_generator(device.times, maps, device.hamiltonian, sigma=0.008)
    assert (fit.times.min(), fit.accepted) == (20, True)


@pytest.mark.parametrize("fitted", [from_maps, from_counts])
def test_the_bootstrap_refits_them(fitted, monkeypatch):
    monkeypatch.setattr("nmrqpt.inference.parallel._cores", lambda: 1)
    t1 = fitted(qubit(**ERRORS), bootstrap=40).t1()
    assert t1.sigma_bootstrap == approx(t1.sigma, rel=0.3)


def test_the_papers_system_needs_none():
    assert measured("paper", 0.02).spam.parts == ()


@pytest.mark.parametrize("kind", ["sigma", "covariance", "counts"])
def test_normal_equations_against_finite_differences(kind):
    device, rng = pair((0, 7, 18), **ERRORS), np.random.default_rng(0)
    spam = SpamModel(4, ("flips", "crosstalk", "axes"))
    if kind == "counts":
        data = count_data(device.counts(keep=lambda state, basis: hash_of(state, basis) % 3))
    else:
        mixing = 0.01 * np.eye(256) + 0.0003 * rng.normal(size=(3, 256, 256))
        noise = {"sigma": rng.uniform(0.01, 0.02, (3, 16, 16)), "covariance": mixing @ mixing.mT}
        noise = {"sigma": None, "covariance": None} | {kind: noise[kind]}
        data = propagator_data(device.times, device.transfer_matrices(0.01), **noise)
    data = data.with_spam(spam)
    generator = Generator.build(Setting(0.01), "local", device.hamiltonian, 0.01 * np.eye(15))
    nuisance = 0.05 * rng.normal(size=spam.size)
    nuisance[:6] += 0.5
    generator = replace(generator, nuisance=nuisance)
    fisher, score = data.normal_equations(generator)
    exact = data.resampled(generator, 1e-5, rng)
    for step in rng.normal(size=(3, generator.size)) / np.sqrt(np.diag(fisher)) / 100:
        ahead, behind = generator.moved(step), generator.moved(-step)
        assert (data.chi2(behind) - data.chi2(ahead)) / 4 == approx(score @ step, rel=1e-3)
        assert_allclose((exact.chi2(ahead) + exact.chi2(behind)) / 2, step @ fisher @ step, 5e-3)


def hash_of(*names):
    return sum(k * ord(letter) for k, letter in enumerate("".join(names), start=1))
