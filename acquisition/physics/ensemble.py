"""The sample as an ensemble: each part of the tube has its own B0 and B1, all through a scan."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from nmrqpt.arrays import Array


@dataclass(frozen=True)
class Channel:
    """How the pulses on one nucleus differ from their description.

    flip_scale: the sample's mean flip angle over the nominal one.
    spread_scale: this coil's spread of B1 over that of `Ensemble.b1_offsets`.
    sense: whether the console's phase y acts as +y or −y.
    low_power_scale, low_power_phase_rad: the further errors of locks and low-power pulses.
    quadrature: c, if the signal of the part whose B1 is off by b is seen times 1 + icb. The coil's
        ends have their own B0, and a line fit sees what lies off the line's centre with a phase.
    """

    flip_scale: float = 1.0
    spread_scale: float = 1.0
    sense: int = 1
    low_power_scale: float = 1.0
    low_power_phase_rad: float = 0.0
    quadrature: float = 0.0


@dataclass(frozen=True, eq=False)
class Ensemble:
    """J values of B1 × I values of B0. The defaults are a perfect spectrometer.

    b1_offsets: (J,) B1 over its mean, less 1. b0_hz: (I,) as the largest γ present feels them.
    weights: (J, I), each member's share of the signal. They sum to 1. Fitted ones are the
        weights of an interpolation between the members, and may be negative.
    channels: by nucleus; perfect where not given.
    fitted_length_s: the duration of pulses that have `fitted_length`.
    reweighting: by observed nucleus, what its signal adds to the weights. Each coil sees the tube
        in its own way, and a narrow line's fit sees more of the ends than a wide one's.
    """

    b1_offsets: Array = field(default_factory=lambda: np.zeros(1))
    b0_hz: Array = field(default_factory=lambda: np.zeros(1))
    weights: Array = field(default_factory=lambda: np.ones((1, 1)))
    channels: Mapping[str, Channel] = field(default_factory=dict)
    fitted_length_s: float = 0.0
    reweighting: Mapping[str, Array] = field(default_factory=dict)

    def weights_for(self, nucleus: str) -> Array:
        """(J, I) each member's share of one nucleus's signal."""
        return np.asarray(self.weights + self.reweighting.get(nucleus, 0))

    def channel(self, nucleus: str) -> Channel:
        """The errors of one nucleus's pulses."""
        return self.channels.get(nucleus, Channel())

    def quadratures(self, nucleus: str) -> Array:
        """(J,) cb: the share of each value of B1's signal that is seen 90° out of phase."""
        return self.channel(nucleus).quadrature * self.b1_offsets

    def b1(self, nucleus: str) -> Array:
        """(J,) each member's flip angle over the nominal one."""
        channel = self.channel(nucleus)
        return np.asarray(channel.flip_scale * (1 + channel.spread_scale * self.b1_offsets))
