"""Error bars, the marking of undetermined entries, and the verdict."""

import numpy as np
import pytest
from pytest import approx
from scipy.stats import kstest

from benchmarks import fit_pygsti
from nmrqpt import fit_generator
from nmrqpt.data.repeats import standard_errors
from nmrqpt.lindblad import projected_choi
from nmrqpt.superoperators import from_real, precession, to_real
from tests import paper_system
from tests.core import correlated
from tests.core.bound import cramer_rao
from tests.core.systems import LOWER, SYSTEMS, TIMES, Z, jumps, measured

H, R, _ = SYSTEMS["paper"]


def test_paper_system_reaches_the_bound_with_honest_intervals():
    guess = paper_system.hamiltonian(161.66)
    fits = [measured("paper", 0.02, seed, hamiltonian=guess) for seed in range(100)]
    rms = np.sqrt(np.mean([np.linalg.norm(fit.relaxation - R) ** 2 for fit in fits]))
    bound = cramer_rao(H, R, paper_system.TIMES_S, 0.02)
    assert bound / np.linalg.norm(R) == approx(0.029, abs=0.001)
    assert rms < 1.05 * bound

    exact = measured("paper")
    pairs = [("ZI", "ZI"), ("IZ", "IZ"), ("ZZ", "ZZ"), ("ZI", "IZ"), ("ZI", "ZZ"), ("IZ", "ZZ")]
    t2 = np.diag(np.isin(exact.basis, ["XI", "YI", "XZ", "YZ"])) / 4

    def estimates(fit):
        return [*(fit.rate(*pair) for pair in pairs), fit.weighted_rate(t2), fit.frequency(3)]

    truths = [estimate.value for estimate in estimates(exact)]
    covered = [
        abs(estimate.value - truth) < 1.96 * estimate.sigma
        for fit in fits
        for estimate, truth in zip(estimates(fit), truths, strict=True)
    ]
    assert 0.92 <= np.mean(covered) <= 0.98
    assert kstest([fit.p_value for fit in fits], "uniform").pvalue > 0.01


def test_p_value_without_sigma_is_uniform():
    chances = [
        measured("no H", 0.02, seed, structure="secular", sigma=None).p_value for seed in range(80)
    ]
    assert kstest(chances, "uniform").pvalue > 0.01


@pytest.mark.parametrize(
    ("name", "seeds"),
    [
        ("pure dephasing", 20),
        ("amplitude damping", 20),
        ("driven damping", 20),
        ("local fields", 6),
        ("weakly non-unital", 6),
        ("local damping", 6),
        ("one jump", 3),
    ],
)
def test_intervals_cover_boundary_non_secular_and_non_unital_truths(name, seeds):
    relaxation = SYSTEMS[name][1]
    fits = [measured(name, 0.02, seed) for seed in range(seeds)]
    scores = np.array(
        [np.abs(fit.matrix - to_real(relaxation))[1:] / fit.sigma[1:] for fit in fits]
    )
    assert np.mean(scores[np.array([fit.determined[1:] for fit in fits])] < 1.96) > 0.92
    assert scores.mean(axis=0).max() < 2.5
    largest = np.linalg.eigvalsh(projected_choi(relaxation))[-1]
    rates = [fit.lindblad_rates()[0][0] for fit in fits]
    assert np.mean([abs(rate.value - largest) < 1.96 * rate.sigma for rate in rates]) > 0.8


def test_error_bar_of_one_exponential():
    rate = measured((3 * Z, jumps(0.3 * LOWER, 0.3 * LOWER.T, 0.3 * Z), TIMES), sigma=0.01).rate(
        "Z"
    )
    assert rate.sigma == approx(0.01 / np.linalg.norm(TIMES * np.exp(-0.18 * TIMES)), rel=0.02)


def test_correlated_errors_are_weighted_by_their_covariance():
    hamiltonian, relaxation, times = SYSTEMS["no H"]
    rng = np.random.default_rng(0)
    mixing = 0.002 * np.eye(16) + 0.02 * rng.normal(size=(16, 1)) * np.eye(1, 16)
    covariance = np.array([mixing @ mixing.T] * len(times))
    exact, scores, chances = paper_system.propagators(hamiltonian, relaxation, times), [], []
    for _ in range(30):
        maps = exact + from_real((rng.normal(size=(len(times), 16)) @ mixing.T).reshape(-1, 4, 4))
        # Without the allowance for overlooked flips, the error bars are those of the noise alone.
        fit = fit_generator(times, maps, hamiltonian, "general", covariance=covariance, spam=False)
        scores += [(fit.rate(name).value - 0.36) / fit.rate(name).sigma for name in "XYZ"]
        chances.append(fit.p_value)
    assert np.sqrt(np.mean(np.square(scores))) == approx(1, abs=0.2)
    assert kstest(chances, "uniform").pvalue > 0.01
    sigma = np.linalg.norm(mixing, axis=1).reshape(4, 4)
    assert (
        fit.sigma.sum()
        < 0.3 * fit_generator(times, maps, hamiltonian, "general", sigma).sigma.sum()
    )
    rate = fit_generator(times, maps, hamiltonian, covariance=covariance, bootstrap=30).rate("Z")
    assert rate.sigma_bootstrap == approx(rate.sigma, rel=0.4)


def test_a_poor_secular_fit_does_not_narrow_the_range_of_a_wider_one():
    transfer, covariance = correlated.tomography(correlated.simulate(seed=0))
    times, guess = correlated.REPETITIONS, fit_pygsti.GUESS
    fit = fit_generator(times, from_real(transfer), guess, "general", covariance=covariance)
    assert fit.reduced_chi2 < 1.15
    assert fit_pygsti.error(precession(fit.hamiltonian) + fit.matrix) < 0.12


def test_undetermined_entries_are_marked_and_do_not_shrink_with_the_noise():
    noisy, quiet = (measured("paper", noise, structure="secular") for noise in (0.02, 0.005))
    assert noisy.rate("ZI").determined
    assert quiet.rate("ZI").sigma < 0.45 * noisy.rate("ZI").sigma
    hidden = noisy.rate("XI", "IX")  # joins lines that are 160 Hz apart
    assert not hidden.determined
    assert not noisy.determined[noisy.basis.index("XI"), noisy.basis.index("IX")]
    assert hidden.sigma_range > 0.9 * hidden.sigma
    assert quiet.rate("XI", "IX").sigma > 0.7 * hidden.sigma


def test_range_enters_t1_when_the_coupling_is_strong():
    weak, strong = (
        measured((paper_system.hamiltonian(offset_hz, 0, 60), *SYSTEMS["local fields"][1:]), 0.02)
        for offset_hz in (3000.3, 80.3)
    )
    assert strong.rate("ZI").sigma_range > 5 * weak.rate("ZI").sigma_range


def test_a_decay_that_was_never_seen_is_only_a_bound():
    fit = measured((3 * Z, jumps(0.6 * LOWER), np.array([100, 200])), 0.01)
    assert not fit.rate("Z").determined
    assert "only lower bounds" in str(fit)


@pytest.mark.parametrize("sigma", [0.005, None])
def test_gaussian_decay_is_not_time_independent(sigma):
    maps = [
        paper_system.propagators(3 * Z, t * jumps(0.4 * Z), [t], 0.005, seed)[0]
        for seed, t in enumerate(TIMES)
    ]
    fit = fit_generator(TIMES, maps, 3 * Z, sigma=sigma)
    assert (fit.converged, fit.accepted, fit.time_independent) == (True, False, False)
    assert "REJECTED" in str(fit)


@pytest.mark.parametrize("sigma", [0.01, None])
def test_too_narrow_a_structure_is_told_from_memory(sigma):
    fit = measured("amplitude damping", 0.01, structure="secular", sigma=sigma)
    assert (fit.accepted, fit.time_independent) == (False, True)
    assert "too narrow" in str(fit)


def test_growth_is_rejected_even_without_sigma():
    assert not measured((3 * Z, -jumps(0.2 * Z), TIMES), 0.01, sigma=None).accepted


def test_residuals_point_to_the_bad_delay():
    maps = paper_system.propagators(H, R, noise=0.01)
    maps[2] = paper_system.propagators(H, R, noise=0.05)[2]
    fit = fit_generator(paper_system.TIMES_S, maps, H, "secular", 0.01)
    assert fit.residual_by_delay == approx([1, 1, 5, 1], rel=0.3)
    assert fit.noise == approx(fit.reduced_chi2**0.5)
    assert fit_generator(
        paper_system.TIMES_S, maps, H, "secular", [0.01, 0.01, 0.05, 0.01]
    ).accepted


def test_leakage_is_pointed_out():
    maps = paper_system.propagators(*SYSTEMS["pure dephasing"]) * np.exp(-TIMES / 9)[:, None, None]
    assert "do not preserve the trace" in str(fit_generator(TIMES, maps, 3 * Z, sigma=0.01))


def test_a_fit_that_runs_out_of_steps_says_so(monkeypatch):
    monkeypatch.setattr("nmrqpt.fitting.gauss_newton._ITERATIONS", 0)
    fit = measured("driven damping", 0.01, structure="general")
    assert not fit.converged
    assert "NOT CONVERGED" in str(fit)


@pytest.mark.parametrize("spread", [0, 0.3, 1.5])
def test_standard_errors_of_few_repeats_do_not_inflate_chi2(spread):
    rng = np.random.default_rng(0)
    repeats = rng.normal(size=(4, 6, 2000)) * np.exp(spread * rng.normal(size=(4, 1, 2000)))
    # With the plain s/√n this mean would be 5/3.
    assert np.mean((repeats.mean(axis=1) / standard_errors(repeats)) ** 2) == approx(1, abs=0.1)
    assert standard_errors(repeats[:, :1]) is None
    assert standard_errors(np.ones((4, 6, 3))) is None
