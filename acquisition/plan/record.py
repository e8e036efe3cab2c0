"""plan.json: what a plan assumed and which rows it chose, so that a trial can forecast again."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

from acquisition.common import limits
from acquisition.common.errors import InputError
from acquisition.common.files import read_text
from acquisition.physics.sequence import Delay, Gradient, Lock, Pulse, Repeat
from acquisition.plan.request import Request
from acquisition.plan.runs import Run

FILE_NAME = "plan.json"
_FORMAT = 1
_KINDS = {kind.__name__: kind for kind in (Request, Run, Pulse, Lock, Delay, Gradient, Repeat)}


def record_text(request: Request, runs: Sequence[Run]) -> str:
    """The file's text. Its checksum spares the reader from testing every value."""
    plan = _compact([request, runs])
    return f'{{"format":{_FORMAT},"sha256":"{_digest(plan)}","plan":{plan}}}\n'


def read_record(path: Path) -> tuple[Request, tuple[Run, ...]]:
    """The request and the runs. Raises InputError if the file is damaged or has been edited."""
    text = read_text(path, limits.RESULTS_BYTES)
    try:
        record = json.loads(text)
        plan = _compact(record["plan"])
        if record["format"] == _FORMAT and record["sha256"] == _digest(plan):
            request, runs = json.loads(plan, object_hook=_restored)
            return request, tuple(runs)
    except (ValueError, TypeError, KeyError, RecursionError):
        pass
    raise InputError(
        f"{path}: is not as this version of nmrqpt plan writes it. Copy it from the plan's "
        "folder again, or remove it."
    )


def _compact(value: Any) -> str:
    return json.dumps(value, default=_plain, separators=(",", ":"))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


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
