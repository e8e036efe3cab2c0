"""The phase that a wandering field adds to a coherence."""

import numpy as np

from nmrqpt.arrays import Array


def wander_covariance(times_s: Array, memory_s: float) -> Array:
    """⟨φ(s) φ(t)⟩ (N, N) for φ = ∫₀ᵗ ω, where ⟨ω(s) ω(t)⟩ = exp(−|s − t|/memory), in rad²."""

    def variance(seconds: Array) -> Array:
        scaled = np.abs(seconds) / memory_s
        return np.asarray(2 * memory_s**2 * (scaled + np.expm1(-scaled)))

    alone = variance(times_s)
    return np.asarray((alone[:, None] + alone - variance(times_s[:, None] - times_s)) / 2)
