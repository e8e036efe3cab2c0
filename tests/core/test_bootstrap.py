"""The bootstrap, and the child interpreters that it runs in."""

import os
import subprocess
import sys
from functools import partial
from operator import call, truediv
from pathlib import Path

import pytest
from pytest import approx

from nmrqpt import fit_generator
from nmrqpt.inference.parallel import parallel_map
from tests import paper_system
from tests.core.systems import SYSTEMS, measured

UNGUARDED = """
import threading
import numpy as np
from nmrqpt.inference import parallel
from tests.core.systems import measured

print("started")
threading.Thread(target=threading.Event().wait, daemon=True).start()
parallel._START_S = 1e-9
answers = []
for cores in (1, 2):
    parallel._cores = lambda: cores
    answers.append(measured("driven damping", 0.01, bootstrap=5).replicas.relaxation)
print(np.allclose(*answers, rtol=1e-9, atol=1e-14))
"""


def test_scatter_of_replicas_matches_the_error_bar(monkeypatch):
    monkeypatch.setattr("nmrqpt.inference.parallel._cores", lambda: 1)
    fit = measured("no H", 0.02, bootstrap=100)
    for estimate in (fit.rate("Z"), fit.hamiltonian_term("X")):
        assert estimate.sigma_bootstrap == approx(estimate.sigma, rel=0.25)
    assert measured("no H", 0.02).rate("Z").sigma_bootstrap is None


def test_seed_decides_the_replicas():
    hamiltonian, relaxation, times = SYSTEMS["pure dephasing"]
    maps = paper_system.propagators(hamiltonian, relaxation, times, 0.02)
    first, again, other = (
        fit_generator(times, maps, hamiltonian, bootstrap=3, seed=seed).rate("X")
        for seed in (1, 1, 2)
    )
    assert first == again
    assert first.sigma_bootstrap != other.sigma_bootstrap


def test_script_with_threads_and_no_main_guard_gets_the_same_on_two_cores(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(UNGUARDED, encoding="utf-8")
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    run = subprocess.run([sys.executable, "-Werror", script], capture_output=True, env=environment)
    assert (run.stdout.split(), run.stderr) == ([b"started", b"True"], b"")


def test_work_is_shared_among_processes_and_keeps_its_order():
    assert len(set(parallel_map(call, [os.getpid] * 5, workers=2))) == 3
    assert parallel_map(abs, range(-7, 0), workers=3) == [7, 6, 5, 4, 3, 2, 1]


def test_an_error_in_a_child_is_raised_in_the_caller():
    with pytest.raises(ZeroDivisionError):
        parallel_map(partial(truediv, 1), [1, 2, 0], workers=2)
