"""What the charts show, read back from their pixels and from the files that hold them."""

import io
import re
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb
from pypdf import PdfReader
from pytest import approx

from acquisition.report.blocks import Document, Figure, HeatMap, Plot, Section, Shares
from acquisition.report.charts import draw
from acquisition.report.charts.style import COLOURS, styled
from acquisition.report.curves import trace
from acquisition.report.formats import pdf
from acquisition.report.formats.svg import svg
from acquisition.results.model import Curve

VALUES = np.array([[2.0, -2.0, 0.0], [0.5, 2.0, -0.5]])
KNOWN = np.array([[True, True, True], [True, False, True]])
MAP = HeatMap("R", ["a", "b"], ["x", "y", "z"], VALUES, 2.0, "/s", known=KNOWN)


def drawn(chart):
    """The figure, and a function that gives its colour at a point of one of its axes."""
    with styled():
        figure = draw(chart)
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba()) / 255
    on_white = pixels[..., :3] * pixels[..., 3:] + 1 - pixels[..., 3:]

    def colour(axes, x, y):
        across, up = axes.transData.transform((x, y))
        return on_white[-1 - int(up), int(across)]

    return figure, colour


def blueness(colour):
    return colour[2] - colour[0]


def test_a_heat_map_is_blue_above_zero_orange_below_and_grey_where_unknown():
    figure, colour = drawn(MAP)
    cells, scale = figure.axes
    seen = np.array([[colour(cells, j + 0.2, i + 0.2) for j in range(3)] for i in range(2)])
    blue = seen[..., 2] - seen[..., 0]
    assert blue[0, 0] > blue[1, 0] > 0.1 and blue[0, 1] < blue[1, 2] < -0.1
    assert seen[0, 2] == approx(1) and np.ptp(seen[1, 1]) < 0.03 and seen[1, 1].max() < 0.97
    # The first row is on top, and each end of the scale has the colour of the value under it.
    assert cells.transData.transform((0, 0))[1] > cells.transData.transform((0, 1))[1]
    ends = {text.get_text(): np.clip(text.get_position()[0], 0.5, 40.5) for text in scale.texts}
    assert colour(scale, ends["2 /s"], 0.5) == approx(seen[0, 0], abs=0.02)
    assert colour(scale, ends["−2"], 0.5) == approx(seen[0, 1], abs=0.02)


def test_a_heat_map_names_its_rows_and_writes_only_what_is_known():
    cells = drawn(MAP)[0].axes[0]
    places = [(text.get_text(), *map(int, np.floor(text.get_position()))) for text in cells.texts]
    assert sorted(places) == sorted(
        [
            *[("2.00", 0, 0), ("−2.00", 1, 0), ("0.50", 0, 1), ("−0.50", 2, 1)],
            *[("a", -1, 0), ("b", -1, 1), ("x", 0, 2), ("y", 1, 2), ("z", 2, 2)],
        ]
    )


def fills_of_svg(chart):
    """Each filled shape's colour and first corner, with y upward."""
    for shape in ElementTree.fromstring(svg([chart])).iter("path"):
        if fill := re.search(r"fill: (#\w+)", shape.get("style", "")):
            x, y = map(float, shape.get("d").split()[1:3])
            yield to_rgb(fill[1]), x, -y


def fills_of_pdf(chart):
    document = Document("", "", [Section("relaxation", "", [Figure([chart], "")])])
    operations = PdfReader(io.BytesIO(pdf.render(document))).pages[0].get_contents().operations
    colour = None
    for numbers, operator in operations:
        if operator == b"rg":
            colour = tuple(map(float, numbers))
        elif operator == b"m" and colour:
            yield colour, *map(float, numbers)
            colour = None


@pytest.mark.parametrize("fills", [fills_of_svg, fills_of_pdf])
def test_the_files_keep_those_colours_in_their_cells(fills):
    corner = np.array([[1.0, 0.0], [0.0, -1.0]])
    coloured = [f for f in fills(HeatMap("R", "ab", "xy", corner, 1.0, "")) if np.ptp(f[0]) > 0.3]
    # The cells are painted before the scale.
    negative, positive = sorted(coloured[:2], key=lambda fill: blueness(fill[0]))
    assert blueness(negative[0]) < -0.3 and blueness(positive[0]) > 0.3
    assert positive[1] < negative[1] and positive[2] > negative[2]


def test_each_share_has_its_length_and_the_colour_of_its_key():
    shares = np.array([[0.2, 0.7, 0.1], [0.6, 0.42, -0.02]])
    figure, colour = drawn(Shares("", ["T1", "T2"], ["dipolar", "fields", "unexplained"], shares))
    (axes,), (legend,) = figure.axes, figure.legends
    keys = {
        text.get_text(): patch.get_facecolor()[:3]
        for text, patch in zip(legend.get_texts(), legend.get_patches(), strict=True)
    }
    assert len(set(keys.values())) == 3
    for x, row, name in [
        *[(0.19, 0, "dipolar"), (0.21, 0, "fields"), (0.89, 0, "fields"), (0.91, 0, "unexplained")],
        *[(0.59, 1, "dipolar"), (0.61, 1, "fields"), (1.01, 1, "fields")],
    ]:
        assert colour(axes, x, row + 0.28) == approx(keys[name], abs=0.01)


def test_a_plot_has_points_over_curves_and_measured_less_fitted_below():
    first = (
        Curve(times_s=[1, 2], signal=[0.6, 0.1], sigma=0.02),
        Curve(times_s=[2, 0], signal=[0, 1]),
    )
    second = Curve(times_s=[1], signal=[-0.7], sigma=0.03), Curve(times_s=[0, 2], signal=[-1, 0])
    main, strip = drawn(Plot("", "", "", [trace("F", "HF", [first, second])]))[0].axes
    curve, bars, points = (line.get_xydata() for line in main.lines)
    assert main.lines[0].get_color() == COLOURS[1]  # the second spin, although it is alone here
    assert points.tolist() == [[1, 0.6], [2, 0.1], [1, -0.7]]
    assert curve[:, 1] == approx([1, 0, np.nan, -1, 0, np.nan], nan_ok=True)
    assert bars[-3:-1, 1] == approx([-0.73, -0.67])
    assert strip.lines[-1].get_ydata() == approx([0.1, 0.1, -0.2])
    assert strip.get_xlim() == main.get_xlim() and strip.get_ylim()[0] < -0.23


def test_a_users_name_stays_text_and_their_settings_are_neither_used_nor_changed():
    name = "$<b>&水$"
    chart = HeatMap(name, [name], [name], np.ones((1, 1)), 1.0, "")
    plain = svg([chart], standalone=True)
    assert "".join(ElementTree.fromstring(plain).itertext()).count(name) == 3
    with matplotlib.rc_context({"text.usetex": True, "font.size": 30}):
        assert svg([chart], standalone=True) == plain
        assert matplotlib.rcParams["font.size"] == 30


def test_a_chart_may_be_drawn_first_as_the_released_picture_script_does():
    direct, first = (ElementTree.fromstring(svg([chart], True)) for chart in (MAP, draw(MAP)))
    assert (
        direct.attrib == first.attrib
        and "".join(first.itertext()).split() == "".join(direct.itertext()).split()
    )
