"""Each kind of chart as a drawing of shapes and text."""

from acquisition.report.blocks import Chart, Distribution, HeatMap, Plot, Shares, Spectrum
from acquisition.report.charts.bars import draw_distribution, draw_shares
from acquisition.report.charts.drawing import Drawing
from acquisition.report.charts.heat_map import draw_heat_map
from acquisition.report.charts.plot import draw_plot
from acquisition.report.charts.spectrum import draw_spectrum


def draw(chart: Chart) -> Drawing:
    """One panel."""
    match chart:
        case Plot():
            return draw_plot(chart)
        case HeatMap():
            return draw_heat_map(chart)
        case Shares():
            return draw_shares(chart)
        case Distribution():
            return draw_distribution(chart)
        case Spectrum():
            return draw_spectrum(chart)
