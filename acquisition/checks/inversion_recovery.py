"""Inversion recovery. With all spins inverted they recover at about R₁ + σ, not at 1/T1."""

from acquisition.checks.kind import CheckSeries, Kind, Reading, decay_time, recovery_sequence
from nmrqpt.arrays import Array


def _read(series: CheckSeries, curves: Array) -> list[Reading]:
    return [decay_time(series, curves, spin, "recovery time", True) for spin in series.spins]


def _cause(series: CheckSeries, ratio: float) -> str:
    return (
        "The sample or its temperature probably changed between the two experiments"
        + (" (oxygen that leaks in shortens T1)" if ratio < 1 else "")
        + ", or the vdlist is not the one that was used."
    )


INVERSION_RECOVERY = Kind("vd", recovery_sequence, _read, _cause)
