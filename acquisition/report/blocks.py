"""What a section is made of, in a form that every format can render. All strings are plain text."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from acquisition.common.rounding import with_error
from nmrqpt.arrays import Array

UNDETERMINED = "not determined"


@dataclass(frozen=True)
class Number:
    """A table cell. Without a sigma it is written with `style`, a format specification."""

    value: float
    sigma: float | None = None
    unit: str = ""
    determined: bool = True
    style: str = ".4g"

    def __str__(self) -> str:
        if not self.determined:
            return UNDETERMINED
        if self.sigma:
            return with_error(self.value, self.sigma, self.unit)
        return f"{self.value:z{self.style}} {self.unit}".strip().replace("-", "−")


@dataclass(frozen=True)
class Outcome:
    """A table cell that says whether a check passed."""

    passed: bool

    def __str__(self) -> str:
        return "pass" if self.passed else "FAIL"


class Code(str):
    """A table cell for a fixed-width font."""


Cell = str | Number | Outcome


@dataclass(frozen=True)
class Verdict:
    """The first thing to read."""

    text: str
    passed: bool

    def __str__(self) -> str:
        return self.text if self.passed else f"FAILED. {self.text}"


@dataclass(frozen=True)
class Text:
    """A paragraph."""

    text: str


@dataclass(frozen=True)
class Alert:
    """A warning or a remark, under its code."""

    label: str
    text: str


@dataclass(frozen=True)
class Listing:
    """A file, line for line."""

    title: str
    text: str


@dataclass(frozen=True)
class Table:
    """The first `keys` cells of a row say what it is about."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    note: str = ""
    keys: int = 1


@dataclass(frozen=True, eq=False)
class Series:
    """Measured points, and the curve that should run through them.

    residual: y less the curve, at each x. sigma: the error bars; None for a dense trace.
    """

    label: str
    x: Array
    y: Array
    sigma: Array | None
    residual: Array
    curve_x: Array
    curve_y: Array


@dataclass(frozen=True)
class Plot:
    """Series on common axes, above a strip with their residuals."""

    title: str
    x_label: str
    y_label: str
    series: Sequence[Series]
    x_reversed: bool = False
    y_range: tuple[float, float] | None = None


@dataclass(frozen=True, eq=False)
class HeatMap:
    """A matrix in colour, from −limit to limit.

    known: False where there is no value to show, which `gap` explains in a few words.
    cancelled: True where the experiment averages the entry away.
    kite: the name and size of each diagonal block to outline.
    """

    title: str
    rows: Sequence[str]
    columns: Sequence[str]
    values: Array
    limit: float
    unit: str
    sigma: Array | None = None
    known: Array | None = None
    gap: str = UNDETERMINED
    cancelled: Array | None = None
    kite: Sequence[tuple[str, int]] = ()
    large: bool = False


@dataclass(frozen=True)
class Figure:
    """Charts side by side, under one caption."""

    charts: Sequence[Plot | HeatMap]
    caption: str


Block = Verdict | Text | Alert | Listing | Table | Figure


@dataclass(frozen=True)
class Section:
    """`name` is the protocol's word for it."""

    name: str
    heading: str
    blocks: Sequence[Block]


@dataclass(frozen=True)
class Document:
    """A whole report."""

    title: str
    byline: str
    sections: Sequence[Section]


def printable(text: object) -> str:
    """Without the control characters that would steer a terminal or break XML."""
    return re.sub("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]", "\ufffd", str(text))
