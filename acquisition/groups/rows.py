"""Rows as a few groups of one nucleus feel them, and what is read from their steps."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from acquisition.physics.normal import normal_form
from acquisition.physics.row import Row, Scans
from acquisition.physics.sequence import (
    RF,
    Delay,
    Lock,
    Pulse,
    Repeat,
    Step,
    Steps,
    duration_s,
    fields_in,
    flattened,
)
from nmrqpt.arrays import Array

# A shorter delay after a selective pulse is part of an echo, and no mixing time.
SHORTEST_MIXING_S = 0.01
# A plain pulse within these lengths is selective. A longer one saturates, or is a spin lock.
_SELECTIVE_S = (2e-3, 0.2)


def for_cluster(rows: Sequence[Row], members: Array, cluster: Array, copies: int = 1) -> list[Row]:
    """For a system of only the `cluster`, some `members` of one nucleus, each in `copies`."""
    places = list(enumerate(np.repeat(cluster, copies).tolist()))

    def renumbered(spins: tuple[int, ...] | None) -> tuple[int, ...]:
        every = spins is None or {*spins} >= {*members}
        return tuple(place for place, member in places if every or member in (spins or ()))

    def felt(step: Step) -> Step:
        if isinstance(step, Repeat):
            return Repeat(tuple(map(felt, step.steps)), step.count)
        if isinstance(step, RF):
            fields = (replace(each, spins=renumbered(each.spins)) for each in step.fields)
            kept = tuple(each for each in fields if each.spins)
            return replace(step, fields=kept) if kept else Delay(step.seconds, step.decoupled)
        if isinstance(step, Pulse | Lock):
            spins = renumbered(step.spins)
            return replace(step, spins=spins) if spins else Delay(duration_s(step))
        return step

    return _with_steps(rows, lambda steps: tuple(map(felt, steps)))


def without_selective(rows: Sequence[Row], members: Array) -> list[Row] | None:
    """With a delay for each selective pulse before a mixing time; None if there is none."""

    def is_selective(step: Step) -> bool:
        if not isinstance(step, RF | Pulse):
            return False
        fields = step.fields if isinstance(step, RF) else (step,)
        named = any(
            each.spins and 0 < len({*each.spins} & {*members}) < len(members) for each in fields
        )
        return named or _SELECTIVE_S[0] <= duration_s(step) <= _SELECTIVE_S[1]

    def switched_off(steps: Steps) -> Steps:
        waits = (k for k, step in enumerate(steps) if isinstance(step, Delay))
        last = max((k for k in waits if duration_s(steps[k]) >= SHORTEST_MIXING_S), default=0)
        return tuple(
            Delay(duration_s(step)) if k < last and is_selective(step) else step
            for k, step in enumerate(steps)
        )

    if all(switched_off(row.steps) == row.steps for row in rows):
        return None
    return _with_steps(rows, switched_off)


def _with_steps(rows: Sequence[Row], change: Callable[[Steps], Steps]) -> list[Row]:
    changed = cache(change)

    @cache
    def of_scans(scans: Scans) -> Scans:
        return Scans(tuple(replace(scan, steps=changed(scan.steps)) for scan in scans.scans))

    return [
        replace(row, steps=changed(row.steps), scans=row.scans and of_scans(row.scans))
        for row in rows
    ]


def nutates_far(rows: Sequence[Row]) -> bool:
    """Whether a row has a train of pulses, or a single one of more than a turn."""
    return any(
        any(isinstance(step, Repeat) for step in flattened(steps))
        or any(angle > 2.1 * np.pi for _, angle in fields_in(steps))
        for steps in (normal_form(row.steps) for row in (rows[0], rows[-1]))
    )


def is_mirrored_alike(rows: Sequence[Row]) -> bool:
    """Whether the first scan has only plain pulses along ±x, which no phase sense can change."""
    fields = [each for each, _ in fields_in(normal_form(rows[-1].steps))]
    return all(each.phase_deg % 180 == 0 and not each.shape for each in fields)


def stepped_s(rows: Sequence[Row]) -> Array:
    """(rows,) each row's length, without its recycle delay and the steps that all rows share."""
    lengths = [[duration_s(step) for step in _after_recycling(row)] for row in rows]
    if len({len(steps) for steps in lengths}) == 1 and len(rows) > 1:
        table = np.array(lengths)
        return np.asarray(table[:, np.ptp(table, axis=0) > 0].sum(axis=1))
    return np.array([sum(steps) for steps in lengths])


def _after_recycling(row: Row) -> Steps:
    """Unless it has but one pulse: then the recycle delay, or that pulse, is what is stepped."""
    pulses = [k for k, step in enumerate(row.steps) if isinstance(step, RF | Pulse | Repeat)]
    brief = [k for k in pulses if duration_s(row.steps[k]) < _SELECTIVE_S[1]]
    return row.steps[brief[0] :] if len(pulses) > 1 and brief else row.steps
