"""Groups alone, on FIDs in closed form: from a folder to the numbers and the report."""

import json
import shutil

import numpy as np
import pytest
from pytest import approx

from acquisition import InputError, load_results, run_protocol
from tests.plugin.groups.bloch import MHZ, Multiplet, Spectrometer

VINYL, METHYL, SOLVENT = (
    Multiplet(7.0, 1, 0.6, j_hz=(9,)),
    Multiplet(2.0, 1, 0.4, 3),
    Multiplet(5.0, 4, 1.5),
)
# σ = 0.1 /s for one spin with one spin. Both rows add up to 1/T1 of their non-selective recovery.
SOLOMON = np.array([[0.7, 0.3, 0], [0.1, 0.9, 0], [0, 0, 0.25]])
HEAD = "protocol: 1\ngroups:\n"


def within(estimate, truth, share):
    """Determined, as precise as it should be, and right within its error bar."""
    assert estimate.determined and estimate.sigma < share * abs(truth)
    assert estimate.value == approx(truth, abs=3 * estimate.sigma)


def run(folder, text):
    (folder / "typed.yaml").write_text(HEAD + text, encoding="utf-8")
    return run_protocol(folder / "typed.yaml")


@pytest.fixture(scope="module")
def sample(tmp_path_factory):
    """Each EXPNO has a gain, a sweep or a carrier of its own, and the field drifts."""
    console = Spectrometer(tmp_path_factory.mktemp("lab") / "sample", [VINYL, METHYL, SOLVENT])
    console.spectrum(1, RG=40, SW_h=5200.0)
    console.recovery(2, drift_hz=2.0)
    console.cpmg(3, SFO1=MHZ * (1 + 4.3e-6))
    console.inversion(4, 0, SOLOMON)
    console.recovery(5, (0.1, 1, 3), TE=310)
    (console.folder / "6").mkdir()
    shutil.copy(console.folder / "1" / "acqus", console.folder / "6")
    return console.folder


@pytest.fixture(scope="module")
def drafted(sample, cli):
    """`nmrqpt run` on its zip: the output folder, and what was printed."""
    archive = shutil.make_archive(sample, "zip", sample.parent, sample.name)
    done = cli("run", archive, "--out", sample.parent / "out")
    assert done.exit_code == 0
    return sample.parent / "out", done.stdout


def test_a_zip_gives_each_multiplets_times_and_the_noe(drafted):
    results = load_results(drafted[0])
    assert {name: group.count for name, group in results.groups.items()} == {
        "H7.00": 1,
        "H5.00": 1,
        "H2.00": 3,
    }
    within(results.t1_s["H7.00"], 1 / 0.7, 0.02)
    within(results.groups["H7.00"].nonselective_t1_s, 1, 0.01)
    within(results.t1_s["H2.00"], 1, 0.01)
    within(results.t1_s["H5.00"], 4, 0.02)
    assert [group.selective for group in results.groups.values()] == [True, False, False]
    within(results.t2_s["H2.00"], 0.4, 0.02)
    within(results.t2_s["H5.00"], 1.5, 0.03)
    within(results.cross_relaxation_per_s["H7.00-H2.00"], 0.1, 0.1)
    absent = results.cross_relaxation_per_s["H7.00-H5.00"]
    assert abs(absent.value) < 3 * absent.sigma < 0.02


def test_echoes_that_a_coupling_modulates_give_no_t2_and_are_named(drafted):
    results = load_results(drafted[0])
    (warning,) = results.warnings
    assert warning.code == "j-modulated" and "EXPNO 3 (cpmg)" in warning.message
    assert "H7.00" in warning.message and "H2.00" not in warning.message
    assert not results.t2_s["H7.00"].determined and "J-modulated" in drafted[1]


def test_the_draft_is_saved_and_says_what_was_left_out(drafted, sample, cli):
    text = (drafted[0] / "protocol.yaml").read_text("utf-8")
    assert text == load_results(drafted[0]).provenance.protocol_text == cli("draft", sample).stdout
    assert "EXPNO 5 (t1ir): its temperature is 310.0 K, not 298.0 K" in text
    assert "EXPNO 6: it has parameters but no fid" in text
    assert cli("validate", drafted[0] / "protocol.yaml", "--data", sample).exit_code == 0


def test_the_report_is_a_chemists(drafted, cli):
    assert cli("report", drafted[0], "--format", "csv", "--format", "pdf").exit_code == 0
    page = (drafted[0] / "report.html").read_text("utf-8")
    assert "Lindblad" not in page and "non-selective recovery" in page
    assert page.count("<svg") == 1 + 3 + 2 + 2  # the spectrum; recoveries, echoes and the NOE
    json.loads((drafted[0] / "results.json").read_text("utf-8"), parse_constant=pytest.fail)


def test_an_edited_draft_is_never_replaced(sample, cli, tmp_path):
    target = tmp_path / "protocol.yaml"
    assert [cli("draft", sample / "2", "--out", target).exit_code for _ in range(2)] == [0, 0]
    target.write_text(edited := target.read_text("utf-8").replace("H7.00", "vinyl"), "utf-8")
    for done in (cli("draft", sample, "--out", target), cli("run", sample, "--out", tmp_path)):
        assert done.exit_code == 2 and "has been edited" in done.stderr
    assert target.read_text("utf-8") == edited
    assert "raw data" in cli("draft", sample, "--out", sample / "2" / "p.yaml").stderr


def test_a_folders_own_protocol_is_run_and_one_distance_gives_the_others(tmp_path):
    rates = 0.2 * (1.8 / np.array([1.8, 2.1])) ** 6
    solomon = np.eye(3)
    solomon[0, 1:] = solomon[1:, 0] = rates
    console = Spectrometer(tmp_path, [Multiplet(ppm) for ppm in (6, 4.5, 2)], noise=0.005)
    console.inversion(1, 0, solomon)
    names = "".join(
        f"  {n}: {{nucleus: 1H, shift: {s}}}\n" for n, s in zip("ABC", (6, 4.5, 2), strict=True)
    )
    rest = "experiments: [{expno: 1}]\nmolecule: {distances: [{spins: [B, A], r: 1.8}]}\n"
    (tmp_path / "protocol.yaml").write_text(HEAD + names + rest, encoding="utf-8")
    dipolar = run_protocol(tmp_path).mechanisms.dipolar
    assert dipolar["A-B"].distance_given and not dipolar["A-C"].distance_given
    within(dipolar["A-C"].distance_angstrom, 2.1, 0.03)


def test_typed_steps_can_select_a_group_and_a_wrong_count_is_named(sample):
    steps = "[{pulse: 180, spins: [Me]}, {gradient: true}, {delay: vdlist}, {pulse: 90}]"
    console = Spectrometer(sample, [VINYL, METHYL, SOLVENT], seed=1)
    console.inversion(14, 1, SOLOMON)
    (sample / "14" / "pulseprogram").unlink()
    groups = "  V: {nucleus: 1H, shift: 7}\n  Me: {nucleus: 1H, shift: 2, count: 3}\n"
    experiments = f"experiments: [{{expno: 14, start: equilibrium, steps: {steps}}}]\n"
    try:
        right, wrong = (run(sample, g + experiments) for g in (groups, groups.replace("3}", "1}")))
    finally:
        shutil.rmtree(sample / "14")
    within(right.cross_relaxation_per_s["V-Me"], 0.1, 0.15)
    assert [[w.code for w in r.warnings] for r in (right, wrong)] == [[], ["count-differs"]]


def test_a_weak_multiplet_keeps_its_time_beside_a_tall_line(tmp_path):
    multiplets = [Multiplet(3.0, 0.6, j_hz=(4,)), Multiplet(3.05, 3.0, count=200)]
    Spectrometer(tmp_path, multiplets, noise=0.005).recovery(1)
    results = run(
        tmp_path,
        "  A: {nucleus: 1H, shift: 3.0, region: [2.98, 3.02]}\n  B: {nucleus: 1H, shift: 3.05}\n"
        "experiments: [{expno: 1}]\n",
    )
    within(results.t1_s["A"], 0.6, 0.02)
    within(results.t1_s["B"], 3.0, 0.02)


def test_one_odd_line_spoils_no_other(tmp_path):
    console = Spectrometer(tmp_path, [Multiplet(6, 0.8), Multiplet(4.7, count=30), Multiplet(2, 2)])
    delays_s = np.geomspace(0.01, 10, 9).round(3)
    left = np.exp(-delays_s[:, None] / [0.8, 0.1, 2])
    left[:, 1] = (left[:, 1] + np.exp(-delays_s / 4)) / 2
    console.store(1, "t1ir", 1 - 2 * left, {"vdlist": "\n".join(map(str, delays_s))})
    results = run_protocol(tmp_path)
    within(results.t1_s["H6.00"], 0.8, 0.02)
    within(results.t1_s["H2.00"], 2, 0.02)
    assert not results.t1_s["H4.70"].determined and not results.t2_s["H6.00"].determined
    assert results.status == 0 and [w.code for w in results.warnings] == ["odd-line"]


def test_a_list_that_was_not_the_one_run_fails(tmp_path):
    Spectrometer(tmp_path, [Multiplet(6, 0.8), Multiplet(2, 2)]).recovery(1)
    (tmp_path / "1" / "vdlist").write_text("0.01\n2\n0.25\n0.5\n1\n0.1\n4\n8\n")
    results = run_protocol(tmp_path)
    assert results.status == 1 and not any(time.determined for time in results.t1_s.values())


def test_a_line_that_hardly_decays_gets_no_short_t2(tmp_path):
    Spectrometer(tmp_path, [Multiplet(6, t2_s=200), Multiplet(2, t2_s=0.3)]).cpmg(1)
    results = run_protocol(tmp_path)
    assert results.t2_s["H6.00"].value > 20 and not results.t2_s["H6.00"].determined
    within(results.t2_s["H2.00"], 0.3, 0.02)


@pytest.mark.parametrize(
    "groups, message",
    [
        (
            "  A: {nucleus: 1H, shift: 6}",
            r"typed.yaml:3: no multiplet was found at 6 ppm; the near",
        ),
        ("  A: {nucleus: 1H, shift: 30}", "A lies outside the spectrum"),
        ("  A: {nucleus: 1H, shift: 2, region: [3, 4]}", "lies outside the region"),
        ("  A: {nucleus: 1H, shift: 2, count: 0}", r"groups.A.count"),
        ("  A: &a {nucleus: 1H, shift: 2, region: [1.9, 2.1]}\n  B: *a", "the same multiplet"),
        ("  A: {nucleus: 1H, shift: 2}\ncouplings: [{spins: [A, B], j: 5}]", "A is a group"),
        ("  A: {nucleus: 1H, shift: 2}\nchecks: [{kind: cpmg, expno: 3}]", "checks needs spins"),
    ],
)
def test_a_group_that_cannot_be_followed_is_refused_with_its_line(sample, groups, message):
    with pytest.raises(InputError, match=message):
        run(sample, f"{groups}\nexperiments: [{{expno: 2}}]\n")


def test_a_folder_without_relaxation_says_what_it_holds(sample, cli, tmp_path):
    done = cli("run", sample / "1", "--out", tmp_path / "out")
    assert done.exit_code == 2 and "EXPNO 1 (zg): it is a spectrum" in done.stderr
    assert "neither a protocol.yaml nor an EXPNO" in cli("run", tmp_path).stderr
    assert not list(tmp_path.iterdir())
