"""The sample's unknown distribution of B1 and B0, as weights on fixed nodes.

A signal is a smooth function of B1 and B0, so its mean over any distribution is a weighted sum of
its values at a few nodes, as in numerical quadrature. The weights are linear parameters of the
fit. They may be negative, and assume no shape.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from acquisition.physics.sequence import Delay, Lock, Pulse, Repeat, Steps, flattened
from nmrqpt.arrays import Array

# Relative to the mean. B1 falls far toward the coil's ends, but never rises far above the mean.
_B1_NODES = (-0.24, -0.16, -0.07, 0.0, 0.07)
# Five nodes follow a rotation of up to this angle to about 0.1 %; seven, one of twice as much.
_FIVE_NODES_DEG = 450.0
_MORE_B1_NODES = (-0.34, -0.25, -0.16, -0.07, 0.0, 0.07, 0.13)
# At one σ, a node holds this share of the sample, and e times less for each tenth of B1 that it
# lies from the mean. That allows an rms spread of 6 % at one σ, and of 10 % at three.
_B1_WEIGHT, _B1_REACH = 0.4, 0.1
# Dense enough near zero for delays of seconds, and out to where a poor shim puts the coil's ends.
_B0_NODES_HZ = 0.06 * np.sinh(np.linspace(-4.0, 4.0, 21))
# Lines that look Lorentzian may still hide this much of a spread of B0.
_LEAST_WIDTH_HZ = 0.15
# Two coils around one tube differ by this share of what two probes do.
_REWEIGHTING = 0.5


@dataclass(frozen=True, eq=False)
class Spread:
    """weights (J, I) = centre + Σ uₖ changes[k], with a standard normal prior on each u.

    Every change keeps the sum of the weights at 1, and the mean of `b1_offsets` at 0.
    """

    b1_offsets: Array
    b0_hz: Array
    centre: Array
    changes: Array

    @classmethod
    def for_sequences(
        cls, sequences: Iterable[Steps], refocused: bool, uneven_hz: float = 0.0
    ) -> Self:
        """The nodes that these sequences need.

        Unless something is `refocused`, a spread of B0 cannot be told from T2, and gets no nodes.
        uneven_hz: the lines' width if they are not Lorentzian, which sets the prior of B0.
        """
        steps = (step for sequence in sequences for step in flattened(sequence))
        largest_deg = max((abs(s.angle_deg) for s in steps if isinstance(s, Pulse)), default=0)
        b1 = np.array(_MORE_B1_NODES if largest_deg > _FIVE_NODES_DEG else _B1_NODES)
        b0_hz = _B0_NODES_HZ if refocused else np.zeros(1)
        spans = np.gradient(b0_hz) if refocused else np.ones(1)
        # The bulk of the tube has the line's own distribution of B0; its ends may lie far out.
        bulk = spans * np.exp(-4 * np.log(2) * (b0_hz / max(uneven_hz, 1e-3)) ** 2)
        ends = spans / (1 + (b0_hz / max(uneven_hz, _LEAST_WIDTH_HZ)) ** 2)
        bulk, ends = bulk / bulk.sum(), ends / ends.sum()
        mean, ones = int(np.argmin(np.abs(b1))), np.eye(len(b1))
        centre = np.outer(ones[mean], bulk)
        tilt = np.outer(ones[mean + 1] - ones[mean - 1], bulk) / (b1[mean + 1] - b1[mean - 1])
        nodes = np.eye(centre.size).reshape(*centre.shape, *centre.shape)
        sigmas = np.outer(_B1_WEIGHT * np.exp(-np.abs(b1) / _B1_REACH), np.sqrt(bulk + ends))
        changes = (nodes - centre - b1[:, None, None, None] * tilt) * sigmas[..., None, None]
        return cls(b1, b0_hz, centre, changes.reshape(-1, *centre.shape))

    def weights(self, amounts: Array) -> Array:
        """(J, I) for the u (changes,)."""
        return np.asarray(self.centre + np.tensordot(amounts, self.changes, 1))

    @property
    def reweightings(self) -> Array:
        """(J − 1, J, I) the changes, at one σ, by which another nucleus's weights may differ."""
        middle = self.centre.sum(axis=0)
        sigmas = _REWEIGHTING * _B1_WEIGHT * np.exp(-np.abs(self.b1_offsets) / _B1_REACH)
        nodes = np.eye(len(sigmas))[:, :, None] * middle
        return np.asarray(((nodes - self.centre) * sigmas[:, None, None])[self.b1_offsets != 0])

    def b1_moments(self, power: int) -> Array:
        """(changes,) what each u adds to the mean of the B1 offset to this power."""
        return np.asarray(self.changes.sum(axis=2) @ self.b1_offsets**power)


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


def is_driven(steps: Steps) -> bool:
    """Whether a lock or a train of echoes holds the spins, whatever their B0."""
    return any(
        isinstance(step, Lock)
        or (isinstance(step, Repeat) and any(isinstance(s, Delay) for s in step.steps))
        for step in steps
    )
