"""How a whole divides: shares as bars, and a distribution."""

from itertools import cycle

import numpy as np

from acquisition.report.blocks import Distribution, Shares
from acquisition.report.charts.axes import Axes, span
from acquisition.report.charts.drawing import KEY_SIZE, Drawing, Label, Outlines, box, panel
from acquisition.report.charts.style import (
    COLOURS,
    FAINT,
    INK,
    PANEL_WIDTH,
    RULE,
    WHITE,
    rgb,
    shortened,
    text_width,
)

_SHARES_WIDTH, _BAR, _TOP = 2 * PANEL_WIDTH - 20, 30, 28
# A narrower piece has no room for its number.
_SMALLEST_NUMBERED_PERCENT = 5


def draw_shares(chart: Shares) -> Drawing:
    """A bar for each row, in pieces. A negative share has no length; the table gives it."""
    rows = [shortened(row, 24) for row in chart.rows]
    labels = [shortened(label, 100) for label in chart.parts]
    left, height = 14 + max(text_width(row, 11) for row in rows), _BAR * len(rows)
    width = _SHARES_WIDTH - left - 24
    key_width = 28 + max(text_width(label, KEY_SIZE) for label in labels)
    columns = max(int(width / key_width), 1)
    lines = -(-len(labels) // columns)
    drawing = panel(chart.title, _SHARES_WIDTH, _TOP + height + 32 + 15 * lines, left)
    percent = 100 * np.clip(chart.shares, 0, None)
    ends = np.cumsum(percent, axis=1)
    axes = Axes(drawing, left, _TOP, width, height, (0, max(ends.max(), 100)), (len(rows), 0))
    colours = [colour for colour, _ in zip(cycle(COLOURS), labels[1:])] + [RULE]
    for part, (colour, label) in enumerate(zip(colours, labels, strict=True)):
        ink = WHITE if np.dot(rgb(colour), (0.3, 0.59, 0.11)) < 140 else INK
        for row in np.flatnonzero(percent[:, part]).tolist():
            share, start = percent[row, part], ends[row, part] - percent[row, part]
            drawing.add(
                Outlines([axes.at(*box(start, row + 0.14, share, 0.72).T)], WHITE, 0.8, colour)
            )
            if share >= _SMALLEST_NUMBERED_PERCENT:
                x, y = axes.at(start + share / 2, row + 0.5)
                drawing.add(Label(f"{share:.0f} %", x, y, colour=ink, anchor="middle"))
        x, y = left + key_width * (part % columns), _TOP + height + 34 + 15 * (part // columns)
        drawing.add(Outlines([box(x, y - 4, 12, 8)], fill=colour), Label(label, x + 16, y))
    for row, name in enumerate(rows):
        drawing.add(Label(name, left - 6, _TOP + _BAR * (row + 0.5), 11, INK, "end"))
    drawing.add(Outlines([axes.at(axes.x_range, len(rows))], FAINT, 0.7))
    axes.x_axis("", " %")
    return drawing


def draw_distribution(chart: Distribution) -> Drawing:
    """A filled curve."""
    drawing = panel(chart.title, PANEL_WIDTH, 230, 64)
    heights = 0.0, span([chart.density], 0.05)[1]
    axes = Axes(drawing, 64, _TOP, PANEL_WIDTH - 80, 160, span([chart.x], 0.05), heights)
    axes.y_axis(chart.y_label)
    axes.x_axis(chart.x_label)
    outline = axes.at(np.pad(chart.x, 1, "edge"), np.pad(chart.density, 1))
    drawing.add(Outlines([outline], COLOURS[0], 1.2, COLOURS[-1]))
    return drawing
