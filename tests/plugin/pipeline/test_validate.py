"""A protocol with its data, as `nmrqpt validate` and `nmrqpt run` meet them."""

import errno
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from acquisition import read_experiment, run_protocol
from acquisition.bruker.writer import Storage, parameter_text, write_experiment
from acquisition.dataset.survey import open_dataset
from acquisition.pipeline.validation import validate
from acquisition.protocol.load import load_protocol
from acquisition.protocol.shipped import shipped_protocols
from tests.plugin.bench import acquire, liquid
from tests.plugin.samples import (
    PROTOCOL,
    contents,
    cut,
    noise,
    refusal,
    rewrite,
    set_parameter,
    set_rows,
    swap,
    write,
)

ONE_SPIN = {
    "protocol": 1,
    "tomography": {
        "delays": ["0 s", "1 s", "2 s"],
        "inputs": ["X", "Y", "Z", "I"],
        "readouts": ["I", "X", "Y"],
        "order": ["delay", "input", "readout"],
        "expnos": "20-22",
        "reference": 10,
    },
    "checks": [{"kind": "inversion-recovery", "expno": 2}],
    "reports": [],
}


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    """Three EXPNOs of 12 rows, one for each delay, without checksums."""
    folder = tmp_path_factory.mktemp("clean")
    return acquire(folder, ONE_SPIN, liquid([40], []), storage=Storage(audit=False))


@pytest.fixture
def path(clean, tmp_path):
    return shutil.copytree(clean.parent, tmp_path / "Données brutes") / "protocol.yaml"


def store_again(folder, change=lambda fids: fids, storage=None, **parameters):
    experiment = read_experiment(folder)
    acqus = experiment.header.acqus
    kept = {name: acqus.number(name) for name in ("BF1", "SFO1", "SW_h", "GRPDLY", "NS", "RG")}
    storage = storage or Storage(floats=True, exponent=0, audit=False)
    write_experiment(folder, change(experiment.fids), {**kept, "NUC1": "1H", **parameters}, storage)


def with_row(index, value):
    return lambda fids: np.where((np.arange(len(fids)) == index)[:, None], value, fids)


def put(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")


def add_to_tomography(path, line):
    rewrite(path, "  reference: 10\n", f"  reference: 10\n  {line}\n")


def codes(path):
    return [notice.code for notice in validate(path).notices]


def test_sound_data_are_ready_to_run(clean, cli):
    result = cli("validate", clean)
    assert (result.exit_code, result.stderr) == (0, "")
    assert "is ready to run" in result.stdout and "51 FIDs in EXPNO 2, 10, 20-22" in result.stdout
    assert "H1 at 7.463 ppm" in result.stdout  # 40 Hz above 7.33 ppm, though guessed as 7.466


def setting(name, value):
    return lambda data: set_parameter(data / "21/acqus", name, value)


RUNNING = "(   1,<today>,\n <acquisition in progress>)\n"
SPOILT = {
    "stopped": (lambda d: set_rows(d / "22", 7, 12), "7 rows were acquired of the 12", "31 FIDs"),
    "running": (lambda d: put(d / "22/audita.txt", RUNNING), "still in progress", "nmrqpt watch"),
    "half copied": (lambda d: cut(d / "21/ser", 6144 * 5), "5 of 12 rows", "29 FIDs"),
    "fewer": (lambda d: store_again(d / "21", lambda f: f[:11]), "hold 35 FIDs", "make 36"),
    "more": (lambda d: store_again(d / "21", lambda f: f[[0, *range(12)]]), "37 FIDs", "make 36"),
    "reference": (lambda d: store_again(d / "10", lambda f: f[:2]), "holds 2 FIDs", "3 readouts"),
    "zeros": (lambda d: store_again(d / "21", with_row(4, 0)), "row 5 holds only zeros", "skip:"),
    "last zeros": (lambda d: store_again(d / "22", with_row(11, 0)), "from row 12 on"),
    "nan": (lambda d: store_again(d / "20", with_row(0, np.nan)), "row 1 holds NaN"),
    "SW": (setting("SW_h", 601), "SW_h is 601, but 600"),
    "carrier": (setting("SFO1", 300.1322), "SFO1 is 300.1322, but"),
    "RG": (setting("RG", 64), "RG is 64, but 32"),
    "phase": (setting("PH_ref", 90), "PH_ref is 90, but 0"),
    "filter": (setting("GRPDLY", 76), "group delay is 76"),
    "nucleus": (setting("NUC1", "<13C>"), "EXPNO 21", "NUC1 = 13C"),
    "acqus": (lambda d: cut(d / "20/acqus", 300), "acqus: ends without"),
    "no acqus": (lambda d: (d / "20/acqus").unlink(), "has data but no acqus"),
    "delay": (lambda d: put(d / "21/vdlist", "1.1\n"), "delays 1.1 s", "this EXPNO 1 s"),
    "check list": (lambda d: put(d / "2/vdlist", "1\n2\n"), "2 entries for 12 rows"),
    "procs": (lambda d: put(d / "10/pdata/1/procs", "##$SF= 3"), "process the spectrum again"),
    "shift": (lambda d: rewrite(d / "protocol.yaml", "7.4663", "9.4"), "outside the spectrum"),
    "skip": (
        lambda d: add_to_tomography(d / "protocol.yaml", "skip: [{expno: 20, rows: 13}]"),
        "has the rows 1 to 12",
    ),
}


@pytest.mark.parametrize("name", SPOILT)
def test_faults_in_the_data_stop_validate_and_run_alike(path, cli, name):
    spoil, *phrases = SPOILT[name]
    spoil(path.parent)
    before = contents(path.parent.parent).keys()
    for command in ("validate", "run"):
        result = cli(command, path)
        assert (result.exit_code, result.stdout) == (2, "")
        assert all(words in result.stderr for words in (str(path.parent), *phrases)), result.stderr
    assert contents(path.parent.parent).keys() == before


def test_all_faults_in_the_data_come_at_once(path):
    names = ("RG", "nan", "delay", "check list")
    for name in names:
        SPOILT[name][0](path.parent)
    shutil.rmtree(path.parent / "22")
    message = refusal(validate, path)
    assert len(message.split("\n")) == 4
    assert all(words in message for words in ("RG is 64", "NaN", "1.1 s", "2 entries"))


def test_absent_data_are_a_note_to_validate_and_a_fault_to_run(path, cli):
    shutil.rmtree(path.parent / "21")
    (path.parent / "22/ser").unlink()
    result = cli("validate", path)
    assert result.exit_code == 0 and "EXPNO 21-22: not acquired yet" in result.stdout
    message = refusal(run_protocol, path)
    assert "has no EXPNO 21." in message and "EXPNO 22 in" in message and "no fid or ser" in message


def test_data_in_another_folder(clean, tmp_path, cli):
    path = shutil.copy(clean, tmp_path)
    assert "data are still to come" in cli("validate", path).stdout
    assert "ready to run" in cli("validate", path, "--data", clean.parent).stdout
    for wrong, words in ((tmp_path / "typo", "does not exist"), (path, "is not a folder")):
        result = cli("validate", path, "--data", wrong)
        assert result.exit_code == 2 and result.stderr.startswith(f"{wrong}: {words}")


def test_what_can_be_corrected_exactly_changes_no_result(clean, path):
    data = path.parent
    store_again(data / "20", lambda fids: 3 * fids, NS=6, PH_ref=360)
    store_again(data / "21", lambda fids: np.hstack([fids, fids[:, -99:]]))
    store_again(data / "22", storage=Storage(big_endian=True))
    put(data / "21/pdata/1/procs", "damaged, and not needed")
    put(data / "10/pdata/1/procs", parameter_text({"SF": 300.13}))
    ours, theirs = run_protocol(path).summary, run_protocol(clean).summary
    assert ours.t1_s["H1"].value == pytest.approx(theirs.t1_s["H1"].value, rel=2e-4)
    assert ours.t2_s["H1"].value == pytest.approx(theirs.t2_s["H1"].value, rel=2e-4)


def test_the_remedy_for_a_broken_row_works(path):
    store_again(path.parent / "21", with_row(4, np.nan))
    add_to_tomography(path, refusal(validate, path).split("`")[1])
    assert not codes(path)


def test_temperature_is_a_warning_in_the_results(path):
    setting("TE", 300.3)(path.parent)
    assert not codes(path)
    setting("TE", 303)(path.parent)
    (warning,) = [w for w in run_protocol(path).summary.warnings if w.code == "temperature-differs"]
    assert "303.0 K in EXPNO 21" in warning.message


def test_an_expno_that_is_only_a_copy_is_noticed(path):
    store_again(path.parent / "21", storage=Storage())
    shutil.copytree(path.parent / "21", path.parent / "22", dirs_exist_ok=True)
    assert codes(path) == ["duplicate-data"]


def test_the_ppm_scale_is_the_references_or_else_the_nearest(path):
    put(path.parent / "21/pdata/1/procs", parameter_text({"SF": 300.13 * (1 + 0.5e-6)}))
    rewrite(path, "7.4663", "6.9663")
    assert not codes(path)
    assert run_protocol(path).summary.offsets_hz["H1"].value == pytest.approx(40, abs=0.01)
    put(path.parent / "10/pdata/1/procs", parameter_text({"SF": 300.13}))
    rewrite(path, "6.9663", "7.4663")
    (notice,) = validate(path).notices
    assert notice.code == "referencing-differs" and "EXPNO 21 -0.500 ppm" in notice.message


def test_a_second_channel_off_its_nucleus_carrier_shifts_that_nucleus(tmp_path):
    shutil.copy(shipped_protocols()["chloroform"], tmp_path / "p")
    file = load_protocol(tmp_path / "p")
    plan = file.protocol.tomography
    rows = len(plan.inputs) * len(plan.readouts)
    for offset_mhz, expected in ((0, ()), (5e-6, (0, -5))):
        proton = {"NUC2": "13C", "SFO2": 100.6 + offset_mhz}
        carbon = {"NUC1": "13C", "SFO1": 100.6, "NUC2": "1H", "SFO2": 400.002}
        for expnos, count in ((plan.reference, len(plan.readouts)), (plan.expnos, rows)):
            for index, expno in enumerate(expnos):
                channel = proton if 2 * index < len(expnos) else carbon
                write(tmp_path / str(expno), noise(count, 2), **channel)
        for check in file.protocol.checks:
            write(tmp_path / str(check.expno), noise(4, 2))
        channels = open_dataset(file, tmp_path).channels
        assert {row.shifts_hz for row in channels["1H"].rows} == {expected}
        assert {row.shifts_hz for row in channels["13C"].rows} == {()}


def lists(data, *texts):
    for expno, text in zip((20, 21, 22), texts, strict=True):
        put(data / f"{expno}/vdlist", text.replace(" ", "\n"))


BY_DELAY, BY_INPUT = "- delay\n  - input", "- input\n  - delay"


@pytest.mark.parametrize(
    "texts",
    [("3u", "1", "2000m"), ("0 " * 12, "1 " * 13, "2 " * 12), ("0 1 2",) * 3, ("", "", "")],
    ids=["one entry", "each row", "shared", "empty"],
)
def test_lists_that_agree_with_the_protocol(path, texts):
    lists(path.parent, *texts)
    assert not codes(path)


def test_lists_for_the_rows_of_each_input(path):
    rewrite(path, BY_DELAY, BY_INPUT)
    stream = [delay for _ in range(4) for delay in "012" for _ in range(3)]
    for step in (1, 3):
        lists(path.parent, *(" ".join(stream[k : k + 12 : step]) for k in (0, 12, 24)))
        assert not codes(path)
    rewrite(path, BY_INPUT, BY_DELAY)
    assert "Correct the protocol's delays, order or expnos" in refusal(validate, path)


@pytest.mark.parametrize("odd", ["1.0005", "1 " * 11 + "2", "0 1 3", "2"])
def test_lists_that_contradict_the_protocol(path, odd):
    lists(path.parent, "0", odd, "2")
    assert refusal(validate, path).startswith(f"{path.parent / '21/vdlist'}: ")


def test_refocused_lists_hold_halves_or_wholes_but_not_both(path):
    add_to_tomography(path, "refocus: true")
    lists(path.parent, "0", "0.5", "1")
    assert not codes(path)
    lists(path.parent, "0", "1", "2")
    assert codes(path) == ["refocused-list"]
    lists(path.parent, "0", "1", "1")
    assert "vdlist: lists the delays" in refusal(validate, path)


def test_a_list_that_the_pulse_program_does_not_use_is_ignored(path):
    put(path.parent / "21/vdlist", "7")
    put(path.parent / "21/pulseprogram", "1 ze\n d8 ; not vd\n go=1\n")
    assert not codes(path)
    put(path.parent / "21/pulseprogram", "1 ze\n vd\n go=1\n")
    assert "lists the delays 7 s" in refusal(validate, path)


def test_all_faults_of_a_protocol_come_at_once(tmp_path, cli):
    text = PROTOCOL
    for clean, typed in (
        ("title", "titel"),
        ("0.4 s", "0,4 s"),
        (", ZY, ZZ", ""),
        ("- IX\n    - IY\n    - XX", "# IX\n    # IY\n    # XX"),
        ("[20, 21, 22]", "20-x"),
        ("cpmg", "cmpg"),
        ("format: html", "template: lab.html"),
    ):
        text = swap(text, clean, typed)
    put(tmp_path / "p.yaml", text)
    result = cli("validate", tmp_path / "p.yaml")
    faults = [f.removeprefix(f"{tmp_path / 'p.yaml'}:") for f in result.stderr.splitlines()]
    assert result.exit_code == 2
    assert [int(fault.split(":")[0]) for fault in faults] == [2, 9, 10, 11, 17, 21, 23]
    assert "14 inputs" in faults[2] and "not complete" in faults[3] and "lab.html" in faults[6]


def test_a_misread_shift_leads_to_no_verdict_on_the_readouts(tmp_path):
    put(tmp_path / "p", swap(swap(PROTOCOL, "7.6 ", "7,6 "), "7.06", "7,06"))
    assert [f.count("decimal comma") for f in refusal(validate, tmp_path / "p").split("\n")] == [
        1,
        1,
    ]


def test_incomplete_readouts_are_found_with_data_too(path):
    rewrite(
        path, "  - I\n  - X\n  - Y\n", "  - I\n  - {name: a, steps: []}\n  - {name: b, steps: []}\n"
    )
    assert "they miss Z." in refusal(validate, path)


def test_the_shipped_protocols_are_valid_before_any_data(cli):
    for path in shipped_protocols().values():
        result = cli("validate", path)
        grid = load_protocol(path).protocol.tomography is not None
        assert (result.exit_code, "complete at 300" in result.stdout) == (0, grid)


def test_the_reference_experiments_are_valid(shared_data):
    paths = sorted(shared_data.glob("simulated/*/protocol.yaml"))
    assert paths and not any(codes(path) for path in paths)


def test_a_read_only_data_folder_works(path, tmp_path, cli):
    data = path.parent
    for entry in [*data.rglob("*"), data]:
        entry.chmod(0o555 if entry.is_dir() else 0o444)
    before = contents(data)
    assert cli("inspect", data / "20").exit_code == 0
    assert cli("validate", path).exit_code == 0
    assert cli("run", path, "--out", tmp_path / "out").exit_code == 0
    # Permissions do not bind an administrator, so nothing may even have been tried.
    assert contents(data) == before and (tmp_path / "out/results.json").is_file()


@pytest.mark.parametrize("command", ["inspect", "validate", "run", "relax"])
def test_impossible_paths_get_a_message(clean, tmp_path, cli, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    for wrong in (tmp_path / ("x" * 5000), clean / "below a file", tmp_path / "absent", tmp_path):
        result = cli(command, wrong)
        assert result.exit_code == 2 and str(tmp_path.parent) in result.stderr


@pytest.mark.parametrize("name", ["21", "21/acqus", "21/ser", "21/pdata/1/procs", "2/lists/vd"])
def test_a_forbidden_file_is_named(path, monkeypatch, name):
    forbidden, stat = path.parent / name, Path.stat

    def guarded(self, **options):
        if forbidden in (self, *self.parents):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(self))
        return stat(self, **options)

    monkeypatch.setattr(Path, "stat", guarded)
    for read in (validate, run_protocol):
        message = refusal(read, path)
        assert message.startswith(str(forbidden)) and "Check its permissions" in message
