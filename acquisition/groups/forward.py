"""Many groups through the one forward model, a few at a time, since its matrices are dense.

Signals are Mx + iMy in shares of equilibrium, with the shape (G, r) for G groups and r rows.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Self

import numpy as np

from acquisition.groups.measure import GroupSignals
from acquisition.groups.rows import for_cluster, nutates_far, without_selective
from acquisition.physics.ensemble import Channel, Ensemble
from acquisition.physics.row import Row
from acquisition.physics.schedule import Evolutions, Schedule, real_detector
from acquisition.physics.solomon import detection, precession_of, relaxation_of
from acquisition.physics.space import Space
from acquisition.physics.spins import Group, SpinSystem
from acquisition.physics.spread import smooth_b1
from nmrqpt.arrays import Array

# The mean and σ of each field of `Pulses`. Public probes have 6 to 12 % with a low tail.
PULSE_PRIORS = ((1.0, 0.1), (0.08, 0.04), (-1.2, 0.8), (1.0, 0.1))
# Values of B1, and the angle in radians that they follow: for a few pulses, and for many turns.
_FEW, _MANY = (5, 16.0), (15, 50.0)
# A replay costs a fixed time and one that grows as the cube of the groups. This size is quickest.
_CLUSTER = 12
_SKEWNESS_STEP = 1e-4
# Shorter steps add too little to the derivative by a rate to be worth their time.
_BRIEF_S = 1e-4


@dataclass(frozen=True)
class Pulses:
    """The mean flip angle over the nominal one; the rms spread of B1 and its skewness; and the
    further factor on the field at low power."""

    flip: float = PULSE_PRIORS[0][0]
    spread: float = PULSE_PRIORS[1][0]
    skewness: float = PULSE_PRIORS[2][0]
    low_power: float = PULSE_PRIORS[3][0]


@dataclass(frozen=True, eq=False)
class Prediction:
    """by_rates: (G, r, p). by_pulses: (G, r, 4), by the fields of `Pulses`. by_start: (G, r), by
    the group's own polarisation before the first scan."""

    signals: Array
    by_rates: Array
    by_pulses: Array
    by_start: Array


# From the groups of a cluster (m,) to Solomon's matrices (1 + p, m, m) and the R2 (1 + p, m): the
# values, and then their changes along each of p directions.
Rates = Callable[[Array], tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class Forward:
    """The groups of one nucleus. members: their numbers among the protocol's spins and groups."""

    groups: list[Group]
    members: Array
    rows: Sequence[Row]
    sense: int
    _schedules: dict[object, Schedule] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, signals: GroupSignals) -> Self:
        """For a console whose phase y acts as +y."""
        nucleus = signals.channel.header.nucleus
        each = zip(signals.names, signals.offsets_hz, signals.counts, strict=True)
        groups = [Group(name, nucleus, offset_hz, count) for name, offset_hz, count in each]
        rows = [
            replace(r, shifts_hz=r.shifts_hz[signals.place :][:1]) for r in signals.channel.rows
        ]
        return cls(groups, signals.members, rows, 1)

    def like(self, among: Array, count: int) -> Self:
        """So many copies of the group nearest to the carrier, of those `among` (G,) if any are."""
        distances_hz = np.abs([group.offset_hz for group in self.groups])
        g = int(np.argmin(distances_hz + 1e9 * ~among))
        rows = for_cluster(self.rows, self.members, self.members[[g]], count)
        return type(self)([self.groups[g]] * count, np.arange(count), rows, self.sense)

    def unselective(self, rows: Array) -> "Forward | None":
        """The same without the selective pulses of these rows; None if they have none."""
        changed = without_selective([self.rows[k] for k in rows], self.members)
        if changed is None:
            return None
        by_index = dict(zip(rows.tolist(), changed, strict=True))
        every = [by_index.get(k, row) for k, row in enumerate(self.rows)]
        return replace(self, rows=every, _schedules={})

    def independent(
        self,
        rows: Array,
        r1: Array,
        r2: Array,
        pulses: Pulses,
        starts: Array | None = None,
        slopes: bool = False,
    ) -> Prediction:
        """Without cross-relaxation. The directions are each group's own R1, and its R2."""

        def rates(own: Array) -> tuple[Array, Array]:
            ones = np.ones(len(own))
            longitudinal = np.array([r1[own], ones, 0 * ones])[:, :, None] * np.eye(len(own))
            return longitudinal, np.array([r2[own], 0 * ones, ones])

        clusters = _clusters(np.zeros(0, dtype=int), np.arange(len(r1)))
        return self._predict(rows, clusters, rates, pulses, starts, slopes)

    def coupled(
        self,
        rows: Array,
        rho: Array,
        r2: Array,
        cross: Array,
        selected: Array,
        order: Array,
        pulses: Pulses,
        starts: Array | None,
        slopes: bool = True,
    ) -> Prediction:
        """With cross-relaxation `cross` (G, G) between the S `selected` groups and all others.

        Every cluster holds the selected groups. Their signals are those of the first, whose other
        groups are the first in `order`. The 2 + 2S directions are: the own ρ of every other group;
        each selected one's ρ; the flow from each selected one into all others; and every R2.
        """
        counts, count = np.array([group.count for group in self.groups]), len(selected)

        def rates(own: Array) -> tuple[Array, Array]:
            linked = np.arange(len(own)) < count
            longitudinal = np.zeros((3 + 2 * count, len(own), len(own)))
            longitudinal[0] = (linked | linked[:, None]) * cross[np.ix_(own, own)] * counts[own]
            longitudinal[0] += np.diag(rho[own])
            longitudinal[1] = np.diag(~linked)
            for a in range(count):
                longitudinal[2 + a, a, a] = 1
                longitudinal[2 + count + a, np.arange(len(own)) != a, a] = counts[own[a]]
            transverse = np.zeros(longitudinal.shape[:2])
            transverse[0], transverse[-1] = r2[own], 1
            return longitudinal, transverse

        clusters = _clusters(selected, order[~np.isin(order, selected)])
        return self._predict(rows, clusters, rates, pulses, starts, slopes)

    def _predict(
        self,
        rows: Array,
        clusters: list[Array],
        rates: Rates,
        pulses: Pulses,
        starts: Array | None,
        slopes: bool,
    ) -> Prediction:
        first = self.rows[rows[0]]
        if starts is None:
            starts = np.full(len(self.groups), float(first.start != "saturated"))
        ensemble, by_pulses = self._ensemble(pulses, rows)
        parts = []
        for own in clusters:
            system = SpinSystem((), (), (), np.zeros(0), tuple(self.groups[g] for g in own))
            longitudinal, r2 = rates(own)
            generators = relaxation_of(system, longitudinal, r2[:, :, None] * np.eye(len(own)))
            generator = generators[0] + precession_of(system)
            space, schedule = Space.of(system), self._schedule(system, rows, own)
            state = (np.eye(space.size)[0] + starts[own] @ space.polarisations)[:, None]
            evolutions = Evolutions(system, generator, ensemble, generators[1:] if slopes else None)
            if not slopes:
                signals = _complex(schedule.signals(evolutions, state))
                parts.append(Prediction(signals, *[np.zeros((*signals.shape, 0))] * 3))
                continue
            by = schedule.slopes(evolutions, state)
            keys = ((what, first.nucleus) for what in ("b1", "low_power_scale"))
            b1, low = (by.by_pulses.get(key, 0 * by.by_weights[..., 0]) for key in keys)
            parts.append(
                Prediction(
                    _complex(np.tensordot(by.by_weights, ensemble.weights)),
                    _complex(by.by_generator),
                    _complex(np.dstack([b1 @ by_pulses, low.sum(axis=2)])),
                    _complex(by.by_polarisation.sum(axis=2)),
                )
            )
        _, firsts = np.unique(np.concatenate(clusters), return_index=True)
        names = [entry.name for entry in fields(Prediction)]
        return Prediction(*(np.concatenate([getattr(p, n) for p in parts])[firsts] for n in names))

    def _ensemble(self, pulses: Pulses, rows: Array) -> tuple[Ensemble, Array]:
        """Also (J, 3): the derivatives of each value of B1 by the first three of `Pulses`."""
        nodes, resolved_rad = _MANY if nutates_far([self.rows[k] for k in rows]) else _FEW
        offsets, weights = smooth_b1(1.0, pulses.skewness, nodes)
        moved = smooth_b1(1.0, pulses.skewness + _SKEWNESS_STEP, nodes)[0] - offsets
        channel = Channel(pulses.flip, pulses.spread, self.sense, pulses.low_power)
        ensemble = Ensemble(
            offsets,
            weights=weights[:, None],
            channels={self.groups[0].nucleus: channel},
            resolved_rad=resolved_rad,
        )
        by_skewness = pulses.flip * pulses.spread * moved / _SKEWNESS_STEP
        return ensemble, np.c_[1 + pulses.spread * offsets, pulses.flip * offsets, by_skewness]

    def _schedule(self, system: SpinSystem, rows: Array, own: Array) -> Schedule:
        """Clusters of one size share it, unless typed steps name single groups."""
        typed = self.rows[rows[0]].scans is None
        if (key := (rows.tobytes(), own.tobytes() if typed else len(own))) not in self._schedules:
            chosen = for_cluster([self.rows[k] for k in rows], self.members, self.members[own])
            detectors = {system.channels[0]: real_detector(detection(system), len(own))}
            self._schedules[key] = Schedule.of(system, chosen, [0] * len(rows), detectors, _BRIEF_S)
        return self._schedules[key]


def _clusters(shared: Array, others: Array) -> list[Array]:
    """Of nearly equal size, each beginning with the `shared` groups."""
    room = max(_CLUSTER - len(shared), _CLUSTER // 2)
    return [np.r_[shared, part] for part in np.array_split(others, -(-len(others) // room) or 1)]


def _complex(parts: Array) -> Array:
    """(r, 2m, ...) → (m, r, ...)."""
    real, imaginary = np.split(parts.swapaxes(0, 1), 2)
    return np.asarray(real + 1j * imaginary)
