"""What all charts share. Lengths are in points, which HTML shows as CSS pixels."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from acquisition.report.blocks import printable

INK, FAINT, RULE, GREY = "#1c2530", "#56616e", "#d5dae0", "#9aa5b1"
# Okabe and Ito's colours, which all common kinds of colour blindness tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
PANEL_WIDTH = 420

_OWN: dict[str, Any] = {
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
_SETTINGS: Any = {k: v for k, v in matplotlib.rcParamsDefault.items() if k != "backend"} | _OWN


@contextmanager
def styled() -> Iterator[None]:
    """Our own settings, in place of the user's matplotlibrc, which is left as it was."""
    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings():
        # A browser finds such a character in another font, and the PDF gives its number.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        yield


def panel(title: str, width: float, height: float, left: float) -> Figure:
    """An empty figure, with its title starting `left` from the edge."""
    figure = Figure((width / 72, height / 72), dpi=72, frameon=False)
    # A title too long for the panel gets smaller letters, down to 9.5 pt, before it is cut.
    room = width - left
    size = min(max(room / text_width(title or " ", 1), 9.5), 12.5)
    shown = shortened(title, int(room / text_width(" ", size) + 0.5))
    figure.text(left / width, 1 - 15 / height, shown, size=size, weight="bold", color=INK)
    return figure


def axes_at(figure: Figure, left: float, top: float, width: float, height: float) -> Axes:
    """Axes placed from the top left. Automatic layout would take longer than the drawing."""
    across, down = figure.bbox.size
    return figure.add_axes(
        (left / across, 1 - (top + height) / down, width / across, height / down)
    )


def label_axes(axes: Axes, x_label: str, y_label: str) -> None:
    """Below the axes, and at the figure's left edge."""
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.xaxis.set_label_coords(0.5, -22 / axes.bbox.height)
    axes.yaxis.set_label_coords((14 - axes.bbox.x0) / axes.bbox.width, 0.5)


def legend(
    figure: Figure, left: float, top: float, entries: Sequence[tuple[Artist, str]], columns: int
) -> None:
    """Keys and their labels, from a point given from the top left."""
    across, down = figure.bbox.size
    figure.legend(
        [artist for artist, _ in entries],
        [label for _, label in entries],
        loc="upper left",
        bbox_to_anchor=(left / across, 1 - top / down),
        ncols=columns,
        frameon=False,
        borderpad=0,
        borderaxespad=0,
        handlelength=1.1,
        handletextpad=0.4,
        columnspacing=1.2,
        labelspacing=0.3,
    )


def text_width(text: str, size: float) -> float:
    """Enough for the widest of the usual sans-serif fonts."""
    return 0.64 * size * len(text)


def shortened(text: str, length: int) -> str:
    """One line of at most so many characters: users' names may be longer than there is room for."""
    line = " ".join(printable(text).split())
    return line if len(line) <= length else line[: length - 1] + "…"
