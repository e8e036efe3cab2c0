"""A matrix in colour. What is not known is struck through, and gets no colour."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle
from matplotlib.path import Path

from acquisition.report.blocks import HeatMap
from acquisition.report.charts.style import (
    FAINT,
    INK,
    PANEL_WIDTH,
    axes_at,
    legend,
    panel,
    shortened,
    text_width,
)
from nmrqpt import SIGNIFICANT_SIGMAS
from nmrqpt.arrays import Array

_LEVELS = 20  # on each side of zero; the eye tells no more apart
# Negative is orange and positive is blue, which all common kinds of colour blindness tell apart.
_COLOURS = LinearSegmentedColormap.from_list(
    "signed", ["#a64605", "#f5aa64", "#ffffff", "#7db4dc", "#084b91"], 2 * _LEVELS + 1
)
_GAP, _STRIKE = "#eceef1", "#aab2bc"
_LARGE_WIDTH, _LARGEST_CELL, _SMALLEST_NUMBERED_CELL, _TOP = 680, 64, 34, 26
_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1), (0, 0)]


def draw_heat_map(chart: HeatMap) -> Figure:
    """One panel. Row i and column j of the matrix is the unit square at x = j, y = i."""
    width = _LARGE_WIDTH if chart.large and len(chart.columns) > 3 else PANEL_WIDTH
    size = 11.0 if chart.large else 9.5
    # With three spins there is no room to name every row; the kite's blocks are named instead.
    by_block = bool(chart.kite) and len(chart.rows) > 16
    rows, columns = (
        [name for name, _ in chart.kite] if by_block else [shortened(name, 10) for name in names]
        for names in (chart.rows, chart.columns)
    )
    left, below = (12 + max(text_width(name, size) for name in names) for names in (rows, columns))
    cell = min((width - left - 8) / len(chart.columns), _LARGEST_CELL)
    tall = min(cell, 1.2 * width / len(chart.rows))
    key_top = _TOP + tall * len(chart.rows) + below + 2
    figure = panel(chart.title, width, key_top + 34, left)
    axes = axes_at(figure, left, _TOP, cell * len(chart.columns), tall * len(chart.rows))
    axes.set(xlim=(0, len(chart.columns)), ylim=(len(chart.rows), 0), xticks=[], yticks=[])

    nowhere = np.zeros(chart.values.shape, dtype=bool)
    cancelled = nowhere if chart.cancelled is None else chart.cancelled
    unknown = nowhere if chart.known is None else ~chart.known & ~cancelled
    levels = np.round(_LEVELS * np.clip(chart.values / chart.limit, -1, 1)).astype(int)
    _colour(axes, np.where(unknown | cancelled, 0, levels))
    keys: list[tuple[Artist, str]] = []
    for mask, stroke, ink, label in (
        (unknown, [(0, 1), (1, 0)], _STRIKE, chart.gap),
        (cancelled, [(0.35, 0.5), (0.65, 0.5)], FAINT, "averaged away by the echo"),
    ):
        if mask.any():
            _paint(axes, [_repeated(_SQUARE, mask)], facecolors=_GAP, linewidths=0)
            _paint(axes, [_repeated(stroke, mask)], edgecolors=ink, linewidths=0.7)
            sign = Path((np.array(stroke) - 0.5) * (1, -1))
            keys.append((Line2D([], [], lw=0, marker=sign, markersize=9, mec=ink), label))
    if cell >= _SMALLEST_NUMBERED_CELL:
        _write_values(axes, chart, ~unknown & ~cancelled, cell)

    sizes = np.array([count for _, count in chart.kite])
    starts = np.cumsum(sizes) - sizes
    for start, count in zip(starts, sizes, strict=True):
        outline = Rectangle((start, start), count, count, fill=False, ec=INK, lw=1.6, clip_on=False)
        axes.add_artist(outline)
    # Plain text, since a tick for each name would take most of the chart's time.
    for names, step, upright in ((rows, tall, False), (columns, cell, True)):
        centres = starts + sizes / 2 if by_block else np.arange(len(names)) + 0.5
        every = 1 if by_block else int(np.ceil(size / step))
        for name, centre in list(zip(names, centres, strict=True))[::every]:
            x, y = (centre, len(chart.rows) + 5 / tall) if upright else (-5 / cell, centre)
            angle = 90 if upright else 0
            axes.text(
                x,
                y,
                name,
                size=size,
                ha="right",
                va="center",
                rotation=angle,
                rotation_mode="anchor",
            )
    _colour_scale(axes_at(figure, left, key_top, 123, 10), chart)
    if keys:
        legend(figure, left + 145, key_top, keys, 1)
    return figure


def _repeated(outline: object, mask: Array) -> Path:
    """One path that has the outline in each cell of the mask."""
    corners = np.array(outline)
    codes = [Path.MOVETO] + [Path.LINETO] * (len(corners) - 1)
    vertices = np.argwhere(mask)[:, None, ::-1] + corners
    return Path(vertices.reshape(-1, 2), np.tile(codes, len(vertices)))


def _paint(axes: Axes, paths: list[Path], **style: object) -> None:
    collection = PathCollection(paths, transform=axes.transData, clip_on=False)
    collection.update(style)
    axes.add_collection(collection, autolim=False)


def _colour(axes: Axes, levels: Array) -> None:
    """A path for each colour. One for each cell, as from `pcolormesh`, makes megabytes of SVG."""
    present = np.unique(levels[levels != 0])
    paths = [_repeated(_SQUARE, levels == level) for level in present]
    colours = _COLOURS(present + _LEVELS)
    _paint(axes, paths, facecolors=colours, edgecolors=colours, linewidths=0.3)


def _colour_scale(axes: Axes, chart: HeatMap) -> None:
    count = 2 * _LEVELS + 1
    axes.set(xlim=(0, count), ylim=(1, 0))
    axes.set_axis_off()
    _colour(axes, np.arange(count)[None] - _LEVELS)
    axes.text(0, 2.3, f"−{chart.limit:.2g}", size=10)
    axes.text(count, 2.3, f"{chart.limit:.2g} {chart.unit}".strip(), size=10, ha="right")


def _write_values(axes: Axes, chart: HeatMap, known: Array, cell: float) -> None:
    """Rounded to the error bar, and faint if not significantly different from zero."""
    digits = int(np.clip(2 - np.floor(np.log10(chart.limit)), 0, 9))
    sigmas = np.zeros(known.shape) if chart.sigma is None else chart.sigma
    for i, j in np.argwhere(known):
        value, sigma = chart.values[i, j], sigmas[i, j]
        if max(abs(value), sigma) < 1e-9 * chart.limit:  # zero by symmetry
            continue
        shown = min(digits, max(-int(np.floor(np.log10(sigma))), 0)) if sigma else digits
        text = f"{value:z.{shown}f}".replace("-", "−")
        ink = FAINT if abs(value) < SIGNIFICANT_SIGMAS * sigma else INK
        if abs(value) > 0.68 * chart.limit:  # where the cell is too dark for black
            ink = "white"
        size = min(10.5, (cell - 2) / text_width(text, 1))
        axes.text(j + 0.5, i + 0.5, text, size=size, color=ink, ha="center", va="center")
