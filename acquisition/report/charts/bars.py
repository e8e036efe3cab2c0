"""How a whole divides: shares as bars, and a distribution."""

from itertools import cycle

import numpy as np
from matplotlib.artist import Artist
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from acquisition.report.blocks import Distribution, Shares
from acquisition.report.charts.style import (
    COLOURS,
    INK,
    PANEL_WIDTH,
    RULE,
    axes_at,
    label_axes,
    legend,
    panel,
    shortened,
    text_width,
)

_SHARES_WIDTH, _BAR, _TOP = 2 * PANEL_WIDTH - 20, 30, 28
# A narrower piece has no room for its number.
_SMALLEST_NUMBERED = 0.05


def draw_shares(chart: Shares) -> Figure:
    """A bar for each row, in pieces. A negative share has no length; the table gives it."""
    rows = [shortened(row, 24) for row in chart.rows]
    labels = [shortened(label, 100) for label in chart.parts]
    left, height = 14 + max(text_width(row, 11) for row in rows), _BAR * len(rows)
    width = _SHARES_WIDTH - left - 24
    columns = max(int(width / (28 + max(text_width(label, 10.5) for label in labels))), 1)
    lines = -(-len(labels) // columns)
    figure = panel(chart.title, _SHARES_WIDTH, _TOP + height + 32 + 15 * lines, left)
    axes = axes_at(figure, left, _TOP, width, height)
    shares = np.clip(chart.shares, 0, None)
    starts = np.cumsum(shares, axis=1) - shares
    colours = [colour for colour, _ in zip(cycle(COLOURS), labels[1:])] + [RULE]
    entries: list[tuple[Artist, str]] = []
    for share, start, colour, label in zip(shares.T, starts.T, colours, labels, strict=True):
        bars = axes.barh(range(len(rows)), share, 0.72, start, color=colour, ec="white", lw=0.8)
        entries.append((bars[0], label))
        ink = "white" if np.dot(to_rgb(colour), (0.3, 0.59, 0.11)) < 0.55 else INK
        for row in np.flatnonzero(share >= _SMALLEST_NUMBERED).tolist():
            middle, text = start[row] + share[row] / 2, f"{100 * share[row]:.0f} %"
            axes.text(middle, row, text, color=ink, ha="center", va="center")
    axes.set(xlim=(0, max(shares.sum(axis=1).max(), 1)), ylim=(len(rows) - 0.5, -0.5))
    axes.set_yticks(range(len(rows)), rows, size=11, color=INK)
    axes.xaxis.set_major_formatter(PercentFormatter(1, 0, " %"))
    axes.spines[["left", "right", "top"]].set_visible(False)
    legend(figure, left, _TOP + height + 28, entries, columns)
    return figure


def draw_distribution(chart: Distribution) -> Figure:
    """A filled curve."""
    figure = panel(chart.title, PANEL_WIDTH, 230, 64)
    axes = axes_at(figure, 64, _TOP, PANEL_WIDTH - 80, 160)
    axes.fill_between(chart.x, chart.density, fc=COLOURS[-1], ec=COLOURS[0], lw=1.2, zorder=2)
    axes.set_ylim(bottom=0)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    axes.grid(axis="y")
    label_axes(axes, chart.x_label, chart.y_label)
    return figure
