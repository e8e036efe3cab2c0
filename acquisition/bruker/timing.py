"""The time that a pulse program steps from row to row, from its stored text and parameters."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from acquisition.bruker.header import Header
from acquisition.bruker.lists import Kind, read_list
from acquisition.bruker.program import ProgramError, read_program
from acquisition.bruker.scans import Event, Scan, follow
from acquisition.bruker.variables import Variables
from nmrqpt.arrays import Array

# Two unrelated values for whatever is unknown. They round to different loop counts as well.
_STAND_INS = (1.0, 2.7)
_CLOCK_S = 1e-9  # below any console's timing resolution
# A remainder that fills up a loop may shrink a little as the whole grows; a second period that
# makes up for the first shrinks as fast as that grows.
_LARGEST_SHRINKAGE = 0.1


@dataclass(frozen=True, eq=False)
class RowTiming:
    """The part of a scan that changes from row to row.

    times_s: (rows,) the sum of all delays and pulses that change, each with its full length.
        It is all zeros if nothing changes.
    before, period, after: the longest row's events from the recycle delay to the acquisition,
        cut at the first and after the last one that changes. stepped: those that do change.
    loop, counts: the events of one count and (rows,) their number, if the rows differ in nothing
        but one loop's count; else () and None.
    lists: the entries of each stored list that the program reads.
    """

    times_s: Array
    before: tuple[Event, ...]
    period: tuple[Event, ...]
    after: tuple[Event, ...]
    stepped: tuple[Event, ...]
    loop: tuple[Event, ...]
    counts: Array | None
    lists: dict[Kind, list[float]]

    @property
    def loop_s(self) -> float:
        """The time of one count."""
        return sum(event.seconds * event.count for event in self.loop if not event.parallel)

    @property
    def formula(self) -> str:
        """The time of a row in the program's own names, such as `n (2 × d20 + p2)`."""
        terms: Counter[str] = Counter()
        for event in self.loop or self.stepped:
            if not event.parallel:
                terms[event.name] += event.count
        text = " + ".join(name if n == 1 else f"{n} × {name}" for name, n in terms.items())
        return f"n ({text})" if self.loop else text


def time_rows(header: Header, rows: Sequence[int] | None = None) -> RowTiming | None:
    """The timing of an EXPNO's rows, or of those with these indices; None without a stored program.

    Raises ProgramError, a kind of InputError, if the program cannot be followed or the times
    depend on a value that the data set lacks, and InputError if a list that it reads is bad.
    """
    return _timing([(header, range(header.rows) if rows is None else rows)])


def time_expnos(headers: Sequence[Header]) -> RowTiming | None:
    """Like `time_rows`, for a run of 1D EXPNOs that share one pulse program."""
    return _timing([(header, [0]) for header in headers])


def is_stock_cpmg(header: Header) -> bool:
    """Whether PULPROG is Bruker's or our planner's CPMG, in which one count lasts 2·d20 + p2."""
    return bool(re.fullmatch(r"cpmg(pr)?(1d)?|qpt[0-9a-f]+_cpmg", header.program_name))


def _timing(wanted: Sequence[tuple[Header, Sequence[int]]]) -> RowTiming | None:
    programs = [program for header, _ in wanted if (program := read_program(header))]
    if len(programs) < len(wanted):
        return None
    path, found = programs[0].path, []
    if len({len(program.statements) for program in programs}) > 1:
        raise ProgramError(f"{path}: is not the same program in all EXPNOs")
    for stand_in in _STAND_INS:
        scans = []
        for (header, rows), program in zip(wanted, programs, strict=True):
            variables = Variables(header, program, stand_in)
            followed = follow(variables, max(rows) + 1)
            scans += [followed[row] for row in rows]
        found.append(_compare(scans, variables.lists_used))
        if not variables.unknown:
            break
    timing, shrinks = found[0]
    differs = np.ptp(timing.times_s - found[-1][0].times_s) > _CLOCK_S
    if differs or not timing.stepped:
        for kind in (kind for kind, entries in timing.lists.items() if not entries):
            read_list(header.acqus, kind, 1)  # says what is wrong with the list
    if differs:
        names = ", ".join(list(variables.unknown)[:6])
        raise ProgramError(f"{path}: its timing needs values that the data set lacks ({names})")
    if shrinks:
        raise ProgramError(f"{path}: shortens {shrinks} while it lengthens another time")
    if any(event.seconds < 0 for event in timing.stepped):
        raise ProgramError(f"{path}: the parameters in acqus make one of its delays negative")
    delays = [event for event in timing.loop if event.kind == "delay"]
    if delays and not any(event.seconds for event in delays):
        raise ProgramError(f"{path}: its loop waits for {delays[0].name}, which is zero in acqus")
    return timing


def _since_recycle_delay(scan: Scan) -> list[Event]:
    """What comes before d1, such as pulses that even out the heating, is not relaxation time."""
    starts = [index for index, event in enumerate(scan.events) if event.name == "d1"]
    return scan.events[max(starts, default=0) :]


def _compare(scans: list[Scan], lists: dict[Kind, list[float]]) -> tuple[RowTiming, str | None]:
    """The timing, and the name of an event that gets shorter as the whole gets longer."""
    rows = [_since_recycle_delay(scan) for scan in scans]
    if not _totals(rows):
        rows = [scan.events for scan in scans]  # the stepped time may come before d1
    totals = _totals(rows)
    times_s = sum((timed for timed, _ in totals.values()), np.zeros(len(rows)))
    longest = int(np.argmax(times_s))
    events = rows[longest]
    changing = [index for index, event in enumerate(events) if event.place in totals]
    first, end = (changing[0], changing[-1] + 1) if changing else (0, 0)
    # What runs beside a changing event on its line, such as a second lock, is in the period too.
    lines = {events[index].place[0] for index in changing}
    beside = [event.parallel and event.place[0] in lines for event in events]
    while first and beside[first - 1]:
        first -= 1
    while 0 < end < len(events) and beside[end]:
        end += 1

    steps = times_s - times_s.mean()
    shrinking = [
        name
        for timed, name in totals.values()
        if timed @ steps < -_LARGEST_SHRINKAGE * (steps @ steps)
        or np.ptp(timed) > (1 + _LARGEST_SHRINKAGE) * np.ptp(times_s)
    ]
    loop: tuple[Event, ...] = ()
    counts = None
    for index, (_, body) in scans[longest].loops.items():
        numbers = np.array([scan.loops.get(index, (0, ()))[0] for scan in scans])
        pass_s = sum(event.seconds * event.count for event in body if not event.parallel)
        if np.ptp(numbers) and np.allclose(numbers * pass_s, times_s, rtol=1e-9, atol=_CLOCK_S):
            loop, counts = body, numbers
    timing = RowTiming(
        times_s=times_s,
        before=tuple(events[:first]),
        period=tuple(events[first:end]),
        after=tuple(events[end:]),
        stepped=tuple(events[index] for index in changing),
        loop=loop,
        counts=counts,
        lists=lists,
    )
    return timing, shrinking[0] if shrinking else None


def _totals(rows: list[list[Event]]) -> dict[tuple[int, int], tuple[Array, str]]:
    """For each place whose time differs between rows: (rows,) that time, and its name."""
    totals: dict[tuple[int, int], tuple[Array, str]] = {}
    for row, events in enumerate(rows):
        for event in events:
            if not event.parallel:
                timed, _ = totals.setdefault(event.place, (np.zeros(len(rows)), event.name))
                timed[row] += event.seconds * event.count
    return {place: total for place, total in totals.items() if np.ptp(total[0]) > _CLOCK_S}
