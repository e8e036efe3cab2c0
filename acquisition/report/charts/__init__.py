"""Each kind of chart as a Matplotlib figure. Importing this imports Matplotlib."""

from matplotlib.figure import Figure

from acquisition.report.blocks import Chart, Distribution, HeatMap, Plot, Shares
from acquisition.report.charts.bars import draw_distribution, draw_shares
from acquisition.report.charts.heat_map import draw_heat_map
from acquisition.report.charts.plot import draw_plot


def draw(chart: Chart) -> Figure:
    """One panel. Call this, and render its result, inside `style.styled()`."""
    match chart:
        case Plot():
            figure = draw_plot(chart)
        case HeatMap():
            figure = draw_heat_map(chart)
        case Shares():
            figure = draw_shares(chart)
        case Distribution():
            figure = draw_distribution(chart)
    figure.set_label(chart.title)
    return figure
