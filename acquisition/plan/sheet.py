"""What the operator is told of a plan's EXPNOs, on the sheet and in the terminal."""

from collections.abc import Sequence

from acquisition.common.expnos import ranges
from acquisition.physics.sequence import Gradient
from acquisition.plan.gradients import STRONGEST_PERCENT
from acquisition.plan.pulse_program import unrolled
from acquisition.plan.runs import GRADIENT_PULSE_S, Run, power_share

SCHEDULE_HEADS = ("EXPNO", "Experiment", "Observed", "Rows", "NS", "Time")
# The set-up refuses more. Cryoprobes and room-temperature probes alike decouple with under 1 W.
DECOUPLING_WATTS = 2.0


def coupling_caution(runs: Sequence[Run]) -> str:
    """What becomes of couplings to other nuclei."""
    if runs[0].decoupled:
        return (
            "Decoupling never pauses, so it warms the sample, most of all a salty one: let it "
            "settle under decoupling first. The model takes it to be perfect, and what it leaves "
            "of a coupling shortens T2."
        )
    return (
        "Nothing is decoupled. A coupling to a nucleus outside the plan splits the lines, and that "
        "nucleus's own relaxation then counts as part of R. --decouple removes the splitting."
    )


def schedule(runs: Sequence[Run]) -> list[tuple[str, ...]]:
    """Rows under `SCHEDULE_HEADS`, one for each title and observed nucleus."""
    groups: dict[tuple[str, str], list[Run]] = {}
    for run in runs:
        groups.setdefault((run.title, run.observed), []).append(run)
    return [
        (
            ranges(run.expno for run in group),
            title,
            observed,
            str(sum(len(run.rows) for run in group)),
            ", ".join(map(str, sorted({run.scans for run in group}))),
            clock(sum(run.duration_s for run in group)),
        )
        for (title, observed), group in groups.items()
    ]


def load_facts(runs: Sequence[Run]) -> list[tuple[str, str]]:
    """Labelled lines on what the probe has to bear, with the pulses that the plan assumes."""
    hottest = max(runs, key=lambda run: run.duty_cycle)
    duty = f"{100 * hottest.duty_cycle:.2g} % of full power in any second (EXPNO {hottest.expno})"
    count = max(unrolled(row).count(Gradient()) for run in runs for row in run.rows)
    gradients = (
        f"along z; up to {count} of {1e3 * GRADIENT_PULSE_S:g} ms in a scan, "
        f"at up to {STRONGEST_PERCENT} %"
    )
    longest = max(runs, key=lambda run: run.longest_burst)
    angle_deg, length_s = longest.longest_burst
    burst = f"{angle_deg:g}° of hard pulses without a gap, {1e6 * length_s:.0f} µs"
    return [
        ("Highest duty cycle", duty),
        ("Longest burst", f"{burst} (EXPNO {longest.expno})"),
        *_lock_facts(runs),
        *_decoupling_facts(runs),
        ("Gradients", gradients),
    ]


def _decoupling_facts(runs: Sequence[Run]) -> list[tuple[str, str]]:
    if runs[0].decoupled is None:
        return []
    nucleus, ppm = runs[0].decoupled
    text = (
        f"{nucleus} at {ppm:g} ppm for all of {clock(sum(run.duration_s for run in runs))}, by the "
        f"template's CPDPRG2, PCPD2 and PLW12 (at most {DECOUPLING_WATTS:g} W). That adds "
        "(P90/PCPD2)² of full power to the duty cycle: 1.6 % for 10 and 80 µs"
    )
    return [("Decoupling", text)]


def _lock_facts(runs: Sequence[Run]) -> list[tuple[str, str]]:
    locks = [(lock, run) for run in runs for lock in run.locks]
    if not locks:
        return []
    longest, run = max(locks, key=lambda pair: (pair[0].seconds, pair[0].field_hz))
    share = max(
        power_share(lock.field_hz, run.p90_us[nucleus])
        for lock, run in locks
        for nucleus in run.channels_of(lock)
    )
    text = (
        f"{longest.seconds:.3g} s at {longest.field_hz:.4g} Hz (EXPNO {run.expno}); "
        f"none has more than {100 * share:.2g} % of full power"
    )
    return [("Longest spin lock", text)]


def clock(seconds: float) -> str:
    """`5 h 08 min`, `12 min` or `40 s`."""
    if seconds < 90:
        return f"{seconds:.0f} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes:02d} min" if hours else f"{minutes} min"
