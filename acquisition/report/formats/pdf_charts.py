"""Charts on ReportLab's pages, as vectors and in the pages' own fonts."""

import io
from collections.abc import Sequence

from reportlab.lib.colors import HexColor
from reportlab.pdfgen.canvas import Canvas
from reportlab.platypus import Flowable

from acquisition.report.blocks import printable
from acquisition.report.charts.drawing import Drawing, Label, Markers, Outlines
from acquisition.report.charts.style import PANEL_WIDTH
from acquisition.report.formats.pdf_fonts import BOLD, PLAIN, covered

_GAP_ABOVE = 6
_FILL_NON_ZERO = 1  # as in SVG, so that markers that overlap leave no hole


class Panels(Flowable):
    """A row of drawings, scaled so that two ordinary ones fill `width`."""

    def __init__(self, drawings: Sequence[Drawing], width: float) -> None:
        super().__init__()
        self.drawings, self.width, self.scale = drawings, width, width / (2 * PANEL_WIDTH)
        self.height = _GAP_ABOVE + self.scale * max(drawing.height for drawing in drawings)

    def draw(self) -> None:
        self.canv.translate(0, self.height - _GAP_ABOVE)
        self.canv.scale(self.scale, self.scale)
        for drawing in self.drawings:
            _paint(self.canv, drawing)
            self.canv.translate(drawing.width, 0)


def pdf_figure(drawing: Drawing) -> bytes:
    """A PDF of one page, which has the size of the drawing."""
    stream = io.BytesIO()
    canvas = Canvas(stream, (drawing.width, drawing.height))
    canvas.setTitle(printable(drawing.title))
    canvas.translate(0, drawing.height)
    _paint(canvas, drawing)
    canvas.save()
    return stream.getvalue()


def _paint(canvas: Canvas, drawing: Drawing) -> None:
    """With its top left corner at the origin. PDF counts y upward."""
    canvas.setLineJoin(1)
    for item in drawing.items:
        canvas.saveState()
        match item:
            case Outlines():
                _lines(canvas, item)
            case Markers(points, colour, 0, radius):
                canvas.setFillColor(HexColor(colour))
                for x, y in points.tolist():
                    canvas.circle(x, -y, radius, stroke=0, fill=1)
            case Markers(points, colour):
                _lines(canvas, Outlines(points[:, None] + item.corners, fill=colour))
            case Label():
                _label(canvas, item)
        canvas.restoreState()


def _lines(canvas: Canvas, lines: Outlines) -> None:
    if not len(lines.pieces):
        return
    path = canvas.beginPath()
    for piece in lines.pieces:
        for k, (x, y) in enumerate(piece.tolist()):
            (path.lineTo if k else path.moveTo)(x, -y)
        if lines.fill:
            path.close()
    if lines.stroke:
        canvas.setStrokeColor(HexColor(lines.stroke))
        canvas.setLineWidth(lines.width)
    if lines.fill:
        canvas.setFillColor(HexColor(lines.fill))
    canvas.drawPath(path, bool(lines.stroke), bool(lines.fill), _FILL_NON_ZERO)


def _label(canvas: Canvas, label: Label) -> None:
    font = BOLD if label.bold else PLAIN
    text = covered(label.text, font)
    before = {"start": 0, "middle": 0.5, "end": 1}[label.anchor]
    canvas.translate(label.x, -label.y)
    canvas.rotate(90 if label.upright else 0)
    canvas.setFont(font, label.size)
    canvas.setFillColor(HexColor(label.colour))
    canvas.drawString(-before * canvas.stringWidth(text), -label.baseline, text)
