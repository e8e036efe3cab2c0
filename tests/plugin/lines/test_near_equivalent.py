"""The lines of a pair whose shifts differ by less than J, in FIDs written in closed form."""

import numpy as np
import pytest

from acquisition.bruker.writer import write_experiment
from acquisition.dataset.survey import open_dataset
from acquisition.lines.measure import measure_lines
from acquisition.protocol.load import parse_protocol

PROTOCOL = """
protocol: 1
spins: {{A: {{nucleus: 13C, shift: {}}}, B: {{nucleus: 13C, shift: {}}}}}
couplings: [{{spins: [A, B], {}}}]
experiments: [{{expno: 1, start: equilibrium, steps: [{{pulse: 90}}]}}]
"""


def measured(folder, difference_hz, outer, typed_ppm, coupling):
    """Offsets and J, with their σ, of a pair with J = 54.8 Hz whose outer lines have this size."""
    times_s, gap_hz = np.arange(4096) / 500, np.hypot(54.8, difference_hz)
    lines = [
        (side * (gap_hz + out * 54.8) / 2, outer if out > 0 else 1)
        for side in (-1, 1)
        for out in (-1, 1)
    ]
    fid = sum(size * np.exp((2j * np.pi * (20 + hz) - 0.5) * times_s) for hz, size in lines)
    fid += np.random.default_rng(0).normal(0, 0.05, 2 * len(fid)).view(complex)
    acqus = {"SW_h": 500, "BF1": 100, "SFO1": 100.013, "NUC1": "13C", "DIGMOD": 0, "NS": 1}
    write_experiment(folder / "1", 1e5 * fid, acqus)
    file = parse_protocol(PROTOCOL.format(*typed_ppm, coupling), folder / "protocol.yaml")
    found = measure_lines(open_dataset(file, folder))
    return found.system.values_hz, np.sqrt(np.diag(found.covariance_hz2))


@pytest.mark.parametrize("difference_hz", [6, 15, 40])
@pytest.mark.parametrize("order", [1, -1])
def test_the_outer_lines_give_j_and_the_spins_keep_their_order(tmp_path, difference_hz, order):
    typed_ppm = 130.21 + order * np.array([1, -1]) * 0.9 * difference_hz / 200
    values, _ = measured(tmp_path, difference_hz, 0.05, typed_ppm, "j: 48 Hz")
    half_hz = order * difference_hz / 2
    assert values == pytest.approx([20 + half_hz, 20 - half_hz, 54.8], abs=0.05)


def test_without_them_j_is_as_uncertain_as_a_guess_unless_it_is_known(tmp_path):
    values, sigmas = measured(tmp_path, 8, 0, (130.24, 130.16), "j: 50 Hz")
    assert abs(values[2] - 54.8) < sigmas[2]
    values, sigmas = measured(tmp_path, 8, 0, (130.23, 130.17), "j: 54.8 Hz, error: 0.05 Hz")
    assert values == pytest.approx([24, 16, 54.8], abs=0.03)
    assert sigmas[2] == pytest.approx(0.05, rel=0.2)
