"""The plugin's installation, and every TopSpin script under Jython with stand-ins."""

import json
import shutil
import subprocess
import sys

import pytest

from acquisition.plan.output import write_acquisition
from acquisition.topspin import install as plugin
from tests.plugin.console.bench import QUICK, acquire, set_up, spoil_check
from tests.plugin.console.fixed_plans import two_nuclei
from tests.plugin.console.spectrometer import Probe
from tests.plugin.console.topspin import TopSpin, change, jython, run_in_python, stored_parameters

# What TopSpin's AU macros do, as far as our program can tell.
AU_FRAME = """
#include <stdio.h>
#include <string.h>
#include <stdlib.h>
#define GETCURDATA strcpy(disk, argv[1]); strcpy(name, argv[2]);
#define ZG puts("zg"); strcpy(name, "other data"); AUERR = atoi(argv[3]);
#define XCMD(text) puts(text); AUERR = 0;
#define ERRORABORT if (AUERR < 0) return AUERR;
#define QUIT return AUERR;
int main(int argc, char **argv) {
    int AUERR = 0;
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
    spoil_check(topspin.data)
    plugin.install(topspin.home)
    kind, message, _ = run(topspin.job(command(topspin), expno="105"))[-1]
    report = topspin.data / "results" / "report.html"
    assert (kind, message[:14]) == ("ERRMSG", "A check failed")
    assert message.endswith(f"See {report}")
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
def test_the_au_program_hands_on_its_data_set_or_the_failure(run, grid_plan, topspin, tmp_path):
    plugin.install(topspin.home)
    shutil.copy(grid_plan / "protocol.yaml", topspin.data)
    (tmp_path / "frame.c").write_text(AU_FRAME, "ascii")
    include = f"-I{au_program(topspin).parent}"
    subprocess.run(["cc", "-Wall", "-Werror", include, "frame.c", "-oau"], cwd=tmp_path, check=True)
    arguments = [tmp_path / "au", topspin.data.parent, topspin.data.name]
    failed = subprocess.run([*arguments, "-1"], capture_output=True, check=False)
    assert (failed.returncode, failed.stdout) == (255, b"zg\n")
    first, second = subprocess.check_output([*arguments, "0"], encoding="ascii").splitlines()
    assert first == "zg"
    assert second.startswith("sendgui xpy nmrqpt ")
    calls = run(topspin.job(command(topspin), *second.split()[3:], expno=None))
    assert [call[:2] for call in calls[1:]] == [
        ["SHOW_STATUS", "nmrqpt: 0 of 20 EXPNOs complete; waiting 101-120"]
    ]


def test_the_set_up_script_queues_what_is_missing_and_then_the_analysis(
    run, grid_plan, acquired, topspin, tmp_path
):
    plugin.install(topspin.home)
    script = grid_plan / "nmrqpt_setup.py"
    assert [call[0] for call in run(topspin.job(script))] == ["SHOW_STATUS"]
    in_python = set_up(grid_plan, tmp_path / "python")
    for ours, theirs in zip(topspin.expnos(), in_python.expnos(), strict=True):
        assert stored_parameters(ours) == stored_parameters(theirs)

    shutil.copytree(acquired / "101", topspin.data / "101", dirs_exist_ok=True)
    before = files(topspin.data / "101")
    *calls, status = run(topspin.job(script, "queue"))
    *queued, analysis = run(*topspin.spooled(calls))
    assert queued == [["XCMD", "zg", str(expno)] for expno in range(102, 121)]
    assert status[:2] == ["SHOW_STATUS", "nmrqpt: 19 EXPNOs queued"]
    assert files(topspin.data / "101") == before
    assert analysis[1] == f"xpy nmrqpt --after {str(topspin.data).encode().hex()}"


def test_the_trial_is_queued_with_its_verdict(run, quick_plan, topspin):
    plugin.install(topspin.home)
    calls = run(topspin.job(quick_plan / "nmrqpt_setup.py", "trial"))
    queued, analysis = run(*topspin.spooled(calls))
    assert queued == ["XCMD", "zg", "101"]
    acquire(topspin, QUICK, snr=200, expnos=(101,), probe=Probe(clip=0.5))
    shown = run(topspin.job(command(topspin), *analysis[1].split()[2:], expno=None))[-1]
    assert shown[0] == "ERRMSG"
    assert shown[1].startswith("No-go: clipping.\nPut right: The receiver clips the 1H signal")


def test_two_nuclei_are_set_up_under_jython_as_under_python(run, tmp_path):
    write_acquisition(two_nuclei(), tmp_path / "plan")
    listed = tmp_path / "plan" / "experiments.json"
    listed.write_text(listed.read_text("ascii"), "utf-8-sig", newline="\r\n")  # as Notepad saves it
    script, outcomes = tmp_path / "plan" / "nmrqpt_setup.py", []
    for name, runner in (("Müller", run), ("python", run_in_python)):
        topspin = TopSpin(tmp_path / name, p90_us={"1H": 10, "13C": 14})
        plugin.install(topspin.home)
        *calls, status = runner(topspin.job(script, "trial"))
        trial = runner(*topspin.spooled(calls))[-1]
        assert trial[1] == f"xpy nmrqpt --trial {str(topspin.data).encode().hex()}"
        (topspin.data / "11" / "ser").write_bytes(b"halted")
        change(topspin.templates["13C"] / "acqu", {"P 1": 13})
        again = runner(topspin.job(script, "queue", "3"))[-1]
        assert (topspin.data / "11" / "earlier-1" / "ser").read_bytes() == b"halted"
        change(topspin.templates["13C"] / "acqu", {"P 1": 20})
        (refusal,) = runner(topspin.job(script))
        outcomes.append([status, again, refusal, *map(stored_parameters, topspin.expnos())])
    assert outcomes[0] == outcomes[1]
