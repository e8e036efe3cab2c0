"""Delays, echo counts and inversions of the three cross-checks."""

import math
from dataclasses import dataclass

import numpy as np

from acquisition.checks.cpmg import UNMODULATED
from acquisition.physics.sequence import Delay, Gradient, Pulse, Steps
from acquisition.plan.request import Request, rounded

ROWS = 10
INVERSION: Steps = (Pulse(180), Gradient())
# How far J may turn the last echo, in radians: 0.3 costs it 4 %, and 0.45 costs it 10 %.
_WANTED_TURN = 0.3
_LARGEST_TURN = 0.45
_TRAIN_T2 = 1.5


@dataclass(frozen=True)
class EchoTrain:
    """n × (d20, 180°, d20) for each n of `counts`.

    cut_short: the duty cycle leaves so much J modulation that the train ends before T2.
    """

    d20_s: float
    p180_s: float
    counts: tuple[int, ...]
    cut_short: bool

    @property
    def period_s(self) -> float:
        """From one echo to the next."""
        return 2 * self.d20_s + self.p180_s

    @property
    def duty_cycle(self) -> float:
        """The share of the train during which the pulse is on."""
        return self.p180_s / self.period_s

    @property
    def longest_s(self) -> float:
        """The length of the last row's train."""
        return self.counts[-1] * self.period_s


def recovery_delays(request: Request) -> tuple[float, ...]:
    """From T1/50, while the lines are still inverted, to 5 T1."""
    shares = [0.02, *np.geomspace(0.15, 5, ROWS - 1)]
    return tuple(rounded(share * request.t1_s, 2) for share in shares)


def selective_inversion(request: Request) -> Steps:
    """Invert the spin on the carrier, and return the other, half a turn ahead, to +z.

    Both pulses have phase x. With a y pulse, the console's phase sense would choose the spin.
    """
    return (Pulse(90), Delay(rounded(0.5 / request.separation_hz, 4)), Pulse(90), Gradient())


def echo_train(request: Request) -> EchoTrain:
    """The slowest train that J hardly modulates, unless the duty cycle demands a slower one.

    With echoes τ apart, J turns the magnetisation at π J (1 − sinc(Δν τ)), about J π³ (Δν τ)²/6.
    """
    p180_s, length_s = 2e-6 * request.p90_us, _TRAIN_T2 * request.t2_s
    curvature = abs(request.j_hz) * np.pi**3 * request.difference_hz**2 / 6
    unmodulated_s = (math.sqrt(_WANTED_TURN / (curvature * length_s)) - p180_s) / 2
    wanted_s = min(unmodulated_s, UNMODULATED / request.difference_hz, length_s / (8 * ROWS))
    coolest_us = request.p90_us * (1 / request.duty_cycle - 1)
    d20_s = max(math.floor(wanted_s * 1e6), math.ceil(coolest_us - 1e-9)) / 1e6

    period_s = 2 * d20_s + p180_s
    turn_per_s = np.pi * abs(request.j_hz) * (1 - np.sinc(request.difference_hz * period_s))
    length_s = min(length_s, _LARGEST_TURN / turn_per_s)
    # Even counts, so that the errors of the 180° pulses cancel.
    step = 2 * max(int(length_s / period_s / (2 * (ROWS - 1))), 1)
    counts = tuple(max(row * step, 2 * row + 2) for row in range(ROWS))
    return EchoTrain(d20_s, p180_s, counts, cut_short=length_s < request.t2_s)
