"""Relaxation series of known T1 and T2, from closed forms."""

import numpy as np

from acquisition.bruker.writer import write_experiment

MHZ, SWEEP_HZ, POINTS = 400.0, 2000.0, 1024
DELAYS_S = np.array([0.01, 0.05, 0.1, 0.2, 0.4, 0.7, 1.0, 1.5, 2.5, 4.0, 7.0, 10.0])
COUNTS = np.array([2, 10, 20, 40, 80, 120, 200, 300, 450, 700])
ECHOES_S = COUNTS * (2 * 1e-3 + 20e-6)


def recovery(t1_s, delays_s=DELAYS_S):
    return 1 - 1.9 * np.exp(-delays_s / t1_s)


def decay(t2_s):
    return np.exp(-ECHOES_S / t2_s)


def line(ppm, amplitudes, width_hz=3.0, drift_hz=0.0, late_s=0.0):
    """(rows, POINTS). `late_s` is dead time, which gives a first-order phase."""
    times_s = np.arange(POINTS) / SWEEP_HZ
    offsets_hz, widths_hz = np.reshape(ppm * MHZ + drift_hz, (-1, 1)), np.reshape(width_hz, (-1, 1))
    fids = np.exp(2j * np.pi * offsets_hz * (times_s + late_s) - np.pi * widths_hz * times_s)
    return np.asarray(amplitudes)[:, None] * fids


def table(values):
    """An array of acqus, such as D, from its elements that are not zero."""
    return [values.get(index, 0.0) for index in range(64)]


def write(
    folder, fids, program="t1ir", noise=0.003, seed=0, delays=None, files=None, expno=1, **acqus
):
    """The first point is not halved, so every spectrum sits on an offset."""
    rng = np.random.default_rng(seed)
    fids = fids * np.exp(2.2j) + noise * (rng.normal(size=(*fids.shape, 2)) @ [1, 1j])
    parameters = {"SW_h": SWEEP_HZ, "SFO1": MHZ, "BF1": MHZ, "NUC1": "1H", "DIGMOD": 0}
    parameters |= {"PULPROG": program, "D": table(delays or {20: 1e-3}), "P": [0, 10, 20], **acqus}
    if files is None:
        files = listed(vclist=COUNTS) if "cpmg" in program else listed(vdlist=DELAYS_S)
    write_experiment(folder / str(expno), 1e6 * fids, parameters, extra_files=files)
    return folder / str(expno)


def listed(**lists):
    return {name: "\n".join(map(str, values)) for name, values in lists.items()}


def times(entries):
    return [entry["time_s"]["value"] for entry in entries]


def codes(entry, key="flags"):
    return [notice["code"] for notice in entry[key]]
