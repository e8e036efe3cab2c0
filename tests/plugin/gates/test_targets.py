"""The keys of states and gates, and their targets."""

import numpy as np
import pytest
from pytest import approx

from acquisition import InputError
from acquisition.pipeline.validation import validate
from acquisition.protocol.load import load_protocol
from acquisition.protocol.matrices import read_targets
from acquisition.protocol.shipped import shipped_protocols
from tests.plugin.gates.bench import pauli

TEXT = shipped_protocols()["gates"].read_text(encoding="utf-8")
STATES_ALONE = TEXT.partition("  # The inputs")[0]


def written(folder, clean, typed, text=TEXT):
    assert clean in text
    (folder / "p.yaml").write_text(text.replace(clean, typed), encoding="utf-8")
    return folder / "p.yaml"


def test_a_gate_acts_on_the_spins_that_are_named(tmp_path):
    three = TEXT.replace("  C: {", "  F: {nucleus: 19F, shift: 0 ppm}\n  C: {")
    three = three.replace("[II, IX, IY, XI, YI, XX, XY]", "[XXX]").replace(
        ", target: [1, 0, 0, 1]", ""
    )
    path = written(tmp_path, "cnot, spins: [H, C]", "CX, spins: [C, H]", three)
    expected = (pauli("III") + pauli("IIZ") + pauli("XII") - pauli("XIZ")) / 2
    assert read_targets(load_protocol(path))["gates", 0] == approx(expected)


@pytest.mark.parametrize("target", ["[1,0,0,-i]", "[0.5, 0, 0, -0.5j]", "v.npy", "v.txt", "m.txt"])
def test_the_ways_to_give_a_state(tmp_path, target):
    vector = np.array([1, 0, 0, -1j]) / 2**0.5
    matrix = np.outer(vector, vector.conj())
    np.save(tmp_path / "v.npy", vector)
    np.savetxt(tmp_path / "v.txt", vector)
    np.savetxt(tmp_path / "m.txt", 2 * matrix)
    path = written(tmp_path, "[1, 0, 0, 1]", target)
    assert read_targets(load_protocol(path))["states", 0] == approx(matrix)


@pytest.mark.parametrize(
    "text, clean, typed, said",
    [
        (TEXT, "[1, 0, 0, 1]", "[1, 0, 1]", "has 3 numbers. Give a state vector of 4"),
        (TEXT, "[1, 0, 0, 1]", "[0, 0, 0, 0]", "is zero"),
        (TEXT, "[1, 0, 0, 1]", "[1, 0, 0, nan]", "'nan' is not a number"),
        (TEXT, "[1, 0, 0, 1]", "skew.txt", "not Hermitian"),
        (TEXT, "[1, 0, 0, 1]", "unit.txt", "is the identity"),
        (TEXT, "target: cnot", "target: cnott", "The gates known by name are identity, x"),
        (TEXT, "target: cnot", "target: skew.txt", "not unitary"),
        (TEXT, "target: cnot", "target: h", "acts on 1 spin, not 2. Say which"),
        (TEXT, "target: cnot", "target: toffoli", "Choose another target"),
        (TEXT, "spins: [H, C]}", "spins: [H, N]}", "there is no spin 'N'"),
        (TEXT, "[40, 41]", "[31, 41]", "EXPNO 31 is listed twice"),
        (TEXT, "[0 s]", "[0.1 s]", "add a delay of 0 s"),
        (TEXT, "  expnos: [20, 21]\n", "", "tomography.expnos: is missing"),
        (TEXT, "  gates:", "  gats:", "did you mean 'gates'"),
        (TEXT, "reports:", "checks: [{kind: cpmg, expno: 2}]\nreports:", "checks test a fit"),
        (STATES_ALONE, "  states:", "  state:", "did you mean 'states'"),
    ],
    ids=lambda value: value[:20],
)
def test_a_slip_gets_one_message_with_its_line(tmp_path, text, clean, typed, said):
    np.savetxt(tmp_path / "skew.txt", np.tri(4))
    np.savetxt(tmp_path / "unit.txt", np.eye(4))
    with pytest.raises(InputError, match=r"^\S+p\.yaml:\d+: [^\n]+$") as caught:
        validate(written(tmp_path, clean, typed, text))
    assert said in str(caught.value)


def test_incomplete_readouts_are_no_fault_but_are_named_before_any_data(tmp_path):
    path = written(tmp_path, "[II, IX, IY, XI, YI, XX, XY]", "[XI, IX]", STATES_ALONE)
    (notice,) = validate(path).notices
    assert notice.code == "readouts-incomplete" and "XX" in notice.message
