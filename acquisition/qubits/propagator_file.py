"""Read measured propagators from a JSON or NPZ file."""

import difflib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from math import isqrt
from pathlib import Path
from typing import Any

import numpy as np

from acquisition.common.errors import InputError, Notice
from acquisition.common.files import read_bytes, read_text
from acquisition.common.npz import unpack_npz
from nmrqpt.arrays import Array, as_array
from nmrqpt.bases import basis_names, pauli, spin_count
from nmrqpt.data.repeats import standard_errors
from nmrqpt.fit import LARGEST_DIMENSION
from nmrqpt.superoperators import from_real, to_real

_LIMIT_BYTES = 1 << 28
_TIME_UNITS = {"times": "", "times_s": "s", "times_ms": "ms", "times_us": "µs", "times_ns": "ns"}
_MAP_KEYS = ("propagators", "pauli_transfer_matrices")
_KEYS = (*_TIME_UNITS, *_MAP_KEYS, "basis", "hamiltonian", "sigma")
_FEW_REPEATS = 4


@dataclass(frozen=True, eq=False)
class PropagatorFile:
    """The arguments of `fit_generator`, with the mean taken over any repeats.

    unit: that of `times`, empty if the file does not say. noise_source: where `sigma` came from.
    """

    times: Array
    unit: str
    propagators: Array
    hamiltonian: Array
    sigma: Array | None
    noise_source: str
    notices: tuple[Notice, ...]


def read_propagators(
    path: Path, sigma: float | None = None, terms: Mapping[str, float] | None = None
) -> PropagatorFile:
    """`sigma` and the Pauli `terms` of H take the place of the file's own."""
    entries = _npz(path) if path.suffix.lower() == ".npz" else _json(path)
    try:
        return _interpret(entries, sigma, terms)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: {error}.") from None


def _json(path: Path) -> dict[str, Any]:
    text = read_text(path, _LIMIT_BYTES)
    try:
        entries = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path}: is not valid JSON ({error}). Give a JSON file, or one that ends in .npz."
        ) from None
    if not isinstance(entries, dict):
        raise InputError(f"{path}: expected an object with the keys times and propagators.")
    return entries


def _npz(path: Path) -> dict[str, Any]:
    remedy = "Save arrays of numbers with numpy.savez; pickled objects are never loaded."
    return unpack_npz(read_bytes(path, _LIMIT_BYTES), path, _LIMIT_BYTES, remedy, _KEYS)


def _interpret(
    entries: dict[str, Any], sigma: float | None, terms: Mapping[str, float] | None
) -> PropagatorFile:
    notices = [_unused(key) for key in entries if key not in _KEYS]
    time_key, map_key = _one_of(entries, tuple(_TIME_UNITS)), _one_of(entries, _MAP_KEYS)
    times = _numbers(entries[time_key], time_key)
    if times.ndim != 1:
        raise ValueError(f"{time_key}: expected a list of delays, got shape {times.shape}")
    maps = _numbers(entries[map_key], map_key)
    dimension = _dimension(maps, map_key, len(times))
    maps = maps.reshape(len(times), -1, *maps.shape[-2:])
    order = _order(entries.get("basis"), dimension, map_key)
    if map_key == "pauli_transfer_matrices":
        if np.abs(maps.imag).max() > 1e-8:
            raise ValueError(f"{map_key}: expected real entries; name superoperators `propagators`")
        maps = from_real(maps.real[..., order[:, None], order])

    repeats, errors, source = maps.shape[1], None, "the residuals"
    if sigma is not None:
        errors, source = np.array(sigma), "--sigma"
    elif entries.get("sigma") is not None:
        errors, source = _numbers(entries["sigma"], "sigma"), "the file"
        if errors.shape[-2:] == maps.shape[-2:]:
            errors = errors[..., order[:, None], order]
        elif errors.ndim > 1 and (np.diff(order) < 0).any():
            raise ValueError("sigma: with a `basis` in another order, give whole matrices")
    elif (scatter := standard_errors(to_real(maps[times.real > 0])[..., 1:, :])) is not None:
        errors, source = np.ones((len(times), *scatter.shape[1:])), f"{repeats} repeats"
        errors[times.real > 0] = scatter
        if repeats < _FEW_REPEATS:
            cause = f"{repeats} repeats give only rough standard errors, and so a rough p-value."
            notices.append(Notice("few-repeats", cause, "Give --sigma if you know the noise."))
    hamiltonian = _hamiltonian(terms or entries.get("hamiltonian"), dimension)
    return PropagatorFile(
        times, _TIME_UNITS[time_key], maps.mean(axis=1), hamiltonian, errors, source, tuple(notices)
    )


def _unused(key: str) -> Notice:
    near = difflib.get_close_matches(key, _KEYS, n=1)
    remedy = f"Did you mean {near[0]}?" if near else f"The keys are {', '.join(_KEYS)}."
    return Notice("unused-key", f"The key {key[:60]!r} is not used.", remedy)


def _one_of(entries: dict[str, Any], keys: tuple[str, ...]) -> str:
    present = [key for key in keys if key in entries]
    if len(present) != 1:
        found = ", ".join(repr(key[:40]) for key in list(entries)[:12]) or "none"
        found += ", ..." * (len(entries) > 12)
        raise ValueError(f"expected exactly one of the keys {', '.join(keys)}; it has {found}")
    return present[0]


def _numbers(value: Any, key: str) -> Array:
    """JSON has no complex numbers, so an array may be given as {"real": ..., "imag": ...}."""
    if not isinstance(value, dict):
        return as_array(value, key)
    if set(value) != {"real", "imag"}:
        raise ValueError(f"{key}: expected an array, or an object with the keys real and imag")
    real, imaginary = (as_array(value[part], f"{key}.{part}") for part in ("real", "imag"))
    if real.shape != imaginary.shape:
        raise ValueError(f"{key}: real has shape {real.shape}, but imag has {imaginary.shape}")
    return real + 1j * imaginary


def _dimension(maps: Array, key: str, delays: int) -> int:
    dimension = isqrt(maps.shape[-1]) if maps.ndim in (3, 4) and maps.size else 0
    if dimension < 2 or maps.shape[-2:] != (dimension**2,) * 2 or len(maps) != delays:
        raise ValueError(
            f"{key}: expected shape ({delays}, d², d²) or ({delays}, repeats, d², d²) for "
            f"{delays} delays, got {maps.shape}"
        )
    if dimension > LARGEST_DIMENSION:
        raise ValueError(f"{key}: d = {dimension} is above the limit of {LARGEST_DIMENSION}")
    if key == "pauli_transfer_matrices" and not spin_count(dimension):
        raise ValueError(f"{key}: d = {dimension} is not made of qubits; give `propagators`")
    return dimension


def _order(basis: Any, dimension: int, map_key: str) -> Array:
    """Where each of our basis operators stands in the file."""
    names = basis_names(dimension)
    if basis is None:
        return np.arange(len(names))
    if map_key == "propagators":
        raise ValueError("basis: goes with pauli_transfer_matrices; propagators are column-stacked")
    given = basis.tolist() if isinstance(basis, np.ndarray) else basis
    if not isinstance(given, list) or sorted(map(str, given)) != sorted(names):
        raise ValueError(f"basis: expected each Pauli name once, {names[0]} to {names[-1]}")
    return np.array([given.index(name) for name in names])


def _hamiltonian(value: Any, dimension: int) -> Array:
    matrix = np.zeros((dimension, dimension), dtype=complex)
    if value is None:
        return matrix
    if not isinstance(value, Mapping) or "real" in value:
        given = _numbers(value, "hamiltonian")
        if given.shape != matrix.shape:
            raise ValueError(f"hamiltonian: expected shape {matrix.shape}, got {given.shape}")
        return given
    if not (spins := spin_count(dimension)):
        raise ValueError(f"hamiltonian: d = {dimension} has no Pauli terms; give a matrix")
    for name, coefficient in value.items():
        if name not in basis_names(dimension):
            raise ValueError(
                f"hamiltonian: {name[:40]!r} is not a Pauli name such as {'Z'.ljust(spins, 'I')}"
            )
        if isinstance(coefficient, bool) or not isinstance(coefficient, int | float):
            raise ValueError(f"hamiltonian: the coefficient of {name} must be a number")
        matrix += as_array(coefficient, f"hamiltonian.{name}") * pauli(name)
    return matrix
