"""A chart as shapes and text, which SVG and PDF both take as they are.

Lengths are in points, which HTML shows as CSS pixels, and count from the top left. Every chart has
a fixed layout, so Matplotlib would only add its import and its axes: a quarter of a whole run.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from acquisition.report.charts.style import FAINT, INK, PANEL_WIDTH, shortened, text_width
from nmrqpt.arrays import Array

Anchor = Literal["start", "middle", "end"]
KEY_SIZE = 10.5


@dataclass(frozen=True, eq=False)
class Outlines:
    """Straight lines through the points (n, 2) of each piece. With a `fill`, each is closed."""

    pieces: Sequence[Array] | Array
    stroke: str | None = None
    width: float = 1.0
    fill: str | None = None


@dataclass(frozen=True, eq=False)
class Markers:
    """A regular polygon that stands on a side at each of the points (n, 2); 0 sides is a circle."""

    points: Array
    colour: str
    sides: int
    radius: float

    @property
    def corners(self) -> Array:
        """(sides, 2), from the centre."""
        angles = np.pi * (2 * np.arange(self.sides) + 1) / self.sides
        return np.column_stack([self.radius * np.sin(angles), self.radius * np.cos(angles)])


@dataclass(frozen=True)
class Label:
    """One line of text. (x, y) is its `anchor`, at half the height of a digit."""

    text: str
    x: float
    y: float
    size: float = KEY_SIZE
    colour: str = FAINT
    anchor: Anchor = "start"
    bold: bool = False
    upright: bool = False

    @property
    def baseline(self) -> float:
        """How far below the anchor the letters stand, before an upright label is turned."""
        return 0.35 * self.size


@dataclass(frozen=True, eq=False)
class Drawing:
    """One panel. Later items cover earlier ones."""

    title: str
    width: float
    height: float
    items: list[Outlines | Markers | Label] = field(default_factory=list)

    def add(self, *items: Outlines | Markers | Label) -> None:
        """On top of what is there."""
        self.items.extend(items)


def panel(title: str, width: float, height: float, left: float) -> Drawing:
    """An empty drawing, with its title starting `left` from the edge."""
    # A title too long for the panel gets smaller letters, down to 9.5 pt, before it is cut.
    room = width - left
    size = min(max(room / text_width(title or " ", 1), 9.5), 12.5)
    shown = shortened(title, int(room / text_width(" ", size) + 0.5))
    return Drawing(title, width, height, [Label(shown, left, 11, size, INK, bold=True)])


def box(left: float, top: float, width: float, height: float) -> Array:
    """(5, 2): the way round a rectangle."""
    right, bottom = left + width, top + height
    return np.array([(left, top), (right, top), (right, bottom), (left, bottom), (left, top)])


def rows_of(drawings: Sequence[Drawing]) -> Iterator[list[Drawing]]:
    """As many side by side as fit where two ordinary panels do."""
    row: list[Drawing] = []
    for drawing in drawings:
        if row and sum(one.width for one in row) + drawing.width > 2 * PANEL_WIDTH:
            yield row
            row = []
        row.append(drawing)
    if row:
        yield row
