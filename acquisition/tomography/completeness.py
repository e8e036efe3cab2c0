"""Whether readouts and inputs span every operator, and which ones they miss."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from acquisition.common.errors import InputError
from acquisition.physics.dynamics import Dynamics
from acquisition.physics.sequence import Steps
from acquisition.physics.spins import SpinSystem
from acquisition.protocol.load import ProtocolFile
from nmrqpt import SIGNIFICANT_SIGMAS
from nmrqpt.arrays import Array
from nmrqpt.bases import pauli_names, spell_operator

# Strong coupling lets a readout set see a few per cent of what it is blind to by design.
BLIND_CONDITION = 50.0
# Inputs better conditioned than this are complete, however noisy their measurement.
_NOISY_CONDITION = 15.0
# However quiet the data, a part of the inputs this small is no more than the readouts' errors.
_LEAST_SHARE = 2e-3
# Complete readouts of resolved lines see no operator with more than a few times another's noise.
_OVERLAP_NOISE = 10.0
_NAMES_SHOWN = 12


@dataclass(frozen=True)
class Conditioning:
    """A condition number, and the operator that it is due to."""

    number: float
    weakest: str


def check_readouts(
    file: ProtocolFile,
    system: SpinSystem,
    readouts: Sequence[Steps],
    seen: Mapping[str, tuple[Array, Array]] | None = None,
) -> float:
    """The condition number of the readouts. A set that is not complete is refused.

    seen: by nucleus, which lines were fitted, and a root (2L, 2L) of the precision of their
    amplitudes' real and imaginary parts. Without it all lines count as resolved, unless they
    coincide.
    """
    dynamics = Dynamics(system)
    parts = []
    for nucleus in system.channels:
        lines = system.lines(nucleus)
        gaps = np.subtract.outer(lines.frequencies_hz, lines.frequencies_hz)
        resolved = slice(None), np.kron(np.eye(2), np.abs(gaps) < 1e-6)
        visible, overlap = seen[nucleus] if seen else resolved
        both = np.vstack([lines.detection[visible].real, lines.detection[visible].imag])
        parts.append(overlap @ both / np.linalg.norm(overlap, axis=0).max())
    detection = np.vstack(parts)
    design = np.vstack([(detection @ dynamics.propagator(steps))[:, 1:] for steps in readouts])
    sizes, directions = _singular_values(design)
    blind = sizes < sizes[0] / BLIND_CONDITION
    if blind.any() and seen:
        raise InputError(
            f"{file.at('spins')}: the spins' lines overlap each other or a solvent or impurity "
            "peak so closely that the readouts miss "
            f"{operator_names(directions[blind], len(system))}. Shim, acquire longer FIDs, or move "
            "that peak with another solvent or temperature."
        )
    if blind.any() and len(system) > 1 and not system.pairs:
        raise InputError(
            f"{file.at('tomography', 'readouts')}: these readouts are not complete: they miss "
            f"{operator_names(directions[blind], len(system))}. Only a resolved coupling shows "
            "those, and the protocol has none. Add `couplings`."
        )
    if blind.any():
        raise InputError(
            f"{file.at('tomography', 'readouts')}: these readouts are not complete: they miss "
            f"{operator_names(directions[blind], len(system))}. Add readouts that turn these into "
            "single-spin coherence; for two spins with a resolved coupling, II, IX, IY, XX will do."
        )
    return float(sizes[0] / sizes[-1])


def check_input_count(file: ProtocolFile) -> None:
    """Refuse too few inputs, whatever they are, before any data are read."""
    if not (file.protocol.tomography and file.protocol.tomography.measures_relaxation):
        return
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


def check_inputs(file: ProtocolFile, departures: Array, covariances: Array) -> Conditioning:
    """The condition number of measured inputs (K, n), less equilibrium, with noise (K, n, n).

    It is the second largest singular value over the smallest. Raises InputError if one of them is
    lost in the noise, since the inputs then miss an operator.
    """
    sizes, directions = _singular_values(departures)
    noise = np.sqrt(
        np.einsum(
            "ia,ab,ib->i",
            directions,
            covariances[np.argsort(np.trace(covariances, axis1=1, axis2=2))[len(covariances) // 2]],
            directions,
        )
    )
    # The largest singular value is only the equilibrium that was taken from every input.
    typical, spins = sizes[1], len(file.protocol.spins)
    missed = sizes < np.clip(
        SIGNIFICANT_SIGMAS * noise, _LEAST_SHARE * sizes[0], typical / _NOISY_CONDITION
    )
    if missed.any():
        overlapping = noise[missed].max() > _OVERLAP_NOISE * noise.min()
        raise InputError(
            f"{file.at('tomography', 'inputs')}: the inputs, as measured, are not complete: they "
            f"miss {operator_names(directions[missed], spins)}, or hold no more "
            "of it than the noise. Check `order`; if it is right, prepare inputs with these."
            + (" Overlapping lines make that noise large." if overlapping else "")
        )
    return Conditioning(float(typical / sizes[-1]), operator_names(directions[-1:], spins))


def operator_names(directions: Array, spins: int) -> str:
    """A subspace (k, n) as sums such as `XX + YY + ZZ`, each as short as it can be."""
    names = pauli_names(spins)[1:]
    rows = directions.copy()
    for index in range(len(rows)):
        row, pivot = divmod(int(np.abs(rows[index:]).argmax()), len(names))
        rows[[index, index + row]] = rows[[index + row, index]]
        rows[index] /= rows[index, pivot]
        others = np.arange(len(rows)) != index
        rows[others] -= np.outer(rows[others, pivot], rows[index])
    sums = []
    for row in rows:
        # A quarter of the largest term is about what strong coupling mixes in.
        terms = row * (np.abs(row) > 0.25)
        terms = terms * np.sign(terms[np.flatnonzero(terms)[0]])
        terms = np.where(np.abs(np.abs(terms) - 1) < 0.15, np.sign(terms), terms)
        sums.append(spell_operator(dict(zip(names, terms, strict=True)), decimals=1))
    hidden = len(sums) - _NAMES_SHOWN
    return ", ".join(sorted(sums)[:_NAMES_SHOWN]) + (f" and {hidden} more" if hidden > 0 else "")


def _singular_values(rows: Array) -> tuple[Array, Array]:
    """Singular values, largest first and padded with zeros, and their directions."""
    values, vectors = np.linalg.eigh(rows.T @ rows)
    return np.sqrt(np.maximum(values[::-1], 0)), vectors.T[::-1]
