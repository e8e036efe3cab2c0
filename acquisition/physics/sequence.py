"""One description of a pulse sequence, for readouts, checks, the simulator and the planner.

States are real vectors (d²,) in `hermitian_basis` whose first entry is 1. Relaxation toward
equilibrium is then a matrix like any other step.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from acquisition.physics.spins import SpinSystem, spin_operator
from nmrqpt.arrays import Array
from nmrqpt.model.propagator import Propagator
from nmrqpt.superoperators import precession, rotation, to_real, unitary_from, vec


@dataclass(frozen=True)
class Pulse:
    """exp(−iθ(Ix cos φ ± Iy sin φ)) on `spins`, or on all; the sign is the console's sense.

    low_power: it shares the locks' errors of strength and phase.
    """

    angle_deg: float
    phase_deg: float = 0.0
    spins: tuple[int, ...] | None = None
    length_s: float = 0.0
    low_power: bool = False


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


def letter_pulses(letters: str) -> Steps:
    """`IX` and the like: nothing, or a 90° x or y pulse, on each spin."""
    phases = {"X": 0.0, "Y": 90.0}
    return tuple(Pulse(90, phases[c], (k,)) for k, c in enumerate(letters.upper()) if c != "I")


def on_spins(steps: Steps, spins: tuple[int, ...]) -> Steps:
    """The same sequence with its non-selective pulses confined to `spins`."""

    def confined(step: Step) -> Step:
        if isinstance(step, Repeat):
            return Repeat(on_spins(step.steps, spins), step.count)
        return (
            replace(step, spins=spins) if isinstance(step, Pulse) and step.spins is None else step
        )

    return tuple(map(confined, steps))


def relaxation_delay(seconds: float, refocus: bool) -> Steps:
    """The delay of the tomography, with its 180° x pulse if it is refocused."""
    return (Delay(seconds / 2), Pulse(180), Delay(seconds / 2)) if refocus else (Delay(seconds),)


@dataclass(frozen=True, eq=False)
class Dynamics:
    """Spins in a spectrometer.

    relaxation: the real form (d², d²) of R, or None for none.
    flip_scales, senses: by nucleus; 1 where not given.
    """

    system: SpinSystem
    relaxation: Array | None = None
    flip_scales: Mapping[str, float] = field(default_factory=dict)
    senses: Mapping[str, int] = field(default_factory=dict)
    _known: dict[Step, Array] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def generator(self) -> Array:
        """G of dx/dt = −Gx, whose first column pulls the state toward equilibrium."""
        generator = precession(self.system.hamiltonian)
        if self.relaxation is not None:
            generator[1:, 1:] += self.relaxation[1:, 1:]
            generator[1:, 0] = -self.relaxation[1:, 1:] @ self.system.equilibrium[1:]
        return generator

    @cached_property
    def _propagator(self) -> Propagator:
        return Propagator(self.generator)

    def propagator(self, steps: Sequence[Step]) -> Array:
        """(d², d²) for the steps in time order."""
        return self.evolve(steps, np.eye(4 ** len(self.system)))

    def evolve(self, steps: Sequence[Step], state: Array) -> Array:
        """A state (d²,) after the steps."""
        for step in steps:
            if step not in self._known:
                self._known[step] = self._step(step)
            state = self._known[step] @ state
        return state

    def _step(self, step: Step) -> Array:
        match step:
            case Delay():
                return np.asarray(self._propagator.at(np.array([step.seconds]))[0])
            case Pulse() if step.length_s:
                driven = self.generator * step.length_s + precession(self._turn(step))
                return np.asarray(Propagator(driven).at(np.ones(1))[0])
            case Pulse():
                return rotation(unitary_from(self._turn(step)))
            case Lock():
                raise NotImplementedError
            case Unitary():
                return rotation(step.matrix)
            case Repeat():
                return np.linalg.matrix_power(self.propagator(step.steps), step.count)
            case Gradient():
                numbers = np.array([self.system.magnetic_numbers(n) for n in self.system.channels])
                kept = (numbers[:, :, None] == numbers[:, None, :]).all(axis=0)
                return to_real(np.diag(vec(kept)))

    def _turn(self, pulse: Pulse) -> Array:
        count, phase = len(self.system), np.radians(pulse.phase_deg)
        turn = np.zeros((2**count, 2**count), dtype=complex)
        for spin in range(count) if pulse.spins is None else pulse.spins:
            nucleus = self.system.nuclei[spin]
            axis = np.cos(phase) * spin_operator(count, "X", spin)
            axis = axis + self.senses.get(nucleus, 1) * np.sin(phase) * spin_operator(
                count, "Y", spin
            )
            turn += np.radians(pulse.angle_deg) * self.flip_scales.get(nucleus, 1.0) * axis
        return turn
