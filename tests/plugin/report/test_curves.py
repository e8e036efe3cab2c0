"""The stored curves against closed forms, and the naming of what stays unmeasured."""

import numpy as np
import pytest
import yaml
from pytest import approx

from acquisition import run_protocol
from acquisition.physics.normal import normal_form
from acquisition.physics.row import Row
from acquisition.physics.sequence import Delay, Gradient, Lock, Pulse, Repeat
from acquisition.physics.spins import SpinSystem
from acquisition.protocol.load import load_protocol
from acquisition.protocol.physics import Vocabulary
from acquisition.results.curves import _common_pattern
from acquisition.results.families import families
from acquisition.results.unmeasured import measured_entries, unmeasured_directions
from acquisition.simulator.experiments import Recorder
from acquisition.simulator.sample import Sample
from acquisition.simulator.spectrometer import Spectrometer

T1_S, T2_S, TIMES_S = 4.0, 2.5, [0.3, 0.9, 1.7, 3.1, 5.3]
SEQUENCES = {
    "Free delay": "[{{pulse: 180}}, {{gradient: true}}, {{delay: {0} s}}, {{pulse: 90}}]",
    "Echo": "[{{pulse: 90}}, {{delay: {1} s}}, {{pulse: 180, phase: y}}, {{delay: {1} s}}]",
    "1000 Hz spin lock on 1H": "[{{pulse: 90, phase: y}}, {{lock: 1000 Hz, length: {0} s}}]",
}
CLOSED_FORMS = {
    "Free delay": lambda t: 1 - 2 * np.exp(-t / T1_S),
    "Echo": lambda t: np.exp(-t / T2_S),
    # The lock is tilted by 40 Hz in 1000, toward the pull of equilibrium.
    "1000 Hz spin lock on 1H": lambda t: (
        np.exp(-t / T2_S) + 0.04 * T2_S / T1_S * -np.expm1(-t / T2_S)
    ),
}


@pytest.fixture(scope="module")
def one_spin(tmp_path_factory):
    """A run without a grid. Each sequence has an EXPNO, after one for the calibration."""
    path = tmp_path_factory.mktemp("one spin") / "protocol.yaml"
    rows = [[[{"pulse": 90}], [{"pulse": 90, "phase": "y"}], [{"pulse": 180}], [{"pulse": 450}]]]
    rows += [[yaml.safe_load(s.format(t, t / 2)) for t in TIMES_S] for s in SEQUENCES.values()]
    content = {
        "protocol": 1,
        "spins": {"H": {"nucleus": "1H", "shift": "7.463 ppm"}},
        "experiments": [
            {"expno": expno, "start": "equilibrium", "row_steps": steps}
            for expno, steps in enumerate(rows, 1)
        ],
    }
    path.write_text(yaml.safe_dump(content), encoding="utf-8")
    protocol = load_protocol(path).protocol
    system = SpinSystem(("H",), ("1H",), (), np.array([40.0]))
    sample = Sample(system, np.diag([0, 1 / T2_S, 1 / T2_S, 1 / T1_S]))
    console = Spectrometer(points=700, sense=1)
    recorder = Recorder(sample, console, path.parent, np.random.default_rng(0))
    for entry in protocol.experiments:
        steps = map(Vocabulary(protocol).steps, entry.row_steps)
        recorder.write([entry.expno], "1H", [(system.equilibrium, own) for own in steps], 1)
    return run_protocol(path)


def test_points_and_curves_follow_the_closed_forms(one_spin):
    assert [(c.label, c.expno) for c in one_spin.curves] == list(
        zip(SEQUENCES, [2, 3, 4], strict=True)
    )
    misses = []
    for curve in one_spin.curves:
        truth, points, fitted = CLOSED_FORMS[curve.label], curve.points, curve.fitted
        assert curve.rows == [1, 2, 3, 4, 5]
        assert points.times_s == approx(TIMES_S) and len(fitted.times_s) > 20
        assert fitted.signal == approx(truth(np.array(fitted.times_s)), abs=0.02)
        misses += list((points.signal - truth(np.array(TIMES_S))) / points.sigma)
        assert np.interp(TIMES_S, fitted.times_s, fitted.signal) != approx(points.signal, abs=1e-4)
    assert np.sqrt(np.mean(np.square(misses))) == approx(1, abs=0.6)


def test_a_signal_keeps_its_sign_unless_its_pattern_turns():
    times_s = np.arange(4.0)
    recovery = np.outer([-1, -0.2, 0.3, 0.6], [0.6, 0.8])
    assert _common_pattern(recovery, times_s) == approx([0.6, 0.8])
    decay = np.array([[-1, 0], [-0.4, 0], [-0.1, 0.01], [0.001, 0.01]])
    assert _common_pattern(decay, times_s) == approx([-1, 0])
    assert _common_pattern(np.column_stack([np.cos(times_s), np.sin(times_s)]), times_s) is None


def test_a_run_of_one_spin_without_a_grid_gives_its_reports(cli, one_spin, tmp_path):
    one_spin.save(tmp_path)
    assert cli("report", tmp_path).exit_code == 0
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "1000 Hz spin lock on 1H" in page and "Leading mechanism" not in page
    with pytest.raises(ValueError, match="no tomography"):
        one_spin.density_matrices("states")


def test_a_row_is_sorted_by_the_duration_that_matters():
    rest, quarter, excite = (Gradient(), Delay(0.001), Delay(11)), Delay(0.04), Pulse(90)
    sequences = [
        *[(*rest, Pulse(180), Delay(t), excite) for t in (0.002, 1, 30)],
        *[(*rest, excite, Delay(t), Pulse(180), Delay(t), quarter) for t in (0.5, 2)],
        *[(*rest, excite, Delay(3), Lock(500, t)) for t in (1, 2)],
        *[(*rest, excite, Repeat((Delay(0.1), Pulse(180), Delay(0.1)), n)) for n in (0, 10)],
        *[(*rest[:2], Delay(t), excite) for t in (0.5, 11)],
        (excite,),
    ]
    rows = {k: Row("1H", steps, expno=k, receiver=k) for k, steps in enumerate(sequences, 1)}
    found = families(rows)
    times_s = [[family.time_s(rows[k]) for k in own] for family, own in found.items()]
    assert times_s == [[0.002, 1, 30], [1, 4], [1, 2], [0, 2], [0.5, 11]]
    assert [family.is_echo for family in found] == [False, True, False, False, False]
    for family, own in found.items():
        for row in (rows[k] for k in own):
            assert normal_form(family.at(family.time_s(row)).steps) == normal_form(row.steps)


def test_the_direction_that_a_prior_holds_is_named_and_its_entries_are_marked():
    blind, seen = np.zeros((2, 3, 3))
    blind[[0, 1, 1, 2], [1, 0, 2, 1]] = -0.02, -0.02, 0.01, 0.01
    seen[0, 2] = seen[2, 0] = 0.02
    modes, shares = np.array([seen, blind]), np.array([0.1, 0.9])
    assert unmeasured_directions(modes, shares, list("XYZ")) == ["R[X, Y] − 0.5 R[Y, Z]"]
    assert unmeasured_directions(np.tile(modes, (4, 1, 1)), np.tile(shares, 4), list("XYZ")) == []
    sigma, ranged = (np.sqrt(np.tensordot(w, modes**2, 1)) for w in (np.ones(2), shares))
    assert (measured_entries(sigma, ranged, 1.0) == (blind == 0)).all()
