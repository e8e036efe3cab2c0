"""CPMG. J modulation turns the lines' phases, so their magnitudes are compared."""

from collections.abc import Sequence

import numpy as np

from acquisition.checks.kind import Kind, Reading, Series, Timing, decay_time
from acquisition.physics.sequence import Delay, Pulse, Repeat, Steps
from acquisition.protocol.schema import Check
from nmrqpt.arrays import Array

# Echoes faster than this, times the shift difference, make coupled spins behave alike.
UNMODULATED = 0.02


def _sequence(check: Check, names: Sequence[str], count: float, timing: Timing) -> Steps:
    wait = Delay(timing.echo_delay_s)
    return Pulse(90), Repeat((wait, Pulse(180, 90, None, timing.pulse_s), wait), round(count))


def _read(series: Series, curves: Array) -> list[Reading]:
    return [decay_time(series, curves, spin, "decay time", False) for spin in series.spins]


def unmodulated_delay_s(series: Series) -> float:
    """The longest echo delay at which no coupling between observed spins modulates the train."""
    values = series.system.values_hz
    gaps = [abs(values[a] - values[b]) for a, b in series.system.pairs if {a, b} <= {*series.spins}]
    return float(UNMODULATED / max(gaps)) if any(gaps) else np.inf


def _cause(series: Series, ratio: float) -> str:
    if ratio > 1:
        return (
            "The echoes undo something that the tomography counts as relaxation: most likely an "
            "inhomogeneous field, or else exchange or diffusion. Shim, and use `refocus: true`."
        )
    return (
        "The train loses signal that free spins keep: its pulses may be off or heat the sample, "
        f"the sample may have changed, or {series.check.echo_delay} is not its echo delay."
    )


CPMG = Kind("vc", _sequence, _read, _cause, magnitudes=True)
