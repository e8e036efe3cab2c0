"""`nmrqpt watch`."""

from pathlib import Path

import click

from acquisition.cli.options import PATH, data_option, out_option
from acquisition.cli.run import run_and_report
from acquisition.cli.terminal import console, progress
from acquisition.common.errors import InputError


@click.command()
@click.argument("protocol", type=PATH)
@data_option
@out_option
@click.option(
    "--interval",
    type=click.FloatRange(0.001, 3600),
    default=5.0,
    show_default=True,
    metavar="SECONDS",
    help="The time between looks.",
)
@click.option(
    "--patience",
    type=click.FloatRange(0, min_open=True),
    metavar="MINUTES",
    help="Give up when a run has begun and nothing changes for this long. By default twice the "
    "longest EXPNO so far, and at least 10.",
)
def command(
    protocol: Path, data: Path | None, out: Path | None, interval: float, patience: float | None
) -> None:
    """Wait for the acquisition to finish, then analyse it.

    The exit status is that of the analysis, or 2 if the acquisition stops. It is safe to interrupt
    this command and to start it again.
    """
    from acquisition.common.archives import find_data_set, is_zipped, other_format
    from acquisition.dataset import watch
    from acquisition.dataset.survey import wanted_expnos
    from acquisition.protocol.load import load_protocol

    file = load_protocol(protocol)
    expnos = sorted(wanted_expnos(file))
    folder = data or protocol.parent
    if is_zipped(folder):  # nothing more will arrive in it
        click.get_current_context().exit(run_and_report(protocol, data, out))
    if not folder.is_dir():
        cause = other_format(folder) or "is not a folder. Give the data set that holds the EXPNOs."
        raise InputError(f"{folder}: {cause}")
    # A data set that has EXPNOs of its own is the one being acquired, whatever lies further down.
    if data and not any(path.name.isdecimal() for path in data.glob("*")):
        data = folder = find_data_set(data, expnos)
    errors = console(stderr=True)
    errors.print(
        f"Watching {folder.resolve()}. Ctrl+C leaves the data as they are.", soft_wrap=True
    )
    shown: dict[int | None, str] = {}
    with progress() as step:

        def show(statuses: list[watch.Status]) -> None:
            for status in statuses:
                if shown.get(status.expno, "waiting") != status.state:
                    shown[status.expno] = status.state
                    if status.state in ("complete", "stopped", "unreadable"):
                        errors.print(str(status), soft_wrap=True)
            if shown.get(None) != (line := watch.overview(statuses)):
                shown[None] = line
                step(line)
            watch.refuse_surplus(file, statuses)

        watch.wait_until_complete(folder, expnos, show, interval, patience and 60 * patience)
    click.get_current_context().exit(run_and_report(protocol, data, out))
