"""Rows that lie off the curve, and delays that end early."""

import numpy as np
import pytest

from acquisition.series.analysis import analyse
from acquisition.series.settings import Settings
from tests.plugin.series.built import (
    ECHOES_S,
    codes,
    decay,
    line,
    listed,
    recovery,
    times,
    write,
)


def spoilt(amplitudes, factors):
    """With the rows of these numbers multiplied by their factors."""
    return amplitudes * [factors.get(row + 1, 1) for row in range(len(amplitudes))]


@pytest.mark.parametrize(
    ("program", "factors"),
    [
        ("t1ir", {1: 1.3}),
        ("t1ir", {1: -1}),
        ("t1ir", {4: 0.8}),
        ("t1ir", {9: 0.95}),
        ("t1ir", {12: 0.5}),
        ("t1ir", {11: 20}),
        ("t1ir", {10: 1j}),
        ("t1ir", {3: 0.6, 9: 1.3}),
        ("cpmg", {1: 1.2}),
        ("cpmg", {1: 0.7}),
        ("cpmg", {1: 1j}),
        ("cpmg", {5: 0.01}),
        ("cpmg", {6: -1}),
        ("cpmg", {10: 4}),
    ],
)
def test_bad_rows_are_named_and_left_out(tmp_path, relax, program, factors):
    curve = recovery if program == "t1ir" else decay
    fids = line(1.0, spoilt(curve(0.8), factors)) + line(-1.0, spoilt(curve(0.5), factors))
    entries = relax(write(tmp_path, fids, program))
    assert times(entries) == pytest.approx([0.8, 0.5], rel=0.005)
    for row, notice in zip(factors, entries[0]["warnings"], strict=True):
        assert notice["code"] == "bad-row" and f"row {row} " in notice["message"]
        assert row not in entries[0]["curve"]["rows"]


@pytest.mark.parametrize("delays_s", [np.arange(1.0, 26), np.array([1.0, 2, 4, 7, 10, 15, 20, 25])])
def test_only_the_first_row_began_at_equilibrium(tmp_path, relax, delays_s):
    amplitudes = 1 - np.where(delays_s == 1, 2.0, 1.7) * np.exp(-delays_s / 17.3)
    folder = write(tmp_path, line(1.0, amplitudes), files=listed(vdlist=delays_s))
    (entry,) = relax(folder)
    assert "row 1 " in entry["warnings"][0]["message"]
    assert times([entry]) == pytest.approx([17.3], rel=0.01)
    assert codes(relax(folder, "--all-rows", status=1)[0]) == ["not-exponential"]


def test_a_row_that_is_odd_in_one_line_alone_stays(tmp_path, relax):
    fids = line(1.0, spoilt(recovery(0.8), {9: 0.5}))
    fids += line(0.0, recovery(0.5)) + line(-1.0, recovery(1.2))
    odd, *others = relax(write(tmp_path, fids))
    assert "row 9 is furthest off" in odd["flags"][0]["message"] and not odd["warnings"]
    assert times(others) == pytest.approx([0.5, 1.2], rel=0.005)


@pytest.mark.parametrize(
    ("program", "amplitudes"),
    [
        ("cpmg", 0.7 * decay(0.5) + 0.3 * decay(0.02)),
        ("cpmg", 0.85 * decay(0.2) + 0.15),
        ("cpmg", np.exp(-((ECHOES_S / 0.4) ** 0.7))),
        ("t1ir", recovery(0.2) + recovery(2.0)),
    ],
)
def test_a_second_component_is_not_taken_for_bad_rows(tmp_path, relax, program, amplitudes):
    (entry,) = relax(write(tmp_path, line(1.0, amplitudes), program), status=1)
    assert codes(entry) == ["not-exponential"] and not entry["warnings"]


def test_noise_and_a_jittering_gain_lose_no_rows(tmp_path):
    rng = np.random.default_rng(0)
    for seed in range(30):
        gains = rng.normal(1, 0.01 * (seed % 3), len(ECHOES_S))
        folder = write(tmp_path, line(1.0, gains * decay(0.4)), "cpmg", noise=0.03, seed=seed)
        assert len(analyse(folder, Settings()).series.rows) == len(ECHOES_S)


@pytest.mark.parametrize(("noise", "trusted"), [(0.003, True), (0.3, False)])
@pytest.mark.parametrize(("program", "amplitudes"), [("t1ir", recovery(9.0)), ("cpmg", decay(9.0))])
def test_short_delays_are_judged_by_the_error(tmp_path, relax, program, amplitudes, noise, trusted):
    folder = write(tmp_path, line(1.0, amplitudes), program, noise)
    (entry,) = relax(folder, status=0 if trusted else 1)
    assert codes(entry) == ([] if trusted else ["delays-too-short"])
    estimate = entry["time_s"] if trusted else entry["tentative_time_s"]
    assert abs(estimate["value"] - 9) < 3 * estimate["sigma"]


def test_short_delays_are_not_trusted_if_the_curve_is_slightly_bent(tmp_path, relax):
    """A fast part of 1 % hardly shows in the residuals, but shortens the extrapolated T1 by 8 %."""
    amplitudes = 0.99 * recovery(12.0) + 0.01 * recovery(1.5)
    (entry,) = relax(write(tmp_path, line(1.0, amplitudes), noise=3e-4), status=1)
    estimate = entry["tentative_time_s"]
    assert abs(estimate["value"] - 12) < 4 * estimate["sigma"]
