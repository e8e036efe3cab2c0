"""The whole acquisition: which rows are acquired in the time there is, and in what order."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from acquisition.common.errors import InputError
from acquisition.plan.calibration import calibration, plain_echoes, steady_state
from acquisition.plan.checks import Check, checks, selective_carriers
from acquisition.plan.curves import families
from acquisition.plan.driven import driven_runs, early_and_late
from acquisition.plan.evolutions import evolutions, has_echoes
from acquisition.plan.forecast import Forecast, forecast
from acquisition.plan.grid import Grid, make_grid
from acquisition.plan.neighbours import needs_search, search, transient_noes
from acquisition.plan.request import WIDE_OFFSET_TURNS, Request, too_wide
from acquisition.plan.runs import Run
from acquisition.plan.saturation import saturation
from acquisition.plan.scan import Scan, best_recovery_s, fid_s, sweeps_hz
from acquisition.plan.sequences import with_lengths
from acquisition.plan.singlet_decay import singlet_decay

# Numbers of driven rows for one, two and three spins. With the fewest, R is just determined. The
# usual number is that of a plan without a budget. Beyond the most, rows get more scans instead.
_FEWEST_ROWS = {1: 6, 2: 36, 3: 150}
_USUAL_ROWS = {1: 24, 2: 180, 3: 1000}
_MOST_ROWS = {1: 60, 2: 500, 3: 1500}
# What a protocol file can hold, when --scans leaves no other way to use the time.
_ROW_LIMIT = 3000
# Time that adds nothing to R. Together these shares widen its error bars by a twelfth.
_CHECKS_SHARE, _CALIBRATION_SHARE = 0.1, 0.05
# For rows that reveal a neighbour, and those that fix the NOE of decoupling. Both measure T1 too.
_SEARCH_SHARE, _NOE_SHARE = 0.055, 0.1
# Of a nearly equivalent pair's time. More would not help: the lifetime needs the other rates too.
_SINGLET_SHARE = 0.25
# The operator waits for the trial, which is the calibration of each nucleus. With its analysis it
# takes five minutes at most, if recoveries of at least these shares of the usual ones allow it.
_LONGEST_TRIAL_S, _TRIAL_HURRY = 280.0, (1.0, 0.85, 0.7, 0.6, 0.5)
# With this signal-to-noise ratio, the calibration rows alone give the flip angle to about 1 %.
_CALIBRATION_SIGNAL_TO_NOISE = 50.0
# A budget that is tight gets a shorter recovery, down to this share of the best one.
_HURRY = (1.0, 0.8, 0.6, 0.45, 0.3)
# The grid has many rows, whose error bars are not what limits R; it recovers for about one T1.
_GRID_RECOVERY = 0.55
# A check needs its times to a few per cent only, so it recovers for about one T1 too.
_CHECK_RECOVERY = 0.45
# Left over for what TopSpin needs between two EXPNOs.
_SLACK = 0.01
# Above this error, a rate is hardly worth measuring, and most of R's smaller entries and Lindblad
# operators are lost in their error bars.
USEFUL_ERROR = 0.1


@dataclass(frozen=True, eq=False)
class Plan:
    """The EXPNOs chosen for a request, and what to expect of them.

    runs: all EXPNOs in the order of acquisition, those of `checks` and `grid` among them.
    """

    request: Request
    scan: Scan
    runs: tuple[Run, ...]
    checks: tuple[Check, ...]
    grid: Grid | None

    @cached_property
    def forecast(self) -> Forecast:
        """The error bars to expect on an ordinary probe."""
        timed = [
            replace(r, rows=tuple(with_lengths(self.request, s) for s in r.rows)) for r in self.runs
        ]
        return forecast(self.request, timed)

    @property
    def duration_s(self) -> float:
        """The magnet time."""
        return _duration_s(self.runs)


@dataclass(frozen=True, eq=False)
class _Frame:
    """What a plan holds besides the rows that are picked, and the time that is left for those."""

    scan: Scan
    calibrations: list[Run]
    checks: list[Check]
    fitted: list[Run]
    driven_s: float

    @property
    def runs(self) -> list[Run]:
        return [*self.calibrations, *(check.run for check in self.checks), *self.fitted]


def make_plan(request: Request, report: Callable[[str], None] = lambda step: None) -> Plan:
    """Choose the rows with the least error of R for their time, and predict the error bars.

    report: is told each step as it begins. Raises InputError if the probe would get too hot, or
    if the shifts lie so far apart that the plan would be of no use.
    """
    kinds = evolutions(request)
    sweeps = sweeps_hz(
        request, [*(kind.carriers_ppm for kind in kinds), *selective_carriers(request)]
    )
    scan = Scan(request, saturation(request), sweeps, best_recovery_s(request), request.scans or 1)
    grid = (
        None
        if request.delays_s is None
        else make_grid(request, scan.hurried(_GRID_RECOVERY).recovery_s)
    )
    frame = _frame(scan, grid)
    _refuse_heating(request, frame.runs)

    report("Searching for preparations and readouts")
    candidates = list(families(request, kinds))
    report("Choosing the rows")
    driven = driven_runs(
        frame.scan, candidates, [*frame.calibrations, *frame.fitted], frame.driven_s
    )
    _refuse_heating(request, driven)

    # The calibration and the checks come first: they are short, and show faults early.
    first = [*frame.calibrations, *(check.run for check in frame.checks)]
    ordered = [*first, *early_and_late(driven, frame.fitted)]
    runs = tuple(replace(run, expno=n) for n, run in enumerate(ordered, request.first_expno))
    numbered = zip(frame.checks, runs[len(frame.calibrations) :], strict=False)
    plan = Plan(
        request,
        frame.scan,
        runs,
        tuple(replace(check, run=run) for check, run in numbered),
        grid,
    )
    _refuse_wide_shifts(plan)
    return plan


def _frame(scan: Scan, grid: Grid | None) -> _Frame:
    """Share out the time. If it is too short even with the shortest recovery, exceed it."""
    request, spins = scan.request, len(scan.request)
    if request.minutes is None:
        # The checks and the calibration get their shares of 1.5 times the rows' time.
        driven_s = _USUAL_ROWS[spins] * _row_s(scan)
        return replace(_framed(scan, grid, 1.5 * driven_s), driven_s=driven_s)
    budget_s = 60 * request.minutes * (1 - _SLACK)
    if request.scans is None:
        crowding = _framed(scan, grid, budget_s).driven_s / (_MOST_ROWS[spins] * _row_s(scan))
        scan = replace(scan, scans=max(math.ceil(crowding), 1))
    for share in _HURRY:
        frame = _framed(scan.hurried(share), grid, budget_s)
        least_s = _FEWEST_ROWS[spins] * _row_s(frame.scan)
        if frame.driven_s >= least_s:
            break
    most_s = _ROW_LIMIT * _row_s(frame.scan)
    return replace(frame, driven_s=min(max(frame.driven_s, least_s), most_s))


def _framed(scan: Scan, grid: Grid | None, budget_s: float) -> _Frame:
    """The fixed EXPNOs for this recovery. The time left may be negative."""
    request = scan.request
    calibrations = _calibrations(scan, budget_s)
    once = replace(scan, scans=request.scans or 1)
    fitted = [*grid.references(once), *grid.runs(once.hurried(_GRID_RECOVERY))] if grid else []
    if not (grid and grid.refocus):
        fitted += [plain_echoes(scan, n) for n in request.channels if has_echoes(request, n)]
    if request.neighbours:
        fitted.append(transient_noes(scan))
    if request.decoupled:
        each_s = _NOE_SHARE * budget_s / len(request.channels)
        fitted += [steady_state(scan, nucleus, each_s) for nucleus in request.channels]
    if needs_search(request):
        fitted.append(search(scan, _SEARCH_SHARE * budget_s))
    if request.is_nearly_equivalent:
        fitted.append(singlet_decay(scan, _SINGLET_SHARE * budget_s))
    left_s = max(budget_s - _duration_s(fitted), 0) if request.minutes else budget_s
    frame = _Frame(
        scan,
        calibrations,
        checks(scan.hurried(_CHECK_RECOVERY), _CHECKS_SHARE * left_s),
        fitted,
        0.0,
    )
    return replace(frame, driven_s=budget_s - _duration_s(frame.runs))


def _calibrations(scan: Scan, budget_s: float) -> list[Run]:
    """They are also the trial, so only a weak signal gets more scans, while time is left."""
    request, once = scan.request, replace(scan, scans=scan.request.scans or 1)
    for share in _TRIAL_HURRY:
        runs = [calibration(once, nucleus, share) for nucleus in request.channels]
        if _duration_s(runs) <= _LONGEST_TRIAL_S:
            break
    for k, run in enumerate(runs if request.scans is None else ()):
        ratio = _CALIBRATION_SIGNAL_TO_NOISE / request.mean(request.snr, run.observed)
        spare_s = _LONGEST_TRIAL_S - _duration_s(runs)
        affordable = min(_CALIBRATION_SHARE * budget_s, run.duration_s + spare_s) // run.duration_s
        runs[k] = replace(run, scans=max(min(math.ceil(ratio**2), int(affordable)), 1))
    return runs


def _row_s(scan: Scan) -> float:
    """About how long a driven row takes: D1, a delay of T2, the FID, and 0.2 s for the rest."""
    request = scan.request
    fids_s = [fid_s(request, nucleus) for nucleus in request.channels]
    return scan.scans * (scan.recovery_s + sum(request.t2_s) / len(request) + max(fids_s) + 0.2)


def _duration_s(runs: Sequence[Run]) -> float:
    return sum(run.duration_s for run in runs)


def _refuse_heating(request: Request, runs: Sequence[Run]) -> None:
    hottest = max(runs, key=lambda run: run.duty_cycle)
    if hottest.duty_cycle > request.duty_cycle:
        remedy = "Use a shorter --p90, or a higher --duty-cycle if the probe allows it"
        if hottest.purpose == "check":
            remedy += ", or leave that check out with --checks"
        raise InputError(
            f"--duty-cycle: the hard pulses of '{hottest.title}' would reach "
            f"{100 * hottest.duty_cycle:.2g} % of full power in one second, above the limit of "
            f"{100 * request.duty_cycle:g} %. {remedy}."
        )


def _refuse_wide_shifts(plan: Plan) -> None:
    """Only if T1 or T2 would be of no use, and brief pulses would do as well in half the time."""
    request = plan.request
    nucleus = max(request.channels, key=request.offset_turns)

    def error(found: Forecast) -> float:
        names = [request.names[k] for k in request.spins_of(nucleus)]
        return max(t[n].sigma / t[n].value for t in (found.t1_s, found.t2_s) for n in names)

    if request.offset_turns(nucleus) > WIDE_OFFSET_TURNS and error(plan.forecast) > USEFUL_ERROR:
        brief = replace(plan, request=replace(request, p90_us=(1.0,) * len(request)))
        if error(plan.forecast) > math.sqrt(2) * error(brief.forecast):
            evidence = f": T1 or T2 would be known to {100 * error(plan.forecast):.0f} % only"
            raise InputError(too_wide(request, nucleus, evidence))
