"""Simulated qubits with errors of preparation and readout. The benchmark uses them too.

Everything is done on density matrices, and shares no code with the fit's model of those errors.
"""

from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product

import numpy as np
from scipy.linalg import expm

from nmrqpt.bases import pauli, pauli_names
from nmrqpt.superoperators import commutator, to_real
from tests.core.systems import LOWER, X, Y, Z, jumps, on

STATES = ("X+", "X-", "Y+", "Y-", "Z+", "Z-")
# The pulse that takes |0⟩ to each state, as its axis and its angle in half turns.
_PULSES = {"X+": (Y, 0.5), "X-": (Y, -0.5), "Y+": (X, -0.5), "Y-": (X, 0.5), "Z-": (X, 1)}


def kron(factors):
    return reduce(np.kron, factors)


def relaxing(t1s, t2s, excited=0.0):
    """R of independent qubits, which settle with this share in |1⟩."""
    operators = []
    for k, (t1, t2) in enumerate(zip(t1s, t2s, strict=True)):
        rates = (1 - excited) / t1, excited / t1, (1 / t2 - 0.5 / t1) / 2
        for rate, jump in zip(rates, (LOWER, LOWER.T, Z), strict=True):
            operators.append(np.sqrt(rate) * on(jump, k, len(t1s)))
    return jumps(*operators)


@dataclass(frozen=True, eq=False)
class Device:
    """`misread` is (P(1|0), P(0|1)); `wrong` is P(starting in |1⟩); pulses are `overdone`.

    `together` is the probability that all qubits are misread at once. With `memory`, a function of
    the delay, every coherence of the first qubit is multiplied by its value.
    """

    hamiltonian: np.ndarray
    relaxation: np.ndarray
    times: np.ndarray
    misread: tuple = (0.0, 0.0)
    wrong: float = 0.0
    overdone: float = 0.0
    together: float = 0.0
    memory: object = None

    @property
    def qubits(self):
        return len(self.hamiltonian).bit_length() - 1

    def names(self, words):
        return ["".join(each) for each in product(words, repeat=self.qubits)]

    def pulse(self, states):
        axes = (_PULSES.get(states[k : k + 2], (X, 0)) for k in range(0, len(states), 2))
        return kron([expm(-0.5j * np.pi * (1 + self.overdone) * a * axis) for axis, a in axes])

    @cached_property
    def probabilities(self):
        """(delays, 6ⁿ preparations, 3ⁿ bases, 2ⁿ outcomes)."""
        size = len(self.hamiltonian)
        start = kron([np.diag([1 - self.wrong, self.wrong])] * self.qubits)
        pulses = np.array([self.pulse(name) for name in self.names(STATES)])
        inputs = pulses @ start @ pulses.conj().swapaxes(1, 2)
        generator = 1j * commutator(self.hamiltonian) + self.relaxation
        maps = expm(-generator * self.times[:, None, None])
        final = np.einsum("mab,kb->mka", maps, inputs.swapaxes(1, 2).reshape(len(inputs), -1))
        final = final.reshape(*final.shape[:2], size, size).swapaxes(2, 3)
        if self.memory:
            kept, first = self.memory(self.times)[:, None, None, None], on(Z, 0, self.qubits)
            final = (1 + kept) / 2 * final + (1 - kept) / 2 * first @ final @ first
        readouts = np.array([self.pulse(name) for name in self.names(("X+", "Y+", "Z+"))])
        ideal = np.einsum("bio,mkij,bjo->mkbo", readouts.conj(), final, readouts, optimize=True)
        up, down = self.misread
        confusion = kron([np.array([[1 - up, down], [up, 1 - down]])] * self.qubits)
        confusion = (1 - self.together) * confusion + self.together * confusion[::-1]
        clipped = np.maximum(ideal.real @ confusion.T, 0)
        return clipped / clipped.sum(axis=-1, keepdims=True)

    def lifetimes(self):
        """Each qubit's T1 and T2, as the inverse of R's diagonal or of its mean over coherences."""
        rates = dict(
            zip(pauli_names(self.qubits), to_real(self.relaxation).diagonal(), strict=True)
        )

        def mean_time(k, own, others):
            chosen = [n for n in rates if n[k] in own and set(n[:k] + n[k + 1 :]) <= set(others)]
            return 1 / np.mean([rates[name] for name in chosen])

        return {
            "t1": [mean_time(k, "Z", "I") for k in range(self.qubits)],
            "t2": [mean_time(k, "XY", "IZ") for k in range(self.qubits)],
        }

    def table(self, shots, seed):
        return np.random.default_rng(seed).multinomial(shots, self.probabilities)

    def counts(self, shots=1000, seed=0, keep=lambda preparation, basis: True):
        """Rows for `fit_counts`, of the settings to `keep`."""
        names = product(self.times.tolist(), *map(self.names, (STATES, "XYZ", "01")))
        rows = zip(names, self.table(shots, seed).ravel().tolist(), strict=True)
        return [(*name, count) for name, count in rows if keep(*name[1:3])]

    @cached_property
    def _transfer_matrices(self):
        paulis = np.array([pauli(name) for name in pauli_names(self.qubits)])
        ideal = Device(self.hamiltonian, self.relaxation, self.times)
        pulses = np.array([ideal.pulse(name)[:, 0] for name in self.names(STATES)])
        inputs = np.einsum("ki,aij,kj->ak", pulses.conj(), paulis, pulses).real
        readouts = np.array([ideal.pulse(name) for name in self.names(("X+", "Y+", "Z+"))])
        effects = np.einsum("bio,aij,bjo->boa", readouts.conj(), paulis, readouts).real
        effects = effects.reshape(-1, len(paulis)) / len(self.hamiltonian)
        seen = self.probabilities.reshape(len(self.times), len(pulses), -1).swapaxes(1, 2)
        return np.linalg.pinv(effects) @ seen @ np.linalg.pinv(inputs)

    def transfer_matrices(self, noise=0.0, seed=0):
        """What linear inversion that trusts the apparatus finds, plus normal noise."""
        matrices = self._transfer_matrices.copy()
        matrices[:, 1:] += np.random.default_rng(seed).normal(0, noise, matrices[:, 1:].shape)
        return matrices


T1, T2, FREQUENCY = 300.0, 200.0, 0.011


def qubit(times=None, excited=0.01, **errors):
    """In µs and MHz."""
    times = np.array([0, 20, 45, 80, 130, 200, 290, 400.0]) if times is None else np.array(times)
    return Device(np.pi * FREQUENCY * Z, relaxing([T1], [T2], excited), times, **errors)


def pair(times=(0, 7, 18, 40, 85), **errors):
    """T1 = 60 and 90 µs, T2 = 50 and 70 µs, at 21 and −13 kHz with a ZZ of 4 kHz."""
    hamiltonian = np.pi * (0.021 * pauli("ZI") - 0.013 * pauli("IZ") + 0.004 / 2 * pauli("ZZ"))
    relaxation = relaxing([60, 90], [50, 70], 0.02)
    return Device(hamiltonian, relaxation, np.array(times, dtype=float), **errors)


def triple(times=(0, 7, 18, 40, 85), **errors):
    """`pair`, and a third qubit at 31 kHz with a ZZ of 2.5 kHz to the second."""
    hamiltonian = np.kron(pair().hamiltonian, np.eye(2))
    hamiltonian = hamiltonian + np.pi * (0.031 * pauli("IIZ") + 0.0025 / 2 * pauli("IZZ"))
    relaxation = relaxing([60, 90, 75], [50, 70, 80], 0.02)
    return Device(hamiltonian, relaxation, np.array(times, dtype=float), **errors)
