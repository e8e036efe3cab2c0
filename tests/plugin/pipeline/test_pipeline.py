"""From FIDs to R, for other samples, consoles and layouts."""

import numpy as np
import pytest
from pytest import approx

from acquisition import InputError, load_results, run_protocol
from acquisition.bruker.writer import Storage, write_experiment
from acquisition.physics.spins import spin_operator
from acquisition.simulator.sample import Impurity, dibromothiophene
from nmrqpt.bases import pauli_names
from nmrqpt.superoperators import unitary_from
from tests.plugin.bench import acquire, codes, errors, liquid, protocol, retyped, secular_error

BLOCH = """
protocol: 1
spins: {A: {nucleus: 1H, shift: 5.11 ppm}}
tomography:
  delays: [0, 0.3, 0.9, 2]
  inputs: [x, y, -z, rest]
  readouts: [I, X, Y]
  order: [delay, input, readout]
  expnos: [2]
  reference: [1]
"""


@pytest.mark.parametrize("sense", [1, -1])
def test_one_spin_by_blochs_equations(tmp_path, sense):
    """These FIDs owe nothing to the simulator, so the two cannot share a wrong sign."""
    t1_s, t2_s, offset_hz = 2.0, 0.7, 43.21
    exponent = 2j * np.pi * offset_hz - 1 / t2_s
    rng, decay = np.random.default_rng(0), np.exp(exponent * np.arange(1024) / 500)

    def readouts(plus, z):
        # A 90° x pulse takes z to −y, and a 90° y pulse takes z to x.
        return [plus, plus.real - 1j * z, sense * z + 1j * plus.imag]

    series = [
        signal
        for t in (0, 0.3, 0.9, 2)
        for plus, z in ((0.9, 0.1), (0.8j, 0), (0.1j, -0.9), (0, 1))
        for signal in readouts(plus * np.exp(exponent * t), 1 + (z - 1) * np.exp(-t / t1_s))
    ]
    console = {"SW_h": 500, "BF1": 400, "O1": 2000, "SFO1": 400.002, "NUC1": "1H", "DIGMOD": 0}
    for expno, signals in ((1, readouts(0j, 1)), (2, series)):
        noise = rng.normal(0, 0.003, (len(signals), 2048)).view(complex)
        fids = 1e5 * np.exp(2j) * (np.outer(signals, decay) + noise)
        write_experiment(tmp_path / str(expno), fids, {**console, "NS": 1})
    (tmp_path / "protocol.yaml").write_text(BLOCH)
    results = run_protocol(tmp_path / "protocol.yaml")
    assert (results.t1_s["A"].value, results.t2_s["A"].value) == approx((t1_s, t2_s), rel=0.003)
    assert results.offsets_hz["A"].value == approx(offset_hz, abs=0.001)
    assert (results.calibration["1H"].phase_sense, codes(results)) == (sense, [])
    expected = [[0.9, 0, 0.1], [0, 0.8, 0], [0, 0.1, -0.9], [0, 0, 1]]
    assert results.arrays["inputs"] == approx(np.array(expected), abs=0.003)


LAYOUTS = {
    "the paper's": ({}, {}),
    "no zero delay, readout slowest": (
        {"delays": [0.4, 0.8, 1.6, 3.2], "order": ["readout", "delay", "input"], "expnos": "20-26"},
        {"sense": 1, "storage": Storage(floats=True), "phase_deg": -150},
    ),
    "shuffled delays, four readouts": (
        {"delays": [2.9, 0, 0.37, 1.1], "readouts": ["II", "IX", "IY", "XX"], "expnos": 20},
        {"storage": Storage(big_endian=True), "group_delay": 0, "scans": 16},
    ),
    "a fid for each reference": (
        {"reference": "1-9", "order": ["input", "readout", "delay"]},
        {"constant_offset": 0.5, "guess_error_ppm": 0.02, "proton_mhz": 600.13},
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_layout_and_console(tmp_path, layout):
    tomography, console = LAYOUTS[layout]
    sample = dibromothiophene()
    results = run_protocol(acquire(tmp_path, protocol(**tomography), noise=0.015, **console))
    assert np.abs(errors(results, sample)[0]).max() < 0.005
    assert secular_error(results, sample.relaxation[1:, 1:], sample.system.hamiltonian) < 0.005
    found = [*results.offsets_hz.values(), *results.couplings_hz.values()]
    assert [value.value for value in found] == approx(sample.system.values_hz, abs=0.005)
    assert (results.status, codes(results)) == (0, [])


SAMPLES = {
    "an NOE": (protocol(), liquid([140, -75], [-11]), {}, 0.01),
    "Δν = 3 J": (protocol(), liquid([12, -12], [8]), {}, 0.05),
    "thirty times the noise": (protocol(), dibromothiophene(), {"noise": 0.9}, 0.06),
    "larger foreign lines": (
        protocol("hard-pulses-echo"),
        liquid([81, -81], [6], impurities=[Impurity(90, 10), Impurity(-170, 3)]),
        {},
        0.01,
    ),
    "two nuclei": (protocol("chloroform"), liquid([30, -40], [209], ["1H", "13C"]), {}, 0.005),
}


@pytest.mark.parametrize("name", SAMPLES)
def test_the_truth_lies_within_error_bars_that_are_not_inflated(tmp_path, name):
    content, sample, console, widest = SAMPLES[name]
    results = run_protocol(acquire(tmp_path, content, sample, **console))
    error, sigma = errors(results, sample)
    assert np.all(np.abs(error) < 3 * sigma) and sigma.max() < widest
    assert (results.status, codes(results)) == (0, [])


def test_three_spins(tmp_path, cli):
    sample = liquid([170, 20, -140], [7, 12, 3.5])
    readouts = ["III", "IIY", "IYY", "YII", "XYX", "XXY", "XXX"]
    content = protocol(inputs=pauli_names(3), readouts=readouts, delays=[0, 0.8, 2.4])
    content["reports"] = [{"format": "html"}, {"format": "pdf"}]
    path = acquire(tmp_path, content, sample, noise=0.01)
    assert cli("run", path).exit_code == 0
    results = load_results(tmp_path / "results")
    error, sigma = errors(results, sample)
    assert np.all(np.abs(error) < 3 * sigma) and sigma.max() < 0.02
    assert list(results.cross_relaxation_per_s) == ["H1-H2", "H1-H3", "H2-H3"]


def test_a_readout_from_a_file(tmp_path):
    both = unitary_from(np.pi / 2 * (spin_operator(2, "X", 0) + spin_operator(2, "X", 1)))
    np.save(tmp_path / "both.npy", both)
    path = acquire(tmp_path, protocol(readouts=["II", "IX", "IY", "XX"]), noise=0.01)
    retyped(path, readouts=["II", "IX", "IY", {"name": "both", "unitary": "both.npy"}])
    results = run_protocol(path)
    assert np.abs(errors(results, dibromothiophene())[0]).max() < 0.005
    assert "both.npy" in results.provenance.sha256


def test_an_echo_says_what_it_averages_away(tmp_path):
    relaxation = run_protocol(acquire(tmp_path, protocol(refocus=True))).relaxation
    z1, z2, zz = (relaxation.basis.index(name) for name in ("ZI", "IZ", "ZZ"))
    assert relaxation.averaged_by_echo[z1][zz] and not relaxation.determined[z1][zz]
    assert relaxation.determined[z1][z2] and not relaxation.averaged_by_echo[z1][z2]


def test_the_papers_method(tmp_path):
    results = run_protocol(acquire(tmp_path, {**protocol(), "fit": {"method": "paper"}}))
    error, sigma = errors(results, dibromothiophene())
    assert (results.fit.method, results.fit.structure, results.status) == ("paper", "kite", 0)
    assert np.all(np.abs(error) < 3 * sigma) and sigma.max() < 0.03


def test_the_bootstrap_agrees_with_the_noise_in_the_error_bar(tmp_path):
    results = run_protocol(acquire(tmp_path, {**protocol(), "fit": {"bootstrap": 40}}))
    t1 = results.t1_s["H1"]
    assert t1.sigma_bootstrap == approx(np.sqrt(t1.sigma**2 - t1.sigma_range**2), rel=0.35)


def test_incomplete_readouts_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"protocol.yaml:\d+: these readouts .* miss .*ZZ"):
        run_protocol(acquire(tmp_path, protocol(readouts=["II", "XX"])))


@pytest.mark.parametrize("last", [[], ["ZZ"]])
def test_incomplete_inputs_are_refused(tmp_path, last):
    """Too few by their number, or by what was really prepared."""
    inputs = [name for name in pauli_names(2) if name not in ("II", "XY", "ZZ")] + last
    path = acquire(tmp_path, protocol(inputs=["II"] * len(last) + inputs))
    with pytest.raises(InputError, match=r"not complete.* miss .*XY"):
        run_protocol(path)


def test_an_ambiguous_assignment_lists_the_lines(tmp_path):
    twin = [Impurity(92 + side * 3, 0.5, 0.3, 0) for side in (-1, 1)]
    path = acquire(tmp_path, None, liquid([80, -80], [6], impurities=twin), guess_error_ppm=0.02)
    with pytest.raises(InputError, match=r"ambiguous.* Lines were found at"):
        run_protocol(path)


def test_very_quiet_data_raise_no_alarm(tmp_path):
    """Every small error of the model shows here, and must not pass for outlying states."""
    sample = liquid([67, 0], [4.2], dipolar=0.2, field=0.25)
    results = run_protocol(acquire(tmp_path, None, sample, noise=0.002))
    assert (results.fit.structure, codes(results)) == ("liquid", [])
    assert np.abs(errors(results, sample)[0]).max() < 0.003
