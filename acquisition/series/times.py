"""The relaxation time of each row: from the user, the stored pulse program, or its name."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from acquisition.bruker.header import Header
from acquisition.bruker.lists import Kind, find_list, parse_list, read_list, stored_list
from acquisition.common import limits
from acquisition.common.errors import InputError, Notice, noted_in
from acquisition.programs.expressions import TIME, Value, evaluate, names_in
from acquisition.programs.program import Program
from acquisition.programs.source import EndlessScanError, ProgramError
from acquisition.programs.timing import RowTiming, is_stock_cpmg, time_expnos, time_rows
from acquisition.programs.variables import Variables
from acquisition.series.kinds import QUANTITIES
from acquisition.series.settings import Settings
from nmrqpt.arrays import Array

_LISTS: dict[str, Kind] = {"delay": "vd", "pulse": "vp", "loopcounter": "vc"}
_ARRAYS = {"delay": "D", "pulse": "P", "loopcounter": "L"}
# Two time axes agree if their slopes do to 1 %, which is about the best error bar on real data.
_AGREEMENT = 0.01
# Calibrating each EXPNO anew changes a pulse by some per cent; a stepped time at least doubles.
_STEPPED_RATIO = 2.0
_LONGEST_ECHO_DELAY_S = 0.025  # longer delays in acqus are not offered as the echo delay


@dataclass(frozen=True)
class Rows:
    """Where the rows of a series come from: one header, or one for each row.

    stride: the rows of `ser` from one delay to the next. planned: the rows of the whole series.
    """

    headers: tuple[Header, ...]
    count: int
    planned: int
    stride: int = 1

    @property
    def header(self) -> Header:
        """The first EXPNO."""
        return self.headers[0]

    @property
    def stepped(self) -> dict[str, list[str]]:
        """For `delay`, `pulse` and `loopcounter`: the lists, or the parameters that change."""
        if len(self.headers) > 1:
            return stepped_parameters(self.headers)
        acqus = self.header.acqus
        return {kind: [name] for kind, name in _LISTS.items() if find_list(acqus, name)}


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """times_s: (rows,). origin: where they come from, in words.

    counts: (rows,) the loop counts, if a loop is stepped. doubt: why no T can be trusted.
    """

    times_s: Array
    origin: str
    counts: Array | None = None
    doubt: Notice | None = None
    notices: tuple[Notice, ...] = ()


def stepped_parameters(headers: Sequence[Header]) -> dict[str, list[str]]:
    """The elements of D, P and L that step through a run of EXPNOs, by their type."""
    found: dict[str, list[str]] = {}
    for kind, array in _ARRAYS.items():
        for index in range(len(headers[0].acqus.values.get(array, []))):
            values = [header.acqus.number(array, 0, index) for header in headers]
            if len(set(values)) > 2 and max(values) >= _STEPPED_RATIO * min(values):
                found.setdefault(kind, []).append(f"{array.lower()}{index}")
    # A recycle delay that changes beside another time only keeps the scans equally long.
    if "d1" in found.get("delay", []) and sum(map(len, found.values())) > 1:
        found["delay"].remove("d1")
    return {kind: names for kind, names in found.items() if names}


def follow_program(rows: Rows, settings: Settings) -> tuple[RowTiming | None, str | None]:
    """The timing from the stored program; or None, and the reason if one is stored.

    Raises InputError for a scan without end, unless the user gives the times.
    """
    try:
        if len(rows.headers) > 1:
            return time_expnos(rows.headers), None
        return time_rows(rows.header, range(0, rows.count * rows.stride, rows.stride)), None
    except ProgramError as error:
        given = settings.time or settings.echo_delay or settings.loop_time or settings.vdlist
        if isinstance(error, EndlessScanError) and not given:
            raise InputError(
                f"{error}. Check the count of that loop, or give each row's time with --time."
            ) from None
        return None, str(error)


def time_axis(
    rows: Rows, kind: str, settings: Settings, timing: RowTiming | None, obstacle: str | None
) -> TimeAxis:
    """Each row's time. `timing` and `obstacle` are what `follow_program` gave.

    Raises InputError if there is not even a guess, or an option or a list cannot be used.
    """
    if given := _users_formula(rows, kind, settings):
        axis = _evaluate(rows, given)
        if timing and abs((ratio := _slope(axis.times_s, timing.times_s)) - 1) > _AGREEMENT:
            cause = f"The stored pulse program gives times {ratio:.4g} times those that are used."
            remedy = "Leave the option out to go by the program."
            axis = replace(axis, notices=(*axis.notices, Notice("timing-differs", cause, remedy)))
        return axis
    axis = _from_program(rows, timing) if timing else _from_name(rows, kind, obstacle)
    stepped_d1 = axis.origin.endswith("= d1") and not (
        timing and any(p.event.rf for p in timing.before)
    )
    if stepped_d1 and kind != "saturation-recovery":
        cause = "Only the recycle delay changes, which gives T1 only if every scan saturates."
        remedy = "If it does, as 90° pulses and dummy scans do, give --kind saturation-recovery."
        return replace(axis, doubt=Notice("timing-unconfirmed", cause, remedy))
    return axis


def _from_program(rows: Rows, timing: RowTiming) -> TimeAxis:
    times_s, origin = timing.times_s, f"t = {timing.formula}"
    notices = [_repeated(rows, kind, len(entries)) for kind, entries in timing.lists.items()]
    if timing.counts is not None:
        origin += f" = n × {1e3 * timing.loop_s:.6g} ms"
    for kind, entries in timing.lists.items():
        # A program may take its fixed delays off each entry, so that the entry is the whole time.
        listed = np.resize(entries or [0.0], rows.count)
        if kind != "vc" and np.ptp(listed - times_s) < 1e-6 * np.ptp(times_s):
            times_s, origin = listed, f"t from the {kind}list"
    ratio = None if "vd" in timing.lists else _vdlist_ratio(rows, times_s)
    if ratio and abs(ratio - 1) > _AGREEMENT:
        cause = (
            f"The vdlist, which the pulse program does not use, holds times {ratio:.4g} times "
            "those that the program takes."
        )
        remedy = "The program's are used; TopSpin's own fit may have used the list's."
        notices.append(Notice("timing-differs", cause, remedy))
    if line := timing.trigger_line:
        cause = f"Line {line} of the pulse program waits for a trigger while the spins relax."
        remedy = "That wait is taken to be the same in every row."
        notices.append(Notice("timing-assumed", cause, remedy))
    return TimeAxis(times_s, origin, timing.counts, None, tuple(filter(None, notices)))


def _from_name(rows: Rows, kind: str, obstacle: str | None) -> TimeAxis:
    """Without a program to follow: a recovery or a spin lock lasts its delay; an echo may not."""
    header, stepped = rows.header, rows.stepped
    unknown = obstacle or f"{header.pulse_program!r} is not stored with the data"
    stock_1d = is_stock_cpmg(header) and len(rows.headers) > 1
    if QUANTITIES[kind] == "T2" and ("loopcounter" in stepped or stock_1d):
        return _echo_train(rows, obstacle, unknown)
    names = stepped.get("delay", [])
    if kind == "t1rho":
        names = stepped.get("pulse", []) or names
    if not names and "loopcounter" in stepped:
        raise InputError(
            f"{header.folder}: is stepped by a counter, and the time of one count is unknown: "
            f"{unknown}. Give it with --loop-time, as in --loop-time 5ms."
        )
    if not names:
        raise InputError(
            f"{header.folder}: the times of its rows are unknown: it has no list of them, and "
            f"{unknown}. If there was a list, copy it here as vdlist, vplist or vclist; otherwise "
            'give a formula, such as --time "d6 + (row - 1)*in6".'
        )
    axis, *others = (_evaluate(rows, name) for name in names)
    doubt = None
    if QUANTITIES[kind] == "T2":
        cause = f"{names[0]} may be the whole echo time or half of it: {unknown}."
        remedy = f'Say which, with --time {names[0]} or --time "2*{names[0]}".'
        doubt = Notice("timing-unconfirmed", cause, remedy)
    elif any(not abs(_slope(axis.times_s, other.times_s) - 1) < _AGREEMENT for other in others):
        cause = f"{' and '.join(names)} all change, and {unknown}."
        doubt = Notice("timing-unconfirmed", cause, f"Name the time, as in --time {names[-1]}.")
    elif obstacle:
        cause = f"Each row is taken to relax for {names[0]}, which is unconfirmed: {obstacle}."
        notice = Notice("timing-assumed", cause, "Confirm or correct that with --time.")
        axis = replace(axis, notices=(*axis.notices, notice))
    return replace(axis, doubt=doubt)


def _echo_train(rows: Rows, obstacle: str | None, unknown: str) -> TimeAxis:
    """n (2·d20 + p2), trusted only for the stock program or if a stored vdlist bears it out."""
    header = rows.header
    remedy = f"Name the echo delay with --echo-delay{_short_delays(header)}, or give --loop-time."
    axis = _evaluate(rows, f"{_counter(rows)}*(2*d20 + p2)")
    if not axis.times_s.any():
        raise InputError(f"{header.acqus.path}: D20 and P2 give the echoes no duration. {remedy}")
    ratio = _vdlist_ratio(rows, axis.times_s)
    if ratio and abs(ratio - 1) <= _AGREEMENT:
        return axis
    if ratio:
        remedy = f"If the vdlist holds each row's whole time, give --vdlist. {remedy}"
    if obstacle or header.acqus.number("D", 0, index=20) <= 0:
        cause = f"The time of one count is unknown: {obstacle or 'D20 is zero'}."
        return replace(axis, doubt=Notice("echo-delay-unknown", cause, remedy))
    if ratio:
        cause = f"The vdlist holds times {ratio:.4g} times n (2·d20 + p2), and {unknown}."
    elif not is_stock_cpmg(header):
        cause = f"One count lasts 2·d20 + p2 in the stock cpmg, but {unknown}."
    else:
        return axis
    return replace(axis, doubt=Notice("timing-unconfirmed", cause, remedy))


def _counter(rows: Rows) -> str:
    default = "l4" if len(rows.headers) > 1 else "vc"  # as in the stock cpmg1d and cpmg
    return rows.stepped.get("loopcounter", [default])[0]


def _users_formula(rows: Rows, kind: str, settings: Settings) -> str | None:
    header = rows.header
    if settings.echo_delay:
        if QUANTITIES[kind] != "T2":
            raise InputError(
                f"{header.folder}: is read as {kind}, which has no echo delay. "
                "Leave the option out, or add --kind cpmg."
            )
        return f"{_counter(rows)}*(2*{_duration(header, settings.echo_delay, '--echo-delay')} + p2)"
    if settings.loop_time:
        return f"{_counter(rows)}*{_duration(header, settings.loop_time, '--loop-time')}"
    if settings.time:
        formula = settings.time.lower().replace("×", "*").replace("µ", "u").replace("μ", "u")
        formula = re.sub(r"(?<=\d) +(?=[num]?s\b)", "", formula)
        return re.sub(r"\b[nc]\b", _counter(rows), formula)
    return "vd" if settings.vdlist else None


def _evaluate(rows: Rows, formula: str) -> TimeAxis:
    """The axis that a formula in the parameters, the lists and `row` gives."""
    names, notices = names_in(formula), []
    listed = {}
    for kind in (kind for kind in _LISTS.values() if kind in names):
        listed[kind] = read_list(rows.header.acqus, kind, rows.count, rows.planned)
        notices.append(_repeated(rows, kind, len(stored_list(rows.header.acqus, kind) or [])))
    times_s, counts = np.zeros((2, rows.count))
    counter = _counter(rows)
    for row in range(rows.count):
        variables = Variables(rows.headers[row % len(rows.headers)], Program(Path()))
        variables.changed |= {"row": row + 1} | {f"{kind}.idx": row for kind in listed}
        if not rows.header.acqus.values.get("P", [])[2:]:
            variables.changed["p2"] = 0.0
        times_s[row] = _seconds(formula, variables)
        counts[row] = variables.value(counter) if counter in names else math.nan
    timed = TIME.search(formula) or {"delay", "pulse"} & set(map(variables.type_of, names))
    if not timed or not np.all((times_s >= 0) & (times_s <= limits.DELAY_S)):
        raise InputError(
            f"{rows.header.folder}: {formula[:60]!r} does not give every row a time. Write --time "
            "with vd, vp, vc, row, parameters such as d20, p2 and l4, and times such as 2.5ms."
        )
    origin = f"t from the {formula}list" if formula in listed else f"t = {formula}"
    origin = re.sub(r"\bvc\*", "n × ", origin).replace("× (", "(").replace("*", " × ")
    if counter not in names or not np.ptp(counts):
        return TimeAxis(times_s, origin, None, None, tuple(filter(None, notices)))
    if "(" in origin:
        origin += f" = n × {1e3 * _slope(counts, times_s):.6g} ms"
    return TimeAxis(times_s, origin, counts, None, tuple(filter(None, notices)))


def _seconds(formula: str, variables: Variables) -> float:
    """The value of a user's formula, in which pulses count in seconds too; NaN if it has none."""

    def lookup(name: str, index: int | None) -> Value:
        return Value(
            variables.value(name, index) * (1e-6 if variables.type_of(name) == "pulse" else 1)
        )

    try:
        return evaluate(formula, lookup).number
    except ValueError:
        return math.nan


def recycle_times_s(rows: Rows, timing: RowTiming | None, axis: TimeAxis) -> Array:
    """(rows,) how long the spins recover before each row's excitation; zeros if it is unknown."""
    if timing:
        return timing.rests_s
    if len(rows.headers) == 1 or "d1" in names_in(axis.origin):
        return np.zeros(rows.count)
    return np.array([h.acqus.number("D", 0, 1) + h.points / h.sweep_hz for h in rows.headers])


def _repeated(rows: Rows, kind: Kind, entries: int) -> Notice | None:
    if not 0 < entries < rows.count:
        return None
    cause = f"The {kind}list has {entries} entries for {rows.count} rows, so it begins again."
    return Notice("list-repeated", cause, "Check that it is the list that was used.")


def _slope(x: Array, y: Array) -> float:
    """Of the straight line through y against x; NaN if x does not change."""
    steps = x - x.mean()
    return float(steps @ y / (steps @ steps)) if np.ptp(x) else math.nan


def _vdlist_ratio(rows: Rows, times_s: Array) -> float | None:
    """The vdlist over these times, if it follows them closely enough to be meant for them."""
    listed = None
    with noted_in([]):  # a damaged list that nothing needs
        listed = stored_list(rows.header.acqus, "vd")
    if not listed or len(rows.headers) > 1:
        return None
    listed_s = np.resize(listed, len(times_s))
    ratio = _slope(times_s, listed_s)
    return ratio if np.ptp(listed_s - ratio * times_s) < _AGREEMENT * np.ptp(listed_s) else None


def _duration(header: Header, text: str, option: str) -> str:
    """A term of a formula, from the name of a delay (`d6`) or a time with its unit (`3.5ms`)."""
    text = text.strip()
    if name := re.fullmatch(r"[dD] ?([0-9]{1,2})", text):
        if header.acqus.number("D", 0, index=int(name[1])) > 0:
            return f"d{int(name[1])}"
        raise InputError(
            f"{header.acqus.path}: D{name[1]} is zero or absent. "
            f"Give {option} a delay that was used{_short_delays(header)}."
        )
    values = []
    with noted_in([]):
        values = parse_list(text, "vd", Path(option))
    # A bare 6 could as well mean D6 as six seconds.
    if len(values) != 1 or values[0] <= 0 or not text[-1].isalpha():
        raise InputError(
            f"{option}: cannot use {text[:40]!r}. "
            "Give the name of a delay, such as d6, or a time with its unit, such as 3.5ms."
        )
    return f"{1e3 * values[0]:.9g}ms"


def _short_delays(header: Header) -> str:
    delays = ((index, header.acqus.number("D", 0, index=index)) for index in range(64))
    short = [f"d{k} = {1e3 * s:.4g} ms" for k, s in delays if 0 < s < _LONGEST_ECHO_DELAY_S]
    return f" (acqus has {', '.join(short)})" if short else ""
