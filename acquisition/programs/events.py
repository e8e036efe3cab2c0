"""What a console does in a scan: lines of timed events, and loops of them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple


class Irradiation(NamedTuple):
    """The RF of one channel, 1 for f1.

    kind: a `pulse`, or `cw` or `cpd` through whole lines. slot: of SPNAM or CPDPRG, if it has one.
    phases_deg: scan number k takes the entry k, counted round and round.
    offset_hz: from the carrier. alignment: the share of a pulse after which the offset has added
    no phase, as SPOAL.
    """

    kind: Literal["pulse", "cw", "cpd"]
    channel: int
    watts: float
    phases_deg: tuple[float, ...]
    offset_hz: float = 0.0
    slot: int | None = None
    alignment: float = 0.0


class Event(NamedTuple):
    """A delay, an RF pulse or a gradient pulse, which begins `start_s` into its line.

    name: as the program writes it. percent: a gradient's mean strength.
    """

    kind: Literal["delay", "pulse", "gradient"]
    name: str
    seconds: float
    start_s: float = 0.0
    rf: Irradiation | None = None
    percent: float = 0.0


class Line(NamedTuple):
    """One statement that takes time. statement: its index in the program. number: in the file.

    background: `cw` and `cpd` that are on all through it. percent: the same for `gron`.
    unread: its words that are not understood. With nothing else on it, it has no events.
    """

    statement: int
    number: int
    seconds: float
    events: tuple[Event, ...]
    background: tuple[Irradiation, ...] = ()
    percent: float = 0.0
    unread: tuple[str, ...] = ()


@dataclass(frozen=True)
class Loop:
    """`count` equal passes. statement: the index of the `lo to` statement.

    If the passes differ and then repeat, as in a supercycle, the `body` holds one whole cycle.
    """

    statement: int
    body: "Items"
    count: int


Items = tuple[Line | Loop, ...]


@dataclass
class Scan:
    """One scan in the console's terms, from the end of the last FID to the end of this one.

    `physics.row.Scan` is the same scan as the spins feel it.

    lead: what comes before the label that `go` returns to, such as writing the last row to disk.
    items: from that label to `go`. fid: the acquisition, with what irradiates meanwhile.
    number: the entry of the phase programs; negative in dummy scans.
    row: counted from 0; None if the scan is not stored. weight: how many scans it stands for.
    """

    lead: Items
    items: Items
    fid: Line
    receiver_deg: tuple[float, ...]
    number: int
    row: int | None = None
    weight: float = 1.0


def lines_in(items: Items, count: int = 1) -> Iterator[tuple[Line, int]]:
    """Each line in time order, with how often its loops run it."""
    for item in items:
        if isinstance(item, Loop):
            yield from lines_in(item.body, count * item.count)
        else:
            yield item, count
