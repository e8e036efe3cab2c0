"""Acquire everything that a protocol describes, and write it as Bruker folders."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from acquisition.bruker.writer import Value, write_experiment
from acquisition.checks import KINDS
from acquisition.checks.kind import Timing
from acquisition.dataset.survey import grid_rows
from acquisition.physics.dynamics import Dynamics
from acquisition.physics.sequence import Delay, Steps, on_spins, relaxation_delay
from acquisition.physics.spins import GYROMAGNETIC_MHZ_PER_T
from acquisition.protocol.load import ProtocolFile
from acquisition.protocol.physics import readout_sequences
from acquisition.protocol.schema import Check
from acquisition.simulator.sample import Sample
from acquisition.simulator.spectrometer import Spectrometer
from nmrqpt.arrays import Array
from nmrqpt.bases import pauli_names

_COUNTS = 30_000
_INPUT_SIZE = 0.7
_INPUT_ERROR = 0.1
_REFERENCE_SCANS = 4
_CHECK_ROWS = 12


def simulate(
    file: ProtocolFile, sample: Sample, spectrometer: Spectrometer, folder: Path, seed: int = 0
) -> None:
    """Write the reference, the tomography and the checks of a protocol into `folder`.

    With several nuclei, `reference` and `expnos` are shared out between them in turn.
    """
    plan, system = file.protocol.tomography, sample.system
    run = _Run(sample, spectrometer, folder, np.random.default_rng(seed))
    readouts = readout_sequences(file)
    inputs = run.prepared(plan.inputs)
    grid = grid_rows(plan)
    rows = [
        (inputs[k], relaxation_delay(plan.delays[m], plan.refocus) + readouts[r])
        for m, k, r in zip(*np.unravel_index(np.argsort(grid, axis=None), grid.shape), strict=True)
    ]
    references, series = (
        np.array_split(e, len(system.channels)) for e in (plan.reference, plan.expnos)
    )
    for nucleus, reference, expnos in zip(system.channels, references, series, strict=True):
        rested = [(run.rested, steps) for steps in readouts]
        run.write(reference, nucleus, rested, _REFERENCE_SCANS * spectrometer.scans)
        run.write(expnos, nucleus, rows, spectrometer.scans, drifts=True)
    for check in file.protocol.checks:
        simulate_check(check, sample, spectrometer, folder, run.rng)


def simulate_check(
    check: Check, sample: Sample, spectrometer: Spectrometer, folder: Path, rng: np.random.Generator
) -> None:
    """Write one check, observing the first nucleus, with times that span its relaxation."""
    run = _Run(sample, spectrometer, folder, rng)
    names = sample.system.names
    index = pauli_names(len(names)).index
    longitudinal, transverse = (index(axis.ljust(len(names), "I")) for axis in "ZX")
    spacing = np.linspace(0.02, 1, _CHECK_ROWS) ** 2
    parameters: dict[str, Value]
    if check.kind == "cpmg":
        echo_s = 2 * spectrometer.echo_delay_s
        values = 2 * np.ceil(1.25 * spacing / sample.relaxation[transverse, transverse] / echo_s)
        parameters, lists = {"PULPROG": "cpmg"}, {"vclist": "".join(f"{n:.0f}\n" for n in values)}
    else:
        values = np.round(6 * spacing / sample.relaxation[longitudinal, longitudinal], 3)
        parameters, lists = {"PULPROG": "t1ir"}, {"vdlist": "".join(f"{t:g}\n" for t in values)}
    nucleus, timing = sample.system.nuclei[0], Timing(spectrometer.echo_delay_s)
    sequences = (KINDS[check.kind].sequence(check, names, value, timing) for value in values)
    rows = [(run.rested, on_spins(steps, sample.system.spins_of(nucleus))) for steps in sequences]
    run.write([check.expno], nucleus, rows, spectrometer.scans, False, parameters, lists)


@dataclass(frozen=True, eq=False)
class _Run:
    sample: Sample
    spectrometer: Spectrometer
    folder: Path
    rng: np.random.Generator

    @property
    def rested(self) -> Array:
        """The state that the recycle delay reaches from saturation."""
        console = self.spectrometer
        rest = Delay(console.recycle_s + console.points / console.sweep_hz)
        return Dynamics(self.sample.system, self.sample.relaxation).propagator([rest])[:, 0]

    def prepared(self, inputs: Sequence[str]) -> list[Array]:
        """The product operators of those names, imperfectly. The identity is equilibrium.

        Other names stand for equilibrium, then a random orthogonal set.
        """
        names = pauli_names(len(self.sample.system))
        size = len(names) - 1
        if set(inputs) <= set(names):
            wanted, places = np.eye(size), [names.index(name) for name in inputs]
        else:
            wanted = np.linalg.qr(self.rng.standard_normal((size, size))).Q
            places = [k % len(names) for k in range(len(inputs))]
        errors = self.rng.normal(0, _INPUT_ERROR / np.sqrt(size), (len(inputs), size))
        return [
            np.append(1, _INPUT_SIZE * (wanted[place - 1] + error)) if place else self.rested
            for place, error in zip(places, errors, strict=True)
        ]

    def write(
        self,
        expnos: Sequence[int] | Array,
        nucleus: str,
        rows: Sequence[tuple[Array, Steps]],
        scans: int,
        drifts: bool = False,
        parameters: Mapping[str, Value] | None = None,
        lists: Mapping[str, str] | None = None,
    ) -> None:
        console = self.spectrometer
        progress = np.linspace(0, drifts, len(rows))
        fids = console.acquire(self.sample, nucleus, rows, scans, progress, self.rng)
        base_mhz, carrier_ppm = console.base_mhz(nucleus), console.carriers_ppm[nucleus]
        delays = np.zeros(64)
        delays[[1, 20]] = console.recycle_s, console.echo_delay_s
        common: dict[str, Value] = {
            "BF1": base_mhz,
            "O1": base_mhz * carrier_ppm,
            "SFO1": base_mhz * (1 + carrier_ppm * 1e-6),
            "NUC1": nucleus,
            "SW_h": console.sweep_hz,
            "DIGMOD": int(console.group_delay > 0),
            "DSPFVS": 20,
            "GRPDLY": console.group_delay,
            "NS": scans,
            "RG": round(32 * GYROMAGNETIC_MHZ_PER_T["1H"] / abs(GYROMAGNETIC_MHZ_PER_T[nucleus])),
            "TE": 300,
            "D": delays.tolist(),
            "P": [0] * 64,
            "PULPROG": "qpt",
        }
        for expno, part in zip(expnos, np.array_split(fids, len(expnos)), strict=True):
            counts = (part[0] if len(part) == 1 else part) * scans * _COUNTS
            write_experiment(
                self.folder / str(expno),
                counts,
                {**common, **(parameters or {})},
                console.storage,
                lists,
            )
