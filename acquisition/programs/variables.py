"""What the names in a pulse program stand for: parameters from acqus, lists and variables."""

import math
import re
from contextlib import suppress

from acquisition.bruker.header import Header
from acquisition.bruker.lists import Kind, parse_list, stored_list
from acquisition.common.errors import InputError
from acquisition.programs.expressions import Value, evaluate, names_in
from acquisition.programs.files import other_list, shape_fact
from acquisition.programs.program import Program

_ARRAYS = {
    name: name.upper()
    for name in ("d", "in", "p", "inp", "inf", "pcpd", "l", "cnst", "phcor", "gpx", "gpy", "gpz")
} | {"spoffs": "SPOFFS", "spoff": "SPOFFS", "spoal": "SPOAL"}
_DECIBELS = re.compile(r"(pl|sp)(?:db)?(\d+)")
_BUILT_IN_LISTS: dict[str, Kind] = {"vd": "vd", "vp": "vp", "vc": "vc"}
_LIST_KINDS: dict[str, Kind] = {"delay": "vd", "pulse": "vp", "loopcounter": "vc"}
_TYPES = {
    "delay": re.compile(r"d\d+|in\d+|vd|aq|de|dw|(DELTA|TAU|INCR)\d*|CEN_\w+"),
    "pulse": re.compile(r"p\d+|inp\d+|inf\d|pcpd\d|vp"),
    "loopcounter": re.compile(r"l\d+|vc|c|COUNTER|SCALEF|FACTOR\d"),
    "MHz": re.compile(r"(bf|sfo)\d"),
    "Hz": re.compile(r"o\d|spoffs?\d+"),
}
_ECHO_ANTIECHO = [1.0, -1.0]  # the list EA, which Grad.incl declares
_UNITS_S = {"delay": 1.0, "pulse": 1e-6, "MHz": 1e-6, "Hz": 1.0}
_HZ = ("MHz", "Hz")
_ASSIGNMENT = re.compile(r"\s*([\w.]+)\s*([-+*/]?)=(.*)", re.DOTALL)
_CHOICE = re.compile(r"\s*if\s*(\([^{]*\))\s*\{([^{}]*)\}\s*(?:else\s*(?:\{([^{}]*)\}|(?=(if))))?")


class Variables:
    """The values of one run of a program.

    A value that cannot be found is replaced by `stand_in` and named in `unknown`. Two runs with
    different stand-ins show whether it matters.
    changed: all that the program has set, with the place `name.idx` in each list.
    read: what has been looked up in `changed`, and what was found.
    lists_used: the stored lists that have been read, with their entries.
    """

    def __init__(self, header: Header, program: Program, stand_in: float = math.nan) -> None:
        self.header, self.program, self.stand_in = header, program, stand_in
        self.unknown: dict[str, None] = {}
        self.lists_used: dict[Kind, list[float]] = {}
        self.changed: dict[str, float] = {}
        self.read: dict[str, float | None] = {}
        self._stored: dict[str, float | None] = {}
        self._first_values: dict[str, float] = {}
        self._lists: dict[str, list[float]] = {}
        self._types: dict[str, str | None] = dict(program.types)

    def type_of(self, name: str) -> str | None:
        """`delay`, `pulse`, `loopcounter` or another declared type; None for any other word."""
        if name not in self._types:
            self._types[name] = next((k for k, of in _TYPES.items() if of.fullmatch(name)), None)
        return self._types[name]

    def look_up(self, name: str) -> float | None:
        """What the program has set a name to, if anything."""
        found = self.read[name] = self.changed.get(name)
        return found

    def evaluate(self, text: str, unit_s: float = 0.0) -> float:
        """An expression's value, a time in this unit. One that cannot be read counts as unknown."""
        with suppress(ValueError):
            if math.isfinite(number := evaluate(text, self._typed).counted_in(unit_s)):
                return number
        inputs = sum(abs(self.value(name)) for name in names_in(text))
        if math.isfinite(inputs):
            self.unknown[text.strip()[:40]] = None
        return self.stand_in * (1 + inputs)

    def value(self, name: str, index: int | None = None) -> float:
        """A name's present value, a pulse in µs. A list begins again when it runs out."""
        name = "vc" if name == "c" else name
        base, _, attribute = name.partition(".")
        if entries := self._entries(base):
            place = round(self.look_up(f"{base}.idx") or 0) if index is None else index
            if not attribute:
                return entries[place % len(entries)]
            facts: dict[str, float] = {"idx": place % len(entries), "len": len(entries)}
            with suppress(KeyError):
                return (facts | {"max": max(entries), "min": min(entries)})[attribute]
        if (changed := self.look_up(name)) is not None:
            return changed
        if decibels := _DECIBELS.fullmatch(name):
            return -10 * math.log10(max(self.value(f"{decibels[1]}w{decibels[2]}"), 1e-100))
        if name not in self._stored:
            self._stored[name] = self._parameter(name)
        if (stored := self._stored[name]) is None:
            self.unknown[name] = None
        return self.stand_in if stored is None else stored

    def relate(self, text: str) -> None:
        """Carry out what stands within the quotes of a relation."""
        while text.strip(" ;"):
            if choice := _CHOICE.match(text):
                holds, text = self.evaluate(choice[1]), text[choice.end() :]
                self.relate(choice[2] if holds else choice[3] or "")
                while holds and choice and choice[4] and (choice := _CHOICE.match(text)):
                    text = text[choice.end() :]  # the branches of an `else if`
                continue
            first, _, text = text.strip(" ;").partition(";")
            if not (assignment := _ASSIGNMENT.fullmatch(first)):
                self.unknown[first.strip()[:40]] = None
                continue
            name, sign, right = assignment.groups()
            kind = self.type_of(name) or ""
            value = self.evaluate(
                f"{name}{sign}({right})" if sign else right, _UNITS_S.get(kind, 0)
            )
            if decibels := _DECIBELS.fullmatch(name):
                name, value = f"{decibels[1]}w{decibels[2]}", 10 ** (-max(value, -100) / 10)
            name = re.sub(r"^spoff(?=\d)", "spoffs", name)
            self.changed[name] = round(value, 0) if kind == "loopcounter" else value

    def step(self, name: str, amount: float | None) -> None:
        """Add to a value or to a list's index; with None, go back to where the steps began."""
        base, _, attribute = name.partition(".")
        now = self.changed.get(name, 0.0) if attribute else self.value(name)
        first = self._first_values.setdefault(name, 0.0 if attribute else now)
        value = first if amount is None else now + amount
        self.changed[name] = value % (len(self._entries(base)) or math.inf) if attribute else value

    def _typed(self, name: str, index: int | None) -> Value:
        base, _, attribute = name.partition(".")
        kind = self.type_of(base) if attribute in ("", "max", "min") else None
        return Value(
            self.value(name, index), _UNITS_S.get(kind or "", 0.0), -1 if kind in _HZ else 1
        )

    def _entries(self, name: str) -> list[float]:
        if name == "EA":
            return _ECHO_ANTIECHO
        source = self.program.lists.get(name)
        if source is None and name not in _BUILT_IN_LISTS:
            return []
        if name not in self._lists:
            scale = 1e6 if self.type_of(name) == "pulse" else 1.0
            self._lists[name] = [scale * entry for entry in self._read_entries(name, source)]
        return self._lists[name]

    def _read_entries(self, name: str, source: str | None) -> list[float]:
        kind = (
            _BUILT_IN_LISTS[name] if source is None else _LIST_KINDS.get(self.program.types[name])
        )
        if kind is None:
            return other_list(self.header, self.program.types[name], source or "")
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

        def element(array: str, index: int) -> float | None:
            known = index < len(acqus.values.get(array, []))
            return acqus.number(array, index=index) if known else None

        word = name.rstrip("0123456789")
        number = name[len(word) :][:9]
        if number and word in _ARRAYS:
            return element(_ARRAYS[word], int(number))
        if number and word in ("plw", "spw"):
            # Up to TopSpin 2, powers are in decibels of attenuation, and the watts are −1.
            watts, decibels = (element(a, int(number)) for a in (word.upper(), word[:2].upper()))
            if (watts is None or watts < 0) and decibels is not None:
                return float(10 ** (-max(decibels, -100) / 10))
            return watts
        if number and word in ("bf", "sfo", "o") and name.upper() in acqus:
            return acqus.number(name.upper())
        if number and word in ("bwfac", "integfac", "totrot"):
            return shape_fact(header, int(number), word)
        # F1 is the last of the indirect dimensions in the files' numbering.
        sizes = {f"td{k}": axis.size for k, axis in enumerate(reversed(header.axes), 1)}
        return {
            **sizes,
            "PI": math.pi,
            "td": 2.0 * header.points,
            "aq": header.points / header.sweep_hz,
            "dw": 0.5 / header.sweep_hz,
            "de": 1e-6 * acqus.number("DE", 0),
            "nbl": acqus.number("NBL", 1),
            "ns": header.scans,
            "ds": acqus.number("DS", 0),
            # The stored NS counts the scans of all averaging passes.
            "td0": 1.0,
            "tdav": 1.0,
        }.get(name)
