"""What a section is made of, in a form that every format can render. All strings are plain text."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from acquisition.common.rounding import with_error
from nmrqpt.arrays import Array

UNDETERMINED = "not determined"
# A longer listing is folded away in HTML, and cut in PDF, where this is half a page.
LISTED_LINES = 40


@dataclass(frozen=True)
class Number:
    """A table cell. Without a sigma it is written with `style`, a format specification.

    bounds: what can still be said of a value that is not determined, such as `above 3 s`.
    """

    value: float
    sigma: float | None = None
    unit: str = ""
    determined: bool = True
    style: str = ".4g"
    bounds: str = ""

    def __str__(self) -> str:
        if not self.determined:
            return f"{UNDETERMINED} ({self.bounds})" if self.bounds else UNDETERMINED
        if self.sigma:
            return with_error(self.value, self.sigma, self.unit)
        return f"{self.value:z{self.style}} {self.unit}".strip().replace("-", "−")


@dataclass(frozen=True)
class Outcome:
    """A table cell that says whether a check passed, and whether its passing confirms anything."""

    passed: bool
    conclusive: bool = True

    def __str__(self) -> str:
        if not self.passed:
            return "FAIL"
        return "pass" if self.conclusive else "inconclusive"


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
    """A paragraph. The terminal dims one that is `minor`."""

    text: str
    minor: bool = False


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
    """The first `keys` cells of a row say what it is about.

    folded: for a table that few will read. HTML shows it on a click, and PDF leaves it out.
    """

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    note: str = ""
    keys: int = 1
    folded: bool = False


@dataclass(frozen=True, eq=False)
class Trace:
    """Measured points, and the curve that should run through them.

    residual: y less the curve, at each x. sigma: the error bars; None for a dense spectrum.
    NaN in the curve parts it into several.
    spin: its index, which gives a spin the same colour in every panel.
    """

    label: str
    x: Array
    y: Array
    sigma: Array | None
    residual: Array
    curve_x: Array
    curve_y: Array
    spin: int | None = None


@dataclass(frozen=True)
class Plot:
    """Traces on common axes, above a strip with their residuals.

    y_range: values that the axis must reach. small: three such panels share a row, and not two.
    """

    title: str
    x_label: str
    y_label: str
    traces: Sequence[Trace]
    x_reversed: bool = False
    y_range: tuple[float, float] | None = None
    subtitle: str = ""
    small: bool = False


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


@dataclass(frozen=True, eq=False)
class Shares:
    """How each row divides among the parts: (rows, parts). The last part is what is left over."""

    title: str
    rows: Sequence[str]
    parts: Sequence[str]
    shares: Array


@dataclass(frozen=True, eq=False)
class Distribution:
    """A density over x, which rises."""

    title: str
    x_label: str
    y_label: str
    x: Array
    density: Array


@dataclass(frozen=True, eq=False)
class Spectrum:
    """A spectrum, cut off at ±limit, with named regions."""

    title: str
    ppm: Array
    intensity: Array
    regions_ppm: Mapping[str, tuple[float, float]]
    limit: float


Chart = Plot | HeatMap | Shares | Distribution | Spectrum


@dataclass(frozen=True)
class Figure:
    """Charts side by side, under one caption."""

    charts: Sequence[Chart]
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
