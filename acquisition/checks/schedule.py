"""A check's rows: their pulse sequence and their times, from the protocol and the EXPNO."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from acquisition.bruker.header import Header
from acquisition.bruker.lists import read_list
from acquisition.checks import KINDS
from acquisition.checks.kind import Timing
from acquisition.common.errors import InputError
from acquisition.dataset.rows import Console, members_of
from acquisition.physics.sequence import Steps, duration_s, on_spins
from acquisition.programs.timing import is_stock_cpmg, time_rows
from acquisition.protocol.load import ProtocolFile
from acquisition.protocol.schema import Check
from nmrqpt.arrays import Array

# One more than the parameters of a recovery.
_FEWEST_ROWS = 4
# No echo train waits longer between its pulses, so such a delay is another one, such as D1.
_LONGEST_ECHO_DELAY_S = 10.0
# The points of the predicted curve that the reports draw.
_SMOOTH_POINTS = 40


@dataclass(frozen=True, eq=False)
class CheckSchedule:
    """entries: (rows,) of the check's list. sequence: the steps of a row with any such entry.

    counted: the entries are counts of a loop. doubt: why the times cannot be trusted, if so.
    """

    entries: Array
    sequence: Callable[[float], Steps]
    counted: bool
    doubt: str = ""

    def times_s(self, entries: Sequence[float] | Array) -> Array:
        """How much longer a row with each entry lasts than one with an entry of zero."""
        none, one = (sum(map(duration_s, self.sequence(entry))) for entry in (0, 1))
        return np.asarray(np.multiply(entries, round(one - none, 12)))

    @property
    def dense(self) -> Array:
        """Enough entries for a smooth curve. Counts are even, as in a train that is acquired."""
        entries = self.entries.max() * np.linspace(0, 1, _SMOOTH_POINTS) ** 2
        return np.union1d(2 * np.round(entries / 2) if self.counted else entries, self.entries)


def read_schedule(file: ProtocolFile, check: Check, header: Header) -> CheckSchedule:
    """A check's own steps if it has any, or else the usual sequence of its kind."""
    kind, protocol = KINDS[check.kind], file.protocol
    entries = np.array(read_list(header.acqus, kind.list_kind, header.rows))
    if len(set(entries)) < _FEWEST_ROWS:
        raise InputError(
            f"{header.folder}: has {len(set(entries))} different times, and a {check.kind} check "
            f"needs at least {_FEWEST_ROWS}. Check the EXPNO, or acquire a longer series."
        )
    counted, console = kind.list_kind == "vc", Console(file, header)
    words, listed = console.vocabulary(check.hard_pulses), f"{kind.list_kind}list"
    if (steps := check.steps) is not None:

        def described(entry: float) -> Steps:
            def value(name: str) -> float:
                return entry if name == listed else console.value(name, 1)

            return replace(words, value=value).steps(steps)

        if described(0) == described(1):
            index = next(k for k, c in enumerate(protocol.checks) if check.expno in c.expnos)
            raise InputError(
                f"{file.at('checks', index)}: these steps are the same in "
                f"every row. Use `{listed}` for what the rows of a {check.kind} check differ in."
            )
        return CheckSchedule(entries, described, counted)
    timing, doubt = _echo_timing(check, header) if counted else (Timing(), "")
    spins = tuple(k for k, own in enumerate(members_of(protocol)) if own == header.nucleus)

    def usual(entry: float) -> Steps:
        return on_spins(kind.sequence(check, words, entry, timing), spins)

    return CheckSchedule(entries, usual, counted, doubt)


def _echo_timing(check: Check, header: Header) -> tuple[Timing, str]:
    """The echoes of one count, as the stored pulse program has them; or else one plain echo."""
    acqus = header.acqus
    delay_s = acqus.number("D", 0, int(check.echo_delay[1:]))
    if not 0 < delay_s < _LONGEST_ECHO_DELAY_S:
        raise InputError(
            f"{acqus.path}: {check.echo_delay} is {delay_s:g} s, so it is not the echo delay. "
            "Name the right one in the check, like `echo_delay: d6`."
        )
    plain = Timing(delay_s, max(acqus.number("P", 0, 2), 0) * 1e-6)
    try:
        stored = time_rows(header)
    except InputError:
        return plain, "The stored pulse program could not be followed"
    if stored is None:
        # By naming the delay, the protocol vouches for a loop that only its author knows.
        known = is_stock_cpmg(header) or "echo_delay" in check.model_fields_set
        return plain, "" if known else f"{header.program_name} is not stored with the data"
    if not stored.loop:
        return plain, "The rows of the stored pulse program differ in more than one loop's count"
    echoes = max(round(stored.loop_s / (2 * delay_s + plain.pulse_s)), 1)
    delay_s = max(stored.loop_s / echoes - plain.pulse_s, 0) / 2
    return Timing(delay_s, plain.pulse_s, echoes), ""
