"""The colours and measures that all charts share. Lengths are in points."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from acquisition.report.blocks import printable

INK, FAINT, RULE, GREY, WHITE = "#1c2530", "#56616e", "#d5dae0", "#9aa5b1", "#ffffff"
# Okabe and Ito's colours, which all common kinds of colour blindness tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
PANEL_WIDTH = 420

_MATPLOTLIB: dict[str, Any] = {
    "axes.edgecolor": FAINT,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-7, 7),
    "axes.labelcolor": FAINT,
    "axes.linewidth": 0.7,
    "axes.titley": 1.0,  # any fixed value saves measuring every label to place an empty title
    "font.family": "DejaVu Sans",
    "font.size": 10.5,
    "grid.color": RULE,
    "grid.linewidth": 0.6,
    "svg.fonttype": "none",  # text stays text
    "text.color": FAINT,
    "text.parse_math": False,  # a spin may have a $ in its name
    "xtick.color": FAINT,
    "xtick.major.size": 3,
    "ytick.color": FAINT,
    "ytick.labelsize": 10,
    "ytick.major.size": 0,
}


@contextmanager
def styled() -> Iterator[None]:
    """The same look for the Matplotlib plots of other commands, whatever the matplotlibrc says."""
    import matplotlib

    settings: Any = {k: v for k, v in matplotlib.rcParamsDefault.items() if k != "backend"}
    with matplotlib.rc_context(settings | _MATPLOTLIB), warnings.catch_warnings():
        # A viewer finds such a character in another font.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        yield


def rgb(colour: str) -> tuple[int, ...]:
    """The three parts of `#rrggbb`, each from 0 to 255."""
    return tuple(bytes.fromhex(colour[1:]))


def text_width(text: str, size: float) -> float:
    """Enough for the widest of the usual sans-serif fonts."""
    return 0.64 * size * len(text)


def shortened(text: str, length: int) -> str:
    """One line of at most so many characters: users' names may be longer than there is room for."""
    line = " ".join(printable(text).split())
    return line if len(line) <= length else line[: length - 1] + "…"
