"""What may differ from scan to scan, as changes of each row's line amplitudes at unit size."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.interpolate import CubicSpline

from acquisition.generator.apparatus import PRECESSION_S, precessions, readout_step_s
from acquisition.generator.joint import Solution
from acquisition.generator.model import Model
from acquisition.physics.ensemble import SURELY_DEPHASED_RAD
from acquisition.physics.normal import normal_form
from acquisition.physics.schedule import Evolutions, times_i
from acquisition.physics.space import Space
from acquisition.physics.spins import sign_of
from acquisition.physics.spread import begins_spoilt, has_train, is_locked
from nmrqpt.arrays import Array
from nmrqpt.superoperators import precession

# A lock's wander is a mixture of these memories, which span the delays that are used.
MEMORIES_S = (0.1, 1.0, 10.0)
# Below this share of the signal, what precesses in the delays is only what pulses left by mistake.
_LEAST_COHERENCE = 0.2
# Offsets of B1 that stand for an ordinary coil, and at which a spin lock or a train of some tens of
# turns ends with unrelated phases.
_TRIAL_B1_OFFSETS = (-0.331, -0.209, -0.117, -0.047, -0.0071, 0.0229, 0.0467, 0.068, 0.0831, 0.1013)


@dataclass(frozen=True, eq=False)
class Exposure:
    """How much phase each row's coherences gather from a given change of the field.

    angles: (rows, memories + spins, spins), the phase of each spin for 1 rad/s of each kind of
        wander in one scan, and of each spin's own drift.
    free_s, refocused_s: (rows,) the time in which a constant offset is not undone, and is.
    locked, pulsed: (rows,) whether the row has a spin lock, and a train of pulses.
    scans: (rows,) NS.
    drifts_hz: (rows, spins) the shifts' drift, as far as the FIDs show it.
    """

    angles: Array
    free_s: Array
    refocused_s: Array
    locked: Array
    pulsed: Array
    scans: Array
    drifts_hz: Array

    @property
    def refocuses(self) -> bool:
        """Whether any row undoes the spread of B0, by an echo, a train or a spin lock."""
        return bool(np.any(self.locked | self.pulsed | (self.refocused_s > PRECESSION_S)))

    @classmethod
    def of(cls, model: Model, scans: Array, drifts_hz: Array) -> Self:
        """For the rows of a model."""
        system, rows = model.apparatus.system, model.apparatus.rows
        gammas, known = np.abs(system.relative_gammas), {}
        for row in {row.steps: row for row in rows}.values():
            each = precessions(row, system, readout_step_s(row, system))[: len(system)]
            wander = np.sqrt([[max(p.variance_s2(m), 0) for p in each] for m in MEMORIES_S])
            known[row.steps] = (
                np.vstack([wander * gammas, np.diag([p.net_s for p in each])]),
                max(abs(p.net_s) for p in each),
                max(p.refocused_s for p in each),
                is_locked(normal_form(row.steps)),
                has_train(normal_form(row.steps)),
            )
        angles, free_s, refocused_s, locked, pulsed = map(
            np.array, zip(*(known[row.steps] for row in rows), strict=True)
        )
        return cls(angles, free_s, refocused_s, locked, pulsed, scans, drifts_hz)


@dataclass(frozen=True, eq=False)
class Disturbances:
    """Changes of the spins' own amplitudes `own` (rows, 2L), about one fit.

    parts: (rows, 2L, Q) complex, what each of the `orders` (Q, spins) of coherence gives.
    gammas: (spins,) |γ|, as in `SpinSystem.relative_gammas`.
    unresolved: (rows, 3, 2L, 2L), what some parts of the tube add that the model takes as dephased:
        nutation under spin locks, the same under trains, and coherence left from the last scan.
        Each is a root U of the mean square UUᵀ over such parts. The tube's own mean is not known.
    tilted: (rows, 2L), the signal with each part of the tube weighted by its offset of B1. The
        coil's ends have their own B0, so a row's line fit may see more or less of them, and with
        another phase.
    drifted: (rows, 2L), what the measured drift of the shifts has added, apart from a rotation at
        the end of the delay: it also acts under a lock, and on what an echo fails to refocus.
    rate_per_s: the mean of R's diagonal.
    """

    exposure: Exposure
    own: Array
    parts: Array
    orders: Array
    gammas: Array
    unresolved: Array
    tilted: Array
    drifted: Array
    rate_per_s: float

    @classmethod
    def of(
        cls, model: Model, exposure: Exposure, generator: Array, nuisance: Array, solution: Solution
    ) -> Self:
        """At G and u, and the model's solution there."""
        system, states, own = model.apparatus.system, solution.states, solution.own
        # As the console sees them.
        orders = Space.of(system).by_member[0] * [sign_of(nucleus) for nucleus in system.members]
        orders, spins = orders[:, : len(system)], len(system)
        offsets = precession(system.terms[:spins]) if exposure.drifts_hz.any() else None
        evolutions = model.evolutions(generator, nuisance, offsets)
        schedule = model.precession_schedule
        parts, by_b1, by_offset = schedule.parts(evolutions, states)
        drifted = np.zeros(own.shape)
        if offsets is not None:
            angles = 2 * np.pi * exposure.drifts_hz[:, None] @ exposure.angles[:, -spins:]
            at_the_end = (parts @ (-1j * angles @ orders.T).swapaxes(1, 2)).real
            drifted = (by_offset[..., :spins] @ exposure.drifts_hz[..., None] - at_the_end)[..., 0]
        tilted = by_b1 @ evolutions.ensemble.b1_offsets
        return cls(
            exposure,
            own,
            parts,
            orders,
            np.abs(system.relative_gammas),
            _unresolved(model, exposure, evolutions, states),
            tilted,
            drifted,
            float(np.trace(generator)) / (len(generator) - 1),
        )

    @cached_property
    def sizes_and_phases(self) -> Array:
        """(rows, 2L, 4): the amplitudes, and the same times i; then likewise `tilted`."""
        sizes = np.stack([self.own, self.tilted], axis=2)
        return np.stack([sizes, times_i(sizes)], axis=3).reshape(*self.own.shape, 4)

    @property
    def precesses(self) -> bool:
        """Whether free delays hold more coherence than pulses leave by mistake."""
        precessing = np.linalg.norm(self.dephasing[self.exposure.free_s > 0])
        return bool(precessing >= _LEAST_COHERENCE * np.linalg.norm(self.own))

    @cached_property
    def dephasing(self) -> Array:
        """(rows, 2L) the change if the field adds a random phase whose variance is 2 rad²."""
        return np.asarray(-(self.parts @ (self.orders @ self.gammas) ** 2).real)

    def rotated(self, means: Array, covariances: Array) -> tuple[Array, Array]:
        """For phases φ of the spins that are normal with `means` (rows, spins) and `covariances`:
        the mean change of the amplitudes (rows, 2L), and its derivative (rows, 2L, spins) by φ.

        A coherence of orders q is multiplied by ⟨exp(−i q·φ)⟩ = exp(−i q·mean − ½ qᵀ cov q).
        """
        orders = self.orders
        variances = np.einsum("qa,rab,qb->rq", orders, covariances, orders, optimize=True)
        factors = np.exp(-1j * means @ orders.T - variances / 2)[..., None]
        columns = np.concatenate([factors - 1, -1j * factors * orders], axis=2)
        changes = (self.parts @ columns).real
        return changes[..., 0], changes[..., 1:]


def _unresolved(model: Model, exposure: Exposure, evolutions: Evolutions, states: Array) -> Array:
    """`Disturbances.unresolved`."""
    nodes, trials, size = (
        evolutions.ensemble.b1_offsets,
        np.array(_TRIAL_B1_OFFSETS),
        2 * model.lines,
    )
    starts = states.reshape(-1, *states.shape[-2:])[0]

    def at(rows: Array, b1_offsets: Array, **changes: Any) -> Array:
        """(rows, 2L, offsets): the signals of single parts of the tube."""
        weights, centre = np.ones((len(b1_offsets), 1)), np.zeros(1)
        parts = replace(evolutions.ensemble, b1_offsets=b1_offsets, b0_hz=centre, weights=weights)
        parts = replace(parts, reweighting={}, **changes)
        alone = Evolutions(evolutions.system, evolutions.generator, parts)
        return model.schedule(rows).by_b1(alone, starts)

    found = np.zeros((len(exposure.locked), 3, size, max(len(trials), size)))
    under_locks, under_trains, left_over = found[..., : len(trials)].swapaxes(0, 1)
    if len(rows := np.flatnonzero(exposure.locked)):
        under_locks[rows] = at(rows, trials, resolved_rad=SURELY_DEPHASED_RAD) - at(rows, trials)
    if len(rows := np.flatnonzero(exposure.pulsed)):
        # Between its nodes, the model is a smooth curve through them.
        between = CubicSpline(nodes, at(rows, nodes), axis=2)(trials)
        under_trains[rows] = at(rows, trials, resolved_rad=np.inf) - between
    every = model.apparatus.rows
    if len(
        rows := np.flatnonzero([r.scans is not None and not begins_spoilt(r.steps) for r in every])
    ):
        left_over[rows] = at(rows, trials, lingering=True) - at(rows, trials)
    return np.asarray(np.linalg.qr(found.mT).R.mT / np.sqrt(len(trials)))
