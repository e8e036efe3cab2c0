"""What goes wrong in an overnight run is allowed for, or named with its true cause."""

import shutil

import numpy as np
import pytest
import yaml

from acquisition import InputError, load_results, run_protocol
from acquisition.bruker.header import read_header
from acquisition.bruker.writer import write_experiment
from acquisition.dataset.survey import survey
from acquisition.pipeline.validation import validate
from acquisition.protocol.load import load_protocol
from tests.plugin import bench
from tests.plugin.bench import codes
from tests.plugin.console.bench import QUICK, acquire, set_up
from tests.plugin.pipeline.test_experiments import DRIVEN, ONE_SPIN, T1_S, T2_S, write_bloch

RECOVERY_S = np.array([0.01, 2, 0.2, 6, 0.5, 3, 1, 10, 1.5, 4])
ECHO_S = np.array([0.2, 1.4, 0.6, 2.0, 1.0, 0.4, 1.7, 0.8])
STEPS = {entry["expno"]: entry for entry in yaml.safe_load(ONE_SPIN + DRIVEN)["experiments"]}
# A recovery, echoes and spin locks; and the same again in reverse order.
KINDS = (1, 2, 3, 3, 2, 1)


def overnight(folder, rates=lambda expno, share: 1.0, late=()):
    """Six EXPNOs of one spin on the carrier.

    rates: the factor on all rates, given the EXPNO and the share of the run that is over.
    late: the EXPNOs that were acquired on the next day.
    """
    for expno, kind in enumerate(KINDS, 1):
        times_s = RECOVERY_S if kind == 1 else ECHO_S
        factors = rates(expno, (expno - 1 + np.linspace(0, 1, len(times_s))) / len(KINDS))
        signals = np.exp(-factors * times_s / (T1_S if kind == 1 else T2_S))
        listed_s = times_s / 2 if kind == 2 else times_s
        write_bloch(folder, expno, listed_s, 1 - 2 * signals if kind == 1 else signals, 0.0)
        date = 1_700_000_000 + 600 * expno + 43_200 * (expno in late)
        acqus = folder / str(expno) / "acqus"
        acqus.write_text(acqus.read_text("ascii").replace("##END", f"##$DATE= {date}\n##END"))
    content = yaml.safe_load(ONE_SPIN.replace("5.11", "5.0"))
    content["experiments"] = [STEPS[kind] | {"expno": e} for e, kind in enumerate(KINDS, 1)]
    (folder / "protocol.yaml").write_text(yaml.safe_dump(content), encoding="utf-8")
    return folder / "protocol.yaml"


@pytest.mark.parametrize(
    ("rates", "late", "words"),
    [
        (lambda _, share: 1 + 0.1 * (share - 0.5), (), "to the last they rose by 10%"),
        (
            lambda expno, _: 1 + 0.08 * (expno == 2),
            (2,),
            "EXPNO 2, acquired 11.3 h later, they are 8%",
        ),
        (lambda expno, _: 1 - 0.08 * (expno in (5, 6)), (), "EXPNO 5-6 they are 8% ± 1% lower"),
    ],
    ids=["steady", "acquired-again", "undated"],
)
def test_rates_that_change_are_named_and_nothing_else_is_blamed(tmp_path, rates, late, words):
    results = run_protocol(overnight(tmp_path, rates, late))
    assert (results.status, codes(results)[0]) == (1, "rate-drift")
    assert set(codes(results)) <= {"rate-drift", "model-rejected"}
    assert words in results.warnings[0].message


def test_a_pause_or_a_drift_too_small_to_matter_is_no_fault(tmp_path):
    results = run_protocol(overnight(tmp_path, lambda _, share: 1 + 0.01 * share, late=(2, 3)))
    assert (results.status, codes(results)) == (0, [])


def cut_short(folder, rows):
    (folder / "audita.txt").unlink(missing_ok=True)
    ser = folder / "ser"
    ser.write_bytes(ser.read_bytes()[: rows * read_header(folder).row_bytes])


def zero_filled(folder, rows):
    bench.rewrite_rows(folder, range(rows + 1, read_header(folder).rows + 1), np.zeros_like)


def halted(folder, rows):
    """acqu2s has the rows that were acquired, and acqu2 those that were planned."""
    planned, status = read_header(folder).rows, folder / "acqu2s"
    cut_short(folder, rows)
    status.write_text(status.read_text("ascii").replace(f"$TD= {planned}", f"$TD= {rows}"))


@pytest.mark.parametrize("stop", [cut_short, zero_filled, halted])
def test_partial_takes_the_rows_that_exist(tmp_path, stop):
    path = overnight(tmp_path)
    stop(tmp_path / "5", 3)
    with pytest.raises(InputError, match=r"5: is not complete.*run --partial"):
        run_protocol(path)
    shutil.rmtree(tmp_path / "6")
    results = run_protocol(path, partial=True)
    assert (results.status, codes(results)) == (0, ["partial-data"])
    assert "read in EXPNO 6; EXPNO 5 lacks row 4-8." in results.warnings[0].message
    for found, truth in ((results.t1_s["A"], T1_S), (results.t2_s["A"], T2_S)):
        assert abs(found.value - truth) < 3.3 * found.sigma < 0.01 * truth


def test_the_message_for_a_missing_expno_names_the_flag(tmp_path, cli):
    path = overnight(tmp_path)
    assert codes(run_protocol(path, partial=True)) == []
    shutil.rmtree(tmp_path / "2")
    refused = cli("run", path)
    assert refused.exit_code == 2 and "--partial" in refused.stderr
    assert cli("run", path, "--partial").exit_code == 0
    assert codes(load_results(tmp_path / "results")) == ["partial-data"]


def test_a_grid_does_without_a_delay_and_some_rows_but_not_without_its_reference(tmp_path):
    path = bench.acquire(tmp_path, bench.protocol(checks=True))
    shutil.rmtree(tmp_path / "22")
    halted(tmp_path / "24", 100)
    halted(tmp_path / "2", 6)
    halted(tmp_path / "3", 2)
    results = run_protocol(path, partial=True)
    assert (results.status, codes(results)) == (0, ["partial-data"])
    assert results.tomography.fids == 3 * 144 + 100
    assert {c.expno: len(c.points.signal) for c in results.checks if c.expno < 4} == {2: 6}
    error, sigma = bench.errors(results, bench.dibromothiophene())
    assert np.all(np.abs(error) < np.minimum(3.3 * sigma, 0.01))
    shutil.rmtree(tmp_path / "10")
    with pytest.raises(InputError, match="without EXPNO 10, 22, even --partial has nothing"):
        run_protocol(path, partial=True)


def swap(data, first, second):
    for old, new in ((first, "x"), (second, first), ("x", second)):
        (data / str(old)).rename(data / str(new))


def typed_plan(folder, wait="0.1s"):
    """Two EXPNOs with a plan's programs, and typed steps for a `wait` of 0.1 s."""
    bodies = {1: f"p1*2 ph1\n{wait}\nvd\np1 ph1", 2: f"p1 ph1\n{wait}\nvd\np1*2 ph1\nvd"}
    for expno, body in bodies.items():
        console = {"NUC1": "1H", "BF1": 400, "SFO1": 400.002, "SW_h": 500, "DIGMOD": 0, "NS": 1}
        console |= {"P": [0, 10], "PLW": [0, 8], "PULPROG": f"qpt0000000{expno}_driven"}
        end = "go=2 ph1\n1m wr #0 if #0 ivd\nlo to 1 times td1\nexit\nph1=0\n"
        files = {"pulseprogram": f"1 ze\n2 9s\n{body}\n{end}", "vdlist": "0.1\n0.5\n1\n2\n"}
        write_experiment(folder / str(expno), np.ones((4, 256)), console, extra_files=files)
    (folder / "protocol.yaml").write_text(
        ONE_SPIN.replace("{gradient: true}", "{delay: 0.1 s}")
        + "  - {expno: 2, steps: [{pulse: 90}, {delay: 0.1 s}, {delay: vdlist}, {pulse: 180},"
        + " {delay: vdlist}]}",
        encoding="utf-8",
    )
    return load_protocol(folder / "protocol.yaml")


def test_typed_steps_show_that_expnos_were_swapped(tmp_path):
    file = typed_plan(tmp_path)
    assert survey(file, tmp_path).faults == []
    swap(tmp_path, 1, 2)
    with pytest.raises(InputError, match=r"^.*swapped: .*1 holds what should be 2, and 2 .*$"):
        run_protocol(file.path)


def test_typed_steps_show_that_they_are_another_plans(tmp_path):
    with pytest.raises(InputError, match="another plan than the one that EXPNO 1-2"):
        validate(typed_plan(tmp_path, wait="0.4s").path)


def test_a_longer_recycle_delay_after_saturation_is_no_other_plan(tmp_path):
    path = typed_plan(tmp_path).path
    saturation = "steps: [{gradient: true}, {pulse: 90}, {gradient: true}, {delay: 5 s}, "
    path.write_text(path.read_text("utf-8").replace("steps: [", saturation), encoding="utf-8")
    for folder in (tmp_path / "1", tmp_path / "2"):
        program, acqus = folder / "pulseprogram", folder / "acqus"
        program.write_text(program.read_text().replace("2 9s", "2 1m\np1:gp0\np1\np1:gp0\n9s"))
        acqus.write_text(acqus.read_text("ascii").replace("##END", "##$GPZ= (0..0)\n30\n##END"))
    assert survey(load_protocol(path), tmp_path).faults == []


def test_a_plans_protocol_knows_its_own_programs(quick_plan, tmp_path):
    topspin = set_up(quick_plan, tmp_path)
    acquire(topspin, QUICK, snr=60, expnos=(101, 102, 104))
    data, path = topspin.data, topspin.data / "protocol.yaml"
    assert set(validate(path).found.headers) == {101, 102, 104}
    swap(data, 102, 104)
    with pytest.raises(InputError, match=r"swapped: .*102 holds what should be 104, and 104 holds"):
        run_protocol(path)
    swap(data, 102, 104)
    name, text = read_header(data / "104").program_name, path.read_text(encoding="utf-8")
    path.write_text(text.replace(name.partition("_")[0], "qpt0123abcd"), encoding="utf-8")
    with pytest.raises(InputError, match=f"another plan than the one that EXPNO 104 .*pp/{name}"):
        run_protocol(path, partial=True)
