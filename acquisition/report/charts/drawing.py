"""Shapes and labels, from which SVG and PDF are painted alike. y runs downward, in CSS pixels."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

Point = tuple[float, float]

INK, FAINT, RULE, WHITE = "#1c2530", "#56616e", "#d5dae0", "#ffffff"
PANEL_WIDTH = 420


@dataclass(frozen=True)
class Shapes:
    """Polylines in one style; with a fill, polygons."""

    outlines: Sequence[Sequence[Point]]
    stroke: str | None = None
    fill: str | None = None
    width: float = 1.0


@dataclass(frozen=True)
class Label:
    """Text whose baseline passes through (x, y); `upright` text reads from bottom to top."""

    x: float
    y: float
    text: str
    size: float = 11
    anchor: Literal["start", "middle", "end"] = "middle"
    colour: str = FAINT
    upright: bool = False
    bold: bool = False


@dataclass(frozen=True)
class Drawing:
    """Items in the order of painting."""

    title: str
    width: float
    height: float
    items: list[Shapes | Label] = field(default_factory=list)


def box(x: float, y: float, width: float, height: float) -> list[Point]:
    """A closed rectangle."""
    return [(x, y), (x + width, y), (x + width, y + height), (x, y + height), (x, y)]


def text_width(text: str, size: float) -> float:
    """Enough for the widest of the usual sans-serif fonts."""
    return 0.62 * size * len(text)


def shortened(text: str, length: int) -> str:
    """Users' names may be longer than a chart has room for."""
    return text if len(text) <= length else text[: length - 1] + "…"
