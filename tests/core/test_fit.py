"""`fit_generator` finds the generator: any structure, dimension, unit and first guess."""

import numpy as np
import pytest
import qutip
from numpy.testing import assert_allclose
from pytest import approx

from nmrqpt import fit_generator
from nmrqpt.bases import kite_mask, pauli, transition_basis
from nmrqpt.lindblad import projected_choi
from nmrqpt.superoperators import commutator, from_real, to_real
from tests import paper_system
from tests.core.systems import LOWER, SYSTEMS, TIMES, X, Z, coupled_protons, jumps, measured


def assert_physical(fit):
    assert np.linalg.eigvalsh(projected_choi(fit.relaxation))[0] > -1e-13
    assert np.abs(fit.matrix[0]).max() < 1e-13
    assert_allclose(jumps(*fit.lindblads, 0 * fit.hamiltonian), fit.relaxation, atol=1e-11)


@pytest.mark.parametrize("name", SYSTEMS)
def test_exact_propagators_give_the_exact_generator(name):
    hamiltonian, relaxation, _ = SYSTEMS[name]
    fit = measured(name)
    assert fit.accepted
    assert_allclose(fit.relaxation, relaxation, atol=1e-6)
    assert_allclose(fit.hamiltonian, hamiltonian, atol=1e-6)
    assert_physical(fit)


@pytest.mark.parametrize(
    ("name", "structure"),
    [
        ("paper", "secular"),
        ("pure dephasing", "secular"),
        ("no R", "secular"),
        ("amplitude damping", "thermal"),
        ("cascade", "thermal"),
        ("exceptional point", "symmetric"),
        ("symmetric", "symmetric"),
        ("driven damping", "general"),
        ("one jump", "general"),
    ],
)
@pytest.mark.parametrize("sigma", [0.01, None])
def test_auto_picks_the_smallest_structure_and_says_why(name, structure, sigma):
    fit = measured(name, 0.01, sigma=sigma)
    assert (fit.structure, fit.accepted) == (structure, True)
    assert structure in fit.reason
    assert "p " in fit.reason
    assert fit.noise == approx(1 if sigma else 0.01, rel=0.3)
    assert_physical(fit)


def test_each_structure_keeps_its_form():
    fits = {
        name: measured("symmetric", 0.01, structure=name)
        for name in ("secular", "thermal", "kite", "symmetric", "general")
    }
    for name, fit in fits.items():
        assert (fit.structure, fit.reason) == (name, "as requested")
        assert np.allclose(fit.matrix, fit.matrix.T) == (name not in ("thermal", "general"))
        turn = commutator(fit.hamiltonian)
        commutes = np.allclose(turn @ fit.relaxation, fit.relaxation @ turn, atol=0.02)
        assert commutes == (name in ("secular", "thermal"))
    _, basis, (identity, populations, zero_quantum, *others) = transition_basis(2)
    inside = kite_mask([identity, populations + zero_quantum, *others])
    assert_allclose(to_real(fits["kite"].relaxation, basis)[~inside], 0, atol=1e-13)
    assert fits["general"].chi2 < fits["symmetric"].chi2 < fits["kite"].chi2


def test_bloch_equations_solved_by_hand():
    omega, t1, t2, rest = 2.3, 4.0, 2.5, 0.6
    maps = np.zeros((len(TIMES), 4, 4))
    coherence = np.exp((1j * omega - 1 / t2) * TIMES)
    maps[:, 0, 0], maps[:, 3, 3] = 1, np.exp(-TIMES / t1)
    maps[:, 3, 0] = rest * (1 - maps[:, 3, 3])
    maps[:, 1, 1] = maps[:, 2, 2] = coherence.real
    maps[:, 2, 1], maps[:, 1, 2] = coherence.imag, -coherence.imag
    fit = fit_generator(TIMES, from_real(maps), Z)
    assert fit.rate(5 * Z).value == approx(1 / t1)
    assert fit.rate("X").value == approx(1 / t2)
    assert fit.rate("Z", "I").value == approx(-rest / t1)
    assert fit.hamiltonian_term("Z").value == approx(omega / 2)
    assert fit.frequency(1).value == approx(omega)


def test_qutip_objects_are_accepted():
    hamiltonian = qutip.tensor(qutip.sigmaz(), qutip.qeye(2)) + 0.4 * qutip.tensor(
        [qutip.sigmay()] * 2
    )
    collapse = [0.4 * qutip.tensor(qutip.sigmam(), qutip.qeye(2)), 0.2 * hamiltonian]
    maps = [(qutip.liouvillian(hamiltonian, collapse) * t).expm() for t in TIMES]
    boxed = np.empty(len(maps), dtype=object)
    boxed[:] = maps
    fit = fit_generator(TIMES, boxed, 1.05 * hamiltonian, sigma=1e-4)
    assert_allclose(fit.relaxation, jumps(*(c.full() for c in collapse)), atol=1e-6)
    assert fit.rate(qutip.tensor(qutip.sigmaz(), qutip.qeye(2))) == fit.rate("ZI")
    for convert in (qutip.to_choi, qutip.to_kraus):
        other = fit_generator(TIMES, list(map(convert, maps)), hamiltonian, sigma=1e-4)
        assert_allclose(other.relaxation, fit.relaxation, atol=1e-6)
    with pytest.raises(ValueError, match="to_super"):
        fit_generator(TIMES, list(map(qutip.to_chi, maps)), hamiltonian)


@pytest.mark.parametrize("unit", [1e-9, 1e12])
@pytest.mark.parametrize("name", ["paper", "driven damping"])
def test_unit_of_time_does_not_matter(name, unit):
    hamiltonian, relaxation, times = SYSTEMS[name]
    maps = paper_system.propagators(hamiltonian, relaxation, times, 0.02)
    plain, scaled = (fit_generator(times * u, maps, hamiltonian / u, sigma=0.02) for u in (1, unit))
    assert_allclose(scaled.matrix * unit, plain.matrix, atol=1e-5)
    assert_allclose(scaled.sigma * unit, plain.sigma, atol=1e-5)


@pytest.mark.parametrize(
    "times", [[1], [2, 0, 1], [1, 1, 2, 2], np.geomspace(1e-4, 100, 12), np.linspace(0, 5, 60)]
)
def test_any_spacing_of_delays(times):
    rate = measured((3 * Z, jumps(0.6 * LOWER), np.array(times)), 0.01).rate("Z")
    assert rate.value == approx(0.36, abs=3 * rate.sigma)
    assert rate.sigma < 0.03


@pytest.mark.parametrize("factor", [0, -1, 2])
@pytest.mark.parametrize("name", ["driven damping", "transmon qutrit"])
def test_recovers_from_a_wrong_first_guess(name, factor):
    fit = measured(name, 0.01, hamiltonian=factor * SYSTEMS[name][0])
    assert fit.accepted
    assert_allclose(fit.hamiltonian, SYSTEMS[name][0], atol=0.05)


@pytest.mark.parametrize(("offset_hz", "aliased"), [(161.9, False), (163.2, True)])
def test_an_aliased_frequency_is_pointed_out(offset_hz, aliased):
    hamiltonian, relaxation, _ = SYSTEMS["paper"]
    fit = measured("paper", 0.02, hamiltonian=paper_system.hamiltonian(offset_hz))
    assert np.linalg.norm(fit.relaxation - relaxation) < 0.05 * np.linalg.norm(relaxation)
    off = abs(fit.frequency(3).value - np.ptp(np.linalg.eigvalsh(hamiltonian)))
    assert (off > 0.1) == aliased == any("multiples of 2.5 cycles" in note for note in fit.notes)


def test_three_spins():
    system = coupled_protons(3)
    fit = measured(system, 0.02)
    assert (fit.structure, fit.accepted) == ("secular", True)
    # In-phase and antiphase rates differ by what a secular fit cannot see.
    within = np.abs(fit.matrix - to_real(system[1])) <= 1.96 * fit.sigma
    assert np.diag(within)[1:].mean() > 0.92
    assert not fit.rate("XII").determined
    assert_physical(fit)


def test_approximate_curvature_leads_to_the_same_minimum(monkeypatch):
    system = (pauli("ZI") + 1.7 * pauli("IZ"), *SYSTEMS["local fields"][1:])
    sigma = np.random.default_rng(0).uniform(0.01, 0.02, (4, 16, 16))
    direct = measured(system, 0.01, structure="secular", sigma=sigma)
    monkeypatch.setattr("nmrqpt.fit.is_routine", lambda _: False)  # as for four spins
    fit = measured(system, 0.01, structure="secular", sigma=sigma)
    assert fit.chi2 == approx(direct.chi2, abs=0.02)
    assert_allclose(fit.sigma, direct.sigma, rtol=0.03, atol=1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"times": [1, 2]}, r"propagators: expected shape \(2, 4, 4\)"),
        ({"times": [[1]]}, "times: expected shape"),
        ({"times": [-1]}, "times: none may be negative"),
        ({"times": [0]}, "above zero"),
        ({"times": [1j]}, "times: expected real"),
        ({"times": [1e-300]}, "another unit"),
        ({"propagators": [np.full((4, 4), np.inf)]}, r"entry at \(0, 0, 0\)"),
        ({"propagators": [np.full((4, 4), np.nan)]}, "all are NaN"),
        ({"spam": "yes"}, "spam: expected True, False"),
        ({"representation": "chi"}, "representation: expected auto"),
        ({"propagators": [1000 * np.eye(4)]}, "far from any physical map"),
        ({"propagators": [[1], [1, 2]]}, "propagators: expected a regular array"),
        ({"hamiltonian": LOWER}, "hamiltonian: expected a Hermitian"),
        ({"hamiltonian": 0}, "hamiltonian: expected shape"),
        ({"hamiltonian": np.eye(17)}, "above the limit"),
        ({"hamiltonian": 1e15 * X}, "radians per unit"),
        ({"structure": "diagonal"}, "structure: expected auto"),
        ({"sigma": 0}, "sigma: every entry"),
        ({"sigma": [1, 2, 3, 4]}, "sigma: expected a number"),
        ({"covariance": np.eye(4)}, "covariance: expected shape"),
        ({"covariance": np.ones((1, 16, 16))}, "positive definite"),
        ({"covariance": [np.eye(16)], "sigma": 1}, "not both"),
        ({"bootstrap": 2.5}, "bootstrap: expected a whole number"),
        ({"seed": -1}, "seed: expected a whole number"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        fit_generator(**{"times": [1], "propagators": [np.eye(4)], "hamiltonian": Z} | change)


def test_too_large_a_structure_is_refused():
    with pytest.raises(ValueError, match="too many to fit"):
        fit_generator([1], [np.eye(81)], np.diag(np.arange(9.0)), "general")
    with pytest.raises(ValueError, match="H must separate more transitions"):
        fit_generator([1], [np.eye(256)], np.zeros((16, 16)))
