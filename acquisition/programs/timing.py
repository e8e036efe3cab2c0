"""The time that a pulse program steps from row to row, and the events around it."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from acquisition.bruker.channels import HARD_PULSES
from acquisition.bruker.header import Header
from acquisition.bruker.lists import Kind, read_list
from acquisition.programs.console import follow
from acquisition.programs.events import Event, Irradiation, Line, Scan, lines_in
from acquisition.programs.program import Program, read_program
from acquisition.programs.source import ProgramError
from acquisition.programs.variables import Variables
from nmrqpt.arrays import Array

# Two unrelated values for whatever is unknown. They round to different loop counts as well.
_STAND_INS = (1.0, 2.7)
_CLOCK_S = 1e-9  # below any console's timing resolution
# Calibrating each EXPNO anew changes a hard pulse by less; a stepped spin lock changes by more.
_RECALIBRATION_S = 1e-5
# The fixed delays within a sequence are shorter than this, and recycle delays longer.
_SHORTEST_RECYCLE_S = 0.1
# A remainder that fills up a loop may shrink a little as the whole grows; a second period that
# makes up for the first shrinks as fast as that grows.
_LARGEST_SHRINKAGE = 0.1

_Place = tuple[int, int]


class Played(NamedTuple):
    """An event of a line, which its loops run `times` times.

    place: the statement, and the position within it.
    parallel: it runs beside a longer train on the same line, so it adds no time.
    """

    event: Event
    line: Line
    place: _Place
    times: int
    parallel: bool

    @property
    def total_s(self) -> float:
        """What it adds to the scan."""
        return 0.0 if self.parallel else self.event.seconds * self.times


@dataclass(frozen=True, eq=False)
class RowTiming:
    """The part of a scan that changes from row to row.

    times_s: (rows,) the sum of the delays and pulses that change after the excitation, each with
        its full length. If none does, it is that of all that change; or else all zeros.
    rests_s: (rows,) how long the spins recover before the excitation.
    before, period, after: the longest row's events from the recycle delay to the acquisition,
        cut at the first and after the last one that changes. stepped: those that do change.
    loop, counts: the events of one count and (rows,) their number, if the rows differ in nothing
        but one loop's count; else () and None.
    lists: the entries of each stored list that the program reads.
    hertz_per_root_watt: the RF field of each channel whose 90° pulse and power are stored.
    """

    times_s: Array
    rests_s: Array
    before: tuple[Played, ...]
    period: tuple[Played, ...]
    after: tuple[Played, ...]
    stepped: tuple[Played, ...]
    loop: tuple[Played, ...]
    counts: Array | None
    lists: dict[Kind, list[float]]
    hertz_per_root_watt: dict[int, float]

    @property
    def loop_s(self) -> float:
        """The time of one count."""
        return sum(played.total_s for played in self.loop)

    @property
    def formula(self) -> str:
        """The time of a row in the program's own names, such as `n (2 × d20 + p2)`."""
        terms: Counter[str] = Counter()
        for played in self.loop or self.stepped:
            terms[played.event.name] += played.times
        text = " + ".join(name if n == 1 else f"{n} × {name}" for name, n in terms.items())
        return f"n ({text})" if self.loop else text

    @property
    def trigger_line(self) -> int | None:
        """Where the program waits for a trigger between the pulses that enclose the period."""
        opening = max((k for k, played in enumerate(self.before) if played.event.rf), default=None)
        closing = next((k for k, played in enumerate(self.after) if played.event.rf), None)
        within = self.before[opening:] * (opening is not None) + self.period + self.after[:closing]
        waits = (p.line for p in within if any(word.startswith("trig") for word in p.line.unread))
        return next((line.number for line in waits), None)

    def field_hz(self, rf: Irradiation) -> float:
        """The strength of an RF field; NaN if the data set does not say."""
        scale = self.hertz_per_root_watt.get(rf.channel, math.nan)
        return scale * math.sqrt(rf.watts) if rf.watts > 0 else math.nan


def time_rows(header: Header, rows: Sequence[int] | None = None) -> RowTiming | None:
    """The timing of an EXPNO's rows, or of those with these indices; None without a stored program.

    Raises ProgramError, a kind of InputError, if the program cannot be followed or the times
    depend on a value that the data set lacks, and InputError if a list that it reads is bad.
    """
    return _timing([(header, range(header.rows) if rows is None else rows)])


def time_expnos(headers: Sequence[Header]) -> RowTiming | None:
    """Like `time_rows`, for the first rows of a run of EXPNOs that share one pulse program."""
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
        scans, unknown = [], dict[str, None]()
        for (header, rows), program in zip(wanted, programs, strict=True):
            variables = _two_scans_a_row(header, program, stand_in)
            last = {scan.row: scan for scan in follow(variables, max(rows) + 1).scans}
            if missing := [row for row in rows if row not in last]:
                raise ProgramError(
                    f"{path}: as far as it is understood, it skips row {missing[0] + 1}"
                )
            scans += [last[row] for row in rows]
            unknown |= variables.unknown
        found.append(_compare(scans, variables))
        if not unknown:
            break
    timing, shrinks = found[0]
    differs = np.ptp(timing.times_s - found[-1][0].times_s) > _CLOCK_S
    if differs or not timing.stepped:
        for kind in (kind for kind, entries in timing.lists.items() if not entries):
            read_list(header.acqus, kind, 1)  # says what is wrong with the list
    if differs:
        # Powers and gradients take no time.
        names = [name for name in unknown if not name.startswith(("plw", "sp", "gp"))]
        raise ProgramError(
            f"{path}: its timing needs values that the data set lacks ({', '.join(names[:6])})"
        )
    if unread := next((p.line for p in timing.stepped if p.line.unread and p.times > 1), None):
        raise ProgramError(
            f"{path}:{unread.number}: its loop has {unread.unread[0]}, of unknown length"
        )
    if shrinks:
        raise ProgramError(f"{path}: shortens {shrinks} while it lengthens another time")
    if any(played.event.seconds < 0 for played in timing.stepped):
        raise ProgramError(f"{path}: the parameters in acqus make one of its delays negative")
    delays = [played.event for played in timing.loop if played.event.kind == "delay"]
    if delays and not any(event.seconds for event in delays):
        raise ProgramError(f"{path}: its loop waits for {delays[0].name}, which is zero in acqus")
    return timing


def _two_scans_a_row(header: Header, program: Program, stand_in: float) -> Variables:
    """The scans of a row are equally long, but only the second surely begins at go's label."""
    variables = Variables(replace(header, scans=2), program, stand_in)
    variables.changed["ds"] = 0
    return variables


def _played(scan: Scan) -> Iterator[Played]:
    """A scan's events from the label of `go`. A word that is not understood counts as one."""
    for line, times in lines_in(scan.items):
        if line.statement > scan.fid.statement:
            continue  # it follows the previous FID, in a program that loops over scans itself
        events = line.events or (Event("delay", line.unread[0], 0.0),)
        trains: list[list[int]] = []
        end_s = math.nan
        for index, event in enumerate(events):
            if not abs(event.start_s - end_s) < 1e-3 * _CLOCK_S:
                trains.append([])
            trains[-1].append(index)
            end_s = event.start_s + event.seconds
        longest = max(trains, key=lambda train: sum(events[k].seconds for k in train))
        for index, event in enumerate(events):
            yield Played(event, line, (line.statement, index), times, index not in longest)


class _Totals(NamedTuple):
    """For one place in the program: (rows,) the time that it takes, and how often it is run."""

    event: Event
    seconds: Array
    times: Array

    @property
    def changes(self) -> bool:
        if not self.times[1:].any():
            return False  # it only leads up to the first row
        least_s = _RECALIBRATION_S if self.event.kind == "pulse" else _CLOCK_S
        return bool(np.ptp(self.times) or np.ptp(self.seconds) > least_s * self.times.max())


def _totals(rows: list[list[Played]]) -> dict[_Place, _Totals]:
    """Every place that takes time in any row, in the order of the program."""
    totals: dict[_Place, _Totals] = {}
    for row, events in enumerate(rows):
        for played in events:
            if played.place not in totals:
                totals[played.place] = _Totals(played.event, *np.zeros((2, len(rows))))
            totals[played.place].seconds[row] += played.total_s
            totals[played.place].times[row] += played.times * (not played.parallel)
    return dict(sorted(totals.items()))


def _recycle_delay(totals: dict[_Place, _Totals]) -> _Place:
    """The longest event that is d1 or does not change; (0, 0) if none is long enough."""
    lengths_s = {
        place: total.seconds.min()
        for place, total in totals.items()
        if (total.event.name == "d1" and total.times.max() == 1)
        or (not total.changes and total.seconds.min() >= _SHORTEST_RECYCLE_S)
    }
    return max(lengths_s, key=lengths_s.__getitem__, default=(0, 0))


def _beginnings(totals: dict[_Place, _Totals]) -> tuple[_Place, _Place]:
    """Where the sequence begins, and the place from which a change is relaxation time.

    That is the excitation: the first fixed pulse after the recycle delay. What changes before it,
    such as a delay for cooling or pulses that even out the heating, only prepares the scan.
    If nothing changes after it, the stepped time is the recycle delay, or comes before that.
    """
    changing = [place for place, total in totals.items() if total.changes]
    pulses = [place for place, total in totals.items() if total.event.rf and not total.changes]
    for start in (_recycle_delay(totals), (0, 0)):
        # Presaturation by a long pulse, or by a loop of them, may itself be the recycle delay.
        excitation = next((place for place in pulses if place > start), None)
        if excitation and changing and changing[-1] > excitation:
            return start, excitation
    return (0, 0), (0, 0)


def _rests_s(scans: list[Scan], totals: dict[_Place, _Totals], excitation: _Place) -> Array:
    """(rows,) the time before the excitation, back to the last fixed pulse or through the FID."""
    rests_s = np.zeros(len(scans))
    for place, total in reversed(totals.items()):
        if place < excitation:
            if total.event.rf and total.event.seconds < _SHORTEST_RECYCLE_S and not total.changes:
                return rests_s
            rests_s += total.seconds
    return rests_s + [scan.fid.seconds for scan in scans]


def _compare(scans: list[Scan], variables: Variables) -> tuple[RowTiming, str | None]:
    """The timing, and the name of an event that gets shorter as the whole gets longer."""
    rows = [list(_played(scan)) for scan in scans]
    everything = _totals(rows)
    start, excitation = _beginnings(everything)
    totals = {p: total for p, total in everything.items() if p >= excitation and total.changes}
    times_s = sum((total.seconds for total in totals.values()), np.zeros(len(rows)))
    longest = int(np.argmax(times_s + _CLOCK_S * sum(total.times for total in totals.values())))
    events = [played for played in rows[longest] if played.place >= start]
    # What runs beside a changing event on its line, such as a second spin lock, is in the period.
    lines = {statement for statement, _ in totals}
    within = [
        index
        for index, played in enumerate(events)
        if played.place in totals or (played.parallel and played.place[0] in lines)
    ]
    first, end = (within[0], within[-1] + 1) if within else (0, 0)
    stepped = {
        played.place: played._replace(times=round(totals[played.place].times[longest]))
        for played in events
        if played.place in totals
    }
    counts = None
    if all(played.parallel or played.place in totals for played in events[first:end]):
        counts = _counts(list(totals.values()), variables.lists_used.get("vc", []))
    steps = times_s - times_s.mean()
    shrinking = [
        total.event.name
        for total in totals.values()
        if total.seconds @ steps < -_LARGEST_SHRINKAGE * (steps @ steps)
        or np.ptp(total.seconds) > (1 + _LARGEST_SHRINKAGE) * np.ptp(times_s)
    ]
    timing = RowTiming(
        times_s=times_s,
        rests_s=_rests_s(scans, everything, excitation),
        before=tuple(events[:first]),
        period=tuple(events[first:end]),
        after=tuple(events[end:]),
        stepped=tuple(stepped.values()),
        loop=tuple(
            played._replace(times=round(played.times / counts[longest]))
            for played in stepped.values()
        )
        if counts is not None
        else (),
        counts=counts,
        lists=variables.lists_used,
        hertz_per_root_watt=_hard_pulses(variables),
    )
    return timing, shrinking[0] if shrinking else None


def _counts(totals: list[_Totals], listed: list[float]) -> Array | None:
    """(rows,) n, if each event is run a fixed multiple of n times: the vclist, or the largest n."""
    if not totals:
        return None
    passes = np.gcd.reduce([total.times.astype(np.int64) for total in totals]).astype(float)
    for counts in (np.resize(listed or [0.0], len(passes)), passes):
        row = np.argmax(counts)
        if np.ptp(counts) and all(
            total.times[row] % counts[row] == 0
            and np.array_equal(total.times, counts * (total.times[row] // counts[row]))
            and np.allclose(
                total.seconds, counts * total.seconds[row] / counts[row], 1e-9, _CLOCK_S
            )
            for total in totals
        ):
            return counts
    return None


def _hard_pulses(variables: Variables) -> dict[int, float]:
    stored = Variables(variables.header, variables.program)
    scales = {
        channel: 4e-6 * stored.value(f"p{pulse}") * math.sqrt(max(stored.value(f"plw{channel}"), 0))
        for channel, pulse in HARD_PULSES.items()
    }
    return {channel: 1 / scale for channel, scale in scales.items() if scale > 0}
