"""A rectangle of a drawing with a linear scale along each side."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from acquisition.report.charts.drawing import Drawing, Label, Outlines, box
from acquisition.report.charts.style import FAINT, RULE
from nmrqpt.arrays import Array


@dataclass(frozen=True)
class Axes:
    """x_range runs from the left to the right, and y_range from the bottom to the top."""

    drawing: Drawing
    left: float
    top: float
    width: float
    height: float
    x_range: tuple[float, float]
    y_range: tuple[float, float]

    def at(self, x: ArrayLike, y: ArrayLike) -> Array:
        """(..., 2): where these values lie in the drawing."""
        (x0, x1), (y0, y1) = self.x_range, self.y_range
        across = self.left + self.width * (np.asarray(x) - x0) / (x1 - x0)
        down = self.top + self.height * (y1 - np.asarray(y)) / (y1 - y0)
        return np.stack(np.broadcast_arrays(across, down), axis=-1)

    def x_axis(self, label: str, unit: str = "") -> None:
        """Ticks with their values below the rectangle, and the label below those."""
        values, bottom = round_values(self.x_range, max(self.width / 55, 6)), self.top + self.height
        places = self.at(values, self.y_range[0])
        self.drawing.add(
            Outlines(np.stack([places, places + np.array([0, 3])], axis=1), FAINT, 0.7)
        )
        for text, (x, _) in zip(_spelt(values), places, strict=True):
            self.drawing.add(Label(text + unit, x, bottom + 11, anchor="middle"))
        if label:
            middle = self.left + self.width / 2
            self.drawing.add(Label(label, middle, bottom + 26, anchor="middle"))

    def y_axis(self, label: str, marks: Sequence[float] = ()) -> None:
        """The frame, grid lines at `marks` or at round values, and the label at the far left."""
        values = np.array(marks) if marks else round_values(self.y_range, min(self.height / 22, 6))
        self.drawing.add(
            Outlines(self.at(self.x_range, values[:, None]), RULE, 0.6),
            Outlines([box(self.left, self.top, self.width, self.height)], FAINT, 0.7),
            Label(label, 9, self.top + self.height / 2, anchor="middle", upright=True),
        )
        for text, (_, y) in zip(_spelt(values), self.at(0, values), strict=True):
            self.drawing.add(Label(text, self.left - 4, y, 10, anchor="end"))


def span(values: Sequence[ArrayLike], margin: float) -> tuple[float, float]:
    """The range of all finite values, widened at each end by a share of itself. Never empty."""
    every = np.concatenate([np.ravel(part) for part in values])
    finite = every[np.isfinite(every)]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 1.0)
    size = max(abs(low), abs(high))
    more = margin * (high - low) if high - low > 1e-9 * size else 0.05 * size or 1.0
    return low - more, high + more


def round_values(ends: tuple[float, float], most: float) -> Array:
    """The multiples between the ends of the least 1, 2 or 5 × 10ⁿ that gives `most` intervals."""
    low, high = sorted(ends)
    least = (high - low) / most
    power = 10.0 ** np.floor(np.log10(least))
    step = power * next(factor for factor in (1, 2, 5, 10) if factor * power >= least * (1 - 1e-9))
    return np.asarray(step * np.arange(np.ceil(low / step - 1e-9), high / step + 1e-9))


def _spelt(values: Array) -> list[str]:
    """All with the decimals that the step between them needs."""
    step = np.diff(values).min() if len(values) > 1 else np.abs(values).max(initial=0) or 1
    digits = max(-int(np.floor(np.log10(step) + 1e-6)), 0)
    return [f"{value:z.{digits}f}".replace("-", "−") for value in values]
