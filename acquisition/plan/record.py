"""plan.json: what a plan assumed and which rows it chose, so that a trial can forecast again."""

import json
from collections.abc import Sequence
from dataclasses import asdict, fields, is_dataclass
from pathlib import Path
from typing import Any

from acquisition.common import limits
from acquisition.common.errors import InputError
from acquisition.common.files import read_text
from acquisition.physics.sequence import Delay, Gradient, Lock, Pulse, Repeat
from acquisition.plan.runs import Run

FILE_NAME = "plan.json"
_FORMAT = 1
_KINDS = {kind.__name__: kind for kind in (Run, Pulse, Lock, Delay, Gradient, Repeat)}


def record_text(request: Any, runs: Sequence[Run]) -> str:
    """The file's text. `request` is a dataclass of plain values."""
    record = {"format": _FORMAT, "request": asdict(request), "runs": runs}
    return json.dumps(record, default=_plain, separators=(",", ":")) + "\n"


def read_record(path: Path) -> tuple[dict[str, Any], tuple[Run, ...]]:
    """The fields of the request, and the runs. Raises InputError if the file is damaged."""
    text = read_text(path, limits.RESULTS_BYTES)
    try:
        record = json.loads(text, object_hook=_restored)
        if record["format"] == _FORMAT and all(isinstance(run, Run) for run in record["runs"]):
            return dict(record["request"]), record["runs"]
    except (ValueError, TypeError, KeyError, RecursionError):
        pass
    raise InputError(
        f"{path}: is not as this version of nmrqpt plan writes it. Copy it from the plan's "
        "folder again, or remove it."
    )


def _plain(value: Any) -> Any:
    if not is_dataclass(value):
        return value.item()  # a NumPy scalar
    given = {f.name: v for f in fields(value) if (v := getattr(value, f.name)) != f.default}
    return {"is": type(value).__name__, **given}


def _restored(entries: dict[str, Any]) -> Any:
    values = {name: _tuples(value) for name, value in entries.items()}
    return _KINDS[values.pop("is")](**values) if "is" in values else values


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value
