"""Protocols with `experiments`: what a few ordinary rows determine, and what they leave marked."""

import shutil

import numpy as np
import pytest
from pytest import approx

from acquisition import load_results, run_protocol
from acquisition.bruker.writer import write_experiment
from tests.plugin.bench import codes, errors, liquid, record_recoveries

CHLOROFORM = liquid([30, -40], [209], ["1H", "13C"], dipolar=0.043, csa=0.004, field=0.03)
T1_S, T2_S, OFFSET_HZ = 2.0, 0.8, 43.21
ONE_SPIN = """
protocol: 1
spins: {A: {nucleus: 1H, shift: 5.11 ppm}}
experiments:
  - {expno: 1, steps: [{pulse: 180}, {gradient: true}, {delay: vdlist}, {pulse: 90}]}
"""
DRIVEN = """\
  - expno: 2
    start: equilibrium
    steps: [{pulse: 90}, {delay: vdlist}, {pulse: 180, phase: y}, {delay: vdlist}]
  - expno: 3
    start: equilibrium
    steps: [{pulse: 90}, {lock: 5000 Hz, phase: y, length: vdlist}]
"""


def write_bloch(folder, expno, delays_s, signals, offset_hz=OFFSET_HZ):
    """FIDs that owe nothing to the simulator. A 90° x pulse takes z to −y."""
    decay = np.exp((2j * np.pi * offset_hz - 1 / T2_S) * np.arange(1024) / 500)
    noise = np.random.default_rng(expno).normal(0, 0.01, (len(signals), 2048)).view(complex)
    fids = 1e5 * np.exp(2j) * (np.outer(-1j * signals, decay) + noise)
    console = {"SW_h": 500, "BF1": 400, "O1": 2000, "SFO1": 400.002, "NUC1": "1H", "DIGMOD": 0}
    vdlist = "".join(f"{t:g}\n" for t in delays_s)
    write_experiment(
        folder / str(expno), fids, {**console, "NS": 1}, extra_files={"vdlist": vdlist}
    )


def one_spin(folder, text=ONE_SPIN, start=1.0, offset_hz=OFFSET_HZ):
    delays_s = np.array([0.01, 0.2, 0.5, 1, 1.5, 2, 3, 4, 6, 10])
    write_bloch(folder, 1, delays_s, 1 - (1 + start) * np.exp(-delays_s / T1_S), offset_hz)
    (folder / "protocol.yaml").write_text(text, encoding="utf-8")
    return folder / "protocol.yaml"


@pytest.mark.parametrize(("start", "offset_hz"), [(1.0, OFFSET_HZ), (0.6, OFFSET_HZ), (1.0, 0.0)])
def test_a_recovery_gives_t1_and_marks_t2(tmp_path, start, offset_hz):
    text = ONE_SPIN.replace("5.11", f"{5 + offset_hz / 400:.2f}")
    results = run_protocol(one_spin(tmp_path, text, start, offset_hz))
    t1, t2 = results.t1_s["A"], results.t2_s["A"]
    assert abs(t1.value - T1_S) < 3 * t1.sigma < 0.01 * T1_S
    assert (t1.determined, t2.determined, results.status, codes(results)) == (True, False, 0, [])
    assert results.tomography is None


@pytest.mark.parametrize(
    ("loss", "expected"),
    [
        (lambda t: 0 * t, []),
        (lambda t: 0.15 * t**3, ["convection"]),
        (lambda t: 0.3 * t, ["exchange"]),
    ],
    ids=["none", "convection", "exchange"],
)
def test_echoes_are_held_against_locks(tmp_path, loss, expected):
    path = one_spin(tmp_path, ONE_SPIN + DRIVEN)
    times_s = np.round(np.linspace(0.2, 2, 12), 2)
    write_bloch(tmp_path, 2, times_s / 2, np.exp(-times_s / T2_S - loss(times_s)))
    write_bloch(tmp_path, 3, times_s, np.exp(-times_s / T2_S))
    results = run_protocol(path)
    assert [code for code in codes(results) if code != "model-rejected"] == expected
    assert (results.status, results.t2_s["A"].determined) == (len(expected), not expected)
    assert results.t2_s["A"].value == approx(T2_S, rel=0.02)


def test_a_zip_is_read_in_place(tmp_path):
    path = one_spin(tmp_path)
    (tmp_path / "sample").mkdir()
    shutil.move(tmp_path / "1", tmp_path / "sample")
    archive = shutil.make_archive(tmp_path / "data", "zip", tmp_path, "sample")
    shutil.rmtree(tmp_path / "sample")
    assert run_protocol(path, archive).t1_s["A"].value == approx(T1_S, rel=0.01)


def test_recoveries_of_both_nuclei_without_a_reference_or_d1(tmp_path, cli):
    path = record_recoveries(tmp_path, CHLOROFORM, [("1H", None), ("13C", None)], recycle_s=20)
    assert cli("run", path).exit_code == 0
    results = load_results(tmp_path / "results")
    error, sigma = errors(results, CHLOROFORM)
    assert np.all(np.abs(error[:2]) < 3 * sigma[:2]) and sigma[:2].max() < 0.025
    assert [t.determined for t in (*results.t1_s.values(), *results.t2_s.values())] == [
        True,
        True,
        False,
        False,
    ]
    # In extreme narrowing, the cross-relaxation is half of the dipolar 1/T1.
    assert results.cross_relaxation_per_s["H1-C2"].value == approx(0.043 / 2, rel=0.15)
    assert (codes(results), (tmp_path / "results" / "report.html").exists()) == ([], True)


@pytest.mark.parametrize("seed", [0, 1])
def test_one_nucleus_alone_cannot_tell_the_sign_of_the_noe(tmp_path, seed):
    results = run_protocol(record_recoveries(tmp_path, CHLOROFORM, [("1H", None)], seed))
    error, sigma = errors(results, CHLOROFORM)
    cross = results.cross_relaxation_per_s["H1-C2"]
    assert abs(error[0]) < 1.5 * sigma[0] and abs(cross.value - 0.043 / 2) < 1.5 * cross.sigma
    assert not cross.determined and not results.t1_s["C2"].determined


@pytest.mark.parametrize("selective", [False, True])
def test_like_spins_need_a_selective_inversion_to_tell_t1_from_the_noe(tmp_path, selective):
    sample, series = liquid([81, -81], [6]), [("1H", None), ("1H", (0,))]
    results = run_protocol(record_recoveries(tmp_path, sample, series[: 1 + selective]))
    error, sigma = errors(results, sample)
    assert np.all(np.abs(error[:2]) < 3 * sigma[:2])
    assert [t.determined for t in results.t1_s.values()] == [selective] * 2


def test_shifts_against_another_zero_are_found_and_named(tmp_path):
    sample = liquid([81, -81], [6])
    path = record_recoveries(tmp_path, sample, [("1H", None), ("1H", (0,))])
    text = path.read_text(encoding="utf-8")
    path.write_text(text.replace("7.6029", "7.7529").replace("7.0571", "7.2071"), encoding="utf-8")
    results = run_protocol(path)
    assert codes(results) == ["shift-differs"]
    assert [offset.value for offset in results.offsets_hz.values()] == approx([81, -81], abs=0.01)


@pytest.mark.parametrize(("ppm", "topspin_s"), [(3.156, 1.260), (2.171, 1.656), (3.463, None)])
def test_a_real_recovery(shared_data, tmp_path, ppm, topspin_s):
    shutil.copytree(shared_data / "real" / "t1ir-1h", tmp_path / "1")
    text = ONE_SPIN.replace("5.11", str(ppm)).replace("{gradient: true}, ", "")
    (tmp_path / "protocol.yaml").write_text(text, encoding="utf-8")
    results = run_protocol(tmp_path / "protocol.yaml")
    if topspin_s is None:  # water, which widens by 2 Hz with its signal
        assert (results.status, codes(results)[0]) == (1, "radiation-damping")
    else:
        assert results.t1_s["A"].value == approx(topspin_s, rel=0.05)
        assert (results.status, results.t2_s["A"].determined) == (0, False)
