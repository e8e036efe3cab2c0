"""A strict reader for JCAMP-DX parameter files such as acqus.

nmrglue's own loops forever on a file that was cut short, and accepts one without its end mark.
"""

import math
import re
from dataclasses import dataclass
from pathlib import Path

from acquisition.common import limits
from acquisition.common.errors import InputError
from acquisition.common.files import read_text

_RECORD = re.compile(r"^##([^=\n]*)=", re.MULTILINE)
_RANGE = re.compile(r"\s*\(\s*(\d{1,30})\s*\.\.\s*(\d{1,30})\s*\)")
_TOKEN = re.compile(r"<[^>]*>?|\$\$[^\n]*|(?:[^\s<$]|\$(?!\$))+")
_NUMBER = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_COPY_AGAIN = "Copy the data set from the spectrometer again."


@dataclass(frozen=True)
class Parameters:
    """The `##$NAME=` records of one file, each as its list of values."""

    path: Path
    values: dict[str, list[str]]
    remedy: str = _COPY_AGAIN

    def __contains__(self, name: str) -> bool:
        return bool(self.values.get(name))

    def text(self, name: str, default: str = "") -> str:
        """A string parameter, without its angle brackets."""
        return " ".join(self.values[name]).strip() if name in self else default

    def number(self, name: str, default: float | None = None, index: int | None = None) -> float:
        """A number, or one element of an array such as D. Without a default it is required."""
        values = self.values.get(name, [])
        if len(values) <= (index or 0):
            if default is None:
                raise InputError(f"{self.path}: the parameter {name} is missing. {self.remedy}")
            return default
        value = " ".join(values) if index is None else values[index]
        if not _NUMBER.fullmatch(value) or not math.isfinite(float(value)):
            raise InputError(f"{self.path}: {name} = {value[:40]!r} is not a number. {self.remedy}")
        return float(value)

    def integer(self, name: str, default: int | None = None) -> int:
        """A whole number."""
        value = self.number(name, default)
        if value != int(value):
            raise InputError(f"{self.path}: {name} = {value} is not a whole number. {self.remedy}")
        return int(value)


def read_parameters(path: Path, remedy: str = _COPY_AGAIN) -> Parameters:
    """Read a complete parameter file, or refuse it with `remedy`."""
    return parse_parameters(read_text(path, limits.PARAMETER_FILE_BYTES), path, remedy)


def parse_parameters(text: str, path: Path, remedy: str = _COPY_AGAIN) -> Parameters:
    """Parse the text of a parameter file; `path` is for messages."""
    pieces = _RECORD.split(text)
    names, bodies = pieces[1::2], pieces[2::2]
    if "END" not in names:
        raise InputError(
            f"{path}: ends without ##END=, so it is cut short or still being written. {remedy}"
        )
    values: dict[str, list[str]] = {}
    line = 1 + pieces[0].count("\n")
    for name, body in zip(names[: names.index("END")], bodies, strict=False):
        if name.startswith("$"):
            try:
                parsed = _values(body)
                if values.setdefault(name[1:].strip(), parsed) != parsed:
                    raise ValueError("has two values")
            except ValueError as error:
                raise InputError(f"{path}:{line}: {name[1:40]} {error}. {remedy}") from None
        line += body.count("\n")
    return Parameters(path, values, remedy)


def _values(body: str) -> list[str]:
    span = _RANGE.match(body)
    expected = int(span[2]) - int(span[1]) + 1 if span else None
    if expected is not None and expected > limits.ARRAY_VALUES:
        raise ValueError(f"claims {expected:,} values, above the limit of {limits.ARRAY_VALUES:,}")
    tokens = [t for t in _TOKEN.findall(body, span.end() if span else 0) if not t.startswith("$$")]
    if any(token.startswith("<") and not token.endswith(">") for token in tokens):
        raise ValueError("has a <string> that is never closed")
    if expected is not None and len(tokens) != expected:
        raise ValueError(f"has {len(tokens)} values instead of {expected}")
    return [token[1:-1] if token.startswith("<") else token for token in tokens]
