"""One line of a pulse program as timed events, and what it leaves switched on."""

import math
import re
from dataclasses import dataclass, field
from functools import cache, cached_property, lru_cache
from typing import Literal

from acquisition.programs.events import Event, Irradiation, Line
from acquisition.programs.expressions import TIME
from acquisition.programs.files import gradient_area, offset_hz
from acquisition.programs.phases import PhaseProgram
from acquisition.programs.variables import Variables

_WORD = re.compile(r"(?:[^\s()=]|=\s*\(?[^\s()]*\)?|(?<=[*/])\([^()]*\))+|[()]")
_FREQUENCY = re.compile(r"\bfq\s*=\s*([^\s:]+?)\s*(?:\(\s*((?:bf|sfo|ppm|hz)[\w\s]*)\))?\s*:f(\d)")
_DURATION = re.compile(r"(?:[\d.]+\*)?([\w.]+)(\[[^\]]*\])?(\^?)((?:[*/][^:]+)?)((?::.*)?)")
_SWITCH = re.compile(r"(cw|do|cpd(?:n?g?s?)(\d)|pl(\d+)):f(\d)")
_PHASE = re.compile(r"(ph\d+)(\^?)((?::\w+)*)")
_STEP = re.compile(
    r"([idr])(d|u|pu|pp|p)(\d+|(?<=pp)all)(?:\*(\S+))?|([idr])(v[dcp])|(\w+)\.(inc|dec|res)"
)
_GRADIENT_STEP = re.compile(r"\b([idr])grad\s+(\w+)")
# How `mc` writes out calph and calgrad: degrees added to the phase program, and the list's entry.
_SETTING = re.compile(r"\bip(\d+)\s*\+\s*([\w.]+)|\bsetgrad\s+(\w+)")
_GRADIENT = re.compile(r"(?:gp|gron)(\d+)([*/].*)?")
_SIGNS = {"i": 1.0, "inc": 1.0, "d": -1.0, "dec": -1.0}
_ALIGNMENTS = {"center": 0.5, "ralign": 1.0, "lalign": 0.0}
# Switches of the amplifiers, the lock and the receiver, and notes to the compiler.
_HARMLESS = re.compile(
    r"(UN)?BLKGRA(D|MP)|LOCK\w*|H2_\w+|SWITO_\w+|set(nmr|rtp|f\d)\S*|ctrlgrad|\d+|prosol|relations=.*"
    r"|aqseq|dccorr|baseopt_echo|print|reset:f\d|syrec|sytra|exit"
)


@dataclass
class _Switches:
    """What stays set from line to line: by channel, and the strength of `gron`."""

    watts: dict[int, float] = field(default_factory=dict)
    offsets_hz: dict[int, float] = field(default_factory=dict)
    phases_deg: dict[int, tuple[float, ...]] = field(default_factory=dict)
    background: dict[int, tuple[str, int | None]] = field(default_factory=dict)
    percent: float = 0.0

    @cached_property
    def key(self) -> tuple[object, ...]:
        """Equal for equal settings. Only a fresh `copy` is ever changed."""
        tables = self.watts, self.offsets_hz, self.phases_deg, self.background
        return self.percent, *(frozenset(table.items()) for table in tables)

    def copy(self) -> "_Switches":
        """The same settings, to be changed by one line."""
        return _Switches(
            {**self.watts},
            {**self.offsets_hz},
            {**self.phases_deg},
            {**self.background},
            self.percent,
        )


class Channels:
    """The RF channels, the gradient coil and the phase programs, as lines leave them.

    unread: the words that mean nothing here, each with its line number.
    """

    def __init__(self, variables: Variables) -> None:
        self.variables, self.program = variables, variables.program
        self.unread: dict[str, int] = {}
        self._on = _Switches()
        self._unread: list[str] = []
        self._played: dict[object, tuple[dict[str, float | None], Line, _Switches]] = {}
        text = " ".join(statement.text for statement in self.program.statements)
        # `go` no longer advances a phase program whose pointer the program moves itself.
        self._by_hand = {a or b for a, b in re.findall(r"\b[id]pp(\d+)|\bph(\d+)\^", text)}
        if re.search(r"\b[id]ppall\b", text):
            self._by_hand = {name[2:] for name in self.program.phases}
        self._gradient_area = cache(lambda slot: gradient_area(variables.header, slot))

    @property
    def state(self) -> tuple[object, ...]:
        """All that decides what the next lines do."""
        return self._on.key, tuple(self.variables.changed.items())

    def phases_deg(self, name: str) -> tuple[float, ...]:
        """A phase program as it now stands. One that the program lacks is zero."""
        degrees = self.program.phases.get(name, PhaseProgram((0.0,))).degrees
        changed = self.variables.look_up
        if name[2:] in self._by_hand:
            degrees = (degrees[round(changed(f"{name}.idx") or 0) % len(degrees)],)
        if added_deg := changed(f"{name}.added"):
            return tuple((entry + added_deg) % 360 for entry in degrees)
        return degrees

    def reset_phases(self) -> None:
        """As `ze` and `zd` do."""
        for number in self._by_hand:
            self.variables.changed[f"ph{number}.idx"] = 0

    def played(self, statement: int, number: int, text: str) -> Line:
        """Carry out a line's switches, time its events, and then carry out its increments.

        A line does what it did before if the switches, and the values that it read, are the same.
        """
        variables, key = self.variables, (statement, text, self._on.key)
        known = self._played.get(key)
        if known and all(variables.changed.get(name) == was for name, was in known[0].items()):
            _, line, self._on = known
        else:
            variables.read, self._on = {}, self._on.copy()
            line = self._timed(statement, number, text)
            if "^" not in text:  # that steps a list on the way
                self._played[key] = variables.read, line, self._on
            variables.read = {}
        self.step(text, number)
        return line

    def _timed(self, statement: int, number: int, text: str) -> Line:
        self._unread = []
        for value, unit, channel in _FREQUENCY.findall(text):
            listed = self.variables.type_of(re.split(r"\W", value)[0]) == "frequency"
            size = self.variables.evaluate(value.rstrip("^"), 0.0 if "ppm" in unit else 1.0)
            hertz = size if listed else offset_hz(self.variables.header, int(channel), size, unit)
            self._on.offsets_hz[int(channel)] = hertz
        events, seconds = self._together(_tree(text), 1, number, 0.0)
        background = tuple(
            self._irradiation("cw" if kind == "cw" else "cpd", channel)._replace(slot=slot)
            for channel, (kind, slot) in self._on.background.items()
        )
        percent, unread = self._on.percent, tuple(self._unread)
        return Line(statement, number, seconds, tuple(events), background, percent, unread)

    def step(self, text: str, number: int, restart: bool = False) -> None:
        """Increments such as ivd, iu1, id0, ip2, ipp3 and taus.inc. `restart` resets instead."""
        variables = self.variables
        for phase, value, gradient in _settings(text):
            if math.isfinite(size := variables.evaluate(value or "phval0")):
                variables.changed[f"ph{phase}.added" if phase else f"{gradient}.idx"] = size
            else:
                self.unread.setdefault(value or gradient, number)
        for sign, what, name, times in _steps(text):
            if name == "all":
                self.step(
                    " ".join(f"{sign}pp{ph[2:]}" for ph in self.program.phases), number, restart
                )
                continue
            amount = None if restart or sign not in _SIGNS else _SIGNS[sign]
            amount = amount and amount * variables.evaluate(times or "1")
            if what in ("p", "pp"):
                phases = self.program.phases.get(f"ph{name}", PhaseProgram((0.0,)))
                key, size, cycle = f"ph{name}.idx", 1.0, float(len(phases.degrees))
                if what == "p":
                    key, size, cycle = f"ph{name}.added", phases.step_deg, 360.0
                moved = variables.changed.get(key, 0) + size * amount if amount else 0.0
                variables.changed[key] = moved % cycle
            elif what:
                stepped, increment = {"d": ("d", "in"), "pu": ("p", "inp"), "u": ("l", "")}[what]
                size = variables.value(increment + name) if increment and amount else 1.0
                variables.step(stepped + name, amount and amount * size)
            else:
                variables.step(f"{name}.idx", amount)

    def _together(
        self, parts: "_Tree", channel: int, number: int, alignment: float
    ) -> tuple[list[Event], float]:
        """Brackets run side by side, and beside the words outside them. Words run in turn."""
        trains = []
        for part in parts:
            if not isinstance(part, str):
                inner, own = part
                aligned = (
                    _ALIGNMENTS.get(inner[0], 0.0) if inner and isinstance(inner[0], str) else 0
                )
                trains.append(self._together(inner, own or channel, number, aligned))
        words = [part for part in parts if isinstance(part, str) and part not in _ALIGNMENTS]
        train = self._train(words, channel, number)
        trains.append((train, sum(event.seconds for event in train)))
        longest_s = max(seconds for _, seconds in trains)
        return [
            event._replace(start_s=event.start_s + alignment * (longest_s - seconds))
            for events, seconds in trains
            for event in events
        ], longest_s

    def _train(self, words: list[str], channel: int, number: int) -> list[Event]:
        """Each duration takes the power and the phase that follow it."""
        pieces: list[list[str]] = [[]]
        for word in words:
            if self._kind(word):
                pieces.append([])
            pieces[-1].append(word)
        events: list[Event] = []
        for piece in filter(None, pieces):
            timed = self._kind(piece[0])
            named = re.search(r":f(\d)", piece[0]) if timed else None
            own = int(named[1]) if named else channel
            for word in piece[bool(timed) :]:
                own = self._switch(word, own, number) or own
            if timed:
                start_s = events[-1].start_s + events[-1].seconds if events else 0.0
                events.append(self._event(piece[0], timed, own)._replace(start_s=start_s))
        return events

    def _kind(self, word: str) -> str | None:
        """`delay` or `pulse` if the word is a duration."""
        if not (parts := _DURATION.fullmatch(word)):
            return None
        time = TIME.fullmatch(parts[1])
        kind = ("pulse" if time[3] else "delay") if time else self.variables.type_of(parts[1])
        return kind if kind in ("delay", "pulse") else None

    def _switch(self, word: str, channel: int, number: int) -> int | None:
        """Carry out a word that takes no time. Returns the channel that a next phase is for."""
        variables, (name, _, target) = self.variables, word.partition(":f")
        if switch := _SWITCH.fullmatch(word if target else f"{word}:f{channel}"):
            own = int(switch[4])
            if switch[3]:
                self._on.watts[own] = variables.value(f"plw{switch[3]}")
            elif switch[1] == "do":
                self._on.background.pop(own, None)
            else:
                self._on.background[own] = switch[1], int(switch[2]) if switch[2] else None
                return own
        elif phase := _PHASE.fullmatch(word):
            added_deg = variables.value(f"phcor{phase[1][2:]}") if ":r" in phase[3] else 0
            added_deg = added_deg if "PHCOR" in variables.header.acqus else 0
            degrees = tuple(entry + added_deg for entry in self.phases_deg(phase[1]))
            self._on.phases_deg[int(target[0]) if target else channel] = degrees
            if phase[2]:
                self.step(f"ipp{phase[1][2:]}", number)
        elif (kind := variables.type_of(re.split(r"\W", name)[0])) in ("power", "frequency"):
            if target.isdecimal():
                table = self._on.watts if kind == "power" else self._on.offsets_hz
                table[int(target)] = variables.evaluate(name.rstrip("^"))
            if name.endswith("^"):
                variables.step(f"{name[:-1]}.idx", 1)
        elif word == "groff" or word.startswith("gron"):
            self._on.percent = self._gradient(word, shaped=False)
        elif not (_STEP.fullmatch(word) or _HARMLESS.fullmatch(word)):
            self.unread.setdefault(word[:40], number)
            self._unread.append(word[:40])
        return None

    def _event(self, word: str, kind: str, channel: int) -> Event:
        variables, (written, _, options) = self.variables, word.partition(":")
        name = written.replace("^", "")
        seconds = variables.evaluate(name, 1.0)
        if "^" in written:
            variables.step(f"{written.partition('^')[0]}.idx", 1)
        if kind == "delay":
            return Event("delay", name, seconds)
        if options.startswith("gp"):
            return Event("gradient", name, seconds, percent=self._gradient(options, shaped=True))
        rf = self._irradiation("pulse", channel)
        if shape := re.search(r"\bsp(\d+)", options):
            watts, hertz, alignment = (
                variables.value(array + shape[1]) for array in ("spw", "spoffs", "spoal")
            )
            rf = rf._replace(
                watts=watts, offset_hz=rf.offset_hz + hertz, slot=int(shape[1]), alignment=alignment
            )
        return Event("pulse", name, seconds, rf=rf)

    def _irradiation(self, kind: Literal["pulse", "cw", "cpd"], channel: int) -> Irradiation:
        watts = self._on.watts.get(channel)
        return Irradiation(
            kind,
            channel,
            self.variables.value(f"plw{channel}") if watts is None else watts,
            self._on.phases_deg.get(channel, (0.0,)),
            self._on.offsets_hz.get(channel, 0.0),
        )

    def _gradient(self, word: str, shaped: bool) -> float:
        """The mean strength in per cent: along z, or else along whichever axis has one."""
        if not (parts := _GRADIENT.fullmatch(word)):
            return 0.0 if word == "groff" else self.variables.evaluate(word)
        axes = [axis for axis in "zxy" if axis == "z" or "GPX" in self.variables.header.acqus]
        percent = next(filter(None, (self.variables.value(f"gp{a}{parts[1]}") for a in axes)), 0.0)
        factor = self.variables.evaluate(f"1{parts[2] or ''}")
        return percent * factor * (self._gradient_area(int(parts[1])) if shaped else 1)


# The words of a line, and for each bracket its own words and the channel that follows it.
_Tree = tuple["str | tuple[_Tree, int]", ...]


@lru_cache(maxsize=4096)
def _tree(text: str) -> _Tree:
    text = _SETTING.sub("", _GRADIENT_STEP.sub("", _FREQUENCY.sub("", text)))
    levels: list[list[str | tuple[_Tree, int]]] = [[]]
    for word in _WORD.findall(re.sub(r"\s*([*/:])\s*", r"\1", text)):
        last = levels[-1][-1] if levels[-1] else ""
        # Real brackets nest twice. Deeper ones would be followed by recursion.
        if word == "(" and len(levels) < 8:
            levels.append([])
        elif word == ")" and len(levels) > 1:
            inner = tuple(levels.pop())
            levels[-1].append((inner, 0))
        elif re.fullmatch(r":f\d", word) and not isinstance(last, str):
            levels[-1][-1] = last[0], int(word[2])
        else:
            levels[-1].append(word)
    return tuple(part for level in levels for part in level)


_settings = lru_cache(maxsize=4096)(_SETTING.findall)


@lru_cache(maxsize=4096)
def _steps(text: str) -> list[tuple[str, str, str, str]]:
    """For each increment: its direction, what it steps, the number or the list, and how often."""
    text = _SETTING.sub("", text)
    found = (
        _STEP.fullmatch(word) for word in re.split(r"[\s(),&]+", re.sub(r"\s*\*\s*", "*", text))
    )
    steps = [
        (m[1], m[2], m[3], m[4] or "") if m[1] else (m[5] or m[8], "", m[6] or m[7], "")
        for m in found
        if m
    ]
    return steps + [(sign, "", name, "") for sign, name in _GRADIENT_STEP.findall(text)]
