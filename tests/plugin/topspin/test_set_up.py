"""The set-up script of a plan, with stand-ins for TopSpin."""

import json
import shutil
from dataclasses import replace

import pytest

from acquisition import read_experiment
from acquisition.bruker.writer import parameter_text
from acquisition.physics.sequence import Delay, Lock, Pulse, Repeat
from acquisition.plan.output import write_acquisition
from tests.plugin.console.bench import acquire, set_up
from tests.plugin.console.fixed_plans import two_nuclei
from tests.plugin.console.sample import Sample
from tests.plugin.console.spectrometer import program_of
from tests.plugin.console.topspin import TopSpin, change, load, run_in_python, stored_parameters

PULSES_US = {"1H": 10, "13C": 14}
SAMPLE = Sample((7.98, 78.9), (215,), (2, 2), (1, 1), nuclei=("1H", "13C"))


@pytest.fixture(scope="module")
def plan(tmp_path_factory):
    out = tmp_path_factory.mktemp("plan")
    write_acquisition(two_nuclei(), out)
    return out


@pytest.fixture
def topspin(tmp_path):
    return TopSpin(tmp_path, p90_us=PULSES_US)


@pytest.fixture
def after_trial(plan, tmp_path):
    topspin = set_up(plan, tmp_path, p90_us=PULSES_US)
    acquire(topspin, SAMPLE, 100, expnos=(11, 12))
    return topspin


def run(topspin, plan, *arguments, **job):
    """The EXPNOs that were queued, and the last thing that the operator is told."""
    calls = run_in_python(topspin.job(plan / "nmrqpt_setup.py", *arguments, **job))
    later = [call for job in topspin.spooled(calls) for call in run_in_python(job)]
    return [int(call[2]) for call in later if call[:2] == ["XCMD", "zg"]], calls[-1][1]


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def write(path, text="x"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, "ascii")


@pytest.mark.parametrize("opened", ["2", "3"])
def test_each_expno_has_its_entry_and_each_nucleus_its_own_calibration(plan, topspin, opened):
    change(topspin.templates["13C"] / "acqu", {"RG": 203, "P 1": 13.5})
    assert run(topspin, plan, "queue", expno=opened) == (
        [11, 12, 13, 14],
        "nmrqpt: 4 EXPNOs queued",
    )
    for entry in json.loads((plan / "experiments.json").read_text("ascii")):
        stored = stored_parameters(topspin.data / str(entry["expno"]))
        for name, value in entry["parameters"].items():
            assert type(value)(stored[name.replace("SW_h", "SWH")]) == value
        assert float(stored["RG"]) == {"1H": 32, "13C": 203}[stored["NUC1"]]
        for f, pulse in ((1, "P 1"), (2, "P 3")):
            nucleus = stored[f"NUC{f}"]
            calibrated = float(stored[pulse]), float(stored[f"PLW {f}"])
            assert calibrated == {"1H": (10, 18), "13C": (13.5, 75)}[nucleus]
            carrier_mhz = float(stored[f"BF{f}"]) + 1e-6 * float(stored[f"O{f}"])
            ppm = 1e6 * (carrier_mhz / topspin.zeros_mhz[nucleus] - 1)
            assert ppm == pytest.approx(entry["carriers_ppm"][nucleus], abs=1e-6)


def test_the_trial_queues_the_calibration_alone_and_the_run_does_not_repeat_it(plan, after_trial):
    assert run(after_trial, plan, "queue") == ([13, 14], "nmrqpt: 2 EXPNOs queued")
    assert not list(after_trial.data.rglob("earlier-*"))
    queued, status = run(after_trial, plan, "trial")
    assert queued == [11, 12]
    assert status.endswith("11, 12 for a second time")


def test_a_corrected_template_reaches_the_expnos_that_exist(plan, after_trial):
    first = (after_trial.data / "11" / "ser").read_bytes()
    change(after_trial.templates["1H"] / "acqu", {"RG": 16, "P 1": 9, "DE": 18})
    for _ in range(2):
        assert run(after_trial, plan, "queue")[0] == [11, 12, 13, 14]
    for expno in ("11", "14"):
        stored = stored_parameters(after_trial.data / expno)
        assert [float(stored[name]) for name in ("RG", "P 1", "P 2", "DE")] == [16, 9, 18, 18]
    assert float(stored_parameters(after_trial.data / "13")["P 3"]) == 9
    (kept,) = (after_trial.data / "11").glob("earlier-*")
    assert (kept / "ser").read_bytes() == first == (kept.parent / "ser").read_bytes()


def test_a_run_is_not_continued_with_another_calibration(plan, after_trial):
    acquire(after_trial, SAMPLE, 100, expnos=(14,))
    change(after_trial.templates["1H"] / "acqu", {"RG": 16})
    queued, message = run(after_trial, plan, "queue")
    assert not queued
    assert message.startswith("EXPNO 14 was acquired with RG = 32, and the template now gives 16")


def edit(path, old, new):
    assert old in path.read_text("ascii")
    path.write_text(path.read_text("ascii").replace(old, new), "ascii")


HALTED = {
    "rows": lambda f: edit(f / "acqu2s", "TD= 3", "TD= 1"),
    "scans": lambda f: edit(f / "acqus", "NS= 1", "NS= 0"),
    "short": lambda f: (f / "ser").write_bytes((f / "ser").read_bytes()[:2048]),
    "half of float64": lambda f: edit(f / "acqus", "DTYPA= 0", "DTYPA= 2"),
    "logged": lambda f: edit(f / "audita.txt", "by zg", "by zg\n terminated by command 'stop'"),
    "crashed": lambda f: edit(f / "audita.txt", "##END", "(2,<acquisition in progress>)\n##END"),
    "no status": lambda f: (f / "acqus").unlink(),
}


@pytest.mark.parametrize("how", HALTED)
def test_a_halted_expno_is_queued_again_and_its_data_are_kept(plan, after_trial, how):
    folder = after_trial.data / "12"
    HALTED[how](folder)
    queued, status = run(after_trial, plan, "queue")
    assert (queued, status) == ([12, 13, 14], "nmrqpt: 3 EXPNOs queued; 12 for a second time")
    assert (folder / "earlier-1" / "ser").read_bytes() == (folder / "ser").read_bytes()


@pytest.mark.parametrize("procs", ["60 Hz from proc", "absent"])
def test_the_set_up_and_the_analysis_have_the_same_zero_of_ppm(plan, topspin, procs):
    path = topspin.templates["1H"] / "pdata/1/procs"
    if procs == "absent":
        path.unlink()
    else:
        topspin.zeros_mhz["1H"] += 60e-6
        path.write_text(parameter_text({"SF": topspin.zeros_mhz["1H"], "SI": 1024}), "ascii")
    assert (procs in run(topspin, plan)[1]) == (procs != "absent")
    acquire(topspin, SAMPLE, 100, expnos=(11,))
    header = read_experiment(topspin.data / "11").header
    assert header.offset_hz(7.98) == pytest.approx(0, abs=0.01)
    processed_mhz = float(load(topspin.data / "11/pdata/1/proc")["SF"])
    assert processed_mhz == pytest.approx(topspin.zeros_mhz["1H"], abs=1e-8)


def acqu(expno, values):
    return lambda data: change(data / expno / "acqu", values)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (acqu("2", {"BF1": 400.13}), "has 1H at 400.13 MHz"),
        (acqu("2", {"NUC1": "19F"}), "EXPNO 2 has 19F"),
        (acqu("3", {"NUC2": "off"}), "EXPNO 3, needs 1H on channel F2"),
        (acqu("2", {"P 1": 16}), "For 1H, P1 is 16 us"),
        (acqu("3", {"P 1": 0}), "For 13C, P1 is 0 us"),
        (acqu("2", {"P 1": 13}), "EXPNO 14: its duty cycle would be 1.04 % of full power"),
        (acqu("3", {"P 1": 18}), "EXPNO 13: its spin lock of 1400 Hz would take 1.02 %"),
        (lambda data: change(data / "3/acqu2", {"FnMODE": "States-TPPI"}), "has FnMODE States"),
        (lambda data: write(data / "3/acqu2", "##$FnMODE= 6\n##END="), "has FnMODE 6"),
        (lambda data: (data / "2/acqu2").unlink(), "must be 2D"),
        (lambda data: write(data / "2/ser"), "hold no data"),
        (lambda data: shutil.rmtree(data / "3"), "no template for 13C"),
        (lambda data: shutil.copytree(data / "3", data / "7"), "EXPNOs 3, 7 could each be"),
        (lambda data: write(data / "14/fid"), "14 exists and is not of this plan"),
        (lambda data: shutil.copytree(data / "2", data / "14"), "14 exists and is not of this"),
        (lambda data: write(data / "protocol.yaml"), "protocol.yaml differs from"),
    ],
)
def test_the_script_refuses_before_it_changes_anything(plan, topspin, tmp_path, fault, message):
    fault(topspin.data)
    before = files(tmp_path)
    (call,) = run_in_python(topspin.job(plan / "nmrqpt_setup.py", "queue"))
    assert call[0] == "ERRMSG"
    assert message in call[1]
    assert files(tmp_path) == before


def test_pulses_just_within_the_limit_and_a_named_template_are_accepted(plan, topspin):
    shutil.copytree(topspin.data / "3", topspin.data / "7")
    change(topspin.data / "2/acqu", {"P 1": 12.4})
    change(topspin.data / "7/acqu", {"P 1": 17.7})
    assert run(topspin, plan, "7", "queue")[0] == [11, 12, 13, 14]
    assert float(stored_parameters(topspin.data / "14")["P 3"]) == 17.7


def test_locks_on_two_channels_add_up_and_grow_as_the_square_of_the_pulse(topspin, tmp_path):
    # As planned the train is the hotter, with 0.6 % against 0.16 + 0.31 %.
    train = Repeat((Delay(1657e-6), Pulse(180, 90, (0,)), Delay(1657e-6)), 600)
    planned, rows = two_nuclei(), ((Delay(2), Lock(1000, 2)), (Delay(2), train))
    runs = (*planned.runs[:2], replace(planned.runs[2], rows=rows))
    write_acquisition(replace(planned, runs=runs), tmp_path / "plan")
    for nucleus, template in topspin.templates.items():
        change(template / "acqu", {"P 1": 1.48 * PULSES_US[nucleus]})
    assert "its duty cycle would be 1.04 %" in run(topspin, tmp_path / "plan")[1]


def test_programs_go_where_this_user_has_told_topspin_to_look(plan, topspin, tmp_path, monkeypatch):
    own = tmp_path / "C: my programs"
    own.mkdir()
    monkeypatch.setenv("JAVA_LOGDIR", str(tmp_path))
    listed = "PP_DIRS=no/such;\\\n  " + own.as_posix().replace(":", "\\:")
    for line, folder in ((listed, own), (f"{listed};lists/pp/user", topspin.lists / "pp/user")):
        write(tmp_path / "parfile-dirs.prop", f"AU_DIRS=au/src\n{line}\n")
        assert not (topspin.lists / "pp").exists()
        run(topspin, plan)
        assert sorted(files(folder).values()) == sorted(files(plan / "pp").values())


def test_experiments_json_is_followed_but_not_beyond_the_limit(plan, topspin, tmp_path):
    plan = shutil.copytree(plan, tmp_path / "plan")
    edit(plan / "experiments.json", '"NS": 1', '"NS": 4')
    run(topspin, plan)
    assert stored_parameters(topspin.data / "13")["NS"] == "4"
    edit(plan / "experiments.json", '"CNST 10": 1400', '"CNST 10": 14000')
    assert "its spin lock of 14000 Hz would take 61.5 %" in run(topspin, plan, "queue")[1]
    write(plan / "experiments.json", "[{")
    assert "experiments.json is missing or damaged" in run(topspin, plan)[1]


@pytest.mark.parametrize("name", ["1 TD", "GPNAM 1", "O2", "DIGMOD", "SWH", "CNST 10"])
def test_nothing_is_queued_if_topspin_drops_a_parameter(plan, topspin, name):
    queued, message = run(topspin, plan, "queue", dropped=[name])
    assert not queued
    assert f": {name} is" in message


@pytest.mark.parametrize("digits", [4, 6])
def test_parameters_that_are_read_back_rounded_are_accepted_and_move_no_carrier(
    plan, topspin, tmp_path, digits
):
    (topspin.templates["1H"] / "pdata/1/procs").unlink()
    assert run(topspin, plan, "queue", digits=digits)[1] == "nmrqpt: 4 EXPNOs queued"
    unrounded = set_up(plan, tmp_path / "unrounded", p90_us=PULSES_US)
    for ours, theirs in zip(topspin.expnos(), unrounded.expnos(), strict=True):
        assert stored_parameters(ours) == stored_parameters(theirs)


def test_rounding_does_not_excuse_a_short_delay_that_stays_zero(plan, topspin):
    change(topspin.templates["1H"] / "acqu", {"D 16": 0})
    assert "D 16 is 0 instead of 0.0002" in run(topspin, plan, "queue", dropped=["D 16"])[1]


def test_the_queued_job_needs_no_displayed_data_and_ends_at_a_stop(plan, topspin):
    calls = run_in_python(topspin.job(plan / "nmrqpt_setup.py", "queue"))
    (job,) = topspin.spooled(calls, expno=None, stopped="12")
    *acquired, message = run_in_python(job)
    assert acquired == [["XCMD", "zg", "11"], ["XCMD", "zg", "12"]]
    assert message[1].startswith("EXPNO 12 was stopped")
    shutil.rmtree(topspin.data / "13")
    *acquired, message = run_in_python(*topspin.spooled(calls))
    assert [call[2] for call in acquired] == ["11", "12"]
    assert "13 could not be opened" in message[1]


@pytest.fixture
def decoupling(tmp_path):
    """The same plan with 19F decoupled, and a TopSpin for it."""
    planned = two_nuclei()
    runs = tuple(replace(run, decoupled=("19F", -120.0)) for run in planned.runs)
    write_acquisition(replace(planned, runs=runs), tmp_path / "plan")
    return TopSpin(tmp_path, p90_us=PULSES_US, decoupled=("19F",)), tmp_path / "plan"


def test_decoupling_takes_f2_with_the_templates_settings_and_the_second_nucleus_f3(decoupling):
    topspin, plan = decoupling
    assert run(topspin, plan, "queue")[0] == [11, 12, 13, 14]
    program = program_of(topspin.data / "13", topspin.lists)
    stored = program.parameters
    assert [stored[f"NUC{f}"] for f in "123"] == ["13C", "19F", "1H"]
    assert [float(stored[name]) for name in ("PCPD 2", "PLW 12", "P 21")] == [80, 0.28, 10]
    referencing_ppm = 1e6 * (topspin.zeros_mhz["13C"] / float(stored["BF1"]) - 1)
    assert float(stored["O2"]) / float(stored["BF2"]) == pytest.approx(referencing_ppm - 120)
    assert {scan.decoupled for scans in program.run()[0] for scan in scans} == {("19F",)}
    assert "Decoupling<td>19F at -120 ppm" in (plan / "sheet.html").read_text("utf-8")


@pytest.mark.parametrize("fault", [{"CPDPRG 2": ""}, {"PCPD 2": 0}, {"PLW 12": 0}, {"PLW 12": 24}])
def test_decoupling_that_is_not_set_or_too_strong_is_refused(decoupling, fault):
    change(decoupling[0].templates["13C"] / "acqu", fault)
    queued, message = run(*decoupling, "queue")
    assert not queued and "EXPNO 3, needs CPDPRG2, PCPD2 and PLW12" in message
