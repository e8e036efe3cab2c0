"""YAML text as plain strings, lists and dicts, with the line of everything.

No scalar is given a type here. YAML 1.1 would read `010` as 8, `no` as false and `1e-3` as text,
and would keep the last of two equal keys without a word.
"""

import re
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any

import yaml

from acquisition.common import limits
from acquisition.common.errors import InputError, raise_all

Place = tuple[str | int, ...]

_COUNTING_KEYS = ("expnos", "reference", "rows", "inputs", "spins", "target")
# Left empty, as when all of their entries are commented out, these are simply not given.
_MAY_BE_EMPTY = (
    "title",
    "groups",
    "couplings",
    "molecule",
    "distances",
    "sequences",
    "skip",
    "states",
    "gates",
    "experiments",
    "fit",
    "checks",
    "reports",
)
_NULLS = ("~", "null", "Null", "NULL")


@dataclass
class Source:
    """A parsed file, and the faults found in it so far as (line, message).

    misread: the places whose content is not what was meant, for a fault found while reading.
    explained: the keys whose absence has been reported already.
    """

    path: Path
    content: object = None
    lines: dict[Place, int] = field(default_factory=dict)
    faults: list[tuple[int, str]] = field(default_factory=list)
    misread: set[Place] = field(default_factory=set)
    explained: set[Place] = field(default_factory=set)

    def get(self, place: Place) -> Any:
        """The content at a place, or None."""
        value: Any = self.content
        for part in place:
            if isinstance(value, dict):
                value = value.get(part)
            else:
                value = value[part] if isinstance(value, list) and isinstance(part, int) else None
        return value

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

    def messages(self) -> list[str]:
        """A `file:line: message` for each fault, in the order of the lines."""
        faults = sorted(self.faults, key=lambda fault: fault[0])
        return [f"{self.path}:{line}: {text}" for line, text in faults]

    def raise_faults(self) -> None:
        """Raise one error with all faults, if there are any."""
        raise_all(self.messages())


def parse_source(text: str, path: Path) -> Source:
    """Parse YAML within the limits on depth and size."""
    # Word processors and web pages put these where a space was typed.
    text = re.sub("[\u00a0\u2009\u202f]", " ", text).rstrip("\x1a")
    text = re.sub("[\ufeff\u200b]", "", text)
    text = "\n".join(map(_without_tabs, text.split("\n")))
    source = Source(path)
    try:
        depth, line = 0, 1
        for count, event in enumerate(yaml.parse(text, yaml.BaseLoader)):
            depth += isinstance(event, yaml.CollectionStartEvent)
            depth -= isinstance(event, yaml.CollectionEndEvent)
            line = event.start_mark.line + 1 if event.start_mark else line
            _check_limits(path, line, depth, count)
        documents = [node for node in yaml.compose_all(text, yaml.BaseLoader) if node.value]
    except InputError:
        raise
    except (ValueError, OverflowError):
        raise InputError(
            f"{path}:{line}: from here on, a backslash in double quotes stands for no character. "
            "Use single quotes."
        ) from None
    except yaml.MarkedYAMLError as error:
        raise InputError(_syntax_message(error, text, path)) from None
    except yaml.YAMLError as error:
        line = text.count("\n", 0, getattr(error, "position", 0)) + 1
        raise InputError(
            f"{path}:{line}: has a control character, so it is not plain text. "
            "Save the protocol as UTF-8 text."
        ) from None
    if documents:
        source.lines[()] = documents[0].start_mark.line + 1
        source.content = _Walk(source).convert(documents[0], ())
    for extra in documents[1:2]:
        message = "a second document begins after ---; keep one protocol in each file"
        source.faults.append((extra.start_mark.line + 1, message))
    return source


def _without_tabs(line: str) -> str:
    """YAML forbids tabs only in indentation, whose depth they leave open; PyYAML, everywhere."""
    body = line.lstrip(" \t")
    indent = line[: len(line) - len(body)] if body[:1] not in ("", "#") else ""
    return indent + body.replace("\t", " ") if indent else line.replace("\t", " ")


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
    elif typed.startswith("```"):
        remedy = "Remove the ``` lines that came with the pasted text."
    elif "\\" in typed and '"' in typed:
        remedy = "Put a Windows path in single quotes, or write it with /."
    elif "alias" in f"{error.context} {error.problem}" or "start any token" in str(error.problem):
        remedy = "Put text that begins with *, @, % or ` in quotes."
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
        # A long text counts as many items, since an alias repeats all of it.
        self.visited += 1 + len(node.value) // 100
        _check_limits(self.source.path, node.start_mark.line + 1, len(place), self.visited)
        if isinstance(node, yaml.SequenceNode):
            items = node.value
            if not (place and place[-1] in _COUNTING_KEYS):
                for left, right in pairwise(items):
                    self._split_number(left, right, place)
            for index, item in enumerate(items):
                self.source.lines[(*place, index)] = item.start_mark.line + 1
            return [self.convert(item, (*place, index)) for index, item in enumerate(items)]
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, place)
        return _text(node)

    def _fault(self, node: yaml.Node, place: Place, message: str) -> None:
        self.source.faults.append((node.start_mark.line + 1, message))
        self.source.misread.add(place)

    def _mapping(self, node: yaml.MappingNode, place: Place) -> dict[str, object]:
        inherited: dict[str, object] = {}
        own: dict[str, object] = {}
        previous = None
        for key, value in node.value:
            if previous is not None and self._split_number(previous, key, place):
                continue
            previous = value
            if not isinstance(key, yaml.ScalarNode):
                self._fault(key, place, "a key must be a plain name; check the brackets here")
            elif (name := str(self.convert(key, place))) == "<<":
                merged = self.convert(value, (*place, name))
                for base in merged if isinstance(merged, list) else [merged]:
                    if isinstance(base, dict):
                        inherited = base | inherited
                    else:
                        self._fault(key, place, "<< takes keys with values; remove it")
            elif name in own:
                first = self.source.lines[(*place, name)]
                message = f"duplicate key {name[:60]!r}, first on line {first}; keep one of them"
                self._fault(key, (*place, name), message)
            else:
                self.source.lines[(*place, name)] = key.start_mark.line + 1
                own[name] = self._value(key, value, (*place, name))
        return {key: value for key, value in (inherited | own).items() if value is not None}

    def _value(self, key: yaml.Node, node: yaml.Node, place: Place) -> object:
        """What follows a key; None if the key counts as not given."""
        name, value = str(place[-1]), self.convert(node, place)
        if not isinstance(node, yaml.ScalarNode) or node.style:
            return value
        if value == "" and name not in _MAY_BE_EMPTY:
            # Inside braces, YAML takes `phase:y` for a key without a value.
            meant, colon, rest = name.partition(":")
            remedy = f"write {f'{meant}: {rest}'[:60]!r}" if colon else "give one, or remove it"
            self._fault(key, place, f"{name[:60]!r} has no value; {remedy}")
            self.source.explained.add((*place[:-1], meant))
        return None if value == "" or (value in _NULLS and name != "name") else value

    def _split_number(self, left: yaml.Node, right: yaml.Node, place: Place) -> bool:
        """Inside brackets, YAML splits `0,4 s` into `0` and `4 s`."""
        if not (
            isinstance(left, yaml.ScalarNode)
            and isinstance(right, yaml.ScalarNode)
            and right.start_mark.line == left.end_mark.line
            and right.start_mark.column == left.end_mark.column + 1
            and re.fullmatch(r"[+−-]?[0-9]+", left.value)
        ):
            return False
        typed = f"{left.value},{right.value}"[:60]
        if re.match(r"[1-9][0-9]{0,2},[0-9]{3}\.", typed):
            cause, number = "looks like one number", typed.replace(",", "", 1)
        elif re.match(r"[0-9]+(?![0-9.])", right.value):
            cause, number = "looks like a decimal comma", typed.replace(",", ".", 1)
        else:
            return False
        remedy = f"write {number!r}, or put a space after the comma if these are two values"
        self._fault(left, place, f"{typed!r} {cause}; {remedy}")
        return True


def _text(node: yaml.Node) -> str:
    # JSON writes a character beyond U+FFFF as two escapes; half of a pair is no character.
    return str(node.value).encode("utf-16", "surrogatepass").decode("utf-16", "replace")
