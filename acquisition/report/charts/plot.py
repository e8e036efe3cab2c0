"""Points over curves, with their residuals in a strip below."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from acquisition.report.blocks import Plot, Trace
from acquisition.report.charts.style import (
    COLOURS,
    GREY,
    INK,
    PANEL_WIDTH,
    axes_at,
    label_axes,
    legend,
    panel,
    shortened,
)

# Each colour has its own marker, for print in grey. The second is smaller than the first, so that
# two spins with the same points can both be seen.
_MARKERS = (("o", 7.5), ("s", 4.4), ("^", 6.0), ("D", 4.2), ("v", 6.0), ("p", 5.5))
_LEFT, _WIDTH = 64, PANEL_WIDTH - 80
# Beyond this many points in a panel, markers of full size would hide the curves.
_CROWDED = 40


def draw_plot(plot: Plot) -> Figure:
    """One panel."""
    figure = panel(plot.title, PANEL_WIDTH, 318, _LEFT)
    main, strip = axes_at(figure, _LEFT, 46, _WIDTH, 170), axes_at(figure, _LEFT, 226, _WIDTH, 52)
    scale = 0.7 if sum(len(trace.x) for trace in plot.traces) > _CROWDED else 1.0
    entries: list[tuple[Artist, str]] = []
    for place, trace in enumerate(plot.traces):
        look = (place if trace.spin is None else trace.spin) % len(COLOURS)
        colour, (marker, size) = COLOURS[look], _MARKERS[look]
        if trace.sigma is None:
            entries += _dense(main, strip, trace)
        else:
            points = _points(main, strip, trace, colour, marker, scale * size)
            entries.append((points, shortened(trace.label, 50 // len(plot.traces) - 3)))
    legend(figure, _LEFT, 26, entries, len(entries))

    main.margins(0.03, 0.06)
    main.update_datalim([(0, y) for y in plot.y_range or ()], updatex=False)
    limits = sorted(main.get_xlim(), reverse=plot.x_reversed)
    errors = (np.abs(t.residual) + (0 if t.sigma is None else t.sigma) for t in plot.traces)
    reach = 1.25 * max(1e-6, *(float(error.max(initial=0)) for error in errors))
    main.set(xlim=limits, xticks=[])
    strip.set(xlim=limits, ylim=(-reach, reach))
    mark = float(f"{0.6 * reach:.0e}")
    strip.set_yticks([-mark, 0, mark])
    for axis in (main.yaxis, strip.xaxis):
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    for axes, x_label, y_label in ((main, "", plot.y_label), (strip, plot.x_label, "residual")):
        axes.grid(axis="y")
        label_axes(axes, x_label, y_label)
    return figure


def _dense(main: Axes, strip: Axes, trace: Trace) -> list[tuple[Artist, str]]:
    """A spectrum: a thin fit over a broad measured line."""
    (measured,) = main.plot(trace.x, trace.y, color=GREY, linewidth=3)
    (fitted,) = main.plot(trace.curve_x, trace.curve_y, color=COLOURS[0], linewidth=1)
    strip.plot(trace.x, trace.residual, color=INK, linewidth=0.7)
    return [(measured, "measured"), (fitted, "fit")]


def _points(main: Axes, strip: Axes, trace: Trace, colour: str, marker: str, size: float) -> Artist:
    main.plot(trace.curve_x, trace.curve_y, color=colour, linewidth=1.2)
    for axes, y, scale in ((strip, trace.residual, 0.7), (main, trace.y, 1.0)):
        # One line with gaps draws the error bars several times faster than `errorbar`.
        ends = y[:, None] + np.outer(np.asarray(trace.sigma), [-1, 1, np.nan])
        axes.plot(np.repeat(trace.x, 3), ends.ravel(), color=colour, linewidth=1)
        (points,) = axes.plot(trace.x, y, marker, color=colour, markersize=scale * size, mew=0)
    return points
