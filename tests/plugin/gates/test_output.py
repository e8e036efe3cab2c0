"""The demo of states and gates, its reports, and the way into QuTiP."""

import csv
import json
import re
import sys
import warnings
from pathlib import Path

import jsonschema
import numpy as np
import pytest
from pypdf import PdfReader
from pytest import approx

from acquisition import load_results, run_protocol
from acquisition.simulator.gates import OFFSETS_HZ, WAIT_S
from tests.plugin.test_manual import write_recovery

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import qutip

DOCS = Path(__file__).resolve().parents[3] / "docs"
RECOVERY = """
protocol: 1
spins: {H: {nucleus: 1H, shift: 3.156 ppm}}
experiments: [{expno: 2, steps: [{pulse: 180}, {gradient: true}, {delay: vdlist}, {pulse: 90}]}]
"""


@pytest.fixture(scope="module")
def demo(cli, tmp_path_factory):
    out = tmp_path_factory.mktemp("demo") / "nmrqpt-demo-gates"
    assert cli("demo", "--gates", "--out", out).exit_code == 0
    return out


def test_the_demo_finds_the_faults_that_it_was_given(demo):
    results = load_results(demo)
    angles = results.gates["cnot"].rotation_deg
    # The gate's last pulses turn the carbon's z into −x.
    truth = {"ZX": 90 - 180 * 210 * WAIT_S, "IX": -360 * OFFSETS_HZ["13C"] * WAIT_S}
    assert not results.warnings and results.states["bell"].fidelity.value > 0.98
    assert all(abs(a.value - truth.get(term, 0)) < 4 * a.sigma < 0.3 for term, a in angles.items())
    stored, schema = (
        json.loads((demo / f"results.{n}").read_bytes()) for n in ("json", "schema.json")
    )
    jsonschema.validate(stored, schema)


def test_the_reports_have_the_matrices_and_nothing_of_relaxation(demo):
    results = load_results(demo)
    with (demo / "report.csv").open(encoding="utf-8-sig", newline="") as stream:
        rows = list(csv.DictReader(stream))
    sections = ["summary", "spectra", "calibration", "states", "gates", "provenance"]
    assert list(dict.fromkeys(row["section"] for row in rows if row["section"])) == sections

    def table(title, key="value"):
        return [float(row[key]) for row in rows if row["table"] == title]

    chi, rho = results.gates["cnot"].chi, results.states["bell"].density_matrix
    assert table("cnot: Im χ, measured") == approx(np.ravel(chi.imaginary.matrix))
    assert table("bell: Re ρ, measured", "sigma") == approx(np.ravel(rho.real.sigma))
    assert table("bell: Re ρ, target") == approx(np.outer([1, 0, 0, 1], [1, 0, 0, 1]).ravel() / 2)
    assert sorted(np.abs(table("cnot: Re χ, target"))) == approx([0] * 240 + [0.25] * 16)
    pdf = " ".join(page.extract_text() for page in PdfReader(demo / "report.pdf").pages)
    for text in (pdf, (demo / "report.html").read_text("utf-8"), results._repr_html_()):
        assert "cnot: Re χ, target" in text and "Why cnot falls short" in text
        assert not re.search(r"\bT[12]\b|Lindblad", re.sub(r"<svg.*?</svg>", "", text, flags=re.S))


def test_the_pages_example_in_qutip(demo, monkeypatch):
    monkeypatch.chdir(demo.parent)
    page, names = (DOCS / "gates.md").read_text("utf-8"), {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    stored, gate = names["results"].gates["cnot"], names["gate"]
    assert gate.iscptp and names["fidelity"] == approx(stored.fidelity.value, abs=1e-8)
    average = qutip.average_gate_fidelity(gate, qutip.gates.cnot())
    assert average == approx(stored.average_fidelity.value, abs=1e-6)
    kraus = [qutip.Qobj(operator.array, dims=[[2, 2]] * 2) for operator in stored.kraus]
    assert qutip.kraus_to_super(kraus).full() == approx(gate.full(), abs=1e-9)
    assert qutip.expect(names["made"], qutip.bell_state("00")) > 0.98
    assert names["bell"].dims == [[2, 2], [2, 2]] and names["bell"].tr() == approx(1)
    with pytest.raises(ValueError, match="did not measure R"):
        _ = names["objects"].lindblad_operators
    with pytest.raises(ValueError, match="expected one of cnot"):
        names["objects"].gate("swap")


def test_without_qutip_the_remedy_is_named(demo, monkeypatch):
    monkeypatch.setitem(sys.modules, "qutip", None)
    with pytest.raises(ModuleNotFoundError, match="pip install qutip"):
        load_results(demo).to_qutip()


def test_a_run_of_t1_alone_hands_out_no_t2_without_a_warning(tmp_path):
    (tmp_path / "protocol.yaml").write_text(RECOVERY, encoding="utf-8")
    write_recovery(tmp_path / "2")
    results = run_protocol(tmp_path / "protocol.yaml")
    for source in (results, results.to_qutip()):
        with pytest.warns(UserWarning, match="do not determine T2 of") as caught:
            assert len(source.lindblad_operators)
        assert caught[0].filename == __file__
