"""`nmrqpt draft`."""

from pathlib import Path

import click

from acquisition.cli.options import PATH


@click.command("draft")
@click.argument("data", type=PATH)
@click.option("--out", type=PATH, metavar="FILE", help="Default: print it.")
def command(data: Path, out: Path | None) -> None:
    """Write a commented protocol for a folder or zip of EXPNOs.

    It lists the resolved multiplets and the EXPNOs that can be followed, and says why each other
    one is left out.
    """
    from acquisition.common.files import write_files
    from acquisition.pipeline.start import check_replaceable, draft

    if out is None:
        click.echo(draft(data).encode(errors="replace"), nl=False)  # UTF-8, whatever the terminal
        return
    check_replaceable(out, data)
    write_files({out: draft(data)})
    click.echo(f"Wrote {out}. Edit it, then: nmrqpt run {out} --data {data}", err=True)
