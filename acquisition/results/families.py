"""Sort rows into families that differ in one duration alone, so that they lie on one curve."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace

from acquisition.physics.normal import looped, normal_form
from acquisition.physics.row import Row, Scans
from acquisition.physics.sequence import (
    RF,
    Delay,
    Lock,
    Pulse,
    Repeat,
    Step,
    Steps,
    duration_s,
    fields_in,
)

# Delays up to this length usually let shifts or couplings act, and are not there for relaxation.
_BRIEF_S = 0.1
_SHORTEST_LOCK_S = 3e-3
# A constant field that lasts longer is a spin lock or a nutation, and no hard pulse.
_LONGEST_PULSE_S = 1e-4
_DIGITS = 9  # of a time in s, so that what is left of a duration compares equal


@dataclass(frozen=True)
class Family:
    """row: any member, without its place in the data, and with the varied duration at zero.

    varied: which of its steps share that duration equally, as the two halves of an echo do.
    """

    row: Row
    varied: tuple[int, ...]

    @property
    def step(self) -> Step:
        """The lock, loop or delay that is varied."""
        return self.row.steps[self.varied[0]]

    @property
    def is_echo(self) -> bool:
        """Whether pulses part the varied delay."""
        between = self.row.steps[self.varied[0] : self.varied[-1]]
        return any(fields_in(between))

    def time_s(self, row: Row) -> float:
        """The varied duration in one of the members."""
        return len(self.varied) * min(duration_s(_shown(row)[k]) for k in self.varied)

    def at(self, time_s: float) -> Row:
        """The row with that duration added. A loop takes the nearest number of rounds."""
        steps, each_s = list(self.row.steps), time_s / len(self.varied)
        for k in self.varied:
            match step := steps[k]:
                case Delay() | RF():
                    steps[k] = replace(step, seconds=round(step.seconds + each_s, _DIGITS))
                case Repeat():
                    round_s = duration_s(replace(step, count=1)) or math.inf
                    steps[k] = replace(step, count=step.count + round(each_s / round_s))
        return replace(self.row, steps=tuple(steps))

    def like(self, member: Row, time_s: float) -> Row:
        """`at`, begun as a member is: in its state, or after two scans like its own first."""
        row = replace(self.at(time_s), origin=member.origin, receiver=member.receiver, number=1)
        if not member.scans:
            return row
        first = member.scans.scans[member.scans.by_row[member.number][0][0]]
        scans = (replace(first, steps=row.steps, row=number, weight=1.0) for number in (0, 0, 1))
        return replace(row, scans=Scans(tuple(scans)))


def families(rows: Mapping[int, Row]) -> dict[Family, list[int]]:
    """The keys of each family's rows. A row without any delay, lock or loop is in none.

    Where a row could join several, it joins the largest, and then that of its longest duration.
    """
    choices = {key: _choices(row) for key, row in rows.items()}
    members = {(f, f.time_s(rows[key])) for key, own in choices.items() for f in own}
    sizes = Counter(family for family, _ in members)
    found: dict[Family, list[int]] = {}
    for key, own in choices.items():
        if ranks := [(sizes[family], family.time_s(rows[key])) for family in own]:
            found.setdefault(own[ranks.index(max(ranks))], []).append(key)
    return found


def recovery(row: Row) -> int | None:
    """The index of the recycle delay, if the row has its own: the first that is not brief."""
    steps = enumerate(_shown(row))
    long = (k for k, step in steps if isinstance(step, Delay | RF) and step.seconds > _BRIEF_S)
    return next(long, None) if row.start == "saturated" or row.scans else None


def _choices(row: Row) -> list[Family]:
    """By its locks; failing that, by its long steps after the recovery; failing that, by any."""
    places: dict[Step, tuple[int, ...]] = {}
    first, steps = recovery(row), _shown(row)
    for k, step in enumerate(steps):
        if k != first and (isinstance(step, Delay | Repeat) or _is_lasting(step)):
            step = next((other for other in places if _are_halves(other, step)), step)
            places[step] = (*places.get(step, ()), k)
    driven = {step: own for step, own in places.items() if isinstance(step, RF)}
    locks = [own for step, own in driven.items() if step.seconds > _SHORTEST_LOCK_S]
    long = [own for step, own in places.items() if len(own) * duration_s(step) > _BRIEF_S]
    rest = [*places.values(), *([] if first is None else [(first,)])]
    anywhere = Row(row.nucleus, steps, row.start, 0 if row.scans else row.origin, row.shifts_hz)
    whole = (Family(anywhere, own) for own in locks or long or rest)
    return [replace(family, row=family.at(-family.time_s(row))) for family in whole]


def _is_lasting(step: Step) -> bool:
    constant = isinstance(step, RF) and not any(each.shape for each in step.fields)
    return constant and duration_s(step) > _LONGEST_PULSE_S


def _are_halves(first: Step, second: Step) -> bool:
    """A brief delay, such as a readout's, may have been joined to either half of an echo."""
    if not (isinstance(first, Delay) and isinstance(second, Delay)):
        return False
    shorter_s, longer_s = sorted((first.seconds, second.seconds))
    return longer_s - shorter_s < min(_BRIEF_S, shorter_s / 2)


def _shown(row: Row) -> Steps:
    """A stored row with its loops. A typed one as it was typed, but with its RF as `RF`."""
    if row.scans:
        return looped(row.steps)
    return tuple(
        normal_form((step,))[0] if isinstance(step, Pulse | Lock) and duration_s(step) else step
        for step in row.steps
    )
