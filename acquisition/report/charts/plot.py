"""Points over curves, with their residuals in a strip below."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from acquisition.report.blocks import Plot, Series
from acquisition.report.charts.drawing import (
    FAINT,
    INK,
    PANEL_WIDTH,
    RULE,
    WHITE,
    Drawing,
    Label,
    Point,
    Shapes,
    box,
    shortened,
    text_width,
)
from nmrqpt.arrays import Array

# Okabe and Ito's colours. Each has its own marker, as (corners, turn, radius), for print in grey.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
_MARKERS = ((12, 0, 4.4), (4, 45, 3.9), (3, 30, 4.0), (4, 0, 3.6), (3, 90, 4.0), (5, 54, 3.4))
_TRACE = "#9aa5b1"
_LEFT, _RIGHT, _HEIGHT = 64, PANEL_WIDTH - 16, 318
_TOP, _BOTTOM, _STRIP_TOP, _STRIP_BOTTOM = 46, 216, 226, 278


@dataclass(frozen=True)
class _Axis:
    """Values from low to high lie on pixels from start to end."""

    low: float
    high: float
    start: float
    end: float

    def __call__(self, values: Array | float) -> Array:
        share = (np.asarray(values) - self.low) / (self.high - self.low)
        return np.asarray(self.start + share * (self.end - self.start))

    def ticks(self, most: int) -> list[tuple[float, str]]:
        least = (self.high - self.low) / most
        power = 10.0 ** math.floor(math.log10(least))
        step = next(m * power for m in (1, 2, 5, 10) if m * power >= least)
        digits = max(-math.floor(math.log10(step) + 1e-9), 0)
        steps = range(math.ceil(self.low / step), math.floor(self.high / step) + 1)
        return [(float(self(k * step)), f"{k * step:.{digits}f}".replace("-", "−")) for k in steps]


def draw_plot(plot: Plot) -> Drawing:
    """One panel."""
    series = plot.series
    ends = (_RIGHT, _LEFT) if plot.x_reversed else (_LEFT, _RIGHT)
    x = _Axis(*_span([part for s in series for part in (s.x, s.curve_x)], 0.03), *ends)
    heights = [np.array(plot.y_range or []), *(part for s in series for part in (s.y, s.curve_y))]
    heights += [s.y + sign * s.sigma for s in series if s.sigma is not None for sign in (-1, 1)]
    y = _Axis(*_span(heights, 0.06), _BOTTOM, _TOP)
    widest = max(np.max(np.abs(s.residual) + (0 if s.sigma is None else s.sigma)) for s in series)
    reach = 1.25 * max(float(widest), 1e-6)
    strip = _Axis(-reach, reach, _STRIP_BOTTOM, _STRIP_TOP)

    items: list[Shapes | Label] = [
        Label(_LEFT, 15, shortened(plot.title, 44), 12.5, "start", INK, bold=True),
        Label((_LEFT + _RIGHT) / 2, _HEIGHT - 8, plot.x_label),
        Label(12, (_TOP + _BOTTOM) / 2, plot.y_label, upright=True),
        Label(12, (_STRIP_TOP + _STRIP_BOTTOM) / 2, "residual", upright=True),
        *_frame(x, y, strip),
    ]
    left = float(_LEFT)
    for index, one in enumerate(series):
        items += _marks(one, index, x, y, strip)
        if one.sigma is None:
            keys = [("measured", _TRACE, 3.0), ("fit", _COLOURS[0], 1.2)]
            for text, colour, width in keys:
                items.append(Shapes([[(left, 32), (left + 14, 32)]], colour, width=width))
                items.append(Label(left + 19, 36, text, anchor="start"))
                left += 32 + text_width(text, 11)
        else:
            text = shortened(one.label, 50 // len(series) - 3)
            items.append(_markers([(left + 4, 32)], index))
            items.append(Label(left + 12, 36, text, anchor="start"))
            left += 22 + text_width(text, 11)
    return Drawing(plot.title, PANEL_WIDTH, _HEIGHT, items)


def _span(parts: list[Array], margin: float) -> tuple[float, float]:
    values = np.concatenate(parts)
    room = margin * float(np.ptp(values)) or 1.0
    return float(values.min()) - room, float(values.max()) + room


def _frame(x: _Axis, y: _Axis, strip: _Axis) -> Iterator[Shapes | Label]:
    across, up = x.ticks(6), y.ticks(6)
    power = 10.0 ** math.floor(math.log10(0.8 * strip.high))
    mark = math.floor(0.8 * strip.high / power) * power
    up += [(float(strip(value)), f"{value:.1g}".replace("-", "−")) for value in (-mark, 0, mark)]
    yield Shapes([[(_LEFT, level), (_RIGHT, level)] for level, _ in up], RULE, width=0.6)
    bands = ((_TOP, _BOTTOM), (_STRIP_TOP, _STRIP_BOTTOM))
    lines = [box(_LEFT, top, _RIGHT - _LEFT, bottom - top) for top, bottom in bands]
    lines += [[(place, bottom), (place, bottom + 3)] for place, _ in across for _, bottom in bands]
    yield Shapes(lines, FAINT, width=0.7)
    yield from (Label(place, _STRIP_BOTTOM + 15, text, 10.5) for place, text in across)
    yield from (Label(_LEFT - 4, level + 3.5, text, 10, "end") for level, text in up)


def _marks(series: Series, index: int, x: _Axis, y: _Axis, strip: _Axis) -> Iterator[Shapes]:
    colour, places = _COLOURS[index % len(_COLOURS)], x(series.x)
    curve = _points(x(series.curve_x), y(series.curve_y))
    if series.sigma is None:
        yield Shapes([_points(places, y(series.y))], _TRACE, width=3.0)
        yield Shapes([curve], colour, width=1.0)
        yield Shapes([_points(places, strip(series.residual))], INK, width=0.7)
        return
    yield Shapes([curve], colour, width=1.3)
    for axis, values in ((y, series.y), (strip, series.residual)):
        low, high = (_points(places, axis(values + sign * series.sigma)) for sign in (-1, 1))
        yield Shapes(list(zip(low, high, strict=True)), colour)
        yield _markers(_points(places, axis(values)), index, 1.0 if axis is y else 0.7)


def _points(x: Array, y: Array) -> list[Point]:
    return list(zip(x.tolist(), y.tolist(), strict=True))


def _markers(centres: list[Point], index: int, scale: float = 1.0) -> Shapes:
    """Later series are smaller, so that points which coincide can all be seen."""
    corners, turn_deg, radius = _MARKERS[index % len(_MARKERS)]
    angles = np.radians(turn_deg + np.arange(corners) * 360 / corners)
    dx, dy = scale * radius * np.cos(angles), scale * radius * np.sin(angles)
    outlines = [_points(x + dx, y + dy) for x, y in centres]
    return Shapes(outlines, WHITE, _COLOURS[index % len(_COLOURS)], 0.5)
