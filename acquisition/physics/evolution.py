"""From the steps of a pulse sequence to their matrices, for given spins in a given ensemble."""

import math
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property, lru_cache

import numpy as np

from acquisition.physics.ensemble import Ensemble
from acquisition.physics.factors import (
    B0,
    Factor,
    PulseError,
    Slope,
    divided_differences,
    power,
    product,
)
from acquisition.physics.gradients import gradient_factor, with_pathways
from acquisition.physics.modes import Dephasing, Modes
from acquisition.physics.normal import normal_form
from acquisition.physics.pulses import rotations
from acquisition.physics.sequence import (
    RF,
    Delay,
    Field,
    Gradient,
    Pulse,
    Repeat,
    Step,
    Steps,
    Unitary,
    as_field,
    fields_in,
    flattened,
)
from acquisition.physics.space import Space
from acquisition.physics.spins import SpinSystem
from acquisition.physics.stretches import Stretch
from nmrqpt import Propagator
from nmrqpt.arrays import Array
from nmrqpt.superoperators import rotation

# Up to this length, a constant field is a rotation with half of its relaxation on either side.
_SHORT_PULSE_S = 1e-3
# A shape is such a rotation for each part of this length, a hundredth of an ordinary T2 or less.
_SHAPE_PART_S = 4e-3
# It is followed in pieces between which it changes by this share of its peak, and so many at most.
_SHAPE_STEP, _MOST_PIECES = 0.02, 1000
# A step of the field, relative, and of a pulse's length in s, for derivatives good to six digits.
_FIELD_STEP, _LENGTH_STEP_S = 1e-6, 1e-11
# The same for a train, whose dephasing itself rests on such a derivative.
_TRAIN_STEP = 1e-5
# RF inhomogeneity saturates a decoupled nucleus within a few milliseconds.
_SATURATION_PER_S = 300.0


class Wanted(IntEnum):
    """How much of a map is worked out. Each includes those before it."""

    VALUE = 0
    BY_PULSES = 1
    BY_GENERATOR = 2


def toward_equilibrium(generators: Array, equilibrium: Array) -> Array:
    """G (..., n, n) with the first column that makes `equilibrium` (n,) its fixed point."""
    affine = generators.copy()
    affine[..., 0, :] = 0
    affine[..., 1:, 0] = -generators[..., 1:, 1:] @ equilibrium[1:]
    return affine


@dataclass(frozen=True, eq=False)
class Evolution:
    """Spins under pulses, for one setting of the carriers and the decoupler.

    free: the real form (n, n) of G = i[H, ·] + R, in the frame of the system's offsets.
    directions: (p, n, n) changes of G to differentiate by, or None for no derivatives at all.
    shifts_hz: for each nucleus, how much higher its offsets are with these carriers.
    known: whatever has been worked out for it, here or by the replay.
    """

    system: SpinSystem
    free: Array
    ensemble: Ensemble = field(default_factory=Ensemble)
    directions: Array | None = None
    shifts_hz: tuple[float, ...] = ()
    decoupled: tuple[str, ...] = ()
    known: dict[object, object] = field(default_factory=dict, init=False, repr=False)
    _factors: dict[object, Factor] = field(default_factory=dict, init=False, repr=False)
    _modes: dict[object, Modes] = field(default_factory=dict, init=False, repr=False)
    _frames: dict[object, "Evolution"] = field(default_factory=dict, init=False, repr=False)
    _dephasings: dict[Stretch, Dephasing] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def space(self) -> Space:
        """The states that it acts on."""
        return Space.of(self.system)

    def merged(self, steps: Steps, by_generator: bool = False) -> Factor:
        """Any steps as one map, without B0, and by default without its derivative by G."""
        steps = with_pathways(normal_form(steps), self.space)
        return self.of_stretch(Stretch.of(steps, by_generator))

    def of_stretch(self, stretch: Stretch) -> Factor:
        """The map of a stretch, with the derivatives that `directions` ask for."""
        if (known := self._factors.get(stretch)) is None:
            wanted = Wanted(0 if self.directions is None else 1 + stretch.relaxes)
            known = self._product(stretch.steps, wanted)
            slopes = {key: slope for key, slope in known.by_pulses.items() if key != B0}
            known = self._factors[stretch] = replace(known, by_pulses=slopes)
        return known

    def dephasing(self, stretch: Stretch) -> Dephasing:
        """What each member's own B0 adds to a stretch."""
        if (known := self._dephasings.get(stretch)) is None:
            known = self._dephasings[stretch] = self._dephasing(stretch.steps)
        return known

    def _dephasing(self, steps: Steps) -> Dephasing:
        match steps:
            case (Delay() as step,):
                right, left, gammas = self.space.zeeman_modes
                return Dephasing(right, left, -step.seconds * gammas, True)
            case (Repeat() as step,) if self._is_train(step):
                return self._train(step.steps).dephasing(step.count)
            case (RF() as step,) if _lasts(step):
                frame, along_x, _, before = self._on_carrier(step)
                found = frame._drive(along_x.fields).dephasing(step.seconds)
                return Dephasing(before.T @ found.right, found.left @ before, found.seconds, False)
        whole = self._product(steps, Wanted.BY_PULSES)
        change = np.linalg.solve(whole.value[:, 1:, 1:], whole.by_pulses[B0][:, 1:, 1:])
        change = np.pad(change, ((0, 0), (1, 0), (1, 0)))
        seconds, right = np.linalg.eigh((change - change.mT) / 2j)
        return Dephasing(right, right.conj().mT, seconds, False)

    def _product(self, steps: Steps, wanted: Wanted, whole: bool = False) -> Factor:
        """whole: no mode is taken as dephased, since later steps may bring it back."""
        return product((self._factor(step, wanted, whole) for step in steps), len(self.free))

    def _factor(self, step: Step, wanted: Wanted, whole: bool = False) -> Factor:
        whole = whole and (isinstance(step, Repeat) or (isinstance(step, RF) and _lasts(step)))
        if (known := self._factors.get(key := (step, wanted, whole))) is not None:
            return known
        match step:
            case Delay() if step.decoupled != self.decoupled:
                known = self._frame(self.shifts_hz, step.decoupled)._factor(step, wanted)
            case Delay():
                known = self._delay(step.seconds, wanted)
            case Gradient():
                known = gradient_factor(step, self.space, self.ensemble.diffusion_per_s)
                known = known if wanted else Factor(known.value)
            case Unitary():
                known = Factor(np.eye(len(self.free))[None])
                known.value[0, : step.matrix.size, : step.matrix.size] = rotation(step.matrix)
            case Repeat() if self._is_train(step) and not whole:
                known = self._train(step.steps).factor(step.count, wanted > 0, wanted > 1)
                # How far each mode dephases changes with B1 too, and has no simple derivative.
                for error in [error for error in known.by_pulses if error[0] == "b1"]:
                    moved = self._stronger(str(error[1]))._factor(step, Wanted.VALUE).value
                    b1 = self.ensemble.b1(str(error[1]))[:, None, None]
                    known.by_pulses[error] = (moved - known.value) / (_TRAIN_STEP * b1)
            case Repeat():
                period = with_pathways(step.steps, self.space)
                known = power(self._product(period, wanted, whole=True), step.count)
            case _:
                assert isinstance(step, RF | Pulse), "not in normal form"
                known = self._irradiated(step, wanted, whole)
        self._factors[key] = known
        return known

    def _frame(self, shifts_hz: tuple[float, ...], decoupled: tuple[str, ...]) -> "Evolution":
        if (key := (shifts_hz, decoupled)) == (self.shifts_hz, self.decoupled):
            return self
        if key not in self._frames:
            self._frames[key] = replace(self, shifts_hz=shifts_hz, decoupled=decoupled)
        return self._frames[key]

    def _stronger(self, nucleus: str) -> "Evolution":
        """Without derivatives, and with one nucleus's B1 raised by `_TRAIN_STEP`."""
        if nucleus not in self._frames:
            channel = self.ensemble.channel(nucleus)
            channel = replace(channel, flip_scale=channel.flip_scale * (1 + _TRAIN_STEP))
            ensemble = replace(self.ensemble, channels={**self.ensemble.channels, nucleus: channel})
            self._frames[nucleus] = replace(self, ensemble=ensemble, directions=None)
        return self._frames[nucleus]

    # Free evolution

    @cached_property
    def _shifts_hz(self) -> Array:
        """(channels,)."""
        return np.array(self.shifts_hz or [0.0] * len(self.space.channels))

    @cached_property
    def _sources(self) -> dict[PulseError, Array]:
        """∂G/∂η for each spin and group, while a nucleus outside the system is decoupled."""
        if {*self.decoupled} <= {*self.space.channels}:
            return {}
        units = np.eye(len(self.space.members))[: len(self.ensemble.noe)]
        return {("noe", k): self._pumping(self.free, unit) for k, unit in enumerate(units)}

    def _pumping(self, generators: Array, enhancements: Array) -> Array:
        """What the NOE adds to G (..., n, n): the source η/T1 of each one's polarisation."""
        source = np.zeros_like(generators)
        rates = np.diagonal(generators, axis1=-2, axis2=-1)
        source[..., 0] = -rates * (enhancements @ self.space.polarisations)
        return source

    def _affine(self, generators: Array) -> Array:
        """G or its changes (..., n, n), with relaxation toward equilibrium and with decoupling."""
        affine = toward_equilibrium(generators, self.space.equilibrium)
        if self._sources:
            affine += self._pumping(generators, np.array(self.ensemble.noe))
        kept = self.space.untouched(self.decoupled) if self.decoupled else None
        return affine if kept is None else affine * np.outer(kept, kept)

    @cached_property
    def _generator(self) -> Array:
        space = self.space
        carriers = np.tensordot(2 * np.pi * space.signs * self._shifts_hz, space.zeemans, 1)
        saturation = _SATURATION_PER_S * np.diag(~space.untouched(self.decoupled))
        return np.asarray(self._affine(self.free + carriers) + saturation)

    @cached_property
    def _directions(self) -> Array:
        assert self.directions is not None
        return self._affine(self.directions)

    @cached_property
    def _propagator(self) -> Propagator:
        return Propagator(self._generator)

    @cached_property
    def _directions_in_modes(self) -> Array:
        return np.asarray(self._propagator.left @ self._directions @ self._propagator.right)[None]

    def _delay(self, seconds: float, wanted: Wanted) -> Factor:
        propagator = self._propagator
        value = np.ascontiguousarray(propagator.at(np.array([seconds])))
        if not wanted:
            return Factor(value)
        by_pulses = {B0: -seconds * self.space.zeeman @ value}
        if sources := self._sources:
            slopes = propagator.derivatives(np.array(list(sources.values())))(seconds)
            by_pulses |= zip(sources, slopes[:, None], strict=True)
        if wanted < Wanted.BY_GENERATOR:
            return Factor(value, by_pulses)
        if propagator.defective:
            slope = Slope(propagator.derivatives(self._directions)(seconds)[None])
            return Factor(value, by_pulses, slope)
        rates = propagator.eigenvalues[None]
        kernel = divided_differences(
            rates, np.exp(-seconds * rates), np.full(rates.shape, -seconds)
        )
        slope = Slope(
            self._directions_in_modes, propagator.right[None], propagator.left[None], kernel
        )
        return Factor(value, by_pulses, slope)

    # RF

    def _on_carrier(self, step: RF) -> tuple["Evolution", RF, Array, Array]:
        """The frame in which the fields are on the carrier and along x, the step there, and the
        rotations (n, n) out of that frame after the step and into it before."""
        space, shifts_hz = self.space, self._shifts_hz.copy()
        angles_rad, fields = np.zeros((2, len(shifts_hz))), []
        offsets_hz = [*self.system.values_hz[: len(self.system)]]
        offsets_hz += [group.offset_hz for group in self.system.groups]
        for number, each in _by_channel(step.fields, space):
            channel, offset_hz = self.ensemble.channel(space.channels[number]), each.offset_hz
            if offset_hz is None:
                offset_hz = np.mean([offsets_hz[k] for k in each.spins or ()]) + shifts_hz[number]
            shifts_hz[number] -= offset_hz
            phase_rad = channel.sense * np.radians(each.phase_deg)
            phase_rad += channel.errors_of(each)[1]
            ramp_rad = 2 * np.pi * offset_hz * (np.array([step.seconds, 0]) - each.origin_s)
            angles_rad[:, number] = space.signs[number] * (phase_rad + ramp_rad)
            fields.append(replace(each, phase_deg=0.0, offset_hz=0.0, origin_s=0.0))
        moved = np.any(shifts_hz != self._shifts_hz)
        frame = self._frame(tuple(shifts_hz) if moved else self.shifts_hz, step.decoupled)
        after, before = space.z_rotations(angles_rad * [[1], [-1]])
        return frame, RF(step.seconds, tuple(fields), step.decoupled), after, before

    def _irradiated(self, step: RF | Pulse, wanted: Wanted, whole: bool) -> Factor:
        timed = step if isinstance(step, RF) else RF(1.0, (as_field(step, 1.0),))
        frame, along_x, after, before = self._on_carrier(timed)
        key = along_x, wanted, whole, isinstance(step, Pulse) and 1 + step.fitted_length
        if (factor := frame._factors.get(key)) is None:
            if isinstance(step, Pulse):
                factor = frame._rotation(along_x, wanted, 0.0, step.fitted_length)
            elif _lasts(step):
                drive = frame._drive(along_x.fields, whole)
                factor = drive.factor(step.seconds, wanted > 0, wanted > 1)
            else:
                factor = frame._pulse(along_x, wanted)
            frame._factors[key] = factor = frame._by_power(factor, along_x.fields)
        return factor.between(after, before)

    def _by_power(self, factor: Factor, fields: tuple[Field, ...]) -> Factor:
        """With the derivatives by the errors of low power, which follow from that by B1."""
        slopes, space = dict(factor.by_pulses), self.space
        for number, each in _by_channel(fields, space) if slopes else ():
            nucleus, level_db = space.channels[number], each.attenuation_db
            channel, zeeman = self.ensemble.channel(nucleus), space.zeemans[number]
            b1 = self.ensemble.b1(nucleus)[:, None, None] / channel.errors_of(each)[0]
            if each.calibration in channel.calibrations:
                slopes["calibration", (nucleus, each.calibration)] = b1 * slopes["b1", nucleus]
            owners = [nucleus, (nucleus, level_db)][: bool(level_db) + (level_db in channel.levels)]
            for whose in owners:
                by_phase = factor.value @ zeeman - zeeman @ factor.value
                slopes["low_power_scale", whose] = b1 * slopes["b1", nucleus]
                slopes["low_power_phase_rad", whose] = space.signs[number] * by_phase
        return replace(factor, by_pulses=slopes)

    def _strengths(self, fields: tuple[Field, ...]) -> tuple[list[str], Array, Array, Array]:
        """For F fields on one nucleus each: the nuclei; the members hit (F, members); the field
        in rad/s at nominal B1 (F,); and each value of B1 (J, F)."""
        members = self.space.members
        nuclei = [members[(each.spins or (0,))[0]] for each in fields]
        hit = np.array([[k in (each.spins or ()) for k in range(len(members))] for each in fields])
        sizes = [
            2 * np.pi * each.field_hz * self.ensemble.channel(n).errors_of(each)[0]
            for n, each in zip(nuclei, fields, strict=True)
        ]
        return nuclei, hit, np.array(sizes), np.transpose([self.ensemble.b1(n) for n in nuclei])

    def _pulse(self, step: RF, wanted: Wanted) -> Factor:
        """A short or shaped field, as rotations between delays."""
        shaped = any(each.shape for each in step.fields)
        count = math.ceil(step.seconds / _SHAPE_PART_S) if shaped else 1
        part_s = step.seconds / count
        half, full = (self._factor(Delay(t, self.decoupled), wanted) for t in (part_s / 2, part_s))
        factors = [half]
        for k in range(count):
            part = step.part(k * part_s, (k + 1) * part_s)
            factors += [self._rotation(part, wanted, part_s), full if k + 1 < count else half]
        return product(factors, len(self.free))

    def _rotation(self, step: RF, wanted: Wanted, seconds: float, fitted: bool = False) -> Factor:
        """What the fields do beyond free evolution, if they take `seconds` or a fitted time."""
        nuclei, hit, sizes, b1 = self._strengths(step.fields)
        changes = [f.shape.variation * (f.span[1] - f.span[0]) for f in step.fields if f.shape]
        pieces = min(math.ceil(max(changes, default=0) / _SHAPE_STEP) or 1, _MOST_PIECES)
        shapes = np.ones((pieces, len(nuclei)), dtype=complex)
        for k, (nucleus, each) in enumerate(zip(nuclei, step.fields, strict=True)):
            if each.shape:
                means = each.shape.means(np.linspace(*each.span, pieces + 1))
                sign = self.space.signs[self.space.channels.index(nucleus)]
                shapes[:, k] = (
                    means.real + 1j * sign * self.ensemble.channel(nucleus).sense * means.imag
                )
        # The first variant is the pulse itself. Each other has one error moved by a small step.
        errors: list[PulseError] = [("b1", nucleus) for nucleus in nuclei]
        errors = (errors + [("fitted_length_s", "")] * fitted) if wanted else []
        moved = np.eye(1 + len(errors), len(nuclei) + 1, -1)
        variants = (b1 + _FIELD_STEP * moved[:, None, :-1])[:, :, None]
        lengths_s = seconds + fitted * (
            self.ensemble.fitted_length_s + _LENGTH_STEP_S * moved[:, -1:]
        )
        forms = rotations(
            self.system,
            self._shifts_hz @ self.space.on_channel,
            hit,
            variants * shapes * sizes * step.seconds / pieces,
            lengths_s / pieces,
            seconds / 2,
        )
        steps = [_FIELD_STEP] * len(nuclei) + [_LENGTH_STEP_S]
        slopes = {key: (forms[k + 1] - forms[0]) / steps[k] for k, key in enumerate(errors)}
        return Factor(forms[0], slopes)

    def _drive(self, fields: tuple[Field, ...], whole: bool = False) -> Modes:
        """Constant fields along x."""
        if (key := (fields, whole)) not in self._modes:
            nuclei, hit, sizes, b1 = self._strengths(fields)
            each = np.tensordot(sizes[:, None] * hit, self.space.precessions[0], 1)
            changes = {B0: self.space.zeeman, **self._sources}
            changes |= {("b1", nucleus): part for nucleus, part in zip(nuclei, each, strict=True)}
            driving = np.tensordot(b1, each, 1)
            self._modes[key] = Modes(
                self._generator + driving,
                False,
                changes,
                driving,
                None if self.directions is None else self._directions,
                math.inf if whole else self.ensemble.resolved_rad,
            )
        return self._modes[key]

    def _is_train(self, step: Repeat) -> bool:
        """Whether a loop has pulses that may dephase its modes, and no spoiler that leaves none."""
        spoils = any(isinstance(each, Gradient) for each in flattened(step.steps))
        dephases = self.ensemble.resolved_rad < math.inf and not self.ensemble.even
        return dephases and not spoils and any(fields_in(step.steps))

    def _train(self, period: Steps) -> Modes:
        if period not in self._modes:
            wanted = Wanted.BY_PULSES if self.directions is None else Wanted.BY_GENERATOR
            one = self._product(period, wanted, whole=True)
            by_b1 = sum(
                self.ensemble.b1(str(whose))[:, None, None] * slope
                for (what, whose), slope in one.by_pulses.items()
                if what == "b1"
            )
            self._modes[period] = Modes(
                one.value,
                True,
                {B0: 0 * one.value} | one.by_pulses,
                np.asarray(by_b1),
                one.by_generator.dense if one.by_generator else None,
                self.ensemble.resolved_rad,
            )
        return self._modes[period]


@lru_cache(maxsize=1 << 12)
def _by_channel(fields: tuple[Field, ...], space: Space) -> list[tuple[int, Field]]:
    """Each field once for every nucleus that it hits, with that channel's number."""
    found = []
    for each in fields:
        for number, own in enumerate(space.on_channel):
            if hit := [k for k in np.flatnonzero(own).tolist() if k in (each.spins or (k,))]:
                found.append((number, replace(each, spins=tuple(hit))))
    return found


def _lasts(step: RF) -> bool:
    """Whether the fields are constant, and on for too long to be taken as one rotation."""
    return step.seconds > _SHORT_PULSE_S and not any(each.shape for each in step.fields)
