"""From the numbers of a chart to shapes and labels."""

from acquisition.report.blocks import HeatMap, Plot
from acquisition.report.charts.drawing import Drawing
from acquisition.report.charts.heat_map import draw_heat_map
from acquisition.report.charts.plot import draw_plot


def draw(chart: Plot | HeatMap) -> Drawing:
    """One panel."""
    return draw_plot(chart) if isinstance(chart, Plot) else draw_heat_map(chart)
