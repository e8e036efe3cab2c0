"""`nmrqpt protocols`."""

import click

from acquisition.common.errors import InputError
from acquisition.protocol.shipped import shipped_protocols


@click.command("protocols")
@click.argument("name", required=False)
@click.option("--schema", is_flag=True, help="Print the protocol's JSON Schema, for editors.")
def command(name: str | None, schema: bool) -> None:
    """List the ready-made protocols, or print the one named."""
    protocols = shipped_protocols()
    if schema:
        from acquisition.protocol.json_schema import schema_text

        click.echo(schema_text(), nl=False)
    elif name is None:
        for key, path in protocols.items():
            summary = path.read_text(encoding="utf-8").split("\n")[0].lstrip("# ")
            click.echo(f"{key:<20}{summary}\n{'':<20}{path}")
    elif name in protocols:
        click.echo(protocols[name].read_bytes(), nl=False)
    else:
        raise InputError(f"There is no protocol {name!r}. Choose one of {', '.join(protocols)}.")
