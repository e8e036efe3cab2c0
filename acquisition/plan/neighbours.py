"""The rows that measure the NOE of named neighbours, and those that reveal one that is not named.

They follow magnetisation along z alone, so no coupling that the plan does not know can spoil them.
"""

import math
from dataclasses import replace
from itertools import product

import numpy as np

from acquisition.physics.sequence import Delay, Gradient, Pulse, Steps
from acquisition.plan.curves import preferred
from acquisition.plan.request import NEIGHBOUR_REACH_HZ, Request, rounded
from acquisition.plan.runs import Run
from acquisition.plan.scan import Scan
from acquisition.plan.selection import first_least, least_variance
from nmrqpt.arrays import Array

# In units of T1. A transient NOE peaks at about 1; the first shows how the neighbour began.
_MIXING_T1 = (0.1, 0.5, 1.1)
# The rms width of an ordinary multiplet, together with the error of a shift typed to 0.01 ppm.
_MULTIPLET_HZ = 6.0
# Eight delays to a turn of the farthest neighbour come within 8 % of a full inversion.
_DELAYS_A_TURN = 8
# Every neighbour counts, however hard to reach; this only keeps the first choices finite.
_RIDGE = 1e-3
# Only spins of these nuclei cross-relax with their like beyond a bond's length.
_STRONG_MAGNETS = ("1H", "19F", "3H")
# Inverted spins pass through zero after so many T1, so that errors of gain and phase do not count.
_NULL_T1 = 0.65
# A neighbour is sought this far from the spins, with so many delays. They leave few gaps.
_SOUGHT_PPM, _SEARCH_DELAYS = 7.0, 3
# The spins' own lines must stay inverted to this share, so that the rows' twins hardly differ.
_STILL_INVERTED = 0.85
# In a longer delay, the spins' own state would depend on the shims and on a drift of the shifts.
_LONGEST_SEARCH_S = 0.01
# Rounds of the search. With five, it finds a neighbour that falsifies T1 by about 2 %.
_MOST_ROUNDS = 5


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
    own_hz = request.system().values_hz[list(request.spins_of(request.nuclei[0]))]
    others_hz = np.array(request.neighbours_hz(request.centres_ppm))
    delays_s = _delays_s(np.abs(others_hz).max())
    own = _along_z(delays_s, own_hz).mean(axis=1, keepdims=True)
    along_z = np.hstack([own, _along_z(delays_s, others_hz, _MULTIPLET_HZ)])
    sequences = [_jump_and_return(request, t, phase) for phase in (180, 0) for t in delays_s]
    # The constant is the recovery, which goes on whatever was inverted.
    states = np.pad(np.vstack([along_z, -along_z]), ((0, 0), (1, 0)), constant_values=1)
    pools = [np.arange(len(states))] * (len(others_hz) + 3)
    return [sequences[k] for k in sorted(least_variance(states[None, :, None], pools, _RIDGE))]


def needs_search(request: Request) -> bool:
    """Whether a plan must look for neighbours that it was not told of."""
    return request.nuclei[0] in _STRONG_MAGNETS and not request.neighbours


def search(scan: Scan, seconds: float) -> Run:
    """As many rounds of `search_rows` as that time allows, and at least one.

    Their signals are near zero, so a plain spectrum before and after gives the receiver's phase.
    """
    nucleus, rows = scan.request.nuclei[0], search_rows(scan)
    once = scan.run("driven", "Search for neighbours", nucleus, rows)
    rounds = min(max(int(seconds / once.duration_s), 1), _MOST_ROUNDS)
    plain = scan.row((Pulse(90, 0, scan.request.target(nucleus)),))
    return replace(once, rows=(plain, *once.rows * rounds, plain))


def search_rows(scan: Scan) -> list[Steps]:
    """Twin inversion recoveries, in which only a neighbour's NOE can make the spins differ.

    The first inverts everything. The others invert the spins too, but each spares other offsets.
    """
    request, nucleus = scan.request, scan.request.nuclei[0]
    lines = request.system().lines(nucleus)
    own_hz, farthest_hz = lines.frequencies_hz[lines.owners >= 0], _SOUGHT_PPM * request.mhz
    delays_s = _delays_s(farthest_hz)
    delays_s = delays_s[delays_s < _LONGEST_SEARCH_S]
    own = _along_z(delays_s, own_hz)
    signs = np.sign(own[:, :1])
    usable = np.flatnonzero((own * signs).min(axis=1) > _STILL_INVERTED)
    sought_hz = np.arange(0, farthest_hz, NEIGHBOUR_REACH_HZ / 3)
    spared = ((1 - signs * _along_z(delays_s, sought_hz, _MULTIPLET_HZ)) / 2)[usable]
    inversions, covered = [_jump_and_return(request, 0, 0)], np.zeros(len(sought_hz))
    for _ in range(min(_SEARCH_DELAYS, len(usable))):
        best = first_least(np.sum((1 - np.maximum(spared, covered)) ** 2, axis=1))
        covered, place = np.maximum(spared[best], covered), usable[best]
        inversions.append(_jump_and_return(request, delays_s[place], 180 * (signs[place, 0] < 0)))
    mixing = Delay(preferred(_NULL_T1 * request.mean(request.t1_s, nucleus)))
    readout = Pulse(90, 0, request.target(nucleus))
    return [scan.row(inversion, (Gradient(), mixing, readout)) for inversion in inversions]


def _delays_s(farthest_hz: float) -> Array:
    """From a part of a turn at that offset, to where an ordinary multiplet has begun to dephase."""
    step_s = 1 / (_DELAYS_A_TURN * farthest_hz)
    return np.arange(step_s, 1 / (2 * math.pi * _MULTIPLET_HZ), step_s)


def _along_z(delays_s: Array, offsets_hz: Array, width_hz: float = 0.0) -> Array:
    """(delays, offsets): what 90°x, τ, 90°−x leaves of a multiplet of that rms width."""
    turns = 2 * np.pi * delays_s[:, None]
    return np.asarray(np.cos(turns * offsets_hz) * np.exp(-((turns * width_hz) ** 2) / 2))


def _jump_and_return(request: Request, delay_s: float, phase_deg: float) -> Steps:
    # A 90° pulse acts like an instantaneous one with 2/π of its length of precession.
    wait_s = max(delay_s - 4e-6 / math.pi * request.p90_us[0], 0)
    spins = request.target(request.nuclei[0])
    return (Pulse(90, 0, spins), Delay(rounded(wait_s, 3)), Pulse(90, float(phase_deg), spins))
