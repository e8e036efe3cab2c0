"""Drawings as SVG."""

from collections.abc import Sequence
from html import escape

from acquisition.report.blocks import printable
from acquisition.report.charts.drawing import Drawing, Label, Shapes

_FONT = "system-ui, 'Segoe UI', Helvetica, Arial, sans-serif"


def svg(drawings: Sequence[Drawing], standalone: bool = False) -> str:
    """Panels, two to a row. Inside HTML, an SVG needs neither a namespace nor a background."""
    parts, width, height = [], 0.0, 0.0
    for first in range(0, len(drawings), 2):
        row, left = drawings[first : first + 2], 0.0
        for drawing in row:
            items = (_label(i) if isinstance(i, Label) else _shapes(i) for i in drawing.items)
            parts.append(f'<g transform="translate({left:.0f} {height:.0f})">{"".join(items)}</g>')
            left += drawing.width
        width, height = max(width, left), height + max(drawing.height for drawing in row)
    title = escape(printable("; ".join(drawing.title for drawing in drawings)))
    namespace = ' xmlns="http://www.w3.org/2000/svg"' * standalone
    paper = '<rect width="100%" height="100%" fill="#fff"/>' * standalone
    return (
        f'<svg{namespace} role="img" aria-label="{title}" width="{width:.0f}" '
        f'height="{height:.0f}" viewBox="0 0 {width:.0f} {height:.0f}" font-family="{_FONT}" '
        f'stroke-linejoin="round">{paper}{"".join(parts)}</svg>'
    )


def _shapes(shapes: Shapes) -> str:
    if not shapes.outlines:
        return ""
    path = "".join(
        "M" + " ".join(f"{x:.1f},{y:.1f}" for x, y in outline) + "z" * bool(shapes.fill)
        for outline in shapes.outlines
    )
    edge = (
        f'stroke="{shapes.stroke}" stroke-width="{shapes.width}"'
        if shapes.stroke
        else 'shape-rendering="crispEdges"'
    )
    return f'<path d="{path}" fill="{shapes.fill or "none"}" {edge}/>'


def _label(label: Label) -> str:
    turn = f' transform="rotate(-90 {label.x:.1f} {label.y:.1f})"' * label.upright
    weight = ' font-weight="600"' * label.bold
    return (
        f'<text x="{label.x:.1f}" y="{label.y:.1f}" font-size="{label.size:.3g}" '
        f'text-anchor="{label.anchor}" fill="{label.colour}"{turn}{weight}>'
        f"{escape(printable(label.text))}</text>"
    )
