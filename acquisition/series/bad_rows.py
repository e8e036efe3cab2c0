"""Rows that lie off the curve of most lines, such as a first row that began at equilibrium."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np
from scipy import special

from acquisition.common.errors import Notice
from acquisition.common.exponential import Exponential, fit_exponential
from acquisition.series.curve import RegionFit, departure
from acquisition.series.series import Series
from acquisition.series.statistics import SIGNIFICANCE, p_value
from nmrqpt.arrays import Array

_FALSE_ALARMS = 1e-3  # for each curve, over all the rows that might be picked
_REPEATABILITY = 0.01  # real spectrometers repeat an intensity no better than this
_MOST_ROWS = 2
_LEAST_FREEDOM = 3  # left afterwards, to show that the other rows are one exponential
_MOST_CURVES = 12  # the strongest ones; the rest add time and no evidence
# In χ². Leaving out any other row must be worse by 3σ, or the culprit is not known.
_MARGIN = 9.0


def without_bad_rows(series: Series, curves: Sequence[RegionFit]) -> Series:
    """The series less its bad rows, with a notice that names each; itself if there are none.

    A curve accuses one or two rows if it is one exponential without them, and they miss it by
    far more than the others scatter. They go if more curves accuse them than would have shown a
    miss of that size and do not.
    """
    curves = sorted(curves, key=lambda curve: curve.noise)[:_MOST_CURVES]
    accused = [_accused(series, curve) for curve in curves]
    votes = Counter(tuple(misses) for misses in accused if misses)
    if not votes:
        return series
    indices, count = votes.most_common(1)[0]
    sizes = np.median([[*m.values()] for m in accused if tuple(m) == indices], axis=0)
    acquitting = [
        curve
        for curve, misses in zip(curves, accused, strict=True)
        if not misses
        and not curve.flags
        and 5 * curve.fit.scatter < sizes.min() * _range(curve.values)
    ]
    if count <= len(acquitting):
        return series
    notices = [
        Notice(
            "bad-row",
            f"The fit leaves out {series.noun} {series.rows[index]} "
            f"(t = {series.times_s[index]:.3g} s), which misses the curve of the others by "
            f"{size:.0%} of its range.",
            f"{_likely_cause(series, index)} --all-rows keeps it.",
        )
        for index, size in zip(indices, sizes, strict=True)
    ]
    return series.without(series.rows[list(indices)].tolist(), *notices)


def _likely_cause(series: Series, index: int) -> str:
    causes = []
    if index == 0:
        causes.append("A first row differs if the recycle delay is short and dummy scans too few.")
    if series.times_s[index] == series.times_s.min():
        causes.append("A fast component that only the shortest delay shows would look the same.")
    elif series.times_s[index] == series.times_s.max():
        causes.append("A slow component that only the longest delay shows would look the same.")
    return " ".join(causes) or "Check its delay, and whether the lock or the sample was disturbed."


def _range(values: Array) -> float:
    return float(np.ptp(values)) or 1.0


def _accused(series: Series, curve: RegionFit) -> dict[int, float]:
    """The index of each bad row of one curve, with its miss as a share of the curve's range."""
    times_s, values, noise = series.times_s, curve.values, curve.noise
    kept, fit = np.arange(len(values)), curve.fit
    damped = any(flag.code == "radiation-damping" for flag in curve.flags)  # in every row
    if damped or p_value(fit, noise) > _FALSE_ALARMS:
        return {}
    for dropped in range(1, _MOST_ROWS + 1):
        if fit.freedom <= _LEAST_FREEDOM or len(np.unique(times_s[kept])) <= 4:
            break
        trials = [np.delete(kept, place) for place in range(len(kept))]
        fits = [fit_exponential(times_s[rows], values[rows], series.recovers) for rows in trials]
        best, second = np.argsort([one.rss for one in fits])[:2]
        before, kept, fit = fit, trials[best], fits[best]
        bad = np.setdiff1d(np.arange(len(values)), kept)
        clear = fits[second].rss - fit.rss > _MARGIN * max(fit.scatter, noise) ** 2
        level = _FALSE_ALARMS / math.comb(len(values), dropped)  # Bonferroni's correction
        if not clear or _p_of_fall(before, fit, noise) > level:
            continue
        inner_s = times_s[kept]
        at_one_end = times_s[bad].max() < inner_s.min() or times_s[bad].min() > inner_s.max()
        if dropped > 1 and at_one_end:
            continue  # that is rather a second component
        if departure(inner_s, values[kept], noise, fit, series.recovers):
            continue
        with np.errstate(over="ignore"):
            expected = fit(times_s[bad])
        # A curve that decays within the dropped row says nothing about it.
        if not np.isfinite(expected).all():
            continue
        misses, span = np.abs(values[bad] - expected), _range(values[kept])
        # A gain that jitters moves the largest rows most, and must not make them stand out.
        by_jitter = _largest_jitter(fit, values[kept], noise, level) * np.abs(expected)
        if np.all(misses > np.maximum(by_jitter, _REPEATABILITY * span)):
            return dict(zip(bad.tolist(), (misses / span).tolist(), strict=True))
    return {}


def _largest_jitter(fit: Exponential, values: Array, noise: float, level: float) -> float:
    """The relative change of gain that one row exceeds with the probability `level`.

    The gain's σ is the usual one, or that which explains the residuals beyond the noise.
    """
    excess = max(fit.rss - fit.freedom * noise**2, 0.0)
    sigma = math.sqrt(excess / ((1 - fit.leverage) @ values**2))
    usual = -special.ndtri(level / 2) * _REPEATABILITY
    return float(max(usual, -special.stdtrit(fit.freedom, level / 2) * sigma))


def _p_of_fall(before: Exponential, after: Exponential, noise: float) -> float:
    """The p-value of the fall in the residuals when one given row is left out.

    It is a χ² test if what remains is noise, and else the F test of the studentised residual.
    """
    fall = max(before.rss - after.rss, 0.0)
    if p_value(after, noise) > SIGNIFICANCE:
        return float(special.chdtrc(1, fall / max(after.scatter, noise) ** 2))
    return float(special.fdtrc(1, after.freedom, fall / after.scatter**2))
