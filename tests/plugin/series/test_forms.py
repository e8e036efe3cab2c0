"""Series that are not one `ser` with one list entry for each row."""

import json
import shutil

import numpy as np
import pytest

from acquisition.bruker.writer import parameter_text
from tests.plugin.samples import cut, set_parameter, set_rows
from tests.plugin.series.built import (
    COUNTS,
    DELAYS_S,
    MHZ,
    POINTS,
    SWEEP_HZ,
    codes,
    decay,
    line,
    listed,
    recovery,
    table,
    times,
    write,
)


def write_run(folder, amplitudes, settings, program="t1ir1d", first=10, step=1):
    """One 1D EXPNO for each amplitude, with the keywords of `write` that `settings` has for it."""
    for row, (fid, own) in enumerate(zip(line(1.0, amplitudes), settings, strict=True)):
        write(folder, fid, program, seed=row, expno=first + step * row, **{"files": {}} | own)
    return folder


def stepping(index, values_s, **others):
    return [{"delays": {1: 9.0, index: value_s}, **others} for value_s in values_s]


@pytest.mark.parametrize(
    ("program", "settings", "amplitudes", "quantity"),
    [
        ("t1ir1d", stepping(7, DELAYS_S), recovery(0.6), "T1"),
        ("satrec1d", stepping(9, DELAYS_S), 1 - np.exp(-DELAYS_S / 0.6), "T1"),
        ("mine", stepping(15, DELAYS_S), recovery(0.6), "T1"),
        ("t1ir1d", [{"delays": {1: 15 - t, 7: t}} for t in DELAYS_S], recovery(0.6), "T1"),
        ("cpmg1d", [{"L": table({4: n})} for n in COUNTS], decay(0.6), "T2"),
        ("cpmgpr1d", [{"L": table({4: n})} for n in COUNTS], decay(0.6), "T2"),
        ("t1rho1d", [{"P": [0, 10, 1e6 * t]} for t in DELAYS_S], np.exp(-DELAYS_S / 0.6), "T1rho"),
        (
            "mine",
            stepping(6, DELAYS_S, files={"pulseprogram": "1 ze\n2 d1\np1\nd6\np2\nd6\ngo=2\nexit"}),
            np.exp(-2 * DELAYS_S / 0.6),
            "T2",
        ),
    ],
)
def test_a_run_of_1d_expnos(tmp_path, relax, program, settings, amplitudes, quantity):
    (entry,) = relax(write_run(tmp_path, amplitudes, settings, program, first=5, step=2))
    assert entry["quantity"] == quantity and entry["curve"]["rows"][:4] == [5, 7, 9, 11]
    assert times([entry]) == pytest.approx([0.6], rel=0.005)


T1IR1D = {"pulseprogram": "1 ze\n2 30m\nd1\np2\nd7\np1\ngo=2\n30m mc #0 to 2 F0(zd)\nexit"}


@pytest.mark.parametrize("files", [T1IR1D, {}], ids=["by program", "by name"])
@pytest.mark.parametrize("d1_s", [(25, 30), (1, 4)])
def test_a_recycle_delay_that_was_raised_on_the_way(tmp_path, relax, d1_s, files):
    """It is no relaxation time, but if it is short the first scans begin less polarised."""
    rests_s = np.repeat(d1_s, [4, 8])
    began = 1 - np.exp(-(rests_s + POINTS / SWEEP_HZ) / 1.2)
    settings = [
        {"delays": {1: d1, 7: t}, "files": files, "P": [0, 10 + d1 / 99, 20 + d1 / 50]}
        for d1, t in zip(rests_s, DELAYS_S, strict=True)
    ]
    write_run(tmp_path, 1 - (1 + began) * np.exp(-DELAYS_S / 1.2), settings)
    (entry,) = relax(tmp_path, status=int(d1_s[0] == 1))
    assert entry["curve"]["delays_s"] == pytest.approx(DELAYS_S) and not entry["warnings"]
    if d1_s[0] == 1:
        assert codes(entry)[0] == "recycle-delay-differs"
    else:
        assert times([entry]) == pytest.approx([1.2], rel=0.005)


def test_echoes_cannot_show_whether_a_recycle_delay_was_long_enough(tmp_path, relax):
    settings = [{"L": table({4: n}), "delays": {1: 5 + 3 * (n > 99), 20: 1e-3}} for n in COUNTS]
    (entry,) = relax(write_run(tmp_path, decay(0.6), settings, "cpmg1d"))
    assert codes(entry, "warnings") == ["recycle-delay-differs"]


def test_a_run_among_other_expnos(tmp_path, relax, refused):
    data = write_run(tmp_path / "download" / "sample", recovery(0.6), stepping(7, DELAYS_S))
    write(data, line(1.0, [1])[0], "zg30", files={})
    (data / "99").mkdir()
    assert times(relax(tmp_path)) == pytest.approx([0.6], rel=0.005)
    assert f"give {data} --expnos 10-21" in refused(data / "12")
    write_run(data, recovery(1.4), stepping(7, DELAYS_S, TE=320), first=30)
    write(data, line(1.0, decay(0.3)), "cpmg", expno=50)
    choices = refused(tmp_path).splitlines()[1:]
    found = [times(relax(*choice.split()[:-1]))[0] for choice in choices]
    assert found == pytest.approx([0.3, 0.6, 1.4], rel=0.005)
    assert "another temperature" in refused(data, "--expnos", "10-21,30")


def test_a_run_given_expno_by_expno(tmp_path, relax):
    write_run(tmp_path, recovery(0.6), stepping(7, DELAYS_S))
    assert times(relax(*sorted(tmp_path.iterdir())[2:])) == pytest.approx([0.6], rel=0.005)


def test_scans_and_gains_that_change_within_a_run(tmp_path, relax):
    scans = np.resize([8, 16, 4], len(DELAYS_S))
    settings = [own | {"NS": n} for own, n in zip(stepping(7, DELAYS_S), scans, strict=True)]
    write_run(tmp_path, scans * recovery(0.6), settings)
    assert times(relax(tmp_path)) == pytest.approx([0.6], rel=0.005)
    set_parameter(tmp_path / "13" / "acqus", "RG", 2)
    assert "gain-differs" in codes(relax(tmp_path, status=1)[0])
    assert times(relax(tmp_path, "--skip-row=13")) == pytest.approx([0.6], rel=0.005)


def test_a_run_whose_fids_were_each_scaled_to_one_size(tmp_path, relax):
    rng = np.random.default_rng(0)
    fids = line(1.0, recovery(1.2)) + 0.003 * rng.normal(size=(12, POINTS, 2)) @ [1, 1j]
    for row, (fid, own) in enumerate(zip(fids, stepping(7, DELAYS_S), strict=True)):
        write(tmp_path, fid / np.abs(fid).max(), "t1ir1d", 0, files={}, expno=row + 1, **own)
    (entry,) = relax(tmp_path)
    assert codes(entry, "warnings") == ["rescaled"]
    assert abs(entry["time_s"]["value"] - 1.2) < 2 * entry["time_s"]["sigma"] < 0.12


def test_a_stepped_recycle_delay_needs_the_users_word(tmp_path, relax):
    write_run(tmp_path, 1 - np.exp(-DELAYS_S / 0.6), stepping(1, DELAYS_S), "zg")
    assert codes(relax(tmp_path, status=1)[0]) == ["timing-unconfirmed"]
    assert times(relax(tmp_path, "--kind=saturation-recovery")) == pytest.approx([0.6], rel=0.005)


@pytest.mark.parametrize("name", ["vplist", "lists/vp/locks"])
def test_bare_numbers_in_a_vplist_are_microseconds(tmp_path, relax, name):
    files = {name: "100\n500u\n1000\n2m\n4000\n8m\n0.016s\n30000"} | listed(vdlist=DELAYS_S)
    locks_s = 1e-3 * np.array([0.1, 0.5, 1, 2, 4, 8, 16, 30])
    (entry,) = relax(write(tmp_path, line(1.0, np.exp(-locks_s / 6e-3)), "t1rho", files=files))
    assert entry["quantity"] == "T1rho" and times([entry]) == pytest.approx([6e-3], rel=0.005)


@pytest.mark.parametrize(("program", "passes"), [("t1ir", 2), ("t1ir", 3), ("cpmg", 2)])
def test_a_list_that_is_run_through_again(tmp_path, relax, program, passes):
    once = recovery(0.6) if program == "t1ir" else decay(0.6)
    folder = write(tmp_path, line(1.0, np.tile(once, passes)), program)
    (entry,) = relax(folder)
    assert len(entry["curve"]["rows"]) == passes * len(once)
    assert codes(entry, "warnings") == ["list-repeated"]
    assert times([entry]) == pytest.approx([0.6], rel=0.005)


def test_a_list_that_ends_in_mid_pass(tmp_path, relax, refused):
    folder = write(tmp_path, line(1.0, np.resize(recovery(0.6), 17)))
    assert "12 entries for 17 rows" in refused(folder)
    set_rows(folder, 17, 24)
    assert times(relax(folder)) == pytest.approx([0.6], rel=0.005)


def test_rows_that_repeat_each_entry_in_turn_get_no_time(tmp_path, relax):
    (entry,) = relax(write(tmp_path, line(1.0, np.repeat(recovery(0.6), 2))), status=1)
    assert "not-exponential" in codes(entry)


# The direct shift, the indirect offset in Hz, and the relaxation time of each cross peak.
CROSS_PEAKS = [(1.5, 300.0, 0.5), (-0.8, -250.0, 0.8), (-0.8, 200.0, 1.3)]
PLANES_S = DELAYS_S[[0, 2, 3, 4, 5, 6, 7, 8]]
MODES = {"States": 4, "States-TPPI": 5, "echo-antiecho": 6}


def planes_of(mode, cross_peaks=CROSS_PEAKS, increments=16, start=0.0):
    """(delays, 2 × increments, points), with an indirect sweep of 1 kHz."""
    planes = 0
    for ppm, offset_hz, t1_s in cross_peaks:
        turned = np.exp(2j * np.pi * offset_hz * (start + np.arange(increments)) / 1000)
        if mode == "echo-antiecho":
            parts = np.column_stack([turned.conj(), -turned]) / 2
        else:
            parts = np.column_stack([turned.real, turned.imag])
        if mode == "States-TPPI":
            parts[1::2] *= -1
        decays = line(ppm, np.exp(-PLANES_S / t1_s), width_hz=15)[:, :256]
        planes = planes + decays[:, None] * parts.reshape(-1, 1)
    return planes


def write_planes(folder, planes, mode=0, delays_first=False, program="hsqct1etf3gpsi3d", files=()):
    """A pseudo-3D set whose F1 holds the delays; they change with every row if `delays_first`."""
    ordered = planes.transpose(1, 0, 2) if delays_first else planes
    expno = write(
        folder,
        ordered.reshape(-1, planes.shape[2]),
        program,
        files=listed(vdlist=PLANES_S) | dict(files),
        PARMODE=2,
        AQSEQ=int(delays_first),
        NUC3="15N",
        NBL=len(planes),
    )
    shifts = {"SW_h": 1000, "BF1": 40, "SFO1": 40.0048}
    axes = {2: {"TD": planes.shape[1], "FnMODE": mode} | shifts, 3: {"TD": len(planes)}}
    for number, values in axes.items():
        for name in (f"acqu{number}", f"acqu{number}s"):
            (expno / name).write_text(parameter_text(values), "ascii")
    return expno


@pytest.mark.parametrize("delays_first", [False, True])
@pytest.mark.parametrize("mode", MODES)
def test_cross_peaks_of_a_pseudo_3d_set(tmp_path, relax, mode, delays_first):
    planes = planes_of(mode, start=0.5 if delays_first else 0.0)
    entries = relax(write_planes(tmp_path, planes, MODES[mode], delays_first))
    found = [(e["peak_ppm"], e["indirect_ppm"], e["time_s"]["value"]) for e in entries]
    expected = [(ppm, 120 + hz / 40, t1_s) for ppm, hz, t1_s in CROSS_PEAKS]
    assert np.array(sorted(found)) == pytest.approx(np.array(sorted(expected)), rel=0.01)
    assert {entry["nucleus"] for entry in entries} == {"15N"}


@pytest.mark.parametrize("apart_hz", [50, 80, 110, 150])
def test_cross_peaks_that_overlap_are_not_trusted_blindly(tmp_path, cli, apart_hz):
    planes = planes_of("States", [(1.0, 0, 0.5), (1.0, apart_hz, 1.0), (-1.0, -300, 0.7)])
    result = cli("relax", write_planes(tmp_path, planes, 4), "--json", "--no-plot")
    *overlapping, free = json.loads(result.stdout)
    assert overlapping and free["time_s"]["value"] == pytest.approx(0.7, rel=0.005)
    for entry in overlapping:
        estimate = entry["time_s"]
        t1_s = 0.5 if entry["indirect_ppm"] < 120 + apart_hz / 80 else 1.0
        assert entry["flags"] or abs(estimate["value"] - t1_s) < 3 * estimate["sigma"]


def test_a_run_of_2d_spectra(tmp_path, relax, refused):
    shifts = {"TD": 32, "FnMODE": 6, "SW_h": 1000, "BF1": 40, "SFO1": 40.0048}
    for row, plane in enumerate(planes_of("echo-antiecho")):
        own = {"expno": 20 + row, "delays": {1: 3, 7: PLANES_S[row]}, "NS": 2 + row % 2}
        folder = write(tmp_path, own["NS"] * plane, "hsqct1etf3gpsi", files={}, seed=row, **own)
        for name in ("acqu2", "acqu2s"):
            (folder / name).write_text(parameter_text(shifts), "ascii")
    found = [(e["peak_ppm"], e["indirect_ppm"], e["time_s"]["value"]) for e in relax(tmp_path)]
    expected = [(ppm, 120 + hz / 40, t1_s) for ppm, hz, t1_s in CROSS_PEAKS]
    assert np.array(sorted(found)) == pytest.approx(np.array(sorted(expected)), rel=0.01)
    assert f"give {tmp_path} --expnos 20-27" in refused(folder)
    set_parameter(folder / "acqu2s", "SW_h", 900)
    assert "another indirect axis" in refused(tmp_path, "--expnos=20-27")


INTERLEAVED = """define list<delay> waits=<$VDLIST>
aqseq 312
1 ze
  30m st0
2 6m do:f3
3 d1
  "COUNTER=( (waits-10m) / 10m )"
  (p1 ph1)
  (center (p2 ph1) (p2 ph1):f3 )
  (p1 ph2):f3
  10m
4 4.98m
  (p2 ph1)
  5m
  lo to 4 times COUNTER
  (p1 ph2):f3
  p1:gp2*-1*EA
  d10
  (center (p1 ph1) (p1 ph4):f3 )
  goscnp ph31 cpd3:f3
  3m do:f3
  3m st waits.inc
  lo to 3 times nbl
  3m waits.res
  lo to 3 times ns
  d1 mc #0 to 3
     F1QF()
     F2EA(calgrad(EA) & calph(ph4, +180), caldel(d10, +in10) & calph(ph31, +180))
exit
"""


def test_planes_that_a_stored_program_interleaves(tmp_path, cli, relax):
    files = {"pulseprogram": INTERLEAVED}
    folder = write_planes(tmp_path, planes_of("echo-antiecho"), 6, True, "mine", files)
    (entry,) = relax(folder, "--region=1.4:1.6")
    assert (entry["quantity"], entry["nucleus"]) == ("T1", "15N")
    assert entry["curve"]["delays_s"] == pytest.approx(PLANES_S)
    assert times([entry]) == pytest.approx([0.5], rel=0.01)
    assert "Indirect/ppm" in cli("relax", folder, "--out", tmp_path / "plane.svg").stdout
    assert "indirect shift" in (tmp_path / "plane.svg").read_text("utf-8")


def test_an_unfinished_pseudo_3d_set(tmp_path, relax):
    folder = write_planes(tmp_path, planes_of("States"), 4)
    (folder / "audita.txt").unlink()
    cut(folder / "ser", (6 * 32 + 5) * 256 * 8)
    (entry,) = relax(folder, "--region=1.4:1.6")
    assert entry["curve"]["rows"] == [1, 2, 3, 4, 5, 6]
    assert times([entry]) == pytest.approx([0.5], rel=0.01)


def test_slices_along_an_axis_that_is_no_frequency(tmp_path, relax):
    planes = np.stack([line(1.0, recovery(t1_s, PLANES_S)) for t1_s in (0.3, 0.5, 0.7)], axis=1)
    entries = relax(write_planes(tmp_path, planes, program="t1ir3d"))
    assert [entry["slice"] for entry in entries] == [1, 2, 3]
    assert times(entries) == pytest.approx([0.3, 0.5, 0.7], rel=0.005)


@pytest.mark.parametrize("aqseq", [0, 1])
@pytest.mark.parametrize("delays_first", [False, True])
def test_plain_loops_overrule_aqseq(tmp_path, relax, delays_first, aqseq):
    steps = "ivd\nlo to 2 times 8\nlo to 1 times 3"
    steps = steps if delays_first else "\nlo to 2 times 3\n1u ivd\nlo to 1 times 8"
    files = {"pulseprogram": f"1 ze\n2 d1\np2\nvd\np1\ngo=2\n30m wr #0 if #0 zd {steps}\nexit"}
    planes = np.stack([line(1.0, recovery(t1_s, PLANES_S)) for t1_s in (0.3, 0.5, 0.7)], axis=1)
    folder = write_planes(tmp_path, planes, 0, delays_first, "t1ir3d", files)
    set_parameter(folder / "acqus", "AQSEQ", aqseq)
    assert times(relax(folder)) == pytest.approx([0.3, 0.5, 0.7], rel=0.005)


def test_an_ordinary_2d_spectrum_is_no_series(tmp_path, refused):
    folder = write(tmp_path, line(1.0, np.ones(8)), "hsqcetgp", files={})
    set_parameter(folder / "acqu2s", "FnMODE", 6)
    assert "second dimension is a frequency" in refused(folder) and "list" not in refused(folder)


@pytest.mark.parametrize(("dip_hz", "width_hz"), [(4.0, 3.0), (9.0, 9.0), (36.0, 40.0)])
def test_a_line_with_a_dip_in_its_top_is_one_row(tmp_path, relax, dip_hz, width_hz):
    """Its halves recover a little differently, as they do in an uneven coil."""
    halves = [(1.0, 1.0, 1.0), (1.0 + dip_hz / MHZ, 0.97, 1.25)]
    fids = sum(line(ppm, size * recovery(t1_s), width_hz) for ppm, size, t1_s in halves)
    assert times(relax(write(tmp_path, fids))) == pytest.approx([1.12], rel=0.08)


def test_a_zip_serves_as_a_folder(tmp_path, monkeypatch, cli, relax, refused):
    write_run(tmp_path / "in" / "sample", recovery(0.6), stepping(7, DELAYS_S))
    write(tmp_path / "in" / "sample", line(1.0, decay(0.3)), "cpmg", expno=3)
    shutil.make_archive(tmp_path / "data", "zip", tmp_path / "in")
    shutil.rmtree(tmp_path / "in")
    choices = refused(tmp_path / "data.zip").splitlines()[1:]
    found = [times(relax(*choice.split()[:-1]))[0] for choice in choices]
    assert found == pytest.approx([0.3, 0.6], rel=0.005)
    monkeypatch.chdir(tmp_path)
    assert cli("relax", "data.zip/sample/3").exit_code == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["data.zip", "relax-sample-3.png"]
