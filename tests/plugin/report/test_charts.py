"""What the charts show, read back from SVG and PDF as a reader would: against their own labels."""

import io
import re
import subprocess
import sys
from dataclasses import dataclass, field
from xml.etree import ElementTree

import numpy as np
import pytest
from pypdf import PdfReader
from pytest import approx

from acquisition.report.blocks import HeatMap, Plot, Shares, Trace
from acquisition.report.charts import draw
from acquisition.report.charts.style import COLOURS, GREY
from acquisition.report.curves import trace
from acquisition.report.formats.pdf_charts import pdf_figure
from acquisition.report.formats.svg import svg
from acquisition.results.model import Curve

VALUES = np.array([[2.0, -2.0, 0.0], [0.5, 2.0, -0.5]])
KNOWN = np.array([[True, True, True], [True, False, True]])
MAP = HeatMap("R", ["a", "b"], ["x", "y", "z"], VALUES, 2.0, "/s", known=KNOWN)


def colour_of(code):
    return np.array(list(bytes.fromhex(code[1:]))) / 255


@dataclass
class Seen:
    """With y downward. texts: (text, x, y). fills, strokes: (colour, corners), in painted order."""

    texts: list = field(default_factory=list)
    fills: list = field(default_factory=list)
    strokes: list = field(default_factory=list)

    def place(self, text, which=0):
        return np.array([place for own, *place in self.texts if own == text][which])

    def colour(self, x, y):
        """That of the last filled rectangle over this point."""
        over = [c for c, p in self.fills if ((p.min(0) <= (x, y)) & (p.max(0) >= (x, y))).all()]
        return over[-1] if over else np.ones(3)


def from_svg(chart):
    seen, root = Seen(), ElementTree.fromstring(svg([chart]))
    for text in root.iter("text"):
        middle = float(text.get("y")) - 0.35 * float(text.get("font-size"))
        seen.texts.append((text.text or "", float(text.get("x")), middle))
    for path in root.iter("path"):
        for piece in path.get("d").split("M")[1:]:
            # Of a marker, which is drawn relative to it, only the centre.
            corners = np.array(re.split("[mz]", piece)[0].split(), float).reshape(-1, 2)
            for kind, found in (("fill", seen.fills), ("stroke", seen.strokes)):
                if path.get(kind, "none") != "none":
                    found.append((colour_of(path.get(kind)), corners))
    return seen


def from_pdf(chart):
    """The shapes of the PDF, among the labels of the SVG, so that both must agree."""
    seen, pieces, colours = Seen(from_svg(chart).texts), [], {}
    page = PdfReader(io.BytesIO(pdf_figure(draw(chart)))).pages[0]
    assert all(text in page.extract_text() for text, _, _ in seen.texts)
    for numbers, operator in page.get_contents().operations:
        if operator in (b"rg", b"RG"):
            colours[operator] = np.array(numbers, float)
        elif operator in (b"m", b"l", b"c"):
            pieces += [[]] * (operator == b"m")
            pieces[-1].append((float(numbers[-2]), -float(numbers[-1])))
        elif operator in (b"f", b"f*", b"B", b"S"):
            seen.fills += [(colours[b"rg"], np.array(p)) for p in pieces if operator != b"S"]
            seen.strokes += [(colours[b"RG"], np.array(p)) for p in pieces if operator in b"BS"]
            pieces = []
    return seen


both = pytest.mark.parametrize("read", [from_svg, from_pdf])


def scale(seen, axis, first, second):
    """From a position along x (0) or y (1) to the value that two of the tick labels imply."""
    a, b = (float(text.replace("−", "-").removesuffix(" %")) for text in (first, second))
    p, q = seen.place(first)[axis], seen.place(second)[axis]
    return lambda position: a + (b - a) * (np.asarray(position) - p) / (q - p)


@both
def test_a_heat_map_is_blue_above_zero_orange_below_and_grey_where_unknown(read):
    seen = read(MAP)
    cells = np.array(
        [[seen.colour(seen.place(j)[0], seen.place(i)[1]) for j in "xyz"] for i in "ab"]
    )
    blue = cells[..., 2] - cells[..., 0]
    assert blue[0, 0] > blue[1, 0] > 0.1 and blue[0, 1] < blue[1, 2] < -0.1
    assert cells[0, 2] == approx(1) and np.ptp(cells[1, 1]) < 0.03 and cells[1, 1].max() < 0.97
    # The first row is on top, and each end of the scale has the colour of the value under it.
    assert seen.place("a")[1] < seen.place("b")[1]
    assert seen.colour(*seen.place("2 /s") - (1, 15)) == approx(cells[0, 0])
    assert seen.colour(*seen.place("−2") - (-1, 15)) == approx(cells[0, 1])


def test_a_heat_map_writes_only_what_is_known_each_value_in_its_cell():
    seen = from_svg(MAP)
    written = {text: (x, y) for text, x, y in seen.texts if "." in text}
    cells = {"2.00": "ax", "−2.00": "ay", "0.50": "bx", "−0.50": "bz"}
    assert sum("." in text for text, _, _ in seen.texts) == 4
    for text, (row, column) in cells.items():
        assert written[text] == approx((seen.place(column)[0], seen.place(row)[1]), abs=0.2)


@both
def test_each_share_has_its_length_and_the_colour_of_its_key(read):
    names, shares = ["dipolar", "fields", "rest"], np.array([[0.25, 0.6, 0.15], [0.6, 0.42, -0.02]])
    seen = read(Shares("", ["T1", "T2"], names, shares))
    keys = {name: seen.colour(*seen.place(name) - (10, 0)) for name in names}
    assert len({tuple(colour) for colour in keys.values()}) == 3
    zero, whole = seen.place("0 %")[0], seen.place("100 %")[0]
    for x, row, name in [
        *[(0.24, 1, "dipolar"), (0.26, 1, "fields"), (0.84, 1, "fields"), (0.86, 1, "rest")],
        *[(0.59, 2, "dipolar"), (0.61, 2, "fields"), (1.01, 2, "fields")],
    ]:
        assert seen.colour(zero + x * (whole - zero), seen.place(f"T{row}")[1]) == approx(
            keys[name]
        )


@both
def test_a_plot_has_points_over_curves_and_measured_less_fitted_below(read):
    first = (
        Curve(times_s=[10, 20], signal=[0.6, 0.1], sigma=0.02),
        Curve(times_s=[20, 0], signal=[0, 1]),
    )
    second = Curve(times_s=[10], signal=[-0.7], sigma=0.03), Curve(times_s=[0, 20], signal=[-1, 0])
    seen = read(Plot("", "", "", [trace("F", "HF", [first, second])]))
    time, signal = scale(seen, 0, "10", "20"), scale(seen, 1, "1.0", "−1.0")
    residual = scale(seen, 1, "0.2", "−0.2")
    own = colour_of(COLOURS[1])  # the second spin, although it is alone here
    *points, key = (p.mean(axis=0) for colour, p in seen.fills if colour == approx(own, abs=1e-3))
    x, y = np.transpose(points)
    assert time(x) == approx([10, 20, 10] * 2, abs=0.02) and key[1] == approx(
        seen.place("F")[1], abs=1
    )
    assert signal(y[:3]) == approx([0.6, 0.1, -0.7], abs=0.005)
    assert residual(y[3:]) == approx([0.1, 0.1, -0.2], abs=0.005)
    lines = [signal(p[:, 1]) for colour, p in seen.strokes if colour == approx(own, abs=1e-3)]
    expected = [[1, 0], [-1, 0], [0.58, 0.62], [0.08, 0.12], [-0.73, -0.67]]
    assert np.array(lines[:5]) == approx(np.array(expected), abs=0.005)


def test_a_long_spectrum_runs_from_high_shifts_to_low_and_keeps_its_narrowest_peak():
    ppm, y = np.linspace(10, 0, 50_001), np.zeros(50_001)
    y[12_345] = 0.8
    chart = Plot("", "", "", [Trace("", ppm, y, None, 0 * y, ppm, y)], x_reversed=True)
    seen = from_svg(chart)
    measured = next(p for colour, p in seen.strokes if colour == approx(colour_of(GREY)))
    x, top = measured[measured[:, 1].argmin()]
    assert scale(seen, 0, "2", "8")(x) == approx(ppm[12_345], abs=0.01)
    assert scale(seen, 1, "0.2", "0.6")(top) == approx(0.8, abs=0.002)
    assert seen.place("8")[0] < seen.place("2")[0] and len(measured) < 2000


@both
def test_one_point_without_an_error_bar_has_axes_too(read):
    point = Curve(times_s=[0], signal=[0])
    seen = read(Plot("", "", "", [trace("H", "H", [(point, point)])]))
    assert all(np.isfinite(corners).all() for _, corners in seen.fills + seen.strokes)


def test_a_users_name_stays_text():
    name = "$<b>&水$"
    plain = svg([HeatMap(name, [name], [name], np.ones((1, 1)), 1.0, "")], standalone=True)
    assert "".join(ElementTree.fromstring(plain).itertext()).count(name) == 3


def test_a_chart_may_be_drawn_first_as_the_released_picture_script_does():
    assert svg([draw(MAP)], True) == svg([MAP], True)


def test_an_html_report_imports_no_plotting_library(stored):
    command = [sys.executable, "-X", "importtime", "-m", "acquisition", "report", stored]
    imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert "report.charts" in imports and not re.search("matplotlib|reportlab|jinja2", imports)
