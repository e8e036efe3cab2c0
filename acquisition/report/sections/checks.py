"""The measured points of each ordinary experiment, over the curve that the generator predicts."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby

import numpy as np

from acquisition.report.blocks import Block, Cell, Figure, Outcome, Plot, Series, Table, Text
from acquisition.report.cells import number
from acquisition.report.sections.summary import remarks
from acquisition.results.model import CheckResult
from acquisition.results.store import Results
from nmrqpt import Estimate

# Without an NOE, the panel would otherwise magnify its noise.
_LEAST_RANGE = (0.98, 1.02)


def blocks(results: Results) -> Iterator[Block]:
    """A panel for each EXPNO, then every comparison."""
    checks = results.summary.checks
    if not checks:
        yield Text(
            "The protocol has no checks, so nothing independent confirms this generator. An "
            "inversion recovery and a CPMG series of the same sample would."
        )
        return
    plots = []
    for (kind, expno), group in groupby(checks, lambda check: (check.kind, check.expno)):
        members = list(group)
        title = f"{kind}, EXPNO {expno}: {Outcome(all(check.passed for check in members))}"
        series = [_series(check) for check in members]
        plots.append(Plot(title, "time / s", "signal / equilibrium", series, y_range=_LEAST_RANGE))
    yield Figure(
        plots,
        "Points are measured. Each curve is the experiment's own pulse sequence, replayed under "
        "the fitted generator with the calibrated pulses. Only its overall size is taken from the "
        "points. The error bars are those of the points; the prediction's are in the table.",
    )
    rows: list[list[Cell]] = []
    for check in checks:
        for comparison in (check, *check.further):
            allowed = number(Estimate(value=comparison.allowed, sigma=0), comparison.unit)
            rows.append(
                [
                    f"{check.kind}: {comparison.quantity}",
                    check.spin,
                    number(comparison.measured, comparison.unit),
                    number(comparison.predicted, comparison.unit),
                    replace(allowed, style=".2g"),
                    Outcome(comparison.passed),
                ]
            )
    yield Table(
        "Comparisons",
        ("Check", "Spin", "Measured", "Predicted", "Allowed", "Result"),
        rows,
        "Each quantity is read alike from the points and from the curve. The allowed difference "
        "is the tolerance with both error bars. A check passes if all its comparisons do.",
        keys=2,
    )
    yield from remarks(results.summary)


def _series(check: CheckResult) -> Series:
    x, y = np.array(check.points.times_s), np.array(check.points.signal)
    curve = np.array(check.prediction.times_s), np.array(check.prediction.signal)
    sigma = np.full(len(x), check.points.sigma)
    return Series(check.spin, x, y, sigma, y - np.interp(x, *curve), *curve)
