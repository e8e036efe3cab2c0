"""`nmrqpt plan`: its options, its files, and what it refuses."""

import json

import pytest

from acquisition.plan.request import PAPER_DELAYS_S, make_request
from acquisition.plan.summary import on_channels

PAIR = ("--shifts", "7.599,7.0605", "--j", "5.77", "--mhz", "300.13")
SINGLE = ("--shifts", "2.1", "--mhz", "400", "--t1", "2")
WEAK = ("--snr", "8", "--minutes", "20", "--duty-cycle", "5%")
THREE = ("--nucleus", "1H,19F,13C", "--shifts", "5.3,-195.2,85.1", "--j", "47.6,161.3,-192")


def entries(folder):
    return json.loads((folder / "experiments.json").read_text("utf-8"))


def test_a_plan_is_reproducible_and_never_replaces_another(cli, tmp_path):
    first = cli("plan", *SINGLE, "--out", tmp_path)
    assert first.exit_code == 0
    assert "Expected T1" in first.stdout
    assert "Highest duty cycle" in first.stdout
    assert "not yet run on a spectrometer" in first.stderr
    assert "Nothing is decoupled" in first.stderr

    written = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    assert cli("plan", *SINGLE, "--out", tmp_path).exit_code == 0
    other = cli("plan", *SINGLE, "--free-delays", "--out", tmp_path)
    assert other.exit_code == 2
    assert "protocol.yaml: exists and differs" in other.stderr
    assert {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()} == written


def test_scans_recycle_checks_and_first_expno_reach_the_console(cli, tmp_path):
    options = ("--scans", 2, "--recycle", "7s", "--checks", "cpmg", "--first-expno", 40)
    assert cli("plan", *SINGLE, *options, "--out", tmp_path).exit_code == 0
    runs = entries(tmp_path)
    assert [run["expno"] for run in runs] == list(range(40, 40 + len(runs)))
    assert {run["parameters"]["NS"] for run in runs} == {2}
    assert {run["parameters"]["D 1"] for run in runs if run["purpose"] != "reference"} == {7}
    assert [run["title"] for run in runs if run["purpose"] == "check"] == ["CPMG"]


def test_a_budget_that_is_too_small_gets_the_smallest_plan_and_a_warning(cli):
    result = cli("plan", *SINGLE, "--minutes", 0.1)
    assert result.exit_code == 0
    assert "--minutes 0.1 is too short" in result.stderr
    assert "Nothing was written" in result.stderr


def test_delays_that_suit_the_sample_badly_are_named(cli):
    fast = (*SINGLE, "--t1", "0.15", "--t2", "0.1")
    assert "with --delays optimal" in " ".join(cli("plan", *fast).stderr.split())
    assert "--delays" not in cli("plan", *fast, "--delays", "optimal").stderr


def test_only_plans_for_up_to_two_spins_without_a_budget_have_a_grid_unasked():
    assert make_request((1, 2), 300, 7).delays_s == PAPER_DELAYS_S
    assert make_request((1, 2), 300, 7, minutes=60).delays_s is None
    assert make_request((1, 2), 300, 7, minutes=60, refocus=False).delays_s == PAPER_DELAYS_S
    assert make_request((1, 2, 3), 300, (7, 0, 7)).delays_s is None


def test_couplings_run_over_the_pairs_in_order_and_one_snr_is_the_first_nucleuss():
    request = make_request((85.1, 5.3, 6.1), 75.47, (161.3, 5, -12), ("13C", "1H", "1H"), snr=10)
    assert request.pairs == {(0, 1): 161.3, (0, 2): 5, (1, 2): -12}
    assert request.names == ("C", "H1", "H2")
    assert request.snr == (10, 160, 160)
    assert request.difference_hz(1, 2) == pytest.approx(0.8 * 300.1, rel=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--shifts", "7,599,7,059"), "--shifts: give one, two or three"),
        (("--shifts", "7.1,x"), "--shifts: cannot read 'x'"),
        (("--shifts", "7.1"), "one spin has no coupling"),
        (("--shifts", "7.1,6,5"), "give three couplings"),
        (("--shifts", "7.1,7.1"), "less than the line width"),
        (("--shifts", "7.1,7.11,3", "--j", "9,2,2"), "planned for only on its own"),
        (("--shifts", "7.1,7.11", "--delays", "paper"), "pair with Δν below J"),
        (("--shifts", "1,12", "--mhz", "1200", "--p90", "40"), "too long to turn both spins"),
        (("--shifts", "1,14", "--mhz", "1200", "--p90", "30", *WEAK), "would be known to"),
        (("--decouple", "13C"), "like 1H:3.7"),
        (("--decouple", "1H:3.7"), "one of the spins to measure"),
        ((*THREE, "--decouple", "31P:0"), "already take the three channels"),
        (("--neighbours", "4.0:x"), "like 1.25:3"),
        (("--neighbours", "4.0,4.01"), "like 4.01:2"),
        (("--neighbours", "7.58"), "within 15 Hz"),
        (("--neighbours", "120"), "beyond the reach"),
        (("--neighbours", "0,1,2,3,4,5,6"), "at most 6"),
        (("--shifts", "7.98,78.9"), "name each with --nucleus"),
        (("--j", "0"), "--j: 0 Hz is outside"),
        (("--j", "0.05", "--t2", "0.05"), "hardly acts within T2"),
        (("--mhz", "nan"), "--mhz: nan MHz is outside"),
        (("--minutes", "-5"), "--minutes: -5 min is outside"),
        (("--t1", "inf"), "--t1: cannot read 'inf'"),
        (("--t1", "1,2,3"), "--t1: has 3 values, but --shifts has 2"),
        (("--t2", "9"), "longer than T1"),
        (("--p90", "9,10"), "share one pulse"),
        (("--delays", "1,1"), "different delays"),
        (("--delays", "0,-1"), "--delays: -1 is outside"),
        (("--duty-cycle", "80%"), "--duty-cycle: 80 % is outside"),
        (("--checks", "noe"), "'noe' is not a check"),
        (("--nucleus", "2H"), "not a spin-½ nucleus"),
        ((*THREE, "--free-delays"), "about 7,000 FIDs"),
        (("--t1", "0.05", "--j", "30", "--recycle", "0.01"), "would reach"),
    ],
)
def test_bad_input_gets_one_message_and_writes_nothing(cli, tmp_path, options, message):
    result = cli("plan", *PAIR, *options, "--out", tmp_path / "plan")
    assert result.exit_code == 2
    assert message in result.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("nuclei", "named"),
    [
        (("1H", "13C"), []),
        (("19F", "19F", "13C"), []),
        (("1H", "19F", "13C"), ["1H and 19F"]),
        (("13C", "1H", "15N"), ["13C and 15N"]),
    ],
)
def test_nuclei_that_share_a_coil_of_the_usual_probe_are_named(nuclei, named):
    shifts, couplings = (1, 2, 3)[: len(nuclei)], (20,) * (2 * len(nuclei) - 3)
    found = on_channels(make_request(shifts, 300, couplings, nuclei))
    assert [text.split(" together")[0].removeprefix("The plan pulses ") for text in found] == named


def test_the_spins_must_be_given_somehow(cli):
    result = cli("plan", "--shifts", "1,2")
    assert result.exit_code == 2
    assert "--spectrum" in result.stderr
