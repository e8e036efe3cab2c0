"""The rows that every plan has: they measure the probe, and hold echoes against locks."""

from dataclasses import replace

import numpy as np

from acquisition.physics.sequence import Pulse
from acquisition.plan.evolutions import Evolving, strong_field_hz
from acquisition.plan.neighbours import needs_search, search_rows
from acquisition.plan.request import rounded
from acquisition.plan.runs import Run
from acquisition.plan.scan import Scan
from acquisition.plan.singlet import coupling_rows

# Up to 630°, 6 % of B1 turns the spins by 0.7 rad: enough to show the shape of its distribution.
_NUTATION_DEG = (180, 270, 360, 450, 630)
# Recoveries in units of T1. The shortest shows what the saturation leaves; the others, with the
# nutation rows', give a rough T1 even if the planned one is twice too long or too short.
_LONG_RECOVERY = 3.5
_NUTATION_RECOVERY = 0.8
_RECOVERIES = (0.02, 0.3, 1.7)
# Recoveries toward the NOE, in units of the longest T1, and the most rounds that are worth it.
_STEADY_STATE_T1, _MOST_ROUNDS = (2.5, 1.5, 4.0), 8
# Total lengths of the plain echoes, in units of T2.
_ECHOES_T2 = (0.05, 0.4, 0.8, 1.3)


def calibration(scan: Scan, nucleus: str, hurry: float = 1.0) -> Run:
    """Rows for the line shape, the phase sense, B1, the low-power field and the recovery.

    The first is a plain 90° x pulse on nearly relaxed spins, which also has the largest signal.
    A nearly equivalent pair also gets rows for J, on which all its sequences depend.
    With one nucleus there is time to search for neighbours too.
    hurry: the factor on every recovery.
    """
    request = scan.request
    spins, t1_s = request.target(nucleus), hurry * request.mean(request.t1_s, nucleus)
    recovery_s = request.recycle_s or min(rounded(_NUTATION_RECOVERY * t1_s, 2), scan.recovery_s)
    excitation, field_hz = Pulse(90, 0, spins), strong_field_hz(request, nucleus)
    pulses = [excitation, Pulse(90, 90, spins), *(Pulse(a, 0, spins) for a in _NUTATION_DEG)]
    # The first of these shows the phase of the low-power field, and the second its strength.
    pulses += [Pulse(a, 0, spins, rounded(a / 360 / field_hz, 3), True) for a in (90, 180)]
    rows = [scan.row((excitation,), recovery_s=rounded(_LONG_RECOVERY * t1_s, 2))]
    rows += [scan.row((pulse,), recovery_s=recovery_s) for pulse in pulses]
    rows += [scan.row((excitation,), recovery_s=rounded(x * t1_s, 2)) for x in _RECOVERIES]
    if request.is_nearly_equivalent:
        rows += [scan.row(steps, recovery_s=recovery_s) for steps in coupling_rows(request)]
    if needs_search(request) and len(request.channels) == 1:
        rows += search_rows(scan.hurried(hurry))
    return scan.run("calibration", "Calibration", nucleus, rows, d1_s=recovery_s)


def plain_echoes(scan: Scan, nucleus: str) -> Run:
    """A Hahn echo's decay. Convection and exchange shorten it, and leave the locks' alone."""
    request = scan.request
    echo = Evolving(request, request.centres_ppm, (nucleus,))
    excitation = (Pulse(90, 0, request.target(nucleus)),)
    delays_s = np.array(_ECHOES_T2) * request.mean(request.t2_s, nucleus)
    rows = [scan.row(excitation, echo.steps(rounded(t, 2))) for t in delays_s]
    return scan.run("driven", echo.title, nucleus, rows)


def steady_state(scan: Scan, nucleus: str, seconds: float) -> Run:
    """Long recoveries, for about that time. Under decoupling, nothing else says where they end."""
    request = scan.request
    t1_s = max(request.t1_s[spin] for spin in request.spins_of(nucleus))
    excitation = (Pulse(90, 0, request.target(nucleus)),)
    rows = [scan.row(excitation, recovery_s=rounded(x * t1_s, 2)) for x in _STEADY_STATE_T1]
    once = scan.run("driven", "Steady-state NOE", nucleus, rows)
    return replace(once, rows=once.rows * min(max(int(seconds / once.duration_s), 1), _MOST_ROUNDS))
