"""The conditions with which a report opens, from the files that consoles write."""

from dataclasses import replace

import pytest

from acquisition.bruker.conditions import field_notices
from acquisition.bruker.header import read_header
from acquisition.dataset.survey import open_dataset
from acquisition.protocol.load import load_protocol
from acquisition.report.conditions import conditions
from acquisition.report.sections import Contents
from acquisition.results.provenance import provenance, recorded_conditions
from tests.plugin.bench import liquid, record_recoveries
from tests.plugin.report.texts import Page
from tests.plugin.samples import noise, rewrite, set_parameter, write

AUDIT = """\
##TITLE= Audit trail, TOPSPIN Version 3.2
##AUDIT TRAIL=  $$ (NUMBER, WHEN, WHO, WHERE, PROCESS, VERSION, WHAT)
(   1,<{end}.910 +0100>,<nmr>,<host>,<go>,<TOPSPIN 3.2>,
      <created by zg
\tstarted at {start}.609 +0100,
\tPOWCHK disabled, PULCHK disabled>)
(   2,<2024-01-01 10:00:00.000 +0100>,<nmr>,<host>,<audit>,<TOPSPIN 3.2>,
      <user comment>)
##END=
"""


def measured(folder, start=None, end=None, **acqus):
    files = {"audita.txt": AUDIT.format(start=start, end=end)} if start else None
    write(folder, noise(100), files=files, **acqus)
    rewrite(folder / "acqus", "##ORIGIN= simulated", "##ORIGIN= Bruker BioSpin GmbH")
    return read_header(folder)


def with_conditions(results, found):
    origin = results.provenance.model_copy(update={"conditions": found})
    return replace(results, summary=results.summary.model_copy(update={"provenance": origin}))


def test_a_night_on_two_nuclei(results, tmp_path):
    """The first EXPNO is timed by its audit trail, and the second by acqus, as in TopSpin 4.2."""
    night = "2020-11-18 23:20:00", "2020-11-19 00:50:00"
    carbon = {"NUC1": "13C", "BF1": 100.5801, "DATE_START": 1605744000, "DATE": 1605745800}
    headers = [
        measured(tmp_path / "1", *night, TE=298.0, SOLVENT="CDCl3"),
        measured(tmp_path / "2", TE=298.24, SOLVENT="CDCl3", **carbon),
    ]
    shown = with_conditions(results, recorded_conditions(headers))
    assert conditions(shown.summary) == {
        "Field": "9.39 T (1H 400.00 MHz, 13C 100.58 MHz)",
        "Temperature": "298.0 to 298.2 K",
        "Solvent": "CDCl3",
        "Date": "2020-11-18 to 2020-11-19",
        "Magnet time": "2 h 0 min",
    }
    document = Contents(shown).document(["summary"])
    assert document.sections[0].blocks[0].title == "Conditions"
    assert "imulated" not in document.byline and not list(field_notices(headers))


@pytest.mark.parametrize(
    "acqus", [{}, {"TE": 683.16, "SOLVENT": "None", "DATE": 0}, {"DATE": 1e300}]
)
def test_what_the_files_do_not_record_is_not_made_up(results, tmp_path, acqus):
    found = recorded_conditions([measured(tmp_path / "1", **acqus)])
    told = conditions(with_conditions(results, found).summary)
    assert list(told.values()) == ["9.39 T (1H 400.00 MHz)", *["not recorded"] * 4]


def test_the_time_of_some_expnos_is_not_passed_off_as_that_of_all(tmp_path):
    timed = measured(tmp_path / "1", "2020-11-18 10:00:00", "2020-11-18 11:00:00")
    found = recorded_conditions([timed, measured(tmp_path / "2", DATE=1605745800)])
    assert found.magnet_time_s is None and found.dates == ["2020-11-18", "2020-11-19"]


def test_without_a_log_the_time_is_that_of_the_stored_program(tmp_path):
    program = "1 ze\n2 d1\n  10u\n  go=2 ph31\n  wr #0\nexit\nph31=0\n"
    write(tmp_path, noise(100), files={"pulseprogram": program}, NS=400, DS=4)
    # D1 is 2 s, and 100 points at 1 kHz take 0.1 s.
    found = recorded_conditions([read_header(tmp_path)])
    assert found.magnet_time_s == pytest.approx(404 * 2.1, rel=0.005)


def test_two_magnets_are_named(results, tmp_path):
    headers = [measured(tmp_path / str(k), BF1=mhz) for k, mhz in enumerate([600, 600, 400.0], 1)]
    (notice,) = field_notices(headers)
    assert "14.09 T in EXPNO 1-2 and 9.39 T in EXPNO 3" in notice.message
    shown = with_conditions(results, recorded_conditions(headers))
    assert conditions(shown.summary)["Field"] == "9.39 T and 14.09 T"


def test_run_and_validate_warn_of_a_second_magnet(cli, tmp_path):
    path = record_recoveries(tmp_path, liquid([40], []), [("1H", None)] * 2)
    for name in ("BF1", "SFO1"):
        set_parameter(
            tmp_path / "2" / "acqus", name, 2 * read_header(tmp_path / "1").acqus.number(name)
        )
    for command in ("validate", "run"):
        said = " ".join(cli(command, path).output.split())
        assert said.count("7.05 T in EXPNO 1 and 14.10 T in EXPNO 2") == 1


def test_the_stored_program_and_its_shapes_are_among_the_hashed_inputs(with_reports):
    path = with_reports("[]")
    names = ["22/pulseprogram.precomp", "22/spnam2", "22/fq1list", "22/lists/wave/Gaus1.1000"]
    for name in names:
        (path.parent / name).parent.mkdir(parents=True, exist_ok=True)
        (path.parent / name).touch()
    assert set(names) <= set(provenance(open_dataset(load_protocol(path), path.parent)).sha256)


def test_simulated_data_are_called_so_whatever_the_sections(cli, stored):
    for sections, words in (("summary", "These data are simulated"), ("checks", "Simulated data")):
        assert cli("report", stored, "--sections", sections).exit_code == 0
        assert words in Page(stored / "report.html").text
