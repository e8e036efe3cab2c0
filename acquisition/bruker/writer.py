"""Write a data set as a console would. nmrglue's writer truncates and does not pad."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from acquisition.bruker.header import BLOCK_BYTES
from acquisition.common.files import write_files
from nmrqpt.arrays import Array

Value = float | str | Sequence[float] | Sequence[str]


@dataclass(frozen=True)
class Storage:
    """How numbers are stored. With `exponent` None, NC is chosen to use the range of int32."""

    floats: bool = False
    big_endian: bool = False
    exponent: int | None = None
    audit: bool = True


def parameter_text(values: Mapping[str, Value]) -> str:
    """A JCAMP-DX parameter file."""
    lines = ["##TITLE= Parameter file, nmrqpt simulator", "##JCAMPDX= 5.0", "##ORIGIN= simulated"]
    for name, value in sorted(values.items()):
        if isinstance(value, str):
            lines.append(f"##${name}= <{value}>")
        elif isinstance(value, Sequence):
            entries = (f"<{v}>" if isinstance(v, str) else f"{v:.15g}" for v in value)
            lines += [f"##${name}= (0..{len(value) - 1})", " ".join(entries)]
        else:
            lines.append(f"##${name}= {value:.15g}")
    return "\n".join([*lines, "##END=", ""])


def write_experiment(
    folder: Path,
    fids: Array,
    parameters: Mapping[str, Value],
    storage: Storage | None = None,
    extra_files: Mapping[str, str] | None = None,
) -> None:
    """Write `fid` for a (points,) array or `ser` for (rows, points), with acqus and the rest.

    `parameters` gives at least SW_h, SFO1, BF1, NUC1 and the filter; the layout's own are added.
    """
    storage = storage or Storage()
    values = np.ascontiguousarray(np.atleast_2d(fids), dtype=np.complex128).view(np.float64)
    exponent = storage.exponent
    if exponent is None:
        exponent = 0 if storage.floats else int(np.log2(max(np.abs(values).max(), 1))) - 28
    values = values / 2.0**exponent
    kind = "f8" if storage.floats else "i4"
    words = (values if storage.floats else np.rint(values)).astype("<" + kind)
    padding = -words[0].nbytes % BLOCK_BYTES // words.itemsize
    stored = np.pad(words, ((0, 0), (0, padding))).astype("<>"[storage.big_endian] + kind)

    layout = {
        "AQ_mod": 3,
        "BYTORDA": int(storage.big_endian),
        "DTYPA": 2 * storage.floats,
        "NC": exponent,
        "PARMODE": fids.ndim - 1,
        "TD": words.shape[1],
    }
    files: dict[str, bytes | str] = {"ser" if fids.ndim == 2 else "fid": stored.tobytes()}
    files.update(extra_files or {})
    if fids.ndim == 2:
        files["acqu2"] = files["acqu2s"] = parameter_text({"TD": len(words)})
    files["acqus"] = parameter_text({**layout, **parameters})
    if storage.audit:
        files["audita.txt"] = _audit_text(words, fids.ndim)
    write_files({folder / name: content for name, content in files.items()})


def _audit_text(words: Array, dimensions: int) -> str:
    digest = hashlib.md5(words.tobytes(), usedforsecurity=False).digest().hex(" ").upper()
    size = " * ".join(str(n) for n in words.shape[::-1][:dimensions])
    return (
        "##TITLE= Audit trail, nmrqpt simulator\n##JCAMPDX= 5.01\n"
        "##AUDIT TRAIL=  $$ (NUMBER, WHEN, WHO, WHERE, PROCESS, VERSION, WHAT)\n"
        "(   1,<>,<>,<>,<simulator>,<>,\n      <created by zg\n"
        f"       data hash MD5: {size}\n       {digest}>)\n##END=\n"
    )
