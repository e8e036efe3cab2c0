"""The pulses and gradients that begin every scan, and wipe out what the last one left."""

import numpy as np

from acquisition.physics.dynamics import Dynamics
from acquisition.physics.sequence import Delay, Gradient, Pulse, Steps, duration_s
from acquisition.plan.request import Request, rounded
from acquisition.plan.runs import as_run
from acquisition.plan.selection import first_least
from acquisition.plan.sequences import with_lengths
from acquisition.plan.singlet import swap
from nmrqpt.arrays import Array

# Of any state, at most this much is left, anywhere within 20 % of the nominal B1.
LARGEST_REMNANT = 0.005
_FLIP_SCALES = (0.8, 1.0, 1.2)
# A program has 31 gradient strengths, and the rest of a row needs up to four.
_MOST_PULSES = 24


def saturation(request: Request) -> Steps:
    """A gradient, then as many rounds of (90° on all spins, gradient, delay) as it takes.

    Populations fall by cos θ in each round. Singlet order and other zero-quantum terms of like
    spins outlast pulses and gradients, so each delay is the one in which the shift differences
    turn most of what is left into terms that the next pulse reaches. In a nearly equivalent pair
    no delay does that, so singlet order is swapped with triplet order, for as long as T1 at most.
    """
    system = request.system()
    first_offset = np.eye(len(system.values_hz))[0]
    members = [
        Dynamics(
            system.with_values(
                system.values_hz + sign * request.difference_error_hz * first_offset
            ),
            flip_scales=dict.fromkeys(request.channels, scale),
        )
        for scale in _FLIP_SCALES
        for sign in (-1, 0, 1)
    ]

    def maps(steps: Steps) -> Array:
        timed = with_lengths(request, as_run(steps))
        return np.array([member.propagator(timed)[1:, 1:] for member in members])

    spoil: Steps = (Pulse(90), Gradient())
    periods_s = [1 / request.separation_hz(*pair) for pair in request.like_pairs]
    waits: list[Steps] = [()]
    waits += [(Delay(rounded(t * k / 16, 3)),) for t in periods_s for k in range(1, 16)]
    if request.is_nearly_equivalent:
        waits += [swap(request), swap(request, 0.5)]
    rounds = maps(spoil) @ np.array([maps(wait) for wait in waits])
    steps: Steps = (Gradient(), *spoil)
    left = maps(steps)
    for _ in range(_MOST_PULSES - 1):
        if np.linalg.norm(left, 2, axis=(1, 2)).max() < LARGEST_REMNANT:
            break
        if request.is_nearly_equivalent and sum(map(duration_s, steps)) > max(request.t1_s):
            break
        # A delay shows its worth only after the second pulse that follows it.
        ahead = np.linalg.norm(rounds[0] @ rounds @ left, axis=(2, 3)) ** 2
        ahead += np.linalg.norm(rounds @ left, axis=(2, 3)) ** 2
        best = first_least(ahead.sum(axis=1))
        steps, left = (*steps, *waits[best], *spoil), rounds[best] @ left
    return steps
