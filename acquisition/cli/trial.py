"""`nmrqpt trial`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from acquisition.cli.facts import print_facts
from acquisition.cli.options import PATH, data_option

if TYPE_CHECKING:
    from acquisition.trial.analysis import Trial


@click.command("trial")
@click.argument("protocol", type=PATH)
@data_option
def command(protocol: Path, data: Path | None) -> None:
    """Say go or no-go from a plan's first few minutes.

    Acquire them with `xpy PATH/nmrqpt_setup.py trial`. Gives the flip angle, the spread of B1, the
    line shape, clipping, a rough T1 and the error bars to expect. Nothing is written. The exit
    status is 0 for go and 1 for no-go.
    """
    from acquisition.cli.terminal import progress
    from acquisition.trial.analysis import run_trial

    with progress() as show:
        trial = run_trial(protocol, data, show)
    raise SystemExit(print_trial(trial))


def print_trial(trial: "Trial") -> int:
    """The verdict, the facts, and each finding with its remedy. Returns the exit status."""
    if trial.go:
        print_facts(
            "Go: queue the run with `xpy PATH/nmrqpt_setup.py queue`.", "green", trial.facts
        )
    else:
        causes = dict.fromkeys(finding.topic for finding in trial.findings if finding.stops)
        print_facts(f"No-go: {', '.join(causes)}.", "red", trial.facts)
    for finding in trial.findings:
        label, colour = ("Put right:", "red") if finding.stops else ("Note:", "yellow")
        click.echo(f"\n{click.style(label, fg=colour, bold=True)} {finding.text}")
    return 0 if trial.go else 1
