"""Groups beside a spin, and couplings to a spin outside the protocol, on FIDs in closed form."""

import numpy as np
import pytest

from acquisition import load_results, run_protocol
from tests.plugin.groups.bloch import Multiplet, Spectrometer
from tests.plugin.groups.test_groups import within

SPIN = "protocol: 1\nspins:\n  H: {nucleus: 1H, shift: 5.0}\n"


def test_a_neighbours_cross_relaxation_is_kept_out_of_the_spins_t1(tmp_path, cli):
    # σ = 0.1 /s with each proton of a methyl group. Together, both recover at 1 /s.
    solomon = np.array([[0.7, 0.3], [0.1, 0.9]])
    console = Spectrometer(tmp_path, [Multiplet(5.0), Multiplet(2.0, count=3, j_hz=(7,))])
    console.recovery(1)
    console.inversion(2, 0, solomon)
    console.inversion(3, 1, solomon)
    rest = "groups:\n  Me: {nucleus: 1H, shift: 2.0, count: 3}\nexperiments: [{expno: 1-3}]\n"
    (tmp_path / "protocol.yaml").write_text(SPIN + rest, encoding="utf-8")
    assert cli("run", tmp_path).exit_code == 0
    results = load_results(tmp_path / "results")
    assert list(results.t1_s) == ["H", "Me"] and results.groups["Me"].selective
    within(results.t1_s["H"], 1 / 0.7, 0.02)
    within(results.t1_s["Me"], 1 / 0.9, 0.02)
    within(results.groups["Me"].nonselective_t1_s, 1, 0.02)
    within(results.cross_relaxation_per_s["H-Me"], 0.1, 0.05)
    assert "H-Me" in (tmp_path / "results" / "report.html").read_text("utf-8")


@pytest.mark.parametrize("j_hz", [(), (0.8,)])
def test_an_unresolved_coupling_costs_the_echoes_and_no_other_rows(tmp_path, j_hz):
    console = Spectrometer(tmp_path, [Multiplet(5.0, 1.5, 1.0, j_hz=j_hz)], noise=0.01)
    console.recovery(1)
    console.echoes(2, (0.15, 0.3, 0.45, 0.6, 0.8, 1.0, 1.3, 1.6))
    (tmp_path / "protocol.yaml").write_text(SPIN + "experiments: [{expno: 1-2}]\n")
    results = run_protocol(tmp_path)
    within(results.t1_s["H"], 1.5, 0.02)
    assert results.status == 0 and results.t2_s["H"].determined == (not j_hz)
    assert [w.code for w in results.warnings] == ["unresolved-coupling"] * len(j_hz)
