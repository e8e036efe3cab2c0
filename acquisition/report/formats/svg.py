"""Charts as SVG. Importing this imports Matplotlib."""

import io
import re
from collections.abc import Sequence
from html import escape

import matplotlib
from matplotlib.backends.backend_svg import RendererSVG
from matplotlib.figure import Figure

from acquisition.report.blocks import Chart, printable
from acquisition.report.charts import draw
from acquisition.report.charts.style import styled

_FONTS = "system-ui, 'Segoe UI', Helvetica, Arial, sans-serif"


def svg(charts: Sequence[Chart | Figure], standalone: bool = False) -> str:
    """Charts, or the figures that `draw` made of them, as panels two to a row.

    Inside HTML, an SVG needs neither a namespace nor a background.
    """
    parts, width, height = [], 0.0, 0.0
    for first in range(0, len(charts), 2):
        row, left = [_panel(chart) for chart in charts[first : first + 2]], 0.0
        for markup, across, _ in row:
            parts.append(f'<g transform="translate({left:.0f} {height:.0f})">{markup}</g>')
            left += across
        width, height = max(width, left), height + max(down for _, _, down in row)
    title = escape(printable("; ".join(map(_title, charts))))
    namespace = ' xmlns="http://www.w3.org/2000/svg"' if standalone else ""
    paper = '<rect width="100%" height="100%" fill="#fff"/>' if standalone else ""
    return (
        f'<svg{namespace} role="img" aria-label="{title}" width="{width:.0f}" '
        f'height="{height:.0f}" viewBox="0 0 {width:.0f} {height:.0f}" '
        f'stroke-linejoin="round" font-family="{_FONTS}">{paper}{"".join(parts)}</svg>'
    )


def _title(chart: Chart | Figure) -> str:
    return str(chart.get_label()) if isinstance(chart, Figure) else chart.title


def _panel(chart: Chart | Figure) -> tuple[str, float, float]:
    """Matplotlib's SVG of one chart, made fit to share a page with others; its width and height."""
    stream = io.StringIO()
    with styled():
        figure = chart if isinstance(chart, Figure) else draw(chart)
        matplotlib.rcParams["svg.hashsalt"] = printable(_title(chart))  # repeatable ids of its own
        width, height = map(float, figure.bbox.size)
        renderer = RendererSVG(width, height, stream)  # type: ignore[no-untyped-call]
        figure.draw(renderer)
        renderer.finalize()  # type: ignore[no-untyped-call]
    # What comes before the first group is a header, and a style sheet that would act on the page.
    markup = stream.getvalue().partition("</defs>")[2].rpartition("</svg>")[0]
    return re.sub(r"<[^>]*>\s*(?=<)|<[^>]*>", _compact, markup.strip()), width, height


def _compact(tag: re.Match[str]) -> str:
    """Without group ids, which each figure repeats, or the font, and with positions to 0.01 px."""
    text = re.sub(r'^<g id="[^"]*"', "<g", " ".join(tag[0].split()))
    text = re.sub(r"(\.\d\d)\d+", r"\1", text)
    text = re.sub(r' transform="rotate\(-0 [^"]*"', "", text).replace("xlink:href", "href")
    # Before 3.10, Matplotlib gives the font in one property with its size, which has to stay.
    return text.replace("; font-family: 'DejaVu Sans'", "").replace("'DejaVu Sans'", _FONTS)
