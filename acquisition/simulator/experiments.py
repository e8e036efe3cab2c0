"""Acquire everything that a protocol describes, and write it as Bruker folders."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from acquisition.bruker.channels import HARD_PULSES
from acquisition.bruker.writer import Value, write_experiment
from acquisition.checks import KINDS
from acquisition.checks.kind import Timing
from acquisition.dataset.rows import grid_rows
from acquisition.physics.dynamics import Dynamics
from acquisition.physics.sequence import (
    Delay,
    Steps,
    on_spins,
    relaxation_delay,
    with_hard_pulses,
)
from acquisition.physics.spins import GYROMAGNETIC_MHZ_PER_T
from acquisition.plan.experiments import experiment
from acquisition.plan.runs import Run, as_run
from acquisition.protocol.load import ProtocolFile
from acquisition.protocol.physics import Vocabulary, readout_sequences
from acquisition.protocol.schema import Check, Tomography, singly
from acquisition.simulator.sample import Sample
from acquisition.simulator.spectrometer import Spectrometer
from nmrqpt.arrays import Array
from nmrqpt.bases import pauli_names

_COUNTS = 30_000
_INPUT_SIZE = 0.7
_INPUT_ERROR = 0.1
_REFERENCE_SCANS = 4
_CHECK_ROWS = 12
_WATTS = 20.0  # of every hard pulse
# Any date would do, in Unix seconds; a fixed one keeps the files the same from run to run.
_FIRST_DATE = 1_767_258_000


def simulate(
    file: ProtocolFile, sample: Sample, spectrometer: Spectrometer, folder: Path, seed: int = 0
) -> None:
    """Write the reference, the tomography and the checks of a protocol into `folder`.

    With several nuclei, `reference` and `expnos` are shared out between them in turn.
    """
    run = Recorder(sample, spectrometer, folder, np.random.default_rng(seed))
    if file.protocol.tomography:
        _simulate_grid(file, file.protocol.tomography, run)
    for _, check in singly(file.protocol.checks):
        simulate_check(file, check, run)


def simulate_plan(runs: Sequence[Run], recorder: "Recorder") -> None:
    """Write the EXPNOs of a plan, each with its own carriers, sweep, program and lists."""
    sample, usual = recorder.sample, recorder.spectrometer
    system, clock_s = sample.system, _FIRST_DATE
    for run in runs:
        began_s, clock_s = clock_s, clock_s + round(run.duration_s)
        console = replace(
            usual,
            carriers_ppm=run.carriers_ppm,
            sweep_hz=run.sweep_hz,
            points=run.td // 2,
        )
        values_hz = system.values_hz.copy()
        for k, nucleus in enumerate(system.nuclei):
            moved_ppm = usual.carriers_ppm[nucleus] - run.carriers_ppm[nucleus]
            values_hz[k] += moved_ppm * usual.base_mhz(nucleus)
        here = replace(
            recorder,
            sample=replace(sample, system=system.with_values(values_hz)),
            spectrometer=console,
        )
        p90_s = [1e-6 * run.p90_us[nucleus] for nucleus in run.nuclei]
        parameters, files = _as_stored(run)
        here.write(
            [run.expno],
            run.observed,
            [(system.equilibrium, with_hard_pulses(as_run(row), p90_s)) for row in run.rows],
            run.scans,
            parameters=parameters | {"DATE_START": began_s, "DATE": clock_s},
            lists=files,
        )


def _as_stored(run: Run) -> tuple[dict[str, Value], dict[str, str]]:
    """The parameters that a run's program needs, as acqus has them; and its program and lists."""
    entry, files = experiment(run)
    given = dict(entry["parameters"])
    for nucleus in run.channels:
        channel = run.routing[nucleus]
        given |= {f"P {HARD_PULSES[channel]}": run.p90_us[nucleus], f"PLW {channel}": _WATTS}
    parameters: dict[str, Value] = {
        name: [given.get(f"{name} {n}", "" if name == "GPNAM" else 0) for n in range(64)]
        for name in ("P", "D", "L", "PLW", "CNST", "GPZ", "GPNAM")
    }
    parameters |= {n: given[n] for n in ("PULPROG", "VDLIST", "VCLIST", "DS") if n in given}
    stored = {"pp": "pulseprogram", "vd": "vdlist", "vc": "vclist"}
    return parameters, {stored[path.split("/")[0]]: text for path, text in files.items()}


def _simulate_grid(file: ProtocolFile, plan: Tomography, run: "Recorder") -> None:
    system, spectrometer, readouts = run.sample.system, run.spectrometer, readout_sequences(file)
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


def simulate_check(file: ProtocolFile, check: Check, run: "Recorder") -> None:
    """Write one check, observing the first nucleus, with times that span its relaxation."""
    sample, spectrometer, words = run.sample, run.spectrometer, Vocabulary(file.protocol)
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
    sequences = (KINDS[check.kind].sequence(check, words, value, timing) for value in values)
    rows = [(run.rested, on_spins(steps, sample.system.spins_of(nucleus))) for steps in sequences]
    run.write([check.expno], nucleus, rows, spectrometer.scans, False, parameters, lists)


@dataclass(frozen=True, eq=False)
class Recorder:
    """A sample in a spectrometer, and the folder that its EXPNOs go to."""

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
        """Acquire (state, sequence) rows, shared out over `expnos`, with these files of lists."""
        console = self.spectrometer
        progress = np.linspace(0, drifts, len(rows))
        fids = console.acquire(self.sample, nucleus, rows, scans, progress, self.rng)
        delays = np.zeros(64)
        delays[[1, 20]] = console.recycle_s, console.echo_delay_s
        common: dict[str, Value] = {
            "SW_h": console.sweep_hz,
            "DIGMOD": int(console.group_delay > 0),
            "DSPFVS": 20,
            "GRPDLY": console.group_delay,
            "NS": scans,
            "RG": round(32 * GYROMAGNETIC_MHZ_PER_T["1H"] / abs(GYROMAGNETIC_MHZ_PER_T[nucleus])),
            "TE": 300,
            "SOLVENT": console.solvent,
            "D": delays.tolist(),
            "P": [0.0] * 64,
            "PULPROG": "qpt",
        }
        channels = dict.fromkeys((nucleus, *self.sample.system.channels))
        for number, kind in enumerate(channels, 1):
            base_mhz, carrier_ppm = console.base_mhz(kind), console.carriers_ppm[kind]
            common |= {
                f"BF{number}": base_mhz,
                f"O{number}": base_mhz * carrier_ppm,
                f"SFO{number}": base_mhz * (1 + carrier_ppm * 1e-6),
                f"NUC{number}": kind,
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
