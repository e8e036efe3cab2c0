"""`nmrqpt report`."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import click

from acquisition.cli.options import PATH
from acquisition.cli.terminal import console, progress
from acquisition.common import limits
from acquisition.common.errors import InputError
from acquisition.common.files import read_text

if TYPE_CHECKING:
    from acquisition.results.model import ReportRequest, Summary


@click.command("report")
@click.argument("results_dir", type=PATH)
@click.option(
    "--format",
    "formats",
    type=click.Choice(["html", "pdf", "markdown", "md", "csv"], case_sensitive=False),
    multiple=True,
    help="Repeat for several. Default: by the name of the file or template, else html.",
)
@click.option(
    "--sections",
    metavar="A,B",
    help="In order, from: summary, mechanisms, spectra, calibration, states, gates, decays, "
    "relaxation, estimates, lindblads, processes, checks, provenance. Default: those that the run "
    "measured, without estimates.",
)
@click.option("--template", type=PATH, metavar="FILE", help="Jinja2, for html or markdown.")
@click.option("--file", metavar="NAME", help="Inside the output folder. Default: report.html, ...")
@click.option(
    "--figures",
    type=click.Choice(["svg", "pdf"], case_sensitive=False),
    help="Save each panel of the sections as a vector file, in figures/.",
)
@click.option("--out", type=PATH, metavar="DIR", help="Default: RESULTS_DIR.")
def command(
    results_dir: Path,
    formats: tuple[str, ...],
    sections: str | None,
    template: Path | None,
    file: str | None,
    figures: str | None,
    out: Path | None,
) -> None:
    """Write reports again from stored results, without the raw data.

    With no option but --out, those that the protocol asked for.
    """
    with progress() as show:
        from acquisition.report.destination import Destination
        from acquisition.report.output import PendingReports
        from acquisition.report.sections import Contents
        from acquisition.results.store import load_results

        results = load_results(results_dir)
        home = results_dir.parent if results_dir.is_file() else results_dir
        folder, summary = out or home, results.summary
        inputs = [place / name for name in _input_names(summary) for place in _near(home, folder)]
        destination = Destination(folder, (*inputs, *filter(None, [template])))
        if formats or sections is not None or template or file is not None or figures:
            requests, place = _requests(formats, sections, template, file), "--file"
        else:
            requests, place = summary.reports, f"{home / 'results.json'}: reports"
        if not requests:
            raise InputError(f"{home}: its protocol asked for no report. Give --format html.")
        for request in requests:
            destination.path(request.file, place)
        pending = PendingReports(destination)
        names = {request.file: str(template) for request in requests if template}
        contents = Contents(results, show)
        if formats or template or file is not None or not figures:
            pending.render(contents, requests, names)
        if figures:
            pending.render_figures(contents, requests[0].sections, figures)
        written = pending.write()
    if not written:
        raise InputError("\n".join(pending.failures))
    errors = console(stderr=True)
    errors.print(f"Wrote {', '.join(written)} in {folder}", soft_wrap=True)
    failed = ["This run failed; the report says why."] if results.status else []
    for message in pending.failures + failed:
        errors.print(message, style="bold red", soft_wrap=True)
    raise SystemExit(1 if pending.failures else results.status)


def _requests(
    formats: tuple[str, ...], sections: str | None, template: Path | None, file: str | None
) -> list["ReportRequest"]:
    """The options, held to the same rules as a protocol's reports."""
    from pydantic import ValidationError

    from acquisition.protocol.schema import SUFFIXES, Report
    from acquisition.report.destination import first_fault
    from acquisition.results.model import ReportRequest

    suffixes = Path(file or "").suffixes[-1:] + (template.suffixes[::-1] if template else [])
    meant = next((SUFFIXES[s.lower()] for s in suffixes if s.lower() in SUFFIXES), "html")
    if file is not None and len(formats) > 1:
        raise InputError("--file: names one file. Give it one --format.")
    if template and {"pdf", "csv"} & set(formats or [meant]):
        raise InputError(
            "--template: only html and markdown take one. Choose either with --format."
        )
    text = read_text(template, limits.PROTOCOL_BYTES) if template else None
    names = None if sections is None else sections.replace(",", " ").split()
    try:
        reports = [
            Report.model_validate({"format": kind, "file": file, "sections": names})
            for kind in formats or [meant]
        ]
    except ValidationError as error:
        option = next(iter(error.errors()[0]["loc"]), "file")
        raise InputError(f"--{option}: {first_fault(error)}.") from None
    return [
        ReportRequest(format=r.format, file=r.file_name, sections=r.sections, template=text)
        for r in reports
    ]


def _input_names(summary: "Summary") -> list[str]:
    """The run's input files, relative to its protocol."""
    from acquisition.protocol.load import parse_protocol
    from acquisition.report.destination import protocol_inputs

    origin = summary.provenance
    names = [origin.protocol_file, *origin.sha256]
    with suppress(InputError):  # the stored protocol may be of another release
        file = parse_protocol(origin.protocol_text, Path(origin.protocol_file))
        names += protocol_inputs(file.protocol)
    return names


def _near(*folders: Path) -> set[Path]:
    """Where the protocol may lie: the results do not record that, since folders get moved."""
    return {place for folder in folders for place in (folder, folder.absolute().parent)}
