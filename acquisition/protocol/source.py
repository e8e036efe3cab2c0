"""YAML text as plain strings, lists and dicts, with the line of everything.

No scalar is given a type here. YAML 1.1 would read `010` as 8, `no` as false and `1e-3` as text,
and would keep the last of two equal keys without a word.
"""

import re
from dataclasses import dataclass, field
from pathlib import Path

import yaml

from acquisition import limits
from acquisition.errors import InputError

Place = tuple[str | int, ...]

_COUNTING_KEYS = ("expnos", "reference", "rows", "inputs", "spins")


@dataclass
class Source:
    """A parsed file, and the faults found in it so far as (line, message)."""

    path: Path
    content: object = None
    lines: dict[Place, int] = field(default_factory=dict)
    faults: list[tuple[int, str]] = field(default_factory=list)

    def line(self, place: Place) -> int:
        """The line of a place, or of the nearest thing that encloses it."""
        known: Place = ()
        for part in place:
            if (*known, part) in self.lines:
                known = (*known, part)
        return self.lines.get(known, 1)

    def fault(self, place: Place, message: str) -> None:
        """Note a fault and go on, so that all are reported at once."""
        self.faults.append((self.line(place), message))

    def raise_faults(self) -> None:
        """Raise one error with a `file:line: message` for each fault, if there are any."""
        if self.faults:
            faults = sorted(dict.fromkeys(self.faults), key=lambda fault: fault[0])
            raise InputError("\n".join(f"{self.path}:{line}: {text}" for line, text in faults))


def parse_source(text: str, path: Path) -> Source:
    """Parse YAML within the limits on depth and size."""
    # Word processors and web pages put these where a space was typed.
    text = re.sub("[\u00a0\u2009\u202f]", " ", text).replace("\ufeff", "").rstrip("\x1a")
    source = Source(path)
    try:
        depth = 0
        for count, event in enumerate(yaml.parse(text, yaml.BaseLoader)):
            depth += isinstance(event, yaml.CollectionStartEvent)
            depth -= isinstance(event, yaml.CollectionEndEvent)
            _check_limits(path, event.start_mark.line + 1, depth, count)
        root = yaml.compose(text, yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        raise InputError(_syntax_message(error, text, path)) from None
    except yaml.YAMLError as error:
        line = text.count("\n", 0, getattr(error, "position", 0)) + 1
        raise InputError(
            f"{path}:{line}: has a control character, so it is not plain text. "
            "Save the protocol as UTF-8 text."
        ) from None
    if root is not None:
        source.lines[()] = root.start_mark.line + 1
        source.content = _Walk(source).convert(root, ())
    return source


def _check_limits(path: Path, line: int, depth: int, count: int) -> None:
    if depth > limits.YAML_DEPTH or count > limits.YAML_NODES:
        raise InputError(
            f"{path}:{line}: is above the limits of {limits.YAML_DEPTH} levels of nesting and "
            f"{limits.YAML_NODES:,} items, aliases expanded. Write the protocol out plainly."
        )


def _syntax_message(error: yaml.MarkedYAMLError, text: str, path: Path) -> str:
    mark = error.problem_mark
    if error.context_mark and re.search("flow|quoted|simple key", error.context or ""):
        mark = error.context_mark
    line = mark.line if mark else 0
    typed = "".join(text.split("\n")[line : line + 1])
    if "\t" in typed:
        remedy = "Use spaces instead of tabs."
    elif "\\" in typed and '"' in typed:
        remedy = "Put a Windows path in single quotes, or write it with /."
    elif "mapping values" in (error.problem or ""):
        remedy = "Check the indentation, and put text that holds a colon in quotes."
    else:
        remedy = "Check the indentation, brackets and quotes here."
    return f"{path}:{line + 1}: is not valid YAML ({error.problem}). {remedy}"


@dataclass
class _Walk:
    source: Source
    visited: int = 0

    def convert(self, node: yaml.Node, place: Place) -> object:
        self.visited += 1
        _check_limits(self.source.path, node.start_mark.line + 1, len(place), self.visited)
        if isinstance(node, yaml.SequenceNode):
            items = node.value
            if not (place and place[-1] in _COUNTING_KEYS):
                for left, right in zip(items, items[1:], strict=False):  # noqa: RUF007
                    self._decimal_comma(left, right)
            for index, item in enumerate(items):
                self.source.lines[(*place, index)] = item.start_mark.line + 1
            return [self.convert(item, (*place, index)) for index, item in enumerate(items)]
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, place)
        return None if node.style is None and node.value in ("", "~", "null") else node.value

    def _mapping(self, node: yaml.MappingNode, place: Place) -> dict[str, object]:
        inherited: dict[str, object] = {}
        own: dict[str, object] = {}
        previous = None
        for key, value in node.value:
            line = key.start_mark.line + 1
            if previous is not None and self._decimal_comma(previous, key):
                continue
            previous = value
            if not isinstance(key, yaml.ScalarNode):
                self.source.faults.append((line, "a key must be a plain name"))
            elif key.value == "<<" and isinstance(
                base := self.convert(value, (*place, "<<")), dict
            ):
                inherited |= base
            elif key.value in own:
                first = self.source.lines[(*place, key.value)]
                message = f"duplicate key {key.value!r}, first on line {first}; keep one of them"
                self.source.faults.append((line, message))
            else:
                self.source.lines[(*place, key.value)] = line
                own[key.value] = self.convert(value, (*place, key.value))
        # A key left empty is a key not given.
        return {key: value for key, value in (inherited | own).items() if value is not None}

    def _decimal_comma(self, left: yaml.Node, right: yaml.Node) -> bool:
        """Inside brackets, YAML splits `0,4 s` into `0` and `4 s`."""
        if not (
            isinstance(left, yaml.ScalarNode)
            and isinstance(right, yaml.ScalarNode)
            and right.start_mark.index == left.end_mark.index + 1
            and re.fullmatch(r"[+−-]?[0-9]+", left.value)
            and re.fullmatch(r"[0-9]+(?![0-9.]).*", right.value)
        ):
            return False
        typed = f"{left.value},{right.value}"
        message = (
            f"{typed!r} looks like a decimal comma; write {typed.replace(',', '.', 1)!r}, "
            "or put a space after the comma if these are two values"
        )
        self.source.faults.append((left.start_mark.line + 1, message))
        return True
