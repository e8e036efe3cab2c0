"""Selective inversion: the transient NOE, read through Solomon's equations for each pair."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares

from acquisition.checks.kind import (
    CheckSeries,
    Kind,
    Reading,
    decay_time,
    recovery_sequence,
)
from nmrqpt.arrays import Array

# An NOE under 1 % counts as none, as in the paper.
_NOE_FLOOR = 0.01


def _read(series: CheckSeries, curves: Array) -> list[Reading]:
    inverted = series.system.names.index(series.check.inverted or "")
    partners = [spin for spin in series.spins if spin != inverted]
    readings = [
        reading for spin in partners for reading in _solomon(series, curves, inverted, spin)
    ]
    if inverted in series.spins:
        name = f"recovery time of {series.check.inverted}"
        recovery = decay_time(series, curves, inverted, name, True)
        owner = partners[0] if partners else inverted
        readings.append(replace(recovery, spin=owner))
    return readings


def _solomon(series: CheckSeries, curves: Array, inverted: int, partner: int) -> list[Reading]:
    """Fit zₖ(t) = Aₖ (1 + exp(−[[ρ₁, σ], [σ, ρ₂]] t) Δz(0))ₖ, in units of each spin's equilibrium.

    The values are those of the fitted R, for the inversion that the curves show. Pulses that
    also touch the partner can then add nothing to them, and only the gradients are the fit's.
    """
    pair = [inverted, partner]
    gammas = series.system.relative_gammas[pair]
    seen = [k for k, spin in enumerate(pair) if spin in series.spins]
    rows = [series.spins.index(pair[k]) for k in seen]
    rates = series.rates_per_s[np.ix_(pair, pair)]
    rate = float(np.trace(rates) / 2)

    def transfer(point: Array, times_s: Array) -> Array:
        """(times, 2, 2) from Δz(0) to Δz(t). The cap keeps a trial with a negative rate finite."""
        values, vectors = np.linalg.eigh([[point[0], point[2]], [point[2], point[1]]])
        decay = np.exp(np.minimum(-np.outer(times_s, values), 30))
        return np.asarray((vectors * decay[:, None]) @ vectors.T * gammas / gammas[:, None])

    def model(point: Array) -> Array:
        z = point[5] * point[6:] ** [0, 1] * (1 + transfer(point, series.times_s) @ point[3:5])
        return np.asarray(z.T[seen])

    def noe(point: Array) -> float:
        """The partner's largest change that comes from the inverted spin."""
        change = transfer(point, np.linspace(0, 5 / rate, 200))[:, 1, 0] * point[3]
        return float(change[np.abs(change).argmax()])

    # The parameters: ρ₁, ρ₂, σ, Δz₁(0), Δz₂(0), A₁ and A₂/A₁. A full inversion has Δz₁(0) = −2.
    start = np.array([*np.diag(rates), rates[0, 1], -2, 0, 1, 1])
    # Without an NOE the partner's own rate is not seen, nor is anything of an unobserved spin.
    # Those stay near the fit's values; all else is as good as free. The scales are empirical.
    scales = np.array([rate, 0.1 * rate, 10 * rate, 10, 10, 10, 10])
    if len(seen) == 1:
        scales[[0, 3]] = 0.03 * rate, 0.003
    # Pulses far off resonance set A₂/A₁. The prediction knows it, so noise may not move it.
    start[6], scales[6] = _fit_curves(model, curves[rows], start, scales)[0][6], 1e-6
    point, slopes, missed = _fit_curves(model, curves[rows], start, scales)
    point[:3] = start[:3]
    by_point = np.array(
        [(noe(point + step) - noe(point)) / 1e-7 for step in 1e-7 * np.eye(len(point))]
    )
    placed = np.eye(len(curves))[rows].T
    return [
        Reading(partner, name, unit, value, placed @ gradient, placed @ missed, floor, True)
        for name, unit, value, gradient, floor in (
            ("NOE", "", noe(point), np.tensordot(by_point, slopes, 1), _NOE_FLOOR),
            ("cross-relaxation rate", "1/s", float(point[2]), slopes[2], _NOE_FLOOR * rate),
        )
    ]


def _fit_curves(
    model: Callable[[Array], Array], curves: Array, start: Array, scales: Array
) -> tuple[Array, Array, Array]:
    """Least squares, in which moving a parameter by its scale costs as much as a 0.1 % misfit.

    Returns the parameters (p,), their derivatives (p, *curves.shape) and the residuals.
    """

    def misfit(point: Array) -> Array:
        return np.append((model(point) - curves).ravel(), 1e-3 * (point - start) / scales)

    best = least_squares(misfit, start, method="lm", xtol=1e-10, ftol=1e-10)
    gradient = np.linalg.pinv(np.asarray(best.jac))[:, : curves.size].reshape(-1, *curves.shape)
    return best.x, gradient, curves - model(best.x)


def _cause(series: CheckSeries, ratio: float) -> str:
    return (
        f"The pulse may not have inverted {series.check.inverted} alone and fully, or the sample "
        "or its temperature changed between the two experiments."
    )


SELECTIVE_INVERSION = Kind("vd", recovery_sequence, _read, _cause)
