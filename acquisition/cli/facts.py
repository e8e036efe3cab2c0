"""A verdict with labelled facts under it, as `inspect`, `validate` and `trial` print them."""

from collections.abc import Iterable

import click

from acquisition.common.errors import Notice

_LABEL_WIDTH = 14


def print_facts(
    verdict: str, colour: str, facts: Iterable[tuple[str, str]], notices: Iterable[Notice] = ()
) -> None:
    """Facts without a text are left out. Lines are not broken, so that paths stay whole."""
    click.secho(verdict, fg=colour, bold=True)
    shown = [(label, text) for label, text in facts if text]
    width = max([_LABEL_WIDTH, *(len(label) + 1 for label, _ in shown)])
    for label, text in shown:
        click.echo(f"  {label:<{width}}{' '.join(text.splitlines())}")
    for notice in notices:
        code = click.style(notice.code, fg="yellow", bold=True)
        click.echo(f"\n{code}: {notice.message}", err=True)


def counted(count: int, noun: str) -> str:
    """`1 row`, `8 rows`."""
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"
