"""The phase that a wandering field adds to a coherence."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby
from typing import Self

import numpy as np

from acquisition.physics.sequence import Delay, Gradient, Steps, duration_s, fields_in
from nmrqpt.arrays import Array

# Pulses that leave less than this of Z, or of −Z, begin a new coherence: over 45° from either.
_KEEPS_COHERENCE = 0.7


def wander_covariance(times_s: Array, memory_s: float) -> Array:
    """⟨φ(s) φ(t)⟩ (N, N) for φ = ∫₀ᵗ ω, where ⟨ω(s) ω(t)⟩ = exp(−|s − t|/memory), in rad²."""

    def variance(seconds: Array) -> Array:
        scaled = np.abs(seconds) / memory_s
        return np.asarray(2 * memory_s**2 * (scaled + np.expm1(-scaled)))

    alone = variance(times_s)
    return np.asarray((alone[:, None] + alone - variance(times_s[:, None] - times_s)) / 2)


@dataclass(frozen=True, eq=False)
class Precession:
    """The delays in which the coherence that a sequence ends with has gathered its phase.

    lengths_s: (D,) in time order. signs: (D,) −1 where an odd number of refocusing pulses follow.
    """

    lengths_s: Array
    signs: Array

    @classmethod
    def of(cls, steps: Steps, spin: int, brief_s: float, from_rest: bool) -> Self:
        """For one spin, from steps in normal form.

        If the sequence starts `from_rest`, it has no coherence before a pulse.
        """
        lengths: list[float] = []
        signs: list[float] = []
        coherent = not from_rest
        for brief, run in groupby(steps, lambda step: duration_s(step) <= brief_s):
            for stretch in [tuple(run)] if brief else [(step,) for step in run]:
                if not brief and isinstance(stretch[0], Delay):
                    lengths.append(stretch[0].seconds)
                    signs.append(1.0)
                    continue
                kept = _kept_z(stretch, spin) if brief and coherent else 0.0
                if abs(kept) < _KEEPS_COHERENCE:
                    lengths, signs = [], []
                signs = [sign * np.sign(kept) for sign in signs]
                for step in stretch:
                    if not isinstance(step, Delay):
                        coherent = not isinstance(step, Gradient)
        return cls(np.array(lengths), np.array(signs))

    @property
    def net_s(self) -> float:
        """The phase that a constant offset of 1 rad/s leaves."""
        return float(self.signs @ self.lengths_s)

    @property
    def refocused_s(self) -> float:
        """The time for which such an offset is undone."""
        return float(self.lengths_s.sum()) - abs(self.net_s)

    def variance_s2(self, memory_s: float) -> float:
        """⟨φ²⟩ in rad², for a field that wanders by 1 rad/s rms with this memory."""
        steps = -np.diff(self.signs, append=0)
        return float(steps @ wander_covariance(np.cumsum(self.lengths_s), memory_s) @ steps)


@lru_cache(maxsize=1024)
def _kept_z(steps: Steps, spin: int) -> float:
    """What perfect pulses on resonance leave of a spin's Z; nothing if there is a gradient."""
    vector = np.array([0.0, 0.0, 1.0])
    for step in steps:
        if isinstance(step, Gradient):
            return 0.0
        for each, angle in fields_in((step,)):
            if spin not in (each.spins or (spin,)) or each.offset_hz:
                continue
            phase = np.radians(each.phase_deg) + np.pi * (each.field_hz < 0)
            axis = np.array([np.cos(phase), np.sin(phase), 0])
            along = axis * (axis @ vector)
            vector = (
                along + (vector - along) * np.cos(angle) + np.cross(axis, vector) * np.sin(angle)
            )
    return float(vector[2])
