"""Sequences for a nearly equivalent pair, whose shifts differ by less than J.

Its states are then nearly the singlet S₀ and the triplets. Only Δν mixes S₀ with T₀, and the
mixing adds up only under RF that keeps step with their splitting f = √(J² + Δν²): a train of
echoes 1/(2f) long (M2S), or a spin lock of ν₁ = f (SLIC).
"""

import math
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np

from acquisition.physics.dynamics import Dynamics
from acquisition.physics.sequence import Delay, Pulse, Repeat, Steps
from acquisition.plan.evolutions import echoes_per_second, refocusing
from acquisition.plan.request import Request, rounded
from acquisition.plan.selection import first_least
from nmrqpt.bases import pauli_names

# In units of Δν. With J so far off, a swap turns only four fifths of what it should.
COUPLING_ERROR_OF_DIFFERENCE = 0.3
# Where the duty cycle does not allow `refocusing`, this does with two fifths of its RF.
_SHORT_REFOCUSING = (Pulse(90, 0), Pulse(180, 90), Pulse(90, 0))
# A train responds to a J within about Δν of its own, so these steps leave no gap.
_PROBING_STEPS = (-1, 0, 1)
# The best of so many delays is within 2 % of the best of all.
_DELAYS_A_PERIOD = 16


def swap(request: Request, share: float = 1.0, detuning_hz: float = 0.0) -> Steps:
    """What exchanges S₀ with a triplet state, or does this share of that rotation.

    Each echo turns S₀ and T₀ into each other by 2 atan(Δν/J). If the probe could not bear such a
    train, it is SLIC along x, which takes 1/(√2 Δν) but needs B1 within about Δν/J.
    """
    difference_hz, splitting_hz = request.difference_hz(0, 1), request.separation_hz(0, 1)
    pulses = _refocusing(request)
    if pulses is None:
        length_s = rounded(share / (math.sqrt(2) * difference_hz), 3)
        angle_deg = 360 * rounded(splitting_hz + detuning_hz, 4) * length_s
        return (Pulse(angle_deg, 0, None, length_s, low_power=True),)
    echoes = share * math.pi / (2 * math.asin(difference_hz / splitting_hz))
    half_s = 1 / (4 * (splitting_hz + detuning_hz)) - _length_s(request, pulses) / 2
    wait = Delay(rounded(half_s, 4))
    return (Repeat((wait, *pulses, wait), max(round(echoes), 1)),)


@cache
def to_singlet(request: Request) -> Steps:
    """From magnetisation along x to singlet order. The reverse order of steps leads back.

    M2S is a swap, a 90° pulse, a delay of 1/(4f) and half a swap. That holds only for Δν ≪ J, so
    the delay and the numbers of echoes are those near it that give the most.
    """
    (whole,), (half,) = swap(request), swap(request, 0.5)
    if not isinstance(whole, Repeat) or not isinstance(half, Repeat):
        return (whole,)
    period_s = 1 / request.separation_hz(0, 1)
    sequences: list[Steps] = [
        (
            replace(whole, count=whole.count + more_first),
            Pulse(90, 0),
            Delay(rounded(period_s * k / _DELAYS_A_PERIOD, 4)),
            replace(half, count=half.count + more_last),
        )
        for more_first, more_last in product((-1, 0, 1), repeat=2)
        for k in range(1, _DELAYS_A_PERIOD)
    ]
    dynamics = Dynamics(request.system())
    start = dynamics.evolve([Pulse(90, 90)], dynamics.system.equilibrium)
    order = np.isin(pauli_names(2), ("XX", "YY", "ZZ"))
    sizes = np.abs([dynamics.evolve(steps, start)[order].sum() for steps in sequences])
    return sequences[first_least(-sizes)]


def coupling_rows(request: Request) -> list[Steps]:
    """Rows that measure J, which the strong inner lines cannot: they fix only Δν²/J.

    At the right J the magnetisation leaves the inner lines for the weak outer ones, which lie
    J beyond them. The other rows are for a J that is higher or lower.
    """
    step_hz = min(request.difference_hz(0, 1), request.separation_hz(0, 1) / 4)
    return [(Pulse(90, 90), *swap(request, 1, k * step_hz)) for k in _PROBING_STEPS]


def uses_echoes(request: Request) -> bool:
    """Whether singlet order is reached by M2S, rather than by SLIC."""
    return _refocusing(request) is not None


def _refocusing(request: Request) -> Steps | None:
    """The best composite 180° pulse about y that the duty cycle allows in a train, if any."""
    for pulses in (refocusing(90), _SHORT_REFOCUSING):
        if echoes_per_second(request, request.nuclei[0], pulses) >= 2 * request.separation_hz(0, 1):
            return pulses
    return None


def _length_s(request: Request, pulses: Steps) -> float:
    return 1e-6 * request.p90_us[0] * sum(p.angle_deg for p in pulses if isinstance(p, Pulse)) / 90
