"""Bases, superoperators and Lindblad operators, against QuTiP and one spin solved by hand."""

import subprocess
import sys

import numpy as np
import pytest
import qutip
from numpy.testing import assert_allclose
from scipy.linalg import expm

from nmrqpt import bases, lindblad
from nmrqpt import superoperators as so
from tests.core.systems import LOWER, X, Y, Z, jumps, random_hermitian, random_system

TRANSPOSE = np.eye(4)[[0, 2, 1, 3]]


def same(actual, expected, tolerance=1e-12):
    assert_allclose(actual, expected, rtol=0, atol=tolerance)


@pytest.fixture(params=[2, 3, 4])
def operators(request):
    shape = (3, request.param, request.param, 2)
    return np.random.default_rng(0).normal(size=shape) @ [1, 1j]


def test_matrices_are_stacked_by_columns_as_in_qutip(operators):
    a, b, _ = map(qutip.Qobj, operators)
    assert so.vec(np.array([[1, 2], [3, 4]])).tolist() == [1, 3, 2, 4]
    same(so.vec(a.full()), qutip.operator_to_vector(a).full().ravel())
    same(so.unvec(so.vec(operators)), operators)
    same(so.sandwich(a.full(), b.full()), qutip.sprepost(a, b).full())


def test_generator_is_minus_qutips_liouvillian(operators):
    hamiltonian = random_hermitian(operators.shape[-1], np.random.default_rng(1))
    expected = qutip.liouvillian(qutip.Qobj(hamiltonian), list(map(qutip.Qobj, operators)))
    same(1j * so.commutator(hamiltonian) + jumps(*operators), -expected.full())


def test_choi_and_kraus_agree_with_qutip(operators):
    channel = qutip.kraus_to_super(list(map(qutip.Qobj, operators)))
    same(so.choi(channel.full()), qutip.to_choi(channel).full())
    kraus = so.kraus_operators(channel.full())
    assert len(kraus) == 3
    same(qutip.kraus_to_super(list(map(qutip.Qobj, kraus))).full(), channel.full())


def test_kraus_operators_of_amplitude_damping():
    kraus = so.kraus_operators(expm(-jumps(LOWER) * np.log(1 / 0.64)))
    same(np.abs(kraus), [np.diag([1, 0.8]), 0.6 * LOWER.real])


def test_bloch_equations():
    damping = np.diag([0, 0.5, 0.5, 1])
    damping[3, 0] = -1  # toward Z = +1
    same(so.to_real(jumps(LOWER)), damping)
    same(so.to_real(jumps(0.5 * Z)), np.diag([0, 0.5, 0.5, 0]))
    quarter_turn = expm(-so.precession(Z / 2) * np.pi / 2)
    same(quarter_turn @ [0, 1, 0, 0], [0, 0, 1, 0])  # x → y
    same(so.rotation(so.unitary_from(np.pi / 4 * Z)), quarter_turn)


def test_propagator_filter_drops_the_negative_choi_eigenvalue():
    # The Choi matrix of transposition is the swap, whose positive part is (1 + swap)/2.
    same(so.choi(so.filter_propagator(TRANSPOSE)), (np.eye(4) + TRANSPOSE) / 2)
    physical = expm(-jumps(LOWER, 0.3 * X))
    same(so.filter_propagator(physical), physical)


def test_relaxation_filter_restores_t2_at_most_twice_t1():
    # 1/T1 = 1 and 1/T2 = 0.3 need X and Y at rate 1/4 each, and Z at −1/10.
    unphysical = so.from_real(np.diag([0, 0.3, 0.3, 1]))
    same(np.linalg.eigvalsh(lindblad.projected_choi(unphysical)), [-0.2, 0, 0.5, 0.5])
    same(so.to_real(lindblad.filter_relaxation(unphysical)), np.diag([0, 0.5, 0.5, 1]))


@pytest.mark.parametrize("hermitian", [False, True])
@pytest.mark.parametrize("dimension", [2, 3, 4])
def test_lindblad_operators_rebuild_r_in_qutip(dimension, hermitian):
    _, relaxation, _ = random_system(dimension, 3, seed=0, hermitian=hermitian)
    found = lindblad.lindblad_operators(relaxation)
    same(-sum(qutip.lindblad_dissipator(qutip.Qobj(jump)) for jump in found).full(), relaxation)
    overlaps = so.vec(found).conj() @ so.vec(found).T
    same(overlaps, np.diag(np.sort(np.diag(overlaps).real)[::-1]))
    same(np.trace(found, axis1=1, axis2=2), np.zeros(3))
    assert np.allclose(found, found.conj().swapaxes(1, 2)) == hermitian


def test_lindblad_operators_of_one_spin():
    same(lindblad.lindblad_operators(jumps(0.1j * Y, -0.4 * Z)), [0.4 * Z, 0.1 * Y])
    assert lindblad.lindblad_operators(np.zeros((4, 4))).shape == (0, 2, 2)


@pytest.mark.parametrize("dimension", [2, 3, 4, 5, 8])
def test_basis_is_orthonormal_and_hermitian(dimension):
    basis = bases.hermitian_basis(dimension)
    same(np.einsum("aij,bji->ab", basis, basis), np.eye(dimension**2))
    same(basis, basis.conj().swapaxes(1, 2))
    same(basis[0], np.eye(dimension) / dimension**0.5)
    assert len(set(bases.basis_names(dimension))) == dimension**2


def test_first_letter_is_first_spin():
    same(bases.pauli("ZY"), qutip.tensor(qutip.sigmaz(), qutip.sigmay()).full())
    same(bases.hermitian_basis(4)[bases.pauli_names(2).index("ZY")], bases.pauli("ZY") / 2)


@pytest.mark.parametrize(
    ("spins", "sizes"), [(1, [1, 1, 2]), (2, [1, 3, 2, 8, 2]), (3, [1, 7, 12, 30, 12, 2])]
)
def test_transition_basis_has_definite_coherence_order(spins, sizes):
    _, basis, found = bases.transition_basis(spins)
    assert found == sizes
    same(np.einsum("aij,bji->ab", basis, basis), np.eye(4**spins))
    turn = so.precession(np.diag(bases.magnetic_numbers(2**spins)), basis)
    orders = np.repeat([0, 0, 0, 1, 2, 3] if spins > 1 else [0, 0, 1], sizes + [0] * (spins == 2))
    same(-turn @ turn, np.diag(orders**2))


def test_kite_of_two_spins_has_the_papers_48_parameters():
    names, _, sizes = bases.transition_basis(2)
    assert names[:6] == ["II", "ZI", "IZ", "ZZ", "XX+YY", "XY−YX"]
    assert np.triu(bases.kite_mask(sizes))[1:, 1:].sum() == 48


def test_core_imports_only_numpy_and_scipy():
    script = """
import importlib, pkgutil, sys
for name in "acquisition qutip click rich matplotlib nmrglue yaml pydantic jinja2".split():
    sys.modules[name] = None  # importing it now fails
import nmrqpt
for module in pkgutil.walk_packages(nmrqpt.__path__, "nmrqpt."):
    print(open(importlib.import_module(module.name).__file__, encoding="utf-8").read())
"""
    run = subprocess.run([sys.executable, "-Xutf8", "-c", script], capture_output=True, check=True)
    assert b"def fit_generator" in run.stdout
    # Imports inside functions do not run above.
    assert b"import acquisition" not in run.stdout
    assert b"from acquisition" not in run.stdout
