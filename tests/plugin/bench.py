"""A simulated spectrometer for tests, and samples whose relaxation is known."""

import numpy as np
import yaml

from acquisition.bruker.header import read_header
from acquisition.physics.dynamics import Dynamics
from acquisition.physics.sequence import Delay, Gradient, Pulse
from acquisition.physics.spins import SpinSystem, spin_operator, spin_pauli
from acquisition.protocol.load import load_protocol
from acquisition.protocol.shipped import shipped_protocols
from acquisition.simulator.experiments import Recorder, simulate
from acquisition.simulator.sample import Sample, dibromothiophene
from acquisition.simulator.spectrometer import Spectrometer
from nmrqpt.bases import pauli_names
from nmrqpt.superoperators import precession, relaxation_from_lindblads, to_real


def protocol(name="dibromothiophene", checks=False, **tomography):
    """A shipped protocol as a dictionary, without its checks unless asked."""
    content = yaml.safe_load(shipped_protocols()[name].read_text(encoding="utf-8"))
    content["tomography"].update(tomography)
    if not checks:
        content.pop("checks")
    return content


def first_guesses(sample, spectrometer, error_ppm=0.003):
    """A protocol's `spins` and `couplings`, near the sample's values."""
    system, spins = sample.system, {}
    for k, (name, nucleus) in enumerate(zip(system.names, system.nuclei, strict=True)):
        offset_ppm = system.values_hz[k] / spectrometer.base_mhz(nucleus) + error_ppm * (-1) ** k
        ppm = spectrometer.carriers_ppm[nucleus] + offset_ppm
        spins[name] = {"nucleus": nucleus, "shift": f"{ppm:.4f} ppm"}
    couplings = [
        {"spins": [system.names[k] for k in pair], "j": f"{j_hz:.2g} Hz"}
        for pair, j_hz in zip(system.pairs, system.values_hz[len(system) :], strict=True)
    ]
    return {"spins": spins, "couplings": couplings}


def acquire(folder, content=None, sample=None, seed=0, guess_error_ppm=0.003, **console):
    """Simulate a protocol into `folder`, with its first guesses set near the sample's values."""
    sample, spectrometer = sample or dibromothiophene(), Spectrometer(**{"points": 700, **console})
    content = {**(content or protocol()), **first_guesses(sample, spectrometer, guess_error_ppm)}
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / "protocol.yaml"
    path.write_text(yaml.safe_dump(content, sort_keys=False), encoding="utf-8")
    simulate(load_protocol(path), sample, spectrometer, folder, seed)
    return path


def liquid(
    offsets_hz,
    couplings_hz,
    nuclei=None,
    dipolar=0.1,
    csa=0.02,
    field=0.08,
    tilt=0.5,
    impurities=(),
):
    """Spins in extreme narrowing: dipolar pairs, a shift anisotropy on the first, random fields.

    `dipolar` is that mechanism's 1/T1 for the first pair, whose cross-relaxation is half of it.
    `tilt` is the correlation between the first pair's dipolar coupling and the anisotropy.
    """
    count = len(offsets_hz)
    nuclei = tuple(nuclei or ["1H"] * count)
    pairs = tuple((a, b) for b in range(count) for a in range(b))[: len(couplings_hz)]
    names = tuple(f"{nucleus[-1]}{k + 1}" for k, nucleus in enumerate(nuclei))
    x, y, z = ([spin_operator(count, axis, k) for k in range(count)] for axis in "XYZ")
    plus = [a + 1j * b for a, b in zip(x, y, strict=True)]
    jumps = [np.sqrt(field * (1 + 0.2 * k)) * axis[k] for axis in (x, y, z) for k in range(count)]
    jumps.append(np.sqrt(field) * sum(z))
    anisotropy = np.sqrt(csa) * np.array([z[0] * 2 / 3**0.5, plus[0] / 2**0.5, 0 * z[0]])
    for index, (a, b) in enumerate(pairs):
        tensor = np.sqrt(0.6 * dipolar / (1 + 2 * index)) * np.array(
            [
                (2 * z[a] @ z[b] - x[a] @ x[b] - y[a] @ y[b]) * (2 / 3) ** 0.5,
                plus[a] @ z[b] + z[a] @ plus[b],
                plus[a] @ plus[b],
            ]
        )
        parts = (
            [tensor] if index else [tensor + tilt * anisotropy, (1 - tilt**2) ** 0.5 * anisotropy]
        )
        for zero, single, double in parts:
            jumps += [zero, single, single.conj().T, double, double.conj().T]
    system = SpinSystem(names, nuclei, pairs, np.array([*offsets_hz, *couplings_hz], dtype=float))
    relaxation = relaxation_from_lindblads(np.array(jumps))
    # In the laboratory, whatever changes a nucleus's coherence order averages out.
    for nucleus in system.channels:
        orders = np.subtract.outer(*[system.magnetic_numbers(nucleus)] * 2).ravel()
        relaxation = relaxation * (orders[:, None] == orders)
    return Sample(system, to_real(relaxation), tuple(impurities))


def lifetimes(sample):
    """The true T1 and T2 of each spin, by the interface's definition."""
    count = len(sample.system)
    rates = dict(zip(pauli_names(count), np.diag(sample.relaxation), strict=True))
    t1_s = [1 / rates[spin_pauli(count, "Z", k)] for k in range(count)]
    t2_s = [
        1
        / np.mean(
            [r for n, r in rates.items() if n[k] in "XY" and n.count("X") + n.count("Y") == 1]
        )
        for k in range(count)
    ]
    return np.array(t1_s), np.array(t2_s)


def errors(results, sample):
    """The relative errors of T1 then T2 of each spin, and their error bars."""
    estimates = [*results.t1_s.values(), *results.t2_s.values()]
    truth = np.concatenate(lifetimes(sample))
    return np.array([(e.value, e.sigma) for e in estimates]).T / truth - [[1], [0]]


def codes(results):
    return [warning.code for warning in results.warnings]


def secular_error(results, truth, hamiltonian):
    """The relative error of the part of R that commutes with H. `truth` has no identity row."""
    gaps, frame = np.linalg.eigh(1j * precession(hamiltonian)[1:, 1:])
    alike = np.abs(gaps[:, None] - gaps) < 1e-6
    ours, true = (frame.conj().T @ r @ frame * alike for r in (results.relaxation.matrix, truth))
    return np.linalg.norm(ours - true) / np.linalg.norm(true)


def rewrite_rows(folder, rows, change):
    """Replace FIDs of a simulated int32 `ser` by `change` of them. Rows count from 1."""
    words = np.fromfile(folder / "ser", "<i4").reshape(read_header(folder).rows, -1)
    for row in rows:
        words[row - 1] = change(words[row - 1].astype(float))
    words.tofile(folder / "ser")
    (folder / "audita.txt").unlink()  # its checksum would give the change away


def retyped(path, **tomography):
    """Change a protocol after its data were acquired."""
    content = yaml.safe_load(path.read_text(encoding="utf-8"))
    content["tomography"].update(tomography)
    path.write_text(yaml.safe_dump(content, sort_keys=False), encoding="utf-8")
    return path


def record_recoveries(folder, sample, series, seed=0, recycle_s=40.0, **console):
    """Inversion recoveries as a user has them: no reference, and no D1 in acqus.

    series: (observed nucleus, inverted spins or None for all of that nucleus) for EXPNO 1, 2, ...
    Each scan starts from what `recycle_s` leaves after the last one's 90° pulse.
    """
    spectrometer = Spectrometer(**{"points": 700, "recycle_s": 0, **console})
    recorder = Recorder(sample, spectrometer, folder, np.random.default_rng(seed))
    system, longest_s = sample.system, 4 * lifetimes(sample)[0].max()
    delays_s = np.round(longest_s * np.linspace(0.02, 1, 14) ** 2, 3)
    dynamics, experiments = Dynamics(system, sample.relaxation), []
    for expno, (nucleus, inverted) in enumerate(series, 1):
        own = system.spins_of(nucleus)
        read, invert = Pulse(90, 0, own), Pulse(180, 0, inverted or own)
        start = dynamics.evolve([read, Gradient(), Delay(recycle_s)], system.equilibrium)
        rows = [(start, (invert, Gradient(), Delay(t), read)) for t in delays_s]
        vdlist = "".join(f"{t:g}\n" for t in delays_s)
        recorder.write([expno], nucleus, rows, spectrometer.scans, lists={"vdlist": vdlist})
        steps = [
            {"pulse": 180, "spins": [system.names[k] for k in invert.spins]},
            {"gradient": True},
            {"delay": "vdlist"},
            {"pulse": 90, "spins": [system.names[k] for k in own]},
        ]
        experiments.append({"expno": expno, "steps": steps})
    content = {"protocol": 1, **first_guesses(sample, spectrometer), "experiments": experiments}
    path = folder / "protocol.yaml"
    path.write_text(yaml.safe_dump(content, sort_keys=False), encoding="utf-8")
    return path
