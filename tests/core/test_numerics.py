"""Small pieces of the numerical path, each against its closed form."""

from dataclasses import replace
from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats

from nmrqpt import CountRow, Estimate, fit_generator, is_determined
from nmrqpt.bases import pauli
from nmrqpt.data.arguments import propagator_data
from nmrqpt.data.count_rows import count_data
from nmrqpt.fitting.first_guess import from_nearest_unitary, isotropic_kossakowski, retuned
from nmrqpt.fitting.gauss_newton import Expansion
from nmrqpt.fitting.selection import Stage, contains, f_test, fit_secular
from nmrqpt.inference.estimate import mean_rate
from nmrqpt.inference.lack_of_fit import lack_of_fit
from nmrqpt.inference.uncertainty import error_modes
from nmrqpt.inference.verdict import p_value
from nmrqpt.lindblad import kossakowski_matrix, lindblad_operators
from nmrqpt.model.generator import Generator, Setting
from nmrqpt.model.prior import RangePrior
from nmrqpt.model.spam import SpamModel
from nmrqpt.superoperators import from_real, to_real
from tests import paper_system
from tests.core.device import Device, pair, qubit
from tests.core.systems import LOWER, SYSTEMS, TIMES, X, Y, Z, jumps, measured, on


def exact(hamiltonian, relaxation, times=TIMES):
    return to_real(paper_system.propagators(hamiltonian, relaxation, times))


def built(structure, hamiltonian, relaxation):
    return Generator.build(Setting(0.01), structure, hamiltonian, kossakowski_matrix(relaxation))


def test_lindblad_operators_of_equal_rate_are_the_simplest():
    x, y = pauli("IX") + 0.2 * pauli("ZX"), pauli("IY") + 0.2 * pauli("ZY")
    operators = lindblad_operators(jumps(0.6 * x + 0.8 * y, 0.8 * x - 0.6 * y, 2 * pauli("ZI")))
    assert_allclose(operators[0], 2 * pauli("ZI"), atol=1e-12)
    both = sorted(operators[1:], key=lambda operator: np.abs(operator.imag).sum())
    assert_allclose(both, [x, y], atol=1e-12)


def test_every_part_of_an_estimate_is_transformed():
    rate = Estimate(4.0, 0.8, 0.32, True, 0.48)
    assert rate.reciprocal() == Estimate(0.25, 0.05, 0.02, True, 0.03)
    assert rate.scaled(-0.5) == Estimate(-2.0, 0.4, 0.16, True, 0.24)
    assert Estimate(-1.0, 0.5).reciprocal() == Estimate(20.0, approx(200), 0.0, False)
    assert [Estimate(value, 1.0).clear_of_zero for value in (2.9, 3.1)] == [False, True]
    assert not replace(rate, determined=False).reciprocal().determined


def test_the_limits_of_a_determined_rate():
    sigma = np.array([0.59, 0.62, 0.079, 0.081, 0.2, 0.2])
    ranged = np.array([0, 0, 0.079, 0.081, 0.14, 0.143])
    assert is_determined(sigma, ranged, 2.0).tolist() == [True, False] * 3
    assert mean_rate(np.diag([0, 1, 2, 6]), np.array([1, 4])) == 3
    assert mean_rate(np.zeros((4, 4)), np.array([1, 4])) == 0.025


def test_the_first_rate_is_that_of_isotropic_decay():
    relaxation = jumps(*(0.3 * axis for axis in (X, Y, Z)))
    guess = isotropic_kossakowski(TIMES, exact(3 * Z, relaxation))
    assert_allclose(guess, kossakowski_matrix(relaxation), atol=1e-12)


@pytest.mark.parametrize("times", [TIMES, np.linspace(0.3, 5, 70)])
def test_the_scan_finds_the_energies(times):
    hamiltonian, relaxation, _ = SYSTEMS["transmon qutrit"]
    found = retuned(times, exact(hamiltonian, relaxation, times), hamiltonian + np.diag([1, 1, -2]))
    assert_allclose(found, hamiltonian, atol=0.02)


def test_the_scan_uses_every_one_of_a_few_delays():
    # Only the delays in the middle tell this frequency from an alias nearer to the guess.
    times = np.array([1.0, *range(2, 30), 30.5, 31.5, *range(32, 41)])
    assert_allclose(
        retuned(times, exact(2 * Z, 0 * jumps(Z), times), 1e-9 * Z, 1), 2 * Z, atol=0.01
    )


def test_the_leading_kraus_operator_gives_h_on_the_branch_of_the_guess():
    hamiltonian = 4 * (0.6 * X + 0.8 * Y)
    (propagator,) = exact(hamiltonian, jumps(0.2 * X, 0.2 * Y, 0.2 * Z), [1.0])
    assert_allclose(from_nearest_unitary(1.0, propagator, 4 * Y + X), hamiltonian, atol=1e-9)


@pytest.mark.parametrize(
    ("known", "narrow", "wide", "expected"),
    [
        (True, (60, 53), (45, 50), stats.chi2.sf(15, 3)),
        (True, (130, 53), (100, 50), stats.f.sf(5, 3, 50)),
        (False, (0.6, 53), (0.5, 50), stats.f.sf(10 / 3, 3, 50)),
        (True, (45, 50.2), (40, 50), stats.chi2.sf(5, 1)),
        (True, (40, 53), (45, 50), 1),
        (False, (9, 3), (0, 0.5), 1),
    ],
)
def test_f_test(known, narrow, wide, expected):
    assert f_test(SimpleNamespace(noise_known=known), narrow, wide) == approx(expected)


def test_the_sizes_of_the_structures_and_which_hold_which():
    device = pair()
    sizes = {"secular": 12, "thermal": 21, "local": 36, "symmetric": 120, "pairs": 225}
    families = {name: built(name, device.hamiltonian, device.relaxation) for name in sizes}
    assert {name: len(family.rates) for name, family in families.items()} == sizes
    assert_allclose(families["local"].relaxation, to_real(device.relaxation), atol=1e-15)
    held = {(a, b) for a in sizes for b in sizes if contains(families[a], families[b])}
    assert held == {("thermal", "secular"), ("symmetric", "secular")} | {
        ("pairs", name) for name in sizes if name != "pairs"
    }


def test_the_range_of_a_non_secular_entry_is_that_of_positivity():
    secular = built("secular", 3 * Z, jumps(0.2 * X, 0.2 * Y, 0.5 * Z))
    prior, wide = RangePrior(secular), secular.as_structure("symmetric")
    x, _, z = np.diag(secular.kossakowski) + 0.05 * np.trace(secular.kossakowski) / 3
    at_bound = np.sqrt(x * z) * (np.eye(3, k=2) + np.eye(3, k=-2))
    rates = wide.family.nearest(at_bound)
    # An entry of a symmetric C stands for two transitions, each with the variance ⅓ of its bound.
    assert rates @ prior.precision(wide) @ rates == approx(1.5)
    assert wide.rates @ prior.precision(wide) @ wide.rates == approx(0, abs=1e-20)
    grown = [replace(secular, rates=factor * secular.rates) for factor in (1.5, 1.6)]
    assert [prior.allows(each) for each in grown] == [True, False]


@pytest.mark.parametrize("symmetric", [True, False])
def test_local_modes_are_the_non_secular_part_of_the_largest_jump_on_one_spin(symmetric):
    hamiltonian = pair().hamiltonian
    everything = jumps(*(on(axis, k, 2) for axis in (X, Y, Z) for k in (0, 1)))
    secular = built("secular", hamiltonian, everything)
    modes = RangePrior(secular).local_modes(symmetric)
    axes = (X, Y, Z) if symmetric else (LOWER, LOWER.T, Z)
    # The modes run over the spins from the last. Noise along Z is wholly secular.
    for mode, (spin, axis) in zip(modes, product((1, 0), axes), strict=True):
        jump = jumps(on(axis, spin, 2))
        seen = built("secular" if symmetric else "thermal", hamiltonian, jump).kossakowski
        unseen = kossakowski_matrix(jump) - seen
        size = np.vdot(unseen, mode).real / max(np.vdot(unseen, unseen).real, 1e-9)
        assert_allclose(mode, size * unseen, atol=1e-9)
        assert (0.5 < size < 2.5) == (axis is not Z)


def test_lack_of_fit_with_gaps_is_an_f_test_of_the_diagonal_and_the_rotation():
    hamiltonian, relaxation, _ = SYSTEMS["pure dephasing"]
    maps = exact(hamiltonian, relaxation)
    maps[:, 3, 3] += 0.02  # along a mode
    maps[:, 1, 3] += 0.01  # along none
    maps[:, 2, 0] = np.nan
    data = propagator_data(TIMES, maps, None, None)
    found = lack_of_fit(data, built("secular", hamiltonian, relaxation), dof=50)
    assert found == approx(stats.f.sf(4 * 38 / 12, 12, 38))


def test_a_range_that_is_too_narrow_is_renewed():
    hamiltonian, relaxation, _ = SYSTEMS["driven damping"]
    data = propagator_data(TIMES, exact(hamiltonian, relaxation), 0.01, None)
    secular = fit_secular(data, built("secular", hamiltonian, relaxation))
    narrow = RangePrior(replace(secular.generator, rates=secular.generator.rates / 100))
    assert Stage(data, narrow, secular).refit("general").minimum.chi2 < 0.01


def test_error_modes_scale_with_the_noise_but_a_newton_step_does_not():
    relaxation = jumps(0.3 * LOWER, 0.28 * LOWER.T, 0.3 * Z)
    data = propagator_data(TIMES, exact(3 * Z, relaxation), 0.0005, None)
    stage = Stage.of(data, fit_secular(data, built("secular", 3 * Z, relaxation)))
    true_offset, rate = to_real(relaxation)[3, [0, 3]]
    seen = np.linalg.norm((1 - np.exp(-rate * TIMES)) / rate) / 0.0005
    for variance in (1, 900):
        offset = np.linalg.norm(error_modes(stage, variance).relaxation[:, 3, 0])
        assert offset == approx(np.hypot(true_offset, variance**0.5 / seen), rel=0.01)
    minimum = stage.minimum
    assert minimum.dof == approx(5 * 12 - 5, abs=0.01)
    assert p_value(replace(stage, minimum=replace(minimum, dof=minimum.chi2))) == approx(
        0.5, abs=0.01
    )


def test_the_quadratic_model_is_that_of_the_cost():
    hamiltonian, relaxation, _ = SYSTEMS["driven damping"]
    data = propagator_data(TIMES, exact(hamiltonian, relaxation), 0.5, None)
    data = data.with_spam(SpamModel(2, ("flips",)))
    generator = built("general", hamiltonian, relaxation + jumps(0.1 * X, 0.1 * Y))
    generator = replace(generator, nuisance=np.array([0.1, 0.2, -0.3]))
    expansion = Expansion.at(data, generator, RangePrior(generator.as_structure("secular")))
    slope = expansion.system(0.3)[1]

    def cost(step):
        moved = generator.moved(step)
        return data.chi2(moved) / 0.3 + expansion.penalty(moved)

    steps = 1e-6 * np.eye(generator.size)
    assert_allclose([(cost(-step) - cost(step)) / 4e-6 for step in steps], slope, atol=1e-6)


def test_flips_predict_what_a_simulated_device_does():
    device = pair((0,), misread=(0.02, 0.05), wrong=0.01)
    a, b = 0.02 + 0.01 * 0.93, 0.05 + 0.01 * 0.93
    smaller = (a + b + 0.005 - np.hypot(a - b, 0.005)) / 2
    parameters = np.tile([10 * a, 10 * b, (0.01 / smaller - 0.5) * 12**0.5], 2)
    model = SpamModel(4, ("flips",))
    effects, states = model.effects_and_states(parameters)
    assert_allclose(np.moveaxis(effects @ states, 2, 0), device.probabilities[0], atol=1e-14)
    assert_allclose(np.matmul(*model.maps(parameters)), device.transfer_matrices()[0], atol=1e-14)
    assert_allclose(model.error_rates(parameters), [[0.01, 0.02, 0.05, (a + b) / 2]] * 2)
    wider = model.extended("crosstalk")
    padded = np.pad(parameters, (0, wider.size - 6))
    assert_allclose(wider.maps(padded), model.maps(parameters), atol=1e-14)


@pytest.mark.parametrize(
    ("dimension", "sizes"),
    [(2, [3, 30]), (3, [2, 144]), (4, [6, 60, 9]), (6, [2]), (8, [9, 90, 54]), (16, [12])],
)
def test_the_sizes_of_the_spam_models(dimension, sizes):
    parts = ("flips", *SpamModel(dimension).extensions)
    assert [SpamModel(dimension, (part,)).size for part in parts] == sizes


@pytest.mark.parametrize("shots", [3, 400])
def test_the_moments_of_the_deviance(shots, monkeypatch):
    monkeypatch.setattr("nmrqpt.data.counts._FLOOR_COUNTS", 1e-9)
    # 200 settings in Z with p = 0.3, and one in X, which leaves the others of X missing.
    times = 1 + 1e-9 * np.arange(200)
    rows = [CountRow(t, "Z+", "Z", o, n) for t in times for o, n in (("0", shots - 1), ("1", 1))]
    data = count_data([*rows, (1, "Z+", "X", "0", 1000)])
    generator = built("secular", 0 * Z, -np.log(0.4) / 4 * jumps(X, Y, Z))
    ones = np.arange(shots + 1)
    weights = stats.binom.pmf(ones, shots, 0.3)
    deviance = 2 * (stats.binom.logpmf(ones, shots, ones / shots) - np.log(weights))
    expected = weights @ deviance
    mean, variance = data.null_moments(generator)
    assert mean == approx([1.0005, 200 * expected], rel=0.02 if shots < 10 else 1e-4)
    assert variance == approx([2, 200 * weights @ (deviance - expected) ** 2], rel=0.04)
    assert data.count == 201
    assert data.cost_of_a_parameter == approx(1 - 1 / shots, abs=0.002)


def test_linear_inversion_of_counts():
    device = qubit()
    propagators, known = count_data(device.counts(10**9)).rough_propagators()
    assert_allclose(propagators, device.transfer_matrices(), atol=1e-4)
    assert known == approx(1)
    partial = count_data(device.counts(keep=lambda _, basis: basis == "Z"))
    assert (partial.complete, partial.rough_propagators()[1]) == (False, approx(1 / 3))


def test_the_rate_and_share_of_each_lindblad_operator():
    fit = measured((3 * Z, jumps(0.6 * LOWER, 0.4 * LOWER.T, 0.2 * Z), TIMES), sigma=1e-4)
    rates, shares = zip(*fit.lindblad_rates(), strict=True)
    assert [rate.value for rate in rates] == approx([0.36, 0.16, 0.08])
    assert [share.value for share in shares] == approx([0.6, 0.16 / 0.6, 0.08 / 0.6])
    # Down and up are (R[Z, Z] ∓ R[Z, I])/2, and the sum of all is Tr R/2.
    down = np.zeros((4, 4))
    down[3, [3, 0]] = 0.5, -0.5
    assert rates[0].sigma == approx(fit.weighted_rate(down).sigma, rel=0.01)
    share = fit.weighted_rate((down - 0.6 * np.eye(4) / 2) / 0.6)
    assert shares[0].sigma == approx(share.sigma, rel=0.01)


def test_qubit_numbers_from_exact_propagators():
    device = Device(pair().hamiltonian, pair().relaxation + jumps(0.02 * on(X, 1, 2)), pair().times)
    maps = from_real(device.transfer_matrices())
    fit = fit_generator(device.times, maps, device.hamiltonian, "local", 1e-4, spam=False)
    assert fit.times.tolist() == [7, 18, 40, 85]
    found = [fit.t1(0), fit.t1(1), fit.t2(0), fit.t2(1), fit.qubit_frequency(1), fit.zz(1, 0)]
    truths = [*device.lifetimes()["t1"], *device.lifetimes()["t2"], -0.013, 0.004]
    assert [each.value for each in found] == approx(truths, rel=1e-6)
