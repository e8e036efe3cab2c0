"""The rows that tell the neighbours' cross-relaxation with the spins from the spins' own rates.

They follow magnetisation along z alone, so no coupling that the plan does not know can spoil them.
"""

import math
from itertools import product

import numpy as np

from acquisition.physics.sequence import Delay, Gradient, Pulse, Steps
from acquisition.plan.curves import preferred
from acquisition.plan.request import Request, rounded
from acquisition.plan.runs import Run
from acquisition.plan.scan import Scan
from acquisition.plan.selection import least_variance

# In units of T1. A transient NOE peaks at about 1; the first shows how the neighbour began.
_MIXING_T1 = (0.1, 0.5, 1.1)
# The rms width of an ordinary multiplet, together with the error of a shift typed to 0.01 ppm.
_MULTIPLET_HZ = 6.0
# Eight delays to a turn of the farthest neighbour come within 8 % of a full inversion.
_DELAYS_A_TURN = 8
# Every neighbour counts, however hard to reach; this only keeps the first choices finite.
_RIDGE = 1e-3


def transient_noes(scan: Scan) -> Run:
    """Each of a few inversions with each mixing time."""
    request, nucleus = scan.request, scan.request.nuclei[0]
    t1_s, readout = request.mean(request.t1_s, nucleus), Pulse(90, 0, request.target(nucleus))
    rows = [
        scan.row(inversion, (Gradient(), Delay(preferred(x * t1_s)), readout))
        for x, inversion in product(_MIXING_T1, inversions(request))
    ]
    return scan.run("driven", "Neighbours' NOE", nucleus, rows)


def inversions(request: Request) -> list[Steps]:
    """Jump-and-return pulses that together invert the spins and each neighbour independently.

    90°x, τ, 90°∓x leaves ±cos 2πντ along z at the offset ν, for either sense of the phases.
    There are two more than the number of neighbours + 1, which would just determine them.
    """
    nucleus = request.nuclei[0]
    spins = request.target(nucleus)
    own_hz = request.system().values_hz[list(request.spins_of(nucleus))]
    others_hz = np.array(request.neighbours_hz(request.centres_ppm))
    step_s = 1 / (_DELAYS_A_TURN * np.abs(others_hz).max())
    delays_s = np.arange(step_s, 1 / (2 * math.pi * _MULTIPLET_HZ), step_s)
    along_z = np.column_stack(
        [
            np.cos(2 * np.pi * np.outer(delays_s, own_hz)).mean(axis=1),
            np.cos(2 * np.pi * np.outer(delays_s, others_hz)),
        ]
    )
    along_z *= np.exp(-((2 * np.pi * _MULTIPLET_HZ * delays_s[:, None]) ** 2) / 2)
    # A 90° pulse acts like an instantaneous one with 2/π of its length of precession.
    waits_s = np.maximum(delays_s - 4e-6 / math.pi * request.p90_us[0], 0)
    sequences: list[Steps] = [
        (Pulse(90, 0, spins), Delay(rounded(wait_s, 3)), Pulse(90, phase, spins))
        for phase in (180, 0)
        for wait_s in waits_s
    ]
    # The constant is the recovery, which goes on whatever was inverted.
    states = np.pad(np.vstack([along_z, -along_z]), ((0, 0), (1, 0)), constant_values=1)
    pools = [np.arange(len(states))] * (len(others_hz) + 3)
    return [sequences[k] for k in sorted(least_variance(states[None, :, None], pools, _RIDGE))]
