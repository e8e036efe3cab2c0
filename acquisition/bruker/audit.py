"""What audita.txt says about the last acquisition, and its checksum of the data."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from acquisition.common import limits
from acquisition.common.files import read_text

_ENTRY = re.compile(r"^\(\s*\d+\s*,", re.MULTILINE)
_HASH = re.compile(r"data hash MD5:([0-9KM* ]{1,60})\n\s*((?:[0-9A-Fa-f]{2}\s*){16})")


@dataclass(frozen=True)
class Audit:
    """`md5` covers the first `shape` values (TD, rows), unpadded and little-endian."""

    state: Literal["finished", "running", "stopped"]
    md5: str | None = None
    shape: tuple[int, ...] = ()
    completed: bool = False  # said in so many words, as TopSpin does from version 3.7 on

    @property
    def rows(self) -> int | None:
        """The rows that the checksum covers."""
        return math.prod(self.shape[1:]) if self.md5 and self.shape else None


def read_audit(folder: Path) -> Audit | None:
    """The audit trail from the last acquisition on, or None if there is none."""
    path = folder / "audita.txt"
    if not path.is_file():
        return None
    entries = _ENTRY.split(read_text(path, limits.PARAMETER_FILE_BYTES))[1:]
    starts = [
        index
        for index, entry in enumerate(entries)
        if "created by" in entry or "acquisition in progress" in entry
    ]
    entries = entries[starts[-1] :] if starts else entries
    if starts and "created by" not in entries[0]:
        return Audit("running")
    stopped = bool(starts) and "terminated by" in entries[0]
    state: Literal["finished", "stopped"] = "stopped" if stopped else "finished"
    # Commands such as convdta rewrite the data, and log a newer checksum.
    hashes = _HASH.findall("".join(entries))
    if not hashes:
        return Audit(state)
    size, digest = hashes[-1]
    factors = {"": 1, "K": 1 << 10, "M": 1 << 20}
    shape = tuple(int(n) * factors[k] for n, k in re.findall(r"(\d+)([KM]?)", size))
    completed = not stopped and "completed at" in entries[0]
    return Audit(state, "".join(digest.split()).lower(), shape, completed)
