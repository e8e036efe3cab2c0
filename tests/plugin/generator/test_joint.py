"""The joint fit's own parts: its derivatives, its noise, and its priors."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from acquisition.dataset.survey import open_dataset
from acquisition.generator.apparatus import precessions, readout_step_s
from acquisition.generator.disturbances import Disturbances
from acquisition.generator.fit import fit_relaxation
from acquisition.generator.liquids import contradicted, liquid_bounds
from acquisition.generator.noise import Noise
from acquisition.generator.spectrometer import b1_spread
from acquisition.lines.measure import measure_lines
from acquisition.physics.row import Row
from acquisition.physics.sequence import Delay, Gradient, Pulse
from acquisition.physics.spread import Spread, smooth_b1
from acquisition.physics.wander import Precession
from acquisition.protocol.load import load_protocol
from nmrqpt.lindblad import projected_choi
from nmrqpt.superoperators import from_real, precession
from tests.plugin.bench import acquire, liquid, protocol


def fitted(folder, content, sample, **console):
    dataset = open_dataset(load_protocol(acquire(folder, content, sample, **console)), folder)
    return fit_relaxation(dataset, measure_lines(dataset), lambda step: None)


@pytest.fixture(scope="module")
def echoes(tmp_path_factory):
    """A grid with echoes, on a probe with a spread of B1."""
    sample = liquid([81, -81], [6], csa=0.05, tilt=0.9)
    return fitted(
        tmp_path_factory.mktemp("echoes"), protocol("hard-pulses-echo"), sample, b1_sigma=0.04
    )


@pytest.fixture(scope="module")
def two_nuclei(tmp_path_factory):
    """In a field that is uneven too."""
    sample = liquid([30, -40], [209], ["1H", "13C"])
    content = protocol("chloroform", refocus=True)
    return fitted(tmp_path_factory.mktemp("two"), content, sample, b1_sigma=0.03, b0_sigma_hz=0.3)


@pytest.mark.parametrize("case", ["echoes", "two_nuclei"])
def test_every_parameter_has_its_derivative(request, case):
    """Jᵀr is −½ the gradient of χ², and JᵀJ that of the residuals where the data fit exactly."""
    relaxation = request.getfixturevalue(case)
    data, generator, nuisance = (
        relaxation.last.weighted,
        relaxation.generator,
        relaxation.fit.nuisance,
    )
    assert data.input_sizes is not None
    assert (("quadrature", "1H") in relaxation.model.apparatus.parameters) == (case == "two_nuclei")
    rng, parameters = np.random.default_rng(0), relaxation.model.apparatus.parameters
    direction = relaxation.fit.matrix * 0.01
    point = nuisance + rng.normal(0, 1e-3, len(nuisance))
    _, slope = data.normal_equations(generator, direction[None], point)
    exact = replace(data, input_sizes=None).resampled(generator, point, 0, rng)
    exact = replace(exact, input_sizes=data.input_sizes)
    fisher, _ = exact.normal_equations(generator, direction[None], point)
    for key, place in {"R": None, **parameters.places}.items():
        step = np.zeros(len(slope))
        step[slice(1) if place is None else slice(place.start + 1, place.stop + 1)] = 1
        step *= rng.uniform(0.5, 1, len(step))
        step *= 0.01 / np.sqrt(step @ fisher @ step + 1e-6)
        ends = [(generator + k * step[0] * direction, point + k * step[1:]) for k in (1, -1)]
        up, down = (data.residuals(*end) for end in ends)
        assert (down @ down - up @ up) / 4 == approx(slope @ step, rel=0.02, abs=1e-4), key
        up, down = (exact.residuals(*end) for end in ends)
        assert np.sum((up - down) ** 2) / 4 == approx(step @ fisher @ step, rel=0.15), key


def test_known_variances_are_learnt_back(echoes):
    model, rng = echoes.last.noise_model, np.random.default_rng(1)
    start = Noise.at_worst(*echoes.last.noise.phases.shape, len(echoes.last.noise.floors) - 1)
    point = np.zeros(len(start.point))
    point[[0, 1, len(start.variances) + 1]] = np.array([0.01, 0.03, 0.008]) ** 2
    whiteners, _ = model.whitening(start.at(point))
    residuals = np.linalg.solve(whiteners, rng.standard_normal((*whiteners.shape[:2], 1)))[..., 0]
    residuals[7] *= 30
    noise, _ = model.learnt(model.learnt(start, residuals, 1.0)[0], residuals, 1.0)
    assert (*noise.jitter, noise.floors[0] ** 0.5) == approx((0.01, 0.03, 0.008), rel=0.12)
    assert np.flatnonzero(noise.outliers).tolist() == [7]


def test_the_liquid_bound_holds_its_entry_until_the_data_defy_it(echoes):
    fit = echoes.fit
    bounds = liquid_bounds(fit, echoes.system)
    z, xx = fit.basis.index("ZI"), fit.basis.index("XX")
    width = 1 / np.sqrt(8) / bounds[0, z, xx]
    cross = [fit.rate(a, "ZZ") for a in ("ZI", "IZ")]
    size = np.linalg.norm([(rate.value, rate.sigma) for rate in cross])
    assert width == approx(np.hypot(size / 2, 0.02 * fit.rate("ZI").value))
    held = fit.weighted_rate(bounds[0])
    assert abs(held.value) < 1 and 0.5 < held.sigma < 1.01
    assert not contradicted(bounds, fit).any()
    moved = replace(fit, matrix=fit.matrix + 5 * bounds[0] / np.sum(bounds[0] ** 2))
    assert contradicted(bounds, moved).tolist() == [True, False]


def test_an_echo_under_a_spread_of_b1_loses_what_the_closed_form_says(echoes):
    """⟨cos π(1 + ε)⟩ = −exp(−π²σ²/2) for a normal ε."""
    z = echoes.fit.basis.index("ZI") - 1
    assert echoes.grid.echo[z, z] == approx(-np.exp(-((np.pi * 0.04) ** 2) / 2), abs=0.001)


def test_the_lindblad_shares_allow_for_entries_that_free_evolution_does_not_see(echoes):
    truth = liquid([81, -81], [6], csa=0.05, tilt=0.9).relaxation
    rates = np.linalg.eigvalsh(projected_choi(from_real(truth)))[::-1]
    found = echoes.last.fit("secular", tolerance=0.1).lindblad_rates()
    for (_, share), rate in zip(found, rates, strict=False):
        assert abs(share.value - rate / rates.sum()) < 3 * share.sigma


def test_the_error_bar_of_the_spread_of_b1_allows_for_a_grids_pull(echoes):
    found = b1_spread(echoes, "1H")
    assert abs(found.value - 0.04) < 2 * found.sigma < 0.02


def test_the_weights_keep_their_sum_and_the_mean_of_b1():
    spread = Spread.for_sequences([(Pulse(630),)], with_b0=True, width_hz=0.3, uneven=True)
    weights = spread.weights(np.random.default_rng(0).standard_normal(len(spread.changes)))
    assert (weights.sum(), weights.sum(axis=1) @ spread.b1_offsets) == approx((1, 0), abs=1e-12)


@pytest.mark.parametrize("skewness", [-1.0, 0.0, 0.5])
def test_the_smooth_distribution_has_the_moments_asked_for(skewness):
    offsets, weights = smooth_b1(0.05**2, skewness * 0.05**3)
    moments = [weights @ (offsets / 0.05) ** power for power in (0, 1, 2, 3)]
    assert moments == approx([1, 0, 1, skewness], abs=0.01 + 0.2 * abs(skewness))


def test_wander_in_an_echo_and_in_a_free_delay():
    """With a short memory both gather 2 τ t; with a long one the echo gathers t³/(6 τ)."""
    rest = (Gradient(), Delay(10), Pulse(90))
    free = Precession.of((*rest, Delay(2)), 0, 0.06, True)
    echo = Precession.of(
        (*rest, Delay(1), Pulse(90), Pulse(180, 90), Pulse(90), Delay(1)), 0, 0.06, True
    )
    assert (free.net_s, echo.net_s, echo.refocused_s) == (2, 0, 2)
    assert [p.variance_s2(1e-3) for p in (free, echo)] == approx([4e-3] * 2, rel=0.01)
    assert (free.variance_s2(1e3), echo.variance_s2(1e3)) == approx((4, 8 / 6e3), rel=0.01)


@pytest.mark.parametrize("j_hz", [1.5, 12])
def test_zero_quantum_phase_is_gathered_in_the_delay_however_long_the_readout_waits(j_hz):
    system, wait = liquid([80, -80], [j_hz]).system, Delay(1 / (4 * j_hz))
    readout = (Pulse(90), wait, Pulse(180), wait, Pulse(90, 45))
    row = Row("1H", (Delay(9), Pulse(90), Gradient(), Delay(3), *readout))
    found = precessions(row, system, readout_step_s(row, system))
    assert [(p.net_s, p.refocused_s) for p in found] == [(3, 0), (3, 0)]


def test_a_short_echo_is_not_taken_for_a_readout():
    system = liquid([80, -80], [1.5]).system
    row = Row("1H", (Delay(9), Pulse(90), Delay(0.1), Pulse(180), Delay(0.1)))
    assert precessions(row, system, readout_step_s(row, system))[0].refocused_s == approx(0.2)


def test_a_measured_drift_is_taken_out_of_what_the_echo_misses(echoes):
    last, model, nuisance = echoes.last, echoes.model, echoes.fit.nuisance
    solution, rows = last.weighted.solve(echoes.generator, nuisance), len(last.noise.trust)
    drifted = echoes.generator + 0.01 * precession(echoes.system.terms[0])
    own = model.schedule(np.arange(rows)).signals(
        model.evolutions(drifted, nuisance), solution.states
    )
    exposure = replace(last.exposure, drifts_hz=np.tile([0.01, 0], (rows, 1)), scans=np.ones(rows))
    changes = Disturbances.of(model, exposure, echoes.generator, nuisance, solution)
    still = Noise.at_worst(rows, 2, len(last.noise.floors) - 1)
    _, corrections = replace(last.noise_model, disturbances=changes).whitening(still)
    transfer = last.noise_model.transfer
    added = replace(last.data, coordinates=(transfer @ (own - solution.own)[..., None])[..., 0])
    left = added.whitened(np.tile(np.eye(8), (rows, 1, 1)), corrections).coordinates
    assert np.linalg.norm(left) < 0.2 * np.linalg.norm(added.coordinates)
