"""Other ways of writing a channel, and entries that were not measured."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx

from nmrqpt import fit_generator
from nmrqpt.data.repeats import standard_errors
from nmrqpt.superoperators import from_real, kraus_operators, to_real, unvec, vec
from tests import paper_system
from tests.core.device import T1, T2, qubit
from tests.core.systems import SYSTEMS

H, R, TIMES = SYSTEMS["driven damping"]
MAPS = paper_system.propagators(H, R, TIMES)


def choi_by_definition(maps, order=1):
    units = np.eye(maps.shape[-1]).reshape(-1, *unvec(maps[0, 0]).shape)
    return np.array([sum(np.kron(*[e, unvec(p @ vec(e))][::order]) for e in units) for p in maps])


@pytest.mark.parametrize("stated", [True, False])
@pytest.mark.parametrize(
    ("representation", "channels", "name"),
    [
        ("superoperator", MAPS, None),
        ("choi", choi_by_definition(MAPS), "Choi matrices"),
        ("choi", choi_by_definition(MAPS) / 2, "Choi matrices"),
        ("pauli", to_real(MAPS), "Pauli transfer matrices"),
        ("kraus", [[*kraus_operators(p), *[0 * H] * m] for m, p in enumerate(MAPS)], None),
    ],
)
def test_every_representation_gives_the_generator(representation, channels, name, stated):
    options = {"representation": representation} if stated else {}
    fit = fit_generator(TIMES, channels, H, "general", 1e-4, **options)
    assert_allclose(fit.relaxation, R, atol=1e-5)
    read_as = (f"The propagators are {name}, and were read as such.",)
    assert fit.notes == (read_as if name and not stated else ())


@pytest.mark.parametrize("name", ["paper", "no H", "transmon qutrit"])
def test_noisy_choi_matrices_are_recognised_and_noisy_propagators_are_left(name):
    hamiltonian, relaxation, times = SYSTEMS[name]
    maps = paper_system.propagators(hamiltonian, relaxation, times)
    maps = maps + np.random.default_rng(0).normal(0, 0.03, (*maps.shape, 2)) @ [1, 1j]
    plain, other = (
        fit_generator(times, each, hamiltonian, sigma=0.03)
        for each in (maps, choi_by_definition(maps))
    )
    assert (plain.accepted, plain.notes) == (True, other.notes[1:])
    assert "Choi matrices" in other.notes[0]
    assert_allclose(other.matrix, plain.matrix, atol=1e-9)


@pytest.mark.parametrize("representation", ["auto", "choi"])
def test_choi_matrices_in_the_other_order_are_refused(representation):
    with pytest.raises(ValueError, match="output ⊗ input"):
        fit_generator(TIMES, choi_by_definition(MAPS, -1), H, representation=representation)


def test_wrong_shapes_and_types_are_named():
    with pytest.raises(ValueError, match=r"propagators\[0\]: expected Kraus operators"):
        fit_generator(TIMES, MAPS, H, representation="kraus")
    with pytest.raises(ValueError, match="Pauli transfer matrices are real"):
        fit_generator(TIMES, MAPS, H, representation="pauli")
    with pytest.raises(ValueError, match="local needs qubits"):
        fit_generator([1], [np.eye(9)], np.zeros((3, 3)), "local")


@pytest.mark.parametrize("noise", ["sigma", "covariance", "estimated", "NaN in sigma"])
def test_entries_that_were_not_measured_do_not_count(noise):
    device = qubit(misread=(0.02, 0.03))
    maps = device.transfer_matrices(0.008)
    gaps = np.random.default_rng(1).random(maps.shape) < 0.25
    gaps[3] = True
    options = {
        "sigma": {"sigma": 0.008},
        "covariance": {"covariance": np.array([0.008**2 * np.eye(16)] * 8)},
        "estimated": {},
        "NaN in sigma": {"sigma": np.where(gaps, np.nan, 0.008)},
    }[noise]
    maps[gaps] = 7 if noise == "NaN in sigma" else np.nan
    fit = fit_generator(device.times, maps, device.hamiltonian, representation="pauli", **options)
    assert fit.accepted and 0.01 < fit.p_value < 0.99
    assert device.times[3] not in fit.times
    assert fit.dof == approx((~gaps[:, 1:]).sum() - 8, abs=0.5)
    assert fit.residual_by_delay == approx(1, abs=0.6)
    for estimate, truth in ((fit.t1(), T1), (fit.t2(), T2)):
        assert estimate.value == approx(truth, abs=3 * estimate.sigma)
        assert estimate.sigma < 0.03 * truth


def test_nan_reaches_only_the_entries_that_depend_on_it():
    maps = to_real(MAPS)
    maps[0, 1, 3] = np.nan
    back = to_real(from_real(maps))
    assert np.argwhere(np.isnan(back)).tolist() == [[0, 1, 0], [0, 1, 3], [0, 2, 0], [0, 2, 3]]
    assert_allclose(fit_generator(TIMES, from_real(maps), H).relaxation, R, atol=1e-6)


def test_populations_alone_leave_t2_open():
    device = qubit()
    maps = device.transfer_matrices(0.008)
    maps[:, 1:3] = np.nan
    fit = fit_generator(device.times, from_real(maps), 0 * H, sigma=0.008)
    assert fit.t1().value == approx(T1, abs=3 * fit.t1().sigma)
    assert (fit.t1().determined, fit.t2().determined) == (True, False)


def test_memory_shows_without_sigma_and_with_gaps():
    device = qubit(memory=lambda t: np.cos(t / 70))
    maps = device.transfer_matrices(0.008)
    maps[::2, 1, 2] = np.nan
    assert not fit_generator(
        device.times, maps, device.hamiltonian, representation="pauli"
    ).accepted


def test_a_missing_repeat_widens_only_its_own_standard_error():
    repeats = np.random.default_rng(0).normal(0, 3, size=(2, 8, 500))
    repeats[0, 2:] = np.nan
    assert standard_errors(repeats).mean(axis=1) == approx([3 / 2**0.5, 3 / 8**0.5], rel=0.05)
