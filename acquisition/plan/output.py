"""The files of a plan: programs, lists, experiments.json, protocol, set-up script and sheet."""

import json
from pathlib import Path
from textwrap import wrap

from jinja2 import Environment, PackageLoader, StrictUndefined, select_autoescape

from acquisition.bruker.channels import DECOUPLING_LEVELS, HARD_PULSES
from acquisition.common import limits
from acquisition.common.errors import InputError
from acquisition.common.expnos import ranges
from acquisition.common.files import read_text, write_files
from acquisition.plan import sheet
from acquisition.plan.experiments import LONGEST_PULSE, experiment
from acquisition.plan.pulse_program import UNTESTED
from acquisition.plan.record import FILE_NAME, record_text
from acquisition.plan.request import Request
from acquisition.plan.runs import Acquisition


def write_acquisition(
    acquisition: Acquisition, out: Path, record: Request | None = None, picture: bytes | None = None
) -> None:
    """Write all of the files, unless that would replace another plan or an edited file."""
    contents = {out / name: text for name, text in acquisition_files(acquisition, record).items()}
    for path, text in contents.items():
        if path.is_file() and read_text(path, limits.RESULTS_BYTES) != text:
            raise InputError(
                f"{path}: exists and differs from this plan's, and data may depend on it. "
                "Choose another folder with --out, or remove the old plan."
            )
    write_files({**contents, **({out / "spectrum.png": picture} if picture else {})})


def acquisition_files(acquisition: Acquisition, record: Request | None = None) -> dict[str, str]:
    """Name within the plan's folder → text. `record` is the request, to be kept for the trial."""
    runs = acquisition.runs
    entries, libraries = zip(*map(experiment, runs), strict=True)
    files = {"protocol.yaml": acquisition.protocol}
    files["experiments.json"] = json.dumps(entries, indent=1) + "\n"
    if record is not None:
        files[FILE_NAME] = record_text(record, runs)

    templates = Environment(
        loader=PackageLoader("acquisition.plan"),
        autoescape=select_autoescape(["html.jinja"]),
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters |= {"ranges": ranges, "clock": sheet.clock}
    values = {
        "acquisition": acquisition,
        "sheet": sheet,
        "untested": UNTESTED,
        "untested_lines": wrap(UNTESTED, 96),
        "hard_pulses": list(HARD_PULSES.values()),
        "decoupling_level": DECOUPLING_LEVELS[2],
        "longest_pulse": LONGEST_PULSE,
        "channels": {run.observed: list(run.routing) for run in runs},
        "trial": [run for run in runs if run.purpose == "calibration"],
    }
    for name in ("nmrqpt_setup.py", "sheet.html"):
        files[name] = templates.get_template(f"{name}.jinja").render(values)
    return files | {name: text for library in libraries for name, text in library.items()}
