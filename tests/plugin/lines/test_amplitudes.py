"""From Bruker files to line amplitudes, on FIDs written in closed form.

The lines are those of an AB quartet, each with a random complex amplitude in each row. A "pull" is
the error of an amplitude in units of the error bar that comes with it, so its rms should be 1.
"""

from dataclasses import dataclass

import numpy as np
import pytest
import yaml
from pytest import approx

from acquisition import InputError
from acquisition.bruker.writer import Storage, write_experiment
from acquisition.dataset.survey import open_dataset
from acquisition.lines.measure import measure_lines
from acquisition.protocol.load import load_protocol

MHZ, CARRIER_PPM, SWEEP_HZ, POINTS, ROWS = 400.0, 5.0, 500.0, 1000, 24
OFFSETS_HZ, J_HZ, RATE_PER_S, NOISE = (70.0, -50.0), 7.0, 2.0, 0.05
TIMES_S = np.arange(POINTS) / SWEEP_HZ


def quartet(offsets_hz=OFFSETS_HZ, j_hz=J_HZ):
    """The four frequencies of an AB system, rising."""
    split = np.hypot(offsets_hz[0] - offsets_hz[1], j_hz)
    return (
        np.mean(offsets_hz)
        + np.array([-split - j_hz, -split + j_hz, split - j_hz, split + j_hz]) / 2
    )


def amplitudes(seed=0, lines=4):
    rng = np.random.default_rng(seed)
    return rng.uniform(0.5, 1.5, (ROWS, lines)) * np.exp(2j * np.pi * rng.random((ROWS, lines)))


def fids(sizes, frequencies_hz=None, rate_per_s=RATE_PER_S, times_s=TIMES_S):
    frequencies_hz = quartet() if frequencies_hz is None else np.array(frequencies_hz)
    return sizes @ np.exp(np.outer(2j * np.pi * frequencies_hz - rate_per_s, times_s))


def noise(sigma=NOISE, seed=1):
    return sigma * np.random.default_rng(seed).normal(size=(ROWS, 2 * POINTS)).view(complex)


def store(folder, values, expno=1, carrier_hz=0.0, **acqus):
    usual = {"NUC1": "1H", "BF1": MHZ, "SW_h": SWEEP_HZ, "DIGMOD": 0, "NS": 1, "RG": 32}
    carrier = {"SFO1": MHZ + 1e-6 * (CARRIER_PPM * MHZ + carrier_hz)}
    write_experiment(folder / str(expno), values, usual | carrier | acqus, Storage(floats=True))


@dataclass
class Found:
    """The lines in rising order."""

    measurement: object

    def __post_init__(self):
        self.spectra = self.measurement.signals["1H"].spectra
        self.shape, self.raw = self.spectra.fit.shape, self.spectra.amplitudes
        self.order = np.argsort(self.shape.frequencies_hz[: self.shape.own])

    @property
    def amplitudes(self):
        parts = np.linalg.solve(self.raw.overlaps, self.raw.coordinates[..., None])[..., 0]
        return (parts[:, :4] + 1j * parts[:, 4:])[:, self.order]

    @property
    def sigmas(self):
        """(rows, 4) of the real parts."""
        return np.linalg.norm(np.linalg.inv(self.raw.overlaps), axis=2)[:, self.order]

    def rms_pull(self, truth):
        own = truth[:, np.argsort(self.order)]
        expected = (self.raw.overlaps @ np.hstack([own.real, own.imag])[..., None])[..., 0]
        return np.sqrt(np.mean((self.raw.coordinates - expected) ** 2))


def measure(folder, values=None, offsets_hz=OFFSETS_HZ, j_hz=J_HZ, guess_error_hz=1.0):
    """What the analysis finds in all EXPNOs of the folder, from first guesses a little off."""
    if values is not None:
        store(folder, values)
    shifts_ppm = CARRIER_PPM + (np.array(offsets_hz) + guess_error_hz) / MHZ
    content = {
        "protocol": 1,
        "spins": {
            name: {"nucleus": "1H", "shift": f"{ppm:.5f} ppm"}
            for name, ppm in zip("AB", shifts_ppm, strict=True)
        },
        "couplings": [{"spins": ["A", "B"], "j": f"{1.05 * j_hz:.3f} Hz"}],
        "experiments": [
            {"expno": int(path.name), "steps": [{"pulse": 90}]}
            for path in sorted(folder.glob("[0-9]"))
        ],
    }
    (folder / "protocol.yaml").write_text(yaml.safe_dump(content), encoding="utf-8")
    return Found(measure_lines(open_dataset(load_protocol(folder / "protocol.yaml"), folder)))


def honest():
    """The rms of 192 pulls scatters by 5 %; this allows three times that."""
    return approx(1, abs=0.15)


def fault(what):
    return pytest.mark.xfail(reason=f"a known fault of lines/: {what}", strict=True)


def test_lorentzian_lines_give_their_sizes_phases_shifts_and_widths(tmp_path):
    truth = amplitudes()
    found = measure(tmp_path, fids(truth) + noise())
    assert found.amplitudes == approx(truth, abs=0.02) and found.rms_pull(truth) == honest()
    assert found.measurement.system.values_hz == approx([*OFFSETS_HZ, J_HZ], abs=0.003)
    assert found.shape.width_hz == approx(RATE_PER_S / np.pi, rel=0.01)
    assert not len(found.shape.coefficients) and len(found.shape.frequencies_hz) == 4
    assert not found.spectra.noisy.any() and not found.spectra.clipped


def test_the_noise_is_the_fids_and_the_error_bars_are_those_of_a_matched_filter(tmp_path):
    found = measure(tmp_path, fids(amplitudes()) + noise())
    assert 1 / found.spectra.weights == approx(NOISE, rel=0.03)
    least = NOISE / np.sqrt(np.sum(np.exp(-2 * RATE_PER_S * TIMES_S)))
    # The first points and a baseline under each multiplet are given up.
    assert least < found.sigmas.min() and found.sigmas.max() < 1.2 * least


def test_amplitudes_are_for_one_scan_and_a_noisy_row_is_weighted_by_its_own_noise(tmp_path):
    truth, added = amplitudes(), noise()
    added[5] *= 6
    store(tmp_path, 16 * (fids(truth) + added), NS=16)
    found = measure(tmp_path)
    assert np.flatnonzero(found.spectra.noisy).tolist() == [5] and found.rms_pull(truth) == honest()
    assert found.sigmas[5] / found.sigmas[4] == approx(6, rel=0.2)


def test_phases_count_from_the_end_of_the_digital_filters_delay(tmp_path):
    """A fraction of a point left out would turn the outer lines by 20°."""
    truth, delay = amplitudes(), 67.4
    times_s = TIMES_S - delay / SWEEP_HZ
    store(tmp_path, fids(truth, times_s=times_s) * (times_s > 0) + noise(), DIGMOD=1, GRPDLY=delay)
    assert measure(tmp_path).amplitudes == approx(truth, abs=0.03)


def test_an_expno_at_another_carrier_gives_the_same_amplitudes(tmp_path):
    truth = amplitudes()
    store(tmp_path, fids(truth) + noise())
    store(tmp_path, fids(truth, quartet() - 83.3) + noise(seed=2), 2, carrier_hz=83.3)
    assert measure(tmp_path).rms_pull(np.vstack([truth, truth])) == honest()


def test_overlapping_lines_are_told_apart_with_wider_error_bars(tmp_path):
    """The lines of each doublet are one line width apart."""
    truth, j_hz, rate = amplitudes(), 2.0, 2 * np.pi
    found = measure(tmp_path, fids(truth, quartet(j_hz=j_hz), rate) + noise(), j_hz=j_hz)
    assert found.rms_pull(truth) == honest()
    assert found.measurement.system.values_hz[2] == approx(j_hz, abs=0.03)
    # Two lines that overlap by c = Γ/(Γ − iπJ) each lose the share |c|² = ½ of their information.
    alone = NOISE / np.sqrt(np.sum(np.exp(-2 * rate * TIMES_S)))
    assert np.sqrt(2) < found.sigmas.mean() / alone < 2


@pytest.mark.parametrize(("size", "distance_hz"), [(1, 4), (30, 15), (300, 100)])
def test_a_solvent_peak_takes_nothing_from_the_lines_beside_it(tmp_path, size, distance_hz):
    truth, solvent_hz = amplitudes(), quartet()[-1] + distance_hz
    solvent = fids(size * amplitudes(3, 1), [solvent_hz], 3.0)
    found = measure(tmp_path, fids(truth) + solvent + noise())
    assert found.rms_pull(truth) == honest()
    assert found.shape.frequencies_hz[4] == approx(solvent_hz, abs=0.01)


def test_a_constant_offset_of_the_receiver_is_no_signal(tmp_path):
    truth, offsets_hz = amplitudes(), (70.0, -9.0)
    values = fids(truth, quartet(offsets_hz)) + (2 - 1j) + noise()
    assert measure(tmp_path, values, offsets_hz).rms_pull(truth) == honest()


@pytest.mark.parametrize(
    ("z1_hz", "z2_hz"),
    [(0.3, 0.4), (0, 0.9), (0.5, 0.9)],
)
def test_a_badly_shimmed_line_keeps_its_area_and_its_centre_of_gravity(tmp_path, z1_hz, z2_hz):
    truth, z = amplitudes(), np.linspace(-1, 1, 41)
    field_hz = z1_hz * z + z2_hz * z**2
    envelope = np.exp(2j * np.pi * np.outer(TIMES_S, field_hz)).mean(axis=1)
    found = measure(tmp_path, fids(truth) * envelope + noise())
    assert len(found.shape.coefficients) and len(found.shape.frequencies_hz) == 4
    ratios = found.amplitudes / truth
    assert ratios.mean() == approx(1, abs=0.02) and ratios.std() < 0.015
    centres_hz = np.array(OFFSETS_HZ) + field_hz.mean()
    assert found.measurement.system.values_hz[:2] == approx(centres_hz, abs=0.05)


@pytest.fixture(scope="module")
def drifting(tmp_path_factory):
    """The truth, each row's drift, and what is found. Ignored, 0.15 Hz would turn a line by 13°."""
    truth, drift_hz = amplitudes(), np.linspace(-0.15, 0.15, ROWS)[:, None]
    values = fids(truth) * np.exp(2j * np.pi * drift_hz * TIMES_S) + noise()
    return truth, drift_hz, measure(tmp_path_factory.mktemp("drifting"), values)


def test_a_field_that_drifts_from_row_to_row_is_followed_and_turns_no_phase(drifting):
    truth, drift_hz, found = drifting
    followed_hz = found.raw.drift_hz - found.raw.drift_hz.mean(axis=0)
    assert followed_hz == approx(np.tile(drift_hz, 4), abs=0.01)
    assert found.amplitudes == approx(truth, abs=0.025)


@fault("an offset is 0.018 Hz off and J 0.008 Hz, and the pulls are 1.5")
def test_a_drift_leaves_the_mean_shifts_and_the_error_bars_right(drifting):
    truth, _, found = drifting
    assert found.measurement.system.values_hz == approx([*OFFSETS_HZ, J_HZ], abs=0.003)
    assert found.rms_pull(truth) == honest()


def test_a_row_whose_lines_are_broader_is_seen_to_be_so(tmp_path):
    truth = amplitudes()
    values = fids(truth)
    values[7] *= np.exp(-0.1 * TIMES_S)
    broadening = measure(tmp_path, values + noise(0.01)).raw.broadening_per_s.mean(axis=1)
    assert broadening[7] - np.median(broadening) == approx(0.1, rel=0.25)


def test_clipped_points_are_left_out(tmp_path):
    truth = amplitudes()
    words = np.clip((fids(truth) + noise()).view(float), -3, 3)
    found = measure(tmp_path, words.view(complex))
    assert found.spectra.clipped == (1,) and found.spectra.points_clipped > 0
    assert found.amplitudes == approx(truth, abs=0.04)


def test_noise_alone_and_a_line_outside_the_sweep_are_refused(tmp_path):
    with pytest.raises(InputError, match="ser: "):
        measure(tmp_path, noise())
    with pytest.raises(InputError, match="outside the spectrum"):
        measure(tmp_path, offsets_hz=(300.0, -50.0))


@pytest.mark.parametrize(
    "turns",
    [0.5 * TIMES_S, 3 * TIMES_S, 1.5 * TIMES_S**2, 0.4 * np.sin(9 * TIMES_S)],
    ids=["shifted", "far", "running-away", "swinging"],
)
def test_a_lost_lock_costs_the_other_rows_nothing(tmp_path, turns):
    truth = amplitudes()
    values = fids(truth)
    sound = measure(tmp_path / "sound", values + noise())
    values[7] *= np.exp(2j * np.pi * turns)
    found, others = measure(tmp_path / "lost", values + noise()), np.arange(ROWS) != 7
    assert found.sigmas[others] == approx(sound.sigmas[others], rel=0.03)
    assert found.amplitudes[others] == approx(truth[others], abs=0.025)
