"""Generators with known answers, and noisy propagators of them. The benchmark uses them too."""

from functools import reduce
from itertools import combinations

import numpy as np

from nmrqpt import fit_generator
from nmrqpt.bases import pauli
from nmrqpt.superoperators import relaxation_from_lindblads
from tests import paper_system

LOWER = np.array([[0, 1], [0, 0]], dtype=complex)
TIMES = np.array([0.3, 0.7, 1.3, 2.1, 3.4])
X, Y, Z = map(pauli, "XYZ")


def jumps(*operators):
    return relaxation_from_lindblads(np.array(operators, dtype=complex))


def on(operator, spin, spins):
    return reduce(np.kron, [operator if k == spin else np.eye(2) for k in range(spins)])


def random_hermitian(dimension, rng):
    matrix = rng.normal(size=(dimension, dimension, 2)) @ [1, 1j]
    matrix = (matrix + matrix.conj().T) / 2
    return matrix - np.trace(matrix) * np.eye(dimension) / dimension


def random_system(dimension, rank, seed, hermitian=False):
    """H of order one, and R with `rank` jump operators and a mean rate of 0.3."""
    rng = np.random.default_rng(seed)
    hamiltonian = random_hermitian(dimension, rng)
    parts = np.array([random_hermitian(dimension, rng) for _ in range(2 * rank)])
    relaxation = jumps(*(parts[:rank] + 1j * (not hermitian) * parts[rank:]))
    return hamiltonian, 0.3 * relaxation * (dimension**2 - 1) / np.trace(relaxation).real, TIMES


def coupled_protons(spins):
    """Up to four protons, each relaxed by a random field of its own."""
    offsets_hz = (161.63, 0.0, -97.1, 283.4)
    couplings_hz = {(0, 1): 5.77, (0, 2): 1.9, (0, 3): 0.8, (1, 2): 7.3, (1, 3): 2.6, (2, 3): 9.1}
    hamiltonian = sum(np.pi * offsets_hz[k] * on(Z, k, spins) for k in range(spins))
    for a, b in combinations(range(spins), 2):
        scalar = sum(on(axis, a, spins) @ on(axis, b, spins) for axis in (X, Y, Z))
        hamiltonian = hamiltonian + np.pi / 2 * couplings_hz[a, b] * scalar
    fields = [
        np.sqrt(rate * (1 + 0.2 * k)) * on(axis, k, spins)
        for k in range(spins)
        for axis, rate in ((X, 0.04), (Y, 0.04), (Z, 0.12))
    ]
    return hamiltonian, jumps(*fields), paper_system.TIMES_S


def _protons(relaxation):
    return paper_system.hamiltonian(), relaxation, paper_system.TIMES_S


# name → (H, R, delays)
SYSTEMS = {
    "paper": _protons(paper_system.relaxation()),
    "local fields": coupled_protons(2),
    "weakly non-unital": _protons(paper_system.relaxation() + jumps(0.09 * on(LOWER, 0, 2))),
    "collective dephasing": _protons(jumps(0.3 * (pauli("ZI") + pauli("IZ")))),
    "local damping": _protons(jumps(0.5 * on(LOWER, 0, 2), 0.4 * on(LOWER, 1, 2))),
    "pure dephasing": (3 * Z, jumps(0.4 * Z), TIMES),
    "amplitude damping": (3 * Z, jumps(0.6 * LOWER), TIMES),
    "driven damping": (1.5 * X + 0.5 * Z, jumps(0.6 * LOWER, 0.2 * Z), TIMES),
    "no H": (0 * Z, jumps(0.3 * X, 0.3 * Y, 0.3 * Z), TIMES),
    "no R": (3 * Z, jumps(0 * Z), TIMES),
    "nothing": (0 * Z, jumps(0 * Z), TIMES),
    "exceptional point": (0.125 * X, jumps(0.5 * Z), TIMES),
    "cascade": (np.zeros((3, 3)), jumps(np.diag([0.6, 0], 1), np.diag([0, 0.6], 1)), TIMES),
    "transmon qutrit": (
        np.diag([-4.7, 0.3, 4.4]),
        jumps(0.5 * np.diag([1, 2**0.5], 1), 0.2 * np.diag([-1, 0, 1])),
        TIMES,
    ),
    "random qutrit": random_system(3, 8, seed=1),
    "symmetric": random_system(4, 15, seed=2, hermitian=True),
    "one jump": random_system(4, 1, seed=3),
}


def measured(system, noise=0.0, seed=0, **options):
    """Fit the system's propagators. Unless `options` say otherwise, σ is stated and H is near."""
    hamiltonian, relaxation, times = SYSTEMS[system] if isinstance(system, str) else system
    error = 0.03 * random_hermitian(len(hamiltonian), np.random.default_rng([seed, 1]))
    options = {"hamiltonian": hamiltonian + error, "sigma": noise or None} | options
    maps = paper_system.propagators(hamiltonian, relaxation, times, noise, seed)
    return fit_generator(times, maps, **options)
