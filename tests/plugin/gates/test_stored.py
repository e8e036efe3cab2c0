"""Shaped readouts, and readouts that only the stored pulse programs describe."""

from functools import partial

import numpy as np
import pytest

from acquisition import InputError, run_protocol
from acquisition.pipeline.validation import validate
from tests.plugin.gates import bench
from tests.plugin.gates.bench import GAUSS, MHZ, SHAPED, UNLIKE
from tests.plugin.gates.test_runs import BELL, STATE, STATES, cnot, codes, edited, holds, misses

# The bench's hard pulses take no time, so these are short.
P90_US, WATTS = 0.5, 100.0
PROGRAM = """
1 ze
2 20m
  d1 pl1:f1
  2m
{preparation}
{branches}
  go=2 ph31
  20m wr #0 if #0 zd
  1m iu0
  lo to 2 times td1
exit
{phases}
"""
PHASES = "ph0=0\nph1=1\nph2=0\nph31=0"


def stored(probe, nucleus, is_reference, phases=PHASES, scans=1):
    """A pseudo-2D program that picks each row's readout by a counter, and its parameters.

    The reference idles for 2 ms before its readout, which is no part of it. The others prepare
    something then, and end that with a delay which is none either.
    """
    nuclei = list(dict.fromkeys((nucleus, *probe.nuclei)))

    def line(step):
        if "delay" in step:
            return f"{1e6 * step['delay']:g}u"
        phase = f"ph{step['phase'] // 90}"
        if "shape" in step:
            return f"(p11:sp{1 + (step['offset'] < 0)} {phase}):f1\n0.01u pl1:f1"
        channel = nuclei.index(probe.nuclei["AB".index(step.get("spins", "A")[0])]) + 1
        return f"(p{2 * channel - 1} {phase}):f{channel}"

    branches = "\n".join(
        "\n".join([f'if "l0 % {len(probe.readouts)} == {k}"', "{", *map(line, steps), "}"])
        for k, steps in enumerate(probe.readouts.values())
    )
    preparation = "" if is_reference else "(p1*0.5 ph2):f1\n3m"
    soft_watts = WATTS * (P90_US / 12_000 / GAUSS.mean()) ** 2
    acqus = {
        "NS": scans,
        "D": [0, 30],
        "L": [0] * 32,
        "P": [0, P90_US, 0, P90_US, *[0] * 7, 12_000],
        "PLW": [0, WATTS, WATTS],
        "SPW": [0, soft_watts, soft_watts],
        "SPOFFS": [0, 80.8, -80.8],
        "SPOAL": [0.5] * 3,
    }
    for other in nuclei[1:]:
        acqus |= {"NUC2": other, "SFO2": MHZ[other], "BF2": MHZ[other]}
    program = PROGRAM.format(preparation=preparation, branches=branches, phases=phases)
    return acqus, {"pulseprogram": program, "spnam1": bench.SHAPE, "spnam2": bench.SHAPE}


def unlisted(path):
    return edited(path, lambda content: content["tomography"].pop("readouts"))


def test_shaped_readouts_typed_and_stored(tmp_path):
    path = SHAPED.acquire(tmp_path, 0, STATES, stored=partial(stored, SHAPED))
    truth = SHAPED.deviation(STATE)
    scaled = np.eye(4) / 4 + truth * 0.75**0.5 / np.linalg.norm(truth)
    for results in (run_protocol(path), run_protocol(unlisted(path))):
        state = results.states["bell"]
        assert (results.status, codes(results)) == (0, [])
        assert holds(state.fidelity, bench.state_fidelity(truth, np.outer(BELL, BELL)), 0.001)
        assert misses(state.density_matrix.imaginary, scaled.imag).max() < 4


def test_a_gate_of_two_nuclei_with_its_readouts_from_the_programs(tmp_path):
    gates = cnot(UNLIKE)
    path = unlisted(UNLIKE.acquire(tmp_path, gates=gates, stored=partial(stored, UNLIKE)))
    results = run_protocol(path)
    assert (results.status, codes(results)) == (0, []) and validate(path).condition < 2
    assert misses(results.gates["cnot"].transfer, UNLIKE.transfer(gates["cnot"][0])).max() < 4

    edited(path, lambda content: content["tomography"].update(order=["delay", "readout", "input"]))
    with pytest.raises(InputError, match=r"does not end with the pulses of FID . of the reference"):
        run_protocol(path)


@pytest.mark.parametrize(
    "phases, refusal",
    [
        ("ph0=0 2\nph1=1 3\nph2=0 2\nph31=0 2", None),  # everything turns together
        ("ph0=0\nph1=1\nph2=0 2\nph31=0", None),  # the preparation's own cycle
        ("ph0=0 2\nph1=1 3\nph2=0\nph31=0 2", "cycles its readout apart from its preparation"),
    ],
)
def test_phase_cycles(tmp_path, phases, refusal):
    probe = bench.ONE
    states = {"plus": (bench.pure([1, 1j]), {"target": [1, "i"]})}
    programs = partial(stored, probe, phases=phases, scans=2)
    path = unlisted(probe.acquire(tmp_path, 0, states, stored=programs))
    if refusal:
        with pytest.raises(InputError, match=refusal):
            run_protocol(path)
    else:
        assert run_protocol(path).states["plus"].fidelity.value > 0.999


def test_without_programs_the_readouts_are_asked_for(tmp_path):
    path = unlisted(bench.ONE.acquire(tmp_path, 0, {"up": (bench.pure([1, 0]), {})}))
    for attempt in (run_protocol, validate):
        with pytest.raises(InputError, match=r"stores no pulse program.*List the `readouts` at"):
            attempt(path)
    (tmp_path / "empty").mkdir()
    assert validate(path, tmp_path / "empty").found.absent == [1, 2]
