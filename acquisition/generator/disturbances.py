"""What may differ from scan to scan, as changes of each row's line amplitudes at unit size."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from acquisition.generator.apparatus import precessions, readout_step_s
from acquisition.generator.joint import Solution
from acquisition.generator.model import Model
from acquisition.physics.evolution import single_spin_orders
from acquisition.physics.schedule import Evolutions, times_i
from acquisition.physics.sequence import Lock, flattened
from nmrqpt.arrays import Array
from nmrqpt.superoperators import precession

# A lock's wander is a mixture of these memories, which span the delays that are used.
MEMORIES_S = (0.1, 1.0, 10.0)
# Offsets of B1 at which a lock of some tens of turns ends with unrelated phases.
_TRIAL_B1_OFFSETS = (-0.017, 0.0, 0.007)


@dataclass(frozen=True, eq=False)
class Exposure:
    """How much phase each row's coherences gather from a given change of the field.

    angles: (rows, memories + spins, spins), the phase of each spin for 1 rad/s of each kind of
        wander in one scan, and of each spin's own drift.
    free_s, refocused_s: (rows,) the time in which a constant offset is not undone, and is.
    locked: (rows,) whether the row has a spin lock. scans: (rows,) NS.
    drifts_hz: (rows, spins) the shifts' drift, as far as the FIDs show it.
    """

    angles: Array
    free_s: Array
    refocused_s: Array
    locked: Array
    scans: Array
    drifts_hz: Array

    @classmethod
    def of(cls, model: Model, scans: Array, drifts_hz: Array) -> Self:
        """For the rows of a model."""
        system, rows = model.apparatus.system, model.apparatus.rows
        gammas, known = np.abs(system.relative_gammas), {}
        for row in {row.steps: row for row in rows}.values():
            each = precessions(row, system, readout_step_s(row, system))
            wander = np.sqrt([[max(p.variance_s2(m), 0) for p in each] for m in MEMORIES_S])
            known[row.steps] = (
                np.vstack([wander * gammas, np.diag([p.net_s for p in each])]),
                max(abs(p.net_s) for p in each),
                max(p.refocused_s for p in each),
                any(isinstance(step, Lock) for step in flattened(row.steps)),
            )
        angles, free_s, refocused_s, locked = map(
            np.array, zip(*(known[row.steps] for row in rows), strict=True)
        )
        return cls(angles, free_s, refocused_s, locked, scans, drifts_hz)


@dataclass(frozen=True, eq=False)
class Disturbances:
    """Changes of the spins' own amplitudes `own` (rows, 2L), about one fit.

    parts: (rows, 2L, Q) complex, what each of the `orders` (Q, spins) of coherence gives.
    gammas: (spins,) |γ|, as in `SpinSystem.relative_gammas`.
    unlocked: (rows,) the mean square of what is added if the locks dephase as little as they
        could. Its phase is not known.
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
    unlocked: Array
    tilted: Array
    drifted: Array
    rate_per_s: float

    @classmethod
    def of(
        cls, model: Model, exposure: Exposure, generator: Array, nuisance: Array, solution: Solution
    ) -> Self:
        """At G and u, and the model's solution there."""
        system, states, own = model.apparatus.system, solution.states, solution.own
        orders, spins = single_spin_orders(len(system))[0], len(system)
        offsets = precession(system.terms[:spins]) if exposure.drifts_hz.any() else None
        evolutions = model.evolutions(generator, nuisance, offsets)
        schedule = model.precession_schedule
        parts, by_b1, by_offset = schedule.parts(evolutions, states)
        drifted = np.zeros(own.shape)
        if offsets is not None:
            angles = 2 * np.pi * exposure.drifts_hz[:, None] @ exposure.angles[:, -spins:]
            at_the_end = (parts @ (-1j * angles @ orders.T).swapaxes(1, 2)).real
            drifted = (by_offset @ exposure.drifts_hz[..., None] - at_the_end)[..., 0]
        unlocked = np.zeros(len(own))
        if len(rows := np.flatnonzero(exposure.locked)):
            members = len(_TRIAL_B1_OFFSETS)
            few = replace(
                evolutions.ensemble,
                b1_offsets=np.array(_TRIAL_B1_OFFSETS),
                b0_hz=np.zeros(1),
                weights=np.ones((members, 1)),
                reweighting={},
            )
            likely, most = (
                model.schedule(rows).by_b1(
                    Evolutions(system, generator, few, None, at_most),
                    states.reshape(-1, *states.shape[-2:])[0],
                )
                for at_most in (False, True)
            )
            unlocked[rows] = np.mean((most - likely) ** 2, axis=(1, 2))
        tilted = by_b1 @ evolutions.ensemble.b1_offsets
        return cls(
            exposure,
            own,
            parts,
            orders,
            np.abs(system.relative_gammas),
            unlocked,
            tilted,
            drifted,
            float(np.trace(generator)) / (len(generator) - 1),
        )

    @cached_property
    def sizes_and_phases(self) -> Array:
        """(rows, 2L, 4): the amplitudes, and the same times i; then likewise `tilted`."""
        sizes = np.stack([self.own, self.tilted], axis=2)
        return np.stack([sizes, times_i(sizes)], axis=3).reshape(*self.own.shape, 4)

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
