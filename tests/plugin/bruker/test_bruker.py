"""Bruker folders in the states in which they are found."""

import doctest
import hashlib
import importlib
import json
import tracemalloc

import numpy as np
import pytest

from acquisition import read_experiment
from acquisition.bruker.header import read_header
from acquisition.bruker.lists import read_list
from acquisition.bruker.spectrum import spectra
from acquisition.bruker.writer import Storage, parameter_text
from acquisition.lines.band import Band, settled_point
from tests.plugin.samples import cut, noise, refusal, rewrite, set_parameter, set_rows, write

ROW_BYTES = 1024  # of 100 points as int32


def test_a_stopped_series_gives_the_rows_acquired(tmp_path):
    fids = noise(8, 100) * (np.arange(8) < 4)[:, None]
    write(tmp_path, fids)
    for recorded in (4, 8):
        set_rows(tmp_path, recorded, 8)
        experiment = read_experiment(tmp_path)
        assert np.array_equal(experiment.fids, fids[:4])
        assert "4 " in experiment.shortfall and " 8 " in experiment.shortfall


def test_missing_rows_are_counted_and_not_filled(tmp_path):
    set_rows(write(tmp_path, noise(101, 100)), 256, 256)
    experiment = read_experiment(tmp_path)
    assert experiment.fids.shape == (101, 100)
    assert "101 of 256 rows, so 155 are missing" in experiment.shortfall


@pytest.mark.parametrize("floats", [False, True])
@pytest.mark.parametrize("big_endian", [False, True])
@pytest.mark.parametrize("exponent", [-6, -2])
def test_every_storage_gives_the_same_fids(tmp_path, floats, big_endian, exponent):
    fids = noise(3, 100) / 4
    experiment = read_experiment(write(tmp_path, fids, Storage(floats, big_endian, exponent)))
    assert np.array_equal(experiment.fids, fids)
    assert experiment.checksum_verified and not experiment.shortfall


@pytest.mark.parametrize("td, row_words", [(1000, 1024), (1000, 1000), (257, 512)])
def test_padding_is_never_data(tmp_path, td, row_words):
    write(tmp_path, noise(2, 100), Storage(exponent=0, audit=False), TD=td)
    words = np.full((2, row_words), 999_999, dtype="<i4")
    words[:, :td] = np.arange(2 * td).reshape(2, td)
    (tmp_path / "ser").write_bytes(words.tobytes())
    real = np.arange(0, td - 1, 2) + np.array([[0], [td]])
    assert np.array_equal(read_experiment(tmp_path).fids, real + 1j * (real + 1))


def test_a_short_file_is_not_taken_for_one_without_padding(tmp_path):
    """Three padded rows of TD 384 are as long as four bare ones."""
    fids = noise(4, 192)
    cut(write(tmp_path, fids) / "ser", 3 * 2048)
    assert "either 3 of 4 rows" in refusal(read_experiment, tmp_path)
    write(tmp_path, fids, Storage(exponent=0))
    (tmp_path / "ser").write_bytes(fids.view(float).astype("<i4").tobytes())
    assert np.array_equal(read_experiment(tmp_path).fids, fids)


@pytest.mark.parametrize("name, value", [("TD", 256), ("DTYPA", 0)])
def test_parameters_that_describe_half_of_the_file_are_refused(tmp_path, name, value):
    write(tmp_path, noise(4, 256), Storage(floats=True, audit=False))
    set_parameter(tmp_path / "acqus", name, value)
    assert "holds data for 8 rows" in refusal(read_experiment, tmp_path)


@pytest.mark.parametrize(
    "parameters, delay",
    [
        ({"DSPFVS": 10, "DECIM": 1, "GRPDLY": -1, "DIGMOD": 0}, 0),
        ({"DSPFVS": 10, "DECIM": 12, "GRPDLY": None}, 60.375),
        ({"DSPFVS": 20, "DECIM": 12}, 67.98),
    ],
)
def test_group_delay(tmp_path, parameters, delay):
    write(tmp_path, noise(100))
    for name, value in parameters.items():
        set_parameter(tmp_path / "acqus", name, value)
    assert read_header(tmp_path).group_delay == delay


def two_lines(folder, offset=0.0, **parameters):
    """Lines at ±80 Hz of phase 0 and amplitudes 1e6, delayed as a digital filter delays them."""
    axis = np.fft.fftfreq(2000, 1e-3)
    spectrum = sum(1e9 / (8 + 2j * np.pi * (axis - line)) for line in (80, -80))
    fid = np.fft.ifft(spectrum * np.exp(-2j * np.pi * axis * 67.98e-3))
    return read_experiment(write(folder, fid + offset, **parameters))


def test_a_fractional_group_delay_leaves_both_sides_in_phase(tmp_path):
    offsets_hz, (spectrum,) = spectra(two_lines(tmp_path), 2000)
    phases = np.angle(spectrum[np.abs(offsets_hz) == 80], deg=True)
    assert phases == pytest.approx([0, 0], abs=0.6)  # each lies on the other's tail


@pytest.mark.parametrize("offset", [0, 3e5 - 2e5j])
def test_amplitudes_see_neither_the_filter_nor_a_qsim_offset(tmp_path, offset):
    experiment = two_lines(tmp_path, offset, AQ_mod=1)
    header = experiment.header
    band = Band.of(header, [(-110, 110)], settled_point(header), 1800)
    lines = np.exp(np.outer([-8 + 160j * np.pi, -8 - 160j * np.pi], band.times_s))
    amplitudes = np.linalg.lstsq(band.transform(lines).T, band.reduce(experiment.fids)[0])[0]
    assert amplitudes == pytest.approx([1e6, 1e6], rel=1e-4)


@pytest.mark.parametrize(
    "name, value, words",
    [
        ("AQ_mod", 0, "(qf) does not give complex points"),
        ("AQ_mod", 2, "(qseq) does not give complex points"),
        ("DTYPA", 1, "neither int32"),
        ("GRPDLY", -1, "not a known digital filter"),
        ("BYTORDA", None, "BYTORDA is missing"),
        ("SW_h", "1000,5", "not a number"),
        ("SW_h", 0, "not a frequency"),
        ("NS", 0, "outside the limits"),
        ("NC", 5000, "outside the limits"),
        ("TD", 1 << 40, "outside the limits"),
        ("P", "(0..99999999999)\n1", "above the limit"),
        ("P", "(0..3)\n1 2 3", "has 3 values instead of 4"),
        ("SOLVENT", "<CDCl3", "never closed"),
        ("NS", "4\n##$NS= 8", "has two values"),
    ],
)
def test_unusable_parameters_are_refused(tmp_path, name, value, words):
    set_parameter(write(tmp_path, noise(100)) / "acqus", name, value)
    message = refusal(read_experiment, tmp_path)
    assert message.startswith(str(tmp_path / "acqus")) and words in message


def test_a_huge_claim_allocates_nothing(tmp_path):
    set_rows(write(tmp_path, noise(2, 100), TD=1 << 24), 1_000_000, 1_000_000)
    tracemalloc.start()
    message = refusal(read_experiment, tmp_path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "above the limits" in message and peak < 1e6


@pytest.mark.parametrize("newline", [b"\n", b"\r\n"])
def test_untidy_parameter_files_are_read(tmp_path, newline):
    path = write(tmp_path, noise(100)) / "acqus"
    extra = b"##$NOTE= <5 \xb5l, $$ and\nmore>\n\n##$DE= 1E-05\n##$DS= 4 $$ dummy\n##END="
    path.write_bytes(path.read_bytes().replace(b"##END=", extra).replace(b"\n", newline))
    acqus = read_header(tmp_path).acqus
    assert acqus.text("NOTE") == "5 µl, $$ and\nmore"
    assert (acqus.number("DE"), acqus.integer("DS")) == (1e-5, 4)


@pytest.mark.parametrize("inside", [b"2 0.5", b"ir>"])
def test_a_cut_acqus_is_refused(tmp_path, inside):
    path = write(tmp_path, noise(100)) / "acqus"
    cut(path, path.read_bytes().index(inside))
    assert refusal(read_experiment, tmp_path).startswith(f"{path}: ends without ##END=")


@pytest.mark.parametrize("shape, stray", [((3, 100), "fid"), ((100,), "ser")])
def test_parmode_says_which_file_holds_the_data(tmp_path, shape, stray):
    (write(tmp_path, noise(*shape)) / stray).write_bytes(b"\1" * ROW_BYTES)
    (tmp_path / "pdata").mkdir()
    assert np.array_equal(read_experiment(tmp_path).fids, np.atleast_2d(noise(*shape)))


def test_data_are_never_taken_from_another_folder(tmp_path):
    below = write(write(tmp_path / "1", noise(100)) / "pdata" / "1", noise(100))
    (below / "fid").unlink()
    assert refusal(read_experiment, below).startswith(f"{below}: has parameters but no fid")
    (below / "acqus").rename(below / "acqu")
    assert refusal(read_experiment, below).startswith(f"{below}: has no acqus")
    assert f"such as {tmp_path / '1'}" in refusal(read_header, tmp_path)


@pytest.mark.parametrize(
    "size, words", [(0, "no complete FID"), (500, "no complete FID"), (1030, "middle of a number")]
)
def test_a_torn_file_is_refused(tmp_path, size, words):
    cut(write(tmp_path, noise(3, 100)) / "ser", size)
    assert words in refusal(read_experiment, tmp_path)


def test_rows_without_a_measurement_are_named(tmp_path):
    fids = noise(6, 100)
    fids[0], fids[1, 7], fids[2, 7], fids[3, 40:], fids[4, 97:] = 0, np.nan, 1e200, 0, 0
    write(tmp_path, fids, Storage(floats=True, exponent=0))
    assert read_experiment(tmp_path).broken_rows() == {
        1: "only zeros",
        2: "NaN or infinite values",
        3: "impossibly large values",
        4: "only zeros from point 41 on",
    }


def test_a_signal_that_fades_to_zero_is_not_broken(tmp_path):
    fids = np.outer([1e6, 1e3], np.exp(-np.arange(400) / 20)) + 0j
    assert not read_experiment(write(tmp_path, fids, Storage(exponent=0))).broken_rows()


def entry(text, fids=None):
    """One entry of an audit trail, with the checksum of whole-numbered FIDs."""
    if fids is not None:
        digest = hashlib.md5(fids.view(float).astype("<i4").tobytes()).digest().hex(" ").upper()
        text += f"\n data hash MD5: {2 * fids.shape[1]} * {len(fids)}\n {digest}"
    return f"(   1,<today>,<nmr>,<host>,<go4>,<TopSpin>,\n <{text}>)\n"


FIDS = noise(4, 100)
RUNNING = entry("acquisition in progress")
DONE = entry("created by zg\n completed at noon", FIDS)


def audited(folder, trail):
    return write(folder, FIDS, Storage(exponent=0, audit=False), {"audita.txt": trail})


@pytest.mark.parametrize(
    "trail, rows, shortfall",
    [
        (RUNNING + DONE, 4, None),
        (RUNNING, 4, "still in progress"),
        (DONE + entry("raw data deleted by zg") + RUNNING, 4, "still in progress"),
        (entry("created by zg\n terminated by command 'stop'", FIDS[:3]), 3, "was stopped"),
        (entry("created by zg", FIDS[:3]), 3, "3 of 4 rows were acquired"),
        (entry("created by zg\n terminated by command 'stop'", FIDS[:1]) + DONE, 4, None),
        (entry("created by zg", 2 * FIDS) + entry("convdta", FIDS), 4, None),
    ],
    ids=["done", "running", "rerun", "stopped", "old stop", "done after a stop", "converted"],
)
def test_the_audit_trail_says_how_the_run_ended(tmp_path, trail, rows, shortfall):
    experiment = read_experiment(audited(tmp_path, trail))
    assert np.array_equal(experiment.fids, FIDS[:rows])
    assert shortfall in experiment.shortfall if shortfall else not experiment.shortfall


def test_a_setup_edited_after_a_completed_run_is_no_shortfall(tmp_path):
    set_rows(audited(tmp_path, DONE), 4, 16)
    assert read_experiment(tmp_path).shortfall is None
    rewrite(tmp_path / "audita.txt", "completed at", "")
    assert "of the 16 planned" in read_experiment(tmp_path).shortfall


def test_one_changed_bit_fails_the_checksum_and_the_remedy_works(tmp_path):
    raw = bytearray((audited(tmp_path, DONE) / "ser").read_bytes())
    raw[ROW_BYTES - 1] ^= 1
    (tmp_path / "ser").write_bytes(raw)
    assert read_experiment(tmp_path).checksum_verified  # that was only padding
    raw[ROW_BYTES] ^= 1
    (tmp_path / "ser").write_bytes(raw)
    assert "remove audita.txt from your copy" in refusal(read_experiment, tmp_path)
    (tmp_path / "audita.txt").unlink()
    assert not read_experiment(tmp_path).checksum_verified


def test_a_series_shortened_on_purpose(tmp_path):
    set_rows(audited(tmp_path, DONE), 3, 3)
    experiment = read_experiment(tmp_path)
    assert experiment.checksum_verified and np.array_equal(experiment.fids, FIDS[:3])
    cut(tmp_path / "ser", 3 * ROW_BYTES)
    assert "it is of 4 rows of TD = 200, not 3" in refusal(read_experiment, tmp_path)


def test_a_damaged_procs_stops_only_what_needs_shifts(tmp_path):
    write(tmp_path, noise(100), files={"pdata/1/procs": parameter_text({"SF": 400.001})})
    assert read_header(tmp_path).ppm(0) == pytest.approx(2.5, abs=1e-4)
    cut(tmp_path / "pdata/1/procs", 90)
    message = refusal(read_experiment(tmp_path).header.ppm, 0)
    assert "process the spectrum again" in message and "acquisition" not in message
    (tmp_path / "pdata/1/procs").unlink()
    assert read_header(tmp_path).ppm(0) == pytest.approx(5)


@pytest.mark.parametrize("name", ["vdlist", "lists/vd/mine"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_lists_as_they_are_typed(tmp_path, name, encoding):
    text = '10ms\r\n1e-3m\r\n\r\n10M\r\n 2 s ; long\r\n# note\r\n50µs\r\n"0.4",\r\n.5;'
    write(tmp_path, noise(100), files={name: "", "lists/vd/.DS_Store": ""}, VDLIST="mine")
    (tmp_path / name).write_bytes(text.encode(encoding))
    delays = read_list(read_header(tmp_path).acqus, "vd", 7)
    assert delays == pytest.approx([0.01, 1e-6, 0.01, 2, 5e-5, 0.4, 0.5])


def test_a_long_list_is_cut_and_a_short_one_named(tmp_path):
    write(tmp_path, noise(11, 100), files={"vdlist": "\n".join(map(str, range(13)))})
    acqus = read_header(tmp_path).acqus
    assert read_list(acqus, "vd", 11) == list(range(11))
    (tmp_path / "vdlist").write_text("1\n" * 8, encoding="utf-8")
    assert f"{tmp_path / 'vdlist'}: has 8 entries for 11" in refusal(read_list, acqus, "vd", 11)


@pytest.mark.parametrize(
    "kind, typed",
    [("vd", t) for t in ("0,4", "1;0,4", "1;0.4;", "1 2", "-1", "nan", "1e9", "1 min")]
    + [("vc", t) for t in ("2.5", "2m", "2.000", "1,024")],
)
def test_ambiguous_list_entries_are_refused_by_line(tmp_path, kind, typed):
    acqus = read_header(write(tmp_path, noise(100), files={f"{kind}list": f"2\n{typed}"})).acqus
    assert refusal(read_list, acqus, kind, 1).startswith(f"{tmp_path / f'{kind}list'}:2: ")


def test_inspect_describes_a_data_set(tmp_path, cli):
    write(tmp_path, noise(2, 100), Storage(big_endian=True), {"vdlist": "1\n20m\n3"}, DATE=86400)
    result = cli("inspect", tmp_path, "--json")
    expected = {
        "complete": True,
        "nucleus": "1H",
        "rows": 2,
        "points": 100,
        "scans": 4,
        "byte_order": "big",
        "date": "1970-01-02T00:00:00+00:00",
        "checksum_verified": True,
        "vdlist_s": [1, 0.02],
        "problems": [],
    }
    assert result.exit_code == 0 and json.loads(result.stdout).items() >= expected.items()
    text = cli("inspect", tmp_path).stdout
    assert text.startswith(f"{tmp_path} is complete.") and "400.002000 MHz, 5.000 ppm" in text


def test_inspect_lists_every_problem(tmp_path, cli):
    fids = noise(4, 100) * np.array([[1], [0], [1], [1]])
    files = {"vdlist": "1\n2", "vclist": "many", "pdata/1/procs": "##TITLE="}
    set_rows(write(tmp_path, fids, files=files), 4, 8)
    result = cli("inspect", tmp_path)
    assert result.exit_code == 0 and "is not complete" in result.stdout
    for words in ("of the 8 planned", "Row 2 holds", "2 entries for 4", "vclist:1", "procs: ends"):
        assert words in result.stdout
    (tmp_path / "ser").unlink()
    result = cli("inspect", tmp_path, "--json")
    assert (result.exit_code, result.stdout) == (2, "") and "no ser file" in result.stderr


@pytest.mark.parametrize("name", ["bruker.experiment", "common.exponential"])
def test_the_examples_in_docstrings(name):
    failed, attempted = doctest.testmod(importlib.import_module(f"acquisition.{name}"))
    assert attempted and not failed
