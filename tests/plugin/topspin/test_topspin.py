"""The plugin's installation, and every TopSpin script under Jython with stand-ins."""

import json
import shutil
import subprocess
import sys

import pytest

from acquisition.topspin import install as plugin
from tests.plugin.console.bench import set_up, spoil_check
from tests.plugin.console.topspin import TopSpin, jython, run_in_python, stored_parameters

# What TopSpin's AU macros do, as far as our program can tell.
AU_FRAME = """
#include <stdio.h>
#include <string.h>
#define GETCURDATA strcpy(disk, argv[1]); strcpy(name, argv[2]);
#define ZG puts("zg"); strcpy(name, "other data");
#define XCMD(text) puts(text);
#define QUIT return argc - 3;
int main(int argc, char **argv) {
    char disk[4096], name[256];
#include "au_nmrqpt"
}
"""


@pytest.fixture
def topspin(tmp_path):
    return TopSpin(tmp_path)


def command(topspin):
    return topspin.lists.parent / "py" / "user" / "nmrqpt.py"


def au_program(topspin):
    return topspin.lists.parent / "au" / "src" / "user" / "au_nmrqpt"


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def opened(tmp_path_factory):
    """The file in which the stand-in browser notes what it was given."""
    return tmp_path_factory.mktemp("browser") / "opened"


@pytest.fixture(scope="module")
def run(opened):
    if not shutil.which("jython"):
        pytest.skip("jython is not installed")
    browser = opened.with_name("browser")
    browser.write_text('#!/bin/sh\nprintf %s "$1" > "$(dirname "$0")/opened"\n', "ascii")
    browser.chmod(0o755)
    # TopSpin's own PYTHONHOME would keep our Python from starting, were it passed on.
    with jython(BROWSER=str(browser), PYTHONHOME=str(opened)) as runner:
        yield runner


def test_install_update_and_uninstall(cli, topspin):
    plugin.install(topspin.home, python="/an older/python")
    result = cli("topspin", "install", "--home", topspin.home)
    assert result.exit_code == 0
    assert set(files(topspin.home)) == {command(topspin), au_program(topspin)}
    assert f"PYTHON = u{sys.executable!a}" in command(topspin).read_text("ascii")
    for text in files(topspin.home).values():
        assert b"not yet run on a spectrometer" in text
        assert b"On first use" in text
    assert cli("topspin", "uninstall", "--home", topspin.home).stderr.count("Removed") == 2
    assert not files(topspin.home)
    assert "not installed" in cli("topspin", "uninstall", "--home", topspin.home).stderr


@pytest.mark.parametrize("kind", ["foreign", "edited", "link"])
def test_a_file_that_is_not_ours_is_neither_replaced_nor_removed(cli, topspin, tmp_path, kind):
    plugin.install(topspin.home)
    command(topspin).unlink()
    target = au_program(topspin)
    if kind == "link":
        target.rename(tmp_path / "elsewhere")
        target.symlink_to(tmp_path / "elsewhere")
    else:
        target.write_bytes(target.read_bytes() * (kind == "edited") + b"/* the lab's own */\n")
    before = files(tmp_path)
    result = cli("topspin", "install", "--home", topspin.home)
    assert result.exit_code == 2
    assert f"{target}: was not written by nmrqpt" in result.stderr
    assert f"Left {target}" in cli("topspin", "uninstall", "--home", topspin.home).stderr
    assert files(tmp_path) == before


def test_topspin_is_found_only_where_there_is_no_doubt(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(plugin, "USUAL_PARENTS", (tmp_path,))
    assert "not a TopSpin installation" in cli("topspin", "install", "--home", tmp_path).stderr
    assert "was not found" in cli("topspin", "install").stderr
    (tmp_path / "topspin4.3.0" / "exp" / "stan" / "nmr").mkdir(parents=True)
    assert cli("topspin", "install").exit_code == 0
    assert len(files(tmp_path / "topspin4.3.0")) == 2
    (tmp_path / "TopSpin3.7.0" / "exp" / "stan" / "nmr").mkdir(parents=True)
    assert "several TopSpins" in cli("topspin", "install").stderr


def test_the_command_analyses_the_open_data_set_and_opens_the_report(
    run, opened, acquired, topspin
):
    topspin.data = shutil.copytree(acquired, topspin.data.with_name("Müller's $(x) & 100%"))
    plugin.install(topspin.home)
    calls = run(topspin.job(command(topspin), expno="105"))
    report = topspin.data / "results" / "report.html"
    assert [call[:2] for call in calls[1:]] == [["SHOW_STATUS", f"nmrqpt: Done. See {report}"]]
    assert opened.read_text("ascii") == report.as_uri()
    results = json.loads(report.with_name("results.json").read_text("utf-8"))
    assert results["t1_s"]["H2"]["value"] == pytest.approx(1 / 1.8, rel=0.03)


@pytest.mark.parametrize(
    ("python", "expno", "message"),
    [
        (sys.executable, None, "No data set is open"),
        (sys.executable, "2", "sample 1: has no protocol.yaml"),
        ("/no such/pythön", "2", "/no such/pythön no longer exists"),
        (__file__, "2", "could not be run"),
    ],
    ids=["nothing open", "no protocol", "no Python", "not a program"],
)
def test_errors_reach_the_operator_without_a_modal_dialog(run, topspin, python, expno, message):
    plugin.install(topspin.home, python)
    calls = run(topspin.job(command(topspin), expno=expno))
    (error,) = (call for call in calls if call[0] != "SHOW_STATUS")
    assert error[0] == "ERRMSG"
    assert message in error[1]


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
def test_the_au_program_acquires_and_hands_its_data_set_on(run, quick_plan, topspin, tmp_path):
    plugin.install(topspin.home)
    shutil.copy(quick_plan / "protocol.yaml", topspin.data)
    (tmp_path / "frame.c").write_text(AU_FRAME, "ascii")
    include = f"-I{au_program(topspin).parent}"
    subprocess.run(["cc", "-Wall", "-Werror", include, "frame.c", "-oau"], cwd=tmp_path, check=True)
    arguments = [tmp_path / "au", topspin.data.parent, topspin.data.name]
    first, second = subprocess.check_output(arguments, encoding="ascii").splitlines()
    assert first == "zg"
    assert second.startswith("sendgui xpy nmrqpt ")
    calls = run(topspin.job(command(topspin), *second.split()[3:], expno=None))
    assert [call[:2] for call in calls[1:]] == [
        ["SHOW_STATUS", "nmrqpt: 0 of 20 EXPNOs complete; waiting 101-120"]
    ]


def test_the_set_up_script_queues_what_is_missing_and_then_the_analysis(
    run, opened, quick_plan, acquired, topspin, tmp_path
):
    plugin.install(topspin.home)
    script = quick_plan / "nmrqpt_setup.py"
    assert [call[0] for call in run(topspin.job(script))] == ["SHOW_STATUS"]
    in_python = set_up(quick_plan, tmp_path / "python")
    for ours, theirs in zip(topspin.expnos(), in_python.expnos(), strict=True):
        assert stored_parameters(ours) == stored_parameters(theirs)

    shutil.copytree(acquired / "101", topspin.data / "101", dirs_exist_ok=True)
    before = files(topspin.data / "101")
    *queued, analysis, status = run(topspin.job(script, "queue"))
    assert queued == [["XCMD", "qu zg", str(expno)] for expno in range(102, 121)]
    assert status[:2] == ["SHOW_STATUS", "nmrqpt: 19 EXPNOs queued"]
    assert files(topspin.data / "101") == before

    shutil.copytree(acquired, topspin.data, dirs_exist_ok=True)
    spoil_check(topspin.data)
    assert analysis[1].startswith("qu xpy nmrqpt ")
    calls = run(topspin.job(command(topspin), *analysis[1].split()[3:], expno=None))
    assert calls[-1][0] == "ERRMSG"
    assert calls[-1][1].startswith("A check failed")
    assert opened.read_text("ascii") == (topspin.data / "results" / "report.html").as_uri()


def write(path, text="x"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, "ascii")


@pytest.mark.parametrize(
    ("spectrometer", "change", "message"),
    [
        ({"mhz": 400.13}, lambda data: None, "has 1H at 400.13 MHz"),
        ({"nucleus": "19F"}, lambda data: None, "has 19F"),
        ({"p90_us": 16}, lambda data: None, "P1 is 16 us"),
        ({}, lambda data: (data / "2" / "acqu2").unlink(), "must be 2D"),
        ({}, lambda data: write(data / "2" / "ser"), "hold no data"),
        ({}, lambda data: write(data / "120" / "fid"), "120 exists and is not of this plan"),
        ({}, lambda data: write(data / "protocol.yaml"), "protocol.yaml differs from"),
    ],
)
def test_the_set_up_script_refuses_before_it_changes_anything(
    run, quick_plan, tmp_path, spectrometer, change, message
):
    topspin = TopSpin(tmp_path, **spectrometer)
    change(topspin.data)
    before = files(tmp_path)
    (call,) = run(topspin.job(quick_plan / "nmrqpt_setup.py", "queue"))
    assert call[0] == "ERRMSG"
    assert message in call[1]
    assert files(tmp_path) == before


@pytest.mark.parametrize("name", ["1 TD", "GPNAM 1", "O1"])
def test_nothing_is_queued_if_topspin_drops_a_parameter(run, quick_plan, topspin, name):
    (call,) = run(topspin.job(quick_plan / "nmrqpt_setup.py", "queue", dropped=[name]))
    assert call[0] == "ERRMSG"
    assert f"EXPNO 101: {name} is" in call[1]


def test_a_longer_pulse_than_planned_still_keeps_to_the_duty_cycle(quick_plan, tmp_path):
    topspin = TopSpin(tmp_path, p90_us=15)
    script = shutil.copytree(quick_plan, tmp_path / "plan") / "nmrqpt_setup.py"
    text = script.read_text("ascii")
    script.write_text(text.replace("DUTY_CYCLE = 0.1", "DUTY_CYCLE = 0.06"), "ascii")
    run_in_python(topspin.job(script))
    d20_us = 1e6 * float(stored_parameters(topspin.data / "103")["D 20"])
    assert 30 / (30 + 2 * d20_us) == pytest.approx(0.06)
