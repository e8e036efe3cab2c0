"""One description of a pulse sequence, for the fit, the checks, the simulator and the planner.

`spins` count the system's spins and then its groups; None stands for all of them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np

from nmrqpt.arrays import Array


@dataclass(frozen=True, eq=False)
class Shape:
    """points: (N,) amplitude × exp(i phase) in equal steps of time, with 1 for the full field."""

    points: Array

    @staticmethod
    @lru_cache(maxsize=256)
    def of(points: tuple[complex, ...]) -> "Shape":
        """The one shape of these points, so that comparing steps compares no arrays."""
        return Shape(np.array(points))

    @cached_property
    def variation(self) -> float:
        """The sum of all changes from point to point."""
        return float(np.abs(np.diff(self.points)).sum())

    def means(self, edges: Array) -> Array:
        """(P,) the mean between each two of `edges` (P + 1,), which are shares of the length."""
        areas = np.append(0, np.cumsum(self.points)) / len(self.points)
        within = np.diff(np.interp(edges, np.linspace(0, 1, len(areas)), areas))
        return np.asarray(within / np.diff(edges))


@dataclass(frozen=True)
class Field:
    """An RF field 2π ν₁ (Ix cos φ ± Iy sin φ) on `spins`; the sign is the console's sense.

    offset_hz: from the carrier, which adds the phase 2π · offset · (t − origin_s), with t counted
        from the start of the step. None puts it on the mean shift of the spins.
    attenuation_db: below the calibrated power. Each power level has its own errors.
    calibration: 0 for the usual 90° pulse of the data set. Each other one has its own error too.
    shape, span: the field is `field_hz` times the shape, from one share of its length to another.
    """

    field_hz: float
    phase_deg: float = 0.0
    spins: tuple[int, ...] | None = None
    offset_hz: float | None = 0.0
    origin_s: float = 0.0
    attenuation_db: float = 0.0
    calibration: int = 0
    shape: Shape | None = None
    span: tuple[float, float] = (0.0, 1.0)


@dataclass(frozen=True)
class RF:
    """Evolution under fields, at most one on each nucleus: any pulse, spin lock or saturation.

    decoupled: as for `Delay`.
    """

    seconds: float
    fields: tuple[Field, ...]
    decoupled: tuple[str, ...] = ()

    def part(self, start_s: float, end_s: float) -> "RF":
        """From one time within the step to another."""

        def cut(whole: Field) -> Field:
            first, last = np.interp([start_s, end_s], (0, self.seconds), whole.span).tolist()
            return replace(whole, origin_s=whole.origin_s - start_s, span=(first, last))

        return RF(end_s - start_s, tuple(map(cut, self.fields)), self.decoupled)


@dataclass(frozen=True)
class Pulse:
    """exp(−iθ(Ix cos φ ± Iy sin φ)) on `spins`. With a length, it is short for an `RF`.

    low_power: it shares the spin locks' errors of strength and phase.
    fitted_length: the protocol cannot say how long it lasts, so the fit finds out.
    """

    angle_deg: float
    phase_deg: float = 0.0
    spins: tuple[int, ...] | None = None
    length_s: float = 0.0
    low_power: bool = False
    fitted_length: bool = False


@dataclass(frozen=True)
class Lock:
    """A spin lock: short for an `RF` of low power on the carrier."""

    field_hz: float
    seconds: float
    phase_deg: float = 0.0
    spins: tuple[int, ...] | None = None


@dataclass(frozen=True)
class Delay:
    """Free evolution under the full Hamiltonian, with relaxation.

    decoupled: the nuclei that lose their couplings meanwhile, and are saturated.
    """

    seconds: float
    decoupled: tuple[str, ...] = field(default=(), repr=False)


@dataclass(frozen=True)
class Gradient:
    """Winds up all but populations and homonuclear zero-quantum coherence, in no time.

    area: its strength in per cent times its length in ms. Without one, nothing can unwind it.
    """

    area: float | None = field(default=None, repr=False)


@dataclass(frozen=True, eq=False)
class Unitary:
    """A (d, d) matrix, applied exactly as it is."""

    matrix: Array


@dataclass(frozen=True)
class Repeat:
    """A loop."""

    steps: tuple["Step", ...]
    count: int


Step = RF | Pulse | Lock | Delay | Gradient | Unitary | Repeat
Steps = tuple[Step, ...]


def letter_pulses(letters: str) -> tuple[Pulse, ...]:
    """`IX` and the like: nothing, or a 90° x or y pulse, on each spin."""
    phases = {"X": 0.0, "Y": 90.0}
    return tuple(Pulse(90, phases[c], (k,)) for k, c in enumerate(letters.upper()) if c != "I")


def on_spins(steps: Steps, spins: tuple[int, ...]) -> Steps:
    """The same sequence with its non-selective pulses confined to `spins`."""

    def confined(step: Step) -> Step:
        if isinstance(step, Repeat):
            return Repeat(on_spins(step.steps, spins), step.count)
        if isinstance(step, Pulse | Lock) and step.spins is None:
            return replace(step, spins=spins)
        return step

    return tuple(map(confined, steps))


def with_hard_pulses(steps: Steps, p90_s: Sequence[float]) -> Steps:
    """The same sequence with each pulse that has no length as long as its slowest channel makes it.

    p90_s: for each spin, the length of its nucleus's 90° pulse.
    """

    def timed(step: Step) -> Step:
        if isinstance(step, Repeat):
            return Repeat(with_hard_pulses(step.steps, p90_s), step.count)
        if isinstance(step, Pulse) and not step.length_s:
            slowest_s = max(p90_s[k] for k in step.spins or range(len(p90_s)))
            return replace(step, length_s=abs(step.angle_deg) / 90 * slowest_s)
        return step

    return tuple(map(timed, steps))


def relaxation_delay(seconds: float, refocus: bool) -> Steps:
    """The delay of the tomography, with its 180° x pulse if it is refocused."""
    return (Delay(seconds / 2), Pulse(180), Delay(seconds / 2)) if refocus else (Delay(seconds),)


def flattened(steps: Steps) -> Iterator[Step]:
    """The steps, with each loop followed by one round of its own."""
    for step in steps:
        yield step
        if isinstance(step, Repeat):
            yield from flattened(step.steps)


def duration_s(step: Step) -> float:
    """How long a step lasts."""
    match step:
        case Pulse():
            return step.length_s
        case Delay() | Lock() | RF():
            return step.seconds
        case Repeat():
            return step.count * sum(map(duration_s, step.steps))
    return 0.0


def fields_in(steps: Steps) -> Iterator[tuple[Field, float]]:
    """Each field of steps in normal form, with the radians by which it turns a spin on resonance.

    A pulse that takes no time stands as a field that would turn as far in a second.
    """
    for step in flattened(steps):
        if isinstance(step, Pulse):
            yield as_field(step, 1.0), abs(np.radians(step.angle_deg))
        for each in step.fields if isinstance(step, RF) else ():
            mean = each.shape.means(np.array(each.span))[0] if each.shape else 1.0
            yield each, 2 * np.pi * abs(each.field_hz * mean) * duration_s(step)


# Typed steps know one level of low power, and not how far down it is.
LOW_POWER_DB = float("inf")


def as_field(pulse: Pulse, seconds: float) -> Field:
    """The field that makes a pulse in this time."""
    level_db = LOW_POWER_DB if pulse.low_power else 0.0
    return Field(pulse.angle_deg / 360 / seconds, pulse.phase_deg, pulse.spins, 0.0, 0.0, level_db)
