"""The rows of the cross-checks: inversion recovery, CPMG and selective inversion."""

import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from acquisition.physics.dynamics import Dynamics
from acquisition.physics.sequence import Delay, Gradient, Pulse, Repeat, Steps
from acquisition.plan.evolutions import REACH_TURNS, echoes_per_second, refocusing
from acquisition.plan.request import Carriers, Request, rounded
from acquisition.plan.runs import Run
from acquisition.plan.scan import Scan
from acquisition.plan.selection import first_least
from acquisition.plan.sequences import with_lengths
from nmrqpt.arrays import Array

# Six rows leave a three-parameter curve something to be tested by. Beyond twelve, scans are added.
_FEWEST_ROWS, _MOST_ROWS = 6, 12
# A time is then measured to about 0.3 %, far within any tolerance; more would be wasted.
_ENOUGH_SIGNAL_TO_NOISE = 600.0
# The longest delays, in units of T1 and T2. Even if T1 is twice as long, a recovery gets 86 % done.
_LONGEST_T1, _LONGEST_T2 = 4.0, 1.5
# A train with more echoes than this adds up the errors of its pulses.
_MOST_ECHOES, _FEWEST_ECHOES = 48, 12


@dataclass(frozen=True, eq=False)
class Check:
    """A check's EXPNO, with its `kind` and its `inverted` spin as a protocol names them."""

    kind: str
    run: Run
    inverted: str | None = None


def checks(scan: Scan, seconds: float) -> list[Check]:
    """The checks that the request wants, as good as they can be in about that time, or the least.

    Each nucleus has its own inversion recovery and CPMG. Two like spins add a selective inversion.
    """
    request = scan.request
    wanted = [
        (kind, nucleus) for kind in ("inversion-recovery", "cpmg") for nucleus in request.channels
    ]
    if selective_carriers(request):
        wanted.append(("selective-inversion", request.nuclei[0]))
    wanted = [(kind, nucleus) for kind, nucleus in wanted if kind in request.checks]
    return [_filling(scan, kind, nucleus, seconds / len(wanted)) for kind, nucleus in wanted]


def selective_carriers(request: Request) -> list[Carriers]:
    """Those of the selective inversion, on the first spin; none if the plan can have none."""
    possible = len(request) == 2 and request.like_pairs and not request.is_nearly_equivalent
    reached = 2 * request.offset_turns(request.nuclei[0]) <= REACH_TURNS
    return [{request.nuclei[0]: request.shifts_ppm[0]}] if possible and reached else []


def _filling(scan: Scan, kind: str, nucleus: str, seconds: float) -> Check:
    request, build = scan.request, _BUILDERS[kind]
    scan = replace(scan, scans=request.scans or 1)
    affordable = _FEWEST_ROWS * seconds / build(scan, nucleus, _FEWEST_ROWS).duration_s
    enough = math.ceil((_ENOUGH_SIGNAL_TO_NOISE / request.mean(request.snr, nucleus)) ** 2)
    scans = 1 if request.scans else min(max(math.ceil(affordable / _MOST_ROWS), 1), enough)
    rows = min(max(int(affordable / scans), _FEWEST_ROWS), _MOST_ROWS)
    run = build(replace(scan, scans=scan.scans * scans), nucleus, rows)
    return Check(kind, run, request.names[0] if kind == "selective-inversion" else None)


def _recovery(
    scan: Scan, nucleus: str, count: int, inversion: Steps
) -> tuple[list[Steps], tuple[float, ...]]:
    """Rows and their delays, from T1/50, while the lines are still inverted."""
    request = scan.request
    shares = [0.02, *np.geomspace(0.25, _LONGEST_T1, count - 1)]
    delays_s = tuple(rounded(x * request.mean(request.t1_s, nucleus), 2) for x in shares)
    readout = Pulse(90, 0, request.target(nucleus))
    return [scan.row(inversion, (Gradient(), Delay(t), readout)) for t in delays_s], delays_s


def _inversion_recovery(scan: Scan, nucleus: str, count: int) -> Run:
    rows, delays_s = _recovery(scan, nucleus, count, (Pulse(180, 0, scan.request.target(nucleus)),))
    return scan.run("check", "Inversion recovery", nucleus, rows, vdlist_s=delays_s)


def _selective_inversion(scan: Scan, nucleus: str, count: int) -> Run:
    """Inverts the first spin, which is on the carrier. The other, half a turn ahead, returns to z.

    Both pulses have phase x. With a y pulse, the console's phase sense would choose the spin.
    """
    request = scan.request
    # A 90° pulse acts like an instantaneous one with 2/π of its length of precession on each side.
    wait_s = 0.5 / request.separation_hz(0, 1) - 4e-6 / math.pi * request.p90_us[0]
    inversion = (Pulse(90), Delay(rounded(wait_s, 4)), Pulse(90))
    rows, delays_s = _recovery(scan, nucleus, count, inversion)
    (carriers_ppm,) = selective_carriers(request)
    return scan.run("check", "Selective inversion", nucleus, rows, carriers_ppm, vdlist_s=delays_s)


def _cpmg(scan: Scan, nucleus: str, count: int) -> Run:
    request = scan.request
    d20_s, most = echo_train(request, nucleus)
    # Even counts, so that the errors of the pulses cancel.
    counts = tuple(sorted({2 * round(n) for n in np.linspace(1, most / 2, count)}))
    if request.recycle_s is None:
        # If T1 is short, several trains fall into one second, unless the probe gets a rest.
        rest_s = most * (1 / echoes_per_second(request, nucleus, refocusing()) - 2 * d20_s)
        scan = replace(scan, recovery_s=max(scan.recovery_s, rounded(rest_s, 2)))
    excitation = Pulse(90, 0, request.target(nucleus))
    rows = [scan.row((excitation, Repeat(_echo(request, nucleus, d20_s), n))) for n in counts]
    return scan.run("check", "CPMG", nucleus, rows, vclist=counts, d20_s=d20_s)


_BUILDERS = {
    "inversion-recovery": _inversion_recovery,
    "cpmg": _cpmg,
    "selective-inversion": _selective_inversion,
}


def _echo(request: Request, nucleus: str, d20_s: float) -> Steps:
    return (Delay(d20_s), *refocusing(90, request.target(nucleus)), Delay(d20_s))


@cache
def echo_train(request: Request, nucleus: str) -> tuple[float, int]:
    """D20 in s, and the number of echoes in 1.5 T2, of a slow train of composite pulses.

    Within a duty cycle of 1 % no train is fast enough to stop J from modulating the echoes. In a
    slow one J turns only each line's phase, and its magnitude decays with T2, provided that the
    pulses do not mix the lines of strongly coupled spins. D20 is chosen for that.
    """
    length_s = _LONGEST_T2 * request.mean(request.t2_s, nucleus)
    per_second = echoes_per_second(request, nucleus, refocusing())
    most = min(max(per_second * max(length_s, 1), _FEWEST_ECHOES), _MOST_ECHOES)
    fewest = max(most / 3, _FEWEST_ECHOES)
    trains = []
    for echoes in np.geomspace(most, fewest, 64 if request.like_pairs else 1):
        trains.append((rounded(length_s / echoes / 2, 3), 2 * int(echoes / 2 + 1e-9)))
    return trains[first_least(_modulation(request, nucleus, trains))]


def _modulation(request: Request, nucleus: str, trains: list[tuple[float, int]]) -> Array:
    """For each train, the mean square change of the lines' magnitudes without any relaxation.

    It is averaged over errors of B1 and of the shifts.
    """
    system, costs = request.system(), np.zeros(len(trains))
    first_offset = np.eye(len(system.values_hz))[system.spins_of(nucleus)[0]]
    for flip_scale, sign in ((1.0, -1), (1.0, 1), (0.85, 0)):
        shifted = system.with_values(
            system.values_hz + sign * request.difference_error_hz * first_offset
        )
        dynamics = Dynamics(shifted, flip_scales={nucleus: flip_scale})
        detection = shifted.lines(nucleus).detection
        start = dynamics.evolve([Pulse(90, 0, request.target(nucleus))], system.equilibrium)
        for index, (d20_s, echoes) in enumerate(trains):
            two_echoes = dynamics.propagator(
                2 * with_lengths(request, _echo(request, nucleus, d20_s))
            )
            states = [start]
            for _ in range(echoes // 2):
                states.append(two_echoes @ states[-1])
            magnitudes = np.abs(np.array(states) @ detection.T)
            costs[index] += np.mean((magnitudes[1:] - magnitudes[0]) ** 2)
    return costs
