"""Matplotlib's figures on ReportLab's pages, as vectors and in the pages' own fonts."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from matplotlib.backend_bases import GraphicsContextBase, RendererBase
from matplotlib.font_manager import FontProperties
from matplotlib.path import Path
from matplotlib.transforms import Transform
from reportlab.pdfbase.pdfmetrics import stringWidth
from reportlab.pdfgen.canvas import Canvas
from reportlab.platypus import Flowable

from acquisition.report.blocks import Chart
from acquisition.report.charts import draw
from acquisition.report.charts.style import PANEL_WIDTH, styled
from acquisition.report.formats.pdf_fonts import BOLD, PLAIN, covered

_GAP_ABOVE = 6
_FILL_NON_ZERO = 1  # the winding rule that Matplotlib assumes


class Panels(Flowable):
    """A row of charts, scaled so that two ordinary ones fill `width`."""

    def __init__(self, charts: Sequence[Chart], width: float) -> None:
        super().__init__()
        with styled():
            self.figures = [draw(chart) for chart in charts]
        self.width, self.scale = width, width / (2 * PANEL_WIDTH)
        self.height = _GAP_ABOVE + self.scale * max(f.bbox.height for f in self.figures)

    def draw(self) -> None:
        self.canv.translate(0, self.height - _GAP_ABOVE)
        self.canv.scale(self.scale, self.scale)
        for figure in self.figures:
            self.canv.translate(0, -figure.bbox.height)
            with styled():
                figure.draw(_Renderer(self.canv))
            self.canv.translate(figure.bbox.width, figure.bbox.height)


class _Renderer(RendererBase):
    """The least that Matplotlib asks of a backend. It makes markers and collections from paths."""

    def __init__(self, canvas: Canvas) -> None:
        super().__init__()
        self.canvas = canvas

    def flipy(self) -> bool:
        return False

    def draw_path(
        self, gc: GraphicsContextBase, path: Path, transform: Transform, rgbFace: Any = None
    ) -> None:
        outline = self.canvas.beginPath()
        steps = {Path.MOVETO: outline.moveTo, Path.LINETO: outline.lineTo}
        segments = list(path.iter_segments(transform, simplify=rgbFace is None, curves=False))
        if not segments:
            return
        for point, code in segments:
            if code == Path.CLOSEPOLY:
                outline.close()
            else:
                steps[code](*point)
        stroke = gc.get_linewidth() > 0 and gc.get_rgb()[3] > 0
        with self._saved() as canvas:
            canvas.setLineWidth(gc.get_linewidth())
            canvas.setLineJoin(1)
            canvas.setStrokeColorRGB(*gc.get_rgb()[:3])
            if rgbFace is not None:
                canvas.setFillColorRGB(*rgbFace[:3])
            canvas.drawPath(outline, stroke, rgbFace is not None, _FILL_NON_ZERO)

    def draw_text(
        self,
        gc: GraphicsContextBase,
        x: float,
        y: float,
        s: str,
        prop: FontProperties,
        angle: float,
        ismath: object = False,
        mtext: object = None,
    ) -> None:
        font = _font(prop)
        text = covered(s, font)
        with self._saved() as canvas:
            canvas.translate(x, y)
            canvas.rotate(angle)
            canvas.setFont(font, prop.get_size_in_points())
            canvas.setFillColorRGB(*gc.get_rgb()[:3])
            canvas.drawString(0, 0, text)

    def get_text_width_height_descent(
        self, s: str, prop: FontProperties, ismath: object
    ) -> tuple[float, float, float]:
        """Every line counts as reaching from DejaVu's descenders to its ascenders."""
        font, size = _font(prop), prop.get_size_in_points()
        return stringWidth(covered(s, font), font, size), 0.97 * size, 0.21 * size

    @contextmanager
    def _saved(self) -> Iterator[Canvas]:
        self.canvas.saveState()
        yield self.canvas
        self.canvas.restoreState()


def _font(properties: FontProperties) -> str:
    return BOLD if properties.get_weight() == "bold" else PLAIN
