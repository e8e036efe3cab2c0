"""The protocols that plans write, and the shipped ones for rows without a grid."""

from pathlib import Path

import numpy as np
import pytest

from acquisition import run_protocol
from acquisition.physics import redfield
from acquisition.physics.sequence import Delay, Lock, Pulse
from acquisition.physics.spins import SpinSystem
from acquisition.plan.protocol import protocol_text
from acquisition.protocol.load import load_protocol, parse_protocol
from acquisition.protocol.physics import Vocabulary
from acquisition.protocol.shipped import shipped_protocols
from acquisition.simulator.experiments import Recorder
from acquisition.simulator.sample import Sample
from acquisition.simulator.spectrometer import Spectrometer
from tests.plugin.bench import errors


@pytest.mark.parametrize("name", ["hour_plan", "chloroform_plan"])
def test_the_protocol_names_every_expno_on_one_screen(request, name):
    plan = request.getfixturevalue(name)
    text = protocol_text(plan)
    protocol = parse_protocol(text, Path("protocol.yaml")).protocol
    entries = (*protocol.experiments, *protocol.checks)
    assert sorted(e for entry in entries for e in entry.expnos) == [run.expno for run in plan.runs]
    assert len(text.splitlines()) <= 24


def single_spin():
    system = SpinSystem(("H",), ("1H",), (), np.array([-21.0]))
    return Sample(system, np.diag([0, 0.9, 0.9, 0.5]))


def three_spins():
    nuclei, pairs = ("1H", "19F", "13C"), ((0, 1), (0, 2), (1, 2))
    system = SpinSystem(("H", "F", "C"), nuclei, pairs, np.array([0, 0, 0, 47.6, 161.3, -192]))
    relaxation = redfield.tumbling(nuclei, 300, 1e-11, [(0, 0, 1.09), (1.3, 0, -0.46), (0, 0, 0)])
    relaxation += redfield.random_fields(nuclei, [0.5, 0.6, 0.4])
    return Sample(system, relaxation), lambda expno: nuclei[expno // 10 - 1]


def test_the_shipped_protocol_of_one_spin_follows_the_stored_programs(tmp_path):
    sample = single_spin()
    spectrometer = Spectrometer({"1H": 7.33}, points=900, noise=0.01)
    recorder = Recorder(sample, spectrometer, tmp_path, np.random.default_rng(0))
    delays_s, lengths_us = [0.05, 0.2, 0.4, 0.8, 1.6, 4], [5, 10, 20, 30, 40, 50]
    lists = {"vdlist": "\n".join(map(str, delays_s)), "vplist": "\n".join(map(str, lengths_us))}
    pulses = {"P": [0.0, 10.0], "PLW": [0, 1.0, *[0] * 8, (1000 / 25_000) ** 2]}
    experiments = {
        "vp": [(Pulse(9 * length, 0),) for length in lengths_us],
        "p1*2\nvd\np1": [(Pulse(180, 0), Delay(t), Pulse(90, 0)) for t in delays_s],
        "p1 ph0\nvd\np1*2 ph1\nvd": [
            (Pulse(90, 0), Delay(t), Pulse(180, 90), Delay(t)) for t in delays_s
        ],
        "p1 ph0\n1u pl10:f1\nvd cw:f1 ph1\n1u do:f1 pl1:f1": [
            (Pulse(90, 0), Lock(1000, t, 90)) for t in delays_s
        ],
    }
    for expno, (lines, sequences) in enumerate(experiments.items(), 1):
        ending = "go=2\n30m wr #0 if #0 ivd ivp\nlo to 1 times td1\nexit\nph0=0\nph1=1\n"
        files = lists | {"pulseprogram": f"1 ze\n2 d1\n{lines}\n{ending}"}
        rows = [(sample.system.equilibrium, steps) for steps in sequences]
        recorder.write([expno], "1H", rows, 1, parameters=pulses, lists=files)
    assert_right(run_protocol(shipped_protocols()["single-spin"], data=tmp_path), sample)


def test_the_shipped_protocol_with_typed_steps_gives_t1_and_t2(tmp_path):
    path, (sample, observed) = shipped_protocols()["three-spins"], three_spins()
    protocol = load_protocol(path).protocol
    carriers_ppm = {"1H": 5.3, "19F": -195.2, "13C": 85.1}
    spectrometer = Spectrometer(carriers_ppm, points=900, noise=0.01)
    recorder = Recorder(sample, spectrometer, tmp_path, np.random.default_rng(0))
    delays_s = [0.05, 0.2, 0.4, 0.8, 1.6, 4]
    lists = {"vdlist": "".join(f"{t}\n" for t in delays_s)}
    for entry in protocol.experiments:
        rows = [
            (sample.system.equilibrium, Vocabulary(protocol, lambda _, t=t: t).steps(entry.steps))
            for t in delays_s
        ]
        recorder.write([entry.expno], observed(entry.expno), rows, 1, lists=lists)
    assert_right(run_protocol(path, data=tmp_path), sample)


def assert_right(results, sample):
    misses, sigmas = errors(results, sample)
    assert results.status == 0
    assert (np.abs(misses) < 3.5 * sigmas).all()
    assert sigmas.max() < 0.02


@pytest.mark.parametrize("nucleus", ["13C", "29Si"])
def test_the_simulator_shows_only_the_size_of_gamma_as_a_console_does(nucleus):
    sample = Sample(SpinSystem(("X",), (nucleus,), (), np.array([35.0])), np.diag([0, 2, 2, 1.0]))
    console = Spectrometer(group_delay=0, noise=0, phase_deg=0, time_offset_s=0, sense=1)
    rows = [(sample.system.equilibrium, (Pulse(90, phase),)) for phase in (0, 90)]
    fids = console.acquire(sample, nucleus, rows, 1, np.zeros(2), np.random.default_rng(0))
    decay = np.exp((2j * np.pi * 35 - 2) * np.arange(console.points) / console.sweep_hz)
    assert fids == pytest.approx(np.outer([-1j, 1], decay) / 2, abs=1e-9)
