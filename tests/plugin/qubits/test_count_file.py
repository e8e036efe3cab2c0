"""`nmrqpt fit` on counts: files as spreadsheets save them, the summary and the plot."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from acquisition.common.errors import InputError
from acquisition.qubits.count_file import read_counts
from acquisition.qubits.source import read_source
from tests.core.device import Device, pair, qubit
from tests.core.systems import X

HEADER = "delay_us,preparation,basis,outcome,count\n"
PLAIN = HEADER + "12.5,Z+X-,XY,01,417\n12.5,Z+X-,XY,00,1583\n0,Z-Z-,ZZ,10,3\n"
ROWS = [
    (12.5, "Z+X-", "XY", "01", 417),
    (12.5, "Z+X-", "XY", "00", 1583),
    (0, "Z-Z-", "ZZ", "10", 3),
]
EUROPEAN = PLAIN.replace(",", ";").replace(".", ",")
ERRORS = {"misread": (0.02, 0.05), "wrong": 0.02}


def saved(folder, rows, header=HEADER):
    path = folder / "counts.csv"
    path.write_text(header + "\n".join(",".join(map(str, row)) for row in rows), encoding="utf-8")
    return path


def line_of(run, label):
    return re.search(rf"^{re.escape(label)} +(.*)", run.stdout, re.MULTILINE)[1]


FORMS = {
    "plain": PLAIN.encode(),
    "Excel": PLAIN.replace(",01,", ",1,")
    .replace(",00,", ",0,")
    .replace("\n", "\r\n")
    .encode("utf-8-sig"),
    "floats": PLAIN.replace(",01,417", ",1.0,4.17E+02").encode(),
    "protected": PLAIN.replace(",01,", ',="01",').replace(",00,", ",'00,").encode(),
    "European": ("sep=;\n" + EUROPEAN.replace("1583", "1.583")).encode(),
    "grouped": PLAIN.replace("1583", '"1,583"').encode(),
    "spaced thousands": EUROPEAN.replace("1583", "1\u202f583").encode(),
    "Unicode text": PLAIN.replace(",", "\t").replace("X-", "X−").encode("utf-16"),
    "code page": PLAIN.replace("delay_us", "Delay (µs)").encode("cp1252"),
    "capitals": PLAIN.swapcase().encode(),
    "title": f'"Run 7, cold; 5"" wafer",,,,\n\n{PLAIN},,,,\n# end\n{HEADER}'.encode(),
    "padded": PLAIN.replace(",", " , ").replace("\n", ",\n").encode(),
    "reordered": "\n".join(" ".join(r.split(",")[::-1]) for r in PLAIN.split()).encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_rows(tmp_path, form):
    (tmp_path / "a.txt").write_bytes(FORMS[form])
    source = read_source(tmp_path / "a.txt")
    assert (source.rows, source.unit, source.notices) == (ROWS, "µs", ())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (EUROPEAN.replace("12,5", "12,500"), "line 2: delay: 12,500 may mean 12500 or 12 and 500"),
        (PLAIN.replace("12.5", "12,5", 1), "line 2: it has 6 cells"),
        (PLAIN.replace(",10,", ",2,"), "line 4: outcome: expected 0 or 1"),
        (PLAIN.replace(",10,", ",100,"), "line 4: outcome: expected 0 or 1"),
        ("Title\n" + PLAIN.replace("417", "0.417"), "line 3: count: expected a whole number"),
        (PLAIN.replace("417", "-4"), "line 2: count: expected a number from 0 up"),
        (PLAIN.replace("\n0,", "\n#REF!,"), "line 4: delay: expected a number"),
        (PLAIN.replace("\n0,", "\n5 ms,"), "line 4: delay: expected a number"),
        (PLAIN.replace("\n0,", "\n,"), "line 4: delay is empty"),
        (PLAIN + "1,Z+,Z,0,5\n", "line 5: it has 1 qubits, but the first row has 2"),
        (PLAIN + '1,"Z+,Z,0,5\n', "line 5: unexpected end of data"),
        (PLAIN.replace("_us", "_min"), "line 1: the delay's unit 'min' is not known"),
        (PLAIN.replace("count", "count,delay_ms"), "both give the delay"),
        (PLAIN.replace("basis", "axis"), "line 1: the header lacks basis"),
        (PLAIN.removeprefix(HEADER), "has no header"),
        ("delay_us,shots,n0,n1\n0,9,4,5\n", "outcome, count; its columns are delay_us, shots, n0"),
        ("Run 7\ntau;P1\n0,5;0,93\n", "line 2: the header lacks delay, preparation, basis"),
        (HEADER, "has no rows"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_refused_with_its_line(text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read_counts(text, Path("a.csv"))


def test_a_column_that_may_tell_experiments_apart_is_pointed_out():
    text = "qubit,lab," + HEADER + "3,A,1,Z+,Z,0,5\n4,A,1,Z+,Z,0,6\n"
    (notice,) = read_counts(text, Path("a.csv")).notices
    assert (notice.code, "'qubit'" in notice.message) == ("unused-column", True)


def test_two_qubits_are_summarised_in_the_fields_terms(cli, tmp_path):
    device = pair(**ERRORS)
    path, out, plot = saved(tmp_path, device.counts()), tmp_path / "fit.json", tmp_path / "fit.svg"
    run = cli("fit", path, "--out", out, "--plot", plot)
    found = json.loads(out.read_text(encoding="utf-8"), parse_constant=pytest.fail)
    assert (run.exit_code, found["time_unit"], found["spam"]["parts"]) == (0, "µs", ["flips"])
    truths = device.lifetimes()
    for label, unit, estimate, truth, scale in (
        ("T1[1]", "µs", found["lifetimes"]["T1[1]"], 60, 1),
        ("T1[2]", "µs", found["lifetimes"]["T1[2]"], 90, 1),
        ("T2[2]", "µs", found["lifetimes"]["T2[2]"], truths["t2"][1], 1),
        ("Freq[1]", "kHz", found["qubit_frequencies"][0], 0.021, 1000),
        ("Freq[2]", "kHz", found["qubit_frequencies"][1], -0.013, 1000),
        ("ZZ[1-2]", "kHz", found["zz"]["1-2"], 0.004, 1000),
    ):
        assert estimate["value"] == approx(truth, abs=3 * estimate["sigma"])
        value, _, sigma, shown_unit = line_of(run, label).split(",")[0].replace("−", "-").split()
        assert (float(value), shown_unit) == (approx(scale * estimate["value"], rel=2e-3), unit)
        assert float(sigma) == approx(scale * estimate["sigma"], rel=0.05)
    for name, truth in (("total", 0.0536), ("zero_read_as_one", 0.02), ("one_read_as_zero", 0.05)):
        estimate = found["spam"][name][1]
        assert estimate["value"] == approx(truth, abs=3 * estimate["sigma"])
    assert found["relaxation"]["gauge"][12][0] and "R[ZI, II]" in " ".join(run.stdout.split())
    assert "1,620,000 shots" in line_of(run, "Noise")
    assert "E1" not in run.stdout and "MISFIT" not in run.stdout
    picture = plot.read_text(encoding="utf-8")
    assert f"Populations of qubit 2: T1 {line_of(run, 'T1[2]').split(',')[0]}" in picture
    assert "⟨IZ⟩ from Z+Z−" in picture


def test_a_rejection_marks_only_what_rests_on_the_misfit(cli, tmp_path):
    device = qubit(memory=lambda t: np.cos(t / 70), **ERRORS)
    plot = tmp_path / "fit.svg"
    run = cli("fit", saved(tmp_path, device.counts()), "--plot", plot, "--out", tmp_path / "a.json")
    assert run.exit_code == 1
    assert ["MISFIT" in line_of(run, name) for name in ("T1", "T2", "Freq")] == [False, True, True]
    assert plot.read_text(encoding="utf-8").count(", misfit") == 1
    parts = json.loads((tmp_path / "a.json").read_text(encoding="utf-8"))["goodness"]["parts"]
    assert [(part["qubits"], part["sound"]) for part in parts] == [([], True), ([1], False)]


def test_a_drive_is_shown_beside_the_frequency(cli, tmp_path):
    device = Device(0.02 * X, qubit().relaxation, qubit().times)
    path = saved(tmp_path, device.counts(), HEADER.replace("_us", ""))
    run = cli("fit", path, "--term", "X=0.021")
    size, *rest = line_of(run, "Also in H").split()
    assert (float(size), rest) == (approx(0.02, rel=0.01), ["X", "rad"])
    assert float(line_of(run, "E1 − E0").split()[0]) == approx(0.04, rel=0.005)
    assert line_of(run, "Freq").endswith("cycles per unit of time")


def test_the_user_decides_on_spam(cli, tmp_path):
    clean = saved(tmp_path, qubit().counts())
    assert line_of(cli("fit", clean), "SPAM").startswith("none")
    assert line_of(cli("fit", clean, "--spam", "fit"), "SPAM").startswith("flips")
    run = cli("fit", saved(tmp_path, qubit(**ERRORS).counts()), "--spam", "none")
    assert (run.exit_code, line_of(run, "SPAM")[:4]) == (1, "none")


def test_bad_use_writes_nothing(cli, tmp_path):
    path, plot = saved(tmp_path, ROWS), tmp_path / "a.png"
    (tmp_path / "book.xlsx").write_bytes(b"PK\x03\x04")
    for arguments, message in (
        ([path, "--sigma", 1, "--plot", plot], "Leave out --sigma"),
        ([path, "--plot", tmp_path / "a.bmp"], "ends in .png"),
        ([path, "--plot", plot, "--out", plot], "Choose two names"),
        ([path, "--term", "Z=1", "--plot", plot], "not a Pauli name such as ZI"),
        ([tmp_path / "book.xlsx"], "Save counts as CSV"),
    ):
        run = cli("fit", *arguments)
        assert (run.exit_code, message in run.stderr, plot.exists()) == (2, True, False)
