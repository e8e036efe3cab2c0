"""The data of `nmrqpt demo --gates`: a Bell state and a CNOT of ¹³C-chloroform, made by pulses."""

from pathlib import Path

import numpy as np

from acquisition.physics import redfield
from acquisition.physics.sequence import Delay, Pulse, Steps
from acquisition.protocol.load import ProtocolFile
from acquisition.protocol.physics import readout_sequences, spin_system
from acquisition.simulator.experiments import Recorder
from acquisition.simulator.sample import Sample
from acquisition.simulator.spectrometer import Spectrometer
from nmrqpt.bases import pauli_names

# The faults that the analysis should find: 1/2J is 2.381 ms, and carbon is off resonance.
WAIT_S, OFFSETS_HZ = 2.55e-3, {"1H": 0.0, "13C": 7.0}
_PROTON, _CARBON = 0, 1


def simulate_gates(file: ProtocolFile, folder: Path) -> None:
    """Write the EXPNOs of the shipped protocol `gates`."""
    plan, spins = file.protocol.tomography, file.protocol.spins.values()
    assert plan is not None
    system = spin_system(file.protocol, lambda nucleus, ppm: OFFSETS_HZ[nucleus])
    relaxation = redfield.random_fields(system.nuclei, [0.15, 0.1]) + redfield.dephasing([0.7, 4])
    base_mhz = Spectrometer().base_mhz
    console = Spectrometer(
        {s.nucleus: s.shift - OFFSETS_HZ[s.nucleus] / base_mhz(s.nucleus) for s in spins},
        recycle_s=80,
        noise=0.01,
        jitter=0.001,
        sense=1,
        b1_sigma=0.02,
    )
    run = Recorder(Sample(system, relaxation), console, folder, np.random.default_rng(0))
    cnot = (_turn(_CARBON, 90), Delay(WAIT_S), _turn(_CARBON, 0), *_z(_PROTON, 1), *_z(_CARBON, -1))
    pseudo_pure = 0.4 * np.isin(pauli_names(2), ["IZ", "ZI", "ZZ"]) + np.eye(16)[0]
    inputs, readouts = run.prepared(plan.inputs), readout_sequences(file)
    for expnos, states, steps in (
        (plan.reference, [run.rested], ()),
        (plan.expnos, inputs, ()),
        (plan.states[0].expnos, [pseudo_pure], (_turn(_PROTON, 90), *cnot)),
        (plan.gates[0].expnos, inputs, cnot),
    ):
        rows = [(state, (*steps, *readout)) for state in states for readout in readouts]
        for expno, nucleus in zip(expnos, system.channels, strict=True):
            run.write([expno], nucleus, rows, console.scans)


def _turn(spin: int, phase_deg: float) -> Pulse:
    return Pulse(90, phase_deg, (spin,))


def _z(spin: int, sign: int) -> Steps:
    """±90° about z, as a composite pulse."""
    return _turn(spin, 180), _turn(spin, 90 * sign), _turn(spin, 0)
