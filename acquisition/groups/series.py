"""What each series of rows measures, as the forward model itself shows it."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from acquisition.groups.forward import Forward, Pulses
from acquisition.groups.measure import GroupSignals
from acquisition.groups.rows import stepped_s
from nmrqpt.arrays import Array

Role = Literal["T1", "T2", "NOE", "pulses", "spectrum"]

# A series bears on a rate if e times that rate would bend its curve by this share.
_SENSITIVE = 0.03
# A flip angle is known beforehand to a tenth, and a rate to a factor of e or so.
_FLIP_SHARE = 0.1
# A weak pulse selects a group if it changes its signal by this share of what it changes at most.
_SELECTED = 0.5
# Below this share of equilibrium, no group is selected; or a group is saturated.
_NOTHING = 0.1
# A multiplet is J-modulated if its shape changes by a tenth of its largest signal, or by a fifth of
# what is left of it and 2 % more. Shims and the lock were seen to change it by up to 6 %.
_RESHAPED, _RESHAPED_LATE, _RESHAPED_LEAST = 0.1, 0.2, 0.02
# The R2 at which the groups cross a selective echo. The fit adds a loss to it.
_ECHO_PER_S = 2.0


@dataclass(frozen=True, eq=False)
class Series:
    """r rows of one experiment, for G groups.

    rows: (r,) among the channel's. times_s: (r,) the part of their length in which they differ.
    role: what their curve measures. selected: the groups that a selective pulse acts on.
    followed: (G,) False for a group that is saturated, outside the sweep or `modulated`.
    transverse_per_s: (G,) the R2 that serves where the series does not measure it.
    """

    rows: Array
    times_s: Array
    role: Role
    selected: Array
    followed: Array
    modulated: Array
    transverse_per_s: Array


def find_series(signals: GroupSignals, forward: Forward) -> list[Series]:
    """In the order of their labels."""
    labels = range(signals.series.max() + 1)
    return [_series(signals, forward, np.flatnonzero(signals.series == k)) for k in labels]


def _series(signals: GroupSignals, forward: Forward, rows: Array) -> Series:
    times_s, fading = stepped_s([forward.rows[k] for k in rows]), signals.table("decay_per_s")
    # Every group relaxes once in the longest row, but no faster than its FID decays.
    rates = np.minimum(np.full(len(fading), 1 / (np.ptp(times_s) or 1)), fading)
    echo = np.minimum(fading, _ECHO_PER_S)
    probe = forward.independent(rows, rates, rates, Pulses(), slopes=True)
    size = np.linalg.norm(probe.signals, axis=1) + 1e-30
    slopes = [probe.by_rates[..., k] * rates[:, None] for k in (0, 1)]
    slopes.append(probe.by_pulses[..., 0] * _FLIP_SHARE)
    bends = np.array([_bend(slope, probe.signals).sum() for slope in slopes]) / size.sum()
    roles: tuple[Role, ...] = "T1", "T2", "pulses"
    role = roles[int(bends.argmax())] if bends.max() > _SENSITIVE else "spectrum"
    selected = _selected(forward, rows, rates, echo) if role != "T2" else rows[:0]
    role = "NOE" if len(selected) else role
    shown = np.abs(probe.signals).max(axis=1) > _NOTHING * np.abs(probe.signals).max()
    followed = signals.inside[:, rows].all(axis=1) & (shown | (role == "NOE"))
    modulated = followed & _modulated(signals, rows) & (role == "T2")
    return Series(
        rows,
        times_s,
        role,
        selected,
        followed & ~modulated,
        modulated,
        echo if role == "NOE" else fading,
    )


def _bend(slopes: Array, signals: Array) -> Array:
    """(G,) the part of slopes (G, r) along each curve's axis that no gain can take up."""
    axes = np.exp(-0.5j * np.angle(np.sum(signals**2, axis=1, keepdims=True)))
    slopes, signals = (slopes * axes).real, (signals * axes).real
    gains = np.sum(slopes * signals, axis=1) / np.maximum(np.sum(signals**2, axis=1), 1e-60)
    return np.asarray(np.linalg.norm(slopes - gains[:, None] * signals, axis=1))


def _selected(forward: Forward, rows: Array, rates: Array, echo: Array) -> Array:
    """The groups that change if the selective pulses are switched off, unless all of them do."""
    if (unselective := forward.unselective(rows)) is None:
        return rows[:0]
    on, off = (f.independent(rows, rates, echo, Pulses()).signals for f in (forward, unselective))
    changes = np.abs(on - off).max(axis=1)
    hit = changes > max(_SELECTED * changes.max(), _NOTHING)
    suppressed = np.abs(on).max(axis=1) < _NOTHING * np.abs(off).max(axis=1)
    return rows[:0] if hit.all() and len(hit) > 1 else np.flatnonzero(hit & ~suppressed)


def _modulated(signals: GroupSignals, rows: Array) -> Array:
    sizes = np.abs(signals.table("amplitudes")[:, rows])
    largest = sizes.max(axis=1, keepdims=True)
    allowed = np.minimum(_RESHAPED * largest, _RESHAPED_LATE * sizes + _RESHAPED_LEAST * largest)
    return np.asarray((signals.table("reshaped")[:, rows] > allowed).any(axis=1))
