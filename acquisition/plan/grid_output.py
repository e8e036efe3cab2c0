"""The files of a plan: programs, lists, protocol, set-up script and sheet."""

import hashlib
from collections.abc import Iterator
from pathlib import Path
from textwrap import wrap

from jinja2 import Environment, PackageLoader, StrictUndefined, select_autoescape

from acquisition.common import limits
from acquisition.common.errors import InputError
from acquisition.common.expnos import ranges
from acquisition.common.files import read_text, write_files
from acquisition.physics.sequence import Delay, Gradient, Pulse, Steps
from acquisition.plan import checks, programs, summary
from acquisition.plan.design import Plan, Run

_AXES = {0: "x", 90: "y", 180: "-x", 270: "-y"}


def write_plan(plan: Plan, out: Path) -> None:
    """Write all of the files, unless that would replace another plan or an edited file."""
    contents = {out / name: text for name, text in plan_files(plan).items()}
    for path, text in contents.items():
        if path.is_file() and read_text(path, limits.PROTOCOL_BYTES) != text:
            raise InputError(
                f"{path}: exists and differs from this plan's, and data may depend on it. "
                "Choose another folder with --out, or remove the old plan."
            )
    write_files(contents)


def plan_files(plan: Plan) -> dict[str, str]:
    """Name within the plan's folder → text."""
    library = {("pp", program): text for program, text in plan.programs.items()}
    for run in plan.runs:
        # Lists have no comments, so they alone cannot carry the warning about first use.
        if run.delays_s:
            library["vd", run.program] = "".join(f"{_decimal(t)}s\n" for t in run.delays_s)
        if run.counts:
            library["vc", run.program] = "".join(f"{count}\n" for count in run.counts)
    # TopSpin has one library for all users. With names that follow from the contents, setting up
    # a second plan cannot change the programs of one that is still in the queue.
    prefix = f"qpt{hashlib.sha256(repr(library).encode()).hexdigest()[:6]}_"
    listed = {f"{kind}/{prefix}{name}": text for (kind, name), text in library.items()}

    templates = Environment(
        loader=PackageLoader("acquisition.plan"),
        autoescape=select_autoescape(["html.jinja"]),
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters |= {"steps": _protocol_steps, "decimal": _decimal, "ranges": ranges}
    values = {
        "plan": plan,
        "request": plan.request,
        "summary": summary,
        "prefix": prefix,
        "untested": programs.UNTESTED,
        "untested_lines": wrap(programs.UNTESTED, 96),
        "library": list(listed),
        "common": dict(_common_parameters(plan)),
        "experiments": [(r.expno, r.carrier_ppm, _own_parameters(r, prefix)) for r in plan.runs],
        "inversion": checks.INVERSION,
        "selective_inversion": checks.selective_inversion(plan.request),
    }
    names = {
        "protocol.yaml": "protocol.yaml",
        "nmrqpt_setup.py": "grid_setup.py",
        "sheet.html": "grid_sheet.html",
    }
    return {
        n: templates.get_template(f"{t}.jinja").render(values) for n, t in names.items()
    } | listed


def _common_parameters(plan: Plan) -> Iterator[tuple[str, float | str]]:
    yield from (("TD", plan.td), ("DS", 0), ("D 1", plan.request.d1_s))
    yield from (("P 16", programs.P16_US), ("D 16", programs.D16_S))
    for number, percent in programs.GRADIENTS_PERCENT.items():
        yield f"GPZ {number}", percent
        yield f"GPNAM {number}", programs.GRADIENT_SHAPE


def _own_parameters(run: Run, prefix: str) -> dict[str, float | str]:
    name = prefix + run.program
    lists = {"VDLIST": run.delays_s, "VCLIST": run.counts}
    return {
        "PULPROG": name,
        "1 TD": len(run.row_times_s),
        "NS": run.scans,
        **{parameter: name for parameter, entries in lists.items() if entries},
        **run.parameters,
    }


def _protocol_steps(steps: Steps) -> str:
    words = []
    for step in steps:
        match step:
            case Pulse():
                phase = _AXES.get(round(step.phase_deg), f"{step.phase_deg:g} deg")
                words.append(f"{{pulse: {step.angle_deg:g}, phase: {phase}}}")
            case Delay():
                words.append(f"{{delay: {_decimal(step.seconds * 1e3)} ms}}")
            case Gradient():
                # The protocol's gradient takes no time, and the real one does.
                words.append(f"{{gradient: true}}, {{delay: {programs.GRADIENT_S * 1e3:g} ms}}")
    return f"[{', '.join(words)}]"


def _decimal(value: float) -> str:
    """Without an exponent, which TopSpin's lists may not accept."""
    return f"{value:.9f}".rstrip("0").rstrip(".")
