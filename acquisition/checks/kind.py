"""What a kind of check has to say: its pulse sequence, and what to read from its curves."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from acquisition.common.exponential import fit_exponential
from acquisition.physics.sequence import Delay, Gradient, Pulse, Steps
from acquisition.physics.spins import SpinSystem
from acquisition.protocol.physics import Vocabulary
from acquisition.protocol.schema import Check
from nmrqpt.arrays import Array


@dataclass(frozen=True)
class Timing:
    """From acqus: the delay on each side of a refocusing pulse, and that pulse's length."""

    echo_delay_s: float = 0.0
    pulse_s: float = 0.0


@dataclass(frozen=True, eq=False)
class CheckSeries:
    """One check's experiment. `spins` are those observed, in the order of its curves.

    rates_per_s: (all spins, all spins) R between their Z operators, as fitted.
    refocused: whether the fitted rows have echoes or locks.
    """

    check: Check
    system: SpinSystem
    spins: tuple[int, ...]
    times_s: Array
    rates_per_s: Array
    refocused: bool


@dataclass(frozen=True, eq=False)
class Reading:
    """A number read from curves (spins, rows), with its derivative by each of their points.

    floor: differences below this never matter. residuals: (spins, rows), what the model missed.
    linear: its model has so many parameters that noise would lead a full fit astray, so measured
        curves are read to first order about the predicted ones.
    """

    spin: int
    name: str
    unit: str
    value: float
    gradient: Array
    residuals: Array
    floor: float = 0.0
    linear: bool = False


@dataclass(frozen=True)
class Kind:
    """sequence: the steps of one row, from the check, the protocol's words, the row's list entry
        and the timing.

    read: the same numbers from measured and from predicted curves, a spin's main one first.
    cause: why the measured value may differ, given measured/predicted.
    magnitudes: the curves are the lines' size whatever their phase, rather than in-phase signal.
    """

    list_kind: Literal["vd", "vc"]
    sequence: Callable[[Check, Vocabulary, float, Timing], Steps]
    read: Callable[[CheckSeries, Array], list[Reading]]
    cause: Callable[[CheckSeries, float], str]
    magnitudes: bool = False


def recovery_sequence(check: Check, words: Vocabulary, delay_s: float, _: Timing) -> Steps:
    """Inversion, gradient, delay and a 90° pulse."""
    names = list(words.protocol.spins)
    spins = None if check.inverted is None else (names.index(check.inverted),)
    inversion: Steps = (Pulse(180, 0, spins), Gradient())
    if check.inversion is not None:
        inversion = words.steps(check.inversion)
    return (*inversion, Delay(delay_s), Pulse(90))


def decay_time(series: CheckSeries, curves: Array, spin: int, name: str, recovers: bool) -> Reading:
    """T of one spin's curve fitted as B exp(−t/T), plus a constant if it `recovers`."""
    row = series.spins.index(spin)
    found = fit_exponential(series.times_s, curves[row], constant=recovers)
    alone = np.eye(len(curves))[row, :, None]
    return Reading(spin, name, "s", found.time_s, alone * found.gradient, alone * found.residuals)
