"""From a protocol's words to a spin system and pulse sequences."""

import io
from collections.abc import Callable, Sequence
from pathlib import Path
from tokenize import TokenError

import numpy as np

from acquisition.common import limits
from acquisition.common.errors import InputError, raise_all
from acquisition.common.files import read_bytes, read_text
from acquisition.physics.sequence import Delay, Gradient, Pulse, Step, Steps, Unitary, letter_pulses
from acquisition.physics.spins import SpinSystem
from acquisition.protocol import schema
from acquisition.protocol import steps as words
from acquisition.protocol.load import ProtocolFile
from nmrqpt.arrays import Array


def spin_system(protocol: schema.Protocol, offset_hz: Callable[[str, float], float]) -> SpinSystem:
    """The first guess, given a function from nucleus and ppm to the offset from the carrier."""
    names = tuple(protocol.spins)
    pairs = [sorted(names.index(name) for name in c.spins) for c in protocol.couplings]
    offsets = [offset_hz(spin.nucleus, spin.shift) for spin in protocol.spins.values()]
    return SpinSystem(
        names,
        tuple(spin.nucleus for spin in protocol.spins.values()),
        tuple((a, b) for a, b in pairs),
        np.array(offsets + [coupling.j for coupling in protocol.couplings]),
    )


def sequence_of(steps: Sequence[words.Step], names: Sequence[str]) -> Steps:
    """The steps of a protocol, for spins of these names."""
    result: list[Step] = []
    for step in steps:
        if step.pulse is not None:
            spins = None if step.spins is None else tuple(map(names.index, step.spins))
            result.append(Pulse(step.pulse, step.phase, spins, float(step.length)))
        else:
            result.append(Gradient() if step.delay is None else Delay(float(step.delay)))
    return tuple(result)


def readout_sequences(file: ProtocolFile) -> list[Steps]:
    """One sequence for each readout."""
    names = tuple(file.protocol.spins)
    sequences: list[Steps] = []
    faults = []
    for index, readout in enumerate(file.protocol.tomography.readouts):
        if readout.unitary is not None:
            try:
                matrix = _read_unitary(file.path.parent / readout.unitary, 2 ** len(names))
            except InputError as error:
                faults.append(f"{file.at('tomography', 'readouts', index)}: {error}")
            else:
                sequences.append((Unitary(matrix),))
        elif readout.steps is not None:
            sequences.append(sequence_of(readout.steps, names))
        else:
            sequences.append(letter_pulses(readout.name))
    raise_all(faults)
    return sequences


def _read_unitary(path: Path, dimension: int) -> Array:
    remedy = f"Save a {dimension} × {dimension} unitary with numpy.save, or as text like 0.5-0.5j."
    try:
        if path.suffix.lower() == ".npy":
            stream = io.BytesIO(read_bytes(path, limits.LIST_BYTES))
            version = np.lib.format.read_magic(stream)
            header = {
                1: np.lib.format.read_array_header_1_0,
                2: np.lib.format.read_array_header_2_0,
            }
            if (shape := header[version[0]](stream)[0]) != (dimension, dimension):
                raise InputError(f"{path}: holds an array of shape {shape}. {remedy}")
            stream.seek(0)
            matrix = np.load(stream, allow_pickle=False).astype(complex)
        else:
            lines = read_text(path, limits.LIST_BYTES).replace("i", "j").split("\n")
            rows = [line.split("#")[0].replace(",", " ").split() for line in lines]
            matrix = np.array([[complex(entry) for entry in row] for row in rows if row])
    except InputError:
        raise
    except (ValueError, TypeError, KeyError, EOFError, SyntaxError, TokenError):
        raise InputError(f"{path}: is not a matrix of numbers. {remedy}") from None
    if matrix.shape != (dimension, dimension):
        raise InputError(f"{path}: holds an array of shape {matrix.shape}. {remedy}")
    with np.errstate(all="ignore"):
        if not np.abs(matrix @ matrix.conj().T - np.eye(dimension)).max() < 1e-3:
            raise InputError(f"{path}: the matrix is not unitary to 3 decimals. {remedy}")
    left, _, right = np.linalg.svd(matrix)  # printed digits leave it slightly off
    return np.asarray(left @ right)
