"""Charts as SVG, whose text stays text."""

from collections.abc import Sequence
from html import escape

import numpy as np

from acquisition.report.blocks import Chart, printable
from acquisition.report.charts import draw
from acquisition.report.charts.drawing import Drawing, Label, Markers, Outlines, rows_of
from nmrqpt.arrays import Array

_FONTS = "system-ui, 'Segoe UI', Helvetica, Arial, sans-serif"


def svg(charts: Sequence[Chart | Drawing], standalone: bool = False) -> str:
    """Charts, or the drawings that `draw` made of them, as rows of panels.

    Inside HTML, an SVG needs neither a namespace nor a background.
    """
    drawings = [chart if isinstance(chart, Drawing) else draw(chart) for chart in charts]
    parts, width, height = [], 0.0, 0.0
    for row in rows_of(drawings):
        left = 0.0
        for drawing in row:
            markup = "".join(map(_element, drawing.items))
            parts.append(f'<g transform="translate({left:.0f} {height:.0f})">{markup}</g>')
            left += drawing.width
        width, height = max(width, left), height + max(drawing.height for drawing in row)
    title = escape(printable("; ".join(drawing.title for drawing in drawings)))
    namespace = ' xmlns="http://www.w3.org/2000/svg"' if standalone else ""
    paper = '<rect width="100%" height="100%" fill="#fff"/>' if standalone else ""
    return (
        f'<svg{namespace} role="img" aria-label="{title}" width="{width:.0f}" '
        f'height="{height:.0f}" viewBox="0 0 {width:.0f} {height:.0f}" '
        f'stroke-linejoin="round" font-family="{_FONTS}">{paper}{"".join(parts)}</svg>'
    )


def _element(item: Outlines | Markers | Label) -> str:
    match item:
        case Outlines(pieces, stroke, width, fill):
            path = "".join(f"M{_numbers(piece)}{'z' if fill else ''}" for piece in pieces)
            pen = f' stroke="{stroke}" stroke-width="{width:g}"' if stroke else ""
            return f'<path d="{path}" fill="{fill or "none"}"{pen}/>'
        case Markers(points, colour, sides, radius):
            r = round(radius, 1)
            outline = f"m{-r} 0a{r} {r} 0 1 0 {2 * r} 0a{r} {r} 0 1 0 {-2 * r} 0z"
            if sides:
                outline = f"m{_numbers(np.diff(item.corners, axis=0, prepend=0))}z"
            path = "".join(f"M{x:.1f} {y:.1f}{outline}" for x, y in points.tolist())
            return f'<path d="{path}" fill="{colour}"/>'
        case Label(text, x, y, size, colour, anchor, bold, upright):
            options = (
                (f' text-anchor="{anchor}"' if anchor != "start" else "")
                + (' font-weight="bold"' if bold else "")
                + (f' transform="rotate(-90 {x:.1f} {y:.1f})"' if upright else "")
            )
            return (
                f'<text x="{x:.1f}" y="{y + item.baseline:.1f}" font-size="{size:.3g}" '
                f'fill="{colour}"{options}>{escape(printable(text))}</text>'
            )


def _numbers(points: Array) -> str:
    """To a tenth of a point, which is finer than print."""
    return " ".join(f"{value:.1f}" for value in points.ravel().tolist())
