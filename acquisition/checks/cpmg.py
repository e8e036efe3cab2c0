"""CPMG. J modulation turns the lines' phases, so their magnitudes are compared."""

from acquisition.checks.kind import CheckSeries, Kind, Reading, Timing, decay_time
from acquisition.physics.sequence import Delay, Pulse, Repeat, Steps
from acquisition.protocol.physics import Vocabulary
from acquisition.protocol.schema import Check
from nmrqpt.arrays import Array


def _sequence(check: Check, words: Vocabulary, count: float, timing: Timing) -> Steps:
    wait = Delay(timing.echo_delay_s)
    echo = wait, Pulse(180, 90, None, timing.pulse_s), wait
    return Pulse(90), Repeat(echo, round(count))


def _read(series: CheckSeries, curves: Array) -> list[Reading]:
    return [decay_time(series, curves, spin, "decay time", False) for spin in series.spins]


def _cause(series: CheckSeries, ratio: float) -> str:
    if ratio > 1 and not series.refocused:
        return (
            "The echoes undo something that the free delays count as relaxation: most likely an "
            "inhomogeneous field. Shim, and use `refocus: true`."
        )
    if ratio > 1:
        return (
            "The train undoes something that slower echoes count as relaxation, such as "
            "convection or exchange; or the sample or its temperature changed."
        )
    wrong_delay = f", or {series.check.echo_delay} may not be its echo delay"
    return (
        "The train loses signal that the fitted rows keep. The sample may have changed, or the "
        f"pulses may be off or heat it{'' if series.check.steps else wrong_delay}."
    )


CPMG = Kind("vc", _sequence, _read, _cause, magnitudes=True)
