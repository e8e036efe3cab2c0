"""The examples in docs/fit.md and docs/counts.md do what those pages say."""

import doctest
import re
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from nmrqpt.superoperators import relaxation_from_lindblads, to_real
from tests.core.device import Device, relaxing

DOCS = Path(__file__).parents[2] / "docs"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", ["fit.md", "counts.md"])
def test_examples(cli, tmp_path, monkeypatch, page):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "100")
    assert not doctest.testfile(str(DOCS / page), module_relative=False, encoding="utf-8").failed
    for table in blocks(page, "csv"):
        Path("counts.csv").write_text(table, encoding="utf-8")
    (session,) = blocks(page, "console")
    command, output = session.split("\n", 1)
    run = cli(*command.removeprefix("$ nmrqpt").split())
    assert (run.exit_code, run.stdout) == (0, output)


def assert_lindblads_damp_each_qubit(fit, t1s_us):
    assert fit.accepted
    rebuilt = to_real(relaxation_from_lindblads(fit.lindblads[:4]))
    for qubit, (place, t1_us) in enumerate(zip((12, 3), t1s_us, strict=True)):
        assert fit.t1(qubit).value == approx(t1_us, abs=3 * fit.t1(qubit).sigma)
        assert rebuilt[place, [place, 0]] == approx([1 / t1_us, -1 / t1_us], rel=0.05)


def test_counts_in_qiskits_order():
    """The second half of the example, on counts from our own simulator, with qubit 0 last."""
    times, states = [0, 40, 90, 200], ("Z+", "Z-", "X+", "Y+")
    device = Device(
        np.zeros((4, 4)), relaxing([150, 195], [195, 130]), np.array(times), (0.01, 0.02)
    )
    seen = {}
    for *setting, outcome, count in device.counts():
        seen.setdefault(tuple(setting), {})[outcome[1] + outcome[0]] = count
    settings = list(product(times, product(states, repeat=2), product("XYZ", repeat=2)))
    results = [seen[delay, "".join(prepared), "".join(axes)] for delay, prepared, axes in settings]
    names = {"settings": settings, "results": results}
    exec(blocks("counts.md", "python")[1], names)
    assert_lindblads_damp_each_qubit(names["fit"], (150, 195))


@pytest.mark.filterwarnings("ignore")  # Qiskit's own
def test_the_whole_example_where_qiskit_is_installed():
    pytest.importorskip("qiskit_aer", reason="Qiskit is no dependency")
    names = {}
    exec("\n".join(blocks("counts.md", "python")), names)
    t1s_us = [1e6 * names["backend"].qubit_properties(qubit).t1 for qubit in (0, 1)]
    assert_lindblads_damp_each_qubit(names["fit"], t1s_us)
