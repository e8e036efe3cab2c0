"""A plan in words, for the terminal and for the operator's sheet."""

from acquisition.common.expnos import ranges
from acquisition.common.rounding import with_error
from acquisition.plan.design import Plan
from nmrqpt.inference.uncertainty import Estimate

_PURPOSES = {
    "ref": "Reference",
    "ir": "Inversion recovery",
    "cpmg": "CPMG",
    "sel": "Selective inversion",
    "tomo": "Tomography",
}
SCHEDULE_HEADS = ("EXPNO", "Experiment", "Rows", "NS", "Time")


def pair(plan: Plan) -> str:
    """The spins and the field."""
    request = plan.request
    first, second = request.shifts_ppm
    return (
        f"{request.nucleus} at {first:g} and {second:g} ppm, J = {request.j_hz:g} Hz, "
        f"{request.mhz:g} MHz"
    )


def facts(plan: Plan) -> list[tuple[str, str]]:
    """Labelled lines: what was assumed, what was chosen, and what to expect."""
    request, train, forecast = plan.request, plan.train, plan.forecast
    delays = ", ".join(f"{delay:g}" for delay in plan.delays_s)
    return [
        (
            "Assumed",
            f"T1 {request.t1_s:g} s, T2 {request.t2_s:g} s, signal-to-noise {request.snr:.0f}, "
            f"90° pulse {request.p90_us:g} µs",
        ),
        (
            "Sequences",
            f"{len(plan.inputs)} inputs (condition number {plan.input_condition:.2f}), "
            f"{len(plan.readouts)} readouts ({plan.readout_condition:.2f})",
        ),
        (
            "Delays",
            f"{delays} s, {'refocused' if request.refocus else 'free'}; D1 {request.d1_s:g} s",
        ),
        (
            "CPMG",
            f"D20 {train.d20_s * 1e6:.0f} µs, duty cycle {100 * train.duty_cycle:.1f} % for up to "
            f"{train.longest_s:.2g} s",
        ),
        ("Time", clock(plan.duration_s(plan.runs))),
        ("Expected T1", _expected(forecast.t1_s)),
        ("Expected T2", _expected(forecast.t2_s)),
        ("Expected σ", f"± {forecast.cross_per_s.sigma:.2g} /s (cross-relaxation)"),
    ]


def _expected(time_s: Estimate) -> str:
    total, fixed = (100 * sigma / time_s.value for sigma in (time_s.sigma, time_s.sigma_range))
    text = f"{with_error(time_s.value, time_s.sigma, 's')} ({total:.2g} %"
    return text + f"; more scans would leave about {fixed:.2g} %" * (fixed > 0.7 * total) + ")"


def schedule(plan: Plan) -> dict[str, tuple[str, ...]]:
    """For each pulse program, a row under `SCHEDULE_HEADS`."""
    rows: dict[str, tuple[str, ...]] = {}
    for program, purpose in _PURPOSES.items():
        runs = plan.runs_of(program)
        rows[program] = (
            ranges(run.expno for run in runs),
            purpose,
            f"{len(runs)} × " * (len(runs) > 1) + str(len(runs[0].row_times_s)),
            str(runs[0].scans),
            clock(plan.duration_s(runs)),
        )
    return rows


def clock(seconds: float) -> str:
    """`5 h 08 min`, `12 min` or `40 s`."""
    if seconds < 90:
        return f"{seconds:.0f} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes:02d} min" if hours else f"{minutes} min"
