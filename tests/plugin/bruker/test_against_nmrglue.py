"""`read_experiment` against `nmrglue.bruker.read`, on files that both can read.

nmrglue keeps each row's padding and does not apply NC; nothing else may differ.
"""

import nmrglue
import numpy as np
import pytest

from acquisition import read_experiment
from acquisition.bruker.writer import Storage
from tests.plugin.samples import noise, write

# It warns of every file that it would like to read as well, such as the pulse program.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:nmrglue")


def assert_alike(folder):
    ours = read_experiment(folder)
    found, stored = nmrglue.bruker.read(str(folder), read_pulseprogram=False, read_procs=False)
    acqus, header = found["acqus"], ours.header
    fids = np.atleast_2d(stored)[:, : acqus["TD"] // 2] * 2.0 ** acqus["NC"]
    assert np.array_equal(ours.fids, fids)
    theirs = [acqus[name] for name in ("SW_h", "SFO1", "NS", "NUC1", "PULPROG")]
    facts = header.sweep_hz, header.carrier_mhz, header.scans, header.nucleus, header.pulse_program
    assert list(facts) == theirs
    assert [header.acqus.number("D", index=k) for k in range(len(acqus["D"]))] == acqus["D"]


@pytest.mark.parametrize("shape", [(256,), (100,), (5, 256), (5, 300)])
@pytest.mark.parametrize("floats", [False, True])
@pytest.mark.parametrize("big_endian", [False, True])
def test_written_files(tmp_path, shape, floats, big_endian):
    assert_alike(write(tmp_path, noise(*shape) / 8, Storage(floats, big_endian, exponent=-3)))


def test_real_files(shared_data):
    folders = [path.parent for name in ("fid", "ser") for path in shared_data.glob(f"re*/*/{name}")]
    assert len(folders) > 20
    for folder in folders:
        assert_alike(folder)
