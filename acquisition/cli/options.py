"""What several commands take alike."""

from pathlib import Path

import click

# Not checked by click, whose messages give no remedy.
PATH = click.Path(path_type=Path, readable=False)

data_option = click.option(
    "--data",
    type=PATH,
    metavar="DIR",
    help="The folder or zip of the EXPNOs, if not the protocol's.",
)
out_option = click.option(
    "--out", type=PATH, metavar="DIR", help="Default: results/ beside the protocol."
)
