"""From FIDs that the bench writes, and from the shared ones, to states and gates."""

import json
from dataclasses import replace

import numpy as np
import pytest
import yaml
from pytest import approx

from acquisition import InputError, run_protocol
from acquisition.bruker.experiment import read_experiment
from acquisition.bruker.writer import write_experiment
from tests.plugin.gates import bench
from tests.plugin.gates.bench import CNOT, LIKE, ONE, THREE, UNLIKE, by_letters, conjugation, turn

BELL = [1, 0, 0, 1]
STATE = bench.pure(BELL, lambda b1: turn(XI=10, IZ=12))
STATES = {"bell": (STATE, {"target": BELL})}


def cnot(probe, seconds=0.012, **keys):
    gate = probe.relaxing(seconds) @ conjugation(turn(IX=7, ZZ=-9) @ CNOT)
    return {"cnot": (lambda b1: gate, {"target": "cnot", **keys})}


def edited(path, change):
    content = yaml.safe_load(path.read_text(encoding="utf-8"))
    change(content)
    path.write_text(yaml.safe_dump(content, sort_keys=False), encoding="utf-8")
    return path


def codes(results):
    return [warning.code for warning in results.warnings]


def holds(estimate, truth, most):
    """Within 3.5 error bars, which are below `most`."""
    return estimate.determined and abs(estimate.value - truth) < 3.5 * estimate.sigma < 3.5 * most


def misses(found, truth):
    """In error bars, for the elements that are determined and have one."""
    known = np.array(found.determined) & (np.array(found.sigma) > 0)
    return np.abs(found.matrix - truth)[known] / np.array(found.sigma)[known]


@pytest.mark.parametrize("name", ["protocol", "states-alone"])
def test_the_shared_data(shared_data, name):
    truth = json.loads((shared_data / "gates" / "truth.json").read_text(encoding="utf-8"))
    results = run_protocol(shared_data / "gates" / f"{name}.yaml")
    assert (results.status, codes(results), len(results.gates)) == (0, [], name == "protocol")
    assert holds(results.states["bell"].fidelity, truth["states"]["bell"], 0.0008)
    assert all(holds(g.fidelity, truth["gates"]["cnot"], 0.0008) for g in results.gates.values())


def test_like_spins_with_hard_pulses_on_an_uneven_b1(tmp_path):
    gates = cnot(LIKE)
    results = run_protocol(LIKE.acquire(tmp_path, 0, STATES, gates))
    assert (results.status, codes(results), results.t1_s) == (0, [], {})
    found, gate = results.gates["cnot"], gates["cnot"][0]
    assert holds(found.fidelity, LIKE.fidelity(gate, CNOT), 0.001)
    assert misses(found.transfer, LIKE.transfer(gate)).max() < 4
    for term, angle in found.rotation_deg.items():
        assert holds(angle, {"IX": 7, "ZZ": -9}.get(term, 0), 0.1), term
    coherent = 1 - abs(np.trace(turn(IX=7, ZZ=-9)) / 4) ** 2
    assert holds(found.coherent_error, coherent, 1e-4)
    parts = found.fidelity, found.coherent_error, found.incoherent_error
    assert sum(part.value for part in parts) == approx(1)
    assert holds(results.calibration["1H"].b1_spread, 0.063, 0.01)

    state, truth = results.states["bell"], LIKE.deviation(STATE)
    assert holds(state.fidelity, bench.state_fidelity(truth, np.outer(BELL, BELL)), 0.0005)
    # The bench's equilibrium is Σ Iz, in which each Z/2 has the coefficient 1.
    assert holds(state.size, np.linalg.norm(truth) / 2**0.5, 0.002)
    scaled = np.eye(4) / 4 + truth * 0.75**0.5 / np.linalg.norm(truth)
    assert misses(state.density_matrix.real, scaled.real).max() < 4
    assert misses(state.density_matrix.imaginary, scaled.imag).max() < 4


def test_the_error_bars_hold_over_seeds_for_a_nearly_perfect_gate(tmp_path):
    """On one spin, which is quick. benchmarks/gates.py has pairs."""
    probe, target = replace(ONE, b1=bench.UNEVEN, points=200), turn(X=90)
    gate, errors = probe.relaxing(0.005) @ conjugation(turn(Z=1) @ target), []
    for seed in range(16):
        gates = {"x": (lambda b1: gate, {"target": "x90"})}
        results = run_protocol(probe.acquire(tmp_path, seed, gates=gates))
        found = results.gates["x"].fidelity
        assert not codes(results) and found.value <= 1
        errors.append((found.value - probe.fidelity(lambda b1: gate, target)) / found.sigma)
    assert 0.4 < np.sqrt(np.mean(np.square(errors))) < 1.35


def test_a_state_of_three_spins_from_few_readouts(tmp_path):
    words = ["III", "IIY", "IYY", "YII", "XYX", "XXY", "XXX"]
    probe, vector = replace(THREE, readouts=by_letters(words)), [1, 0, 0, 0, 0, 0, 0, 1j]
    state = bench.pure(vector, lambda b1: turn(XII=15))
    states = {"ghz": (state, {"target": [1, 0, 0, 0, 0, 0, 0, "i"]})}
    results = run_protocol(probe.acquire(tmp_path, 0, states))
    truth = bench.state_fidelity(probe.deviation(state), np.outer(vector, np.conj(vector)))
    assert not codes(results) and holds(results.states["ghz"].fidelity, truth, 0.002)


def test_a_run_of_1d_expnos_with_a_target_in_a_file(tmp_path):
    np.savetxt(tmp_path / "zz.txt", bench.pauli("ZZ").real)
    states = {"bell": (STATE, {"target": "zz.txt"}), "aimless": (STATE, {})}
    results = run_protocol(UNLIKE.acquire(tmp_path, 0, states, one_each=True))
    truth = UNLIKE.deviation(STATE)
    assert holds(
        results.states["bell"].fidelity, bench.state_fidelity(truth, bench.pauli("ZZ")), 0.002
    )
    aimless = results.states["aimless"]
    assert aimless.fidelity is None and misses(aimless.density_matrix.real, truth.real).max() < 4
    assert "zz.txt" in results.provenance.sha256


def test_relaxation_explains_the_incoherent_error_of_a_gate_of_known_length(tmp_path):
    probe = replace(ONE, points=300)
    gate = probe.relaxing(0.05) @ conjugation(turn(X=185))
    gates = {"x": (lambda b1: gate, {"target": "not", "length": "50 ms"})}
    results = run_protocol(probe.acquire(tmp_path, gates=gates, delays=[0.5, 0, 1.5, 4]))
    truth = (3 - 2 * np.exp(-0.05 / probe.t2_s) - np.exp(-0.05 / probe.t1_s)) / 4
    assert results.status == 0 and holds(results.t2_s["A"], probe.t2_s, 0.01)
    assert results.gates["x"].relaxation_error.value == approx(truth, rel=0.02)
    assert holds(results.gates["x"].incoherent_error, truth, 0.004)


def test_one_observed_nucleus_gives_what_it_determines(tmp_path):
    results = run_protocol(UNLIKE.acquire(tmp_path, 0, STATES, observed=["1H"]))
    assert (results.status, codes(results)) == (0, ["readouts-incomplete", "phase-sense-assumed"])
    state, truth = results.states["bell"], UNLIKE.deviation(STATE)
    assert not state.fidelity.determined and not results.offsets_hz["B"].determined
    # Nothing calibrates the carbon's pulses, so some error bars are wide.
    for term, found in state.coefficients.items():
        value = np.trace(bench.pauli(term) @ truth).real / 2
        assert not found.determined if term[0] == "I" else holds(found, value, 0.1), term


def test_four_inputs_give_the_truth_table_and_no_fidelity(tmp_path):
    gates, inputs = cnot(UNLIKE), ["II", "IZ", "ZI", "ZZ"]
    order = ["readout", "delay", "input"]
    results = run_protocol(UNLIKE.acquire(tmp_path, gates=gates, inputs=inputs, order=order))
    found = results.gates["cnot"]
    assert (results.status, codes(results), found.kraus) == (0, ["inputs-incomplete"], [])
    assert not found.fidelity.determined and not np.any(found.chi.real.determined)
    columns = [
        name for name, own in zip(found.basis, found.transfer.determined[1], strict=True) if own
    ]
    assert columns == inputs and misses(found.transfer, UNLIKE.transfer(gates["cnot"][0])).max() < 4


@pytest.mark.parametrize(
    "gate, status, code",
    [
        (np.eye(4)[[0, 2, 1, 3]], 1, "gate-not-physical"),  # the transpose: Y → −Y alone
        (1.04 * conjugation(turn(X=180)), 0, "gate-not-positive"),
    ],
)
def test_outputs_that_no_gate_can_make(tmp_path, gate, status, code):
    results = run_protocol(ONE.acquire(tmp_path, gates={"x": (lambda b1: gate, {"target": "x"})}))
    assert (results.status, codes(results)) == (status, [code])
    assert results.gates["x"].fidelity.sigma > 0.02


def test_slips_in_the_protocol_are_named(tmp_path):
    path = UNLIKE.acquire(tmp_path, 0, STATES)
    results = run_protocol(edited(path, lambda content: content["couplings"][0].update(j=-215)))
    assert (
        codes(results) == ["target-convention"] and "sign of every J" in results.warnings[0].message
    )
    results = run_protocol(edited(path, lambda c: c["tomography"]["readouts"].reverse()))
    assert (results.status, codes(results)) == (1, ["tomography-misfit"])


def test_a_spoilt_fid_is_named_and_can_be_skipped(tmp_path):
    path = UNLIKE.acquire(tmp_path, 0, STATES)
    fids = read_experiment(tmp_path / "3").fids * np.where(np.arange(7) == 3, 0.6, 1)[:, None]
    acqus = {"NUC1": "1H", "SFO1": 300.13, "BF1": 300.13, "DIGMOD": 0, "SW_h": 600.0}
    write_experiment(tmp_path / "3", fids, acqus)
    truth = bench.state_fidelity(UNLIKE.deviation(STATE), np.outer(BELL, BELL))
    results = run_protocol(path)
    assert "row 4 of EXPNO 3" in results.warnings[0].message
    assert holds(results.states["bell"].fidelity, truth, 0.01)
    results = run_protocol(
        edited(path, lambda c: c["tomography"].update(skip=[{"expno": 3, "rows": 4}]))
    )
    assert not codes(results) and holds(results.states["bell"].fidelity, truth, 0.0005)


def test_a_state_with_too_few_fids_is_refused(tmp_path):
    path = edited(
        UNLIKE.acquire(tmp_path, 0, STATES), lambda c: c["tomography"]["states"][0].update(expnos=3)
    )
    with pytest.raises(
        InputError, match=r"yaml:\d+: the EXPNOs of bell hold 0 FIDs of 13C, but it needs 7"
    ):
        run_protocol(path)
