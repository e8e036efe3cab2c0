"""One long table with a row for each value, unrounded, for spreadsheets and scripts."""

import csv
import io
from collections.abc import Iterator

import numpy as np

from acquisition.report.blocks import (
    Alert,
    Block,
    Cell,
    Chart,
    Distribution,
    Document,
    Figure,
    HeatMap,
    Listing,
    Number,
    Plot,
    Shares,
    Spectrum,
    Table,
    Text,
    Verdict,
    printable,
)

_COLUMNS = ("section", "table", "row", "column", "x", "value", "sigma", "unit", "text")
Row = dict[str, str | float | None]


def render(document: Document) -> str:
    """It begins with a byte-order mark, without which Excel misreads ± and Greek."""
    stream = io.StringIO()
    writer = csv.DictWriter(stream, _COLUMNS)
    writer.writeheader()
    rows: list[Row] = [
        {"table": "Title", "text": document.title},
        {"table": "Byline", "text": document.byline},
    ]
    for section in document.sections:
        rows += ({"section": section.name, **row} for b in section.blocks for row in _rows(b))
    writer.writerows({key: _inert(cell) for key, cell in row.items()} for row in rows)
    return "\ufeff" + stream.getvalue()


def _inert(cell: str | float | None) -> str | float | None:
    """A spreadsheet runs text that begins like a formula, unless an apostrophe comes first."""
    if not isinstance(cell, str):
        return cell if cell is None else float(cell)
    text = printable(cell)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _rows(block: Block) -> Iterator[Row]:
    match block:
        case Verdict():
            yield {"table": "Verdict", "text": str(block)}
        case Text(text):
            yield {"table": "Note", "text": text}
        case Alert(label, text):
            yield {"table": "Warning", "row": label, "text": text}
        case Listing(title, text):
            for line in text.splitlines():
                yield {"table": title, "text": line}
        case Table(title, columns, rows, _, keys):
            for row in rows:
                name = ", ".join(map(str, row[:keys]))
                for column, cell in zip(columns[keys:], row[keys:], strict=True):
                    if cell != "":
                        yield {"table": title, "row": name, "column": column, **_value(cell)}
        case Figure(charts):
            for chart in charts:
                yield from ({"table": chart.title, **entry} for entry in _numbers(chart))


def _numbers(chart: Chart) -> Iterator[Row]:
    match chart:
        case Plot():
            yield from _points(chart)
        case HeatMap():
            yield from _entries(chart)
        case Distribution():
            for x, density in zip(chart.x, chart.density, strict=True):
                yield {"column": chart.y_label, "x": x, "value": density}
        case Shares() | Spectrum():
            pass  # a table has the shares with their error bars, and arrays.npz the spectrum


def _value(cell: Cell) -> Row:
    if isinstance(cell, Number) and cell.determined:
        return {"value": cell.value, "sigma": cell.sigma, "unit": cell.unit}
    return {"text": str(cell)}


def _points(plot: Plot) -> Iterator[Row]:
    for trace in plot.traces:
        for k, x in enumerate(trace.x):
            place: Row = {"row": trace.label, "x": x}
            sigma = None if trace.sigma is None else trace.sigma[k]
            yield {**place, "column": "measured", "value": trace.y[k], "sigma": sigma}
            yield {**place, "column": "model", "value": trace.y[k] - trace.residual[k]}


def _entries(chart: HeatMap) -> Iterator[Row]:
    for (i, j), value in np.ndenumerate(chart.values):
        sigma = None if chart.sigma is None else float(chart.sigma[i, j])
        cell: Cell = Number(value, sigma, chart.unit)
        if chart.known is not None and not chart.known[i, j]:
            cell = chart.gap
        yield {"row": chart.rows[i], "column": chart.columns[j], **_value(cell)}
