"""The fit of one nucleus's groups, in whichever phase sense of the console describes them."""

from dataclasses import replace

import numpy as np

from acquisition.groups.fit import Solution, fit_groups
from acquisition.groups.forward import Forward
from acquisition.groups.measure import GroupSignals
from acquisition.groups.model import Model
from acquisition.groups.rows import is_mirrored_alike
from acquisition.groups.series import find_series
from nmrqpt import SIGNIFICANT_SIGMAS


def best_fit(signals: GroupSignals) -> Solution:
    """If the data leave the sense open, the error bars reach to the other sense's values."""
    forward = Forward.of(signals)
    first = fit_groups(Model(signals, forward, find_series(signals, forward)))
    mirrored = replace(forward, sense=-1)
    if not _sense_matters(first, mirrored):
        return first
    # The same series, so that both fits have the same data and the same parameters.
    second = fit_groups(Model(signals, mirrored, first.model.series, first.x))
    best, other = sorted((first, second), key=lambda solution: solution.evidence)
    if other.evidence - best.evidence > SIGNIFICANT_SIGMAS**2:
        return best
    apart = np.zeros(len(best.x))
    apart[: best.model.rates] = (other.x - best.x)[: best.model.rates]
    return replace(best, covariance=best.covariance + np.outer(apart, apart))


def _sense_matters(solution: Solution, mirrored: Forward) -> bool:
    """Whether the other sense changes a curve by a σ along its own axis, where the rates act."""
    model = solution.model
    for k, (series, curves) in enumerate(zip(model.series, solution.curves, strict=True)):
        if is_mirrored_alike([mirrored.rows[row] for row in series.rows]):
            continue
        both = np.array(
            [model.predicted(k, solution.x, f).signals for f in (model.forward, mirrored)]
        )
        ours, theirs = (
            both * np.exp(-0.5j * np.angle(np.sum(both**2, axis=2, keepdims=True)))
        ).real
        gains = np.sum(ours * theirs, axis=1) / (np.sum(theirs**2, axis=1) + 1e-60)
        weights = series.followed[:, None] * np.abs(curves.gains) / solution.sigmas[k]
        if np.linalg.norm((gains[:, None] * theirs - ours) * weights, axis=1).max() > 1:
            return True
    return False
