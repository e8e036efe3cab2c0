"""A spectrum across the page, with a name above each multiplet."""

import numpy as np

from acquisition.report.blocks import Spectrum
from acquisition.report.charts.axes import Axes
from acquisition.report.charts.drawing import Drawing, Label, Outlines, box, panel
from acquisition.report.charts.plot import thinned
from acquisition.report.charts.style import (
    COLOURS,
    FAINT,
    INK,
    PANEL_WIDTH,
    shortened,
    text_width,
)
from nmrqpt.arrays import Array

_WIDTH, _LEFT, _HEIGHT = 2 * PANEL_WIDTH - 20, 16, 150
_NAME_SIZE, _NAME_STEP, _LEADER = 10, 12, 14
_SHADE = "#e3eef6"


def draw_spectrum(chart: Spectrum) -> Drawing:
    """One panel. What exceeds `limit` is cut off, as a solvent line usually does."""
    names = [shortened(name, 14) for name in chart.regions_ppm]
    top = 26 + max(text_width(name, _NAME_SIZE) for name in names) + _LEADER
    drawing = panel(chart.title, _WIDTH, top + _HEIGHT + 36, _LEFT)
    heights = np.clip(chart.intensity, -chart.limit, chart.limit)
    ends = float(chart.ppm.max()), float(chart.ppm.min())
    lowest = min(float(heights.min()), -0.04 * chart.limit)
    axes = Axes(drawing, _LEFT, top, _WIDTH - 2 * _LEFT, _HEIGHT, ends, (lowest, chart.limit))
    edges = axes.at(np.array(list(chart.regions_ppm.values())), 0)[..., 0]
    shades = [box(e.min(), top, max(np.ptp(e) - 0.6, 0.6), _HEIGHT) for e in edges]
    drawing.add(Outlines(shades, fill=_SHADE))
    drawing.add(Outlines([thinned(axes.at(chart.ppm, heights), 2 * axes.width)], COLOURS[0], 0.7))
    middles = edges.mean(axis=1)
    places = _spread(middles, _LEFT, _WIDTH - _LEFT)
    for name, middle, place in zip(names, middles, places, strict=True):
        leader = np.array([(place, top - _LEADER + 2), (middle, top - 2)])
        label = Label(name, place, top - _LEADER, _NAME_SIZE, INK, upright=True)
        drawing.add(Outlines([leader], FAINT, 0.5), label)
    drawing.add(Outlines([axes.at(ends, lowest)], FAINT, 0.7))
    axes.x_axis("shift / ppm")
    return drawing


def _spread(wanted: Array, low: float, high: float) -> Array:
    """Places near those wanted, a step apart: the mean of pushing to the right and to the left."""
    order = np.argsort(wanted)
    steps = np.arange(len(wanted)) * min(_NAME_STEP, (high - low) / len(wanted))
    slack = wanted[order] - steps
    middle = (np.maximum.accumulate(slack) + np.minimum.accumulate(slack[::-1])[::-1]) / 2
    return np.asarray((np.clip(middle, low, high - steps[-1]) + steps)[np.argsort(order)])
