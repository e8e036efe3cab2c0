"""Echoes held against everything else: what shortens them, and is not the spins' own relaxation.

In a Hahn echo of length t, a coherence of order q loses a further q² β tⁿ: n = 1 for exchange,
and about 3 for flow through the shims' field. A spin lock is immune to both. Each β gets a score
test, with all the fit's own parameters free to absorb it.
"""

from collections.abc import Iterator

import numpy as np

from acquisition.common.errors import Notice
from acquisition.generator.fit import Relaxation, judged
from acquisition.generator.influence import influences
from nmrqpt import SIGNIFICANCE, SIGNIFICANT_SIGMAS
from nmrqpt.arrays import Array

_POWERS = {"exchange": 1, "convection": 3}
# The residuals of a real probe are never quite independent, and a false alarm costs a night.
_SIGMAS = SIGNIFICANT_SIGMAS + 1
# A further loss below this share of 1/T2 moves T2 by about its error bar at most.
_MATTERS = 0.03
# How far a lock dephases each mode is only modelled roughly, which can set locks and echoes apart
# by about this share of 1/T2. Empirical. A loss that matters is still six times as large.
_MODEL_ERROR = 0.005
# If the fit can absorb all but this share of a loss, the data do not test it.
_TESTED = 1e-4

# What is seen, and what to do about it.
_SIGNS = {
    "convection": (
        "and long ones most: a sign of convection",
        "Use a thinner tube or a shorter column, a more viscous solvent or a temperature nearer "
        "the room's, and shim z.",
    ),
    "exchange": (
        "at all lengths alike: a sign of chemical exchange",
        "Change the temperature, or dry the sample.",
    ),
}


def extra_loss(relaxation: Relaxation) -> Iterator[Notice]:
    """`convection` or `exchange`, whichever explains more."""
    changes = relaxation.disturbances
    times_s = changes.exposure.refocused_s
    sizes = np.sum(changes.dephasing**2, axis=1) * times_s**2
    if not sizes.any():
        return
    powers = np.array(list(_POWERS.values()))
    amounts, sigmas = _score_tests(relaxation, loss_columns(relaxation))
    # Without locks, a loss in proportion to t is simply part of T2.
    amounts[(powers == 1) & ~changes.exposure.locked.any()] = 0
    best = int(np.argmax(amounts / sigmas))
    typical_s = float(np.average(times_s, weights=sizes))
    rate = np.mean([rate.value for rate in relaxation.spin_rates[1]])
    to_share = typical_s ** (powers[best] - 1) / max(rate, 1e-9)
    share, sigma = to_share * amounts[best], np.hypot(to_share * sigmas[best], _MODEL_ERROR)
    if share > _MATTERS and _is_significant(relaxation, share / sigma):
        code = list(_POWERS)[best]
        sign, remedy = _SIGNS[code]
        yield Notice(
            code,
            f"Echoes of {typical_s:.2g} s decay {share:.0%} faster than the other rows allow, "
            f"{sign}. Transverse rates may be too high; T1 is hardly affected.",
            remedy,
        )


def loss_columns(relaxation: Relaxation) -> Array:
    """(rows, 2L, 2): the change of the amplitudes for β = 1, by exchange and by convection."""
    changes = relaxation.disturbances
    losses = changes.exposure.refocused_s[:, None, None] ** np.array(list(_POWERS.values()))
    return np.asarray(changes.dephasing[..., None] * losses)


def _is_significant(relaxation: Relaxation, sigmas: float) -> bool:
    """Whether a loss whose score test gives this many σ is real.

    Above 4.3 σ it is, and below 1 σ it is not. Between the two, the noise model may have absorbed a
    large loss as "fading", which leaves the test of n echoes √n σ at most. The loss then counts if
    that fading exceeds 3 %, and the model is rejected without it.
    """
    if sigmas > _SIGMAS or sigmas < 1:
        return sigmas > _SIGMAS
    fit, last = relaxation.fit, relaxation.last
    without = judged(fit, last, last.noise.limits_without_fading)
    faded = last.noise.variances[-1] > _MATTERS**2
    return bool(faded and without.p_value < SIGNIFICANCE)


def _score_tests(relaxation: Relaxation, columns: Array) -> tuple[Array, Array]:
    """The amount of each change (rows, 2L, k) of the amplitudes, if it alone were added to the
    model, and its σ: β = zᵀr / v and σ = 1/√v, with v the `Influences.left`.

    A change that the fit can absorb whole gets β = 0 and σ = 1.
    """
    found = influences(relaxation, columns)
    tested = found.left > _TESTED * found.whole
    left = np.where(tested, found.left, 1)
    return np.where(tested, found.scores / left, 0), left**-0.5
