"""Follow a pulse program, and list the delays and pulses that lead up to each stored row."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Literal

from acquisition.bruker.expressions import TIME
from acquisition.bruker.program import ProgramError, Statement
from acquisition.bruker.variables import Variables

# Up to half a minute of work. Loops in which no value changes cost one pass, however long they are.
_MOST_STATEMENTS = 500_000
_LOOP = re.compile(r"\blo\s+to\s+(\w+)\s+times\s+(.+)")
_ACQUIRE = re.compile(r"\bgo\s*=\s*\w+|\b(?:gonp\s*=\s*\w+|gosc|goscnp|adc)\b")
_MACRO = re.compile(r"\bmc\s*#\d+\s+to\s+(\w+)(.*)")
_STORE = re.compile(r"\bwr\s*#|\bst\b")
_STEP = re.compile(r"\b(?:([idr])(d|u|pu)(\d+)|([id])(v[dcp])|(\w+)\.(inc|dec|res))\b")
_RELATION = re.compile(r"\s*([\w.]+)\s*([-+*/]?)=(.*)")
_DURATION = re.compile(r"([\w.]+)(\[[^\]]*\])?(\^?)((?:[*/][-\w.]+)*)((?::.*)?)")
_GROUP = re.compile(r"\(([^()]*)\)((?::f\d)?)")
_SIGNS = {"i": 1.0, "inc": 1.0, "d": -1.0, "dec": -1.0}
# Words that may begin a line and take no time.
_INSTANT = re.compile(r"ze|zd|exit|prosol|aqseq|dccorr|baseopt_echo|print|goto|wr|if|iv[dcp]")


@dataclass(frozen=True)
class Event:
    """A delay, an RF pulse or a gradient pulse, which comes `count` times and lasts `seconds`.

    name: as the program writes it. place: the statement, and the position within it.
    channel: 1 for f1, and so on. phase_deg: in the first scan.
    cw, decoupled: the channels that are irradiated meanwhile, by `cw` or by `cpd`.
    parallel: it runs beside a longer train on the same line, so it adds no time.
    """

    kind: Literal["delay", "pulse", "gradient"]
    name: str
    seconds: float
    place: tuple[int, int] = (0, 0)
    channel: int = 1
    phase_deg: float = 0.0
    cw: frozenset[int] = frozenset()
    decoupled: frozenset[int] = frozenset()
    parallel: bool = False
    count: int = 1


@dataclass
class Scan:
    """From the previous acquisition to this one.

    loops: for each `lo to` statement, how often it ran, and the events of its first pass.
    """

    events: list[Event] = field(default_factory=list)
    loops: dict[int, tuple[int, tuple[Event, ...]]] = field(default_factory=dict)


def follow(variables: Variables, rows: int) -> list[Scan]:
    """The first scan of each of the first `rows` rows.

    Raises ProgramError if the program stores fewer rows, or jumps to a label that it lacks.
    """
    return _Console(variables).run(rows)


class _Console:
    """The state of a program that is being followed."""

    def __init__(self, variables: Variables) -> None:
        self.variables, self.program = variables, variables.program
        self.scan = Scan()
        self.acquired: Scan | None = None
        self.stored: list[Scan] = []
        self.irradiation: dict[int, str] = {}
        self.passes: dict[int, int] = {}
        # For each statement: the events and the changes there had been when it was last entered.
        self.entered: dict[int, tuple[int, int]] = {}

    def run(self, rows: int) -> list[Scan]:
        statements, index, looped = self.program.statements, 0, False
        for _ in range(_MOST_STATEMENTS):
            if index >= len(statements) or statements[index].text == "exit":
                self._store()
                break
            if not looped:
                self.entered[index] = len(self.scan.events), self.variables.changes
            statement = statements[index]
            target = self._execute(index, statement)
            if len(self.stored) >= rows:
                break
            if target is not None and target not in self.program.labels:
                raise ProgramError(f"{self.program.path}:{statement.line}: has no label {target}")
            looped = index in self.passes
            index = index + 1 if target is None else self.program.labels[target]
        else:
            raise ProgramError(f"{self.program.path}: runs for too long to be followed")
        if len(self.stored) < rows:
            raise ProgramError(
                f"{self.program.path}: as far as it is understood, it stores {len(self.stored)} "
                f"of the {rows} rows"
            )
        return self.stored

    def _execute(self, index: int, statement: Statement) -> str | None:
        """Carry out one statement. Returns the label to jump to, if any."""
        text = statement.text
        for quoted in re.findall(r'"([^"]*)"', text):
            for relation in filter(None, map(_RELATION.fullmatch, quoted.split(";"))):
                name, sign, right = relation.groups()
                self.variables.assign(name, f"{name}{sign}({right})" if sign else right)
        text = re.sub(r'"[^"]*"', "", text)
        loop, macro, acquire = _LOOP.search(text), _MACRO.search(text), _ACQUIRE.search(text)
        commands = text[: min((m.start() for m in (loop, macro) if m), default=None)]
        for command, channel in re.findall(r"\b(cw|do|cpd)[a-z]*\d?:f(\d)", commands):
            self.irradiation[int(channel)] = command
        self.scan.events += self._events(index, commands[: acquire.start() if acquire else None])
        if acquire:
            self.acquired, self.scan = self.acquired or self.scan, Scan()
            self.irradiation.clear()
            self.variables.changes += 1
        if macro or _STORE.search(commands):
            self._store()
        self._step(commands)
        if loop:
            return self._loop(index, loop[1], loop[2])
        if macro:
            return self._macro(macro[1], macro[2])
        if statement.condition is not None:
            return statement.target if self.variables.evaluate(statement.condition) else None
        jump = re.search(r"\bgoto\s+(\w+)", text)
        return jump[1] if jump else None

    def _store(self) -> None:
        if self.acquired:
            self.stored.append(self.acquired)
        self.acquired = None

    def _step(self, text: str) -> None:
        """Commands such as ivd, iu1, id0, rd0 and taus.inc."""
        for sign, what, number, list_sign, built_in, named, method in _STEP.findall(text):
            if not what:
                self.variables.step(f"{built_in or named}.idx", _SIGNS.get(list_sign or method))
                continue
            name, increment = {"d": ("d", "in"), "pu": ("p", "inp"), "u": ("l", "")}[what]
            size = self.variables.value(increment + number) if increment else 1.0
            self.variables.step(name + number, _SIGNS[sign] * size if sign in _SIGNS else None)

    def _loop(self, index: int, label: str, times: str) -> str | None:
        count, events = max(round(self.variables.evaluate(times)), 0), self.scan.events
        if index not in self.passes:
            start, changes = self.entered.get(self.program.labels.get(label, -1), (0, -1))
            self.scan.loops[index] = count, tuple(events[start:])
            if changes == self.variables.changes:
                events[start:] = [replace(e, count=e.count * count) for e in events[start:]]
                return None
        self.passes[index] = self.passes.get(index, 0) + 1
        if self.passes[index] < count:
            return label
        del self.passes[index]
        return None

    def _macro(self, label: str, clauses: str) -> str | None:
        """`mc`: step the fastest dimension, and the next one whenever that has run through."""
        parts = re.split(r"\bF(\d)([A-Z]*)\s*\(", clauses)
        found = {int(n): (m, b) for n, m, b in zip(*(parts[k::3] for k in (1, 2, 3)), strict=True)}
        done = len(self.stored)
        for axis in self.variables.header.axes_by_speed:
            mode, body = found.get(axis.dimension, ("", ""))
            done, place = divmod(done, max(axis.size, 1))
            # Only a dimension without quadrature can hold the delays of a series.
            if mode == "QF":
                self._clause(body, restart=not place)
            if place:
                return label
        return None

    def _clause(self, body: str, restart: bool) -> None:
        steps = re.findall(r"\bcal(?:del|pul|clc|list)\s*\(\s*(\w+)\s*(?:,([^()]*))?\)", body)
        for name, amount in steps:
            stepped = f"{name}.idx" if name in self.program.lists else name
            self.variables.step(
                stepped, None if restart else self.variables.evaluate(amount or "1")
            )
        self._step(
            re.sub(r"\biv([dcp])\b", r"v\1.res", body).replace(".inc", ".res") if restart else body
        )

    def _events(self, index: int, text: str) -> list[Event]:
        """The trains of one line run side by side, so only the longest takes time."""
        trains = [list(self._train(*train)) for train in _trains(text)]
        longest = max(trains, key=lambda train: sum(e.seconds for e in train), default=[])
        cw, decoupled = (
            frozenset(channel for channel, how in self.irradiation.items() if how == wanted)
            for wanted in ("cw", "cpd")
        )
        flat = [(event, train is not longest) for train in trains for event in train]
        return [
            replace(event, place=(index, k), cw=cw, decoupled=decoupled, parallel=parallel)
            for k, (event, parallel) in enumerate(flat)
        ]

    def _train(self, words: tuple[str, ...], channel: str, leads: bool) -> Iterator[Event]:
        for position, word in enumerate(words):
            if not (parts := _DURATION.fullmatch(word)):
                parts = _DURATION.match(word)
                if not parts or position or not leads:
                    continue
            name, index, advances, factors, options = parts.groups("")
            time = TIME.fullmatch(name)
            kind = ("pulse" if time[3] else "delay") if time else self.variables.type_of(name)
            if kind not in ("delay", "pulse"):
                # Perhaps a macro from an include file, which may take any time.
                if leads and not position and not (_INSTANT.fullmatch(name) or _STEP.match(word)):
                    self.variables.unknown[name] = None
                    yield Event("delay", name, self.variables.stand_in)
                continue
            seconds = self.variables.evaluate(word.partition(":")[0].replace("^", ""))
            if advances:
                self.variables.step(f"{name}.idx", 1)
            written = name + index + factors
            if kind == "delay":
                yield Event("delay", written, seconds)
            elif ":gp" in options:
                yield Event("gradient", written, seconds)
            else:
                after = " ".join(words[position:])
                phase, own = re.search(r"\bph\d+", after), re.search(r":f(\d)", channel or options)
                phase_deg = self.program.phases_deg.get(phase[0], 0.0) if phase else 0.0
                yield Event("pulse", written, seconds, (0, 0), int(own[1]) if own else 1, phase_deg)


@lru_cache(maxsize=4096)
def _trains(text: str) -> list[tuple[tuple[str, ...], str, bool]]:
    """The words of each train on a line, its channel, and whether it opens the line unbracketed."""
    text = re.sub(r"\s*([*/])\s*", r"\1", re.sub(r"\bfq\s*=\s*[^\s(]*(\([^)]*\))?\S*", "", text))
    trains = [(tuple(body.split()), channel, False) for body, channel in _GROUP.findall(text)]
    bare = re.sub(r"\(\s*(center|[lr]align|reference)\b|[()]", " ", _GROUP.sub(" ", text))
    return [*trains, (tuple(bare.split()), "", not text.lstrip().startswith("("))]
