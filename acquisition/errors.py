"""The two ways of telling the user that something is wrong."""

from dataclasses import dataclass


class InputError(ValueError):
    """Input that cannot be analysed. The message names the file, the cause and the remedy."""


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
