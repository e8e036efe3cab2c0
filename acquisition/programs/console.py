"""Follow a pulse program through its loops, scans and rows."""

import math
import re
from dataclasses import dataclass, field, replace
from functools import lru_cache

from acquisition.programs.events import Items, Line, Loop, Scan
from acquisition.programs.lines import Channels
from acquisition.programs.program import Statement
from acquisition.programs.source import EndlessScanError, ProgramError
from acquisition.programs.variables import Variables

# Events and statements, in one scan and in all: about a second of work, and half a minute. Loops
# whose passes repeat cost two rounds, however long they are.
_MOST_IN_A_SCAN, _MOST_IN_ALL = 100_000, 3_000_000
# Real programs nest three or four loops in a scan.
_DEEPEST_LOOPS = 12
# After so many scans a steady state is reached, and one more phase cycle stands for all the rest.
_SETTLING_SCANS = 16
_LONGEST_CYCLE = 256
_LOOP = re.compile(r"\blo\s+to\s+(\w+)\s+times\s+(\S+)")
_ACQUIRE = re.compile(r"\b(?:go(np)?\s*=\s*(\w+)|gosc(np)?\b)\s*(?:(ph\d+)\S*)?")
_MACRO = re.compile(r"\bmc\s*#\d+\s+to\s+(\w+)(.*)")
_JUMP = re.compile(r"\bgoto\s+(\w+)")
_MEMORY = re.compile(r"\b(?:(wr|if|rf)\s*#\d+|(ze|zd|st0|st)\b)")
_CLAUSE_UNITS_S = {"del": 1.0, "pul": 1e-6}
_REFUSED = re.compile(r"\b(adc|ACQ_START|rcyc|subr)\b")


@dataclass(frozen=True)
class Acquisition:
    """scans: all in time order, dummy scans included.

    unread: the words that were passed over because they are not understood, with line numbers.
    """

    scans: list[Scan]
    unread: dict[str, int]

    def of_row(self, row: int) -> list[Scan]:
        """The scans that add up to one row, counted from 0."""
        return [scan for scan in self.scans if scan.row == row]


def follow(variables: Variables, rows: int) -> Acquisition:
    """Run the program until it has stored its first `rows` rows.

    Raises ProgramError if it stores fewer, runs for too long, or has a construct that is refused.
    """
    console = _Console(variables)
    console.run(rows)
    return Acquisition(console.scans, console.channels.unread)


@dataclass
class _Passes:
    """A loop that is running. starts: where each pass began among the scan's items.

    seen: the number of passes after which each state of the console was met.
    """

    count: int
    scans: int
    starts: list[int]
    done: int = 0
    seen: dict[object, int] = field(default_factory=dict)


class _Console:
    """The state of a program that is being followed."""

    def __init__(self, variables: Variables) -> None:
        self.variables, self.program = variables, variables.program
        self.channels = Channels(variables)
        self.scans: list[Scan] = []
        self.items: list[Line | Loop] = []
        # For each statement: how many items, and scans, there were when it was last come to.
        self.entered: dict[int, tuple[int, int]] = {}
        self.loops: dict[int, _Passes] = {}
        # The scans in memory with their buffers, the file's pointer, and the rows in the file.
        self.unwritten: list[tuple[Scan, int]] = []
        self.buffer = self.pointer = self.written = 0
        # The next entry of the phase programs, the scans that `go` has done, and the state at each.
        self.number = self.done = 0
        self.dummies = max(round(variables.value("ds")), 0)
        parts = [_parts(statement.text) for statement in self.program.statements]
        self.has_go = any(part.acquire and part.acquire[2] for part in parts)
        # Real data show that NBL, which may be left over from another experiment, needs an `st`.
        self.has_buffers = any("st" in part.memory for part in parts)
        self.states: dict[object, int] = {}
        self.work = self.work_in_scan = 0

    def run(self, rows: int) -> None:
        statements, index, looped = self.program.statements, 0, False
        while self.written < rows:
            if index >= len(statements) or statements[index].text == "exit":
                self._write()
                break
            if not looped:
                self.entered[index] = len(self.items), len(self.scans)
            statement = statements[index]
            target = self._execute(index, statement)
            if target is not None and target not in self.program.labels:
                raise self._error(statement, f"has no label {target}")
            if self.work_in_scan > _MOST_IN_A_SCAN:
                raise EndlessScanError(
                    f"{self.program.path}:{statement.line}: runs for too long to be followed, "
                    f"with over {_MOST_IN_A_SCAN:,} events in one scan"
                )
            if self.work > _MOST_IN_ALL:
                raise self._error(statement, "runs for too long to be followed")
            passes = self.loops.get(index)
            looped = passes is not None and passes.scans == len(self.scans)
            index = index + 1 if target is None else self.program.labels[target]
        if self.written < rows:
            raise ProgramError(
                f"{self.program.path}: as far as it is understood, it stores {self.written} "
                f"of the {rows} rows"
            )

    def _error(self, statement: Statement, what: str) -> ProgramError:
        return ProgramError(f"{self.program.path}:{statement.line}: {what}")

    def _execute(self, index: int, statement: Statement) -> str | None:
        """Carry out one statement. Returns the label to jump to, if any."""
        parts = _parts(statement.text)
        if parts.refused:
            raise self._error(statement, f"uses {parts.refused}, which is not followed")
        for relation in parts.relations:
            self.variables.relate(relation)
        line = (
            self.channels.played(index, statement.line, parts.commands) if parts.commands else None
        )
        work = 1 + (len(line.events) if line else 0)
        self.work, self.work_in_scan = self.work + work, self.work_in_scan + work
        # The delay on the line of `mc` is taken out of the one at its label.
        if line and (line.events or line.unread) and not parts.macro:
            self.items.append(line)
        if parts.acquire:
            return self._acquire(index, statement, parts.acquire)
        for command in parts.memory:
            self._remember(command)
        if parts.loop:
            return self._loop(index, statement, *parts.loop.groups())
        if parts.macro:
            return self._macro(statement.line, *parts.macro.groups())
        if statement.condition is not None:
            return statement.target if self._known(statement, statement.condition) else None
        return parts.jump

    def _known(self, statement: Statement, text: str) -> float:
        if not math.isfinite(value := self.variables.evaluate(text)):
            lacking = ", ".join(list(self.variables.unknown)[-3:])
            raise self._error(statement, f"needs values that the data set lacks ({lacking})")
        return value

    def _acquire(self, index: int, statement: Statement, command: re.Match[str]) -> str | None:
        """`go` returns to its label until DS + NS scans are done; `gosc` takes one scan."""
        label, advances = command[2], not (command[1] or command[3])
        fid = self.channels.played(index, statement.line, "aq")
        start, scans = self.entered.get(self.program.labels.get(label, -1), (0, -1))
        start *= scans == len(self.scans)
        dummies, count = self.dummies * self.has_go, self.variables.header.scans
        number = self.number + min(self.done - dummies, 0) * advances
        receiver_deg = self.channels.phases_deg(command[4] or "")
        scan = Scan(tuple(self.items[:start]), tuple(self.items[start:]), fid, receiver_deg, number)
        self.items, self.work_in_scan = [], 0
        self._add(scan, self.done >= dummies, advances)
        if not label:
            # It may lie within the loop of a `go`, whose scans then do not simply repeat.
            self.done, self.states = self.done - 1, {}
            return None
        first = self.states.setdefault(self.channels.state, self.done)
        if self.done < dummies + count and first == self.done:
            return label
        if self.done < dummies + count:
            self._repeat_scans(self.scans[first - self.done :], dummies, count, advances)
        self.done, self.states = 0, {}
        self.dummies = 0
        return None

    def _add(self, scan: Scan, kept: bool, advances: bool) -> None:
        self.scans.append(scan)
        self.done += 1
        self.work += 1
        if kept:
            self.unwritten.append((scan, self.buffer))
            self.number += advances

    def _repeat_scans(self, period: list[Scan], dummies: int, count: int, advances: bool) -> None:
        """The console is as it was a `period` ago, so only the phase programs still change."""
        lengths = (len(phases.degrees) for phases in self.program.phases.values())
        cycle, first = min(math.lcm(len(period), *lengths), _LONGEST_CYCLE), self.done
        self.done = max(self.done, dummies - _SETTLING_SCANS)
        left = dummies + count - max(self.done, dummies)
        listed = min(left, _SETTLING_SCANS + cycle)
        while self.done < dummies + count - left + listed:
            remaining = dummies + count - self.done
            number = self.number + min(self.done - dummies, 0) * advances
            scan = replace(period[(self.done - first) % len(period)], number=number, row=None)
            if remaining - (left - listed) <= cycle and listed < left:
                scan.weight = math.ceil(remaining / cycle)
            self._add(scan, self.done >= dummies, advances)
        self.number += (left - listed) * advances

    def _remember(self, command: str) -> None:
        """The commands that move scans between the buffers and the file."""
        buffers = max(round(self.variables.value("nbl")), 1) if self.has_buffers else 1
        if command in ("ze", "zd"):
            self.unwritten, self.buffer, self.number = [], 0, 0
            self.dummies = max(round(self.variables.value("ds")), 0) if command == "ze" else 0
            self.channels.reset_phases()
        elif command in ("st", "st0"):
            self.buffer = (self.buffer + 1) % buffers if command == "st" else 0
        elif command == "wr":
            self._write()
        else:
            self.pointer = self.pointer + buffers if command == "if" else 0

    def _write(self) -> None:
        for scan, buffer in self.unwritten:
            scan.row = self.pointer + buffer
            self.written = max(self.written, scan.row + 1)
        self.unwritten = []

    def _loop(self, index: int, statement: Statement, label: str, times: str) -> str | None:
        """Passes that repeat become a `Loop`, unless they acquire."""
        if (passes := self.loops.get(index)) is None:
            start, scans = self.entered.get(self.program.labels.get(label, -1), (0, -1))
            count = max(round(self._known(statement, times)), 0)
            passes = self.loops[index] = _Passes(count, scans, [start])
        passes.done += 1
        if passes.scans == len(self.scans) and passes.starts:
            starts, items = passes.starts, self.items
            starts.append(len(items))
            earlier = passes.seen.setdefault(self.channels.state, passes.done)
            if passes.count <= 1:
                items[starts[0] :] = [Loop(index, tuple(items[starts[0] :]), passes.count)]
            elif period := passes.done - earlier:
                body, more = items[starts[earlier] :], (passes.count - passes.done) // period
                # The first round began in another state, but may have done just the same.
                again = (
                    earlier >= period and items[starts[earlier - period] : starts[earlier]] == body
                )
                items[starts[earlier - period * again] :] = [
                    Loop(index, tuple(body), 1 + again + more)
                ]
                passes.done, passes.starts = passes.done + more * period, []
                if _depth(tuple(body)) >= _DEEPEST_LOOPS:
                    raise self._error(statement, f"nests more than {_DEEPEST_LOOPS} loops")
        if passes.done < passes.count:
            return label
        del self.loops[index]
        return None

    def _macro(self, line: int, label: str, clauses: str) -> str | None:
        """`mc`: store, then step the fastest dimension, and the next when that is through."""
        for command in ("wr", "if", "zd"):
            self._remember(command)
        parts = re.split(r"\bF(\d)([A-Z]*)\s*\(", clauses)
        found = {int(n): (m, b) for n, m, b in zip(*(parts[k::3] for k in (1, 2, 3)), strict=True)}
        done = self.pointer
        for axis in self.variables.header.axes_by_speed:
            mode, body = found.get(axis.dimension, ("", ""))
            done, place = divmod(done, max(axis.size, 1))
            # Only a dimension without quadrature can hold the delays of a series.
            if mode == "QF":
                self._clause(body, line, restart=not place)
            if place:
                return label
        return None

    def _clause(self, body: str, line: int, restart: bool) -> None:
        variables = self.variables
        for kind, name, amount in re.findall(
            r"\bcal([a-z]+)\s*\(\s*(\w+)\s*(?:,([^()]*))?\)", body
        ):
            size = (
                None if restart else variables.evaluate(amount or "1", _CLAUSE_UNITS_S.get(kind, 0))
            )
            if kind == "ph":
                added_deg = variables.changed.get(f"{name}.added", 0) + size if size else 0.0
                variables.changed[f"{name}.added"] = added_deg % 360
            else:
                listed = name in self.program.lists or name in ("vd", "vp", "vc")
                variables.step(f"{name}.idx" if listed else name, size)
        self.channels.step(body, line, restart)


def _depth(items: Items) -> int:
    return max((1 + _depth(item.body) for item in items if isinstance(item, Loop)), default=0)


@dataclass(frozen=True)
class _Parts:
    """A statement taken apart. commands: its events, switches and increments."""

    relations: list[str]
    commands: str
    memory: list[str]
    acquire: re.Match[str] | None
    loop: re.Match[str] | None
    macro: re.Match[str] | None
    jump: str | None
    refused: str | None


@lru_cache(maxsize=4096)
def _parts(text: str) -> _Parts:
    relations, text = re.findall(r'"([^"]*)"', text), re.sub(r'"[^"]*"', "", text)
    commands = re.sub(r"\s*([*/])\s*", r"\1", _MACRO.sub("", text))
    acquire, loop, jump, refused = (p.search(commands) for p in (_ACQUIRE, _LOOP, _JUMP, _REFUSED))
    memory = [a or b for a, b in _MEMORY.findall(commands)]
    for pattern in (_ACQUIRE, _LOOP, _JUMP, _MEMORY):
        commands = pattern.sub("", commands)
    return _Parts(
        relations,
        commands.strip(),
        memory,
        acquire,
        loop,
        _MACRO.search(text),
        jump[1] if jump else None,
        refused[1] if refused else None,
    )
