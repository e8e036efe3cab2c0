"""Formats, sections, templates, and where reports may be written."""

import csv
import re
from xml.etree import ElementTree

import pytest
from pytest import approx

from acquisition import load_results
from acquisition.common.rounding import with_error
from acquisition.protocol.schema import USUAL_SECTIONS
from nmrqpt import paper
from tests.plugin.report.texts import TITLE, Page, pdf_text


def csv_rows(cli, stored, sections):
    assert cli("report", stored, "--format", "csv", "--sections", sections).exit_code == 0
    with (stored / "report.csv").open(encoding="utf-8-sig", newline="") as stream:
        return list(csv.DictReader(stream))


def test_html_is_self_contained_and_its_title_stays_text(cli, stored, results):
    assert cli("report", stored).exit_code == 0
    page, t1 = Page(stored / "report.html"), results.t1_s["H1"]
    assert TITLE in page.text and with_error(t1.value, t1.sigma, "s") in page.text
    assert not {"script", "link", "img"} & {tag for tag, _ in page.tags}
    assert all(attributes.get("href", "#").startswith("#") for _, attributes in page.tags)
    assert page.sections == [name for name in USUAL_SECTIONS if name not in ("gates", "groups")]
    assert "estimates" not in page.sections
    assert results.provenance.sha256["22/ser"] in page.text
    assert re.search(r"0\.24\d (ZI|IZ) \+ 0\.24\d (ZI|IZ)", page.text)


def test_the_title_stays_text_in_pdf_markdown_and_csv(cli, stored):
    assert cli("report", stored, "--format", "pdf", "--format", "markdown").exit_code == 0
    assert pdf_text(stored / "report.pdf").count(TITLE) > 1
    markdown = (stored / "report.md").read_text(encoding="utf-8")
    assert markdown.startswith("# =1+1 &lt;script&gt; &amp; µ\n") and "<script" not in markdown
    figures = re.findall(r"!\[.*\]\((.*)\)", markdown)
    assert len(figures) == 6
    assert all(ElementTree.parse(stored / name).getroot().tag.endswith("svg") for name in figures)
    assert csv_rows(cli, stored, "summary")[0]["text"] == "'" + TITLE


def test_csv_holds_unrounded_values_and_none_that_is_undetermined(cli, stored, results):
    rows = csv_rows(cli, stored, "summary,relaxation")
    cells = {(row["table"], row["row"], row["column"]): row for row in rows}
    assert float(cells["Spins", "H2", "T2"]["value"]) == results.t2_s["H2"].value
    assert float(cells["R, in 1/s", "XI", "XI"]["value"]) == approx(0.379, abs=0.02)
    hidden = cells["R, in 1/s", "XI", "IX"]
    assert (hidden["value"], hidden["text"]) == ("", "not determined")


@pytest.mark.parametrize("suffix", ["svg", "pdf"])
def test_each_panel_can_be_saved_as_a_vector_file(cli, stored, suffix):
    run = cli("report", stored, "--figures", suffix, "--sections", "relaxation,checks")
    assert run.exit_code == 0 and not list(stored.glob("report.*"))
    *checks, matrix = sorted((stored / "figures").iterdir())
    assert matrix.name == f"relaxation-01-r-in-1-s.{suffix}" and len(checks) == 3
    shown = pdf_text(matrix) if suffix == "pdf" else " ".join(Page(matrix).text.split())
    assert "R, in 1/s" in shown and "XX+YY" in shown
    assert cli("report", stored, "--figures", suffix, "--sections", "summary").exit_code == 2


def test_the_processes_are_the_papers_halved(cli, stored):
    rows = [row for row in csv_rows(cli, stored, "processes") if row["column"] == "Rate"]
    rates = [float(row["value"]) for row in rows if row["table"].endswith("processes")]
    printed = [0.1528, 0.1532, 0.0252, 0.9560, 0.2913, 0.1721]
    assert [2 * rate for rate in rates] == approx(printed, abs=0.005)


def test_the_papers_estimates_stand_beside_ours(cli, stored, monkeypatch):
    monkeypatch.setattr(paper, "EVALUATIONS", 300)
    rows = [row for row in csv_rows(cli, stored, "estimates") if row["row"] == "T2 of H1"]
    assert [row["column"] for row in rows] == ["(a)", "(b)", "(c)", "(d)"]
    assert [float(row["value"]) for row in rows] == approx([2.635] * 4, rel=0.05)


def test_the_protocol_chooses_files_sections_and_a_template(cli, with_reports, tmp_path):
    path = with_reports(
        "[{file: a/b.html, sections: [checks, summary]}, {file: lab.html, template: lab.j2}]"
    )
    template = path.with_name("lab.j2")
    template.write_text("{{ title }}: {{ results.t1_s.H1 | estimate('s') }} {{ sections.checks }}")
    out = tmp_path / "out"
    out.mkdir()
    (out / "report.pdf").touch()
    assert "earlier run: report.pdf" in cli("run", path, "--out", out).stderr
    assert Page(out / "a" / "b.html").sections == ["checks", "summary"]
    assert not (out / "report.html").exists()
    template.unlink()
    (out / "lab.html").unlink()
    assert cli("report", out).exit_code == 0
    page, t1 = Page(out / "lab.html"), load_results(out).t1_s["H1"]
    assert page.text.startswith(f"{TITLE}: {with_error(t1.value, t1.sigma, 's')}")
    assert page.sections == ["checks"]


@pytest.mark.parametrize("text", ["{{ title", "{{ results.t3_s }}", "{{ title.__class__ }}"])
def test_a_broken_template_is_refused_before_the_analysis(cli, with_reports, text):
    path = with_reports("[{template: lab.j2}]")
    path.with_name("lab.j2").write_text(f"\n{text}")
    run = cli("run", path)
    assert run.exit_code == 2 and "lab.j2:2" in run.stderr
    assert not path.with_name("results").exists()


def test_a_template_that_fails_late_does_not_cost_the_results(cli, with_reports):
    path = with_reports("[{template: lab.j2}, {format: csv}]")
    path.with_name("lab.j2").write_text("{{ results.t1_s.H7.value }}")
    run = cli("run", path)
    assert run.exit_code == 1 and "H7" in run.stderr
    assert load_results(path.with_name("results")).status == 0
    assert (path.with_name("results") / "report.csv").exists()


@pytest.mark.parametrize(
    "name", ["../a.html", "/a.html", r"C:\a.html", "results.json", "20/a.html", "protocol.yaml"]
)
def test_a_report_stays_inside_the_folder_and_off_the_inputs(cli, with_reports, name):
    path = with_reports(f"[{{file: '{name}'}}]")
    before = sorted(path.parent.parent.rglob("*"))
    assert cli("run", path, "--out", path.parent).exit_code == 2
    assert sorted(path.parent.parent.rglob("*")) == before


def test_a_link_does_not_lead_outside(cli, stored, tmp_path):
    try:
        (stored / "link").symlink_to(tmp_path, target_is_directory=True)
    except OSError:
        pytest.skip("links are not allowed here")
    assert cli("report", stored, "--file", "link/a.html").exit_code == 2
    assert not (tmp_path / "a.html").exists()
