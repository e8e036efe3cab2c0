"""The pair that `plan --spectrum` finds, in spectra of known lines."""

import re
import shutil
from itertools import product

import numpy as np
import pytest

from acquisition import read_experiment
from acquisition.bruker.writer import write_experiment
from acquisition.common.errors import InputError
from acquisition.plan.pair import choose_pair
from tests.plugin.samples import refusal

PARAMETERS = {"SW_h": 3000, "BF1": 400, "SFO1": 400.0016, "NUC1": "1H", "DIGMOD": 0}
PARAMETERS |= {"NS": 4, "P": [0, 12.5]}


def ab(high_ppm, low_ppm, j_hz, size=1.0):
    """The lines (Hz from 0 ppm at 400 MHz, height) of an AB pair, from their closed form."""
    gap_hz = np.hypot(400 * (high_ppm - low_ppm), j_hz)
    return [
        (
            200 * (high_ppm + low_ppm) + side * (gap_hz + out * j_hz) / 2,
            size * (1 - out * j_hz / gap_hz),
        )
        for side in (-1, 1)
        for out in (-1, 1)
    ]


def multiplet(ppm, *couplings_hz, protons=1.0):
    """A first-order multiplet. One proton's doublet has lines of height 1."""
    lines = [(400 * ppm, 2 * protons)]
    for j_hz in couplings_hz:
        lines = [(hz + sign * j_hz / 2, size / 2) for hz, size in lines for sign in (-1, 1)]
    return lines


def spectrum(folder, lines, snr=300, t2_s=0.7, water=(0, 1), shims_hz=0, **acqus):
    """Four scans, centred on 4 ppm. A line of height 1 has this signal-to-noise ratio in one.

    water: the height in the FID and the T2* of a further line at 4.7 ppm.
    """
    times_s = np.arange(8192) / 3000
    z = np.linspace(-1, 1, 41 if shims_hz else 1)
    shims = np.exp(2j * np.pi * shims_hz * np.outer(times_s, z**2 + 0.3 * z - 0.3)).mean(axis=1)
    envelope = np.exp(-times_s / t2_s) * shims
    fid = envelope * sum(size * np.exp(2j * np.pi * (hz - 1600) * times_s) for hz, size in lines)
    fid += water[0] * np.exp((2j * np.pi * 280 - 1 / water[1]) * times_s)
    rng = np.random.default_rng(0)
    noise = rng.normal(0, np.linalg.norm(envelope) / snr, 2 * len(times_s)).view(complex)
    write_experiment(folder, 1e5 * (4j * fid + 2 * noise), PARAMETERS | acqus)
    return folder


def suggestions(message):
    found = re.findall(r"--shifts[ =](-?[\d.]+),(-?[\d.]+)", message)
    return [(float(high), float(low)) for high, low in found]


SOLVENT = multiplet(2.05, protons=10)
ETHYL = multiplet(4.12, 7.1, 7.1, 7.1, protons=2) + multiplet(1.26, 7.1, 7.1, protons=3)
THREE_SPINS = multiplet(7.2, 8.0) + multiplet(6.9, 8.0, 2.2) + multiplet(6.4, 2.2)


@pytest.mark.parametrize(
    ("pair", "others"),
    [
        ((4.325, 4.25, 12.0), SOLVENT),
        ((7.3, 6.9, 5.8), SOLVENT + ab(5.5, 5.2, 2.0, 0.005)),
        ((7.3, 6.2, 15.9), ETHYL),
        ((7.3, 6.9, 1.6), []),
    ],
    ids=["strong coupling", "an impurity", "an ethyl group", "a small J"],
)
def test_the_main_pair_is_measured(tmp_path, pair, others):
    found = choose_pair(spectrum(tmp_path, ab(*pair) + others), None)
    assert found.fields["shifts_ppm"] == pytest.approx(pair[:2], abs=2e-4)
    assert found.fields["j_hz"] == pytest.approx(pair[2], abs=0.06)
    assert found.fields["snr"] == pytest.approx(300, rel=0.1)
    assert (found.fields["mhz"], found.fields["p90_us"], found.warnings) == (400, 12.5, ())


@pytest.mark.parametrize(
    "lines",
    [
        ETHYL,
        multiplet(3.6, 7.0, 7.0, 7.0, protons=2),
        multiplet(4.2, 6.8, 6.8, 6.8) + multiplet(1.4, 6.8, protons=3),
        multiplet(5.0, 11.0, 4.0),
        multiplet(7.2, 8.0) + multiplet(6.9, 8.0, 2.2),
        THREE_SPINS,
        multiplet(6.4, 17.3, 1.5) + multiplet(6.1, 17.3, 10.4) + multiplet(5.8, 10.4, 1.5),
        multiplet(4.0, *[6.2] * 6) + multiplet(1.2, 6.2, protons=6),
        multiplet(3.9, 6.5, 6.5, protons=2) + multiplet(2.8, 6.5, 6.5, protons=2),
        multiplet(7.0, 7.5) + multiplet(1.2, 7.5, protons=3),
        SOLVENT,
    ],
    ids=["ethyl", "q", "q, d", "dd", "d, dd", "AMX", "vinyl", "isopropyl", "t, t", "1:3", "s"],
)
def test_other_multiplets_are_no_pair(tmp_path, lines):
    assert "no isolated pair" in refusal(choose_pair, spectrum(tmp_path, lines), None)


def para_ring(high_ppm, low_ppm, ortho_hz=8.1, para_hz=0.4, meta_hz=(2.2, 2.7)):
    """AA′XX′ in closed form: a doublet, and two AB patterns about its centre."""
    lines = [(sign * (ortho_hz + para_hz) / 2, 1.0) for sign in (-1, 1)]
    for k_hz in (sum(meta_hz), np.ptp(meta_hz)):
        gap_hz = np.hypot(k_hz, ortho_hz - para_hz)
        for side, out in product((-1, 1), repeat=2):
            lines.append((side * (gap_hz + out * k_hz) / 2, (1 - out * k_hz / gap_hz) / 4))
    return [(400 * ppm + hz, size) for ppm in (high_ppm, low_ppm) for hz, size in lines]


@pytest.mark.parametrize("width_hz", [0.6, 1.2, 2.2, 3.5])
@pytest.mark.parametrize("ring", [(7.6, 6.4), (7.7, 6.2, 5.1, 0.9, (0.4, 1.8))], ids=["C6", "C5N"])
def test_a_para_disubstituted_ring_is_no_pair_however_wide_its_lines(tmp_path, ring, width_hz):
    spectrum(tmp_path, para_ring(*ring), snr=1000, t2_s=1 / (np.pi * width_hz))
    message = refusal(choose_pair, tmp_path, None)
    assert "no isolated pair" in message
    for shifts in suggestions(message):
        assert "to no third" in choose_pair(tmp_path, shifts).warnings[0]


@pytest.mark.parametrize(("shims_hz", "t2_s"), [(0.6, 1.7), (1.2, 0.3), (1.8, 0.25)])
def test_a_pair_with_skewed_lines_is_not_taken_for_such_a_ring(tmp_path, shims_hz, t2_s):
    spectrum(tmp_path, ab(7.4, 6.9, 8.4), snr=1e4, t2_s=t2_s, shims_hz=shims_hz)
    assert not choose_pair(tmp_path, None).warnings


@pytest.mark.parametrize(("from_line_hz", "size"), [(5, 0.6), (2.5, 3), (-2, 1), (-9.5, 0.2)])
def test_a_solvent_line_beside_or_within_a_doublet_does_not_hide_it(tmp_path, from_line_hz, size):
    lines = ab(7.24, 6.91, 5.77)
    solvent = (max(lines)[0] + from_line_hz, size)
    found = choose_pair(spectrum(tmp_path, [*lines, solvent]), None)
    assert found.fields["shifts_ppm"] == pytest.approx((7.24, 6.91), abs=2e-4)
    assert found.fields["j_hz"] == pytest.approx(5.77, abs=0.06)
    (warning,) = found.warnings
    assert f"at {solvent[0] / 400:.3f} ppm" in warning


@pytest.mark.parametrize("main", [THREE_SPINS, ETHYL, multiplet(2.1, protons=1.5)])
@pytest.mark.parametrize("share", [0.002, 0.005, 0.02])
def test_an_impurity_is_taken_only_on_request(tmp_path, main, share):
    spectrum(tmp_path, main + ab(5.51, 5.22, 2.9, share), snr=230 / share)
    message = refusal(choose_pair, tmp_path, None)
    assert suggestions(message) == [(5.51, 5.22)] and "minor" in message
    found = choose_pair(tmp_path, (5.5, 5.2))
    assert found.fields["snr"] == pytest.approx(230, rel=0.15)
    assert "may be an impurity" in found.warnings[0]


@pytest.mark.parametrize("water", [(20, 0.1), (60, 0.1), (60, 0.03), (80, 0.02), (10, 0.2)])
def test_a_broad_solvent_line_does_not_blur_the_others(tmp_path, water):
    spectrum(tmp_path, THREE_SPINS, water=water)
    assert "no isolated pair" in refusal(choose_pair, tmp_path, None)
    found = choose_pair(spectrum(tmp_path, ab(7.3, 6.9, 3.0), water=water), None).fields
    assert found["j_hz"] == pytest.approx(3, abs=0.06)
    assert found["snr"] == pytest.approx(300, rel=0.15)


def test_the_other_multiplets_become_neighbours_but_no_impurity_and_no_solvent(tmp_path):
    others = (
        ETHYL + multiplet(5.3, 6.0, 3.1) + multiplet(2.9, protons=0.2) + multiplet(2.05, protons=15)
    )
    spectrum(tmp_path, ab(7.3, 6.2, 15.9) + others + [(2932, 1.5)], snr=1000)
    shifts, counts = zip(*choose_pair(tmp_path, None).fields["neighbours"], strict=True)
    assert shifts == pytest.approx((5.3, 4.12, 1.26), abs=0.003)
    assert counts == (1, 2, 3)


def test_a_sharp_impurity_does_not_outrank_a_broad_pair(tmp_path):
    broad = spectrum(tmp_path / "1", ab(7.3, 6.9, 12.0), snr=3000, t2_s=0.08)
    sharp = spectrum(tmp_path / "2", [*ab(5.5, 5.2, 3.0, 0.01), (800, 0.1)], snr=1e6)
    fid = read_experiment(broad).fids[0] + read_experiment(sharp).fids[0]
    write_experiment(tmp_path / "3", fid, PARAMETERS)
    found = choose_pair(tmp_path / "3", None).fields
    assert found["shifts_ppm"] == pytest.approx((7.3, 6.9), abs=1e-3)


def test_weak_lines_near_the_typed_shifts_are_not_taken(tmp_path):
    spectrum(tmp_path, THREE_SPINS + ab(7.26, 6.84, 5.0, 0.03), snr=1e4)
    assert "near 7.2 and 6.9 ppm" in refusal(choose_pair, tmp_path, (7.2, 6.9))


def test_rough_shifts_mean_the_main_pair_rather_than_a_nearer_weak_one(tmp_path):
    spectrum(tmp_path, ab(7.34, 6.94, 8.0) + ab(7.28, 6.88, 5.0, 0.01), snr=1e4)
    assert choose_pair(tmp_path, (6.9, 7.3)).fields["shifts_ppm"] == (6.94, 7.34)


def test_candidates_are_ranked_by_size_and_counted(tmp_path):
    sizes = np.roll(np.geomspace(0.2, 1, 15), 6)
    pairs = [(7.5 - 0.2 * k, 3.8 - 0.2 * k, 3 + 0.9 * k, size) for k, size in enumerate(sizes)]
    spectrum(tmp_path, [line for pair in pairs for line in ab(*pair)], snr=3000)
    message = refusal(choose_pair, tmp_path, None)
    largest = [pair[:2] for pair in sorted(pairs, key=lambda pair: -pair[3])[:12]]
    assert np.array(suggestions(message)) == pytest.approx(np.array(largest), abs=2e-4)
    assert "% of the tallest line" in message and "and 3 smaller ones" in message


def typed_back(folder):
    """How many pairs are suggested. Each must be accepted unchanged."""
    try:
        offered = [choose_pair(folder, None).fields["shifts_ppm"]]
    except InputError as error:
        offered = suggestions(str(error))
    for shifts in offered:
        assert choose_pair(folder, shifts).fields["shifts_ppm"] == shifts
    return len(offered)


def test_whatever_is_suggested_in_a_crowded_spectrum_is_accepted(tmp_path):
    rng, count = np.random.default_rng(0), 0
    for _ in range(3):
        lines = []
        for _ in range(25):
            couplings_hz = rng.choice([2.0, 5.0, 7.5, 8.0], rng.choice([1, 1, 1, 2, 3]))
            lines += multiplet(rng.uniform(0.5, 7.5), *couplings_hz, protons=rng.choice([0.05, 1]))
        count += typed_back(spectrum(tmp_path, lines, snr=3000, t2_s=0.4))
    assert count > 15


def test_a_small_flip_angle_and_a_zip(tmp_path):
    spectrum(tmp_path / "in" / "10", ab(7.3, 6.9, 5.8), PULPROG="zg30")
    shutil.make_archive(tmp_path / "data", "zip", tmp_path / "in")
    found = choose_pair(tmp_path / "data.zip", None)
    assert found.fields["snr"] == pytest.approx(600, rel=0.1)
    assert found.picture().startswith(b"\x89PNG")


def test_the_pair_in_a_real_spectrum(shared_data):
    found = choose_pair(shared_data / "real" / "ax-pair", None).fields
    high, low = found["shifts_ppm"]
    assert (high + low) / 2 == pytest.approx((7.50671 + 7.46698 + 6.37772 + 6.33798) / 4, abs=3e-4)
    assert (high - low) * found["mhz"] == pytest.approx(451.5, abs=0.2)
    assert found["j_hz"] == pytest.approx(15.90, abs=0.05)


def test_reported_spectra(shared_data):
    reported = shared_data / "reported"
    for name in ("pair-is-an-impurity", "ethyl", "aspirin", "para-ring-as-pair"):
        assert "no isolated pair" in refusal(choose_pair, reported / name, None)
        typed_back(reported / name)
    found = choose_pair(reported / "pair-beside-solvent", None).fields
    assert (*found["shifts_ppm"], found["j_hz"]) == pytest.approx((7.24, 6.91, 5.77), abs=0.005)
    for name, rough in (("impurity-alone", None), ("pair-is-an-impurity", (5.51, 5.22))):
        found = choose_pair(reported / name, rough).fields
        assert found["shifts_ppm"] == pytest.approx((5.5082, 5.2233), abs=2e-4)
        assert found["snr"] == pytest.approx(230, rel=0.1)


def test_the_command_lists_pairs_and_draws_the_one_chosen(cli, tmp_path):
    folder = spectrum(tmp_path / "10", ab(5.0, 4.25, 8.0) + ab(3.5, 3.1, 14.0, 0.5))
    options = "--spectrum", folder, "--minutes", 30, "--out", tmp_path / "plan"
    several = cli("plan", *options)
    assert several.exit_code == 2 and suggestions(several.stderr) == [(5, 4.25), (3.5, 3.1)]
    chosen = cli("plan", *options, "--shifts", "3.12,3.48")
    assert chosen.exit_code == 0 and "J = 14.00 Hz" in chosen.output
    assert "H3 5 ppm (2 spins), H4 4.25 ppm (2 spins)" in " ".join(chosen.output.split())
    assert "3.1 ppm" in (tmp_path / "plan" / "protocol.yaml").read_text("utf-8")
    assert (tmp_path / "plan" / "spectrum.png").read_bytes().startswith(b"\x89PNG")
