"""The data of a fit as curves against the delay, for plotting."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import product

import numpy as np

from nmrqpt.arrays import Array
from nmrqpt.bases import basis_names
from nmrqpt.data.counts import CountData
from nmrqpt.data.process import ProcessData
from nmrqpt.data.propagators import PropagatorData
from nmrqpt.model.propagator import Propagator
from nmrqpt.model.spam import STATES

# (qubit, operator, input, row of F, column of V, measured (M,), σ (M,)); σ is ∞ where not measured
_Trace = tuple[int, str, str, Array, Array, Array, Array]


@dataclass(frozen=True, eq=False)
class QubitCurve:
    """The mean of one operator on one qubit against the delay: `Fit.curves`.

    qubit: counted from 0; always 0 if the system is not made of qubits.
    operator: what was read, by its name in `Fit.basis`.
    prepared: the preparation of the counts, or the operator that a propagator acted on.
    times, values, sigma: (m,) the measurements, by rising delay.
    """

    qubit: int
    operator: str
    prepared: str
    times: Array
    values: Array
    sigma: Array
    _ends: tuple[Array, Propagator, Array] = field(repr=False)

    def model(self, times: Array) -> Array:
        """The fitted values at any delays (n,), with any fitted errors of the apparatus."""
        effect, propagator, state = self._ends
        return propagator.between(effect, state, times)


def curves(
    data: ProcessData, propagator: Propagator, spam: Array, noise: float
) -> list[QubitCurve]:
    """One curve for each qubit, each axis that it was read along, and each input of its own.

    `spam` are the parameters of the data's SPAM model, and `noise` is a factor on their σ.
    """
    effects, states = data.operators(spam)
    if isinstance(data, CountData):
        traces = _of_counts(data, effects, states)
    else:
        assert isinstance(data, PropagatorData)
        traces = _of_propagators(data, effects, states)
    order, result = np.argsort(data.times), []
    for qubit, operator, prepared, effect, state, values, sigma in traces:
        seen = order[np.isfinite(sigma[order])]
        if len(seen):
            measured = (data.times[seen], values[seen], noise * sigma[seen])
            ends = (effect, propagator, state)
            result.append(QubitCurve(qubit, operator, prepared, *measured, ends))
    return result


def _of_propagators(data: PropagatorData, effects: Array, states: Array) -> Iterator[_Trace]:
    names, qubits = basis_names(data.spam.dimension), data.spam.qubits
    sigma = np.divide(
        1, data.weights, out=np.full(data.weights.shape, np.inf), where=data.weights > 0
    )
    for qubit in range(qubits or 1):
        own = [
            k for k, n in enumerate(names) if not qubits or set(n[:qubit] + n[qubit + 1 :]) <= {"I"}
        ]
        for a, b in product(own[1:], own):
            values = data.propagators[:, a, b]
            yield qubit, names[a], names[b], effects[a], states[:, b], values, sigma[:, a, b]


def _of_counts(data: CountData, effects: Array, states: Array) -> Iterator[_Trace]:
    """Of the settings that differ only in the other qubits, this takes that with most shots."""
    qubits, shots = data.spam.qubits, data.shots[:, :, 0]
    effects = effects.reshape(len(data.bases), 2**qubits, -1)
    prepared = np.array(list(product(STATES, repeat=qubits)))[data.preparations]
    read = np.array([list(name) for name in data.readouts])
    # Among equals, the other qubits rest in Z+ and are read along Z.
    preference = (read == "Z").sum(axis=1)[:, None] + (prepared == "Z+").sum(axis=1)
    merit = shots.sum(axis=0) + preference / (2 * qubits + 1)
    for qubit, axis, state in product(range(qubits), "XYZ", STATES):
        fitting = (read[:, qubit] == axis)[:, None] & (prepared[:, qubit] == state)
        if not fitting.any():
            continue
        b, k = np.unravel_index(np.argmax(np.where(fitting, merit, -1)), merit.shape)
        signs = 1 - 2 * (np.arange(2**qubits) >> (qubits - 1 - qubit) & 1)
        total, difference = shots[:, b, k], data.counts[:, b, :, k] @ signs
        # One more shot of each outcome keeps σ above zero where all shots agree (Laplace's rule).
        variance = (1 - (difference / (total + 2)) ** 2) / np.maximum(total, 1)
        sigma = np.where(total > 0, np.sqrt(variance), np.inf)
        operator = ("I" * qubit + axis).ljust(qubits, "I")
        values = difference / np.maximum(total, 1)
        yield qubit, operator, "".join(prepared[k]), signs @ effects[b], states[:, k], values, sigma
