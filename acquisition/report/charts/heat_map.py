"""A matrix in colour. What is not known is struck through, and gets no colour."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import groupby

import numpy as np

from acquisition.report.blocks import HeatMap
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

# Orange through white to blue, which all common kinds of colour blindness tell apart.
_STOPS = np.array([(166, 70, 5), (245, 170, 100), (255, 255, 255), (125, 180, 220), (8, 75, 145)])
_LEVELS = 20
_GAP, _STRIKE = "#eceef1", "#aab2bc"
_LARGE_WIDTH, _LARGEST_CELL = 680, 64
_TOP = 26


def draw_heat_map(chart: HeatMap) -> Drawing:
    """One panel."""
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
    right, bottom = left + cell * len(chart.columns), _TOP + tall * len(chart.rows)

    items: list[Shapes | Label] = [
        Label(left, 15, chart.title, 12.5, "start", INK, bold=True),
        *_cells(chart, left, cell, tall),
        Shapes([box(left, _TOP, right - left, bottom - _TOP)], FAINT, width=0.7),
    ]
    sizes = np.array([count for _, count in chart.kite])
    starts = np.cumsum(sizes) - sizes
    outlines = [
        box(left + cell * start, _TOP + tall * start, cell * count, tall * count)
        for start, count in zip(starts, sizes, strict=True)
    ]
    items.append(Shapes(outlines, INK, width=1.6))
    for names, step, upright in ((rows, tall, False), (columns, cell, True)):
        centres = starts + sizes / 2 if by_block else np.arange(len(names)) + 0.5
        every = 1 if by_block else int(np.ceil(size / step))
        for name, centre in list(zip(names, centres * step + size / 3, strict=True))[::every]:
            x, y = (left + centre, bottom + 5) if upright else (left - 5, _TOP + centre)
            items.append(Label(x, y, name, size, "end", upright=upright))
    items += _key(chart, left, bottom + below + 2)
    return Drawing(chart.title, width, bottom + below + 34, items)


def _colour(level: int) -> str:
    places = np.linspace(-_LEVELS, _LEVELS, len(_STOPS))
    return "#" + "".join(f"{round(np.interp(level, places, part)):02x}" for part in _STOPS.T)


def _cells(chart: HeatMap, left: float, cell: float, tall: float) -> Iterator[Shapes | Label]:
    nowhere = np.zeros(chart.values.shape, dtype=bool)
    cancelled = nowhere if chart.cancelled is None else chart.cancelled
    unknown = nowhere if chart.known is None else ~chart.known & ~cancelled
    levels = np.round(_LEVELS * np.clip(chart.values / chart.limit, -1, 1)).astype(int)
    blank = _LEVELS + 1
    runs: dict[int, list[list[Point]]] = defaultdict(list)
    for row, line in enumerate(np.where(unknown | cancelled, blank, levels).tolist()):
        column = 0
        for level, run in groupby(line):
            count = len(list(run))
            if level:
                runs[level].append(box(left + cell * column, _TOP + tall * row, cell * count, tall))
            column += count
    for level, boxes in runs.items():
        yield Shapes(boxes, fill=_GAP if level == blank else _colour(level))

    def corners(mask: Array) -> list[Point]:
        return [(left + cell * j, _TOP + tall * i) for i, j in np.argwhere(mask).tolist()]

    yield _strikes(corners(unknown), cell, tall)
    yield _dashes(corners(cancelled), cell, tall)
    if cell < 34:
        return
    digits = int(np.clip(2 - np.floor(np.log10(chart.limit)), 0, 9))
    for i, j in np.argwhere(~unknown & ~cancelled):
        value, sigma = chart.values[i, j], 0.0 if chart.sigma is None else chart.sigma[i, j]
        shown = min(digits, max(-int(np.floor(np.log10(sigma))), 0)) if sigma else digits
        text = f"{value:z.{shown}f}".replace("-", "−")
        ink = WHITE if abs(levels[i, j]) > 0.68 * _LEVELS else INK
        if abs(value) < 3 * sigma:
            ink = FAINT if ink == INK else ink
        size = min(10.5, (cell - 3) / text_width(text, 1))
        yield Label(left + cell * (j + 0.5), _TOP + tall * (i + 0.5) + 3.5, text, size, colour=ink)


def _strikes(corners: list[Point], width: float, height: float) -> Shapes:
    return Shapes([[(x, y + height), (x + width, y)] for x, y in corners], _STRIKE, width=0.6)


def _dashes(corners: list[Point], width: float, height: float) -> Shapes:
    lines = [[(x + part * width, y + height / 2) for part in (0.35, 0.65)] for x, y in corners]
    return Shapes(lines, FAINT, width=0.9)


def _key(chart: HeatMap, left: float, top: float) -> Iterator[Shapes | Label]:
    step = 3
    length = step * (2 * _LEVELS + 1)
    for k in range(2 * _LEVELS + 1):
        yield Shapes([box(left + step * k, top, length - step * k, 10)], fill=_colour(k - _LEVELS))
    yield Shapes([box(left, top, length, 10)], RULE, width=0.6)
    yield Label(left, top + 23, f"−{chart.limit:.2g}", 10, "start")
    yield Label(left + length, top + 23, f"{chart.limit:.2g} {chart.unit}".strip(), 10, "end")
    x = left + length + 22
    missing = None if chart.known is None else ~chart.known
    for mask, mark, text in (
        (missing, _strikes, chart.gap),
        (chart.cancelled, _dashes, "averaged away by the echo"),
    ):
        if mask is not None and mask.any():
            yield Shapes([box(x, top - 1, 12, 12)], fill=_GAP)
            yield mark([(x, top - 1)], 12, 12)
            yield Label(x + 17, top + 9, text, 10, "start")
            top += 15
