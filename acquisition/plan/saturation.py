"""The pulses and gradients that begin every scan, and wipe out what the last one left."""

import numpy as np

from acquisition.physics.dynamics import Dynamics
from acquisition.physics.sequence import Delay, Gradient, Pulse, Steps
from acquisition.plan.request import DIFFERENCE_ERROR_HZ, Request, rounded
from acquisition.plan.runs import as_run
from acquisition.plan.selection import first_least
from nmrqpt.arrays import Array

# Of any state, at most this much is left, anywhere within 20 % of the nominal B1.
LARGEST_REMNANT = 0.005
_FLIP_SCALES = (0.8, 1.0, 1.2)
# A program has 31 gradient strengths, and the rest of a row needs a few.
_MOST_PULSES = 24


def saturation(request: Request) -> Steps:
    """A gradient, then as many rounds of (90° on all spins, gradient, delay) as it takes.

    Populations fall by cos θ in each round. Singlet order and other zero-quantum terms of like
    spins outlast pulses and gradients, so each delay is the one in which the shift differences
    turn most of what is left into terms that the next pulse reaches.
    """
    system = request.system()
    first_offset = np.eye(len(system.values_hz))[0]
    members = [
        Dynamics(
            system.with_values(system.values_hz + sign * DIFFERENCE_ERROR_HZ * first_offset),
            flip_scales=dict.fromkeys(request.channels, scale),
        )
        for scale in _FLIP_SCALES
        for sign in (-1, 0, 1)
    ]

    def maps(steps: Steps) -> Array:
        return np.array([member.propagator(as_run(steps))[1:, 1:] for member in members])

    spoil: Steps = (Pulse(90), Gradient())
    periods_s = [1 / request.separation_hz(*pair) for pair in request.like_pairs]
    waits: list[Steps] = [()]
    waits += [(Delay(rounded(t * k / 16, 3)),) for t in periods_s for k in range(1, 16)]
    rounds = maps(spoil) @ np.array([maps(wait) for wait in waits])
    steps: Steps = (Gradient(), *spoil)
    left = maps(steps)
    for _ in range(_MOST_PULSES - 1):
        if np.linalg.norm(left, 2, axis=(1, 2)).max() < LARGEST_REMNANT:
            break
        # A delay shows its worth only after the second pulse that follows it.
        ahead = np.linalg.norm(rounds[0] @ rounds @ left, axis=(2, 3)) ** 2
        ahead += np.linalg.norm(rounds @ left, axis=(2, 3)) ** 2
        best = first_least(ahead.sum(axis=1))
        steps, left = (*steps, *waits[best], *spoil), rounds[best] @ left
    return steps
