"""Plan, set up, interpret the programs' text, simulate the spins, and run the plan's protocol."""

import pytest

from acquisition import run_protocol
from tests.plugin.console.bench import QUICK


def test_a_grid_with_its_checks_on_an_ideal_probe(acquired):
    results = run_protocol(acquired / "protocol.yaml")
    summary = results.summary
    assert results.status == 0
    assert [t.value for t in summary.t1_s.values()] == pytest.approx(QUICK.t1_s, rel=0.03)
    assert [t.value for t in summary.t2_s.values()] == pytest.approx(QUICK.t2_s, rel=0.03)
    assert len({check.kind for check in summary.checks if check.passed}) == 3
