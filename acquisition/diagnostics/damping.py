"""Radiation damping: the coil's own field, which turns strong lines back toward +z.

It adds to a line's decay rate in proportion to the magnetisation that the line still has along z,
which the fitted model knows for every FID. So the FIDs' widths measure it, whatever R is. It is
given as the angle θ = κ T2*, where κ is the rate that it adds to the tallest line at equilibrium:
about how far it tips that line's magnetisation before the field has dephased it.

After a 90° pulse nothing is left along z, but a strong line soon turns itself there. It is then the
wider the larger its signal, of either sign, which is what an ordinary recovery shows.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from acquisition.common.errors import Notice
from acquisition.generator.fit import Relaxation
from acquisition.generator.problem import line_sizes
from acquisition.lines.measure import Signals
from acquisition.results.model import CheckResult
from nmrqpt import SIGNIFICANCE, SIGNIFICANT_SIGMAS, Estimate
from nmrqpt.arrays import Array

# In simulations, these angles move T1 or T2 by about two error bars. Spin locks are immune, so a
# plan that has them bears more.
_MATTERS_RAD, _MATTERS_WITH_LOCKS_RAD = 0.04, 0.2
# However strong a line, its width is trusted only to this share; and to this many times its mean
# offset of B1, since the coil's ends have their own line shape. Both are empirical.
_WIDTH_SHARE, _WIDTH_PER_B1 = 0.02, 2.0
# With fewer FIDs, their scatter says too little about the error bar.
_FEWEST_ROWS = 20
# The first test needs rows whose magnetisation along z differs by this share of equilibrium.
_LEAST_ALONG_Z = 0.3
# The share of its width that a line must gain from no signal to full signal. On a real recovery,
# the baseline and the tails of other lines give undamped lines up to a third of this.
_WIDENING = 0.25
# Twice the number of terms in that regression.
_FEWEST_WIDTHS = 6


def radiation_damping(
    relaxation: Relaxation, checks: Sequence[CheckResult], explained: bool = False
) -> Iterator[Notice]:
    """`radiation-damping`, if it is strong enough to bias the rates or to explain a failure.

    explained: any failure has another cause that is known.
    """
    sound = not relaxation.fit.p_value < SIGNIFICANCE and all(check.passed for check in checks)
    robust = (sound or explained) and relaxation.exposure.locked.any()
    limit_rad = _MATTERS_WITH_LOCKS_RAD if robust else _MATTERS_RAD
    angles = damping_angles_rad(relaxation)
    for nucleus, widening in _widenings(relaxation).items():
        angle = angles.get(nucleus, Estimate(0, 0))
        tipped = angle.value > max(limit_rad, SIGNIFICANT_SIGMAS * angle.sigma)
        if tipped or widening.value > max(_WIDENING, SIGNIFICANT_SIGMAS * widening.sigma):
            cause = "magnetisation along +z" if tipped else "signal"
            yield Notice(
                "radiation-damping",
                f"The {nucleus} lines broaden with their own {cause}, by about "
                f"{(angle if tipped else widening).value:.0%} at equilibrium: a sign of radiation "
                "damping. It acts in the delays too, so T1 and T2 may be off by several error "
                "bars.",
                "Dilute the sample, or detune the probe and calibrate the pulse again.",
            )


def damping_angles_rad(relaxation: Relaxation) -> dict[str, Estimate]:
    """θ for each observed nucleus that has enough FIDs."""
    model, point = relaxation.model, (relaxation.generator, relaxation.fit.nuisance)
    evolutions, states = model.evolutions(*point), relaxation.solution.states
    along_z = model.line_polarisations(evolutions, states)
    real, imaginary = np.split(
        model.schedule(np.arange(len(along_z))).by_b1(evolutions, states), 2, 1
    )
    by_b1 = real + 1j * imaginary
    powers = evolutions.ensemble.b1_offsets[:, None] ** np.array([1, 2])
    signal = by_b1.sum(axis=2, keepdims=True)
    moments = by_b1 @ powers * signal.conj() / (np.abs(signal) ** 2 + 1e-9)

    angles = {}
    for nucleus, signals in relaxation.measurement.signals.items():
        rows = model.rows_of[nucleus]
        if relaxation.used[rows].sum() < _FEWEST_ROWS:
            continue
        widths, weights = _widths(signals)
        receiver, own = model.apparatus.receivers[nucleus], (rows, slice(widths.shape[1]))
        at_rest = receiver.lines.polarisations @ relaxation.system.equilibrium
        tallest = at_rest[np.abs(at_rest).argmax()]
        weights = weights * relaxation.used[rows, None]
        if np.ptp(along_z[own] / tallest) > _LEAST_ALONG_Z:
            angles[nucleus] = _slope(widths, weights, along_z[own] / tallest, moments[own])
    return angles


def _widths(signals: Signals) -> tuple[Array, Array]:
    """(rows, L): each line's width in each FID over the mean one, less 1; and the weights 1/σ²."""
    found = [spectra.amplitudes for _, spectra in signals.parts]
    decay_per_s = max(np.pi * signals.spectra.fit.shape.width_hz, 1e-9)
    widths = signals.gathered([a.broadening_per_s for a in found]) / decay_per_s
    return widths, signals.gathered([a.broadening_weights for a in found]) * decay_per_s**2


def _widenings(relaxation: Relaxation) -> dict[str, Estimate]:
    """For each observed nucleus, the slope of the lines' relative width against their size.

    What lies under a line changes its width by the inverse of its signal, so that is fitted too.
    """
    model = relaxation.model
    real, imaginary = np.split(relaxation.solution.own, 2, axis=1)
    sizes, found = (real + 1j * imaginary) / line_sizes(model)[:, None], {}
    for nucleus, signals in relaxation.measurement.signals.items():
        widths, weights = _widths(signals)
        own = sizes[model.rows_of[nucleus], : widths.shape[1]]
        inverses = own.conj() / (np.abs(own) ** 2 + _WIDTH_SHARE)
        # Rows that the fit took for outliers count, since damping makes some.
        weights = weights / (1 + weights * (_WIDTH_SHARE * np.abs(inverses)) ** 2)
        terms = np.dstack([np.abs(own), inverses.real, inverses.imag])
        enough = np.count_nonzero(weights) >= _FEWEST_WIDTHS
        found[nucleus] = _regressed(widths, np.sqrt(weights), terms) if enough else Estimate(0, 0)
    return found


def _slope(widths: Array, weights: Array, along_z: Array, moments: Array) -> Estimate:
    """The slope of the relative `widths` against `along_z`, all (rows, L), by least squares.

    Each line has its own intercept. The `moments` (rows, L, 2), each line's complex means of the
    B1 offset and its square, are fitted too: a row that favours the coil's ends has another width.
    """
    unsure = _WIDTH_SHARE**2 + (_WIDTH_PER_B1 * np.abs(moments[..., 0])) ** 2
    roots = np.sqrt(weights / (1 + weights * unsure))
    return _regressed(widths, roots, np.dstack([along_z, moments.real, moments.imag]))


def _regressed(widths: Array, roots: Array, terms: Array) -> Estimate:
    """The amount of the first of `terms` (rows, L, k) in `widths` (rows, L), whose 1/σ are `roots`.

    The error bar is the larger of the formal one and White's, which rests on the rows' scatter.
    """
    intercepts = np.tile(np.eye(widths.shape[1]), (len(widths), 1, 1))
    design = np.dstack([terms, intercepts]) * roots[..., None]
    # A faint ridge leaves a wide error bar where no row has magnetisation along z.
    covariance = np.linalg.inv(
        np.tensordot(design, design, ((0, 1), (0, 1))) + 1e-3 * np.eye(design.shape[2])
    )
    amounts = covariance @ np.tensordot(widths * roots, design, 2)
    pulls = np.sum((widths * roots - design @ amounts) * (design @ covariance[0]), axis=1)
    return Estimate(float(amounts[0]), float(max(covariance[0, 0] ** 0.5, np.linalg.norm(pulls))))
