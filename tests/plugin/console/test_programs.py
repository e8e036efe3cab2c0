"""The text of the pulse programs, read by an interpreter, against the steps of the protocol."""

import json
import re
from dataclasses import replace
from itertools import combinations, pairwise, product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from acquisition.common.errors import InputError
from acquisition.physics.sequence import Delay, Gradient, Lock, Pulse, Repeat, Unitary
from acquisition.plan.experiments import experiment
from acquisition.plan.gradients import strengths_percent
from acquisition.plan.output import acquisition_files
from acquisition.plan.record import read_record, record_text
from acquisition.plan.request import make_request
from acquisition.plan.runs import Run, as_run
from tests.plugin.console.fixed_plans import pair_grid, two_nuclei
from tests.plugin.console.pulse_language import Interpreter, Rf, Spoil, length_s, unrolled
from tests.plugin.console.sample import FREQUENCY_RATIOS
from tests.plugin.console.topspin import FULL_WATTS

NUCLEI = ("1H", "19F", "13C")
P90_US = {"1H": 10, "19F": 12.5, "13C": 17}
GRADIENT_S = 50e-6, 1e-3, 200e-6, 4e-6


def three_channels(rows, observed="13C", **options):
    carriers = dict.fromkeys(NUCLEI, 0.0)
    return Run(1, "driven", "Rows", observed, NUCLEI, carriers, P90_US, 1e3, 512, rows, **options)


def interpreted(run):
    return interpreter(run).run()


def interpreter(run):
    entry, files = experiment(run)
    texts = {name.split("/")[0]: text for name, text in files.items()}
    parameters = dict(entry["parameters"])
    for f, (nucleus, pulse) in enumerate(zip(run.channels, (1, 3, 21), strict=False), 1):
        parameters |= {f"P {pulse}": run.p90_us[nucleus], f"PLW {f}": FULL_WATTS[nucleus]}
    lists = {"VDLIST": texts.get("vd"), "VCLIST": texts.get("vc")}
    return Interpreter(texts["pp"], parameters, lists)


def pulses_played(events, turn_deg):
    """Rows (nucleus, centre in s, length in s, angle, phase), and the number of gradients."""
    spans, now, gradients = [], 0.0, 0
    for event in unrolled(events):
        gradients += isinstance(event, Spoil)
        for nucleus, watts, phase in event.drives if isinstance(event, Rf) else ():
            angle = event.seconds * 90e6 / P90_US[nucleus] * np.sqrt(watts / FULL_WATTS[nucleus])
            spans.append((nucleus, now, event.seconds, angle, phase - turn_deg))
        now += event.seconds
    return moments(spans), gradients, now


def pulses_described(steps):
    spans, now, gradients = [], 0.03, 0

    def walk(steps):
        nonlocal now, gradients
        for step in steps:
            if isinstance(step, Repeat):
                walk(step.steps * step.count)
            elif isinstance(step, Delay | Gradient):
                now, gradients = now + getattr(step, "seconds", 0), gradients + (step == Gradient())
            else:
                locks = isinstance(step, Lock)
                angle = 360 * step.field_hz * step.seconds if locks else step.angle_deg
                fixed = step.seconds if locks else step.length_s
                hit = [NUCLEI[spin] for spin in step.spins or range(3)]
                lengths = [fixed or P90_US[nucleus] * 1e-6 * angle / 90 for nucleus in hit]
                for nucleus, length in zip(hit, lengths, strict=True):
                    start = now + (max(lengths) - length) / 2
                    spans.append((nucleus, start, length, angle, step.phase_deg))
                now += max(lengths)

    walk(steps)
    return moments(spans), gradients, now


def moments(spans):
    """∫ ω₁ exp(iφ) tᵏ dt of each nucleus, which does not depend on how a pulse is cut up."""
    total = np.zeros((3, 3), dtype=complex)
    for nucleus, start, length, angle, phase in spans:
        middle = start + length / 2
        powers = np.array([1, middle, middle**2 + length**2 / 12])
        total[NUCLEI.index(nucleus)] += angle * np.exp(1j * np.radians(phase)) * powers
    return total


phases = st.sampled_from([0, 90, -90, 15, 104.4775, 359.999])
spins = st.sampled_from([None, (0,), (1,), (2,), (0, 2)])
times = st.sampled_from([0, 3e-6, 0.00123456789, 0.4, 2.5])
simple = st.one_of(
    st.builds(Pulse, st.sampled_from([45, 90, 180, 810]), phases, spins),
    st.builds(Pulse, st.just(90), phases, spins, st.just(250e-6), st.just(True)),
    st.builds(Lock, st.sampled_from([80.75, 1000]), times, phases, spins),
    st.builds(Delay, times),
    st.just(Gradient()),
)
loops = st.builds(Repeat, st.lists(simple, max_size=3).map(tuple), st.integers(0, 3))
parts = st.lists(simple | loops, max_size=3).map(tuple)


@settings(max_examples=40)
@given(parts, st.lists(parts, min_size=1, max_size=4), parts, st.sampled_from(NUCLEI))
def test_every_scan_plays_the_steps_that_the_protocol_is_given(start, middles, end, observed):
    wanted = tuple(start + middle + end for middle in middles * 2)
    run = three_channels(wanted, observed, scans=4)
    rows, tail = interpreted(run)
    for k, (scans, steps) in enumerate(zip(rows, wanted, strict=True)):
        expected = pulses_described(as_run(steps))
        assert sorted(scan.receiver_deg for scan in scans) == [0, 90, 180, 270]
        for number, scan in enumerate(scans):
            after_writing = k > 0 and number == 0
            played = pulses_played(scan.events[after_writing:], scan.receiver_deg)
            assert played[0] == pytest.approx(expected[0], rel=1e-8, abs=1e-5)
            assert played[1:] == pytest.approx(expected[1:], abs=1e-10)
    seconds = sum(length_s(scan.events) + 0.256 for scans in rows for scan in scans)
    assert run.duration_s == pytest.approx(seconds + length_s(tail), abs=1e-8)


def test_the_lists_drive_the_rows_of_a_check():
    recovery, train = pair_grid().runs[1:3]
    for run, kind, first in ((recovery, "vd", "0.012s"), (train, "vc", "2")):
        entry, files = experiment(run)
        name = entry["parameters"][f"{kind.upper()}LIST"]
        assert files[f"{kind}/{name}"].split()[0] == first
        assert len(name) <= 15
        assert 'if "' not in files[f"pp/{entry['parameters']['PULPROG']}"]
        played = [length_s(scans[0].events) for scans in interpreted(run)[0]]
        assert np.diff(played[1:]) == pytest.approx(np.diff([run.row_s(r) for r in run.rows[1:]]))


def test_the_duty_cycle_is_that_of_the_worst_second():
    echo = (Delay(990e-6), Pulse(180, 90, (0,)), Delay(990e-6))
    for row, expected in {
        (Repeat(echo, 1000),): 0.01,
        (Repeat(echo, 100),): 0.002,  # a fifth of a second
        (Lock(1000, 3, 0, (0,)),): 0.04**2,
        (Lock(1000, 0.5, 0, (0, 2)),): (0.04**2 + 0.068**2) / 2,
        (Lock(1000, 3, 0, (0,)), Repeat(echo, 250)): (0.04**2 + 0.01) / 2,
    }.items():
        run = three_channels(((Delay(2), *row),))
        assert run.duty_cycle == pytest.approx(expected, rel=2e-3)
    # Scans of 0.5 s, so that a second holds two of them.
    assert three_channels(((Repeat(echo, 107),),), scans=8).duty_cycle == pytest.approx(0.00428)


@pytest.mark.parametrize(
    ("nuclei", "least"), [(("1H",) * 3, 1), (("1H", "13C"), 0.15), (NUCLEI, 0.05)]
)
def test_no_gradient_refocuses_any_coherence_that_another_has_wound_up(nuclei, least):
    gammas = [FREQUENCY_RATIOS[nucleus] for nucleus in nuclei]
    orders = np.array(list(product((-1, 0, 1), repeat=len(nuclei)))) @ gammas
    orders = orders[np.abs(orders) > 1e-9]
    for a, b in combinations(strengths_percent(nuclei, 14), 2):
        assert np.abs(np.add.outer(a * orders, b * orders)).min() > least


def test_gradients_in_a_row_differ_also_in_loops_branches_and_across_scans():
    start = (Gradient(), Repeat((Pulse(90), Gradient()), 4))
    wanted = tuple(
        (*start, Delay(k + 1), *(Gradient(),) * k, Pulse(90), Gradient()) for k in range(3)
    )
    rows, _ = interpreted(three_channels(wanted, scans=2))
    scans = [[e.percent for e in s.events if isinstance(e, Spoil)] for row in rows for s in row]
    assert [len(set(percents)) for percents in scans] == [6, 6, 7, 7, 8, 8]
    assert all(before[-1] != after[0] for before, after in pairwise(scans))


@pytest.mark.parametrize(("gap_s", "d1_s", "holds"), [(0.1, 3, 1), (0.1, 0.1, 2), (2, 3, 2)])
def test_the_lock_is_held_once_around_a_train_of_gradients_but_never_through_d1(gap_s, d1_s, holds):
    train = (Gradient(), Repeat((Pulse(90), Gradient(), Delay(0.002)), 8))
    program = interpreter(three_channels(((*train, Delay(gap_s), Gradient()),), d1_s=d1_s))
    program.run()
    assert program.lock_holds == holds


def test_a_burst_is_what_one_nucleus_gets_without_a_gap():
    carbon, proton = Pulse(180, 0, (2,)), Pulse(180, 0, (0,))
    for row, expected in {
        (Pulse(90), carbon, Delay(0), carbon, Delay(1e-3), carbon): (450, 85e-6),
        (carbon, proton, carbon, Lock(1000, 1), Pulse(720, 0, None, 2e-3, True)): (180, 34e-6),
        (Repeat((proton, Delay(1e-3), proton), 9),): (360, 40e-6),
    }.items():
        assert three_channels((row,)).longest_burst == pytest.approx(expected)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rows": ((Unitary(np.eye(8)),),)}, "cannot be written"),
        ({"rows": ((Delay(-1),),)}, "cannot be written"),
        ({"rows": ((Pulse(90, 0, (0,)),),), "nuclei": ("13C", "13C")}, "only some of its spins"),
        ({"rows": tuple((Pulse(90, k),) for k in range(32))}, "32 phases"),
        ({"rows": ((Delay(0),), (Delay(1),)), "vdlist_s": (0, 1)}, "one of them is zero"),
    ],
)
def test_rows_that_no_console_can_run_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        experiment(replace(three_channels(()), **changes))


def test_the_record_gives_the_plan_back_unless_it_was_edited(tmp_path):
    path, runs = tmp_path / "plan.json", two_nuclei().runs
    request = make_request((7.98, 78.9), 300.13, 215.1, ("1H", "13C"), scans=np.int64(2))
    text = record_text(request, runs)
    path.write_text(json.dumps(json.loads(text), indent=2), "utf-8-sig")
    restored = read_record(path)
    assert restored[0] == request
    assert [experiment(run) for run in restored[1]] == [experiment(run) for run in runs]
    for damaged in (text.replace("215.1", '"J"'), text[:100], "[]"):
        path.write_text(damaged, "utf-8")
        with pytest.raises(InputError, match="Copy it from the plan's folder"):
            read_record(path)


def test_the_sheet_gives_the_load_on_the_probe_and_the_cautions():
    files = acquisition_files(replace(two_nuclei(), title="<b>CHCl3"))
    text = " ".join(re.sub("<[^>]*>", " ", files["sheet.html"]).split())
    for expected in (
        "Highest duty cycle 0.8 % of full power in any second (EXPNO 14)",
        "Longest burst 450° of hard pulses without a gap, 70 µs (EXPNO 11)",
        "Longest spin lock 2.5 s at 1400 Hz (EXPNO 13); none has more than 0.61 % of full power",
        "Gradients along z; up to 2 of 1 ms in a scan, at up to 70 %",
        "Nothing is decoupled",
        *("Convection", "Exchange", "Radiation damping", "&lt;b&gt;CHCl3"),
    ):
        assert expected in text
    for name, text in files.items():
        if name.startswith("pp/") or name in ("sheet.html", "nmrqpt_setup.py"):
            assert "not yet run on a spectrometer" in " ".join(re.sub("[;#]", "", text).split())
