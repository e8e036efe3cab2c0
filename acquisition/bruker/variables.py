"""What the names in a pulse program stand for: parameters from acqus, lists and variables."""

import math
import re
from contextlib import suppress

from acquisition.bruker.expressions import TIME, evaluate, names_in
from acquisition.bruker.header import Header
from acquisition.bruker.lists import Kind, parse_list, stored_list
from acquisition.bruker.program import Program
from acquisition.common.errors import InputError

# The arrays of acqus, and the seconds in their unit.
_ARRAYS = {"d": 1.0, "in": 1.0, "p": 1e-6, "inp": 1e-6, "pcpd": 1e-6, "l": 1.0, "cnst": 1.0}
_BUILT_IN_LISTS: dict[str, Kind] = {"vd": "vd", "vp": "vp", "vc": "vc"}
_LIST_KINDS: dict[str, Kind] = {"delay": "vd", "pulse": "vp", "loopcounter": "vc"}
_TYPES = (
    (r"d\d+|in\d+|vd|aq|de|dw|(DELTA|TAU|INCR)\d*", "delay"),
    (r"p\d+|inp\d+|pcpd\d|vp", "pulse"),
    (r"l\d+|vc|c|COUNTER|SCALEF|FACTOR\d", "loopcounter"),
)


class Variables:
    """The values of one run of a program, with times in seconds.

    A value that cannot be found is replaced by `stand_in` and named in `unknown`. Two runs with
    different stand-ins show whether it matters.
    changes: counts every change of a value, so that a loop without any need not be repeated.
    lists_used: the stored lists that have been read, with their entries.
    """

    def __init__(self, header: Header, program: Program, stand_in: float = math.nan) -> None:
        self.header, self.program, self.stand_in = header, program, stand_in
        self.unknown: dict[str, None] = {}
        self.lists_used: dict[Kind, list[float]] = {}
        self.changes = 0
        self._values: dict[str, float] = {}
        self._first_values: dict[str, float] = {}
        self._lists: dict[str, list[float]] = {}

    def type_of(self, name: str) -> str | None:
        """`delay`, `pulse`, `loopcounter` or another declared type; None for any other word."""
        if name in self.program.types:
            return self.program.types[name]
        return next((kind for pattern, kind in _TYPES if re.fullmatch(pattern, name)), None)

    def evaluate(self, text: str) -> float:
        """The value of an expression; one that cannot be read counts as unknown."""
        with suppress(ValueError):
            if math.isfinite(value := evaluate(text, self.value)):
                return value
        inputs = sum(abs(self.value(name)) for name in names_in(text))
        self.unknown[text.strip()[:40]] = None
        return self.stand_in * (1 + inputs)

    def value(self, name: str, index: int | None = None) -> float:
        """A name's present value. A list begins again when it runs out."""
        name = "vc" if name == "c" else name
        base, _, attribute = name.partition(".")
        if entries := self._entries(base):
            place = round(self._values.get(f"{base}.idx", 0)) if index is None else index
            facts = {"": entries[place % len(entries)], "idx": place % len(entries)}
            facts |= {"len": len(entries), "max": max(entries), "min": min(entries)}
            if attribute in facts:
                return facts[attribute]
        if name not in self._values and (stored := self._parameter(name)) is not None:
            self._values[name] = stored
        if name in self._values:
            return self._values[name]
        self.unknown[name] = None
        return self.stand_in

    def assign(self, name: str, text: str) -> None:
        """Carry out the relation `name = text`."""
        value, kind = self.evaluate(text), self.type_of(name)
        times = [other for other in names_in(text) if self.type_of(other) in ("delay", "pulse")]
        if kind == "pulse" and not times and not TIME.search(text):
            value *= 1e-6  # a bare number for a pulse is in µs
        self.set(name, float(round(value)) if kind == "loopcounter" else value)

    def set(self, name: str, value: float) -> None:
        """Give a name a value."""
        self.changes += self._values.get(name) != value
        self._values[name] = value

    def step(self, name: str, amount: float | None) -> None:
        """Add to a value or to a list's index; with None, go back to where the steps began."""
        now = self._values.get(name, 0.0) if name.endswith(".idx") else self.value(name)
        first = self._first_values.setdefault(name, now)
        self.set(name, first if amount is None else now + amount)

    def _entries(self, name: str) -> list[float]:
        source = self.program.lists.get(name)
        if source is None and name not in _BUILT_IN_LISTS:
            return []
        if name not in self._lists:
            self._lists[name] = self._read_entries(name, source)
        return self._lists[name]

    def _read_entries(self, name: str, source: str | None) -> list[float]:
        kind = (
            _BUILT_IN_LISTS[name] if source is None else _LIST_KINDS.get(self.program.types[name])
        )
        if kind is None:
            return []
        if source and source.startswith("{"):
            with suppress(InputError):
                text = "\n".join(source.strip("{} ").replace(",", " ").split())
                return parse_list(text, kind, self.program.path)
            return []
        if source and (named := re.fullmatch(r"<\s*\$(V[DPC])LIST\s*>", source)):
            kind = _BUILT_IN_LISTS[named[1].lower()]
        elif source and source.strip("<> ") != self.header.acqus.text(f"{kind.upper()}LIST"):
            return []  # a file of the spectrometer's, which is not stored with the data
        self.lists_used[kind] = []  # it stays empty if the list is missing or cannot be read
        with suppress(InputError):
            self.lists_used[kind] = stored_list(self.header.acqus, kind) or []
        return self.lists_used[kind]

    def _parameter(self, name: str) -> float | None:
        header, acqus = self.header, self.header.acqus
        if (element := re.fullmatch(r"([a-z]+)(\d{1,2})", name)) and element[1] in _ARRAYS:
            array, index = element[1].upper(), int(element[2])
            if index < len(acqus.values.get(array, [])):
                return acqus.number(array, index=index) * _ARRAYS[element[1]]
        # F1 is the last of the indirect dimensions in the files' numbering.
        sizes = {f"td{k}": axis.size for k, axis in enumerate(reversed(header.axes), 1)}
        return {
            **sizes,
            "PI": math.pi,
            "aq": header.points / header.sweep_hz,
            "dw": 0.5 / header.sweep_hz,
            "de": 1e-6 * acqus.number("DE", 0),
            "nbl": acqus.number("NBL", 1),
            # Every scan of a row is taken to be timed like its first.
            **dict.fromkeys(("ns", "ds", "td0", "tdav"), 1.0),
        }.get(name)
