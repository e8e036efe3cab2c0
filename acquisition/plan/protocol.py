"""The protocol.yaml of a plan, and its hand-over to the spectrometer."""

import json
from collections.abc import Iterator, Mapping, Sequence
from textwrap import wrap

from acquisition.common.expnos import ranges
from acquisition.physics.sequence import Delay, Gradient, Lock, Pulse, Repeat, Step, Steps
from acquisition.plan import summary
from acquisition.plan.checks import Check
from acquisition.plan.design import Plan
from acquisition.plan.evolutions import refocusing
from acquisition.plan.grid import Grid
from acquisition.plan.pulse_program import UNTESTED
from acquisition.plan.runs import Acquisition, Run, as_run

_AXES = {90.0: "y", 180.0: "-x", 270.0: "-y"}
_START = ("    start: saturated", "    hard_pulses: true")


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
    """A protocol that describes every row as its pulse program runs it."""
    request, names = plan.request, plan.request.names
    words = _Words(names, plan.sequences)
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
        "couplings": [
            f"  - {{spins: {words.spins(pair)}, j: {_decimal(j_hz)} Hz}}"
            for pair, j_hz in request.pairs.items()
            if j_hz
        ],
        "tomography": list(_tomography(plan.grid, plan.runs, words)) if plan.grid else [],
        "checks": [line for check in plan.checks for line in _check(check, words)],
        "experiments": [
            line
            for run in plan.runs
            if run.purpose in ("calibration", "driven")
            for line in _experiment(run, words)
        ],
    }
    sections["sequences"] = list(words.definitions())
    for key, section in sections.items():
        if section:
            lines += [f"{key}:", *section]
    return "\n".join(lines) + "\n"


class _Words:
    """Steps as YAML, with a sequence's name in place of its steps wherever they occur."""

    def __init__(self, names: Sequence[str], sequences: Mapping[Steps, str]) -> None:
        self._names = names
        named = {as_run(steps): name for steps, name in sequences.items() if len(steps) > 1}
        self._sequences = dict(sorted(named.items(), key=lambda item: -len(item[0])))
        self._used: dict[Steps, str] = {}

    def spins(self, spins: Sequence[int]) -> str:
        return f"[{', '.join(_quoted(self._names[k]) for k in spins)}]"

    def steps(self, steps: Steps, listed: int | None = None) -> str:
        """listed: the index of the step that takes its delay or count from the EXPNO's list."""
        words, at = [], 0
        while at < len(steps):
            end = listed if listed is not None and at <= listed else len(steps)
            known = next((s for s in self._sequences if s == steps[at : min(at + len(s), end)]), ())
            if known:
                words.append(self._name(known))
            else:
                words.append(self._step(steps[at], at == listed))
            at += len(known) or 1
        return f"[{', '.join(words)}]"

    def definitions(self) -> Iterator[str]:
        """The sequences that have been used."""
        for steps, name in sorted(self._used.items(), key=lambda item: self._sequences[item[0]]):
            text = f"  {name}: [{', '.join(self._step(step) for step in steps)}]"
            # Lines break between steps only.
            for line in wrap(
                text.replace(" ", "~").replace("},~{", "}, {"), 100, subsequent_indent="    "
            ):
                yield line.replace("~", " ")

    def _name(self, steps: Steps) -> str:
        if steps not in self._used:
            pattern = self._sequences[steps]
            number = 1 + sum(self._sequences[other] == pattern for other in self._used)
            self._used[steps] = pattern.replace("#", str(number))
        return self._used[steps]

    def _step(self, step: Step, listed: bool = False) -> str:
        match step:
            case Delay():
                return f"{{delay: {'vdlist' if listed else _time(step.seconds)}}}"
            case Gradient():
                return "{gradient: true}"
            case Repeat():
                count = "vclist" if listed else step.count
                return f"{{repeat: {count}, steps: {self.steps(step.steps)}}}"
            case Lock():
                keys = [f"lock: {_decimal(step.field_hz)} Hz", f"length: {_time(step.seconds)}"]
            case Pulse():
                keys = [f"pulse: {_decimal(step.angle_deg)}"]
                if step.low_power:
                    keys += [f"length: {_time(step.length_s)}", "low_power: true"]
            case _:
                raise ValueError(f"a plan has no step like {step}")
        if step.phase_deg:
            keys.append(f"phase: {_AXES.get(step.phase_deg, f'{step.phase_deg:g} deg')}")
        if step.spins is not None:
            keys.append(f"spins: {self.spins(step.spins)}")
        return f"{{{', '.join(keys)}}}"


def _tomography(grid: Grid, runs: Sequence[Run], words: _Words) -> Iterator[str]:
    yield f"  delays: [{', '.join(f'{_decimal(t)} s' for t in grid.delays_s)}]"
    yield f"  refocus: {str(grid.refocus).lower()}"
    if grid.refocus:
        yield f"  refocusing: {words.steps(as_run(refocusing()))}"
    yield "  hard_pulses: true"
    yield f"  inputs: [{', '.join(f'in{k + 1}' for k in range(len(grid.inputs)))}]"
    yield "  readouts:"
    for index, readout in enumerate(grid.readouts):
        yield f"    - {{name: r{index + 1}, steps: {words.steps(as_run(readout))}}}"
    yield "  order: [input, delay, readout]"
    for key, purpose in (("expnos", "grid"), ("reference", "reference")):
        yield f"  {key}: [{ranges(run.expno for run in runs if run.purpose == purpose)}]"


def _check(check: Check, words: _Words) -> Iterator[str]:
    first, last = (as_run(check.run.rows[k]) for k in (0, -1))
    listed = next(k for k, step in enumerate(first) if step != last[k])
    yield f"  - kind: {check.kind}"
    yield f"    expno: {check.run.expno}"
    if check.inverted:
        yield f"    inverted: {check.inverted}  # this EXPNO has its carrier on that spin"
    yield from _START
    yield f"    steps: {words.steps(first, listed)}"


def _experiment(run: Run, words: _Words) -> Iterator[str]:
    carriers = ", ".join(f"{nucleus} {ppm:g} ppm" for nucleus, ppm in run.carriers_ppm.items())
    yield f"  - expno: {run.expno}  # {run.title}; observes {run.observed}; carrier {carriers}"
    yield from _START
    yield "    row_steps:"
    yield from (f"      - {words.steps(as_run(row))}" for row in run.rows)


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
