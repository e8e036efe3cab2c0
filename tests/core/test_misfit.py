"""A rejection says which part of the data misfits, and keeps what the others give."""

import numpy as np
import pytest
from pytest import approx

from nmrqpt import fit_counts, fit_generator
from nmrqpt.superoperators import from_real
from tests.core.device import T1, T2, pair, qubit

ERRORS = {"misread": (0.02, 0.05), "wrong": 0.02}
TIMES = np.linspace(0, 400, 13)


def from_maps(device, maps, sigma=0.008):
    return fit_generator(device.times, from_real(maps), device.hamiltonian, sigma=sigma)


def soundness(fit):
    return {part.name: part.sound for part in fit.parts}


@pytest.mark.parametrize("kind", ["sigma", "no sigma", "counts"])
def test_a_reviving_coherence_leaves_t1(kind):
    fits = []
    for memory in (lambda t: np.cos(t / 70), None):
        device = qubit(TIMES, memory=memory, **ERRORS)
        if kind == "counts":
            fits.append(fit_counts(device.counts(), device.hamiltonian))
        else:
            sigma = 0.008 if kind == "sigma" else None
            fits.append(from_maps(device, device.transfer_matrices(0.008), sigma))
    fit, markovian = fits
    assert (fit.accepted, fit.time_independent, markovian.parts) == (False, False, ())
    assert soundness(fit) == {"populations": True, "coherences": False}
    assert fit.t1().value == approx(T1, abs=2.5 * fit.t1().sigma)
    assert markovian.t1().sigma < fit.t1().sigma < 1.7 * markovian.t1().sigma
    assert not fit.t2().determined
    assert "misfit lies in the coherences" in str(fit) and "what rests on them holds" in str(fit)
    populations, coherences = fit.parts
    assert populations.chi2 == approx(populations.dof, rel=0.4)
    assert populations.widening == approx(1, abs=0.15)
    assert coherences.widening**2 == approx(coherences.chi2 - coherences.dof, rel=0.25)


def test_a_mild_gaussian_decay_does_not_leak_into_t1_through_the_contrast():
    device = qubit(TIMES[1:], memory=lambda t: np.exp(-((t / 350) ** 2)), **ERRORS)
    fit = from_maps(device, device.transfer_matrices(), sigma=0.005)
    assert not fit.accepted
    assert fit.t1().value == approx(T1, abs=0.3 * fit.t1().sigma)
    populations = device.transfer_matrices()
    populations[:, 1:3] = np.nan
    alone = from_maps(device, populations, sigma=0.005)
    assert fit.t1().sigma == approx(alone.t1().sigma, rel=0.05)


def test_two_exponentials_in_the_populations_leave_t2():
    device = qubit(TIMES)
    maps = device.transfer_matrices(0.008)
    maps[:, 3, 3] += 0.3 * (np.exp(-TIMES / 40) - np.exp(-TIMES / T1))
    fit = from_maps(device, maps)
    assert soundness(fit) == {"populations": False, "coherences": True}
    assert fit.t2().value == approx(T2, abs=2.5 * fit.t2().sigma)
    assert fit.t2().sigma < 3


def test_understated_noise_is_blamed_on_no_part():
    device = qubit(TIMES)
    maps = device.transfer_matrices(0.024)
    fit, honest = from_maps(device, maps), from_maps(device, maps, 0.024)
    assert soundness(fit) == {"populations": False, "coherences": False}
    assert "No one part" in str(fit)
    assert fit.t1().sigma == approx(honest.t1().sigma, rel=0.15)


def test_understated_noise_beside_a_revival_widens_t1_to_match():
    device = qubit(TIMES, memory=lambda t: np.cos(t / 70))
    fit = from_maps(device, device.transfer_matrices(0.008), sigma=0.004)
    assert (fit.parts[0].sound, fit.parts[0].widening) == (False, approx(2, rel=0.2))
    assert "misfit less" in str(fit)


def test_the_qubit_with_memory_is_named():
    device = pair((0, 12, 30, 55), memory=lambda t: np.cos(t / 20))
    states = device.names(("Z+", "Z-", "X+"))
    rows = device.counts(keep=lambda state, _: state in states)
    fit = fit_counts(rows, device.hamiltonian, "local")
    assert soundness(fit) == {
        "populations": True,
        "coherences of qubit 1": False,
        "joint coherences of qubits 1 and 2": False,
        "coherences of qubit 2": True,
    }
    t2 = fit.t2(1)
    assert t2.value == approx(device.lifetimes()["t2"][1], abs=3 * t2.sigma)
    assert t2.determined
