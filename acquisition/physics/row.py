"""One FID, as the forward model needs to know it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from acquisition.physics.sequence import Steps

Start = Literal["equilibrium", "saturated", "unknown", "input"]


@dataclass(frozen=True)
class Scan:
    """One scan as the spins feel it, which `dataset/stored.py` makes of a console's scan.

    steps: from the end of the last FID to the start of this one. fid: from there to the next scan.
    row: the one that it adds to, counted from 1; 0 for a dummy scan. weight: its share of that row.
    """

    steps: Steps
    fid: Steps
    receiver_deg: float = 0.0
    row: int = 0
    weight: float = 1.0


@dataclass(frozen=True, eq=False)
class Scans:
    """All scans of an EXPNO in time order. Each begins where the last one ended."""

    scans: tuple[Scan, ...]

    @cached_property
    def by_row(self) -> dict[int, list[list[int]]]:
        """For each row, the indices of its scans; those with equal steps and receiver together."""
        alike: dict[int, dict[object, list[int]]] = {}
        for index, scan in enumerate(self.scans):
            key = id(scan.steps), scan.receiver_deg
            alike.setdefault(scan.row, {}).setdefault(key, []).append(index)
        return {row: list(groups.values()) for row, groups in alike.items()}


@dataclass(frozen=True)
class Row:
    """A scan from its start to its FID, or the mean of several.

    nucleus: the one observed. shifts_hz: for each nucleus of the spin system, how much higher its
        offsets are with this row's carriers; empty if they are the system's own.
    start: the state before the first step. Rows with the same `origin` share it if it is
        `unknown` (along z) or an `input` of the grid (any state).
    expno, number: where the FID is stored; rows count from 1.
    receiver: rows with the same label share the receiver's gain and phase. It is 0 for the grid
        and its reference, and else the EXPNO.
    delay: the index of a grid row's relaxation delay.
    scans: if given, the row is the mean of its own among these, of which `steps` are the first.
        `start` is then the state before the first scan of the EXPNO.
    """

    nucleus: str
    steps: Steps
    start: Start = "saturated"
    origin: int = 0
    shifts_hz: tuple[float, ...] = ()
    expno: int = 0
    number: int = 1
    receiver: int = 0
    delay: int | None = None
    scans: Scans | None = None
