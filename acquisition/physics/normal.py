"""The one form of a pulse sequence, however its steps were cut, joined, looped or unrolled.

In it, a pulse that takes time and a spin lock are `RF`; neighbours that continue each other are
one step; and a loop is there exactly where a short period repeats often.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from acquisition.physics.sequence import (
    LOW_POWER_DB,
    RF,
    Delay,
    Field,
    Gradient,
    Lock,
    Pulse,
    Repeat,
    Step,
    Steps,
    as_field,
    duration_s,
    fields_in,
    flattened,
)

# In this time spins at the coil's ends, some 1.5 Hz off resonance, gain half a radian. So within a
# shorter period, B0 inhomogeneity can be taken to first order. A longer period is unrolled, and
# so is one with a gradient, which the next pass might unwind.
FIRST_ORDER_S = 0.05
_MOST_UNROLLED = 400
# Supercycles have up to 32 pulses.
_LONGEST_PERIOD = 70
# A period is worth a loop if it comes so often, or turns the spins so far in all that the sample's
# parts lose step.
_MANY_PASSES, _MANY_RADIANS = 8, 16.0
# Times are kept to a picosecond and all else to nine figures, so that sums compare equal.
_TIME_DIGITS, _FIGURES = 12, 9


@lru_cache(maxsize=1 << 14)
def normal_form(steps: Steps) -> Steps:
    """The same sequence in normal form.

    >>> normal_form((Delay(0.25), Repeat((Delay(0.01),), 75)))
    (Delay(seconds=1.0),)
    """
    found = _joined([part for step in steps for part in _expanded(step)])
    while (rolled := _rolled(found := _absorbed(found))) is not None:
        found = rolled
    return tuple(part for step in found for part in _unrolled(step))


@lru_cache(maxsize=1 << 12)
def looped(steps: Steps) -> Steps:
    """Steps in normal form with every long period that repeats as a loop too, for showing them."""
    found = list(steps)
    while rolled := _rolled(found, every=True):
        found = _absorbed(rolled)
    return tuple(found)


@lru_cache(maxsize=1 << 12)
def _expanded(step: Step) -> Steps:
    """One step in the normal words, with the first and last pass of a loop written out."""
    match step:
        case Pulse() if step.length_s:
            return _expanded(RF(step.length_s, (as_field(step, step.length_s),)))
        case Pulse():
            return (replace(step, phase_deg=step.phase_deg % 360),)
        case Lock():
            lock = Field(step.field_hz, step.phase_deg, step.spins, attenuation_db=LOW_POWER_DB)
            return _expanded(RF(step.seconds, (lock,)))
        case RF() | Delay() if not step.seconds:
            return ()
        case RF():
            fields = tuple(_rounded(each) for each in step.fields if each.field_hz)
            return (
                replace(step, fields=fields) if fields else Delay(step.seconds, step.decoupled),
            )
        case Gradient(area=0):
            return ()
        case Repeat():
            return _peeled(normal_form(step.steps), step.count)
    return (step,)


def _rounded(each: Field) -> Field:
    return replace(
        each,
        field_hz=float(f"{each.field_hz:.{_FIGURES}g}"),
        phase_deg=round(each.phase_deg, _FIGURES - 3) % 360,
        origin_s=0.0 if each.offset_hz == 0 else round(each.origin_s, _TIME_DIGITS),
        span=(round(each.span[0], _FIGURES), round(each.span[1], _FIGURES))
        if each.shape
        else (0.0, 1.0),
    )


def _peeled(body: Steps, count: int) -> Steps:
    """(a B c)ⁿ = a B (ca B)ⁿ⁻¹ c, where c and a are joined if they continue each other."""
    if count < 2 or not body:
        return body * count
    first, last = body[0], body[-1]
    if len(body) == 1 and isinstance(first, Repeat):
        return (Repeat(first.steps, first.count * count),)
    if len(body) == 1 and isinstance(first, Gradient):
        return (Gradient(first.area and count * first.area),)
    seam = _join(last, first)
    if len(body) == 1 and isinstance(seam, Delay | RF):
        return (replace(seam, seconds=count * duration_s(first)),)
    period = (*_joined([last, first]), *body[1:-1]) if seam else body
    size = next(k for k in range(1, len(period) + 1) if period[:k] * (len(period) // k) == period)
    loop = Repeat(period[:size], (count - 1) * (len(period) // size))
    return (*body[:-1], loop, last) if seam else (*body, loop)


def _join(first: Step, second: Step) -> Step | None:
    """The two as one, if the second continues the first."""
    if isinstance(first, Delay) and isinstance(second, Delay):
        alike = first.decoupled == second.decoupled
        return Delay(first.seconds + second.seconds, first.decoupled) if alike else None
    if isinstance(first, Gradient) and isinstance(second, Gradient):
        return Gradient(first.area + second.area if first.area and second.area else None)
    if not (isinstance(first, RF) and isinstance(second, RF)):
        return None
    if (len(first.fields), first.decoupled) != (len(second.fields), second.decoupled):
        return None
    pairs = zip(first.fields, second.fields, strict=True)
    fields = tuple(replace(a, span=(a.span[0], b.span[1])) for a, b in pairs)
    whole = RF(first.seconds + second.seconds, fields, first.decoupled)
    rest = whole.part(first.seconds, whole.seconds).fields
    return whole if tuple(map(_rounded, rest)) == second.fields else None


def _joined(steps: list[Step]) -> list[Step]:
    found: list[Step] = []
    for step in steps:
        if found and (both := _join(found[-1], step)):
            found[-1] = both
        else:
            found.append(step)
    return [
        replace(step, seconds=seconds)
        if isinstance(step, Delay | RF)
        and (seconds := round(step.seconds, _TIME_DIGITS)) != step.seconds
        else step
        for step in found
    ]


def _absorbed(steps: list[Step]) -> list[Step]:
    """Each loop begun as early as its period allows, and with all the passes beside it."""
    found: list[Step] = []
    waiting = steps[::-1]
    while waiting:
        step = waiting.pop()
        if not isinstance(step, Repeat):
            found.append(step)
            continue
        period, count = list(step.steps), step.count
        while found and found[-1] == period[-1]:
            period = [period[-1], *period[:-1]]
            waiting.append(found.pop())
        if found and isinstance(found[-1], Repeat) and list(found[-1].steps) == period:
            count += found[-1].count
            found.pop()
        while waiting[: -len(period) - 1 : -1] == period:
            count += 1
            del waiting[-len(period) :]
        found.append(Repeat(tuple(period), count))
    return found


def _is_loop(period: Steps, count: int) -> bool:
    if count * len(period) > _MOST_UNROLLED:
        return True
    if sum(map(duration_s, period)) > FIRST_ORDER_S:
        return False
    if any(isinstance(step, Gradient) for step in flattened(period)):
        return False
    radians = sum(angle for _, angle in fields_in(period))
    return count >= _MANY_PASSES or (count > 1 and count * radians > _MANY_RADIANS)


def _rolled(steps: list[Step], every: bool = False) -> list[Step] | None:
    """With the first run of the shortest period that is worth a loop as one; None without any."""
    numbers: dict[Step, int] = {}
    labels = np.array([numbers.setdefault(step, len(numbers)) for step in steps])
    for size in range(1, min(len(steps) // 2, _LONGEST_PERIOD) + 1):
        same = (labels[size:] == labels[:-size]).tobytes()
        start = same.find(b"\1" * size)
        while start >= 0:
            end = (same + b"\0").index(b"\0", start)
            period, count = tuple(steps[start : start + size]), (end - start) // size + 1
            if (every and count > 2) or _is_loop(period, count):
                return [*steps[:start], Repeat(period, count), *steps[start + size * count :]]
            start = same.find(b"\1" * size, end)
    return None


def _unrolled(step: Step) -> Steps:
    if isinstance(step, Repeat) and not _is_loop(step.steps, step.count):
        return step.steps * step.count
    return (step,)
