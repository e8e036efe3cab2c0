"""From a file to a checked protocol, with all of its faults reported at once."""

import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from acquisition.common import limits
from acquisition.common.errors import Notice
from acquisition.common.files import decode, read_bytes
from acquisition.physics.sequence import Steps
from acquisition.protocol.references import check_references
from acquisition.protocol.schema import Protocol
from acquisition.protocol.source import Place, Source, parse_source

_EXPECTED = {
    "list_type": "a list, like [a, b]",
    "dict_type": "keys with values, like {key: value}",
    "model_type": "keys with values, like {key: value}",
    "string_type": "text",
    "string_too_short": "a name, not nothing",
}
_HOMES: dict[Place, str] = {
    (): "at the top level",
    ("tomography",): "under tomography",
    ("fit",): "under fit",
}
# Words that mean a key without looking like it.
_SYNONYMS = {
    "version": "protocol",
    "name": "title",
    "ppm": "shift",
    "isotope": "nucleus",
    "times": "delays",
    "angle": "pulse",
    "flip": "pulse",
    "duration": "length",
    "type": "kind",
    "spin": "inverted",
    "echo": "refocus",
}


@dataclass(frozen=True)
class ProtocolFile:
    """A valid protocol, its text, and the way back to its lines.

    code_page: what the text was taken to be, if it was not Unicode.
    stored_readouts: by observed nucleus, the readouts that it left to the stored pulse programs.
    saved: False for a draft that has yet to be written to its `path`.
    lacking: under --partial, each incomplete EXPNO that is taken, and the rows that it lacks.
    """

    protocol: Protocol
    text: str
    source: Source
    code_page: str | None = None
    stored_readouts: dict[str, list[Steps]] = field(default_factory=dict)
    saved: bool = True
    lacking: dict[int, set[int]] = field(default_factory=dict)

    @property
    def path(self) -> Path:
        """Where it was read from."""
        return self.source.path

    def at(self, *place: str | int) -> str:
        """`file:line` of a key, to begin a message with."""
        return f"{self.path}:{self.source.line(place)}"

    def encoding_notices(self, garbled_only: bool) -> list[Notice]:
        """A line whose letters depend on the code page; if asked, only one that looks wrong."""
        # In a unit a wrong guess is refused, and in a comment it does no harm.
        lines = (re.sub(r"(^|\s)#.*", "", line).strip() for line in self.text.split("\n"))
        pattern = "[\x80-\u2122]{3}|\ufffd" if garbled_only else "[^\x00-\x7fµ°]"
        example = next((line for line in lines if re.search(pattern, line)), None)
        if not (self.code_page and example):
            return []
        cause = f"The protocol is not UTF-8, and was read as {self.code_page}: {example[:80]!r}."
        return [Notice("encoding-assumed", cause, "If you typed otherwise, save it as UTF-8.")]


def load_protocol(path: str | os.PathLike[str]) -> ProtocolFile:
    """Read and check a protocol."""
    text, code_page = decode(read_bytes(Path(path), limits.PROTOCOL_BYTES), Path(path))
    return replace(parse_protocol(text, Path(path)), code_page=code_page)


def parse_protocol(text: str, path: Path) -> ProtocolFile:
    """Check the text of a protocol; `path` is for messages and relative file names."""
    source = parse_source(text, path)
    protocol = check_source(source)
    source.raise_faults()
    assert protocol is not None
    return ProtocolFile(protocol, text, source)


def check_source(source: Source) -> Protocol | None:
    """Note every fault in the source. The result can be trusted only if there is none."""
    if not isinstance(source.content, dict):
        source.fault((), "is not a protocol; start from one that `nmrqpt protocols` lists")
        return None
    check_references(source)
    try:
        return Protocol.model_validate(source.content)
    except ValidationError as error:
        for place, message in _messages(error.errors(), set(source.explained)):
            source.fault(place, message)
    return None


def _messages(errors: list[ErrorDetails], meant: set[Place]) -> Iterator[tuple[Place, str]]:
    for error in errors:
        place = error["loc"]
        if error["type"] == "extra_forbidden":
            keys = _keys_at(place[:-1])
            key = str(place[-1])
            homes = [home for home in _HOMES if key in _keys_at(home)]
            if homes and len(place) <= 2:
                meant.add((*homes[0], key))
                hint = f"it belongs {_HOMES[homes[0]]}, so check its indentation"
            elif guess := _closest(key, keys):
                meant.add((*place[:-1], guess))
                hint = f"did you mean {guess!r}?"
            else:
                hint = f"the keys here are {', '.join(keys)}"
            yield place, f"unknown key {_dotted(place)!r}; {hint}"
    for error in errors:
        if error["type"] != "extra_forbidden" and error["loc"] not in meant:
            yield error["loc"], f"{_dotted(error['loc'])}: {_explained(error)}"


def _explained(error: ErrorDetails) -> str:
    kind, context = error["type"], error.get("ctx", {})
    if kind == "missing":
        return "is missing; add it"
    if kind == "value_error":
        return str(context["error"])
    if kind == "literal_error":
        choices = re.findall(r"'([^']*)'", context["expected"])
        guess = _closest(str(error["input"]), choices)
        hint = f"did you mean {guess!r}?" if guess else f"use one of {', '.join(choices)}"
        return f"{str(error['input'])[:60]!r} is not known; {hint}"
    if kind == "too_long":
        count = context.get("actual_length") or len(error["input"])
        return f"has {count} entries, above the limit of {context['max_length']}; remove some"
    if kind == "too_short":
        return (
            f"needs at least {context['min_length']}, and has {context['actual_length']}; add more"
        )
    if kind in _EXPECTED:
        return f"expected {_EXPECTED[kind]}"
    return error["msg"][0].lower() + error["msg"][1:]


def _closest(word: str, choices: Iterable[str]) -> str | None:
    word, choices = word.lower()[:60], list(choices)
    if _SYNONYMS.get(word) in choices:
        return _SYNONYMS[word]
    matches = get_close_matches(word, choices, n=1, cutoff=0.6)
    return matches[0] if matches else None


def _dotted(place: Place) -> str:
    return "".join(f"[{p + 1}]" if isinstance(p, int) else f".{p[:60]}" for p in place).lstrip(".")


def _keys_at(place: Place) -> list[str]:
    model: type[BaseModel] = Protocol
    named_next = False
    for part in place:
        if isinstance(part, str) and not named_next and part in model.model_fields:
            named_next = model is Protocol and part in ("spins", "groups", "sequences")
            model = _model_in(model.model_fields[part].annotation) or model
        else:
            named_next = False
    return list(model.model_fields)


def _model_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_in, get_args(annotation))), None)
