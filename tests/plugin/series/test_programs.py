"""Each row's time, what relaxes and on which nucleus, from the stored pulse program or its name.

The expected times are added up by hand from the program's lines.
"""

import numpy as np
import pytest

from acquisition.bruker.header import read_header
from acquisition.programs.timing import time_rows
from tests.plugin.series.built import (
    COUNTS,
    DELAYS_S,
    ECHOES_S,
    codes,
    decay,
    line,
    listed,
    recovery,
    table,
    times,
    write,
)

D6, D16, D20, P1, P2, P16, P30 = 4e-4, 2e-4, 1e-3, 10e-6, 20e-6, 6e-4, 80e-6
VD = DELAYS_S[: len(COUNTS)]
ROW = np.arange(len(COUNTS))
ACQUS = {
    "delays": {1: 5.0, 6: D6, 16: D16, 20: D20},
    "P": table({1: 10, 2: 20, 3: 3, 4: 6, 15: 2000, 16: 600, 21: 40, 22: 80, 30: 80}),
    "IN": table({6: 0.05}),
    "INP": table({15: 90_000}),
    "L": table({1: 2, 2: 30, 4: 3, 20: 16}),
    "CNST": table({31: 250}),
    "NUC2": "13C",
    "NUC3": "15N",
}
CARBON = {"NUC1": "13C", "NUC2": "1H"}
CONTACT = "(p15 pl1 ph2):f1 (p15:sp0 ph3):f2"


def program(scan, step, head=""):
    """A pseudo-2D program around one scan, whose lines are separated by ` | `."""
    lines = [head, "1 ze", "2 d1", scan, "go=2 ph31", f"30m wr #0 if #0 {step}"]
    lines += ["lo to 1 times td1", "exit", "ph1=0 2", "ph2=1 3", "ph31=0 2"]
    return "\n".join(lines).replace(" | ", "\n")


def stored(folder, name, text, amplitudes, file="pulseprogram", lists=None, **acqus):
    lists = listed(vclist=COUNTS, vdlist=VD, vplist=1e6 * VD) if lists is None else lists
    return write(folder, line(1.0, amplitudes), name, files=lists | {file: text}, **ACQUS | acqus)


def train(body, head=""):
    return program(f"p1 ph1 | 3 {body} | lo to 3 times c", "ivc", head)


ECHO = "d20 | p2 ph2 | d20"
ECHO_TRAINS = {
    "one echo": (train(ECHO), COUNTS * (2 * D20 + P2)),
    "two echoes": (train(f"{ECHO} | p1 ph2 | {ECHO}"), COUNTS * (4 * D20 + 2 * P2 + P1)),
    "gradients": (
        train("d20 | p16:gp1 | d16 | (p2 ph2):f1 | p16:gp1*-1 | d16 | d20"),
        COUNTS * (2 * (D20 + P16 + D16) + P2),
    ),
    "another delay": (train("d6 | p1*2 ph2 | d6 * 1.0"), COUNTS * (2 * D6 + P2)),
    "a stale p2": (train(ECHO, '"p2=p1*4"'), COUNTS * (2 * D20 + 4 * P1)),
    "a derived delay": (
        train("TAU | 4u pl1:f1 | p2 ph2 | rest", 'define delay rest | "TAU=d6-p1" | "rest=TAU+4u"'),
        COUNTS * (2 * D6 + 8e-6),
    ),
    "one line": (train("(d20 p2 ph2 d20*2 p2 ph2 d20):f1"), 2 * COUNTS * (2 * D20 + P2)),
    "a composite pulse": (
        train("d20 | (p1 ph1) | (p2 ph2) | (p1 ph1) | d20"),
        COUNTS * (2 * D20 + 2 * P1 + P2),
    ),
    "two channels": (
        train("d20 | (center (p2 ph2):f1 (p4 ph1):f2 ) | d20"),
        COUNTS * (2 * D20 + P2),
    ),
    "nested loops": (train(f"{ECHO} | lo to 3 times l4"), 3 * COUNTS * (2 * D20 + P2)),
    "named labels": (
        program(f"p1 ph1 | echo, {ECHO} ; not d6 | /* nor | d16 */ | lo to echo times vc", "ivc"),
        COUNTS * (2 * D20 + P2),
    ),
    "a named list": (
        program(
            f"p1 ph1 | 3 {ECHO} | lo to 3 times loops",
            "loops.inc",
            "define list<loopcounter> loops=<$VCLIST>",
        ),
        COUNTS * (2 * D20 + P2),
    ),
    "a list in the program": (
        program(
            f'"l3=loops[l1-2]" | p1 ph1 | 3 {ECHO} | lo to 3 times l3',
            "iu1",
            "define list<loopcounter> loops = {2 20 40 60 80 | 100 150 200 300 500}",
        ),
        np.array([2, 20, 40, 60, 80, 100, 150, 200, 300, 500]) * (2 * D20 + P2),
    ),
    "a stepped counter": (
        program(f'"l3=l1*l2" | p1 ph1 | 3 {ECHO} | lo to 3 times l3', "iu1"),
        (2 + ROW) * 30 * (2 * D20 + P2),
    ),
    "counts from delays": (
        program(f'"COUNTER=vd/(2*d20+p2)" | p1 ph1 | 3 {ECHO} | lo to 3 times COUNTER', "ivd"),
        np.round(VD / (2 * D20 + P2)) * (2 * D20 + P2),
    ),
    "unused parts": (
        program(
            f"#include <guard.incl> | p1 ph1 | 3 {ECHO} | lo to 3 times c | MY_FILTER",
            "ivc",
            "#include <Avance.incl> | subroutine purge(delay t) | { | t | }",
        ),
        COUNTS * (2 * D20 + P2),
    ),
    "a branch that is off": (
        train(f"{ECHO} | #ifdef TWICE | {ECHO} | #endif"),
        COUNTS * (2 * D20 + P2),
    ),
    "a condition": (
        train(f'{ECHO} | if "l4 > 1" | {{ | {ECHO} | }} | else | {{ | d6 | }}'),
        2 * COUNTS * (2 * D20 + P2),
    ),
    "a cooling delay before the excitation": (
        program(f'"DELTA=vc*p2*200" | DELTA | p1 ph1 | 3 {ECHO} | lo to 3 times c', "ivc"),
        ECHOES_S,
    ),
    "a cooling delay after the FID": (
        program(f'"DELTA=vc*1m" | p1 ph1 | 3 {ECHO} | lo to 3 times c', "ivc | DELTA"),
        ECHOES_S,
    ),
    "heating pulses before a recycle delay of another name": (
        train(ECHO).replace("2 d1", '2 1u\n"l3=701-vc"\n4 p2\nd20\nlo to 4 times l3\np1\n3s'),
        ECHOES_S,
    ),
    "Hahn, on one line": (program("(p1 ph1 vd p2 ph2 vd):f1", "ivd"), 2 * VD),
    "Hahn, by a list": (program("p1 ph1 | vd | p2 ph2 | vd", "ivd"), 2 * VD),
    "Hahn, by halves": (
        program('"DELTA=vd*0.5-p1" | p1 ph1 | DELTA | p2 ph2 | DELTA', "ivd"),
        VD,
    ),
    "Hahn, by an increment": (
        program("p1 ph1 | d6 | p2 ph2 | d6", "id6"),
        2 * (D6 + 0.05 * ROW),
    ),
    "Hahn, by rotor periods": (
        program('"d6=l1*10s/cnst31-p1" | p1 ph1 | d6 | p2 ph2 | d6', "iu1"),
        2 * ((2 + ROW) * 0.04 - P1),
    ),
    "Hahn, by two loops": (
        program("p1 ph1 | 3 d20 | lo to 3 times c | p2 ph2 | 4 d20 | lo to 4 times c", "ivc"),
        2 * COUNTS * D20,
    ),
}


@pytest.mark.parametrize("case", ECHO_TRAINS)
def test_echoes_are_timed_by_their_program(tmp_path, relax, case):
    text, expected_s = ECHO_TRAINS[case]
    (entry,) = relax(stored(tmp_path, "cpmg.x", text, np.exp(-expected_s / 0.5)))
    assert entry["curve"]["delays_s"] == pytest.approx(expected_s, rel=1e-9)
    assert (entry["quantity"], entry["nucleus"]) == ("T2", "1H")
    assert times([entry]) == pytest.approx([0.5], rel=0.005)


@pytest.mark.parametrize("text", [None, train(ECHO)], ids=["by name", "by program"])
def test_the_refocusing_pulses_are_part_of_the_time(tmp_path, relax, text):
    """They fill a fifth of this train, so T2 would be 0.4 s without them."""
    files = listed(vclist=4 * COUNTS) | ({"pulseprogram": text} if text else {})
    fids = line(1.0, np.exp(-4 * COUNTS * 500e-6 / 0.5))
    folder = write(tmp_path, fids, "cpmg", delays={20: 200e-6}, files=files, P=[0, 50, 100])
    for options in ([], ["--echo-delay=d20"]):
        (entry,) = relax(folder, *options)
        assert entry["curve"]["delays_s"] == pytest.approx(4 * COUNTS * 500e-6, rel=1e-9)
        assert times([entry]) == pytest.approx([0.5], rel=0.005)


@pytest.mark.parametrize("file", ["pulseprogram.precomp", "lists/pp/cpmg.x"])
def test_newer_places_of_the_program_and_its_options(tmp_path, file):
    text = train(f"{ECHO} | # ifdef TWICE | {ECHO} | # endif /*TWICE*/").replace("\n", "\r\n")
    folder = stored(tmp_path, "cpmg.x", text, decay(1), file, ZGOPTNS="-DTWICE")
    timing = time_rows(read_header(folder))
    assert timing.times_s == pytest.approx(2 * ECHOES_S, rel=1e-9)
    assert timing.formula == "n (4 × d20 + 2 × p2)" and list(timing.counts) == list(COUNTS)


MACRO = "1 ze | 2 30m | d1 | p2 ph1 | {} | p1 ph2 | go=2 ph31 | 30m mc #0 to 2 | F1QF({}) | exit"
EXPANDED = """# 1 "C:/pp/mine"
prosol relations=<solids>
define delay MCWRK
"MCWRK = 0.500000*10m"
    dccorr
1 ze
LBLAV, MCWRK
2 MCWRK  * 2 do:f2
LBLF1, MCWRK
  d1
3 d20
  (p1 pl1 ph4):f1
  lo to 3 times l20
  vd\t\t;recovery
  (p1 pl1 ph1):f1
  go=2 ph31
  MCWRK  wr #0 if #0 zd ivd
  lo to LBLF1 times td1
  MCWRK rf #0
  lo to LBLAV times tdav
HaltAcqu, 1m
exit
"""
POWERS = {"PLW": table({1: 15, 9: 6e-5, 14: 0.1}), "SPW": table({6: 1e-4})}
PRESATURATION = "3 (p15:sp6 ph2):f1 | {} | lo to 3 times c | 4u pl1:f1 | p1 ph2"
OTHERS = {
    "a macro that steps a named list": (
        f"define list<delay> taus=<$VDLIST> | {MACRO}".format("taus", "calclist(taus, 1)").replace(
            " | ", "\n"
        ),
        VD,
        "T1",
        {},
    ),
    "shaped presaturation": (
        program("p2 ph1 | " + PRESATURATION.format("4u"), "ivc"),
        COUNTS * 2.004e-3,
        "T1",
        POWERS,
    ),
    "presaturation with gaps, after a composite inversion": (
        program("p1 ph1 | p2 ph2 | p1 ph1 | " + PRESATURATION.format("3m"), "ivc"),
        COUNTS * 5e-3,
        "T1",
        POWERS,
    ),
    "a saturation train, and echoes as the readout": (
        program(f"3 p1 | 5m | lo to 3 times l20 | vd | p1 | 4 {ECHO} | lo to 4 times l20", "ivd"),
        VD,
        "T1",
        POWERS,
    ),
    "selective inversion and readout": (
        program("(p15*10:sp6):f1 | vd | (p15*5:sp6):f1", "ivd"),
        VD,
        "T1",
        POWERS,
    ),
    "a weak spin lock": (program("p1 ph1 | (vp pl9 ph2)", "ivp"), VD, "T1rho", POWERS),
    "inversion": (program("p2 ph1 | vd | p1 ph2", "ivd"), VD, "T1", {}),
    "a macro": (MACRO.format("vd", "ivd").replace(" | ", "\n"), VD, "T1", {}),
    "a macro that adds": (
        MACRO.format("d6", "caldel(d6, +in6)").replace(" | ", "\n"),
        D6 + 0.05 * ROW,
        "T1",
        {},
    ),
    "single scans, after a delay that only the first row has": (
        "1 ze\n30m\n2 vd\np1\ngoscnp\n30m wr #0 if #0 ivd\nlo to 2 times td1\nexit",
        VD,
        "T1",
        {},
    ),
    "an expanded macro": (EXPANDED, VD, "T1", {}),
    "a counter": (
        program("p2 ph1 | 3 2.5m | 2.5m | lo to 3 times c | p1 ph2", "ivc"),
        COUNTS * 5e-3,
        "T1",
        {},
    ),
    "a counter, with pulses on the protons": (
        program("p2 ph1 | 3 d20 | (p4 ph1):f2 | d20 | lo to 3 times c | p1 ph2", "ivc"),
        COUNTS * (2 * D20 + 6e-6),
        "T1",
        CARBON,
    ),
    "a gradient within the delay": (
        program('"DELTA=vd-p16-d16" | p2 ph1 | p16:gp1 | d16 | DELTA | p1 ph2', "ivd"),
        VD,
        "T1",
        {},
    ),
    "an echo as the readout": (program(f"p2 ph1 | vd | p1 ph2 | {ECHO}", "ivd"), VD, "T1", {}),
    "decoupling": (
        program("4u cpd2:f2 | p2 ph1 | vd | 4u do:f2 | 20u cpd2:f2 | p1 ph2", "ivd"),
        VD,
        "T1",
        CARBON,
    ),
    "presaturation": (
        program("p2 ph1 | 4u pl9:f1 | vd cw:f1 ph29 | 4u do:f1 | 4u pl1:f1 | p1 ph2", "ivd"),
        VD,
        "T1",
        {},
    ),
    "after a contact": (
        program(f"(p3 ph1):f2 | {CONTACT} | (p1 ph2):f1 | vd | (p1 ph1):f1 | 1u cpds2:f2", "ivd"),
        VD,
        "T1",
        CARBON,
    ),
    "a spin lock pulse": (program("(p1 pl1 ph1):f1 | (vp pl14 ph2) | 1u", "ivp"), VD, "T1rho", {}),
    "a spin lock by cw": (program("p1 ph1 | vd cw:f1 ph2 | 4u do:f1", "ivd"), VD, "T1rho", {}),
    "a spin lock from delays": (
        program('"p15=vd" | p1 ph1 | 4u pl9:f1 | p15 ph2', "ivd"),
        VD,
        "T1rho",
        {},
    ),
    "a spin lock by an increment": (
        program("p1 ph1 | p15 ph2", "ipu15"),
        2e-3 + 0.09 * ROW,
        "T1rho",
        {},
    ),
    "a spin lock by a counter": (train("(p15 ph2):f1"), COUNTS * 2e-3, "T1rho", {}),
    "a spin lock after a contact": (
        program(f"(p3 ph1):f2 | {CONTACT} | (vp pl14 ph2):f1 | 1u cpds2:f2", "ivp"),
        VD,
        "T1rho",
        CARBON,
    ),
    "a spin lock that is stored along z": (
        program("p1 ph1 | vp ph2 | p1 ph1 | p16:gp1 | d16 | p1 ph1", "ivp"),
        VD,
        "T1rho",
        {},
    ),
}


@pytest.mark.parametrize("name", ["mine", "t1_mine"])
@pytest.mark.parametrize("case", OTHERS)
def test_the_pulses_say_what_relaxes_whatever_the_name(tmp_path, relax, case, name):
    text, expected_s, quantity, nuclei = OTHERS[case]
    t_s = expected_s.max() / 4
    amplitudes = recovery(t_s, expected_s) if quantity == "T1" else np.exp(-expected_s / t_s)
    (entry,) = relax(stored(tmp_path, name, text, amplitudes, **nuclei))
    assert entry["curve"]["delays_s"] == pytest.approx(expected_s, rel=1e-9)
    assert (entry["quantity"], entry["nucleus"]) == (quantity, nuclei.get("NUC1", "1H"))
    assert times([entry]) == pytest.approx([t_s], rel=0.005)


J_ECHOES = "{0} 4.6m | p1 ph1 | p2 ph2 | p1 ph1 | 4.6m ipp2 | lo to {0} times {1}"
M2S = f"p1 ph1 | {J_ECHOES.format(3, 'l20')} | p1 ph2 | 4.6m | {J_ECHOES.format(4, 'l4')}"
S2M = f"{J_ECHOES.format(5, 'l4')} | 4.6m | p1 ph2 | {J_ECHOES.format(6, 'l20')}"
FILTER = "p16:gp1 | p1 ph1 | p16:gp2 | p1 ph1 | p1 ph2 | p16:gp3"
SINGLETS = {
    "M2S": f"{M2S} | vd | {FILTER} | {S2M}",
    "SLIC": "p1 ph1 | (150mp pl9 ph2) | vd | (150mp ph2)",
    "SLIC by cw": f"p1 ph1 | 4u pl9:f1 | 0.15s cw:f1 | 4u do:f1 | vd | "
    f"{FILTER} | 0.15s cw:f1 | 4u do:f1",
    "under a spin lock": "p1 | 30m | p2 | 30m | p1*0.5 | 2m pl14:f1 | vd cw:f1 | 2m do:f1 pl1:f1 | "
    "p1*0.5 | 30m | p2 | 30m",
}


@pytest.mark.parametrize("name", ["mine", "t1_mine"])
@pytest.mark.parametrize("case", SINGLETS)
def test_a_singlets_lifetime_is_not_called_t1(tmp_path, relax, case, name):
    (entry,) = relax(stored(tmp_path, name, program(SINGLETS[case], "ivd"), np.exp(-VD), **POWERS))
    assert (entry["quantity"], entry["kind"]) == ("TS", "singlet")
    assert times([entry]) == pytest.approx([1.0], rel=0.005)


def test_a_scan_without_end_is_refused(tmp_path, relax, refused):
    text = program(
        "p2 ph1 | vd | 3 " + "(p1 1u):f1 " * 50 + "iu1 | lo to 3 times 999999 | p1", "ivd"
    )
    folder = stored(tmp_path, "t1ir", text, recovery(0.6, VD))
    assert "pulseprogram:6: runs for too long" in refused(folder)
    assert times(relax(folder, "--time=vd")) == pytest.approx([0.6], rel=0.005)


@pytest.mark.parametrize(
    ("scan", "notes"),
    [("trigpe3 | p2 | vd | p1", []), ("p2 | vd | 1m trigne2 | p1", ["timing-assumed"])],
)
def test_a_trigger_matters_only_while_the_spins_relax(tmp_path, relax, scan, notes):
    (entry,) = relax(stored(tmp_path, "t1ir", program(scan, "ivd"), recovery(0.6, VD)))
    assert codes(entry, "warnings") == notes


@pytest.mark.parametrize(
    ("scan", "step", "heading"),
    [
        (f"(p4 ph1):f2 | vd | (p3 pl12 ph1):f2 | {CONTACT}", "ivd", "T1 of 1H"),
        (f"p3*2:f2 ph1 | vd | p3:f2 ph1 | {CONTACT}", "ivd", "T1 of 1H"),
        (f"3 d20 | (p3 ph1):f2 | lo to 3 times l20 | vd | (p3):f2 | {CONTACT}", "ivd", "T1 of 1H"),
        (f"vd | (p3 ph1):f2 | {CONTACT}", "ivd", "T1 of 1H"),
        (f"(p3 ph1):f2 | (vp pl14 ph2):f2 | {CONTACT}", "ivp", "T1ρ of 1H"),
        (f"(p3 ph1):f2 | vd*0.5 | (p4 ph2):f2 | vd*0.5 | {CONTACT}", "ivd", "T2 of 1H"),
    ],
)
def test_protons_relax_before_a_contact(tmp_path, cli, scan, step, heading):
    folder = stored(tmp_path, "cp.mine", program(scan, step), np.exp(-VD / 0.8), **CARBON)
    result = cli("relax", folder, "--no-plot")
    assert result.exit_code == 0 and result.stdout.startswith(heading)
    assert "detected on 13C" in result.stdout


@pytest.mark.parametrize(
    ("name", "quantity", "nucleus"),
    [
        *[(name, "T1rho", "13C") for name in ("zg_T1p", "T1rho", "t1r.ab", "R1rho_on", "cpxt1rho")],
        *[(name, "T1", "1H") for name in ("cpht1", "cp_T1H", "HT1_cp.ab", "cphirt1", "cphsatrec")],
        *[(name, "T1", "13C") for name in ("cpxt1", "t1irpg", "torchia", "13C_T1")],
        *[(name, "TS", "13C") for name in ("M2SvdfS2M", "slic_t1")],
        ("t1ir_slice", "T1", "13C"),
        ("cpht1rho", "T1rho", "1H"),
        ("t1ir_cp", "T1", None),
    ],
)
def test_without_a_program_the_name_says_it(tmp_path, relax, name, quantity, nucleus):
    (entry,) = relax(write(tmp_path, line(1.0, np.exp(-DELAYS_S / 1.2)), name, **CARBON))
    assert (entry["quantity"], entry["nucleus"]) == (quantity, nucleus)
    assert ("nucleus-unknown" in codes(entry, "warnings")) == (nucleus is None)
    assert times([entry]) == pytest.approx([1.2], rel=0.005)


@pytest.mark.parametrize(
    ("scan", "step"),
    [
        ("vp ph1", "ivp"),
        ("(p3 ph1):f2 | (vp ph2):f1 (vp ph3):f2", "ivp"),
        ("p1 ph1 | vd", "ivd"),
    ],
    ids=["nutation", "contact time", "dead time"],
)
def test_other_stepped_times_are_not_relaxation(tmp_path, refused, scan, step):
    folder = stored(tmp_path, "mine", program(scan, step), np.exp(-VD), **CARBON)
    assert "does not look like a recovery" in refused(folder)


@pytest.mark.parametrize(
    "text",
    [
        train(f"{ECHO} | MY_FILTER"),
        train(f"{ECHO} | subr filter(d6)"),
        train(f"{ECHO} | #include <filter.incl>"),
        train("DELTA | p2 ph2 | DELTA"),
        train("d7 | p2 ph2 | d7"),
        train(f"{ECHO} | #if TWICE ? 1 : 0 | {ECHO} | #endif"),
        train(ECHO).replace("lo to 3", "lo to 9").replace("ivc", ""),
        "no pulse program at all",
    ],
)
def test_a_loop_that_cannot_be_followed_gives_no_time(tmp_path, relax, text):
    folder = stored(tmp_path, "cpmg", text, decay(0.5), lists=listed(vclist=COUNTS))
    (entry,) = relax(folder, status=1)
    assert codes(entry) == ["echo-delay-unknown"] and entry["tentative_time_s"] is None
    assert times(relax(folder, "--loop-time=2.02ms")) == pytest.approx([0.5], rel=0.005)


def test_a_stored_list_is_held_against_the_program(tmp_path, relax):
    text, expected_s = ECHO_TRAINS["two echoes"]
    for listed_s, warnings in ((expected_s, []), (ECHOES_S, ["timing-differs"])):
        lists = listed(vclist=COUNTS, vdlist=listed_s)
        (entry,) = relax(stored(tmp_path, "cpmg", text, np.exp(-expected_s / 0.5), lists=lists))
        assert codes(entry, "warnings") == warnings
        assert times([entry]) == pytest.approx([0.5], rel=0.005)


@pytest.mark.parametrize(
    ("name", "factor", "trusted"),
    [("cpmg.pe", None, False), ("cpmg.pe", 1, True), ("cpmg.pe", 2, False), ("cpmg", 2, False)],
)
def test_an_absent_program_needs_the_stock_name_or_a_list(tmp_path, relax, name, factor, trusted):
    files = listed(vclist=COUNTS) | (listed(vdlist=factor * ECHOES_S) if factor else {})
    folder = write(tmp_path, line(1.0, decay(0.5)), name, files=files)
    (entry,) = relax(folder, status=0 if trusted else 1)
    assert codes(entry) == ([] if trusted else ["timing-unconfirmed"])


def test_the_user_gives_the_time(tmp_path, relax, refused):
    folder = write(tmp_path, line(1.0, np.exp(-2 * DELAYS_S / 1.5)), "hahnecho")
    assert codes(relax(folder, status=1)[0]) == ["timing-unconfirmed"]
    assert times(relax(folder, "--time", "2 × VD")) == pytest.approx([1.5], rel=0.005)
    for formula in ("2*", "d99", "row", "vd - 1s", "open('x')"):
        assert "does not give every row a time" in refused(folder, "--time", formula)


def test_no_message_asks_for_a_list_that_never_existed(tmp_path, relax, refused):
    fids = line(1.0, recovery(1.2, 5e-3 * COUNTS))
    folder = write(tmp_path, fids, "t1_loop", files=listed(vclist=COUNTS))
    assert "--loop-time" in refused(folder) and "vdlist" not in refused(folder)
    assert times(relax(folder, "--loop-time", "5 ms")) == pytest.approx([1.2], rel=0.005)
    fids = line(1.0, recovery(0.1, D6 + 0.05 * ROW))
    folder = write(tmp_path, fids, files={}, expno=2, **ACQUS)
    assert '--time "d6 + (row - 1)*in6"' in refused(folder)
    assert times(relax(folder, "--time", "d6 + (row - 1)*in6")) == pytest.approx([0.1], rel=0.005)
