"""The representations of a channel against QuTiP's, and the step to a completely positive one."""

import warnings

import numpy as np
import pytest
from pytest import approx

from acquisition.gates import channels
from acquisition.protocol.gates import GATE_NAMES, named_gate
from tests.plugin.gates.bench import CNOT, names, pauli, turn

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import qutip


def transfer(channel, spins):
    """By its definition, Tr(Pₐ Λ(P_b))/d, with QuTiP applying the channel."""
    paulis = [qutip.Qobj(pauli(name), dims=[[2] * spins] * 2) for name in names(spins)]
    outputs = np.array([channel(operator).full() for operator in paulis])
    return np.einsum("aij,bji->ab", [p.full() for p in paulis], outputs).real / 2**spins


def unital(spins, seed, weights=(0.7, 0.2, 0.1)):
    """Random unitaries, and their mixture."""
    unitaries = [qutip.rand_unitary([2] * spins, seed=10 * seed + k) for k in range(len(weights))]
    return unitaries, sum(w * qutip.to_super(u) for w, u in zip(weights, unitaries, strict=True))


@pytest.mark.parametrize("spins, seed", [(1, 0), (1, 1), (2, 2), (2, 3), (3, 4)])
def test_fidelities_and_chi_agree_with_qutip_on_random_channels(spins, seed):
    channel = qutip.rand_super_bcsz([2] * spins, rank=3, seed=seed)
    target, matrix = qutip.rand_unitary([2] * spins, seed=seed), transfer(channel, spins)
    fidelity = channels.process_fidelity(matrix, target.full())
    assert fidelity == approx(qutip.process_fidelity(channel, target), abs=1e-9)
    average = channels.average_fidelity(fidelity, 2**spins)
    assert average == approx(qutip.average_gate_fidelity(channel, target), abs=1e-9)
    kraus = np.array([operator.full() for operator in qutip.to_kraus(channel)])
    assert channels.transfer_matrix(kraus) == approx(matrix, abs=1e-8)
    # QuTiP's χ has the trace d², and is written over the transposed Pauli products: Y is −Y there.
    signs = np.array([(-1) ** name.count("Y") for name in names(spins)])
    theirs = qutip.to_chi(channel).full() * np.outer(signs, signs) / 4**spins
    assert channels.chi_matrix(matrix) == approx(theirs, abs=1e-9)


def test_chi_is_what_its_definition_says():
    channel, paulis = qutip.rand_super_bcsz([2, 2], seed=5), [pauli(name) for name in names(2)]
    state, chi = qutip.rand_dm([2, 2], seed=6), channels.chi_matrix(transfer(channel, 2))
    made = np.einsum("ab,aij,jk,bkl->il", chi, paulis, state.full(), paulis, optimize=True)
    assert made == approx(channel(state).full())


@pytest.mark.parametrize("spins", [1, 2, 3])
def test_a_positive_map_keeps_its_kraus_operators(spins):
    _, channel = unital(spins, spins)
    ours = channels.positive_map(transfer(channel, spins))
    theirs = sorted(qutip.to_kraus(channel), key=lambda operator: -operator.norm("fro"))
    for mine, other in zip(ours[:3], theirs[:3], strict=True):
        assert abs(np.vdot(mine, other.full())) == approx(other.norm("fro") ** 2)
    assert np.linalg.norm(ours[3:]) < 1e-6


def test_positivity_does_not_bias_the_fidelity_of_a_nearly_perfect_gate():
    """The nearest positive map would lose about 5 σ of it."""
    exact = channels.transfer_matrix(CNOT[None]) * np.where(np.arange(16), 0.997, 1)[:, None]
    rng, errors, noise = np.random.default_rng(0), [], 0.01
    for _ in range(30):
        measured = exact + np.pad(rng.normal(0, noise, (15, 15)), (1, 0))
        kraus = channels.positive_map(measured)
        assert np.einsum("kji,kjl->il", kraus.conj(), kraus) == approx(np.eye(4), abs=1e-12)
        found = channels.transfer_matrix(kraus)
        assert np.abs(found[1:, 0]).max() < noise / 10
        errors.append(channels.process_fidelity(found - exact, CNOT) / (noise * 15**0.5 / 16))
    assert abs(np.mean(errors)) < 0.6 and np.std(errors) < 1.3


@pytest.mark.parametrize("degrees", [{"XY": 3, "ZI": -5}, {"IZ": 170}, {"XX": 80, "ZZ": -60}])
def test_a_rotation_gives_back_its_angles_whatever_its_phase(degrees):
    for phase in (1, -1, 1j):
        found = np.degrees(channels.rotation_angles(phase * turn(**degrees)))
        assert found == approx([degrees.get(name, 0) for name in names(2)[1:]], abs=1e-8)


def test_the_named_gates_are_qutips():
    gates = qutip.gates
    theirs = {
        "identity": qutip.qeye([2, 2]),
        "x": qutip.sigmax(),
        "y": qutip.sigmay(),
        "z": qutip.sigmaz(),
        "hadamard": gates.snot(),
        "s": gates.s_gate(),
        "t": gates.t_gate(),
        "x90": gates.rx(np.pi / 2),
        "y90": gates.ry(np.pi / 2),
        "cnot": gates.cnot(),
        "cz": gates.cz_gate(),
        "swap": gates.swap(),
        "iswap": gates.iswap(),
        "sqrt-swap": gates.sqrtswap(),
        "toffoli": gates.toffoli(),
        "ccz": qutip.Qobj(np.diag([1] * 7 + [-1])),
        "fredkin": gates.fredkin(),
        "qft": qutip.Qobj(np.fft.ifft(np.eye(4), norm="ortho")),
    }
    assert tuple(theirs) == GATE_NAMES
    for name, gate in theirs.items():
        assert abs(np.vdot(named_gate(name.upper(), 2), gate.full())) == approx(gate.shape[0]), name
