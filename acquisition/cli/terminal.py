"""Consoles and progress. Results go to standard output, everything else to standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console


def console(stderr: bool = False) -> Console:
    """A console that prints users' text as it is, never as markup."""
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)


@contextmanager
def progress() -> Iterator[Callable[[str], None]]:
    """A function that shows the present step: a spinner on a terminal, plain lines in a log."""
    from rich.text import Text

    errors = console(stderr=True)
    if not errors.is_terminal:
        yield lambda step: errors.print(f"{step} ...", soft_wrap=True)
        return
    with errors.status("") as status:
        yield lambda step: status.update(Text(step))
