"""The matrices and state vectors that a protocol names: readouts, and the targets."""

import io
from collections.abc import Sequence
from pathlib import Path
from tokenize import TokenError

import numpy as np

from acquisition.common import limits
from acquisition.common.errors import InputError, raise_all
from acquisition.common.files import read_bytes, read_text
from acquisition.protocol.gates import GATE_NAMES, named_gate
from acquisition.protocol.load import ProtocolFile
from acquisition.protocol.schema import Gate, State
from nmrqpt.arrays import Array, dagger

# Three decimals, as matrices are printed.
_ROUNDING = 1e-3


def read_unitary(path: Path, dimension: int) -> Array:
    """(d, d) from a .npy or text file, made exactly unitary."""
    remedy = f"Save a {dimension} × {dimension} unitary with numpy.save, or as text like 0.5-0.5j."
    matrix = _read(path, [(dimension, dimension)], remedy)
    with np.errstate(all="ignore"):
        if not np.abs(matrix @ dagger(matrix) - np.eye(dimension)).max() < _ROUNDING:
            raise InputError(f"{path}: the matrix is not unitary to 3 decimals. {remedy}")
    left, _, right = np.linalg.svd(matrix)  # printed digits leave it slightly off
    return np.asarray(left @ right)


def read_targets(file: ProtocolFile) -> dict[tuple[str, int], Array]:
    """(d, d) by place in the tomography: each state's density matrix, and each gate's unitary."""
    plan, targets, faults = file.protocol.tomography, {}, []
    for place, entry in plan.prepared.items() if plan else ():
        try:
            if entry.target and isinstance(entry, State):
                targets[place] = _state(file, entry)
            elif entry.target and isinstance(entry, Gate):
                targets[place] = _gate(file, entry)
        except InputError as error:
            faults.append(f"{file.at('tomography', *place, 'target')}: {error}")
    raise_all(faults)
    return targets


def _state(file: ProtocolFile, state: State) -> Array:
    """With trace 1, unless it is given as a deviation: traceless, or with negative eigenvalues."""
    d = 2 ** len(file.protocol.spins)
    remedy = f"Give a state vector of {d} numbers, or a file with one or with a {d} × {d} matrix."
    if isinstance(state.target, str):
        shapes: list[tuple[int, ...]] = [(d,), (1, d), (d, 1), (d, d)]
        target = _read(file.path.parent / state.target, shapes, remedy)
    elif len(target := np.array(state.target)) != d:
        raise InputError(f"the target of {state.name} has {len(target)} numbers. {remedy}")
    if not 1e-50 < np.abs(target).max() < 1e50:
        raise InputError(f"the target of {state.name} is zero or not finite. {remedy}")
    matrix = np.outer(target, target.conj()) if target.size == d else target
    tolerance = 2 * _ROUNDING * np.linalg.norm(matrix)
    if np.abs(matrix - dagger(matrix)).max() > tolerance:
        raise InputError(f"the target of {state.name} is not Hermitian. {remedy}")
    values = np.linalg.eigvalsh(matrix := (matrix + dagger(matrix)) / 2)
    if np.ptp(values) < tolerance:
        raise InputError(f"the target of {state.name} is the identity, which NMR cannot see.")
    return np.asarray(matrix / values.sum() if values[0] > -tolerance else matrix)


def _gate(file: ProtocolFile, gate: Gate) -> Array:
    """The target on its spins, and the identity on the others."""
    assert gate.target is not None
    names = list(file.protocol.spins)
    spins, path = gate.spins or names, file.path.parent / gate.target
    unitary = named_gate(gate.target, len(spins))
    if unitary is None:
        try:
            unitary = read_unitary(path, 2 ** len(spins))
        except InputError as error:
            hint = "" if path.suffix else f" The gates known by name are {', '.join(GATE_NAMES)}."
            raise InputError(f"{error}{hint}") from None
    if (count := len(unitary).bit_length() - 1) != len(spins):
        remedy = f"Say which, controls first, like spins: [{', '.join(names[:count])}]."
        raise InputError(
            f"{gate.target} acts on {count} spin{'s' * (count > 1)}, not {len(spins)}. "
            + (remedy if count <= len(names) else "Choose another target.")
        )
    whole = np.kron(unitary, np.eye(2 ** (len(names) - count))).reshape([2] * (2 * len(names)))
    order = [[*spins, *(n for n in names if n not in spins)].index(name) for name in names]
    axes = [*order, *(len(names) + k for k in order)]
    return whole.transpose(axes).reshape(2 ** len(names), -1).astype(complex)


def _read(path: Path, shapes: Sequence[tuple[int, ...]], remedy: str) -> Array:
    try:
        if path.suffix.lower() == ".npy":
            stream = io.BytesIO(read_bytes(path, limits.LIST_BYTES))
            version = np.lib.format.read_magic(stream)
            header = {
                1: np.lib.format.read_array_header_1_0,
                2: np.lib.format.read_array_header_2_0,
            }
            if (shape := header[version[0]](stream)[0]) not in shapes:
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
    if matrix.shape not in shapes:
        raise InputError(f"{path}: holds an array of shape {matrix.shape}. {remedy}")
    return np.asarray(matrix)
