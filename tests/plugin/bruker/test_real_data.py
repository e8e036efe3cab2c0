"""The Bruker reader on files from real spectrometers, against TopSpin's own results."""

import json

import numpy as np
import pytest

from acquisition import InputError, read_experiment
from acquisition.bruker.parameters import parse_parameters, read_parameters
from acquisition.bruker.spectrum import spectra
from acquisition.common.files import decode

# Rows, points and group delay. The three filters without GRPDLY are in Bruker's table.
SETS = {
    "ax-pair": (1, 32768, 68),
    "baseopt": (1, 32768, 76),
    "cpmg-1h": (10, 8120, 0),
    "cpmg-7li": (9, 12500, 68),
    "dspfvs13": (160, 753, 2.958),
    "no-filter": (1, 2048, 0),
    "phase-steps": (4, 11973, 60.375),
    "satrec-17o": (15, 5000, 68),
    "t1ir-1h": (10, 4096, 67.985),
    "t1ir-low-field": (8, 7983, 60.375),
    "topspin4-unpadded": (1, 40063, 67.984),
    "xwinnmr35": (1, 8192, 61.021),
}


@pytest.mark.parametrize("name", SETS)
def test_every_set_is_read_and_matches_its_checksum(shared_data, cli, name):
    facts = json.loads(cli("inspect", shared_data / "real" / name, "--json").stdout)
    found = facts["rows"], facts["points"], facts["group_delay"]
    assert found == pytest.approx(SETS[name], abs=1e-3)
    assert facts["checksum_verified"] and facts["complete"] and not facts["problems"]


def test_parameters_without_data_are_refused(shared_data, cli):
    result = cli("inspect", shared_data / "real" / "no-fid")
    assert result.exit_code == 2 and "no-fid: has parameters but no fid file" in result.stderr


@pytest.mark.parametrize("name", ["ax-pair", "baseopt", "topspin4-unpadded", "xwinnmr35"])
def test_spectra_match_topspins(shared_data, name):
    folder = shared_data / "real" / name
    experiment, procs = read_experiment(folder), read_parameters(folder / "pdata/1/procs")
    size = procs.integer("SI")
    theirs = np.fromfile(folder / "pdata/1/1r", "<>"[procs.integer("BYTORDP")] + "i4")
    offsets_hz, (spectrum,) = spectra(experiment, size, procs.number("LB"))
    # TopSpin counts the filter's phase from the left edge, and we from the carrier.
    degrees = procs.number("PHC0") + procs.number("PHC1") * np.arange(size) / size
    degrees += 180 * experiment.header.group_delay
    ours = (spectrum * np.exp(-1j * np.radians(degrees))).real
    assert np.corrcoef(ours, theirs)[0, 1] >= 0.9999
    assert experiment.header.ppm(offsets_hz[0]) == pytest.approx(procs.number("OFFSET"), abs=1e-4)


def test_the_lines_of_the_ax_pair_have_their_shifts(shared_data):
    experiment = read_experiment(shared_data / "real" / "ax-pair")
    offsets_hz, (spectrum,) = spectra(experiment, 1 << 17)
    ppm = experiment.header.ppm(offsets_hz)
    for line in (7.50671, 7.46698, 6.37772, 6.33798):
        near = np.abs(ppm - line) < 0.015
        assert ppm[near][np.abs(spectrum[near]).argmax()] == pytest.approx(line, abs=1e-3)


def test_a_step_of_pulse_phase_turns_the_fid_backwards(shared_data):
    fids = read_experiment(shared_data / "real" / "phase-steps").fids[:, 62:72]
    steps = np.angle(np.sum(fids[1:] * fids[:-1].conj(), axis=1), deg=True)
    assert steps == pytest.approx([-90] * 3, abs=15)


def test_a_real_acqus_cut_at_any_byte_is_read_rightly_or_refused(shared_data):
    path = shared_data / "real" / "topspin4-unpadded" / "acqus"
    raw, whole = path.read_bytes(), read_parameters(path).values
    read = []
    for size in range(len(raw) + 1):
        try:
            assert parse_parameters(decode(raw[:size], path)[0], path).values == whole
            read.append(size)
        except InputError as error:
            assert str(error).startswith(str(path))
    assert read == list(range(raw.index(b"##END=") + 6, len(raw) + 1))


def test_a_real_nus_experiment_is_complete(shared_data):
    assert read_experiment(shared_data / "reported" / "finished-nus").shortfall is None
