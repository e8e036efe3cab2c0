"""The sample's unknown distribution of B1 and B0, as weights on fixed nodes.

A signal is a smooth function of B1 and B0, so its mean over any distribution is a weighted sum of
its values at a few nodes, as in numerical quadrature. The weights are linear parameters of the
fit. They may be negative, and assume no shape.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import groupby
from typing import Self

import numpy as np

from acquisition.physics.sequence import RF, Delay, Gradient, Repeat, Steps, fields_in
from nmrqpt.arrays import Array

# Relative to the mean. On real probes a fifth of the signal may come from the coil's ends, where B1
# is 0.6 of the mean; it never rises far above the mean.
_B1_NODES = (-0.42, -0.29, -0.17, -0.075, 0.0, 0.07, 0.135)
# These follow a rotation of up to this angle to about 0.1 %; the next, one of twice as much.
_FEW_NODES_DEG = 450.0
_MORE_B1_NODES = (-0.44, -0.345, -0.25, -0.16, -0.075, 0.0, 0.065, 0.12, 0.165)
# Nodes so far apart follow a phase ψ · B1 up to this ψ. A longer nutation gets closer nodes, with
# room for a field that is stronger than meant, up to sixteen turns.
_B1_SPACING, _RESOLVED_RAD, _HEADROOM, _MOST_NUTATION_RAD = 0.078, 16.0, 1.2, 100.0
# At one σ, a node holds this share of the sample, and e times less for so much of B1 that it lies
# below the mean, or above.
_B1_WEIGHT, _B1_REACH_BELOW, _B1_REACH_ABOVE = 0.3, 0.22, 0.15
# So many 180° pulses turn the spins as far as the nodes can follow.
_FEWEST_ECHOES = 4
# A weaker field on spins that no pulse has touched saturates a solvent, and locks nothing.
_STRONGEST_PRESATURATION_HZ = 100.0
# Dense enough near zero for delays of seconds, and out to where a poor shim puts the coil's ends.
_B0_NODES_HZ = 0.06 * np.sinh(np.linspace(-4.0, 4.0, 21))
# They span lines up to this width, and are stretched for wider ones.
_SPANNED_WIDTH_HZ = 0.6
# Lines that look Lorentzian may still hide this much of a spread of B0.
_LEAST_WIDTH_HZ = 0.15
# Two coils around one tube differ by this share of what two probes do.
_REWEIGHTING = 0.5


@dataclass(frozen=True, eq=False)
class Spread:
    """weights (J, I) = centre + Σ uₖ changes[k], with a standard normal prior on each u.

    Every change keeps the sum of the weights at 1, and the mean of `b1_offsets` at 0.
    resolved_rad, even: as for `Ensemble`.
    """

    b1_offsets: Array
    b0_hz: Array
    centre: Array
    changes: Array
    resolved_rad: float
    even: bool = False

    @classmethod
    def for_sequences(
        cls, sequences: Iterable[Steps], with_b0: bool, width_hz: float = 0.0, uneven: bool = False
    ) -> Self:
        """The nodes that these sequences, in normal form, need.

        with_b0: B0 gets nodes too. Without them, its spread counts as relaxation.
        width_hz, uneven: the lines' width, and whether they are other than Lorentzian. They set
            the prior of B0.
        """
        b1, largest_rad = _b1_nodes(max(map(_nutation_rad, sequences), default=0))
        b0_hz = _B0_NODES_HZ * max(width_hz / _SPANNED_WIDTH_HZ, 1) if with_b0 else np.zeros(1)
        spans = np.gradient(b0_hz) if with_b0 else np.ones(1)
        # The bulk of the tube has the line's own distribution of B0; its ends may lie far out.
        bulk = spans * np.exp(-4 * np.log(2) * (b0_hz / max(uneven * width_hz, 1e-3)) ** 2)
        ends = spans / (1 + (b0_hz / max(width_hz, _LEAST_WIDTH_HZ)) ** 2)
        bulk, ends = bulk / bulk.sum(), ends / ends.sum()
        mean, ones = int(np.argmin(np.abs(b1))), np.eye(len(b1))
        centre = np.outer(ones[mean], bulk)
        tilt = np.outer(ones[mean + 1] - ones[mean - 1], bulk) / (b1[mean + 1] - b1[mean - 1])
        nodes = np.eye(centre.size).reshape(*centre.shape, *centre.shape)
        sigmas = np.outer(_share_sigmas(b1), np.sqrt(bulk + ends))
        changes = (nodes - centre - b1[:, None, None, None] * tilt) * sigmas[..., None, None]
        return cls(b1, b0_hz, centre, changes.reshape(-1, *centre.shape), largest_rad)

    def weights(self, amounts: Array) -> Array:
        """(J, I) for the u (changes,)."""
        return np.asarray(self.centre + np.tensordot(amounts, self.changes, 1))

    @property
    def reweightings(self) -> Array:
        """(J − 1, J, I) the changes, at one σ, by which another nucleus's weights may differ."""
        middle = self.centre.sum(axis=0)
        sigmas = _REWEIGHTING * _share_sigmas(self.b1_offsets)
        nodes = np.eye(len(sigmas))[:, :, None] * middle
        return np.asarray(((nodes - self.centre) * sigmas[:, None, None])[self.b1_offsets != 0])

    def allowed(self, variance: float) -> Array:
        """(changes,) the factor on each prior σ if B1 has this variance at most.

        No positive distribution has more than variance / b² of the sample at the offset b. That
        limit is taken for two σ.
        """
        most = variance / 2 / np.maximum(self.b1_offsets**2, 1e-12) / _share_sigmas(self.b1_offsets)
        return np.repeat(np.minimum(most, 1), len(self.b0_hz))

    def b1_moments(self, power: int) -> Array:
        """(changes,) what each u adds to the mean of the B1 offset to this power."""
        return np.asarray(self.changes.sum(axis=2) @ self.b1_offsets**power)


def _nutation_rad(steps: Steps) -> float:
    """The largest angle of a single pulse that is worth following over the sample.

    Beyond two turns and a half, that is only a nutation: the last step, and begun along z.
    """
    angles = [angle for _, angle in fields_in(steps)] + [_RESOLVED_RAD] * has_train(steps)
    *_, last = [(), *(step for step in steps if not isinstance(step, Delay))]
    nutates = len(angles) == 1 and isinstance(last, RF)
    return max(
        (a for a in angles if a <= (_MOST_NUTATION_RAD if nutates else _RESOLVED_RAD)), default=0
    )


def _b1_nodes(nutation_rad: float) -> tuple[Array, float]:
    """The offsets of B1 that follow such an angle, and the largest angle that they follow."""
    if nutation_rad <= _RESOLVED_RAD:
        few = nutation_rad <= np.radians(_FEW_NODES_DEG)
        return np.array(_B1_NODES if few else _MORE_B1_NODES), _RESOLVED_RAD
    largest_rad = _HEADROOM * nutation_rad
    spacing = _B1_SPACING * _RESOLVED_RAD / largest_rad
    lowest, highest = (round(_MORE_B1_NODES[end] / spacing) for end in (0, -1))
    return spacing * np.arange(lowest, highest + 1), largest_rad


def resolved_rad(b1: Array) -> float:
    """The largest ψ for which members at these offsets of B1 follow a phase ψ · B1."""
    spacing = max(float(np.median(np.diff(np.sort(b1)))), 1e-12)
    return _RESOLVED_RAD * max(_B1_SPACING / spacing, 1)


def _share_sigmas(b1: Array) -> Array:
    """(J,) the prior σ of each node's share of the sample."""
    spacing, reaches = np.gradient(b1), np.where(b1 < 0, _B1_REACH_BELOW, _B1_REACH_ABOVE)
    return np.asarray(_B1_WEIGHT * np.exp(-np.abs(b1) / reaches) * np.sqrt(spacing / _B1_SPACING))


def smooth_b1(variance: float, third_moment: float, nodes: int = 21) -> tuple[Array, Array]:
    """Offsets and positive weights (nodes,) with mean 0 and these moments: a shifted log-normal.

    A long train of pulses needs more nodes than the fit has, and a picture needs no negative ones.
    """
    spread = max(variance, 0.0) ** 0.5
    # Beyond a skewness of 3, the tail would reach B1 = 0 for an ordinary spread.
    skewness = float(np.clip(third_moment / max(spread**3, 1e-12), -3, 3))
    # The root of skewness = (e^{s²} + 2) √(e^{s²} − 1), by Cardano's formula.
    width = np.sqrt(np.log1p((2 * np.sinh(np.arcsinh(skewness / 2) / 3)) ** 2))
    places = np.linspace(-2.8, 2.8, nodes)
    weights = np.exp(-(places**2) / 2) / np.exp(-(places**2) / 2).sum()
    signed = np.copysign(max(width, 1e-3), skewness)
    offsets = np.expm1(signed * places) / signed
    offsets -= weights @ offsets
    return spread * offsets / np.sqrt(weights @ offsets**2), weights


def is_locked(steps: Steps) -> bool:
    """Whether steps in normal form hold the spins with a spin lock. Presaturation is none."""
    fields = [(each, angle) for each, angle in fields_in(steps) if not each.shape]
    return any(
        angle > _MOST_NUTATION_RAD / 4
        and (place or abs(each.field_hz) > _STRONGEST_PRESATURATION_HZ)
        for place, (each, angle) in enumerate(fields)
        if len(fields) > 1 or angle > _MOST_NUTATION_RAD
    )


def has_train(steps: Steps) -> bool:
    """Whether steps in normal form have a train of pulses."""
    # The parts of a composite pulse count as one.
    bursts = (tuple(run) for _, run in groupby(steps, lambda step: isinstance(step, Delay)))
    refocusing = sum(any(angle > 0.9 * np.pi for _, angle in fields_in(run)) for run in bursts)
    return refocusing >= _FEWEST_ECHOES or any(isinstance(step, Repeat) for step in steps)


def begins_spoilt(steps: Steps) -> bool:
    """Whether a gradient comes before any pulse."""
    return isinstance(next((step for step in steps if not isinstance(step, Delay)), None), Gradient)
