"""Typed steps, held against the pulse program that the data set stores."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import combinations, takewhile, zip_longest

import numpy as np

from acquisition.common.errors import InputError, Notice
from acquisition.common.expnos import short_ranges
from acquisition.dataset.rows import stored_rows
from acquisition.generator.fit import Relaxation
from acquisition.generator.influence import influences
from acquisition.physics.normal import normal_form
from acquisition.physics.row import Row
from acquisition.physics.schedule import Schedule, times_i
from acquisition.physics.sequence import RF, Delay, Repeat, Step, Steps, duration_s, fields_in
from acquisition.physics.space import Space
from acquisition.physics.spins import spin_pauli
from nmrqpt import SIGNIFICANT_SIGMAS
from nmrqpt.arrays import Array
from nmrqpt.bases import coherence_mask

# A rate has moved if it is off by its error bar, and by this share of the mean rate. No typed
# steps repeat every microsecond of a program.
_MOVED = 0.003
# Steps and times that differ by less are not worth naming.
_NAMED_S, _NAMED_SHARE = 0.01, 0.01
# A row that owes more of its signal to the state before its EXPNO cannot be predicted.
_REMEMBERED = 0.01


def contradicted_steps(relaxation: Relaxation) -> Iterator[Notice]:
    """`steps-contradicted`, if the stored programs would give other rates than the typed steps."""
    typed = relaxation.apparatus.rows
    if not (stored := _stored(relaxation)):
        return
    changes = _changes(relaxation, stored)
    found = influences(relaxation, changes[..., None])
    sizes = np.linalg.norm(changes, axis=1)
    timings = {k: _timing(typed[k], stored[k]) for k in sorted(stored, key=lambda k: -sizes[k])}
    # P1 may have changed because the probe was retuned. The data then side with the steps.
    if not any(timings.values()) and found.left[0] - 2 * found.scores[0] > SIGNIFICANT_SIGMAS**2:
        return
    fit, count = relaxation.fit, len(relaxation.system)
    z = [fit.basis.index(spin_pauli(count, "Z", k)) for k in range(count)]
    modes = fit.modes.relaxation
    rates = [modes[:, a, b] for a, b in [*zip(z, z, strict=True), *combinations(z, 2)]]
    masks = (coherence_mask(count, k) for k in range(count))
    rates += [np.diagonal(modes, axis1=1, axis2=2) @ mask / mask.sum() for mask in masks]
    shifts, sigmas = np.abs(rates @ found.along_modes[:, 0]), np.linalg.norm(rates, axis=1)
    moved = shifts > np.maximum(sigmas, _MOVED * np.diag(fit.matrix)[z].mean())
    # What the fit could not absorb has widened its error bars, and so hides the shift.
    if not moved.any() and found.left[0] < relaxation.fit.dof:
        return
    named = {k: words for k in timings if (words := timings[k] or _calibration(stored[k]))}
    worst = next(iter(named), int(sizes.argmax()))
    expnos = short_ranges({typed[k].expno for k in named or [worst]})
    yield Notice(
        "steps-contradicted",
        f"The protocol's steps are not what EXPNO {expnos} ran. In row {typed[worst].number} of "
        f"EXPNO {typed[worst].expno}, {named.get(worst, 'the pulses differ')}. That biases the "
        "rates.",
        "Take `steps` and `row_steps` out of the `experiments`: their stored pulse programs are "
        "then followed.",
    )


def _stored(relaxation: Relaxation) -> dict[int, Row]:
    """For each typed row of an experiment, the same row as its program has it, if it has one."""
    dataset, programs = relaxation.dataset, dict[int, Sequence[Row] | None]()
    typed = {k: r for k, r in enumerate(relaxation.apparatus.rows) if r.receiver and not r.scans}
    for expno in {row.expno for row in typed.values()}:
        # Typed steps are the way round a program that cannot be followed.
        with suppress(InputError):
            programs[expno] = stored_rows(
                dataset.file, dataset.headers[expno], dataset.carriers_mhz, dataset.calibrations
            )
    return {k: rows[r.number - 1] for k, r in typed.items() if (rows := programs.get(r.expno))}


def _changes(relaxation: Relaxation, stored: dict[int, Row]) -> Array:
    """(rows, 2L): what the programs change in the amplitudes, at the fitted G and apparatus."""
    model, point = relaxation.model, (relaxation.generator, relaxation.fit.nuisance)
    own, evolutions = relaxation.solution.own, model.evolutions(*point)
    system, places = model.apparatus.system, np.array(list(stored))
    schedule = Schedule.of(system, [*stored.values()], 0 * places, model.detectors, model.brief_s)
    rest = Space.of(system).equilibrium[:, None]
    relaxed, saturated = (schedule.signals(evolutions, x) for x in (rest, np.eye(len(rest))[:, :1]))
    known = np.linalg.norm(relaxed - saturated, axis=1) <= _REMEMBERED * np.abs(own).max()
    changes, expnos = np.zeros(own.shape), np.array([row.expno for row in stored.values()])
    for expno in np.unique(expnos[known]):
        # Each EXPNO's receiver phase is free.
        here = known & (expnos == expno)
        theirs, ours = relaxed[here], own[places[here]]
        angle = np.arctan2(np.sum(times_i(theirs) * ours), np.sum(theirs * ours))
        changes[places[here]] = np.cos(angle) * theirs + np.sin(angle) * times_i(theirs) - ours
    return changes


def _timing(typed: Row, stored: Row) -> str:
    """The first long step in which two rows differ, in words; "" if there is none."""
    ours, theirs = (_long_steps(normal_form(row.steps)) for row in (typed, stored))
    if typed.start != "saturated":
        theirs = theirs[1:]  # typed steps begin after the recycle delay
    elif not isinstance(next(iter(typed.steps), None), Delay):
        # They saturate the spins themselves, and the wait before that does not count.
        waits_s = sum(map(duration_s, takewhile(lambda s: isinstance(s, Delay), stored.steps)))
        theirs = theirs[int(waits_s > _NAMED_S) :]
    for first, second in zip_longest(ours, theirs, fillvalue=Delay(0)):
        if abs(duration_s(first) - duration_s(second)) > max(
            _NAMED_S / 2, _NAMED_SHARE * duration_s(first)
        ):
            return f"they have {_spelt(first)} where the stored program has {_spelt(second)}"
    return ""


def _calibration(stored: Row) -> str:
    retyped = any(each.calibration for each, _ in fields_in(stored.steps))
    return "the 90° pulse in acqus is not that of most other EXPNOs" if retyped else ""


def _long_steps(steps: Steps) -> list[Step]:
    return [step for step in steps if duration_s(step) > _NAMED_S]


def _spelt(step: Step) -> str:
    kind = "a train" if isinstance(step, Repeat) else "RF" if isinstance(step, RF) else "a delay"
    return f"{kind} of {duration_s(step):.3g} s" if duration_s(step) else "nothing"
