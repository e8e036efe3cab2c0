"""What each section says of results whose values are known."""

import io
import re
from dataclasses import replace
from typing import get_args

import numpy as np
import pytest
from pypdf import PdfReader
from pytest import approx
from rich.console import Console

from acquisition import run_protocol
from acquisition.cli.summary import print_summary
from acquisition.physics.redfield import random_fields
from acquisition.protocol.schema import Section
from acquisition.report.blocks import Alert, Figure, Table, Text
from acquisition.report.output import render
from acquisition.report.sections import Contents
from acquisition.results.mechanisms import Budget, Contribution
from acquisition.results.model import Caution, Curve, FittedCurve, ReportRequest
from nmrqpt import Estimate
from nmrqpt.bases import pauli
from nmrqpt.lindblad import lindblad_operators
from nmrqpt.superoperators import relaxation_from_lindblads, to_real
from tests.plugin.bench import liquid, record_recoveries
from tests.plugin.mechanisms.fits import CH, explained, fit_of, pair

GRID_ARRAYS = ("delays_s", "inputs", "states", "propagators", "echo")


def changed(results, **fields):
    return replace(results, summary=results.summary.model_copy(update=fields))


def blocks(results, section, kind):
    found = Contents(results).document([section]).sections[0].blocks
    return [block for block in found if isinstance(block, kind)]


def text(results, section):
    return " ".join(word for block in blocks(results, section, Text) for word in block.text.split())


def table(results, section, title):
    """The cells by the row's name and the column's."""
    (found,) = (table for table in blocks(results, section, Table) if table.title == title)
    return {row[0]: dict(zip(found.columns[1:], row[1:], strict=True)) for row in found.rows}


def terminal(results):
    stream = io.StringIO()
    print_summary(Console(file=stream, width=200), results)
    return stream.getvalue()


def with_mechanisms(results, fit, *arguments, **molecule):
    mechanisms, lifetimes = explained(fit, *arguments, **molecule)
    return changed(
        results,
        mechanisms=mechanisms,
        singlet_lifetime_s=lifetimes,
        cross_relaxation_per_s={"A-B": fit.rate("ZI", "IZ")},
        couplings_hz={},
    )


def test_the_mechanisms_of_a_known_molecule(results):
    r = pair(1.5e-9, ppm=0)
    shown = with_mechanisms(results, fit_of(r, error=1e-3))
    molecule = {
        name: row["Value"] for name, row in table(shown, "mechanisms", "The molecule").items()
    }
    singlet_s = 1 / (0.2 + 0.25 - np.sqrt(0.2 * 0.25))
    for name, value, unit in [
        ("Correlation time τ", 1.5, "ns"),
        ("Distance r of A-B", 2.2, "Å"),
        ("Correlation of the random fields at A-B", 50, "%"),
        ("Singlet lifetime of A-B", singlet_s, "s"),
        ("Singlet lifetime of A-B over T1", singlet_s * (r[3, 3] + r[12, 12]) / 2, ""),
    ]:
        assert (molecule[name].value, molecule[name].unit) == (approx(value, rel=0.05), unit)
    fields = 0.25 / r[3, 3]
    row = table(shown, "mechanisms", "Shares of each rate")["1/T1 of B"]
    assert row["random fields"].value == approx(100 * fields, abs=1)
    (chart,) = blocks(shown, "mechanisms", Figure)[0].charts
    assert chart.parts == ["dipolar A-B", "random fields", "extra dephasing", "unexplained"]
    assert chart.shares[chart.rows.index("1/T1 of B")] == approx(
        [1 - fields, fields, 0, 0], abs=0.01
    )
    # The pair's own dipolar coupling does not relax its singlet.
    assert chart.shares[chart.rows.index("1/TS of A-B")] == approx([0, 1, 0, 0], abs=0.02)
    screen = terminal(shown)
    assert "Leading mechanism of 1/T1: dipolar A-B (A " in screen
    assert f"Correlation time {molecule['Correlation time τ']}" in screen
    assert str(molecule["Distance r of A-B"]) in screen
    assert str(molecule["Singlet lifetime of A-B"]) in screen


def test_a_value_that_the_protocol_gave_is_not_passed_off_as_a_result(results):
    fit = fit_of(pair(2e-12, 1.09, CH, fields=(0.07, 0.03)), CH, error=0.005)
    alone = with_mechanisms(results, fit, CH)
    molecule = table(alone, "mechanisms", "The molecule")
    assert str(molecule["Distance r of A-B"]["Value"]) == "not determined"
    assert molecule["τ/r⁶ of A-B"]["Value"].value == approx(2 / 1.09**6, rel=0.05)
    assert "only τ/r⁶ is measured" in text(alone, "mechanisms")
    request = ReportRequest(
        format="html", file="a", template="{{ results.mechanisms.correlation_time_s | estimate }}"
    )
    assert render(Contents(alone), request.model_copy(update={"sections": ["summary"]})) == {
        "a": "not determined"
    }
    given = with_mechanisms(results, fit, CH, distances=[{"spins": ["A", "B"], "r": 1.09}])
    assert (
        str(table(given, "mechanisms", "The molecule")["Distance r of A-B, as given"]["Value"])
        == "1.09 Å"
    )
    time = re.search(r"Correlation time (\S+) ± \S+ ps", terminal(given))
    assert float(time[1]) == approx(2, rel=0.03) and "Distance" not in terminal(given)


def test_a_lifetime_that_is_only_bounded_is_a_range(results):
    shown = changed(results, singlet_lifetime_s={"H1-H2": Estimate(4.0, 0.5, determined=False)})
    # The rate is 0.25 ± 0.031 /s, and the range is that of two error bars.
    assert "not determined (3.2 to 5.3 s)" in terminal(shown)
    shown = changed(results, singlet_lifetime_s={"H1-H2": Estimate(4.0, 3.0, determined=False)})
    assert "not determined (above 1.6 s)" in terminal(shown)


def test_a_spoilt_t2_gets_no_range_and_the_mechanisms_of_a_failed_run_are_in_doubt(results):
    shown = changed(
        with_mechanisms(results, fit_of(pair(3e-10))),
        status=1,
        warnings=[Caution(code="convection", message="")],
        t2_s=dict.fromkeys(results.t2_s, Estimate(2.2, 0.01, determined=False)),
    )
    assert "not determined (apparent 2.2 s)" in terminal(shown)
    assert "in doubt" in blocks(shown, "mechanisms", Alert)[0].text


def test_a_model_that_does_not_describe_r_says_so_and_shows_no_molecule(results):
    r = random_fields(["1H"] * 2, [0.2, 0.2]) + to_real(
        relaxation_from_lindblads(np.array([0.2 * pauli("ZZ")]))
    )
    shown = with_mechanisms(results, fit_of(r, error=0.003))
    assert "only a guide" in terminal(shown)
    assert "no distance" in text(shown, "mechanisms")
    assert not [name for name in table(shown, "mechanisms", "The molecule") if "Distance" in name]


def test_the_error_of_a_lindblad_operator_is_its_angle_even_where_rates_cross(results):
    """One mode turns ZI toward IZ by 0.05. Another takes XX's rate far past theirs."""

    def of(*operators):
        return relaxation_from_lindblads(np.array(operators))

    z1, z2, xx = pauli("ZI"), pauli("IZ"), pauli("XX")
    r = of(0.2 * z1, 0.199 * xx, 0.1 * z2)
    turned = of(0.2 * (z1 + 0.05 * z2), 0.199 * xx, 0.1 * (z2 - 0.05 * z1))
    modes = to_real(np.array([turned - r, of(0.05 * xx)]))[:, 1:, 1:]
    arrays = {"relaxation": r, "lindblads": lindblad_operators(r), "error_modes": modes}
    known = [each.model_copy(update={"share_sigma": 0.0}) for each in results.lindblads[:3]]
    shown = changed(results, lindblads=known)
    shown = replace(shown, arrays=results.arrays | arrays | {"error_range_share": np.zeros(2)})
    rows = table(shown, "lindblads", "Lindblad operators").values()
    first, second, third = (row["Error of L"] for row in rows)
    assert (first.value, third.value) == approx((5, 5), rel=0.4) and second == "exact by symmetry"


@pytest.fixture(scope="module")
def without_grid(results):
    """With one row of a spin lock."""
    points, fitted = Curve(times_s=[2], signal=[0.51], sigma=0.01), Curve(times_s=[2], signal=[0.5])
    curves = [FittedCurve(label="100 Hz lock", expno=1, spin="H2", points=points, fitted=fitted)]
    b1 = {
        "b1_scales": [0.8, 1.0, 1.04],
        "b1_shares": [0.1, 0.6, 0.3],
        "b1_spread": Estimate(0.06, 0.002),
    }
    shown = changed(
        results,
        tomography=None,
        curves=curves,
        relaxation=results.relaxation.model_copy(update={"unmeasured": ["R[ZI, XX] − R[IZ, XX]"]}),
        calibration={"1H": results.calibration["1H"].model_copy(update=b1)},
    )
    arrays = {name: a for name, a in results.arrays.items() if not name.startswith(GRID_ARRAYS)}
    return replace(shown, arrays=arrays)


def test_each_sequence_has_its_own_named_panel_and_single_rows_share_one(without_grid):
    def curve(spin, expno, rows, level):
        times_s = [0.5 * k for k in range(len(rows))]
        points = Curve(times_s=times_s, signal=[level + 0.01] * len(rows), sigma=0.01)
        fitted = Curve(times_s=[0, 9], signal=[level] * 2)
        own = {"expno": expno, "rows": rows, "spin": spin, "points": points, "fitted": fitted}
        return FittedCurve(label="81 Hz lock on 1H", **own)

    curves = [curve(spin, 7, [1, 2, 3], 0.2) for spin in ("H1", "H2")]
    curves += [curve("H1", 7, [4, 5, 6], 0.4), curve("H2", 7, [7, 8, 9], 0.6)]
    curves += [curve("H2", 8, [1], 0.7), curve("H2", 9, [1], 0.9)]
    own, rest = blocks(changed(without_grid, curves=curves), "decays", Figure)
    assert {plot.title for plot in own.charts} == {"81 Hz spin lock on 1H"}
    assert {plot.subtitle: [t.label for t in plot.traces] for plot in own.charts} == {
        "EXPNO 7, rows 1-3": ["H1", "H2"],
        "EXPNO 7, rows 4-6": ["H1"],
        "EXPNO 7, rows 7-9": ["H2"],
    }
    (single,) = rest.charts[0].traces
    assert (single.x, single.y) == (approx([0.7, 0.9]), approx([0.71, 0.91]))
    # However many sequences there are, the panels stay few and no point is lost.
    many = [curve("H1", k, [1, 2], 0.5) for k in range(300)]
    plots = [
        p for f in blocks(changed(without_grid, curves=many), "decays", Figure) for p in f.charts
    ]
    assert len(plots) < 50 and sum(len(t.x) for plot in plots for t in plot.traces) == 600


@pytest.mark.parametrize(
    ("offsets_hz", "inverted"), [([40], [None]), ([80, -80], [None, (0,), (1,)])]
)
def test_recoveries_alone_show_no_operators_and_no_mechanism(tmp_path, offsets_hz, inverted):
    sample = liquid(offsets_hz, [7] * (len(offsets_hz) - 1))
    found = run_protocol(record_recoveries(tmp_path, sample, [("1H", own) for own in inverted]))
    assert found.t1_s["H1"].determined and found.lindblads and found.mechanisms.budgets
    screen = terminal(found)
    assert not re.search("Lindblad|mechanism|Singlet", screen) and "T1" in screen
    shown = {section.name for section in Contents(found).document().sections}
    assert "decays" in shown and not shown & {"mechanisms", "lindblads", "processes", "states"}
    for section in ("mechanisms", "lindblads", "processes"):
        assert "These data do not" in text(found, section) and not blocks(found, section, Table)
    # The matrix shows what the summary does: T1 and the cross-relaxation, but no coherence.
    (chart,) = blocks(found, "relaxation", Figure)[0].charts
    spins = len(offsets_hz)
    assert chart.known[:spins, :spins].all() and not chart.known[-1, -1]


def test_no_mechanism_leads_while_another_is_within_the_error_bars(results):
    fit = fit_of(pair(3e-10))
    shown = with_mechanisms(results, fit)

    def screen(sigma):
        parts = [
            Contribution(mechanisms=[name], rate_per_s=Estimate(1, 0), share=Estimate(share, sigma))
            for name, share in (("dipolar A-B", 0.45), ("local fields", 0.55))
        ]
        budget = Budget(spin="A", time="T1", contributions=parts, unexplained_share=0)
        found = shown.mechanisms.model_copy(update={"budgets": [budget]})
        return terminal(changed(shown, mechanisms=found))

    assert "1/T1: random fields (A 55 %)" in screen(0.01) and "Leading" not in screen(0.05)


def test_a_skew_of_b1_that_is_within_its_error_is_not_drawn(without_grid):
    loose = without_grid.calibration["1H"].model_copy(update={"b1_spread": Estimate(0.06, 0.01)})
    (chart,) = blocks(changed(without_grid, calibration={"1H": loose}), "calibration", Figure)[
        0
    ].charts
    mean, rms = 99.2, np.sqrt(0.1 * 19.2**2 + 0.6 * 0.8**2 + 0.3 * 4.8**2)
    normal = 100 * np.exp(-(((chart.x - mean) / rms) ** 2) / 2) / (rms * np.sqrt(2 * np.pi))
    assert chart.density == approx(normal, rel=1e-3) and chart.x[0] + chart.x[-1] == approx(
        2 * mean
    )


def test_the_spread_of_b1_and_the_unmeasured_direction_are_shown(without_grid):
    (chart,) = blocks(without_grid, "calibration", Figure)[0].charts
    assert (chart.x, chart.density) == (approx([80, 100, 104]), approx([0.5, 5, 7.5]))
    channel = table(without_grid, "calibration", "Spectrometer, as measured from the data")
    assert str(channel["RF inhomogeneity, rms"]["1H"]) == "6.00 ± 0.20 %"
    assert "not measured: R[ZI, XX] − R[IZ, XX]." in text(without_grid, "relaxation")


@pytest.mark.parametrize("format", ["html", "pdf", "markdown", "csv"])
def test_results_without_a_grid_give_every_section_in_every_format(without_grid, format):
    shown = with_mechanisms(without_grid, fit_of(pair(3e-10)))
    request = ReportRequest(format=format, file="report", sections=list(get_args(Section)))
    report = render(Contents(shown), request)["report"]
    if format == "pdf":
        report = " ".join(page.extract_text() for page in PdfReader(io.BytesIO(report)).pages)
    for words in ("no states were reconstructed", "need a tomography grid", "random fields"):
        assert words in " ".join(report.split())
    # On paper, one fingerprint stands for the checksums.
    assert (shown.provenance.sha256["22/ser"] in report) == (format != "pdf")
