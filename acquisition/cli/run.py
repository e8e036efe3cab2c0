"""`nmrqpt run`."""

import tempfile
from pathlib import Path

import click

from acquisition.cli.summary import print_summary
from acquisition.cli.terminal import console, progress
from acquisition.errors import InputError
from acquisition.files import write_files

PATH = click.Path(path_type=Path, readable=False)
data_option = click.option(
    "--data", type=PATH, metavar="DIR", help="The folder of the EXPNOs, if not the protocol's."
)


@click.command("run")
@click.argument("protocol", type=PATH)
@data_option
@click.option("--out", type=PATH, metavar="DIR", help="Default: results/ beside the protocol.")
def command(protocol: Path, data: Path | None, out: Path | None) -> None:
    """Analyse the data of a protocol; write results and reports."""
    raise SystemExit(run_and_report(protocol, data, out))


def run_and_report(protocol: Path, data: Path | None, out: Path | None) -> int:
    """All of `nmrqpt run`. Returns its exit status."""
    if out is None:
        out = protocol.parent / "results"
        if protocol.is_file() and not _is_writable(out):
            out = Path("nmrqpt-results")
    if (out / "acqus").exists():
        raise InputError(f"{out}: holds raw data, which are never touched. Choose another --out.")
    with progress() as show:
        from acquisition.pipeline import run_protocol
        from acquisition.report import render_reports

        results = run_protocol(protocol, data, show)
        show("Writing the reports")
        reports = render_reports(results)
        write_files({out / name: text for name, text in {**reports, **results.files()}.items()})
    print_summary(console(), results.summary)
    written = ", ".join(["results.json", *reports])
    console(stderr=True).print(f"\nWrote {written} in {out}", soft_wrap=True)
    return results.status


def _is_writable(folder: Path) -> bool:
    """Only trying tells: network drives and Windows do not say."""
    try:
        with tempfile.TemporaryFile(dir=folder if folder.is_dir() else folder.parent):
            return True
    except OSError:
        return False
