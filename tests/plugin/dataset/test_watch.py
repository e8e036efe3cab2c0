"""`nmrqpt watch`, against folders that fill while it looks."""

import json
import shutil
from functools import partial
from pathlib import Path

import pytest

from acquisition.bruker.header import read_header
from acquisition.bruker.writer import parameter_text
from acquisition.common.errors import InputError
from acquisition.dataset import watch
from tests.plugin.bench import retyped
from tests.plugin.console.bench import spoil_check

RUNNING = "##AUDIT TRAIL=\n(   1,<>,<>,<>,<go4>,<>,\n      <acquisition in progress>)\n##END=\n"


def acquisition(source, target, style):
    """Write one EXPNO in steps, yielding after each but the last.

    logged: the audit trail says that it runs, and `ser` grows.
    allocated: no audit trail; the parameters claim all rows, and `ser` starts out as zeros.
    copied: a finished EXPNO arrives over a slow network, file by file and in pieces.
    """
    target.mkdir(exist_ok=True)
    data = (source / "ser").read_bytes()
    row = read_header(source).row_bytes
    files = [
        p for p in sorted(source.iterdir()) if p.is_file() and p.name not in ("ser", "audita.txt")
    ]
    shutil.copytree(source / "pdata", target / "pdata")
    if style == "logged":
        (target / "audita.txt").write_text(RUNNING, "ascii")
    if style == "copied":
        shutil.copy(source / "audita.txt", target)
        (target / "ser").touch()
        (target / "acqus").write_bytes((source / "acqus").read_bytes()[:200])
        yield
    for path in files:
        shutil.copy(path, target)
    for done in (0, row, row + 1001, len(data) - row, len(data) - row // 2):
        (target / "ser").write_bytes(data[:done].ljust(len(data) * (style != "logged"), b"\0"))
        yield
    (target / "ser").write_bytes(data)
    if style == "logged":
        yield
        shutil.copy(source / "audita.txt", target)


def stop(folder, rows, logged=True):
    """Leave an EXPNO as the command stop does."""
    header = read_header(folder)
    (folder / "ser").write_bytes((folder / "ser").read_bytes()[: rows * header.row_bytes])
    (folder / "acqu2s").write_text(parameter_text({"TD": rows}), "ascii")
    ending = "terminated by command 'stop'" if logged else ""
    checksum = f"data hash MD5: {2 * header.points} * {rows}\n{'00 ' * 16}"
    text = RUNNING.replace("acquisition in progress", f"created by zg\n{ending}\n{checksum}")
    (folder / "audita.txt").write_text(text, "ascii")


@pytest.fixture
def between_looks(monkeypatch):
    """Make the command take a step of a generator, in place of sleeping."""
    wait = watch.wait_until_complete

    def install(steps):
        waiting = partial(wait, sleep=lambda _: next(steps, None))
        monkeypatch.setattr(watch, "wait_until_complete", waiting)

    return install


@pytest.mark.parametrize("style", ["logged", "allocated", "copied"])
def test_a_half_written_expno_is_never_complete(acquired, tmp_path, style):
    assert watch.examine(tmp_path, 102).state == "waiting"
    for _ in acquisition(acquired / "102", tmp_path / "102", style):
        assert watch.examine(tmp_path, 102).state in ("acquiring", "unreadable")
    assert str(watch.examine(tmp_path, 102)) == "EXPNO 102: complete (10 rows)"


def test_too_few_scans_are_not_complete(acquired, tmp_path):
    folder = shutil.copytree(acquired / "101", tmp_path / "101")
    (folder / "audita.txt").unlink()
    (folder / "acqu").write_text(parameter_text({"NS": 16}), "ascii")
    assert watch.examine(tmp_path, 101).detail == "4 scans were acquired of the 16 planned"


def test_the_analysis_follows_a_slow_acquisition_across_an_interruption(
    cli, acquired, tmp_path, between_looks
):
    protocol = shutil.copy(acquired / "protocol.yaml", tmp_path)
    late_looks = []

    def slowly():
        for expno in range(101, 121):
            style = ("logged", "allocated", "copied")[expno % 3]
            for _ in acquisition(acquired / str(expno), tmp_path / str(expno), style):
                assert not (tmp_path / "results").exists()
                yield
            yield expno
        while True:
            late_looks.append((yield))

    steps = slowly()

    def until_interrupted():
        while next(steps) != 105:
            yield
        raise KeyboardInterrupt

    between_looks(until_interrupted())
    first = cli("watch", protocol)
    assert first.exit_code == 130
    assert "4 of 20 EXPNOs complete (101-104); acquiring 105; waiting 106-120" in first.stderr

    between_looks(steps)
    second = cli("watch", protocol)
    assert second.exit_code == 0, second.stderr
    assert "EXPNO 120: complete (20 rows)" in second.stderr
    assert len(late_looks) <= 1
    results = json.loads((tmp_path / "results" / "results.json").read_text("utf-8"))
    assert results["t1_s"]["H1"]["value"] == pytest.approx(1 / 1.6, rel=0.03)


def test_the_exit_status_is_that_of_the_analysis(cli, acquired, tmp_path):
    data = shutil.copytree(acquired, tmp_path / "data")
    spoil_check(data)
    protocol = shutil.copy(data / "protocol.yaml", tmp_path)
    result = cli("watch", protocol, "--data", data, "--out", tmp_path / "out", "--interval", 0.01)
    assert result.exit_code == 1
    results = json.loads((tmp_path / "out" / "results.json").read_text("utf-8"))
    assert {c["kind"] for c in results["checks"] if not c["passed"]} == {"inversion-recovery"}


@pytest.fixture
def halfway(acquired, tmp_path):
    """The protocol of a data set that has the EXPNOs up to 110."""
    for expno in range(101, 111):
        shutil.copytree(acquired / str(expno), tmp_path / str(expno))
    return shutil.copy(acquired / "protocol.yaml", tmp_path)


@pytest.mark.parametrize("logged", [True, False])
def test_a_run_that_was_stopped_ends_the_watch(cli, halfway, tmp_path, logged):
    stop(tmp_path / "110", rows=7, logged=logged)
    result = cli("watch", halfway, "--interval", 0.01)
    assert result.exit_code == 2
    assert "EXPNO 110: stopped (after 7 of 20 rows)\n  EXPNO 111-120: not begun" in result.stderr
    assert not (tmp_path / "results").exists()


def test_the_plugin_does_not_wait_for_a_run_that_was_stopped(cli, halfway, tmp_path):
    assert cli("topspin", "analyse", tmp_path, "--if-complete").exit_code == 0
    stop(tmp_path / "110", rows=7)
    result = cli("topspin", "analyse", tmp_path, "--if-complete")
    assert result.exit_code == 2
    assert "EXPNO 110: stopped" in result.stderr


def test_a_run_that_falls_silent_ends_the_watch(cli, halfway, tmp_path):
    (tmp_path / "110" / "audita.txt").write_text(RUNNING, "ascii")
    result = cli("watch", halfway, "--interval", 0.01, "--patience", 0.001)
    assert result.exit_code == 2
    assert "nothing has changed for 0.001 min" in result.stderr
    assert "EXPNO 110: acquiring" in result.stderr


def looks_until_it_gives_up(data, expnos, most):
    looks = []

    def sleep(_):
        if len(looks) > most:
            raise KeyboardInterrupt

    with pytest.raises((InputError, KeyboardInterrupt)):
        watch.wait_until_complete(data, expnos, looks.append, 60, sleep=sleep)
    return len(looks) - 1


def test_patience_follows_the_length_of_an_expno_and_starts_with_the_run(halfway, tmp_path):
    assert looks_until_it_gives_up(tmp_path, [111, 112], most=100) == 100
    assert looks_until_it_gives_up(tmp_path, [110, 111], most=100) == 10
    acqus = tmp_path / "110" / "acqus"
    acqus.write_text(acqus.read_text("ascii").replace("\n0 4.2 ", "\n0 89 "), "ascii")
    assert looks_until_it_gives_up(tmp_path, [110, 111], most=100) == 60  # 2 × 20 rows × 89.6 s


def test_a_stopped_expno_may_be_acquired_again_while_the_queue_runs(acquired, halfway, tmp_path):
    stop(tmp_path / "109", rows=3)

    def queue():
        for _ in acquisition(acquired / "111", tmp_path / "111", "logged"):
            yield from range(10)
        shutil.rmtree(tmp_path / "109")
        yield from acquisition(acquired / "109", tmp_path / "109", "logged")

    steps, seen = queue(), []
    watch.wait_until_complete(tmp_path, [109, 111], seen.append, 1, sleep=lambda _: next(steps, 0))
    assert watch.overview(seen[0]) == "0 of 2 EXPNOs complete; stopped 109; waiting 111"
    assert watch.overview(seen[-1]) == "2 of 2 EXPNOs complete (109, 111)"


def test_a_drive_that_drops_out_is_waited_for(halfway, tmp_path):
    def outage():
        (tmp_path / "110").rename(tmp_path / "away")
        yield from range(5)
        (tmp_path / "away").rename(tmp_path / "110")

    steps, seen = outage(), []
    watch.wait_until_complete(tmp_path, [109, 110], seen.append, 1, sleep=lambda _: next(steps, 0))
    assert [look[1].state for look in seen] == ["complete", *["waiting"] * 5, *["complete"] * 2]


def test_a_mistyped_folder_is_refused_at_once(cli, halfway, tmp_path):
    result = cli("watch", halfway, "--data", tmp_path / "nowhere")
    assert result.exit_code == 2
    assert "nowhere: is not a folder" in result.stderr


@pytest.mark.parametrize(("key", "listed"), [("expnos", "105-121"), ("reference", "100-101")])
def test_a_surplus_expno_is_not_waited_for(cli, acquired, tmp_path, between_looks, key, listed):
    protocol = retyped(Path(shutil.copy(acquired / "protocol.yaml", tmp_path)), **{key: [listed]})
    between_looks(pytest.fail("it waited") for _ in range(1))
    result = cli("watch", protocol, "--data", acquired)
    surplus = 121 if key == "expnos" else 100
    assert result.exit_code == 2 and f"Take {surplus} out of the list" in result.stderr


def test_a_data_set_further_down_is_the_one_watched(cli, acquired, tmp_path):
    shutil.copytree(acquired / "101", tmp_path / "download" / "sample" / "101")
    options = "--data", tmp_path, "--interval", 0.01, "--patience", 0.001
    result = cli("watch", acquired / "protocol.yaml", *options)
    assert result.exit_code == 2 and "EXPNO 101: complete" in result.stderr
