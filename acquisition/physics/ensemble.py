"""The sample as an ensemble: each part of the tube has its own B0 and B1, all through a scan."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from acquisition.physics.sequence import Field
from nmrqpt.arrays import Array

# No probe's B1 is more even than 0.7 %, so a spin lock has surely dephased what nutates further.
SURELY_DEPHASED_RAD = 130.0


@dataclass(frozen=True)
class Channel:
    """How the pulses on one nucleus differ from their description.

    flip_scale: the sample's mean flip angle over the nominal one.
    spread_scale: this coil's spread of B1 over that of `Ensemble.b1_offsets`.
    sense: whether the console's phase y acts as +y or −y.
    low_power_scale, low_power_phase_rad: the further errors at any power below the calibrated one.
    levels: by attenuation in dB, what one power level adds to those two.
    calibrations: by `Field.calibration`, what it adds to the field's factor.
    quadrature: c, if the signal of the part whose B1 is off by b is seen times 1 + icb. The coil's
        ends have their own B0, and a line fit sees what lies off the line's centre with a phase.
    """

    flip_scale: float = 1.0
    spread_scale: float = 1.0
    sense: int = 1
    low_power_scale: float = 1.0
    low_power_phase_rad: float = 0.0
    quadrature: float = 0.0
    levels: Mapping[float, tuple[float, float]] = field(default_factory=dict)
    calibrations: Mapping[int, float] = field(default_factory=dict)

    def errors_of(self, rf: Field) -> tuple[float, float]:
        """The factor on a field's strength, and the phase that is added to it in radians."""
        scale, phase_rad = 1.0, 0.0
        if rf.attenuation_db:
            scale, phase_rad = self.levels.get(rf.attenuation_db, (0.0, 0.0))
            scale, phase_rad = scale + self.low_power_scale, phase_rad + self.low_power_phase_rad
        return scale + self.calibrations.get(rf.calibration, 0.0), phase_rad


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
    resolved_rad: the members follow a phase ψ · B1 up to this ψ. What nutates further is taken
        as dephased.
    diffusion_per_s: how fast diffusion destroys protons' coherence that 1 % · ms has wound up.
    noe: for each spin and group, its enhancement η while a nucleus outside the system is decoupled.
    lingering: coherences outlast the FID, and meet the next scan at phases that are drawn by lot.
    even: B1 is so even that no train of pulses dephases.
    """

    b1_offsets: Array = field(default_factory=lambda: np.zeros(1))
    b0_hz: Array = field(default_factory=lambda: np.zeros(1))
    weights: Array = field(default_factory=lambda: np.ones((1, 1)))
    channels: Mapping[str, Channel] = field(default_factory=dict)
    fitted_length_s: float = 0.0
    reweighting: Mapping[str, Array] = field(default_factory=dict)
    resolved_rad: float = 16.0
    diffusion_per_s: float = 0.0
    noe: tuple[float, ...] = ()
    lingering: bool = False
    even: bool = False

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
