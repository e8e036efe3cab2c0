"""The decay of a nearly equivalent pair's singlet order, which is what such a pair is studied for.

T1 and T2 say nothing of its lifetime, so these rows span all likely ones.
"""

import numpy as np

from acquisition.physics.sequence import Delay, Gradient, Lock, Pulse, Steps
from acquisition.plan.curves import LONGEST_LOCK_S, preferred
from acquisition.plan.evolutions import strong_field_hz
from acquisition.plan.runs import Run
from acquisition.plan.scan import Scan
from acquisition.plan.singlet import to_singlet

# In units of T1. The longest still leaves a lifetime of 50 T1 a decay of a third.
_SHORTEST, _LONGEST = 0.25, 20.0
# Rows of each kind: enough to test an exponential, and as many as are worth their own delays.
_FEWEST_ROWS, _MOST_ROWS = 4, 40
# Gradients and a pulse at the magic angle leave only singlet order, and magnetisation along z,
# which the 90° pulse and the last gradient then remove.
_FILTER = (Gradient(), Pulse(54.7), Gradient(), Pulse(90), Gradient())


def singlet_decay(scan: Scan, seconds: float) -> Run:
    """Singlet order left alone, and under a spin lock, for about that time in all.

    Left alone it may wait for any time, but Δν lets a share (Δν/J)² of faster rates into its decay.
    A spin lock stops that, and the probe bears it only for the shorter delays.
    """
    request = scan.request
    t1_s, field_hz = max(request.t1_s), strong_field_hz(request, request.nuclei[0])
    there = to_singlet(request)

    def run(count: int) -> Run:
        free_s, locked_s = (
            map(preferred, np.geomspace(min(_SHORTEST * t1_s, longest_s / 4), longest_s, count))
            for longest_s in (_LONGEST * t1_s, min(_LONGEST * t1_s, LONGEST_LOCK_S))
        )
        waits: list[Steps] = []
        for free, locked in zip(free_s, locked_s, strict=True):
            waits += [(Delay(free),), (Lock(field_hz, locked),)]
        rows = [
            scan.row((Pulse(90, 90), *there, Gradient()), wait, _FILTER, there[::-1])
            for wait in waits
        ]
        return scan.run("driven", "Singlet order", request.nuclei[0], rows)

    affordable = int(_MOST_ROWS * seconds / run(_MOST_ROWS).duration_s)
    return run(min(max(affordable, _FEWEST_ROWS), _MOST_ROWS))
