"""Small data sets and protocols, and ways to spoil them."""

import re

import numpy as np
import pytest

from acquisition.bruker.writer import Storage, parameter_text, write_experiment
from acquisition.common.errors import InputError

PARAMETERS = {
    "BF1": 400.0,
    "SFO1": 400.002,
    "SW_h": 1000.0,
    "NUC1": "1H",
    "NS": 4,
    "RG": 32,
    "DIGMOD": 1,
    "GRPDLY": 67.98,
    "PULPROG": "t1ir",
    "D": [0.0, 2.0, 0.5],
}

PROTOCOL = """\
protocol: 1
title: Thiophène at 25 °C
spins:
  H1: {nucleus: 1H, shift: 7.6 ppm}
  H2: {nucleus: 1H, shift: 7.06 ppm}
couplings:
  - {spins: [H1, H2], j: 6 Hz}
tomography:
  delays: [0 s, 0.4 s, 800000 µs]
  inputs: [II, IX, IY, IZ, XI, XX, XY, XZ, YI, YX, YY, YZ, ZI, ZX, ZY, ZZ]
  readouts:
    - II
    - IX
    - IY
    - XX
    - {name: r5, steps: [{delay: 1.5 ms}, {pulse: 90, phase: y}]}
  expnos: [20, 21, 22]
  reference: [10]
  refocus: false
checks:
  - {kind: cpmg, expno: 3, tolerance: 10 %}
reports:
  - {format: html, file: été 1/short.html}
"""


def noise(*shape):
    """Whole numbers, which every storage keeps exactly."""
    real, imaginary = np.random.default_rng(0).integers(1000, 30000, (2, *shape))
    return real - 1j * imaginary


def write(folder, fids, storage=None, files=None, **parameters):
    """An EXPNO, by default without a checksum so that it can be spoilt."""
    storage = storage or Storage(audit=False)
    write_experiment(folder, fids, {**PARAMETERS, **parameters}, storage, files)
    return folder


def swap(text, old, new):
    assert old in text
    return text.replace(old, new)


def rewrite(path, old, new):
    path.write_text(swap(path.read_text(encoding="utf-8"), old, new), encoding="utf-8")


def set_parameter(path, name, value):
    """Set one value in a parameter file, or remove it with None."""
    text = re.sub(rf"##\${name}=.*\n", "", path.read_text(encoding="utf-8"))
    record = "" if value is None else f"##${name}= {value}\n"
    path.write_text(swap(text, "##END=", record + "##END="), encoding="utf-8")


def set_rows(folder, recorded, planned):
    for name, rows in (("acqu2s", recorded), ("acqu2", planned)):
        (folder / name).write_text(parameter_text({"TD": rows}), encoding="utf-8")


def cut(path, size):
    path.write_bytes(path.read_bytes()[:size])


def refusal(function, *arguments):
    """The message with which a call is refused."""
    with pytest.raises(InputError) as caught:
        function(*arguments)
    return str(caught.value)


def contents(folder):
    """Every name under a folder, with its bytes and its time."""
    return {
        path: (path.is_file() and path.read_bytes(), path.stat().st_mtime_ns)
        for path in [folder, *folder.rglob("*")]
    }
