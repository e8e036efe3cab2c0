"""The fonts of a PDF report: Matplotlib's DejaVu, which covers Greek and mathematics."""

from functools import cache
from pathlib import Path

from matplotlib import get_data_path
from reportlab.pdfbase.pdfmetrics import registerFont
from reportlab.pdfbase.ttfonts import TTFont

from acquisition.report.blocks import printable

PLAIN, BOLD, SLANTED, MONO = (f"DejaVuSans{kind}" for kind in ("", "-Bold", "-Oblique", "Mono"))


def covered(text: object, font: str = PLAIN) -> str:
    """A character that the font lacks is given by its number, rather than lost in a box."""
    glyphs = _glyphs(font)
    return "".join(
        c if ord(c) in glyphs or c.isspace() else f"[U+{ord(c):04X}]" for c in printable(text)
    )


@cache
def _glyphs(font: str) -> frozenset[int]:
    """The characters of a font, which this also makes known to ReportLab."""
    loaded = TTFont(font, Path(get_data_path()) / "fonts" / "ttf" / f"{font}.ttf")
    registerFont(loaded)
    return frozenset(loaded.face.charToGlyph)
