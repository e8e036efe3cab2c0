"""The decay of a nearly equivalent pair's singlet order, which is what such a pair is studied for.

T1 and T2 say nothing of its lifetime, so these rows span all likely ones.
"""

from itertools import cycle, islice

import numpy as np

from acquisition.physics.sequence import Delay, Gradient, Lock, Pulse, Steps
from acquisition.plan.curves import LONGEST_LOCK_S, preferred
from acquisition.plan.evolutions import strong_field_hz
from acquisition.plan.runs import Run
from acquisition.plan.scan import Scan
from acquisition.plan.singlet import to_singlet

# Free delays in units of T1. The longest still leaves a lifetime of 50 T1 a decay of a third.
_SHORTEST, _LONGEST = 0.5, 20.0
# A spin lock lasts at most this many T1. Its delays, as shares of the longest, are taken in this
# order: most at the ends, which fix a slope best, and enough between them to test an exponential.
_LONGEST_LOCK_T1, _LOCK_SHARES = 8.0, (0.05, 1, 0.5, 1, 0.05, 0.25, 1, 0.05, 1)
# The fewest and the most free delays. Each comes with this many spin locks.
_FEWEST, _MOST, _LOCKS_EACH = 3, 20, 5
# Singlet order comes with triplet order, which may cross-relax into it. Every second row turns that
# by 90°, which reverses its part along the spin lock, and so shows how much.
_TURNS: tuple[Steps, ...] = ((), (Pulse(90, 90),))
# Gradients and a pulse at the magic angle leave only singlet order, and magnetisation along z,
# which the 90° pulse and the last gradient then remove.
_FILTER = (Gradient(), Pulse(54.7), Gradient(), Pulse(90), Gradient())


def singlet_decay(scan: Scan, seconds: float) -> Run:
    """Singlet order left alone, and under a spin lock, for about that time in all.

    Left alone it may wait for any time, but Δν mixes other rates into its decay, one of which no
    experiment measures. A spin lock stops that, so it gets most of the time.
    """
    request, nucleus = scan.request, scan.request.nuclei[0]
    t1_s, field_hz, there = (
        max(request.t1_s),
        strong_field_hz(request, nucleus),
        to_singlet(request),
    )
    longest_s = min(_LONGEST_LOCK_T1 * t1_s, LONGEST_LOCK_S)

    def run(count: int) -> Run:
        waits: list[Steps] = []
        shares, turns = cycle(_LOCK_SHARES), cycle(_TURNS)
        for free_s in t1_s * np.geomspace(_SHORTEST, _LONGEST, count):
            locks = (Lock(field_hz, preferred(x * longest_s)) for x in islice(shares, _LOCKS_EACH))
            waits += [(*next(turns), lock) for lock in locks]
            waits.append((Delay(preferred(free_s)),))
        rows = [
            scan.row((Pulse(90, 90), *there, Gradient()), wait, _FILTER, there[::-1])
            for wait in waits
        ]
        return scan.run("driven", "Singlet order", nucleus, rows)

    affordable = int(_MOST * seconds / run(_MOST).duration_s)
    return run(min(max(affordable, _FEWEST), _MOST))
