"""One description of a pulse sequence, for the fit, the checks, the simulator and the planner."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from nmrqpt.arrays import Array


@dataclass(frozen=True)
class Pulse:
    """exp(−iθ(Ix cos φ ± Iy sin φ)) on `spins`, or on all; the sign is the console's sense.

    low_power: it shares the locks' errors of strength and phase.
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
    """A spin lock on the carrier, so long that B1's spread has dephased all that nutates."""

    field_hz: float
    seconds: float
    phase_deg: float = 0.0
    spins: tuple[int, ...] | None = None


@dataclass(frozen=True)
class Delay:
    """Free evolution under the full Hamiltonian, with relaxation."""

    seconds: float


@dataclass(frozen=True)
class Gradient:
    """Destroys all but populations and homonuclear zero-quantum coherence."""


@dataclass(frozen=True, eq=False)
class Unitary:
    """A (d, d) matrix, applied exactly as it is."""

    matrix: Array


@dataclass(frozen=True)
class Repeat:
    """A loop."""

    steps: tuple["Step", ...]
    count: int


Step = Pulse | Lock | Delay | Gradient | Unitary | Repeat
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
        case Delay() | Lock():
            return step.seconds
        case Repeat():
            return step.count * sum(map(duration_s, step.steps))
    return 0.0
