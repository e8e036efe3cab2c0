"""What a kind of check has to say: its pulse sequence, and what to read from its curves."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.optimize import least_squares

from acquisition.physics.sequence import Delay, Gradient, Pulse, Steps
from acquisition.physics.spins import SpinSystem
from acquisition.protocol.physics import sequence_of
from acquisition.protocol.schema import Check
from nmrqpt.arrays import Array


@dataclass(frozen=True)
class Timing:
    """From acqus: the delay on each side of a refocusing pulse, and that pulse's length."""

    echo_delay_s: float = 0.0
    pulse_s: float = 0.0


@dataclass(frozen=True, eq=False)
class Series:
    """One check's experiment. `spins` are those observed, in the order of its curves.

    rates_per_s: (all spins, all spins) R between their Z operators, as fitted.
    """

    check: Check
    system: SpinSystem
    spins: tuple[int, ...]
    times_s: Array
    timing: Timing
    rates_per_s: Array


@dataclass(frozen=True, eq=False)
class Reading:
    """A number read from curves (spins, rows), with its derivative by each of their points.

    floor: differences below this never matter. residuals: (spins, rows), what the model missed.
    """

    spin: int
    name: str
    unit: str
    value: float
    gradient: Array
    residuals: Array
    floor: float = 0.0


@dataclass(frozen=True)
class Kind:
    """sequence: the steps of one row, from the check, the spins' names, its list entry and timing.

    read: the same numbers from measured and from predicted curves, a spin's main one first.
    cause: why the measured value may differ, given measured/predicted.
    magnitudes: the curves are the lines' size whatever their phase, rather than in-phase signal.
    """

    list_kind: Literal["vd", "vc"]
    sequence: Callable[[Check, Sequence[str], float, Timing], Steps]
    read: Callable[[Series, Array], list[Reading]]
    cause: Callable[[Series, float], str]
    magnitudes: bool = False


def recovery_sequence(check: Check, names: Sequence[str], delay_s: float, _: Timing) -> Steps:
    """Inversion, gradient, delay and a 90° pulse."""
    spins = None if check.inverted is None else (names.index(check.inverted),)
    inversion: Steps = (Pulse(180, 0, spins), Gradient())
    if check.inversion is not None:
        inversion = sequence_of(check.inversion, names)
    return (*inversion, Delay(delay_s), Pulse(90))


def fit_curves(
    model: Callable[[Array], Array], curves: Array, start: Array, leeway: Array
) -> tuple[Array, Array, Array]:
    """Least squares, in which moving a parameter `leeway` from `start` costs a 0.1 % misfit.

    Returns the parameters (p,), their derivatives (p, *curves.shape) and the residuals.
    """

    def misfit(point: Array) -> Array:
        return np.append((model(point) - curves).ravel(), 1e-3 * (point - start) / leeway)

    best = least_squares(misfit, start, method="lm", xtol=1e-10, ftol=1e-10)
    gradient = np.linalg.pinv(np.asarray(best.jac))[:, : curves.size].reshape(-1, *curves.shape)
    return best.x, gradient, curves - model(best.x)


def decay_time(series: Series, curves: Array, spin: int, name: str, recovers: bool) -> Reading:
    """T of one spin's curve fitted as B exp(−t/T), plus a constant if it `recovers`."""
    row, times_s = series.spins.index(spin), series.times_s

    def basis(log_time: float) -> Array:
        decay = np.exp(-times_s / np.exp(np.clip(log_time, -30, 30)))
        return np.array([decay, np.ones(len(times_s))][: 1 + recovers]).T

    trials = np.log(times_s.max()) + np.linspace(-6, 3, 19)
    solutions = [np.linalg.lstsq(basis(trial), curves[row])[0] for trial in trials]
    first = np.argmin(
        [np.sum((basis(t) @ s - curves[row]) ** 2) for t, s in zip(trials, solutions, strict=True)]
    )
    start = np.append(trials[first], solutions[first])
    point, slopes, missed = fit_curves(
        lambda p: basis(p[0]) @ p[1:], curves[row], start, np.full(len(start), 100.0)
    )
    time_s = float(np.exp(np.clip(point[0], -30, 30)))
    alone = np.eye(len(curves))[row, :, None]
    return Reading(spin, name, "s", time_s, alone * slopes[0] * time_s, alone * missed)
