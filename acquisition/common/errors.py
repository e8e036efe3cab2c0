"""The two ways of telling the user that something is wrong."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass


class InputError(ValueError):
    """Input that cannot be analysed. The message names the file, the cause and the remedy."""


@contextmanager
def noted_in(faults: list[str]) -> Iterator[None]:
    """Keep an InputError's message and go on, so that all faults are reported at once."""
    try:
        yield
    except InputError as error:
        faults.extend(str(error).split("\n"))


def raise_all(faults: Iterable[str], shown: int = 40) -> None:
    """Raise one InputError with a line for each fault, if there are any."""
    lines = list(dict.fromkeys(faults))
    if len(lines) > shown + 1:
        lines[shown:] = [f"... and {len(lines) - shown} more."]
    if lines:
        raise InputError("\n".join(lines))


@dataclass(frozen=True)
class Notice:
    """A warning: the analysis goes on, and the results carry it."""

    code: str
    cause: str
    remedy: str

    @property
    def message(self) -> str:
        """The cause and the remedy together."""
        return f"{self.cause} {self.remedy}"
