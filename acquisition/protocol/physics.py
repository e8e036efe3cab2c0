"""From a protocol's words to a spin system and pulse sequences."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from acquisition.common import limits
from acquisition.common.errors import InputError, raise_all
from acquisition.common.files import read_text
from acquisition.physics.sequence import (
    LOW_POWER_DB,
    RF,
    Delay,
    Field,
    Gradient,
    Lock,
    Pulse,
    Repeat,
    Shape,
    Steps,
    Unitary,
    as_field,
    letter_pulses,
    with_hard_pulses,
)
from acquisition.physics.spins import SpinSystem
from acquisition.programs.files import parse_shape
from acquisition.protocol import schema
from acquisition.protocol import steps as words
from acquisition.protocol.load import ProtocolFile
from acquisition.protocol.matrices import read_unitary

# The mean of a BURP or a sinc shape is above 0.05 of its peak. That of a sweep says nothing.
_LEAST_MEAN = 0.01


def spin_system(protocol: schema.Protocol, offset_hz: Callable[[str, float], float]) -> SpinSystem:
    """The first guess, given a function from nucleus and ppm to the offset from the carrier."""
    names = tuple(protocol.spins)
    pairs = [sorted(names.index(name) for name in c.spins) for c in protocol.couplings]
    offsets = [offset_hz(spin.nucleus, spin.shift) for spin in protocol.spins.values()]
    return SpinSystem(
        names,
        tuple(spin.nucleus for spin in protocol.spins.values()),
        tuple((a, b) for a, b in pairs),
        np.array(offsets + [coupling.j for coupling in protocol.couplings]),
    )


def _unknown(name: str) -> float:
    raise AssertionError(f"{name} needs an EXPNO, and the protocol's checks let it through")


@dataclass(frozen=True)
class Vocabulary:
    """What the words in a protocol's steps stand for.

    value: the seconds or the count that a name such as `vdlist` or `d20` has.
    p90_s: by nucleus, the length of a hard 90° pulse. Without it, pulses are instantaneous.
    folder: where the files lie that steps name.
    """

    protocol: schema.Protocol
    value: Callable[[str], float] = _unknown
    p90_s: Mapping[str, float] = field(default_factory=dict)
    folder: Path = Path()

    def steps(self, steps: Sequence[words.Step]) -> Steps:
        """The protocol's steps as a pulse sequence."""
        return tuple(part for step in steps for part in self._step(step))

    def pulses(self, pulses: Sequence[Pulse]) -> Steps:
        """Pulses that have no length, each as long as the slowest of its channels makes it."""
        spins = (self.protocol.spins | self.protocol.groups).values()
        return with_hard_pulses(tuple(pulses), [self.p90_s.get(s.nucleus, 0.0) for s in spins])

    def _number(self, value: float | str) -> float:
        return self.value(value) if isinstance(value, str) else value

    def _step(self, step: words.Step) -> Steps:
        names, length_s = [*self.protocol.spins, *self.protocol.groups], self._number(step.length)
        spins = None if step.spins is None else tuple(map(names.index, step.spins))
        if step.sequence is not None:
            return self.steps(self.protocol.sequences[step.sequence])
        if step.repeat is not None:
            return (Repeat(self.steps(step.steps or ()), round(self._number(step.repeat))),)
        if step.unitary is not None:
            return (
                Unitary(read_unitary(self.folder / step.unitary, 2 ** len(self.protocol.spins))),
            )
        if length_s and (step.shape or step.offset is not None or self._selects(step, spins)):
            return (RF(length_s, (self._field(step, spins, length_s),)),)
        if step.lock is not None:
            return (Lock(step.lock, length_s, step.phase, spins),)
        if step.pulse is not None:
            return self.pulses([Pulse(step.pulse, step.phase, spins, length_s, step.low_power)])
        return (Gradient() if step.delay is None else Delay(self._number(step.delay)),)

    def _selects(self, step: words.Step, spins: tuple[int, ...] | None) -> bool:
        """Whether a pulse is on some spins of a nucleus, and not on the others."""
        nuclei = [
            each.nucleus for each in (*self.protocol.spins.values(), *self.protocol.groups.values())
        ]
        spared = {nucleus for k, nucleus in enumerate(nuclei) if k not in (spins or (k,))}
        return step.pulse is not None and any(nuclei[k] in spared for k in spins or ())

    def _field(self, step: words.Step, spins: tuple[int, ...] | None, length_s: float) -> Field:
        """With the programmed phase in the middle of a pulse, and at the start of a spin lock."""
        offset_hz = step.offset if self._selects(step, spins) else step.offset or 0.0
        if step.lock is not None:
            return Field(step.lock, step.phase, spins, offset_hz, attenuation_db=LOW_POWER_DB)
        each = as_field(
            Pulse(step.pulse or 0, step.phase, spins, low_power=step.low_power), length_s
        )
        each = replace(each, offset_hz=offset_hz, origin_s=length_s / 2)
        if not step.shape:
            return each
        shape = Shape.of(
            parse_shape(read_text(path := self.folder / step.shape, limits.LIST_BYTES))
        )
        if not len(shape.points) or (mean := abs(shape.points.mean())) < _LEAST_MEAN:
            raise InputError(
                f"{path}: is no shape with a flip angle. Name a Bruker shape file whose points, "
                "as amplitude and phase, do not cancel."
            )
        return replace(each, field_hz=each.field_hz / mean, shape=shape)


def readout_sequences(file: ProtocolFile, vocabulary: Vocabulary | None = None) -> list[Steps]:
    """One sequence for each readout of the grid."""
    if file.stored_readouts:
        return next(iter(file.stored_readouts.values()))
    names, plan = tuple(file.protocol.spins), file.protocol.tomography
    vocabulary = vocabulary or Vocabulary(file.protocol, folder=file.path.parent)
    sequences: list[Steps] = []
    faults = []
    for index, readout in enumerate(plan.readouts if plan else ()):
        if readout.unitary is not None:
            try:
                matrix = read_unitary(file.path.parent / readout.unitary, 2 ** len(names))
            except InputError as error:
                faults.append(f"{file.at('tomography', 'readouts', index)}: {error}")
            else:
                sequences.append((Unitary(matrix),))
        elif readout.steps is not None:
            sequences.append(vocabulary.steps(readout.steps))
        else:
            sequences.append(vocabulary.pulses(letter_pulses(readout.name)))
    raise_all(faults)
    return sequences
