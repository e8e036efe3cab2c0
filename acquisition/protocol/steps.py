"""The steps in which a protocol describes a pulse sequence."""

from collections.abc import Iterator, Sequence
from typing import Annotated, Self

from pydantic import BeforeValidator, ValidationInfo, field_validator, model_validator

from acquisition.protocol import quantities
from acquisition.protocol.fields import TYPED, FilePath, Name, Names, Part, Switch

Duration = Annotated[float | str, BeforeValidator(quantities.duration), TYPED]

_KINDS = ("pulse", "delay", "gradient", "lock", "unitary", "repeat", "sequence")
_OPTIONS = {
    "phase": ("pulse", "lock"),
    "spins": ("pulse", "lock"),
    "length": ("pulse", "lock"),
    "low_power": ("pulse",),
    "shape": ("pulse",),
    "offset": ("pulse", "lock"),
    "steps": ("repeat",),
}


class Step(Part):
    """One of: a pulse, a delay, a gradient, a spin lock, a unitary, a loop, or a sequence."""

    pulse: Annotated[float, BeforeValidator(quantities.degrees), TYPED] | None = None
    """The flip angle in degrees."""
    lock: Annotated[float, BeforeValidator(quantities.field_hertz), TYPED] | None = None
    """A spin lock on the EXPNO's carrier: its nominal field, such as 160 Hz."""
    phase: Annotated[float, BeforeValidator(quantities.phase_degrees), TYPED] = 0.0
    """x, y, -x, -y or degrees, as the pulse program has it."""
    spins: Names | None = None
    """The spins that the pulse or spin lock acts on; all of them by default."""
    length: Duration = 0.0
    """The duration of a spin lock, or of a pulse, which is instantaneous by default."""
    low_power: Switch = False
    """The pulse has the power level of the spin locks, rather than the calibrated one."""
    shape: FilePath | None = None
    """A Bruker shape file, relative to the protocol. Its mean field gives the flip angle."""
    offset: Annotated[float, BeforeValidator(quantities.hertz), TYPED] | None = None
    """From the carrier, higher ppm positive. A pulse on some like spins lies on them by default."""
    unitary: FilePath | None = None
    """A .npy or text file with a d × d unitary, relative to the protocol."""
    delay: Duration | None = None
    """Free evolution: a time such as 1.55 ms, vdlist, or a parameter such as d20."""
    gradient: Switch = False
    """A field gradient, which leaves only populations and zero-quantum coherence."""
    repeat: Annotated[int | str, BeforeValidator(quantities.loop_count), TYPED] | None = None
    """A loop over steps: a number of rounds, vclist, or a counter such as l4."""
    steps: list["Step"] | None = None
    """What is repeated."""
    sequence: Name | None = None
    """One of the protocol's sequences. Its bare name will do."""

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, value: object) -> object:
        return {"sequence": value} if isinstance(value, str) else value

    @field_validator("length")
    @classmethod
    def _has_its_unit(cls, length: float | str, info: ValidationInfo) -> float | str:
        # A bare 10, as TopSpin shows P1, would be ten seconds.
        if info.data.get("pulse") is not None and not isinstance(length, str) and length >= 1:
            raise ValueError(
                f"{length:g} s is too long for a pulse; give the unit, like 10 us or 20 ms"
            )
        return length

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        kinds = [
            k for k in _KINDS if (value := getattr(self, k)) is not None and value is not False
        ]
        if len(kinds) != 1:
            raise ValueError(
                "a step is exactly one of pulse, delay, gradient, lock, unitary or repeat; "
                "split it up"
            )
        for option, owners in _OPTIONS.items():
            if option in self.model_fields_set and kinds[0] not in owners:
                raise ValueError(f"{option} belongs to a {' or a '.join(owners)}; remove it here")
        if self.lock is not None and "length" not in self.model_fields_set:
            raise ValueError("a spin lock needs its length, like length: 1.5 s or length: vdlist")
        if (self.shape or self.offset) and not self.length:
            raise ValueError("a pulse with a shape or an offset needs its length, like 40 ms")
        if self.repeat is not None and not self.steps:
            raise ValueError("a repeat needs the steps that it repeats; add steps")
        return self


def every_step(steps: Sequence[Step]) -> Iterator[Step]:
    """The steps, and those inside their loops."""
    for step in steps:
        yield step
        yield from every_step(step.steps or ())
