"""Phase programs, such as `ph1=(8) {0 4}*2 {1}^2` or `ph3=ph1+ph2`."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass

from acquisition.programs.expressions import NUMBER

_UNIT = re.compile(rf"\s*\(\s*(float\s*,)?\s*({NUMBER})\s*\)")
_TOKEN = re.compile(rf"[*^]\s*\d+|-?{NUMBER}|\S")
_TERM = re.compile(r"\s*([-+]?)\s*(?:(\d+)\s*\*\s*)?(ph\d+)\s*(?:\*\s*(\d+))?\s*")
# Real ones have up to 256 entries. Nested braces could ask for any number.
_MOST_ENTRIES = 1 << 16


@dataclass(frozen=True)
class PhaseProgram:
    """degrees: one entry for each scan, and then again. step_deg: what `ip` adds to all."""

    degrees: tuple[float, ...]
    step_deg: float = 90.0


def parse_phases(text: str, known: Mapping[str, PhaseProgram]) -> PhaseProgram:
    """What stands to the right of `phN=`. Raises ValueError if it cannot be read.

    >>> parse_phases("{0 2}^1", {}).degrees
    (0.0, 180.0, 90.0, 270.0)
    """
    unit = _UNIT.match(text)
    text, size = (text[unit.end() :], float(unit[2])) if unit else (text, 4.0)
    if "ph" in text:
        return _sum(text, known)
    if not size:
        raise ValueError
    if unit and unit[1]:
        return PhaseProgram(tuple(entry % 360 for entry in _entries(text, size)), size)
    return PhaseProgram(tuple(entry * 360 / size % 360 for entry in _entries(text, 1)), 360 / size)


def _entries(text: str, step: float) -> list[float]:
    """`{…}*n` is n copies in all. Each `^m` appends the braces' own entries, raised by m steps."""
    levels: list[list[float]] = [[]]
    braced: list[float] = []
    start = 0
    for token in _TOKEN.findall(text):
        entries = levels[-1]
        if token == "{":
            levels.append([])
        elif token == "}" and len(levels) > 1:
            braced = levels.pop()
            start = len(levels[-1])
            levels[-1] += braced
        elif token[0] == "*" and int(token[1:]) * len(entries[start:]) <= _MOST_ENTRIES:
            entries[start:] *= int(token[1:])
        elif token[0] == "^":
            entries += [entry + step * int(token[1:]) for entry in braced]
        else:
            start, braced = len(entries), [float(token)]
            entries += braced
        if len(levels[-1]) > _MOST_ENTRIES:
            raise ValueError
    if len(levels) > 1 or not levels[0]:
        raise ValueError
    return levels[0]


def _sum(text: str, known: Mapping[str, PhaseProgram]) -> PhaseProgram:
    """Entry by entry, after repeating each program to a common length."""
    terms = _TERM.findall(text)
    if _TERM.sub("", text) or any(name not in known for _, _, name, _ in terms):
        raise ValueError
    parts = [(int(f"{sign}{a or b or 1}"), known[name].degrees) for sign, a, name, b in terms]
    if (length := math.lcm(*(len(degrees) for _, degrees in parts))) > _MOST_ENTRIES:
        raise ValueError
    sums = (sum(n * degrees[k % len(degrees)] for n, degrees in parts) for k in range(length))
    return PhaseProgram(tuple(total % 360 for total in sums), known[terms[0][2]].step_deg)
