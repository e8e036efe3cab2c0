"""Whether readouts and inputs span every operator, and which ones they miss."""

from collections.abc import Sequence

import numpy as np

from acquisition.errors import InputError
from acquisition.protocol.load import ProtocolFile
from acquisition.sequence import Dynamics, Steps
from acquisition.spins import SpinSystem
from nmrqpt.arrays import Array
from nmrqpt.bases import pauli_names

# Strong coupling lets a readout set see a few per cent of what it is blind to by design.
_BLIND_CONDITION = 60.0
_NAMES_SHOWN = 12


def check_readouts(file: ProtocolFile, system: SpinSystem, readouts: Sequence[Steps]) -> float:
    """The condition number of the readouts. A set that is not complete is refused."""
    dynamics = Dynamics(system)
    detection = np.vstack([system.lines(nucleus).detection for nucleus in system.channels])
    design = np.vstack([(detection @ dynamics.propagator(steps))[:, 1:] for steps in readouts])
    sizes, directions = _spectrum(np.vstack([design.real, design.imag]))
    blind = sizes < sizes[0] / _BLIND_CONDITION
    if blind.any():
        raise InputError(
            f"{file.at('tomography', 'readouts')}: these readouts are not complete: they miss "
            f"{operator_names(directions[blind], len(system))}. Add readouts that turn these into "
            "single-spin coherence; for two spins II, IX, IY, XX is the shortest complete set."
        )
    return float(sizes[0] / sizes[-1])


def check_input_count(file: ProtocolFile) -> None:
    """Refuse too few inputs, whatever they are, before any data are read."""
    inputs, spins = file.protocol.tomography.inputs, len(file.protocol.spins)
    names = pauli_names(spins)
    if len(inputs) < len(names) - 1:
        absent = ", ".join([name for name in names[1:] if name not in inputs][:_NAMES_SHOWN])
        raise InputError(
            f"{file.at('tomography', 'inputs')}: {len(inputs)} inputs are not complete: the spins "
            f"have {len(names) - 1} operators"
            + (f", and by their names the inputs miss {absent}" if set(inputs) < set(names) else "")
            + ". Prepare one input for each operator."
        )


def check_inputs(file: ProtocolFile, departures: Array, covariances: Array) -> float:
    """The condition number of measured inputs (K, n), less equilibrium, with noise (K, n, n)."""
    sizes, directions = _spectrum(departures)
    noise = np.sqrt(
        np.einsum("ia,ab,ib->i", directions, np.median(covariances, axis=0), directions)
    )
    missed = sizes < np.maximum(4 * noise, 2e-3 * sizes[0])
    if missed.any():
        raise InputError(
            f"{file.at('tomography', 'inputs')}: the inputs, as measured, are not complete: they "
            f"miss {operator_names(directions[missed], len(file.protocol.spins))}, or hold no more "
            "of it than the noise. Check `order`; if it is right, prepare inputs that contain these."
        )
    # The largest singular value is only the equilibrium that was taken from every input.
    return float(sizes[1] / sizes[-1])


def operator_names(directions: Array, spins: int) -> str:
    """A subspace (k, n) as sums such as `XX + YY + ZZ`, each as short as it can be."""
    names = pauli_names(spins)[1:]
    rows = directions.copy()
    for index in range(len(rows)):
        row, pivot = np.unravel_index(np.abs(rows[index:]).argmax(), rows[index:].shape)
        rows[[index, index + row]] = rows[[index + row, index]]
        rows[index] /= rows[index, pivot]
        others = np.arange(len(rows)) != index
        rows[others] -= np.outer(rows[others, pivot], rows[index])
    sums = []
    for row in rows:
        present = np.flatnonzero(np.abs(row) > 0.25)
        terms = [
            f"{'+' if weight > 0 else '−'} "
            + (f"{abs(weight):.1f} " if abs(abs(weight) - 1) > 0.15 else "")
            + names[k]
            for k, weight in zip(present, row[present] * np.sign(row[present[0]]), strict=True)
        ]
        sums.append(" ".join(terms)[2:])
    hidden = len(sums) - _NAMES_SHOWN
    return ", ".join(sorted(sums)[:_NAMES_SHOWN]) + (f" and {hidden} more" if hidden > 0 else "")


def _spectrum(rows: Array) -> tuple[Array, Array]:
    """Singular values, largest first and padded with zeros, and their directions."""
    values, vectors = np.linalg.eigh(rows.T @ rows)
    return np.sqrt(np.maximum(values[::-1], 0)), vectors.T[::-1]
