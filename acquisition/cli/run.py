"""`nmrqpt run`."""

import os
import tempfile
from contextlib import ExitStack
from pathlib import Path

import click

from acquisition.cli.options import PATH, data_option, out_option
from acquisition.cli.summary import print_summary
from acquisition.cli.terminal import console, progress


@click.command("run")
@click.argument("protocol", metavar="PROTOCOL|DATA", type=PATH)
@data_option
@out_option
@click.option("--partial", is_flag=True, help="Take the rows that exist, and say what is missing.")
def command(protocol: Path, data: Path | None, out: Path | None, partial: bool) -> None:
    """Analyse the data of a protocol; write results and reports.

    Given a folder or zip of EXPNOs, it runs the protocol.yaml in there, or else a draft, which it
    saves with the results. Without a folder of their own, results go to ./nmrqpt-results.
    """
    raise SystemExit(run_and_report(protocol, data, out, partial))


def run_and_report(
    protocol: Path, data: Path | None, out: Path | None, partial: bool = False
) -> int:
    """All of `nmrqpt run`. Returns its exit status."""
    with progress() as show, ExitStack() as stack:
        from acquisition.common.files import write_files
        from acquisition.common.folder_lock import sole_writer
        from acquisition.pipeline.analysis import run_file
        from acquisition.pipeline.start import check_replaceable, starting_point
        from acquisition.report.destination import Destination, protocol_inputs
        from acquisition.report.output import PendingReports, check_reports
        from acquisition.report.sections import Contents
        from acquisition.results.store import stored_report_names

        out = out or _default_out(protocol)
        file, data = stack.enter_context(starting_point(protocol, data, out))
        inputs = (file.path.parent / name for name in protocol_inputs(file.protocol))
        destination = Destination(out, (protocol, file.path, *inputs))
        destination.check_results()
        check_reports(file, destination)
        if not file.saved:
            check_replaceable(file.path, protocol)
        results = run_file(file, data, show, partial)
        show("Writing the reports")
        # Nothing is written until all is rendered, so that an interruption changes nothing.
        pending = PendingReports(destination)
        templates = {
            report.file_name: str(file.path.parent / report.template)
            for report in file.protocol.reports
            if report.template
        }
        pending.render(Contents(results, show), results.summary.reports, templates)
        with sole_writer(out):  # so that the reports there are those of the results there
            earlier = stored_report_names(out)
            results.save(out)
            written = pending.write()
            if not file.saved:
                write_files({file.path: file.text})
    print_summary(console(), results)
    errors = console(stderr=True)
    errors.print(f"\nWrote {', '.join(['results.json', *written])} in {out}", soft_wrap=True)
    if not file.saved:
        errors.print(
            f"The draft says what was left out. Edit it, then: nmrqpt run {file.path} "
            f"--data {protocol} --out {out}",
            soft_wrap=True,
            markup=False,
        )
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


def _default_out(path: Path) -> Path:
    """results/ beside the protocol, if there is one and that can be written."""
    from acquisition.dataset.folder import PROTOCOL_NAME

    protocol = path / PROTOCOL_NAME if os.path.isdir(path) else path  # noqa: PTH112 (never raises)
    beside = protocol.parent / "results"
    usable = os.path.isfile(protocol) and protocol.suffix.lower() != ".zip"  # noqa: PTH113
    return beside if usable and _is_writable(beside) else Path("nmrqpt-results")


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
