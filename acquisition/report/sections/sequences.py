"""The rows outside a grid: a small panel for each pulse sequence in which one time is varied."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from acquisition.common.expnos import short_ranges
from acquisition.report.blocks import Figure, Plot, Trace
from acquisition.report.curves import trace
from acquisition.results.model import FittedCurve, Summary

# More curves in a panel cannot be told apart.
_MOST_CURVES = 3
# Three pages. A plan for three spins has hundreds of sequences, most with a row or two.
_MOST_PANELS = 45
# Up to this many panels have room at the ordinary size.
_MOST_LARGE = 4


def figures(summary: Summary) -> Iterator[Figure]:
    """Every stored point is in one panel: its sequence's, or else the last."""
    panels = _panels(summary.curves)
    largest = sorted(panels, key=lambda curves: -len(set(curves[0].points.times_s)))[:_MOST_PANELS]
    own = {id(curves) for curves in largest if len(set(curves[0].points.times_s)) > 1}
    plots = [_plot(curves, list(summary.t1_s)) for curves in panels if id(curves) in own]
    if plots:
        yield Figure(
            [replace(plot, small=len(plots) > _MOST_LARGE) for plot in plots],
            "Each panel is one pulse sequence, in which one time is varied. Panels of the same "
            "title differ in the state that they prepare, in the readout or in the carrier. A "
            "point is the size of a multiplet in one FID, antiphase signal included. All curves "
            "come from the one joint fit. Where a signal oscillates too fast to draw, straight "
            "lines join the fitted values.",
        )
    if rest := [curve for curves in panels if id(curves) not in own for curve in curves]:
        yield Figure(
            [_against_fit(rest, list(summary.t1_s))],
            "The remaining FIDs, which have no panel of their own. They should lie on the line.",
        )


def _panels(curves: Sequence[FittedCurve]) -> list[list[FittedCurve]]:
    """The multiplets of one sequence, which are stored one after the other, a few at a time."""
    panels: list[list[FittedCurve]] = []
    for curve in curves:
        last = panels[-1] if panels else []
        if 0 < len(last) < _MOST_CURVES and all(_share_rows(curve, other) for other in last):
            last.append(curve)
        else:
            panels.append([curve])
    return panels


def _share_rows(a: FittedCurve, b: FittedCurve) -> bool:
    first, second = ((c.label, c.expno, c.rows, c.points.times_s) for c in (a, b))
    return first == second and a.spin != b.spin


def _plot(curves: Sequence[FittedCurve], names: list[str]) -> Plot:
    first = curves[0]
    place = f"EXPNO {first.expno}"
    if len(first.rows) == len(first.points.times_s):
        place += f", rows {short_ranges(first.rows)}"
    elif first.rows:  # the rest are in later EXPNOs
        place = f"from {place}, row {first.rows[0]}"
    return Plot(
        first.label.replace("Hz lock", "Hz spin lock"),
        "time / s",
        "signal / equilibrium",
        [trace(curve.spin, names, [(curve.points, curve.fitted)]) for curve in curves],
        y_range=(0, 0),
        subtitle=place,
    )


def _against_fit(curves: Sequence[FittedCurve], names: list[str]) -> Plot:
    shown = [name for name in names if any(curve.spin == name for curve in curves)]
    sets = {name: [c for c in curves if c.spin == name] for name in shown}
    traces = []
    for name, own in (sets if len(sets) <= _MOST_CURVES else {"all": curves}).items():
        timed = trace(own[0].spin, names, [(curve.points, curve.fitted) for curve in own])
        fitted = timed.y - timed.residual
        line = np.array([fitted.min(), fitted.max()])
        traces.append(
            Trace(name, fitted, timed.y, timed.sigma, timed.residual, line, line, timed.spin)
        )
    expnos = f"EXPNO {short_ranges(curve.expno for curve in curves)}"
    return Plot(
        "Other FIDs", "fitted / equilibrium", "signal / equilibrium", traces, subtitle=expnos
    )
