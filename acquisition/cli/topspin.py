"""`nmrqpt topspin`."""

from pathlib import Path

import click

_home = click.option(
    "--home",
    type=click.Path(path_type=Path),
    help="TopSpin's folder, like /opt/topspin4.3.0. It is looked for if there is only one.",
)


@click.group()
def command() -> None:
    """Put the plugin into TopSpin, or take it out."""


@command.command()
@_home
def install(home: Path | None) -> None:
    """Add the command nmrqpt and the AU program au_nmrqpt.

    Both start the Python that is running now. A file that nmrqpt did not write is never replaced.
    """
    from acquisition.topspin import install as plugin

    for path in plugin.install(plugin.find_home(home)):
        click.echo(f"Installed {path}", err=True)
    click.echo(
        "These scripts have not yet run on a spectrometer. To check them, open a finished data "
        "set in TopSpin and type nmrqpt: its report should open.",
        err=True,
    )


@command.command()
@_home
def uninstall(home: Path | None) -> None:
    """Remove what install added, unless it has been edited."""
    from acquisition.topspin import install as plugin

    home = plugin.find_home(home)
    removed, left = plugin.uninstall(home)
    lines = [f"Removed {path}" for path in removed]
    lines += [f"Left {path}, which nmrqpt did not write or which has been edited" for path in left]
    click.echo("\n".join(lines) or f"The plugin is not installed in {home}.", err=True)


@command.command(hidden=True)
@click.argument("data_set", type=click.Path(path_type=Path))
@click.option("--if-complete", is_flag=True, help="Do nothing while EXPNOs are still to come.")
@click.option("--trial", is_flag=True, help="Judge the calibration EXPNOs alone.")
def analyse(data_set: Path, if_complete: bool, trial: bool) -> None:
    """What the plugin starts. TopSpin shows the last line printed, or of a trial all of them."""
    from acquisition.cli.after_acquisition import analyse_data_set, judge_trial

    if trial:
        click.get_current_context().exit(judge_trial(data_set))
    status, verdict = analyse_data_set(data_set, if_complete)
    click.echo(verdict, err=True)
    click.get_current_context().exit(status)
