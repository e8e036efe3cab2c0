"""From the steps of a pulse sequence to their matrices, for given spins in a given ensemble."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, lru_cache

import numpy as np

from acquisition.physics.driven import Drive
from acquisition.physics.ensemble import Ensemble
from acquisition.physics.factors import Factor, PulseError, Slope, divided_differences, product
from acquisition.physics.sequence import Delay, Gradient, Lock, Pulse, Repeat, Step, Steps, Unitary
from acquisition.physics.spins import SpinSystem, spin_operator
from nmrqpt import Propagator
from nmrqpt.arrays import Array, dagger
from nmrqpt.bases import coefficients, hermitian_basis
from nmrqpt.superoperators import precession, rotation, to_real, vec

# Up to this length, a pulse is a rotation with half of its relaxation on either side.
_SHORT_PULSE_S = 1e-3


def toward_equilibrium(generators: Array, equilibrium: Array) -> Array:
    """G (..., n, n) with the first column that makes `equilibrium` (n,) its fixed point."""
    affine = generators.copy()
    affine[..., 0, :] = 0
    affine[..., 1:, 0] = -generators[..., 1:, 1:] @ equilibrium[1:]
    return affine


@dataclass(frozen=True, eq=False)
class Stretch:
    """Brief steps that are taken as one, or a single long step. free_s: its length, if a delay.

    Equal stretches are one object, so that finding their maps again hashes no steps.
    """

    steps: Steps
    brief: bool
    free_s: float

    @staticmethod
    @lru_cache(maxsize=1 << 14)
    def of(steps: Steps, brief: bool) -> "Stretch":
        """The one stretch of these steps."""
        return Stretch(
            steps, brief, steps[0].seconds if isinstance(steps[0], Delay) and not brief else 0.0
        )


@dataclass(frozen=True, eq=False)
class Evolution:
    """Spins under pulses, for one setting of the carriers.

    free: the real form (n, n) of G = i[H, ·] + R, in the frame of the system's offsets.
    directions: (p, n, n) changes of G to differentiate by, or None for no derivatives at all.
    shifts_hz: for each nucleus, how much higher its offsets are with these carriers.
    locks_at_most: locks leave as much coherence as any probe could, rather than the likely amount.
    """

    system: SpinSystem
    free: Array
    ensemble: Ensemble = field(default_factory=Ensemble)
    directions: Array | None = None
    shifts_hz: tuple[float, ...] = ()
    locks_at_most: bool = False
    _known: dict[object, Factor] = field(default_factory=dict, init=False, repr=False)
    _stretches: dict[Stretch, list[Factor]] = field(default_factory=dict, init=False, repr=False)
    _drives: dict[object, Drive] = field(default_factory=dict, init=False, repr=False)

    def factors(self, step: Step, by_generator: bool = True) -> Iterator[Factor]:
        """The maps of one step in time order. A loop has one for each binary digit of its count."""
        by_generator = by_generator and self.directions is not None
        if isinstance(step, Repeat):
            digits = (k for k in range(step.count.bit_length()) if step.count >> k & 1)
            yield from (self._doubled(step.steps, k, by_generator) for k in digits)
            return
        if (known := self._known.get((step, by_generator))) is None:
            known = self._known[step, by_generator] = self._factor(step, by_generator)
        yield known

    def merged(self, steps: Steps, by_generator: bool = False) -> Factor:
        """The steps as one map, by default without its derivative by G."""
        if (known := self._known.get((steps, by_generator))) is None:
            parts = (factor for step in steps for factor in self.factors(step, by_generator))
            known = self._known[steps, by_generator] = product(parts, len(self.free))
        return known

    def detected(self, readouts: tuple[Steps, ...], detector: Array) -> Factor:
        """Each readout, then the detector (l, n) or (J, l, n), as one map (J, readouts × l, n)."""
        if (known := self._known.get(key := (readouts, detector.tobytes()))) is None:
            ends, members = [self.merged(steps) for steps in readouts], len(self.ensemble.weights)

            def stacked(maps: list[Array]) -> Array:
                shape = members, *detector.shape[-2:]
                return np.hstack([np.broadcast_to(detector @ matrix, shape) for matrix in maps])

            by_pulses = {
                error: stacked([end.by_pulses.get(error, 0 * end.value) for end in ends])
                for error in dict.fromkeys(error for end in ends for error in end.by_pulses)
            }
            known = self._known[key] = Factor(stacked([end.value for end in ends]), by_pulses)
        return known

    def of_stretch(self, stretch: Stretch) -> list[Factor]:
        """The maps of a stretch in time order. A brief one has no derivative by G."""
        if (known := self._stretches.get(stretch)) is None:
            known = (
                [self.merged(stretch.steps)] if stretch.brief else [*self.factors(stretch.steps[0])]
            )
            self._stretches[stretch] = known
        return known

    def z_rotations(self, angles_rad: Array) -> Array:
        """exp(−i Σ φ Fz) for angles (..., nuclei), as real forms (..., n, n)."""
        orders, projectors = _coherence_projectors(self.system.nuclei)
        return np.asarray(np.tensordot(np.exp(-1j * angles_rad @ orders.T), projectors, 1).real)

    def has_coherence(self, states: Array) -> bool:
        """Whether B0 would turn any of the states (..., n)."""
        return bool(np.abs(states.reshape(-1, len(self.free)) @ self._zeeman).max() > 1e-9)

    @cached_property
    def _zeeman(self) -> Array:
        return _precession(self._total("Z", self._gammas))

    def dephasing(self, seconds: float) -> Array:
        """(I, n, n): what each member's own B0 adds to a delay. It commutes with the delay."""
        if ("b0", seconds) not in self._known:
            angles_rad = 2 * np.pi * seconds * np.outer(self.ensemble.b0_hz, self._gammas)
            self._known["b0", seconds] = Factor(self.z_rotations(angles_rad))
        return self._known["b0", seconds].value

    @cached_property
    def _gammas(self) -> Array:
        firsts = [self.system.spins_of(nucleus)[0] for nucleus in self.system.channels]
        return np.asarray(np.abs(self.system.relative_gammas[firsts]))

    def _total(self, axis: str, amounts: Array) -> Array:
        """Σ amount · F(axis), with one amount for each nucleus: (d, d)."""
        count, channels = len(self.system), self.system.channels
        each = [amounts[channels.index(nucleus)] for nucleus in self.system.nuclei]
        return np.tensordot(each, [spin_operator(count, axis, k) for k in range(count)], 1)

    @cached_property
    def _carriers(self) -> Array:
        return self._total("Z", 2 * np.pi * np.array(self.shifts_hz or 0 * self._gammas))

    @cached_property
    def _generator(self) -> Array:
        return toward_equilibrium(self.free + precession(self._carriers), self.system.equilibrium)

    @cached_property
    def _directions(self) -> Array | None:
        if self.directions is None:
            return None
        return toward_equilibrium(self.directions, self.system.equilibrium)

    @cached_property
    def _propagator(self) -> Propagator:
        return Propagator(self._generator)

    @cached_property
    def _directions_in_modes(self) -> Array:
        assert self._directions is not None
        return np.asarray(self._propagator.left @ self._directions @ self._propagator.right)

    def _delay_slope(self, seconds: float) -> Slope:
        propagator = self._propagator
        assert self._directions is not None
        if propagator.defective:
            return Slope(propagator.derivatives(self._directions)(seconds)[None])
        exponents = -seconds * propagator.eigenvalues[None]
        kernel = -seconds * divided_differences(exponents, np.ones(exponents.shape))
        core = self._directions_in_modes[None]
        return Slope(core, propagator.right[None], propagator.left[None], kernel)

    def _doubled(self, steps: Steps, doublings: int, by_generator: bool) -> Factor:
        if not doublings:
            return self.merged(steps, by_generator)
        if (key := (steps, doublings, by_generator)) not in self._known:
            half = self._doubled(steps, doublings - 1, by_generator)
            self._known[key] = half.then(half)
        return self._known[key]

    def _factor(
        self, step: Delay | Pulse | Lock | Unitary | Gradient, by_generator: bool
    ) -> Factor:
        match step:
            case Delay():
                slope = self._delay_slope(step.seconds) if by_generator else None
                return Factor(self._propagator.at(np.array([step.seconds])), {}, slope)
            case Unitary():
                return Factor(rotation(step.matrix)[None])
            case Gradient():
                orders, projectors = _coherence_projectors(self.system.nuclei)
                return Factor(projectors[~orders.any(axis=1)].real)
        # Every phase is phase x in a frame that is turned about z.
        channels = [self.ensemble.channel(nucleus) for nucleus in self.system.channels]
        low_power = isinstance(step, Lock) or step.low_power
        if step.phase_deg:
            angles_rad = np.radians(step.phase_deg) * np.array([c.sense for c in channels])
            (along_x,) = self.factors(replace(step, phase_deg=0.0), by_generator)
            return along_x.between(self.z_rotations(angles_rad))
        if isinstance(step, Lock):
            drive = self._drive(2 * np.pi * step.field_hz, step.spins, low_power)
            factor = drive.lock(step.seconds, self.locks_at_most)
        elif step.length_s > _SHORT_PULSE_S:
            drive = self._drive(np.radians(step.angle_deg) / step.length_s, step.spins, low_power)
            factor = drive.factor(step.length_s)
        else:
            factor = self._short_pulse(step, by_generator)
        return factor if by_generator else replace(factor, by_generator=None)

    def _field(
        self, size: float, spins: tuple[int, ...] | None, low_power: bool
    ) -> tuple[Array, dict[PulseError, Array]]:
        """size · Fx as each member feels it (J, d, d), and its derivatives by the errors."""
        count, slopes, parts = len(self.system), {}, []
        for nucleus in self.system.channels:
            if not (hit := [k for k in self.system.spins_of(nucleus) if not spins or k in spins]):
                continue
            channel, b1 = self.ensemble.channel(nucleus), self.ensemble.b1(nucleus)[:, None, None]
            x, y = (size * np.sum([spin_operator(count, a, k) for k in hit], axis=0) for a in "XY")
            if low_power:
                phase, scale = channel.low_power_phase_rad, channel.low_power_scale
                x, y = np.cos(phase) * x + np.sin(phase) * y, np.cos(phase) * y - np.sin(phase) * x
                slopes["low_power_scale", nucleus] = b1 * x
                slopes["low_power_phase_rad", nucleus] = b1 * scale * y
                x = scale * x
            slopes["b1", nucleus] = np.ones_like(b1) * x
            parts.append(b1 * x)
        return np.sum(parts, axis=0), slopes if self.directions is not None else {}

    def _drive(self, rad_per_s: float, spins: tuple[int, ...] | None, low_power: bool) -> Drive:
        if (key := (rad_per_s, spins, low_power)) not in self._drives:
            hamiltonians, slopes = self._field(*key)
            self._drives[key] = Drive(
                self._generator,
                _precession(hamiltonians),
                {error: _precession(slope) for error, slope in slopes.items()},
                self._directions,
                self._zeeman,
            )
        return self._drives[key]

    def _short_pulse(self, pulse: Pulse, by_generator: bool) -> Factor:
        phases, slopes = self._field(np.radians(pulse.angle_deg), pulse.spins, pulse.low_power)
        hamiltonian = self.system.hamiltonian + self._carriers
        length_s = self.ensemble.fitted_length_s if pulse.fitted_length else pulse.length_s
        if pulse.fitted_length and self.directions is not None:
            slopes["fitted_length_s", ""] = hamiltonian
        angles, vectors = np.linalg.eigh(phases + length_s * hamiltonian)
        back = np.exp(1j * angles)[:, None]
        value = rotation(vectors * back.conj() @ dagger(vectors))
        # dU U† = −iX, so that the real form changes by −i[X, ·] after the pulse.
        mean = divided_differences(-1j * angles, np.ones(angles.shape)) * back
        by_pulses = {
            error: -_precession(
                vectors @ (dagger(vectors) @ slope @ vectors * mean) @ dagger(vectors)
            )
            @ value
            for error, slope in slopes.items()
        }
        if not pulse.length_s:
            return Factor(value, by_pulses)
        half = self._relaxation_alone(pulse.length_s / 2, by_generator)
        return half.then(Factor(value, by_pulses)).then(half)

    def _relaxation_alone(self, seconds: float, by_generator: bool) -> Factor:
        """1 − Rt, with R the symmetric part of G."""

        def loss(generators: Array) -> Array:
            symmetric = (generators + generators.swapaxes(-1, -2)) / 2
            return -seconds * toward_equilibrium(symmetric, self.system.equilibrium)[None]

        slope = None
        if by_generator and self.directions is not None:
            slope = Slope(loss(self.directions))
        return Factor(np.eye(len(self.free)) + loss(self.free), {}, slope)


def _precession(hamiltonians: Array) -> Array:
    """`precession` for a stack, from a table: (..., d, d) → (..., n, n)."""
    return np.tensordot(coefficients(hamiltonians).real, _precessions(hamiltonians.shape[-1]), 1)


@cache
def _precessions(dimension: int) -> Array:
    return precession(np.array(hermitian_basis(dimension)))


@cache
def _coherence_projectors(kinds: tuple[str, ...]) -> tuple[Array, Array]:
    """Coherence orders (Q, kinds of spin), and the complex projector (Q, n, n) on each."""
    spins = range(len(kinds))
    numbers = [
        sum(np.diag(spin_operator(len(kinds), "Z", k)).real for k in spins if kinds[k] == kind)
        for kind in dict.fromkeys(kinds)
    ]
    each = np.array([vec(np.subtract.outer(m, m)) for m in numbers]).T
    orders = np.unique(each, axis=0)
    masks = np.array([np.diag((each == order).all(axis=1)) for order in orders], dtype=complex)
    return orders, to_real(masks) - 1j * to_real(1j * masks)


def single_spin_orders(count: int) -> tuple[Array, Array]:
    """Each spin's coherence order (3^count, count), and the complex projector on each (·, n, n)."""
    return _coherence_projectors(tuple(map(str, range(count))))
