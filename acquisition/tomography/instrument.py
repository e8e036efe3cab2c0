"""How one channel of the spectrometer turns a state into line amplitudes, and what may be off."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from acquisition.lines.measure import Measurement, Signals
from acquisition.physics.dynamics import Dynamics
from acquisition.physics.sequence import Steps
from acquisition.physics.spins import SpinSystem
from nmrqpt.arrays import Array

DRIFT_TERMS = 5
# How far gain and polarisation wander between the reference and the series on a good night.
POLARISATION_SIGMA = 0.003
_MOST_MIXED_PAIRS = 10
_FLIP_STEP = 0.01

Settings = dict[tuple[str, str], Array]


@dataclass(frozen=True, eq=False)
class Instrument:
    """The forward model of the tomography. Its settings are named (nucleus, what).

    gain: the log of the receiver's gain, and its phase. time: the delay of the first point.
    flip: the pulses' scale less 1. b1: that scale's variance over the sample.
    offset: an error of all frequencies, which acts in the readouts' delays.
    lines: each line's complex gain less 1. mixing: relaxation mixes lines by about R/Δω.
    drift: Chebyshev terms of the receiver's phase along the series.
    polarisation: the reference's size, for each spin of the nucleus, relative to equilibrium.
    """

    measurement: Measurement
    readouts: Sequence[Steps]
    senses: Mapping[str, int]
    relaxation: Array | None = None

    @property
    def system(self) -> SpinSystem:
        """The spins."""
        return self.measurement.system

    @cached_property
    def priors(self) -> Settings:
        """σ of every setting about zero. They are loose: the data overrule them."""
        priors: Settings = {}
        for nucleus, signals in self.measurement.signals.items():
            spin = self.system.spins_of(nucleus)[0]
            dwell_s = 1 / signals.channel.reference[0].sweep_hz
            sigmas = {
                "gain": [1e3, 1e3],
                "time": [1e-4 + 0.05 * dwell_s],
                "flip": [0.1],
                "b1": [0.05**2],
                "offset": [np.sqrt(self.measurement.covariance_hz2[spin, spin])],
                "lines": [0.005] * (2 * signals.shape.own),
                "mixing": [size for _, _, size in _mixed_pairs(signals)] * 2,
                "drift": [0.1, 0.1] + [0.02] * (DRIFT_TERMS - 2),
                "polarisation": [POLARISATION_SIGMA] * len(self.system.spins_of(nucleus)),
            }
            priors |= {(nucleus, what): np.array(sigma) for what, sigma in sigmas.items()}
        return priors

    def unpack(self, point: Array) -> Settings:
        """Split a vector, ordered as `priors`, into named settings."""
        cuts = np.cumsum([len(sigma) for sigma in self.priors.values()])[:-1]
        return dict(zip(self.priors, np.split(point, cuts), strict=True))

    def dynamics(self, settings: Settings) -> Dynamics:
        """The spins under the calibrated pulses."""
        flips = {n: 1 + float(settings[n, "flip"][0]) for n in self.system.channels}
        return Dynamics(self.system, self.relaxation, flips, self.senses)

    def pulses(self, settings: Settings) -> tuple[Array, Settings]:
        """The readouts averaged over the sample (R, d², d²), and their slopes (1, R, d², d²)."""
        dynamics = self.dynamics(settings)
        centre = self._propagators(dynamics)
        average, slopes = centre.copy(), {}
        for nucleus, flip in dynamics.flip_scales.items():
            low, high = (
                self._propagators(
                    replace(dynamics, flip_scales={**dynamics.flip_scales, nucleus: flip + step})
                )
                for step in (-_FLIP_STEP, _FLIP_STEP)
            )
            slopes[nucleus, "flip"] = (high - low)[None] / (2 * _FLIP_STEP)
            slopes[nucleus, "b1"] = (high + low - 2 * centre)[None] / (2 * _FLIP_STEP**2)
            slopes[nucleus, "offset"] = self._offset_slopes[nucleus][None]
            for what in ("b1", "offset"):
                average += settings[nucleus, what][0] * slopes[nucleus, what][0]
        return average, slopes

    def _propagators(self, dynamics: Dynamics) -> Array:
        return np.array([dynamics.propagator(steps) for steps in self.readouts])

    @cached_property
    def _offset_slopes(self) -> dict[str, Array]:
        slopes, step_hz = {}, 1e-3
        centre = self._propagators(Dynamics(self.system, senses=self.senses))
        for nucleus in self.system.channels:
            moved = self.system.values_hz.copy()
            moved[list(self.system.spins_of(nucleus))] += step_hz
            shifted = Dynamics(self.system.with_values(moved), senses=self.senses)
            slopes[nucleus] = (self._propagators(shifted) - centre) / step_hz
        return slopes

    def detection(self, nucleus: str, settings: Settings) -> tuple[Array, Settings]:
        """From a state to line amplitudes (L, d²), and the derivatives (p, L, d²) of that."""
        signals = self.measurement.signals[nucleus]
        lines, visible = self.system.lines(nucleus), signals.located.visible
        elements, coherences = lines.elements[visible], lines.coherences[visible]
        count = len(elements)
        pairs = _mixed_pairs(signals)
        # With eigenvectors exp(K) of the lines, K Hermitian, amplitudes are (dV) ⊙ (V⁻¹x).
        mixers: Array = np.zeros((2, len(pairs), count, count), dtype=complex)
        for index, (a, b, _) in enumerate(pairs):
            mixers[:, index, a, b], mixers[:, index, b, a] = (1, 1j), (1, -1j)
        mixers = mixers.reshape(-1, count, count)
        by_mixing = (elements @ mixers)[:, :, None] * coherences
        by_mixing -= elements[:, None] * (mixers @ coherences)
        ideal = elements[:, None] * coherences
        ideal = ideal + np.tensordot(settings[nucleus, "mixing"], by_mixing, 1)

        turning = 2j * np.pi * signals.shape.frequencies_hz[:count]
        exponents = {
            "gain": np.outer([1, 1j], np.ones(count)),
            "time": turning[None],
            "lines": np.vstack([np.eye(count), 1j * np.eye(count)]),
        }
        logarithms = np.sum(
            [settings[nucleus, what] @ rows for what, rows in exponents.items()], axis=0
        )
        gains = np.exp(np.clip(logarithms.real, -100, 100) + 1j * logarithms.imag)
        detection = gains[:, None] * ideal
        slopes = {(nucleus, what): rows[:, :, None] * detection for what, rows in exponents.items()}
        return detection, slopes | {(nucleus, "mixing"): gains[:, None] * by_mixing}


def _mixed_pairs(signals: Signals) -> list[tuple[int, int, float]]:
    """The pairs of lines that relaxation may mix most, and by how much."""
    frequencies = signals.shape.frequencies_hz[: signals.shape.own]
    rate = max(float(np.median(signals.shape.rates_per_s[: signals.shape.own])), 0.1)
    pairs = [
        (a, b, 0.3 * rate / max(2 * np.pi * abs(frequencies[a] - frequencies[b]), 3 * rate))
        for a, b in combinations(range(len(frequencies)), 2)
    ]
    return sorted(pairs, key=lambda pair: -pair[2])[:_MOST_MIXED_PAIRS]
