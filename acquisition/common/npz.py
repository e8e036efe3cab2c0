"""Reading NPZ archives that may be damaged, enormous or pickled."""

import io
import zipfile
import zlib
from collections.abc import Container
from pathlib import Path

import numpy as np

from acquisition.common.errors import InputError
from nmrqpt.arrays import Array

# What zipfile and NumPy raise for archives that are cut short, encrypted or not archives at all.
_DAMAGED = (
    ValueError,
    OSError,
    EOFError,
    MemoryError,
    RuntimeError,
    zipfile.BadZipFile,
    zlib.error,
)


def unpack_npz(
    raw: bytes, path: Path, limit_bytes: int, remedy: str, wanted: Container[str] | None = None
) -> dict[str, Array]:
    """The arrays in the bytes of an NPZ file, by name. Pickled objects are never loaded.

    A member that is not `wanted` is left packed, and comes back as an empty array.
    Raises InputError, with `path` and `remedy`, if the archive is damaged, holds a pickle, or
    would unpack to more than `limit_bytes`.
    """
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            if sum(member.file_size for member in archive.infolist()) > limit_bytes:
                raise ValueError(f"it unpacks to more than {limit_bytes:,} bytes")
        with np.load(io.BytesIO(raw), allow_pickle=False) as arrays:
            return {
                name: np.asarray(arrays[name]) if wanted is None or name in wanted else np.empty(0)
                for name in arrays.files
            }
    except _DAMAGED as error:
        raise InputError(f"{path}: is not an archive of plain arrays ({error}). {remedy}") from None
