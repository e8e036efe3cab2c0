"""The measured points of each ordinary experiment, over the curve that the fit predicts."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby

from acquisition.report.blocks import Block, Cell, Figure, Outcome, Plot, Table, Text
from acquisition.report.cells import number
from acquisition.report.curves import trace
from acquisition.report.sections.summary import remarks
from acquisition.results.store import Results
from nmrqpt import Estimate

# Without an NOE, the panel would otherwise magnify its noise.
_LEAST_RANGE = (0.98, 1.02)


def blocks(results: Results) -> Iterator[Block]:
    """A panel for each EXPNO, then every comparison."""
    checks = results.summary.checks
    if not checks:
        yield Text(
            "The protocol has no checks, so nothing independent confirms this fit. An "
            "inversion recovery and a CPMG series of the same sample would."
        )
        return
    plots = []
    for (kind, expno), group in groupby(checks, lambda check: (check.kind, check.expno)):
        members = list(group)
        outcome = Outcome(all(c.passed for c in members), any(c.conclusive for c in members))
        title = f"{kind}, EXPNO {expno}: {outcome}"
        traces = [trace(c.spin, results.summary.t1_s, [(c.points, c.prediction)]) for c in members]
        plots.append(Plot(title, "time / s", "signal / equilibrium", traces, y_range=_LEAST_RANGE))
    yield Figure(
        plots,
        "Points are measured. Each curve is the experiment's own pulse sequence, simulated with "
        "the fitted rates and the calibrated pulses. Only its overall size is taken from the "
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
                    Outcome(comparison.passed, comparison.conclusive),
                ]
            )
    note = (
        "Each quantity is extracted in the same way from the points and from the curve. Allowed is "
        "the largest difference between the two that passes. A check passes if all its "
        "comparisons do."
    )
    if any(not c.conclusive for check in checks for c in (check, *check.further)):
        note += (
            " Inconclusive means that the two agree, but that the data predict the quantity too "
            "loosely for that to confirm anything."
        )
    columns = ("Check", "Spin", "Measured", "Predicted", "Allowed", "Result")
    yield Table("Comparisons", columns, rows, note, keys=2)
    yield from remarks(results.summary)
