"""One FID, as the forward model needs to know it."""

from dataclasses import dataclass
from typing import Literal

from acquisition.physics.sequence import Steps

Start = Literal["equilibrium", "saturated", "unknown", "input"]


@dataclass(frozen=True)
class Row:
    """A scan from its start to its FID.

    nucleus: the one observed. shifts_hz: for each nucleus of the spin system, how much higher its
        offsets are with this row's carriers; empty if they are the system's own.
    start: the state before the first step. Rows with the same `origin` share it if it is
        `unknown` (along z) or an `input` of the grid (any state).
    expno, number: where the FID is stored; rows count from 1.
    receiver: rows with the same label share the receiver's gain and phase. It is 0 for the grid
        and its reference, and else the EXPNO.
    delay: the index of a grid row's relaxation delay.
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
