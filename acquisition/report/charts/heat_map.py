"""A matrix in colour. What is not known is struck through, and gets no colour."""

import numpy as np

from acquisition.report.blocks import HeatMap
from acquisition.report.charts.axes import Axes
from acquisition.report.charts.drawing import Drawing, Label, Outlines, box, panel
from acquisition.report.charts.style import (
    FAINT,
    INK,
    PANEL_WIDTH,
    WHITE,
    rgb,
    shortened,
    text_width,
)
from nmrqpt import SIGNIFICANT_SIGMAS
from nmrqpt.arrays import Array

_LEVELS = 20  # on each side of zero; the eye tells no more apart
# Negative is orange and positive is blue, which all common kinds of colour blindness tell apart.
_SCALE = ("#a64605", "#f5aa64", WHITE, "#7db4dc", "#084b91")
_GAP, _STRIKE = "#eceef1", "#aab2bc"
_LARGE_WIDTH, _LARGEST_CELL, _SMALLEST_NUMBERED_CELL, _TOP = 680, 64, 34, 26
_SQUARE = box(0, 0, 1, 1)[:4]


def draw_heat_map(chart: HeatMap) -> Drawing:
    """One panel. Row i and column j of the matrix is the unit square at x = j, y = i."""
    across, down = len(chart.columns), len(chart.rows)
    width = _LARGE_WIDTH if chart.large and across > 3 else PANEL_WIDTH
    size = 11.0 if chart.large else 9.5
    # With three spins there is no room to name every row; the kite's blocks are named instead.
    by_block = bool(chart.kite) and down > 16
    rows, columns = (
        [name for name, _ in chart.kite] if by_block else [shortened(name, 10) for name in names]
        for names in (chart.rows, chart.columns)
    )
    left, below = (12 + max(text_width(name, size) for name in names) for names in (rows, columns))
    cell = min((width - left - 8) / across, _LARGEST_CELL)
    tall = min(cell, 1.2 * width / down)
    bottom = _TOP + tall * down
    key_top = bottom + below + 2
    drawing = panel(chart.title, width, key_top + 34, left)
    axes = Axes(drawing, left, _TOP, cell * across, tall * down, (0, across), (down, 0))

    nowhere = np.zeros(chart.values.shape, dtype=bool)
    cancelled = nowhere if chart.cancelled is None else chart.cancelled
    unknown = nowhere if chart.known is None else ~chart.known & ~cancelled
    shares = np.where(unknown | cancelled, 0, chart.values / chart.limit)
    _colour(axes, np.round(_LEVELS * np.clip(shares, -1, 1)).astype(int))
    key_y = key_top
    for mask, stroke, ink, label in (
        (unknown, np.array([(0, 1), (1, 0)]), _STRIKE, chart.gap),
        (cancelled, np.array([(0.35, 0.5), (0.65, 0.5)]), FAINT, "averaged away by the echo"),
    ):
        if mask.any():
            key = Axes(drawing, left + 145, key_y, 10, 10, (0, 1), (1, 0))
            for place, cells in ((axes, mask), (key, np.ones((1, 1)))):
                drawing.add(Outlines(_in_cells(place, _SQUARE, cells), fill=_GAP))
                drawing.add(Outlines(_in_cells(place, stroke, cells), ink, 0.7))
            drawing.add(Label(label, left + 160, key_y + 5))
            key_y += 15
    drawing.add(Outlines([box(left, _TOP, axes.width, axes.height)], FAINT, 0.7))
    if cell >= _SMALLEST_NUMBERED_CELL:
        _write_values(axes, chart, ~unknown & ~cancelled, cell)

    sizes = np.array([count for _, count in chart.kite])
    starts = np.cumsum(sizes) - sizes
    for start, count in zip(starts, sizes, strict=True):
        drawing.add(Outlines([axes.at(*box(start, start, count, count).T)], INK, 1.6))
    for names, step, upright in ((rows, tall, False), (columns, cell, True)):
        centres = starts + sizes / 2 if by_block else np.arange(len(names)) + 0.5
        every = 1 if by_block else int(np.ceil(size / step))
        for name, centre in list(zip(names, centres * step, strict=True))[::every]:
            x, y = (left + centre, bottom + 5) if upright else (left - 5, _TOP + centre)
            drawing.add(Label(name, x, y, size, anchor="end", upright=upright))
    _colour_scale(drawing, left, key_top, chart)
    return drawing


def _in_cells(axes: Axes, outline: Array, mask: Array) -> Array:
    """(cells, k, 2): the outline (k, 2) of a unit square, in each cell of the mask."""
    corners = np.argwhere(mask)[:, None, ::-1] + outline
    return axes.at(corners[..., 0], corners[..., 1])


def _colour(axes: Axes, levels: Array) -> None:
    """One shape for each colour. One for each cell would make megabytes of SVG."""
    anchors, parts = np.linspace(-_LEVELS, _LEVELS, len(_SCALE)), np.array([*map(rgb, _SCALE)]).T
    for level in np.unique(levels[levels != 0]):
        colour = "#" + bytes(round(np.interp(level, anchors, part)) for part in parts).hex()
        axes.drawing.add(Outlines(_in_cells(axes, _SQUARE, levels == level), colour, 0.3, colour))


def _colour_scale(drawing: Drawing, left: float, top: float, chart: HeatMap) -> None:
    count = 2 * _LEVELS + 1
    axes = Axes(drawing, left, top, 3 * count, 10, (0, count), (1, 0))
    _colour(axes, np.arange(count)[None] - _LEVELS)
    highest = f"{chart.limit:.2g} {chart.unit}".strip()
    drawing.add(
        Label(f"−{chart.limit:.2g}", left, top + 20, 10),
        Label(highest, left + axes.width, top + 20, 10, anchor="end"),
    )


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
            ink = WHITE
        x, y = axes.at(j + 0.5, i + 0.5)
        size = min(10.5, (cell - 2) / text_width(text, 1))
        axes.drawing.add(Label(text, x, y, size, ink, "middle"))
