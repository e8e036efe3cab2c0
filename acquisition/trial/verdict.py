"""What a trial may find wrong, and where each limit comes from."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, compress, groupby

import numpy as np

from acquisition.bruker.header import Header
from acquisition.common.expnos import ranges
from acquisition.diagnostics.neighbour import inversion_times_s
from acquisition.generator.fit import Relaxation
from acquisition.physics.row import Row
from acquisition.plan.design import USEFUL_ERROR
from acquisition.plan.forecast import Forecast
from acquisition.plan.request import Request
from acquisition.plan.scan import line_decay_s
from acquisition.plan.singlet import COUPLING_ERROR_OF_DIFFERENCE
from acquisition.protocol.schema import Protocol
from acquisition.results.model import Calibration, Summary
from acquisition.trial.measured import Measured
from acquisition.trial.rows import last_pulse
from nmrqpt import SIGNIFICANT_SIGMAS, Estimate

# A fault must stand this many σ beyond its limit: about one false alarm in 40 for a value that is
# right at the limit, and hardly any for a value well within it.
_SIGMAS = 2
# The fit allows for any flip angle. But at 10 % off a plain 180° pulse inverts only 95 %, and a
# preparation of several pulses no longer makes the state that the plan chose.
_FLIP_ERROR = 0.1
# Twice that of an ordinary probe. A plain 180° pulse then inverts only 93 %.
_B1_SPREAD = 0.12
# The power goes as the square: a field 25 % too strong heats the probe 1.56 times as much as the
# sheet says. Linearised amplifiers are within a few per cent.
_LOW_POWER_ERROR = 0.25
# A line loses about half as much as the FID's peak, T1 as much as a line, and a plan aims at 1 %.
_COMPRESSION = 0.02
# A strong solvent line with another T1 can fake up to 2 %.
_DAMPING = 0.05
# A shift typed to one decimal is within 0.05 ppm. Further off, the line may be another molecule's.
_SHIFT_PPM = 0.06
# Delays of 1/(2Δν) tell like spins apart. A tenth off, each turns them 18° wrong. In a nearly
# equivalent pair Δν only sets the length of a swap, which is 90 % complete if that is a fifth off.
_DIFFERENCE_ERROR, _SMALL_DIFFERENCE_ERROR = 0.1, 0.2
# Delays of 1/(2J) then make only 92 % of the antiphase signal.
_COUPLING_ERROR = 0.25
# A plan serves a T1 that is a factor of two off, and the trial's own T1 is rough.
_T1_FACTOR = 2.5
# Ordinary shims and a small molecule give 0.3 to 0.5 Hz, and a plan's delays assume about that.
_WIDTH_FACTOR = 4
# With half of the signal, the plan's error bars would take four times the time.
_SIGNAL_FACTOR = 2
# What a row may miss for each 180° of its pulse, as a share of the strongest row. The coil's ends
# lag further in a longer pulse, and have a line shape of their own that so few rows cannot teach.
# On simulated probes with a spread of up to 12 %, that leaves up to 3.5 %.
_STRAY = 0.06

_LOW_POWER_REMEDY = (
    "so the spin locks would not have the sheet's power. Check PLW10 in `ased`, and have the "
    "amplifier's linearisation (cortab) checked."
)


@dataclass(frozen=True)
class Finding:
    """Something wrong, with its remedy. stops: whether it makes the trial a no-go."""

    topic: str
    text: str
    stops: bool = True


WITHOUT_PLAN = Finding(
    "plan",
    "For the error bars to expect, and to hold T1 against the plan's, copy plan.json from the "
    "plan's folder to this protocol's.",
    stops=False,
)


def _exceeds(deviation: float, sigma: float, limit: float) -> bool:
    return abs(deviation) - _SIGMAS * sigma > limit


def lines_not_found(cause: str) -> Finding:
    """The finding for the line finder's error."""
    return Finding(
        "shifts or lines",
        f"The planned lines were not found. {cause} Other shifts need other pulse programs, so "
        "plan again. If the shifts are right, check the lock, the shims and the tuning.",
    )


def clipping(header: Header, evidence: str) -> Finding:
    """The finding for an EXPNO whose receiver is overloaded."""
    gain = header.acqus.number("RG", 0)
    return Finding(
        "clipping",
        f"The receiver clips the {header.nucleus} signal: {evidence}. Lower RG in the template "
        f"from {gain:g} to a third of that, or less.",
    )


def on_compression(header: Header, loss: Estimate) -> Iterator[Finding]:
    """Strong FIDs whose shape differs from the weak ones' beyond noise, and enough to matter."""
    if loss.value > max(_COMPRESSION, SIGNIFICANT_SIGMAS * loss.sigma):
        yield clipping(header, "strong FIDs lose gain at their start")
    elif -loss.value > max(_DAMPING, SIGNIFICANT_SIGMAS * loss.sigma):
        yield Finding(
            "radiation damping",
            f"Strong {header.nucleus} FIDs decay faster than weak ones, as with radiation damping, "
            "which falsifies T1. Dilute the sample, or detune the probe and calibrate again.",
            stops=False,
        )


def on_pulses(nucleus: str, found: Calibration, p90_us: float) -> Iterator[Finding]:
    """The flip angle, the spread of B1 and the low-power field of one nucleus."""
    flip, spread, low = found.flip_scale, found.b1_spread, found.low_power_scale
    if _exceeds(flip.value - 1, flip.sigma, _FLIP_ERROR):
        yield Finding(
            "flip angle",
            f"The 90° pulse on {nucleus} turns the spins by {90 * flip.value:.0f}°. Check the "
            f"tuning, or set the template's P1 from {p90_us:g} to {p90_us / flip.value:#.3g} µs.",
        )
    if spread and _exceeds(spread.value, spread.sigma, _B1_SPREAD):
        yield Finding(
            "RF inhomogeneity",
            f"B1 on {nucleus} varies by {100 * spread.value:.0f} % over the sample, which costs "
            "signal. Check the tube's depth, or use a shorter sample in a Shigemi tube.",
            stops=False,
        )
    if low and _exceeds(low.value - 1, low.sigma, _LOW_POWER_ERROR):
        yield Finding(
            "low power",
            f"The low-power field on {nucleus} is {100 * low.value:.0f} % of what the program asks "
            f"for, {_LOW_POWER_REMEDY}",
        )


def on_spins(protocol: Protocol, request: Request | None, found: Summary) -> Iterator[Finding]:
    """Shifts and couplings that are not those for which the rows were chosen.

    The request's shifts count if it is known: correcting the protocol's changes no program.
    """
    planned = {name: spin.shift for name, spin in protocol.spins.items()}
    if request:
        planned = dict(zip(planned, request.shifts_ppm, strict=True))
    errors = {name: found.shifts_ppm[name].value - ppm for name, ppm in planned.items()}
    wrong = {name for name, error in errors.items() if abs(error) > _SHIFT_PPM}
    near = request is not None and request.is_nearly_equivalent
    allowed = _SMALL_DIFFERENCE_ERROR if near else _DIFFERENCE_ERROR
    for a, b in combinations(planned, 2):
        alike = protocol.spins[a].nucleus == protocol.spins[b].nucleus
        if alike and abs(errors[a] - errors[b]) > allowed * abs(planned[a] - planned[b]):
            wrong.add(max(a, b, key=lambda name: abs(errors[name])))
    for name in (name for name in planned if name in wrong):
        shifts = ",".join(f"{found.shifts_ppm[spin].value:.4f}" for spin in planned)
        yield Finding(
            "shift",
            f"{name} was found at {found.shifts_ppm[name].value:.3f} ppm, and the plan is for "
            f"{planned[name]:g} ppm. If these are the right lines, plan again with "
            f"--shifts={shifts}. Otherwise check the referencing.",
        )
    for coupling, (name, j_hz) in zip(protocol.couplings, found.couplings_hz.items(), strict=True):
        planned_hz, limit_hz = coupling.j, _COUPLING_ERROR * abs(coupling.j)
        if request and near:
            planned_hz = request.j_hz[0]
            limit_hz = COUPLING_ERROR_OF_DIFFERENCE * request.difference_hz(0, 1)
        if _exceeds(j_hz.value - planned_hz, j_hz.sigma, limit_hz):
            yield Finding(
                "coupling",
                f"J of {name} is {j_hz.value:.2f} Hz, and the plan is for {planned_hz:g} Hz. If "
                "these are the right lines, plan again with that --j.",
            )


def stray_rows(joint: Relaxation) -> list[Row]:
    """The rows that the fit misses by far more than noise or a real probe explain.

    The fit sets a single such row aside. Here it counts, since each row tests something of its own.
    Those that search for a neighbour do not: they are meant to miss if there is one.
    """
    data, rows = joint.last.data, joint.apparatus.rows
    misses = np.linalg.norm(data.solve(joint.generator, joint.fit.nuisance).residuals, axis=1)
    allowed = _STRAY * np.array([max(last_pulse(row).angle_deg / 180, 1) for row in rows])
    for own in joint.model.rows_of.values():
        allowed[own] *= np.linalg.norm(data.coordinates[own], axis=1).max()
    by_noise = np.sqrt(data.ranks) + SIGNIFICANT_SIGMAS
    return [r for r in compress(rows, misses > allowed + by_noise) if not inversion_times_s(r)]


def misfit(rows: Sequence[Row]) -> Finding:
    """The finding for rows that did not do what their steps say."""
    places = "; ".join(
        f"EXPNO {expno}, row {ranges(row.number for row in own)}"
        for expno, own in groupby(rows, lambda row: row.expno)
    )
    if all(last_pulse(row).low_power for row in rows):
        cause = f"The low-power pulses are far from what the program asks for ({places})"
        return Finding("low power", f"{cause}, {_LOW_POWER_REMEDY}")
    return Finding(
        "pulses or gradients",
        f"The FIDs do not follow their pulse program ({places}). Check that P1 is a 90° pulse, "
        "that the tube is at the right depth, that the gradient amplifier is on, that the lock "
        "holds, and that no other line lies under the spins' own.",
    )


def on_assumptions(request: Request, measured: Measured, expected: Forecast) -> Iterator[Finding]:
    """A T1, a line width or a signal-to-noise far from what the plan was made for."""
    found, snr = measured.summary, measured.snr
    for name, t1_s in measured.t1_s.items():
        planned_s = request.t1_s[list(found.t1_s).index(name)]
        # Rates have symmetric errors, and times have not.
        rate, sigma = planned_s / t1_s.value, planned_s * t1_s.sigma / t1_s.value**2
        if rate - _SIGMAS * sigma > _T1_FACTOR or rate + _SIGMAS * sigma < 1 / _T1_FACTOR:
            times = ",".join(f"{t:.2g}" for t in measured.rough_t1_s(request.t1_s))
            yield Finding(
                "T1",
                f"T1 of {name} is about {t1_s.value:.2g} s, and the plan is for {planned_s:g} s. "
                f"Plan again with --t1 {times}.",
            )
            break
    for nucleus, calibration in found.calibration.items():
        planned_hz = 1 / (math.pi * line_decay_s(request, nucleus))
        if calibration.line_width_hz > _WIDTH_FACTOR * planned_hz:
            yield Finding(
                "line width",
                f"The {nucleus} lines are {calibration.line_width_hz:.2g} Hz wide, and the plan is "
                f"for {planned_hz:.2g} Hz. Shim again. If T2 is that short, plan again with --t2.",
                stops=False,
            )
        if _SIGNAL_FACTOR * snr[nucleus] < (planned := request.mean(request.snr, nucleus)):
            yield Finding(
                "signal-to-noise",
                f"The signal-to-noise of {nucleus} is {snr[nucleus]:.0f}, and the plan is for "
                f"{planned:g}. Check the tuning and the shims, or plan again with that --snr and "
                "more --minutes.",
                stops=expected.relaxation_error > USEFUL_ERROR,
            )
