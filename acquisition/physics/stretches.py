"""A sequence in normal form, cut into the stretches that the replay takes as one map each."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby, pairwise

import numpy as np

from acquisition.physics.gradients import Winding, with_pathways
from acquisition.physics.normal import FIRST_ORDER_S, normal_form
from acquisition.physics.sequence import RF, Gradient, Step, Steps, duration_s
from acquisition.physics.space import Space

# A coherence that lives no longer loses under 0.1 % to B0, even in lines 1 Hz wide.
SHORT_S = 0.01
# Short steps are differentiated by G if together they last this many times a brief one.
_BRIEF_STEPS = 5


@dataclass(frozen=True, eq=False)
class Stretch:
    """Steps, whether their map is differentiated by G, and whether B0 acts in them.

    Equal stretches are one object, so that finding their maps again hashes no steps.
    """

    steps: Steps
    relaxes: bool
    dephases: bool

    @staticmethod
    @lru_cache(maxsize=1 << 14)
    def of(steps: Steps, relaxes: bool = False, dephases: bool = False) -> "Stretch":
        """The one stretch of these steps."""
        return Stretch(steps, relaxes, dephases)


def split_readout(steps: Steps, space: Space, brief_s: float) -> tuple[Steps, Steps]:
    """The steps in normal form up to the readout, and the readout.

    It is the last of them that take `brief_s` at most, and in which B0 does not matter; but if
    that time is not short, all that follow the last longer step.
    """
    steps = with_pathways(normal_form(steps), space)
    long = (isinstance(s, Winding) or duration_s(s) > brief_s for s in steps)
    last = max((k + 1 for k, is_long in enumerate(long) if is_long), default=0)
    if brief_s <= SHORT_S and any(s.dephases or s.relaxes for s in _cut(steps[last:], brief_s)):
        last = len(steps)
    return steps[:last], steps[last:]


@lru_cache(maxsize=1 << 14)
def stretches(steps: Steps, space: Space, brief_s: float) -> tuple[Stretch, ...]:
    """In time order. Steps up to `brief_s` may be left out of the derivative by G."""
    if not any(isinstance(step, Winding) for step in steps):
        steps = with_pathways(normal_form(steps), space)
    return tuple(_cut(steps, brief_s))


def _cut(steps: Steps, brief_s: float) -> Iterator[Stretch]:
    def is_short(step: Step) -> bool:
        return duration_s(step) <= SHORT_S and not isinstance(step, Winding)

    for short, run in groupby(steps, is_short):
        if short:
            yield from _short_run(tuple(run), brief_s)
            continue
        for step in (part for whole in run for part in _parts(whole)):
            lasts = not isinstance(step, Winding)
            yield Stretch.of((step,), lasts and duration_s(step) > brief_s, lasts)


def _parts(step: Step) -> Steps:
    """A long shape in parts within which B0 acts to first order."""
    if not (isinstance(step, RF) and any(each.shape for each in step.fields)):
        return (step,)
    edges_s = np.linspace(0, step.seconds, math.ceil(step.seconds / FIRST_ORDER_S) + 1).tolist()
    return tuple(step.part(*ends) for ends in pairwise(edges_s))


def _short_run(steps: Steps, brief_s: float) -> Iterator[Stretch]:
    """As one stretch, but for the parts between spoilers that last long enough to dephase."""
    lengths_s = list(map(duration_s, steps))
    relaxes = max(lengths_s) > brief_s or sum(lengths_s) > _BRIEF_STEPS * brief_s
    parts = [tuple(part) for _, part in groupby(steps, lambda step: isinstance(step, Gradient))]
    for dephases, run in groupby(parts, lambda part: sum(map(duration_s, part)) > SHORT_S):
        together = [step for part in run for step in part]
        ends_s = np.cumsum([duration_s(step) for step in together])
        chunks = ends_s // (FIRST_ORDER_S - SHORT_S) if dephases else 0 * ends_s
        for _, chunk in groupby(zip(chunks, together, strict=True), lambda pair: pair[0]):
            yield Stretch.of(tuple(step for _, step in chunk), relaxes, dephases)
