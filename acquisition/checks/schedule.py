"""A check's rows and their times: as typed, as the stored program has them, or as is usual."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from acquisition.bruker.header import Header
from acquisition.bruker.lists import read_list
from acquisition.checks import KINDS
from acquisition.checks.kind import Timing
from acquisition.common.errors import InputError
from acquisition.dataset.rows import Console, followed_rows, members_of, stored_rows
from acquisition.dataset.stored import Calibrations
from acquisition.physics.row import Row
from acquisition.physics.sequence import Steps, duration_s, on_spins
from acquisition.programs.source import ProgramError
from acquisition.programs.timing import is_stock_cpmg, time_rows
from acquisition.protocol.load import ProtocolFile
from acquisition.protocol.schema import Check
from acquisition.results.families import families
from nmrqpt.arrays import Array

# One more than the parameters of a recovery.
FEWEST_ROWS = 4
# No echo train waits longer between its pulses, so such a delay is another one, such as D1.
_LONGEST_ECHO_DELAY_S = 10.0
# The points of the predicted curve that the reports draw, as shares of the longest time.
_DRAWN = np.linspace(0, 1, 40) ** 2


@dataclass(frozen=True, eq=False)
class CheckSchedule:
    """rows: those that were acquired, and then any more that a smooth curve needs.

    times_s: (rows,) the time that the rows differ in. doubt: why it cannot be trusted, if so.
    """

    rows: list[Row]
    times_s: Array
    doubt: str = ""


def read_schedule(
    file: ProtocolFile,
    check: Check,
    header: Header,
    carriers_mhz: Mapping[str, float] | None = None,
    known: Calibrations | None = None,
) -> CheckSchedule:
    """For a check of one EXPNO. Raises InputError if its rows cannot be told."""
    index = next(k for k, c in enumerate(file.protocol.checks) if check.expno in c.expnos)
    place, console, doubt = file.at("checks", index), Console(file, header), ""
    if check.kind not in KINDS and check.steps is None:
        return _as_stored(header, followed_rows(file, place, header, carriers_mhz or {}, known))
    if check.steps is None and check.inversion is None:
        try:
            if rows := stored_rows(file, header, carriers_mhz or {}, known):
                return _with_enough_times(check, header, _as_stored(header, rows))
        except ProgramError:
            doubt = "The stored pulse program could not be followed"
    shifts_hz = console.shifts_hz(carriers_mhz or {})
    first = Row(header.nucleus, (), shifts_hz=shifts_hz, expno=check.expno, receiver=check.expno)
    if check.kind not in KINDS:
        numbers = range(1, header.rows + 1)
        typed = [console.vocabulary(check.hard_pulses, k).steps(check.steps or ()) for k in numbers]
        rows = [replace(first, steps=steps, number=k) for k, steps in enumerate(typed, 1)]
        return CheckSchedule(rows, np.array([sum(map(duration_s, steps)) for steps in typed]))
    counted = KINDS[check.kind].list_kind == "vc"
    entries = np.array(read_list(header.acqus, KINDS[check.kind].list_kind, header.rows))
    _with_enough_times(check, header, CheckSchedule([], entries))
    sequence = _usual(check, console) if check.steps is None else _typed(check, console, place)
    # By naming the delay, the protocol vouches for a loop that only its author knows.
    if not (doubt or is_stock_cpmg(header) or "echo_delay" in check.model_fields_set):
        doubt = f"{header.program_name} is not stored with the data"
    drawn = entries.max() * _DRAWN
    # Counts are even, as in a train that is acquired.
    entries = np.append(
        entries, np.setdiff1d(2 * np.round(drawn / 2) if counted else drawn, entries)
    )
    none, one = (sum(map(duration_s, sequence(entry))) for entry in (0, 1))
    return CheckSchedule(
        [
            replace(first, steps=sequence(entry), number=k)
            for k, entry in enumerate(entries.tolist(), 1)
        ],
        entries * round(one - none, 12),
        doubt if counted and check.steps is None else "",
    )


def _with_enough_times(check: Check, header: Header, schedule: CheckSchedule) -> CheckSchedule:
    if (count := len(set(schedule.times_s[: header.rows]))) < FEWEST_ROWS:
        raise InputError(
            f"{header.folder}: has {count} different times, and a {check.kind} check "
            f"needs at least {FEWEST_ROWS}. Check the EXPNO, or acquire a longer series."
        )
    return schedule


def _as_stored(header: Header, rows: list[Row]) -> CheckSchedule:
    """More rows are drawn if all lie on one curve, and have no phase cycle that changes them."""
    times_s = np.array([sum(map(duration_s, row.steps)) for row in rows])
    with suppress(InputError):
        times_s = timing.times_s if (timing := time_rows(header)) else times_s
    family, own = max(
        families(dict(enumerate(rows))).items(), key=lambda f: len(f[1]), default=(None, [])
    )
    plain = all(row.scans and len(row.scans.by_row[row.number]) == 1 for row in rows)
    if family is None or not plain or len(own) < max(len(rows) - 1, 2):
        return CheckSchedule(rows, times_s)
    member = max(own, key=lambda k: times_s[k])
    lag_s = family.time_s(rows[member]) - times_s[member]
    more = [
        family.like(rows[member], t + lag_s)
        for t in times_s[member] * _DRAWN[1:-1]
        if t + lag_s > 0
    ]
    more_s = [
        sum(map(duration_s, row.steps)) - sum(map(duration_s, rows[member].steps)) for row in more
    ]
    return CheckSchedule(rows + more, np.append(times_s, times_s[member] + np.array(more_s)))


def _typed(check: Check, console: Console, place: str) -> Callable[[float], Steps]:
    """The check's own steps for any entry of its list."""
    words, listed = console.vocabulary(check.hard_pulses), f"{KINDS[check.kind].list_kind}list"

    def described(entry: float) -> Steps:
        def value(name: str) -> float:
            return entry if name == listed else console.value(name, 1)

        return replace(words, value=value).steps(check.steps or ())

    if described(0) == described(1):
        raise InputError(
            f"{place}: these steps are the same in every row. Use `{listed}` for what the rows of "
            f"a {check.kind} check differ in."
        )
    return described


def _usual(check: Check, console: Console) -> Callable[[float], Steps]:
    """The sequence of the check's kind for any entry of its list."""
    kind, acqus, timing = KINDS[check.kind], console.header.acqus, Timing()
    if kind.list_kind == "vc":
        delay_s = acqus.number("D", 0, int(check.echo_delay[1:]))
        if not 0 < delay_s < _LONGEST_ECHO_DELAY_S:
            raise InputError(
                f"{acqus.path}: {check.echo_delay} is {delay_s:g} s, so it is not the echo delay. "
                "Name the right one in the check, like `echo_delay: d6`."
            )
        timing = Timing(delay_s, max(acqus.number("P", 0, 2), 0) * 1e-6)
    words, nucleus = console.vocabulary(check.hard_pulses), console.header.nucleus
    spins = tuple(k for k, own in enumerate(members_of(words.protocol)) if own == nucleus)
    return lambda entry: on_spins(kind.sequence(check, words, entry, timing), spins)
