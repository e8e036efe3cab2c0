"""The protocol.yaml of a plan, and its hand-over to the spectrometer."""

import json
from collections.abc import Iterator, Sequence
from textwrap import wrap

from acquisition.common.expnos import ranges
from acquisition.physics.sequence import Delay, Gradient, Pulse, Repeat, Step, Steps
from acquisition.plan import summary
from acquisition.plan.checks import Check
from acquisition.plan.design import Plan
from acquisition.plan.evolutions import refocusing
from acquisition.plan.experiments import experiment
from acquisition.plan.grid import Grid
from acquisition.plan.pulse_program import UNTESTED
from acquisition.plan.runs import Acquisition, Run, as_run

_AXES = {90.0: "y", 180.0: "-x", 270.0: "-y"}


def acquisition_of(plan: Plan) -> Acquisition:
    """All that the spectrometer and its operator are given."""
    request = plan.request
    return Acquisition(
        title=summary.title(request),
        runs=plan.runs,
        mhz={nucleus: request.mhz_of(nucleus) for nucleus in request.channels},
        duty_limit=request.duty_cycle,
        protocol=protocol_text(plan),
        facts=tuple(summary.facts(plan)),
        warnings=summary.warnings(plan),
    )


def protocol_text(plan: Plan) -> str:
    """A protocol that names the EXPNOs, whose stored pulse programs say the rest."""
    request, names = plan.request, plan.request.names
    fitted = [run.expno for run in plan.runs if run.purpose in ("calibration", "driven")]
    lines = [
        "# Written by nmrqpt plan.",
        *(f"# {line}" for line in wrap(UNTESTED, 96)),
        "# On first use, run `nmrqpt validate` on this file once the first EXPNOs are in.",
        "protocol: 1",
        f"title: {json.dumps(summary.title(request))}",
        "spins:",
        *(
            f"  {_quoted(name)}: {{nucleus: {nucleus}, shift: {_decimal(shift)} ppm}}"
            for name, nucleus, shift in zip(names, request.nuclei, request.shifts_ppm, strict=True)
        ),
    ]
    sections = {
        "groups": [
            f"  {name}: {{nucleus: {request.nuclei[0]}, shift: {_decimal(ppm)} ppm, count: {n}}}"
            for name, (ppm, n) in zip(request.neighbour_names, request.neighbours, strict=True)
        ],
        "couplings": [
            f"  - {{spins: {_spins(names, pair)}, j: {_decimal(j_hz)} Hz}}"
            for pair, j_hz in request.pairs.items()
            if j_hz
        ],
        "tomography": list(_tomography(plan.grid, plan.runs, names)) if plan.grid else [],
        "experiments": [f"  - expno: [{ranges(fitted)}]"],
        "checks": list(map(_check, plan.checks)),
        "programs": _programs(plan.runs),
    }
    for key, section in sections.items():
        if section:
            lines += [f"{key}:", *section]
    return "\n".join(lines) + "\n"


def _programs(runs: Sequence[Run]) -> list[str]:
    """The part of each PULPROG that follows from the program's text, five to a line."""
    names = [experiment(run)[0]["parameters"]["PULPROG"].partition("_")[0] for run in runs]
    text = ", ".join(f"{run.expno}:~{name}" for run, name in zip(runs, names, strict=True))
    return [f"  {line.replace('~', ' ')}" for line in wrap(f"{{{text}}}", 98)]


def _spins(names: Sequence[str], spins: Sequence[int]) -> str:
    return f"[{', '.join(_quoted(names[k]) for k in spins)}]"


def _steps(steps: Steps, names: Sequence[str]) -> str:
    """A readout of the grid, as YAML."""
    return f"[{', '.join(_step(step, names) for step in as_run(steps))}]"


def _step(step: Step, names: Sequence[str]) -> str:
    if isinstance(step, Delay):
        return f"{{delay: {_time(step.seconds)}}}"
    if isinstance(step, Gradient):
        return "{gradient: true}"
    if isinstance(step, Repeat):
        return (
            f"{{repeat: {step.count}, steps: [{', '.join(_step(s, names) for s in step.steps)}]}}"
        )
    assert isinstance(step, Pulse) and not step.low_power, f"a grid has no step like {step}"
    keys = [f"pulse: {_decimal(step.angle_deg)}"]
    if step.phase_deg:
        keys.append(f"phase: {_AXES.get(step.phase_deg, f'{step.phase_deg:g} deg')}")
    if step.spins is not None:
        keys.append(f"spins: {_spins(names, step.spins)}")
    return f"{{{', '.join(keys)}}}"


def _tomography(grid: Grid, runs: Sequence[Run], names: Sequence[str]) -> Iterator[str]:
    yield f"  delays: [{', '.join(f'{_decimal(t)} s' for t in grid.delays_s)}]"
    yield f"  refocus: {str(grid.refocus).lower()}"
    if grid.refocus:
        yield f"  refocusing: {_steps(refocusing(), names)}"
    yield "  hard_pulses: true"
    yield f"  inputs: [{', '.join(f'in{k + 1}' for k in range(len(grid.inputs)))}]"
    yield "  readouts:"
    for index, readout in enumerate(grid.readouts):
        yield f"    - {{name: r{index + 1}, steps: {_steps(readout, names)}}}"
    yield "  order: [input, delay, readout]"
    for key, purpose in (("expnos", "grid"), ("reference", "reference")):
        yield f"  {key}: [{ranges(run.expno for run in runs if run.purpose == purpose)}]"


def _check(check: Check) -> str:
    inverted = f", inverted: {_quoted(check.inverted)}" if check.inverted else ""
    return f"  - {{kind: {check.kind}, expno: {check.run.expno}{inverted}}}"


def _quoted(name: str) -> str:
    """Older YAML readers take a bare N for `no`."""
    return '"N"' if name == "N" else name


def _time(seconds: float) -> str:
    for unit, size in (("us", 1e-6), ("ms", 1e-3)):
        if seconds < 1000 * size and seconds < 0.1:
            return f"{_decimal(seconds / size)} {unit}"
    return f"{_decimal(seconds)} s"


def _decimal(value: float) -> str:
    return f"{value:.7f}".rstrip("0").rstrip(".")
