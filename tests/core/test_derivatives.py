"""Analytic derivatives and the constrained step, against SciPy and finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad_vec
from scipy.linalg import block_diag, expm, expm_frechet

from nmrqpt.arrays import inverse_root
from nmrqpt.bases import hermitian_basis
from nmrqpt.model.cone import Cone, constrained_step
from nmrqpt.model.generator import Generator, Setting
from nmrqpt.model.propagator import Propagator
from nmrqpt.model.structures import STRUCTURES
from nmrqpt.superoperators import from_real, precession, to_real
from tests.core.systems import SYSTEMS, TIMES, coupled_protons, jumps, random_system


def real_generator(hamiltonian, relaxation, _times):
    matrix = precession(hamiltonian) + to_real(relaxation)
    matrix[0] = 0
    return matrix


def isotropic(structure, hamiltonian):
    return Generator.build(Setting(0.1), structure, hamiltonian, np.eye(hamiltonian.size - 1) / 10)


GENERATORS = {
    name: real_generator(*SYSTEMS[name])
    for name in ("nothing", "no H", "exceptional point", "cascade", "one jump", "local damping")
}
GENERATORS["nearly defective"] = GENERATORS["exceptional point"] + np.diag([0, 0, 1e-7, 0])
GENERATORS["degenerate"] = isotropic("secular", SYSTEMS["symmetric"][0]).propagator.generator


@pytest.mark.parametrize("name", GENERATORS)
def test_propagator_agrees_with_scipy(name):
    matrix, rng, times = GENERATORS[name], np.random.default_rng(0), TIMES[[0, 3]]
    turn = np.linalg.qr(rng.normal(size=matrix.shape)).Q
    propagator, directions = Propagator(matrix, turn), rng.normal(size=(3, *matrix.shape))
    exact = np.array([[expm_frechet(-t * matrix, -t * e)[1] for e in directions] for t in times])
    exact = turn @ exact @ turn.T
    maps = turn @ expm(-matrix * times[:, None, None]) @ turn.T
    assert_allclose(propagator.at(times), maps, atol=1e-11)
    assert_allclose([propagator.derivatives(directions)(t) for t in times], exact, atol=1e-7)
    weights = rng.normal(size=maps.shape)
    slopes = np.tensordot(directions, propagator.gradient(times, weights), 2)
    assert_allclose(slopes, np.einsum("mkij,mij->k", exact, weights), atol=1e-7)
    area = quad_vec(lambda t: expm(-matrix * t), 0, 0.01)[0]
    assert_allclose(propagator.integrals(np.array([0.01]))[0], turn @ area @ turn.T, atol=1e-11)
    assert propagator.defective == (name in ("exceptional point", "cascade"))
    assert propagator.normal == (name in ("nothing", "no H", "degenerate"))
    if propagator.normal:
        overlaps = np.einsum("m,mkij,mlij->kl", [4, 9], exact, exact)
        assert_allclose(
            propagator.overlaps(directions, times, np.array([2, 3])), overlaps, rtol=1e-9
        )


@pytest.mark.parametrize(
    ("structure", "dimension"),
    [*((name, 4) for name in STRUCTURES), ("thermal", 3), ("secular", 8)],
)
def test_directions_are_the_derivatives_of_a_step(structure, dimension):
    rng = np.random.default_rng(0)
    start = isotropic(
        structure, coupled_protons(3)[0] if dimension == 8 else random_system(dimension, 1, 0)[0]
    )
    generator = start.moved(0.002 * rng.normal(size=start.size))
    step = rng.normal(size=generator.size)
    ahead, behind = (generator.moved(size * step) for size in (1e-6, -1e-6))
    change = (
        ahead.relaxation - behind.relaxation + precession(ahead.hamiltonian - behind.hamiltonian)
    )
    analytic = generator.to_lab @ np.tensordot(step, generator.directions(), 1) @ generator.to_lab.T
    assert_allclose(analytic, change / 2e-6, atol=1e-5)


@pytest.mark.parametrize("dimension", [3, 8])
def test_generator_has_the_jumps_of_its_kossakowski_matrix(dimension):
    generator = isotropic("thermal", random_system(dimension, 1, 0)[0])
    generator = generator.moved(0.01 * np.random.default_rng(0).normal(size=generator.size))
    rates, vectors = np.linalg.eigh(generator.kossakowski)
    operators = np.tensordot((vectors * np.sqrt(rates)).T, hermitian_basis(dimension)[1:], 1)
    assert_allclose(from_real(generator.relaxation), jumps(*operators), atol=1e-12)


def test_sparse_eigenvectors_of_a_large_secular_generator():
    rng = np.random.default_rng(0)
    matrix = block_diag(*rng.normal(size=(25, 4, 4))) + 1e-15 * rng.normal(size=(100, 100))
    direction = rng.normal(size=(100, 100))
    exact = expm_frechet(-0.3 * matrix, -0.3 * direction)[1]
    assert_allclose(Propagator(matrix).derivatives(direction[None])(0.3)[0], exact, atol=1e-9)


def test_constrained_step_meets_the_conditions_for_a_minimum():
    rng, cone = np.random.default_rng(0), Cone.of_blocks([(3, True), (2, False)])
    count = len(cone.alpha)
    factor = rng.normal(size=(count + 2, count + 2)) * np.geomspace(1, 300, count + 2)
    curvature, start = factor.T @ factor, cone.coordinates(np.eye(5))
    slope = curvature @ (3 * rng.normal(size=count + 2))
    for _ in range(4):  # each step is only as exact as its gain is large
        step, stiffness = constrained_step(cone, start, curvature, slope)
        start, slope = start + step[:count], slope - curvature @ step
    assert stiffness is not None
    assert -1e-12 < np.linalg.eigvalsh(cone.matrix(start))[0] < 1e-4
    assert np.linalg.eigvalsh(cone.matrix(-slope[:count]))[0] > -1e-3
    assert abs(slope[:count] @ start) < 1e-2
    assert_allclose(slope[count:], 0, atol=1e-6)


def test_inverse_root():
    factor = np.random.default_rng(0).normal(size=(120, 101))
    matrix = factor.T @ factor
    root = inverse_root(matrix)
    assert_allclose(root.T @ root @ matrix, np.eye(101), atol=1e-10)
    assert np.linalg.norm(inverse_root(np.ones((2, 2))) @ [1, -1]) > 1e6
