"""Whether the two lines of a doublet have one shape, as those of an isolated pair must.

Shims and unresolved couplings to distant spins shape both lines alike, and cross-correlation only
makes one wider. The halves of an AA′XX′ spectrum look like doublets too, but their weak lines lie
between and beside the strong ones, which makes those mirror images of each other.
"""

import numpy as np
from scipy.optimize import least_squares
from scipy.special import factorial

from nmrqpt import SIGNIFICANT_SIGMAS
from nmrqpt.arrays import Array

# Powers of t in the envelope that the lines share. They follow a skewed line to about 0.2 %.
_TERMS = 8
# Tails that fold back from this many times the fitted band are as smooth as distant lines'.
_OVERSAMPLING = 4
# Of a doublet's signal. A real pair has shown 0.3 %; a para ring with lines 4 Hz wide has 1.1 %.
_LEAST_MIRRORED = 0.007


def is_mirrored(offsets_hz: Array, values: Array, lines_hz: Array, decay_per_s: float) -> bool:
    """Whether the first two of `lines_hz` are skewed in opposite directions.

    offsets_hz, values: the transform of an FID, in units of its noise. The other lines are those
    nearby. Both lines are fitted with one envelope exp(−rt) Σ cₖ tᵏ, but each with its own r. The
    test is what terms in t² and t³ gain if they have opposite signs in the two.
    """
    centre_hz, j_hz = lines_hz[:2].mean(), np.ptp(lines_hz[:2])
    reach_hz = j_hz / 2 + max(min(j_hz, 4 * decay_per_s), decay_per_s)
    inside = np.abs(offsets_hz - centre_hz) < reach_hz
    hz, data = offsets_hz[inside], values[inside]
    others_hz = [line for line in lines_hz[2:] if abs(line - centre_hz) < 2 * reach_hz]
    if len(hz) < 2 * _TERMS * (2 + len(others_hz)):
        return False

    # The FID may be cut off, so the shapes are transformed too, from just enough points.
    step_hz, count = offsets_hz[1] - offsets_hz[0], _OVERSAMPLING * len(hz)
    times_s = (np.arange(count) + 0.5) / (count * step_hz)
    powers = np.vander(decay_per_s * times_s, _TERMS, increasing=True) / factorial(range(_TERMS))
    bins = np.round((hz - hz[0]) / step_hz).astype(int)
    centring = np.exp(-1j * np.pi * bins / count)[:, None] * decay_per_s / (count * step_hz)

    def shapes(line_hz: float, rate_per_s: float) -> Array:
        """(points, terms): the transforms of tᵏ exp(−rt), each times a constant."""
        line = np.exp((2j * np.pi * (line_hz - hz[0]) - rate_per_s) * times_s)
        return np.asarray(np.fft.fft(line[:, None] * powers, axis=0)[bins] * centring)

    # A parabola takes up the tails of distant lines.
    background = [np.vander((hz - centre_hz) / reach_hz, 3)]
    background += [shapes(line_hz, decay_per_s) for line_hz in others_hz]

    def misfit(parameters: Array, mirrored: bool) -> Array:
        split_hz, widening, size, phase = parameters
        low = shapes(centre_hz - split_hz / 2, decay_per_s * np.exp(widening))
        high = shapes(centre_hz + split_hz / 2, decay_per_s * np.exp(-widening))
        high = high * np.exp(size + 1j * phase)
        design = np.hstack([low + high, *background, (low - high)[:, 2 : 2 + 2 * mirrored]])
        return np.asarray((data - design @ np.linalg.lstsq(design, data)[0]).view(float))

    alike = least_squares(misfit, [j_hz, 0, 0, 0], args=(False,), x_scale=[decay_per_s, 1, 1, 1])
    apart = least_squares(misfit, alike.x, args=(True,), x_scale=[decay_per_s, 1, 1, 1])
    gain = np.sqrt(max(2 * (alike.cost - apart.cost), 0))
    return bool(gain > max(SIGNIFICANT_SIGMAS, _LEAST_MIRRORED * np.linalg.norm(data)))
