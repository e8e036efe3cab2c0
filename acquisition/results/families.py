"""Sort rows into families that differ in one duration alone, so that they lie on one curve."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace

from acquisition.physics.row import Row
from acquisition.physics.sequence import Delay, Lock, Pulse, Repeat, Step, duration_s

# Delays up to this length usually let shifts or couplings act, and are not there for relaxation.
_BRIEF_S = 0.1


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
        return any(isinstance(step, Pulse) for step in between)

    def time_s(self, row: Row) -> float:
        """The varied duration in one of the members."""
        return sum(duration_s(row.steps[k]) for k in self.varied)

    def at(self, time_s: float) -> Row:
        """The member with that duration. A loop takes the nearest number of rounds."""
        steps, each_s = list(self.row.steps), time_s / len(self.varied)
        for k in self.varied:
            match step := steps[k]:
                case Delay() | Lock():
                    steps[k] = replace(step, seconds=each_s)
                case Repeat():
                    round_s = duration_s(replace(step, count=1))
                    steps[k] = replace(step, count=round(each_s / round_s) if round_s else 0)
        return replace(self.row, steps=tuple(steps))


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
    """The index of the delay in which a saturated row recovers: the first that is not brief."""
    long = (k for k, s in enumerate(row.steps) if isinstance(s, Delay) and s.seconds > _BRIEF_S)
    return next(long, None) if row.start == "saturated" else None


def _choices(row: Row) -> list[Family]:
    """By its locks; failing that, by its long steps after the recovery; failing that, by any."""
    places: dict[Step, tuple[int, ...]] = {}
    first = recovery(row)
    for k, step in enumerate(row.steps):
        if isinstance(step, Delay | Lock | Repeat) and k != first:
            places[step] = (*places.get(step, ()), k)
    locks = [own for step, own in places.items() if isinstance(step, Lock)]
    long = [own for step, own in places.items() if len(own) * duration_s(step) > _BRIEF_S]
    rest = [*places.values(), *([] if first is None else [(first,)])]
    # The receiver 0 is kept apart, since it stands for a grid's reference, which has its own start.
    anywhere = replace(row, expno=0, number=0, receiver=min(row.receiver, 1))
    return [Family(Family(anywhere, own).at(0), own) for own in locks or long or rest]
