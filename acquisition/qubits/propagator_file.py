"""Measured propagators, from the entries of a JSON or NPZ file."""

import difflib
from collections.abc import Mapping
from dataclasses import dataclass
from math import isqrt
from pathlib import Path
from typing import Any

import numpy as np

from acquisition.common.errors import InputError, Notice
from nmrqpt.arrays import Array, as_array
from nmrqpt.bases import LARGEST_DIMENSION, basis_names, pauli, spin_count

_TIME_UNITS = {"times": "", "times_s": "s", "times_ms": "ms", "times_us": "µs", "times_ns": "ns"}
_REPRESENTATIONS = {
    "propagators": "auto",
    "pauli_transfer_matrices": "pauli",
    "choi_matrices": "choi",
    "kraus_operators": "kraus",
}
KEYS = (*_TIME_UNITS, *_REPRESENTATIONS, "basis", "hamiltonian", "sigma")
# With fewer, Student's t has no variance, so an entry's own scatter says next to nothing.
_FEW_REPEATS = 4


@dataclass(frozen=True, eq=False)
class PropagatorFile:
    """The arguments of `fit_generator`, with `hamiltonian` as the file has it.

    unit: that of `times`, empty if the file does not say. noise_source: where σ comes from.
    """

    times: Array
    unit: str
    channels: Array | list[Array]
    representation: str
    dimension: int
    hamiltonian: Any
    sigma: Array | None
    noise_source: str
    notices: tuple[Notice, ...]


def read_propagators(entries: dict[str, Any], path: Path, sigma: float | None) -> PropagatorFile:
    """Check a file's entries; `sigma` takes the place of its own. Raises InputError."""
    try:
        return _interpret(entries, sigma)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: {error}.") from None


def _interpret(entries: dict[str, Any], sigma: float | None) -> PropagatorFile:
    notices = [_unused(key) for key in entries if key not in KEYS]
    time_key, key = _one_of(entries, tuple(_TIME_UNITS)), _one_of(entries, tuple(_REPRESENTATIONS))
    times = _numbers(entries[time_key], time_key)
    if times.ndim != 1:
        raise ValueError(f"{time_key}: expected a list of delays, got shape {times.shape}")
    channels: Array | list[Array]
    if key == "kraus_operators":
        channels = _kraus(entries[key], len(times))
        dimension, repeats = channels[0].shape[-1], 1
        order = _order(entries.get("basis"), dimension, key)
    else:
        maps = _numbers(entries[key], key, gaps=True)
        dimension = _dimension(maps, key, len(times))
        if key == "pauli_transfer_matrices" and (np.abs(maps.imag) > 1e-8).any():
            raise ValueError(f"{key}: expected real entries; name superoperators `propagators`")
        order = _order(entries.get("basis"), dimension, key)
        channels = maps[..., order[:, None], order]
        differ = maps.ndim == 4 and (np.abs(np.diff(maps, axis=1)) > 1e-12).any()
        repeats = maps.shape[1] if differ else 1

    errors, source = None, "the residuals"
    if sigma is not None:
        errors, source = np.array(sigma), "--sigma"
    elif entries.get("sigma") is not None:
        errors, source = _numbers(entries["sigma"], "sigma", gaps=True), "the file"
        if errors.shape[-2:] == (len(order), len(order)):
            errors = errors[..., order[:, None], order]
        elif errors.ndim > 1 and (np.diff(order) < 0).any():
            raise ValueError("sigma: with a `basis` in another order, give whole matrices")
    elif repeats > 1:
        source = f"{repeats} repeats"
        if repeats < _FEW_REPEATS:
            cause = f"{repeats} repeats give only rough standard errors, and so a rough p-value."
            notices.append(Notice("few-repeats", cause, "Give --sigma if you know the noise."))
    return PropagatorFile(
        times,
        _TIME_UNITS[time_key],
        channels,
        _REPRESENTATIONS[key],
        dimension,
        entries.get("hamiltonian"),
        errors,
        source,
        tuple(notices),
    )


def _kraus(value: Any, delays: int) -> list[Array]:
    """(k, d, d) for each delay; k may differ among them."""
    key = "kraus_operators"
    listed = value if isinstance(value, list) else np.atleast_1d(_numbers(value, key))
    channels = [_numbers(each, f"{key}[{m}]") for m, each in enumerate(listed)]
    dimension = channels[0].shape[-1] if channels and channels[0].ndim else 0
    square = all(each.shape[1:] == (dimension, dimension) for each in channels)
    if len(channels) != delays or not square or not 2 <= dimension <= LARGEST_DIMENSION:
        raise ValueError(
            f"{key}: expected operators of shape (k, d, d) for each of {delays} delays, with d "
            f"from 2 to {LARGEST_DIMENSION}"
        )
    return channels


def _unused(key: str) -> Notice:
    near = difflib.get_close_matches(key, KEYS, n=1)
    remedy = f"Did you mean {near[0]}?" if near else f"The keys are {', '.join(KEYS)}."
    return Notice("unused-key", f"The key {key[:60]!r} is not used.", remedy)


def _one_of(entries: dict[str, Any], keys: tuple[str, ...]) -> str:
    present = [key for key in keys if key in entries]
    if len(present) != 1:
        shown = [repr(key[:40]) for key in list(entries)[:12]]
        found = ", ".join(shown if len(shown) == len(entries) else [*shown, "..."]) or "none"
        raise ValueError(f"expected exactly one of the keys {', '.join(keys)}; it has {found}")
    return present[0]


def _numbers(value: Any, key: str, gaps: bool = False) -> Array:
    """JSON has no complex numbers, so an array may be given as {"real": ..., "imag": ...}.

    With `gaps`, null and NaN stand for entries that were not measured.
    """
    if isinstance(value, list) and value and all(isinstance(each, dict) for each in value):
        value = [_numbers(each, f"{key}[{k}]", gaps) for k, each in enumerate(value)]
    if not isinstance(value, dict):
        return as_array(value, key, gaps)
    if set(value) != {"real", "imag"}:
        raise ValueError(f"{key}: expected an array, or an object with the keys real and imag")
    real, imaginary = (as_array(value[part], f"{key}.{part}", gaps) for part in ("real", "imag"))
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
    if map_key != "pauli_transfer_matrices":
        raise ValueError(f"basis: goes only with pauli_transfer_matrices, not with {map_key}")
    given = basis.tolist() if isinstance(basis, np.ndarray) else basis
    if not isinstance(given, list) or sorted(map(str, given)) != sorted(names):
        raise ValueError(f"basis: expected each Pauli name once, {names[0]} to {names[-1]}")
    return np.array([given.index(name) for name in names])


def first_guess(value: Any, dimension: int) -> Array:
    """H (d, d) from a matrix, from Pauli terms, or zero from None. Raises ValueError."""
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
