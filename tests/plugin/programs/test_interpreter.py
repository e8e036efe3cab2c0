"""The interpreter on small programs, whose scans are worked out by hand."""

import doctest
import importlib

import numpy as np
import pytest

from acquisition.bruker.header import read_header
from acquisition.bruker.writer import write_experiment
from acquisition.programs.console import follow
from acquisition.programs.events import Loop, lines_in
from acquisition.programs.program import read_program
from acquisition.programs.source import ProgramError
from acquisition.programs.variables import Variables
from tests.plugin.series.built import table

ACQUS = {
    **{"SW_h": 1000, "NUC1": "1H", "DIGMOD": 0, "BF1": 500, "SFO1": 500.002, "O1": 2000},
    "D": table({1: 2, 20: 0.004}),
    "P": table({1: 10, 3: 30, 11: 5000, 16: 1000}),
    "L": table({1: 3}),
    "CNST": table({1: 7, 2: 125}),
    "PLW": table({1: 20, 2: 80, 9: 1e-4}),
    "SPW": table({2: 0.002}),
    "SPOFFS": table({2: -300}),
    "SPOAL": table({2: 0.5}),
    "GPZ": table({1: 40}),
}


@pytest.fixture
def run(tmp_path):
    """The variables and the scans of a program whose lines are separated by ` | `."""

    def scans(text, rows=1, files=(), **acqus):
        files = {"pulseprogram": text.replace(" | ", "\n")} | dict(files)
        fids = np.ones((rows, 8) if rows > 1 else 8, complex)
        write_experiment(tmp_path, fids, ACQUS | acqus, extra_files=files)
        header = read_header(tmp_path)
        variables = Variables(header, read_program(header))
        return variables, follow(variables, rows)

    return scans


def plain(scan, head="", tail="", phases=""):
    end = f"go=2 ph31 | wr #0 if #0 zd {tail} | lo to 2 times td1 | exit"
    return f"{head} | 1 ze | 2 d1 | {scan} | {end} | {phases}"


def one(scan, head="", phases=""):
    return plain(scan, head, phases=phases).replace("td1", "1")


def events(scan, kind="pulse"):
    return [e for line, n in lines_in(scan.items) for e in line.events * n if e.kind == kind]


@pytest.mark.parametrize(
    ("relation", "value"),
    [
        ("cnst9=250000/p1", 25000),
        ("cnst9=d20/p1", 400),
        ("d9=1/(4*cnst2)-p1/1000000", 0.00199),
        ("d9=d20-p16-2u", 0.002998),
        ("p9=1s/(4*cnst2)", 2000),
        ("l9=d20/(p1*150)", 3),
        ("l9=trunc(d20/(p1*150))", 2),
        ("plw8=plw1*pow(p1/p3,2)", 20 / 9),
        ("spoffs9=bf1*(cnst1/1000000)-o1", 1500),
        ("spoffs9=bf1*((cnst1-9)/1000000)", -1000),
        ("p9=4.875/(cnst1*bf1/1000000)", 4.875e6 / 3500),
        ("p9=3100*600/bf1", 3720),
        ("p9=0.75/(bf1*(cnst1/1000000)-o1)", 500),
        ("in9=1000000/(2*cnst1*bf1)", 1 / 7000),
        ("cnst9=(sfo1-bf1)*1000000/bf1", 4),
        ("cnst9=o1/bf1", 4),
        ("cnst9=0; if (bf1 < 165) { cnst9=1; } else { cnst9=2; }", 2),
    ],
)
def test_relations_keep_their_units(run, relation, value):
    variables, _ = run(one("p1", f'"{relation}"'))
    assert variables.value(relation.partition("=")[0]) == pytest.approx(value)


def test_powers_offsets_shapes_and_gradients(run):
    scan = "4u pl9:f1 | 1s cw:f1 | 4u do:f1 pl1:f1 fq=cnst1(bf ppm):f1 | (center (2*p1):f1 (p3):f2)"
    _, found = run(one(f"{scan} | p11:sp2:f1 | p16:gp1*-0.5*EA"))
    (scan,) = found.scans
    assert [(e.seconds, e.start_s, e.rf.watts, e.rf.offset_hz) for e in events(scan)] == [
        pytest.approx(row)
        for row in [(2e-5, 5e-6, 20, 1500), (3e-5, 0, 80, 0), (5e-3, 0, 0.002, 1200)]
    ]
    irradiated = [
        (x.seconds, x.background[0].watts) for x, _ in lines_in(scan.items) if x.background
    ]
    assert irradiated == [(1, 1e-4)] and not found.unread
    assert [event.percent for event in events(scan, "gradient")] == [-20]


def test_a_line_follows_whatever_has_changed_since_it_last_ran(run):
    head = "define list<power> levels=<$VALIST>"
    scan = '"spw2=0.001*l1" | 4u levels:f1 | p1 ph1 | p11:sp2 | vd'
    files = {"valist": "dB\n0\n10\n20", "vdlist": "1\n2\n3"}
    _, found = run(plain(scan, head, "ivd iu1 ip1 levels.inc", "ph1=1"), 3, files)
    pulses = [[(e.rf.watts, *e.rf.phases_deg) for e in events(scan)] for scan in found.scans]
    expected = [[(10.0**-k, 90 * (k + 1)), (0.003 + k / 1000, 90 * (k + 1))] for k in range(3)]
    assert np.array(pulses) == pytest.approx(np.array(expected))
    assert [events(scan, "delay")[-1].seconds for scan in found.scans] == [1, 2, 3]


@pytest.mark.parametrize("step", ["ipp1", "ippall"])
def test_a_supercycle_stays_a_loop(run, step):
    _, found = run(one(f"3 p1 ph1 | 1u {step} | lo to 3 times 100000001", phases="ph1=0 1 2 3"))
    counts = {}
    for line, times in lines_in(found.scans[0].items):
        for rf in (event.rf for event in line.events if event.rf):
            counts[rf.phases_deg] = counts.get(rf.phases_deg, 0) + times
    assert counts == {(0,): 25_000_001, (90,): 25_000_000, (180,): 25_000_000, (270,): 25_000_000}
    assert any(isinstance(item, Loop) for item in found.scans[0].items)


def test_a_ramp_of_gradients(run):
    _, found = run(plain("p16:gp1*r1d", "define list<grad_scalar, 4> r1d", "r1d.inc"), 4)
    assert [events(scan, "gradient")[0].percent for scan in found.scans] == [-40, -20, 0, 20]


def test_dummy_scans_come_once_and_the_weights_add_up(run):
    _, found = run(plain("p1 ph1", phases="ph1={0 2}^1"), 2, NS=1000, DS=4)
    assert [scan.number for scan in found.scans[:6]] == [-4, -3, -2, -1, 0, 1]
    assert sum(scan.row is None for scan in found.scans) == 4
    assert [sum(scan.weight for scan in found.of_row(row)) for row in (0, 1)] == [1000, 1000]


def test_a_single_scan_within_the_loop_of_go(run):
    text = "1 ze | 2 1u st0 | p1 | goscnp | 1u st | p3 | go=2 | wr #0 if #0 | exit"
    _, found = run(text, 2, NS=3, DS=2, NBL=2)
    assert [scan.row for scan in found.scans] == [None] * 4 + [0, 1] * 3
    assert [events(scan)[0].name for scan in found.of_row(1)] == ["p3"] * 3


def test_what_topspin_writes_for_its_macros(run):
    scan = '"phval1=(l1-3)*45" | 1u ip1 + phval1 | 7 d20 \\n (p1 ph1):f1 \\n lo to 7 times 2'
    _, found = run(plain(scan, tail="iu1", phases="ph1= 1 \\n ph31= 0"), 3)
    phases = [[e.rf.phases_deg[0] for e in events(scan)] for scan in found.scans]
    assert phases == [[90, 90], [135, 135], [180, 180]] and not found.unread


@pytest.mark.parametrize(
    ("scan", "words"),
    [
        ("p1 | 1u adc ph31", "pulseprogram:5: uses adc"),
        ("subr filter(d20)", "pulseprogram:4: uses subr"),
        ("d20 grad{step(50, 8)}", "pulseprogram:4: uses grad"),
        ("lo to 9 times 2", "pulseprogram:4: has no label 9"),
        ("3 p1 | lo to 3 times COUNTER", "pulseprogram:5: needs values that the data set lacks"),
        ("3 p1 | goto 3", "runs for too long"),
    ],
)
def test_what_is_not_followed_is_named_with_its_line(run, scan, words):
    with pytest.raises(ProgramError, match=words):
        run(one(scan))


def test_an_unknown_word_is_named_with_its_line(run):
    assert run(one("p1 | 10m trigne2"))[1].unread == {"trigne2": 5}


@pytest.mark.parametrize("name", ["expressions", "files", "phases"])
def test_the_examples_in_docstrings(name):
    failed, attempted = doctest.testmod(importlib.import_module(f"acquisition.programs.{name}"))
    assert attempted and not failed
