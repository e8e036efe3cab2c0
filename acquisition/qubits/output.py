"""Where `nmrqpt fit` may write: over an earlier result, and never over measurements."""

import re
from pathlib import Path

from acquisition.common.errors import InputError
from acquisition.common.files import raw_data_at, reading

# How the JSON of every release begins.
_EARLIER_RESULT = re.compile(rb'\s*\{\s*"format":.{0,200}"accepted":', re.DOTALL)
_MEASUREMENTS = re.compile(rb'"(propagators|\w+_matrices|kraus_operators)"\s*:')
# No result is larger, not even that of four spins.
_LARGEST_RESULT_BYTES = 1 << 26


def check_output(target: Path, option: str, source: Path) -> None:
    """Raise InputError if writing `target`, named by --out or --plot, could destroy data."""
    with reading(target):
        if raw := raw_data_at(target.parent):
            problem = f"lies among the raw data in {raw}, which are never touched"
        elif not target.is_file():
            return
        elif target.samefile(source):
            problem = "is the input"
        elif option == "--out" and _may_hold_data(target):
            problem = "exists, and may hold measurements"
        else:
            return
    raise InputError(f"{target}: {problem}. Choose another name for {option}.")


def _may_hold_data(path: Path) -> bool:
    """Data come under any name. Only an empty file, a result, or JSON without them is safe."""
    if path.stat().st_size > _LARGEST_RESULT_BYTES:
        return True
    content = path.read_bytes().replace(b"\0", b"")  # which makes ASCII of UTF-16
    if path.suffix.lower() == ".json":
        return bool(_MEASUREMENTS.search(content))
    return bool(path.stat().st_size) and not _EARLIER_RESULT.match(content)
