"""The `nmrqpt` command. Each module here is one command, and imports its work only when run."""

import codecs
import errno
import os
import sys
from importlib import import_module
from pathlib import Path

import click

from acquisition.common.errors import InputError
from acquisition.common.files import unreadable

COMMANDS = (
    "demo",
    "run",
    "draft",
    "validate",
    "report",
    "relax",
    "inspect",
    "fit",
    "plan",
    "trial",
    "watch",
    "topspin",
    "protocols",
)
_SPELLINGS = {
    **{"−": "-", "–": "-", "±": "+/-", "×": "x", "≥": ">=", "√": "sqrt ", "…": "..."},
    **{"χ": "chi", "σ": "sigma", "µ": "u", "²": "^2", "°": " deg"},
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        command: click.Command = import_module(f"{__name__}.{cmd_name}").command
        return command

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except InputError as error:
            message = str(error)
        except OSError as error:
            if error.errno == errno.EPIPE or error.filename is None:
                raise  # not about a file of the user's; click ends quietly on a closed pipe
            message = str(unreadable(Path(error.filename), error))
        except MemoryError:
            message = "These data do not fit into memory. Close other programs, or shorten TD."
        except KeyboardInterrupt:
            click.echo("\nInterrupted. Earlier results are as they were.", err=True)
            ctx.exit(130)
        click.echo(message, err=True)
        ctx.exit(2)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="nmrqpt")
def nmrqpt() -> None:
    """From raw Bruker FIDs to relaxation rates, states and gates.

    \b
    Exit status: 0 done
                 1 done and written, but a check failed or the model does not fit
                 2 bad input, and nothing written
    """


def _spelled(error: UnicodeError) -> tuple[str, int]:
    """Our own symbols in plain letters, and any other character by its number."""
    assert isinstance(error, UnicodeEncodeError)
    text = error.object[error.start : error.end].translate(str.maketrans(_SPELLINGS))
    return text.encode("ascii", "backslashreplace").decode(), error.end


def main() -> None:
    """The entry point."""
    # Our matrices are small: a second BLAS thread costs more in waiting than it gains.
    for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    # A Windows pipe may not be able to encode ± or χ².
    codecs.register_error("nmrqpt-spelled", _spelled)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="nmrqpt-spelled")
    nmrqpt(prog_name="nmrqpt")
