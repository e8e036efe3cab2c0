"""The line finder on FIDs written in closed form."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from acquisition import InputError, read_experiment
from acquisition.lines.finder import find_lines
from acquisition.physics.spins import SpinSystem
from acquisition.simulator.sample import Impurity
from tests.plugin.bench import liquid, record_recoveries


def test_the_shoulder_of_a_foreign_line_does_not_stray_onto_ours(tmp_path):
    """The first guess lies on our lines' shoulders, which leaves their peaks for it to take."""
    record_recoveries(tmp_path, liquid([0], []), [("1H", None)], points=1200, group_delay=0)
    experiment = read_experiment(tmp_path / "1")
    times_s = np.arange(1200) / experiment.header.sweep_hz
    z = np.linspace(-1, 1, 20)
    field_hz = -0.5 * z + 0.2 * z**2 + 0.16 * z**3
    envelope = np.exp(2j * np.pi * np.outer(times_s, field_hz)).mean(axis=1) * np.exp(
        -0.4 * times_s
    )
    rng = np.random.default_rng(0)
    sizes = rng.normal(size=(13, 3)) * [1, 1, 0.1]
    fids = sizes @ np.exp(2j * np.pi * np.outer([94.3, -97.6, 82.3], times_s)) * envelope
    fids += rng.normal(0, 0.02, (13, 2400)).view(complex)
    guess = SpinSystem(("H", "C"), ("1H", "13C"), ((0, 1),), np.array([0.0, 0.0, 187.0]))
    shape = find_lines(replace(experiment, fids=fids), guess).shape
    assert shape.frequencies_hz == approx(np.array([94.3, -97.6, 82.3]) + field_hz.mean(), abs=0.05)


def test_a_coupling_that_is_typed_exactly_tells_a_doublet_from_a_solvent_line(tmp_path):
    sample = liquid([0, 0], [26], ["1H", "13C"], impurities=[Impurity(17, 0.4, 0.4)])
    record_recoveries(tmp_path, sample, [("1H", None)], points=1300)
    experiment, system = read_experiment(tmp_path / "1"), sample.system
    with pytest.raises(InputError, match=r"ambiguous.* more precisely"):
        find_lines(experiment, system.with_values(np.array([1.0, 0, 28])))
    assert find_lines(experiment, system).system.values_hz[2] == approx(26, abs=0.05)
