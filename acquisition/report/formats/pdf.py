"""PDF on A4 by ReportLab, with vector charts and embedded fonts."""

import io
from collections.abc import Iterator
from functools import cache
from html import escape
from typing import Any

from reportlab import platypus
from reportlab.lib.colors import HexColor
from reportlab.lib.pagesizes import A4
from reportlab.lib.styles import ParagraphStyle
from reportlab.pdfbase.pdfmetrics import stringWidth
from reportlab.pdfgen.canvas import Canvas

from acquisition.report.blocks import (
    LISTED_LINES,
    Alert,
    Block,
    Cell,
    Code,
    Document,
    Figure,
    Listing,
    Number,
    Outcome,
    Table,
    Text,
    Verdict,
    printable,
)
from acquisition.report.charts import draw
from acquisition.report.charts.drawing import rows_of
from acquisition.report.charts.style import FAINT, INK, RULE, shortened
from acquisition.report.formats.pdf_charts import Panels
from acquisition.report.formats.pdf_fonts import BOLD, MONO, PLAIN, SLANTED, covered

_MARGIN, _FRAME_PADDING, _GUTTER = 46, 6, 9
_WIDTH = A4[0] - 2 * (_MARGIN + _FRAME_PADDING)
_BLUE, _ORANGE = "#0064a0", "#b84a00"
_UNBROKEN_ROWS = 16


def render(document: Document) -> bytes:
    """Pages with the title and a number at the foot."""
    story: list[platypus.Flowable] = [
        _paragraph(document.title, _style(16, BOLD, after=3)),
        _paragraph(document.byline, _style(7.5, colour=FAINT)),
    ]
    for section in document.sections:
        groups = [group for block in section.blocks for group in _groups(block)] or [[]]
        # An introduction stays with what it introduces.
        lead = next((k for k, b in enumerate(section.blocks) if not isinstance(b, Text)), 0)
        groups[: lead + 1] = [[part for group in groups[: lead + 1] for part in group]]
        heading = _paragraph(section.heading, _style(12.5, BOLD, before=16, after=2))
        groups[0][:0] = [heading, platypus.HRFlowable("100%", 1, color=HexColor(INK), spaceAfter=5)]
        for group in groups:
            # A long table may break across pages, but must not leave its title behind.
            if any(getattr(part, "repeatRows", 0) for part in group):
                story += [platypus.CondPageBreak(130), *group]
            else:
                story.append(platypus.KeepTogether(group))

    def foot(canvas: Canvas, _: object) -> None:
        left, title = _MARGIN + _FRAME_PADDING, " ".join(document.title.split())
        canvas.setFont(PLAIN, 7)
        canvas.setFillColor(HexColor(FAINT))
        canvas.drawString(left, 28, shortened(covered(title), 90))
        canvas.drawRightString(left + _WIDTH, 28, str(canvas.getPageNumber()))

    stream = io.BytesIO()
    margins: dict[str, Any] = {
        f"{side}Margin": _MARGIN for side in ("left", "right", "top", "bottom")
    }
    platypus.SimpleDocTemplate(
        stream, pagesize=A4, title=printable(document.title), author="", creator="nmrqpt", **margins
    ).build(story, onFirstPage=foot, onLaterPages=foot)
    return stream.getvalue()


@cache
def _style(
    size: float, font: str = PLAIN, colour: str = INK, before: float = 0, after: float = 0
) -> ParagraphStyle:
    return ParagraphStyle(
        "text",
        fontName=font,
        fontSize=size,
        leading=1.35 * size,
        textColor=HexColor(colour),
        spaceBefore=before,
        spaceAfter=after,
    )


def _paragraph(text: object, style: ParagraphStyle) -> platypus.Paragraph:
    return platypus.Paragraph(escape(covered(text, style.fontName), quote=False), style)


def _groups(block: Block) -> Iterator[list[platypus.Flowable]]:
    """The pieces of a block, in groups that belong on one page."""
    small, title = _style(7.5, colour=FAINT, before=3, after=5), _style(8.5, BOLD, before=8)
    match block:
        case Verdict():
            colours = ("#e6f1f8", _BLUE) if block.passed else ("#fceadd", _ORANGE)
            yield [_banner([_paragraph(block, _style(10.5, BOLD))], *colours)]
        case Text(text):
            yield [_paragraph(text, _style(8.5, before=6, after=4))]
        case Alert(label, text):
            parts = [_paragraph(label, _style(8, BOLD)), _paragraph(text, _style(8))]
            yield [_banner(parts, "#fdf7e4", "#e69f00")]
        case Listing(name, text):
            lines = covered(text.expandtabs(), MONO).splitlines()
            if len(lines) > LISTED_LINES:
                lines[LISTED_LINES:] = [f"… results.json holds all {len(lines)} lines."]
            plain = "\n".join(lines)
            listing = platypus.Preformatted(plain, _style(7, MONO, before=3), maxLineLength=115)
            yield [_paragraph(name, title), listing]
        case Table(folded=True):
            pass  # paper cannot fold it away, and results.json has it
        case Table():
            yield [_paragraph(block.title, title), _table(block), _paragraph(block.note, small)]
        case Figure(charts, caption):
            rows = [Panels(row, _WIDTH) for row in rows_of([*map(draw, charts)])]
            for row in rows[:-1]:
                yield [row]
            yield [*rows[-1:], _paragraph(caption, small)]


def _banner(lines: list[platypus.Paragraph], background: str, edge: str) -> platypus.Table:
    look = platypus.TableStyle()
    look.add("BACKGROUND", (0, 0), (0, 0), HexColor(background))
    look.add("LINEBEFORE", (0, 0), (0, 0), 3, HexColor(edge), "butt")
    look.add("BOTTOMPADDING", (0, 0), (0, 0), 5)
    return platypus.Table([[lines]], [_WIDTH], style=look, spaceBefore=5, splitInRow=1)


def _cell_style(cell: Cell) -> ParagraphStyle:
    match cell:
        case Number(determined=False):
            return _style(7.5, SLANTED, FAINT)
        case Outcome(passed=False):
            return _style(7.5, BOLD, _ORANGE)
        case Outcome(conclusive=conclusive):
            return _style(7.5, colour=_BLUE) if conclusive else _style(7.5, SLANTED, FAINT)
        case Code():
            return _style(7, MONO)
    return _style(7.5)


def _table(table: Table) -> platypus.Table:
    rows = [[(name, _style(7, BOLD, FAINT)) for name in table.columns]]
    rows += [[(str(cell), _cell_style(cell)) for cell in row] for row in table.rows]
    wanted = [
        _GUTTER + 1 + max(stringWidth(covered(t, s.fontName), s.fontName, s.fontSize) for t, s in c)
        for c in zip(*rows, strict=True)
    ]
    # Narrow columns get what they want, and the widest share what is left.
    widths, room = [0.0] * len(wanted), _WIDTH
    for done, k in enumerate(sorted(range(len(wanted)), key=wanted.__getitem__)):
        widths[k] = min(wanted[k], room / (len(wanted) - done))
        room -= widths[k]
    look = platypus.TableStyle()
    for name, amount in (("LEFT", 0), ("RIGHT", _GUTTER), ("TOP", 1.5), ("BOTTOM", 2)):
        look.add(f"{name}PADDING", (0, 0), (-1, -1), amount)
    look.add("VALIGN", (0, 0), (-1, -1), "TOP")
    look.add("LINEBELOW", (0, 1), (-1, -1), 0.3, HexColor(RULE))
    look.add("LINEBELOW", (0, 0), (-1, 0), 0.6, HexColor(FAINT))
    return platypus.Table(
        [[_paragraph(*cell) for cell in row] for row in rows],
        [width + room / len(widths) for width in widths],
        style=look,
        repeatRows=int(len(table.rows) > _UNBROKEN_ROWS),
        spaceBefore=2,
    )
