"""Points over curves, with their residuals in a strip below."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from acquisition.report.blocks import Plot, Trace
from acquisition.report.charts.axes import Axes, span
from acquisition.report.charts.drawing import KEY_SIZE, Drawing, Label, Markers, Outlines, panel
from acquisition.report.charts.style import COLOURS, GREY, INK, PANEL_WIDTH, shortened, text_width
from nmrqpt.arrays import Array

# Each colour has its own marker, for print in grey: its sides and its radius. The second is smaller
# than the first, so that two spins with the same points can both be seen.
_MARKERS = ((0, 3.7), (4, 3.1), (3, 3.8), (5, 3.2), (6, 2.6), (0, 2.0))
_LEFT, _LINE = 64, 14
# A panel's width, and the heights of its plot and of its strip.
_ORDINARY, _SMALL = (PANEL_WIDTH, 170, 52), (276, 104, 40)
# Beyond this many points in a panel, markers of full size would hide the curves.
_CROWDED = 40


def draw_plot(plot: Plot) -> Drawing:
    """One panel."""
    full_width, height, strip_height = _SMALL if plot.small else _ORDINARY
    width, traces = full_width - _LEFT - 14, plot.traces
    dense = any(trace.sigma is None for trace in traces)
    names = ["measured", "fit"] if dense else [shortened(trace.label, 22) for trace in traces]
    keys = _key_places(names, width, 29 + _LINE * bool(plot.subtitle))
    top = keys[:, 1].max(initial=29) + 11
    drawing = panel(plot.title, full_width, top + height + strip_height + 46, _LEFT)
    if plot.subtitle:
        drawing.add(Label(shortened(plot.subtitle, int(width / text_width(" ", 9))), _LEFT, 27))

    bars = [0 if trace.sigma is None else trace.sigma for trace in traces]
    low, high = span([(), *(x for trace in traces for x in (trace.x, trace.curve_x))], 0.03)
    x_range = (high, low) if plot.x_reversed else (low, high)
    ends = [t.y + sign * bar for t, bar in zip(traces, bars, strict=True) for sign in (-1, 1)]
    y_range = span([*ends, *(trace.curve_y for trace in traces), plot.y_range or ()], 0.06)
    misses = [np.abs(trace.residual) + bar for trace, bar in zip(traces, bars, strict=True)]
    reach = 1.25 * span([*misses, [0, 1e-6]], 0)[1]
    main = Axes(drawing, _LEFT, top, width, height, x_range, y_range)
    strip = replace(main, top=top + height + 9, height=strip_height, y_range=(-reach, reach))
    mark = float(f"{0.6 * reach:.0e}")
    main.y_axis(plot.y_label)
    strip.y_axis("residual", [-mark, 0, mark])
    strip.x_axis(plot.x_label)

    scale = 0.7 if plot.small or sum(len(trace.x) for trace in traces) > _CROWDED else 1.0
    for place, trace in enumerate(traces):
        if dense:
            _spectrum(main, strip, trace, keys)
        else:
            look = (place if trace.spin is None else trace.spin) % len(COLOURS)
            sides, radius = _MARKERS[look]
            key = Markers(keys[place : place + 1], COLOURS[look], sides, scale * radius)
            _points(main, strip, trace, key)
    drawing.add(*(Label(name, x + 9, y) for name, (x, y) in zip(names, keys, strict=True)))
    return drawing


def _key_places(names: Sequence[str], width: float, y: float) -> Array:
    """(names, 2): the centre of each name's symbol, in as many lines as they need."""
    places, x = [], 0.0
    for name in names:
        needed = 24 + text_width(name, KEY_SIZE)
        if x and x + needed > width + 14:
            x, y = 0, y + _LINE
        places.append((_LEFT + 5 + x, y))
        x += needed
    return np.reshape(places, (-1, 2))


def _spectrum(main: Axes, strip: Axes, trace: Trace, keys: Array) -> None:
    """A thin fit over a broad measured line."""
    measured, fitted = keys[:, None] + np.array([(-5, 0), (5, 0)])
    main.drawing.add(
        Outlines([*_pieces(main, trace.x, trace.y), measured], GREY, 3),
        Outlines([*_pieces(main, trace.curve_x, trace.curve_y), fitted], COLOURS[0], 1),
        Outlines(_pieces(strip, trace.x, trace.residual), INK, 0.7),
    )


def _points(main: Axes, strip: Axes, trace: Trace, key: Markers) -> None:
    main.drawing.add(Outlines(_pieces(main, trace.curve_x, trace.curve_y), key.colour, 1.2))
    for axes, y, scale in ((main, trace.y, 1.0), (strip, trace.residual, 0.7)):
        shown = np.isfinite(y)
        x, ends = trace.x[shown], (y[:, None] + np.outer(np.asarray(trace.sigma), [-1, 1]))[shown]
        points = replace(key, points=axes.at(x, y[shown]), radius=scale * key.radius)
        main.drawing.add(Outlines(axes.at(x[:, None], ends), key.colour), points)
    main.drawing.add(key)


def _pieces(axes: Axes, x: Array, y: Array) -> list[Array]:
    """A curve, parted where it is NaN."""
    points = axes.at(x, y)
    finite = np.isfinite(x + y)
    runs = np.split(np.arange(len(points)), np.flatnonzero(~finite))
    return [thinned(points[run[finite[run]]], axes.width) for run in runs if finite[run].any()]


def thinned(points: Array, width: float) -> Array:
    """Of the points that share half a pixel, the highest and the lowest: no peak is lost."""
    each = int(len(points) / (2 * width))
    if each < 3:
        return points
    heights = np.pad(points[:, 1], (0, -len(points) % each), "edge").reshape(-1, each)
    extremes = each * np.arange(len(heights)) + [heights.argmin(axis=1), heights.argmax(axis=1)]
    return np.asarray(points[np.union1d(extremes, [0, len(points) - 1])])
