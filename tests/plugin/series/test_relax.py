"""`nmrqpt relax` on series of known T1 and T2, written here from closed forms."""

import numpy as np
import pytest

from acquisition.bruker.experiment import read_experiment
from acquisition.common.exponential import fit_exponential
from acquisition.series.analysis import analyse
from acquisition.series.settings import Settings
from acquisition.series.stack import transform
from acquisition.series.statistics import time_sigma_s
from tests.plugin.series.built import (
    COUNTS,
    DELAYS_S,
    ECHOES_S,
    MHZ,
    POINTS,
    SWEEP_HZ,
    codes,
    decay,
    line,
    listed,
    recovery,
    times,
    write,
)


@pytest.mark.parametrize("measure", ["--heights", "--areas"])
def test_multiplets_are_found_and_fitted(tmp_path, relax, measure):
    triplet = sum(line(1.5 + k * 8 / MHZ, (2 - abs(k)) * recovery(0.5)) for k in (-1, 0, 1))
    fids = triplet + line(0.2, 0.3 * recovery(2.0)) + line(-1.4, recovery(1.1), width_hz=15)
    entries = relax(write(tmp_path, fids), measure)
    assert [entry["peak_ppm"] for entry in entries] == pytest.approx([1.5, 0.2, -1.4], abs=0.005)
    assert times(entries) == pytest.approx([0.5, 2.0, 1.1], rel=0.01)


def test_close_lines_that_relax_differently_get_a_row_each(tmp_path, relax):
    entries = relax(write(tmp_path, line(1.04, recovery(0.6)) + line(1.0, recovery(1.2))))
    for entry, t1_s in zip(entries, [0.6, 1.2], strict=True):
        assert abs(entry["time_s"]["value"] - t1_s) < 2 * entry["time_s"]["sigma"] < 0.08 * t1_s


def test_the_series_is_phased_to_first_order(tmp_path):
    fids = sum(line(ppm, recovery(1.0), late_s=2.5e-4) for ppm in (1.8, 0.7, -0.3, -1.9))
    zero, first = analyse(write(tmp_path, fids), Settings()).phase_deg
    assert zero == pytest.approx(np.degrees(2.2), abs=2)
    assert first == pytest.approx(360 * 2.5e-4 * SWEEP_HZ, abs=4)


def test_an_offset_from_a_slow_solvent_does_not_reach_a_small_line(tmp_path, relax):
    fids = line(-1.5, 30 * decay(5.0)) + line(1.0, decay(0.2))
    folder = write(tmp_path, fids, "cpmg")
    assert times(relax(folder, "--region=0.9:1.1")) == pytest.approx([0.2], rel=0.01)
    assert relax(folder, "--region=0.9:1.1", "--no-baseline", status=1)[0]["flags"]


def test_a_drifting_field_is_followed(tmp_path, relax):
    drift_hz = np.linspace(0, 30, len(DELAYS_S))
    fids = line(1.0, recovery(1.0), drift_hz=drift_hz) + line(-1, recovery(0.4), drift_hz=drift_hz)
    folder = write(tmp_path, fids)
    assert times(relax(folder)) == pytest.approx([1.0, 0.4], rel=0.01)
    assert relax(folder, "--no-align", "--region=0.9:1.2", status=1)[0]["flags"]


def test_a_doublet_that_jumps_by_many_widths_is_followed(tmp_path, relax):
    jumps_hz = np.random.default_rng(2).uniform(-30, 30, len(DELAYS_S))
    fids = sum(line(ppm, recovery(1.0), drift_hz=jumps_hz) for ppm in (1.0, 1.02))
    assert times(relax(write(tmp_path, fids, noise=0.03))) == pytest.approx([1.0], rel=0.01)


def test_a_slow_drift_is_found_in_noise(tmp_path, relax):
    drift_hz = np.linspace(0, 10, len(COUNTS))
    folder = write(tmp_path, line(1.0, decay(0.8), 5.0, drift_hz), "cpmg", noise=0.25)
    assert times(relax(folder)) == pytest.approx([0.8], rel=0.1)


def test_one_line_drifts_while_a_taller_one_stays(tmp_path, relax):
    moving = line(1.0, recovery(1.0), drift_hz=np.linspace(0, 5, len(DELAYS_S)))
    folder = write(tmp_path, moving + line(-1, 10 * recovery(0.4)))
    assert times(relax(folder, "--region=0.9:1.1")) == pytest.approx([1.0], rel=0.01)


@pytest.mark.parametrize("options", [[], ["--areas"]])
def test_radiation_damping_is_named_and_costs_no_row(tmp_path, relax, options):
    """After a 90° pulse a damped FID is M sech(κ M t), apart from its own decay."""
    amplitudes = recovery(1.0)
    damping = np.cosh(40 * np.outer(amplitudes, np.arange(POINTS) / SWEEP_HZ))
    (entry,) = relax(write(tmp_path, line(1.0, amplitudes) / damping), *options, status=1)
    assert codes(entry)[0] == "radiation-damping" and not entry["warnings"]


@pytest.mark.parametrize("t1_s", [0.2, 0.5, 2.0, 5.0])
def test_a_broad_line_beneath_is_not_radiation_damping(tmp_path, cli, t1_s):
    fids = line(1.0, recovery(1.0)) + line(1.0, 2 * recovery(t1_s), width_hz=20)
    result = cli("relax", write(tmp_path, fids), "--region=0.9:1.1", "--no-plot")
    assert "Peak/ppm" in result.stdout and "radiation-damping" not in result.stdout


def test_a_changing_width_is_flagged_and_areas_cure_it(tmp_path, relax):
    folder = write(tmp_path, line(1.0, decay(0.5), width_hz=3 + 3 * ECHOES_S), "cpmg")
    assert codes(relax(folder, "--region=0.6:1.4", status=1)[0]) == ["shape-changes"]
    assert times(relax(folder, "--region=0.6:1.4", "--areas")) == pytest.approx([0.5], rel=0.03)


@pytest.mark.parametrize(
    ("program", "amplitudes", "code"),
    [
        ("t1ir", recovery(60.0), "delays-too-short"),
        ("t1ir", recovery(0.004), "delays-too-long"),
        ("t1ir", recovery(0.3) + recovery(1.5), "not-exponential"),
        ("t1ir", np.ones(len(DELAYS_S)), "no-signal"),
        ("cpmg", decay(200.0), "delays-too-short"),
        ("cpmg", decay(0.15) + decay(0.6), "not-exponential"),
        ("cpmg", 0.85 * decay(0.2) + 0.15, "not-exponential"),
        ("cpmg", np.exp(-((ECHOES_S / 0.5) ** 1.3)), "not-exponential"),
        ("cpmg", decay(0.5) * np.exp(1j * np.pi * 0.5 * ECHOES_S), "phase-varies"),
    ],
)
def test_a_doubtful_curve_has_a_flag_and_no_time(tmp_path, relax, program, amplitudes, code):
    folder = write(tmp_path, line(1.0, amplitudes), program)
    (entry,) = relax(folder, "--region=0.9:1.1", status=1)
    assert code in codes(entry)
    assert entry["time_s"] == {"value": None, "sigma": None}


def test_a_small_line_on_the_flank_of_a_large_one_is_flagged(tmp_path, relax):
    folder = write(tmp_path, line(1.03, recovery(0.6)) + line(1.0, 15 * recovery(1.0)))
    assert codes(relax(folder, "--region=1.022:1.05", status=1)[0]) == ["overlap"]


def test_a_t1_that_decays_to_zero_is_upright(tmp_path, relax):
    (entry,) = relax(write(tmp_path, line(1.0, np.exp(-DELAYS_S / 1.2))))
    assert entry["curve"]["intensities"][0] == 1


def test_a_bad_row_can_be_skipped(tmp_path, relax):
    folder = write(tmp_path, line(1.0, recovery(1.0) * np.where(DELAYS_S == 2.5, 0.5, 1)))
    assert "row 9" in relax(folder, "--all-rows", status=1)[0]["flags"][0]["message"]
    assert times(relax(folder, "--skip-row", 9)) == pytest.approx([1.0], rel=0.005)


@pytest.mark.parametrize("areas", [False, True])
def test_error_bars_match_the_scatter_of_noisy_lines(tmp_path, areas):
    shifts = np.linspace(-2, 2, 12)
    settings = Settings(tuple((ppm - 0.03, ppm + 0.03) for ppm in shifts), areas)
    fids = sum(line(ppm, recovery(1.0)) for ppm in shifts)
    curves = [
        peak.curve
        for seed in range(5)
        for peak in analyse(write(tmp_path, fids, noise=0.3, seed=seed), settings).peaks
    ]
    assert sum(bool(curve.flags) for curve in curves) <= 1
    assert 0.7 < np.sqrt(np.mean([((c.fit.time_s - 1) / c.sigma_s) ** 2 for c in curves])) < 1.2


def test_error_bars_cover_a_gain_that_jitters():
    rng = np.random.default_rng(1)
    curves = decay(0.3) * rng.normal(1, 0.02, (300, len(COUNTS)))
    fits = [(fit_exponential(ECHOES_S, curve, constant=False), curve) for curve in curves]
    covered = [abs(fit.time_s - 0.3) < 2 * time_sigma_s(fit, curve, 1e-4) for fit, curve in fits]
    assert 0.9 < np.mean(covered) < 0.995


def test_the_noise_of_an_area_allows_for_shared_noise(tmp_path):
    folder = write(tmp_path, np.zeros((300, 256)), noise=1.0, DIGMOD=1, GRPDLY=20.5)
    stack = transform(read_experiment(folder), 10.0)
    weights = np.zeros(len(stack.offsets_hz))
    weights[300:340] = 1
    assert stack.noise_of(weights) == pytest.approx(np.std(stack.values.real @ weights), rel=0.12)


@pytest.mark.parametrize(
    ("program", "kind"),
    [
        ("t1irpg.ab", "inversion-recovery"),
        ("my_invrec", "inversion-recovery"),
        ("satrect1", "saturation-recovery"),
        ("CPMG", "cpmg"),
    ],
)
def test_the_name_decides_between_two_lists(tmp_path, relax, program, kind):
    amplitudes = decay(0.4) if kind == "cpmg" else recovery(0.4)
    both = listed(vdlist=DELAYS_S, vclist=COUNTS)
    (entry,) = relax(write(tmp_path, line(1.0, amplitudes), program, files=both))
    assert (entry["kind"], entry["time_s"]["value"]) == (kind, pytest.approx(0.4, rel=0.003))


def test_an_unknown_name(tmp_path, cli, relax):
    fids = line(1.0, recovery(1.0))
    assert codes(relax(write(tmp_path, fids, "mine"))[0], "warnings") == ["kind-assumed"]
    folder = write(tmp_path, fids, "mine", files=listed(vdlist=DELAYS_S, vclist=range(12)))
    refusal = cli("relax", folder)
    assert refusal.exit_code == 2 and "--kind" in refusal.stderr
    assert times(relax(folder, "--kind", "inversion-recovery")) == pytest.approx([1.0], rel=0.003)


def test_another_echo_delay(tmp_path, relax):
    files = listed(vclist=COUNTS, vdlist=ECHOES_S)
    folder = write(tmp_path, line(1.0, decay(0.4)), "cpmg_x", delays={6: 1e-3}, files=files)
    (entry,) = relax(folder, status=1)
    assert codes(entry) == ["echo-delay-unknown"] and "d6" in entry["flags"][0]["message"]
    assert entry["tentative_time_s"] is None
    for option in ("--echo-delay=D6", "--echo-delay=1ms", "--loop-time=2.02ms", "--vdlist"):
        assert times(relax(folder, option)) == pytest.approx([0.4], rel=0.003)


def test_a_stale_d20_is_noticed(tmp_path, relax):
    files = listed(vclist=COUNTS) | {"pulseprogram": "3 d6 ; once d20\np2 ph2\nd6\nlo to 3 times c"}
    folder = write(tmp_path, line(1.0, decay(0.4)), "cpmg", files=files)
    assert codes(relax(folder, status=1)[0]) == ["echo-delay-unknown"]


def test_an_incomplete_series_is_fitted_as_far_as_it_goes(tmp_path, cli, relax):
    folder = write(tmp_path, line(1.0, recovery(0.3)))
    (folder / "audita.txt").unlink()
    whole = (folder / "ser").read_bytes()
    (folder / "ser").write_bytes(whole[: 8 * 8 * POINTS])
    (entry,) = relax(folder)
    assert codes(entry, "warnings") == ["incomplete-series"]
    assert entry["time_s"]["value"] == pytest.approx(0.3, rel=0.005)
    (folder / "ser").write_bytes(whole[: 3 * 8 * POINTS])
    refusal = cli("relax", folder)
    assert refusal.exit_code == 2 and "3 of 12 rows" in refusal.stderr


def test_regions_in_either_order_and_below_zero(tmp_path, relax):
    folder = write(tmp_path, line(-1.0, recovery(0.7)) + line(0.0, recovery(1.4)))
    entries = relax(folder, "--region=-0.9:-1.1", "--region", "-0.1:0.1")
    assert [entry["region_ppm"] for entry in entries] == [[-1.1, -0.9], [-0.1, 0.1]]
    assert times(entries) == pytest.approx([0.7, 1.4], rel=0.005)


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ("--region=1", "two different shifts"),
        ("--region=nan:1", "two different shifts"),
        ("--region=20:30", "outside the spectrum"),
        ("--echo-delay=6", "with its unit"),
        ("--echo-delay=d7", "D7 is zero"),
        ("--skip-row=11", "no row 11"),
        ("--out=plot.docx", "no plot format"),
        ("--out=1/pdata", "among raw data"),
    ],
)
def test_bad_options(tmp_path, monkeypatch, cli, option, words):
    monkeypatch.chdir(tmp_path)
    result = cli("relax", write(tmp_path, line(1.0, decay(0.4)), "cpmg"), option)
    assert (result.exit_code, result.stdout) == (2, "") and words in result.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["1"]


def test_noise_alone_has_no_peaks(tmp_path, cli):
    result = cli("relax", write(tmp_path, np.zeros((12, POINTS))), "--no-plot")
    assert result.exit_code == 2 and "no peak" in result.stderr


def test_topspin_values_in_counts_and_broken_ones(tmp_path, relax):
    table = "".join(f"  {count}.000s  1.0  1e6  1e5\n" for count in COUNTS)
    report = (
        "AREA fit :\n I[t]=P*exp(-t/T2)\n\n"
        f"10 points for Integral 1,  Integral Region from 1.1 to 0.9 ppm\nT2 = 200.0s\n{table}"
        "10 points for Integral 2,  Integral Region from -0.9 to -1.1 ppm\nT2 = ***\n"
    )
    fids = line(1.0, decay(0.4)) + line(-1.0, decay(0.2))
    files = listed(vclist=COUNTS) | {"pdata/1/ct1t2.txt": report}
    folder = write(tmp_path, fids, "cpmg", files=files)
    first, second = relax(folder)
    assert first["topspin"] == {"ppm": 1.0, "times_s": [pytest.approx(0.404)], "measure": "area"}
    assert second["topspin"] is None and codes(second, "warnings") == ["topspin-unreadable"]
    (folder / "pdata/1/ct1t2.txt").write_bytes(bytes(range(256)))
    assert times(relax(folder)) == times([first, second])


def test_the_table_and_the_plot(tmp_path, monkeypatch, cli):
    folder = write(tmp_path / "a $b^$", line(1.0, recovery(0.8)) + line(-1.0, recovery(50.0)))
    before = sorted(folder.rglob("*"))
    monkeypatch.chdir(tmp_path)
    result = cli("relax", folder)
    assert result.exit_code == 0
    good, flagged = [row for row in result.stdout.splitlines() if "1.00" in row][:2]
    assert float(good.split()[2]) == pytest.approx(0.8, rel=0.003) and "±" in good
    assert "?)" in flagged and "delays-too-short" in flagged and "±" not in flagged
    (plot,) = tmp_path.glob("*.png")
    assert plot.read_bytes().startswith(b"\x89PNG") and plot.name in result.stderr
    monkeypatch.chdir(folder)
    assert "No plot" in cli("relax", ".").stderr
    assert sorted(folder.rglob("*")) == before
