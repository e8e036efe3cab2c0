"""Stored curves as the traces of a plot."""

from collections.abc import Iterable, Sequence

import numpy as np

from acquisition.report.blocks import Trace
from acquisition.results.model import Curve
from nmrqpt.arrays import Array


def trace(spin: str, spins: Iterable[str], curves: Sequence[tuple[Curve, Curve]]) -> Trace:
    """The trace of one of `spins`, from pairs of measured points and the model's curve."""
    points, models = [], []
    for measured, model in curves:
        x, y = np.array(measured.times_s), np.array(measured.signal)
        line = _in_time_order(model)
        points.append([x, y, np.full(len(x), measured.sigma), y - np.interp(x, *line)])
        models += [line, np.full((2, 1), np.nan)]
    x, y, sigma, residual = np.hstack(points)
    curve_x, curve_y = np.hstack(models)
    return Trace(spin, x, y, sigma, residual, curve_x, curve_y, list(spins).index(spin))


def _in_time_order(curve: Curve) -> Array:
    return np.array([curve.times_s, curve.signal])[:, np.argsort(curve.times_s, kind="stable")]
