"""`nmrqpt run`."""

import os
import tempfile
from pathlib import Path

import click

from acquisition.cli.options import PATH, data_option, out_option
from acquisition.cli.summary import print_summary
from acquisition.cli.terminal import console, progress


@click.command("run")
@click.argument("protocol", type=PATH)
@data_option
@out_option
def command(protocol: Path, data: Path | None, out: Path | None) -> None:
    """Analyse the data of a protocol; write results and reports."""
    raise SystemExit(run_and_report(protocol, data, out))


def run_and_report(protocol: Path, data: Path | None, out: Path | None) -> int:
    """All of `nmrqpt run`. Returns its exit status."""
    if out is None:
        out = protocol.parent / "results"
        if protocol.is_file() and not _is_writable(out):
            out = Path("nmrqpt-results")
    with progress() as show:
        from acquisition.common.folder_lock import sole_writer
        from acquisition.pipeline.analysis import run_file
        from acquisition.protocol.load import load_protocol
        from acquisition.report.destination import Destination, protocol_inputs
        from acquisition.report.output import PendingReports, check_reports
        from acquisition.report.sections import Contents
        from acquisition.results.store import stored_report_names

        file = load_protocol(protocol)
        inputs = (protocol.parent / name for name in protocol_inputs(file.protocol))
        destination = Destination(out, (protocol, *inputs))
        destination.check_results()
        check_reports(file, destination)
        results = run_file(file, data, show)
        show("Writing the reports")
        # Nothing is written until all is rendered, so that an interruption changes nothing.
        pending = PendingReports(destination)
        templates = {
            report.file_name: str(protocol.parent / report.template)
            for report in file.protocol.reports
            if report.template
        }
        pending.render(Contents(results, show), results.summary.reports, templates)
        with sole_writer(out):  # so that the reports there are those of the results there
            earlier = stored_report_names(out)
            results.save(out)
            written = pending.write()
    print_summary(console(), results)
    errors = console(stderr=True)
    errors.print(f"\nWrote {', '.join(['results.json', *written])} in {out}", soft_wrap=True)
    if stale := _earlier_reports(out, earlier, [report.file for report in results.summary.reports]):
        errors.print(
            f"Left from an earlier run: {', '.join(stale)}. `nmrqpt report` makes new ones.",
            style="yellow",
            soft_wrap=True,
        )
    for failure in pending.failures:
        errors.print(
            f"{failure} The results are safe: `nmrqpt report` makes reports from them.",
            style="bold red",
            soft_wrap=True,
        )
    return 1 if pending.failures else results.status


def _earlier_reports(folder: Path, earlier: list[str], present: list[str]) -> list[str]:
    """Reports that now lie beside results that are not theirs."""
    usual = [f"report.{suffix}" for suffix in ("html", "pdf", "md", "csv")]
    names = dict.fromkeys(name for name in earlier + usual if name not in present)
    return [name for name in names if os.path.isfile(folder / name)]  # noqa: PTH113 (never raises)


def _is_writable(folder: Path) -> bool:
    """Only trying tells: network drives and Windows do not say."""
    try:
        with tempfile.TemporaryFile(dir=folder if folder.is_dir() else folder.parent):
            return True
    except OSError:
        return False
