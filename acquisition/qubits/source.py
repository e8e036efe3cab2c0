"""Tell what a file for `nmrqpt fit` holds, read it, and fit it."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from acquisition.common.errors import InputError
from acquisition.common.files import decode, read_bytes
from acquisition.common.npz import unpack_npz
from acquisition.qubits.count_file import CountFile, read_counts
from acquisition.qubits.propagator_file import (
    KEYS,
    PropagatorFile,
    first_guess,
    read_propagators,
)
from nmrqpt import Fit, fit_counts, fit_generator

Source = CountFile | PropagatorFile

# Four spins at a hundred delays, as JSON.
_LIMIT_BYTES = 1 << 28
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_source(path: Path, sigma: float | None = None) -> Source:
    """Propagators from JSON or NPZ, or counts from CSV. `sigma` replaces the file's own.

    Raises InputError for a file that cannot be read as either.
    """
    raw, suffix = read_bytes(path, _LIMIT_BYTES), path.suffix.lower()
    if suffix == ".npz":
        remedy = "Save arrays of numbers with numpy.savez; pickled objects are never loaded."
        return read_propagators(unpack_npz(raw, path, _LIMIT_BYTES, remedy, KEYS), path, sigma)
    if raw.startswith(_WORKBOOKS):
        raise InputError(
            f"{path}: is a workbook or an archive. Save counts as CSV, or end the name of NumPy's "
            "arrays in .npz."
        )
    text = decode(raw, path)[0]
    if suffix == ".json" or text.lstrip().startswith("{"):
        return read_propagators(_json(text, path), path, sigma)
    if sigma is not None:
        raise InputError(f"{path}: holds counts, which give their own noise. Leave out --sigma.")
    return read_counts(text, path)


def fit_source(source: Source, terms: Mapping[str, float], **options: Any) -> Fit:
    """The fit of a file. The Pauli `terms` of H replace the file's first guess.

    `options` and the ValueErrors are those of `fit_generator` and `fit_counts`.
    """
    if isinstance(source, CountFile):
        return fit_counts(source.rows, first_guess(terms, 2 ** source.rows[0].qubits), **options)
    return fit_generator(
        source.times,
        source.channels,
        first_guess(terms or source.hamiltonian, source.dimension),
        sigma=source.sigma,
        representation=source.representation,
        **options,
    )


def _json(text: str, path: Path) -> dict[str, Any]:
    try:
        entries = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path}: is not valid JSON ({error}). Give a JSON file, or one that ends in .npz or "
            ".csv."
        ) from None
    if not isinstance(entries, dict):
        raise InputError(f"{path}: expected an object with the keys times and propagators.")
    return entries
