"""The whole acquisition: which EXPNO runs which program, with what, and for how long."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from acquisition.common.errors import InputError
from acquisition.physics.sequence import Steps
from acquisition.plan import checks, programs
from acquisition.plan.forecast import Forecast, Forecaster
from acquisition.plan.request import Request, rounded
from acquisition.plan.sequences import find_inputs, find_readouts, prepared_states, readout_design

# Every state is measured against the reference, so its noise is worth a few more scans.
_REFERENCE_SCANS = 4
_GOOD_CONDITION = 3
_WORST_CONDITION = 30


@dataclass(frozen=True)
class Run:
    """One EXPNO.

    program: its key in `Plan.programs`. row_times_s: the length of each row's own sequence.
    delays_s, counts: its vdlist or vclist. parameters: what else TopSpin must be told.
    """

    expno: int
    program: str
    scans: int
    carrier_ppm: float
    row_times_s: tuple[float, ...]
    delays_s: tuple[float, ...] = ()
    counts: tuple[int, ...] = ()
    parameters: dict[str, int] = field(default_factory=dict)


@dataclass(frozen=True)
class Plan:
    """The sequences and delays chosen for a request, and what to expect of them."""

    request: Request
    inputs: tuple[Steps, ...]
    readouts: tuple[Steps, ...]
    input_condition: float
    readout_condition: float
    delays_s: tuple[float, ...]
    train: checks.EchoTrain
    forecast: Forecast
    warnings: tuple[str, ...]

    @property
    def sweep_hz(self) -> float:
        """Wide enough that the filter is flat at the lines and soon done with its transient."""
        request = self.request
        span_hz = request.separation_hz + abs(request.j_hz)
        return rounded(max(1000, 4 * span_hz, min(2000 / request.t2_s, 20_000)), 2)

    @property
    def td(self) -> int:
        """Real points in an FID of 2 T2, or of 4 s if that is shorter."""
        return 256 * math.ceil(2 * self.sweep_hz * min(2 * self.request.t2_s, 4) / 256)

    @cached_property
    def programs(self) -> dict[str, str]:
        """The text of each pulse program."""
        request = self.request
        return {
            "ref": programs.reference_program(self.readouts),
            "tomo": programs.tomography_program(self.inputs, self.readouts, request.refocus),
            "ir": programs.recovery_program(
                "Inversion recovery: 180x, gradient, delay, 90x.", checks.INVERSION
            ),
            "cpmg": programs.cpmg_program(request.duty_cycle),
            "sel": programs.recovery_program(
                "Selective inversion recovery: 90x, delay, 90x and a gradient invert the spin on "
                f"the carrier, which must be at {request.shifts_ppm[0]:g} ppm; then delay, 90x.",
                checks.selective_inversion(request),
            ),
        }

    @cached_property
    def runs(self) -> list[Run]:
        """The reference and the checks come first: they are short, and show faults early."""
        request, train = self.request, self.train
        first, scans, centre = request.first_expno, request.scans, request.centre_ppm
        readout_s = tuple(map(programs.duration_s, self.readouts))
        recovery_s = checks.recovery_delays(request)
        echoes_s = tuple(count * train.period_s for count in train.counts)
        listed_s = tuple(t / (1 + request.refocus) for t in self.delays_s for _ in readout_s)

        def recovery(expno: int, program: str, carrier_ppm: float, inversion: Steps) -> Run:
            times_s = tuple(programs.duration_s(inversion) + t for t in recovery_s)
            return Run(expno, program, scans, carrier_ppm, times_s, recovery_s)

        def tomography(index: int) -> Run:
            before_s = programs.duration_s(self.inputs[index])
            times_s = tuple(before_s + t + after_s for t in self.delays_s for after_s in readout_s)
            expno = first + 4 + index
            return Run(expno, "tomo", scans, centre, times_s, listed_s, parameters={"L 1": index})

        return [
            Run(first, "ref", _REFERENCE_SCANS * scans, centre, readout_s),
            recovery(first + 1, "ir", centre, checks.INVERSION),
            Run(first + 2, "cpmg", scans, centre, echoes_s, counts=train.counts),
            recovery(first + 3, "sel", request.shifts_ppm[0], checks.selective_inversion(request)),
            *map(tomography, range(len(self.inputs))),
        ]

    def runs_of(self, program: str) -> list[Run]:
        """The EXPNOs that use one program."""
        return [run for run in self.runs if run.program == program]

    def duration_s(self, runs: Sequence[Run]) -> float:
        """Magnet time, without the seconds that TopSpin needs between EXPNOs."""
        scan_s = programs.SCAN_OVERHEAD_S + self.request.d1_s + self.td / (2 * self.sweep_hz)
        return sum(run.scans * (scan_s + t) + 0.03 for run in runs for t in run.row_times_s)


def make_plan(request: Request) -> Plan:
    """Search for sequences, choose the delays, and predict the error bars."""
    readouts, inputs = find_readouts(request), find_inputs(request)
    design, states = readout_design(request, readouts), prepared_states(request, inputs)
    conditions = [float(np.linalg.cond(a.reshape(-1, 15))) for a in (states, design)]
    if max(conditions) > _WORST_CONDITION:
        raise InputError(
            f"--j: a coupling of {request.j_hz:g} Hz hardly acts within T2 = {request.t2_s:g} s, "
            "so two-spin states can be neither made nor seen. Choose a pair with resolved doublets."
        )
    forecaster = Forecaster(request, states, design, _REFERENCE_SCANS)
    best_s = forecaster.best_delays()
    delays_s = best_s if request.delays_s == "optimal" else tuple(sorted(request.delays_s))
    forecast, train = forecaster.forecast(delays_s), checks.echo_train(request)

    warnings = []
    if max(conditions) > _GOOD_CONDITION:
        warnings.append(
            f"The best sequences found have a condition number of {max(conditions):.1f}, because "
            "the doublets are barely resolved or strongly coupled. The error bars allow for that."
        )
    best = forecast if delays_s == best_s else forecaster.forecast(best_s)
    excess = max(forecast.t1_s.sigma / best.t1_s.sigma, forecast.t2_s.sigma / best.t2_s.sigma)
    if excess > 2:
        warnings.append(
            "These delays suit this T1 and T2 badly: --delays optimal would make an error bar "
            f"{excess:.1f} times smaller."
        )
    if request.d1_s < 5 * request.t1_s:
        warnings.append(
            f"A recycle delay of {request.d1_s:g} s leaves "
            f"{100 * math.exp(-request.d1_s / request.t1_s):.2g} % of equilibrium unrecovered, "
            "which biases T1 by about as much. Allow at least 5 T1."
        )
    if train.cut_short:
        warnings.append(
            f"Within a duty cycle of {100 * request.duty_cycle:g} %, J modulates the CPMG echoes, "
            f"so the train ends at {train.longest_s:.2g} s and is a weaker check of T2. A shorter "
            "--p90 helps, as does a higher --duty-cycle if the probe allows it."
        )
    if not request.refocus:
        warnings.append(
            "Free delays see the magnet's inhomogeneity: T2 will come out as T2*, and will not "
            "match CPMG unless the lines have their natural width."
        )
    return Plan(
        request,
        inputs,
        readouts,
        conditions[0],
        conditions[1],
        delays_s,
        train,
        forecast,
        tuple(warnings),
    )
