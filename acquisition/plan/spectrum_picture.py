"""The spectrum that a plan was made from, with the chosen lines marked."""

import io

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from acquisition.bruker.experiment import Experiment
from acquisition.series.phase import find_phase
from acquisition.series.stack import transform
from nmrqpt.arrays import Array

_MARK = "#c2570c"


def draw_spectrum(experiment: Experiment, lines_hz: Array, caption: str) -> bytes:
    """A PNG of the whole spectrum, and below it of each doublet; lines_hz is (4,), ascending."""
    header, stack = experiment.header, transform(experiment, None)
    zero, first = find_phase(stack, np.zeros(1), recovers=False)
    values = stack.phased(zero + first * stack.offsets_hz / header.sweep_hz).values[0].real
    values -= np.median(values)
    values *= 100 / np.abs(values).max()
    ppm, marks = (
        header.ppm(0.0) + hz / header.reference_mhz for hz in (stack.offsets_hz, lines_hz)
    )
    tops = np.interp(marks, ppm[::-1], values[::-1])

    def show(axes: Axes, low: float, high: float) -> None:
        seen = (ppm > low) & (ppm < high)
        axes.plot(ppm[seen], values[seen], color="0.15", linewidth=0.7)
        marked = (marks > low) & (marks < high)
        lift = 0.07 * np.ptp(values[seen])
        axes.plot(marks[marked], tops[marked] + lift, "v", color=_MARK, markersize=5)
        axes.set(xlim=(high, low), xlabel="shift/ppm")
        axes.ticklabel_format(useOffset=False)
        axes.spines[["top", "right"]].set_visible(False)

    figure = Figure(figsize=(9, 5.6))
    grid = figure.add_gridspec(2, 2, left=0.08, right=0.98, top=0.92, bottom=0.09, hspace=0.35)
    whole = figure.add_subplot(grid[0, :])
    occupied = [*ppm[np.abs(values) > max(2.0, 8 * np.median(np.abs(values)))], *marks]
    margin = 0.05 * np.ptp(occupied) + 3 * (marks[1] - marks[0])
    show(whole, min(occupied) - margin, max(occupied) + margin)
    whole.set_title(f"The chosen pair: {caption}", loc="left", size=10, weight="bold")
    whole.set_ylabel("% of the tallest line")
    for column, (low, high) in enumerate(marks.reshape(2, 2)[::-1]):
        reach = max(2.5 * (high - low), 20 * abs(ppm[1] - ppm[0]))
        show(figure.add_subplot(grid[1, column]), low - reach, high + reach)
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=120)
    return picture.getvalue()
