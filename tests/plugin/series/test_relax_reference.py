"""`nmrqpt relax` on real spectrometer data, and on series from an independent simulator."""

import json

import pytest

from acquisition.series.analysis import analyse
from acquisition.series.settings import Settings
from tests.plugin.series.built import codes


def trusted_s(peaks):
    return [None if peak.curve.flags else peak.curve.fit.time_s for peak in peaks]


def test_inversion_recovery_agrees_with_topspin(shared_data):
    peaks = analyse(shared_data / "real/t1ir-1h", Settings()).peaks
    compared = {peak.topspin.ppm: peak for peak in peaks if peak.topspin}
    assert [flag.code for flag in compared.pop(2.509).curve.flags] == ["delays-too-short"]
    assert len(compared) == 12
    assert compared[1.586].topspin.times_s == pytest.approx([0.804565])
    theirs = [peak.topspin.times_s[0] for peak in compared.values()]
    assert trusted_s(compared.values()) == pytest.approx(theirs, rel=0.01)


@pytest.mark.parametrize(
    ("name", "expected_s", "tolerance"),
    [
        ("t1ir-1h", {(1.561, 1.646): 0.805, (3.106, 3.206): 1.260, (2.117, 2.240): 1.656}, 0.01),
        ("cpmg-1h", {(3.81, 3.86): 0.293, (2.94, 2.98): 0.399, (2.67, 2.71): 0.346}, 0.05),
        ("satrec-17o", {(569, 579): 4.7e-3}, 0.4 / 4.7),
    ],
)
def test_given_regions(shared_data, name, expected_s, tolerance):
    for areas in (False, True):
        peaks = analyse(shared_data / "real" / name, Settings(tuple(expected_s), areas)).peaks
        limit = max(tolerance, 0.04 * areas)  # TopSpin's own areas and heights differ by 4 %
        assert trusted_s(peaks) == pytest.approx(list(expected_s.values()), rel=limit)


@pytest.mark.parametrize("areas", [False, True])
def test_an_unlocked_low_field(shared_data, areas):
    peaks = analyse(shared_data / "real/t1ir-low-field", Settings(areas=areas)).peaks
    assert trusted_s(peaks) == pytest.approx([2.16], abs=0.14)


def test_a_solid_and_the_other_layout_of_topspin(shared_data):
    analysis = analyse(shared_data / "real/satrec-17o", Settings())
    assert trusted_s(analysis.peaks) == pytest.approx([4.7e-3], abs=0.4e-3)
    assert analysis.peaks[0].topspin.times_s == pytest.approx([2.658e-3])
    assert "topspin-differs" in [notice.code for notice in analysis.notices]


@pytest.mark.parametrize("options", [[], ["--echo-delay=d6"]])
def test_the_lithium_train_is_flagged(shared_data, cli, options):
    result = cli("relax", shared_data / "real/cpmg-7li", "--json", "--no-plot", *options)
    entries = json.loads(result.stdout)
    assert result.exit_code == 1 and entries
    for entry in entries:
        assert entry["time_s"]["value"] is None
        assert "not-exponential" in [flag["code"] for flag in entry["flags"]]


@pytest.mark.parametrize("name", ["dibromothiophene", "poor-shims-echo", "poor-shims-free"])
@pytest.mark.parametrize(("expno", "key"), [("2", "t1_s"), ("3", "t2_s")])
def test_simulated_doublets(shared_data, name, expno, key):
    folder = shared_data / "simulated" / name
    truth = json.loads((folder / "truth.json").read_text(encoding="utf-8"))[key]
    peaks = analyse(folder / expno, Settings()).peaks
    assert trusted_s(peaks) == pytest.approx([truth["H1"], truth["H2"]], rel=0.01)


@pytest.mark.parametrize(
    ("name", "quantity", "time_s", "notes"),
    [
        ("two-echoes-a-count", "T2", 0.5, []),
        ("t1-by-counter", "T1", 1.2, []),
        ("list-run-twice", "T1", 1.2, ["list-repeated"]),
        ("series-of-1d", "T1", 1.2, ["rescaled"]),
        ("odd-first-row", "T1", 17.3, ["bad-row"]),
        ("t1rho-by-name", "T1rho", 1.2, []),
        ("simfit-t2", "T2", 0.5, []),
        ("flat-topped-line", "T1", 2.371, ["faint-features"]),
    ],
)
def test_reported_series(shared_data, relax, name, quantity, time_s, notes):
    (entry,) = relax(shared_data / "reported" / name)
    assert (entry["quantity"], codes(entry, "warnings")) == (quantity, notes)
    assert entry["time_s"]["value"] == pytest.approx(time_s, rel=0.01)
    assert (1 not in entry["curve"]["rows"]) == (name in ("odd-first-row", "series-of-1d"))
    if name == "simfit-t2":
        assert entry["topspin"]["times_s"] == pytest.approx([0.5001])


def test_a_real_spin_lock_is_not_one_exponential(shared_data, relax):
    (entry,) = relax(shared_data / "reported" / "t1rho-vplist", status=1)
    assert entry["quantity"] == "T1rho" and "not-exponential" in codes(entry)
    assert max(entry["curve"]["delays_s"]) == pytest.approx(0.4)
