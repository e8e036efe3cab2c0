"""`nmrqpt demo`."""

from pathlib import Path

import click

from acquisition.cli.options import PATH
from acquisition.cli.run import run_and_report
from acquisition.cli.terminal import console, progress
from acquisition.common import limits
from acquisition.common.errors import InputError
from acquisition.common.files import read_text, write_files
from acquisition.protocol.shipped import shipped_protocols

_MARK = "SIMULATED.txt"
_MARK_TEXT = (
    "These data were simulated by `nmrqpt demo`, from the rates of Boulant et al. (2003):\n"
    "T1 = 5.618 and 5.605 s, T2 = 2.635 and 2.636 s, J = 5.77 Hz.\n"
    "`nmrqpt run protocol.yaml` analyses them again. Running the demo again overwrites the data.\n"
)


@click.command("demo")
@click.option("--out", type=PATH, metavar="DIR", default="nmrqpt-demo", show_default=True)
def command(out: Path) -> None:
    """Simulate the paper's experiment, then analyse it."""
    text = shipped_protocols()["dibromothiophene"].read_text(encoding="utf-8")
    path = out / "protocol.yaml"
    with progress() as show:
        show("Simulating 2,3-dibromothiophene as Bruker files")
        from acquisition.dataset.survey import wanted_expnos
        from acquisition.protocol.load import parse_protocol
        from acquisition.simulator.experiments import simulate
        from acquisition.simulator.sample import dibromothiophene
        from acquisition.simulator.spectrometer import Spectrometer

        file = parse_protocol(text, path)
        taken = [p for p in (path, *(out / str(n) for n in wanted_expnos(file))) if p.exists()]
        if taken and not (out / _MARK).exists():
            raise InputError(
                f"{taken[0]}: exists, and the demo would overwrite it. Choose another --out."
            )
        if path.exists() and read_text(path, limits.PROTOCOL_BYTES) != text:
            raise InputError(
                f"{path}: has been edited, and the demo would overwrite it. Analyse it with "
                "`nmrqpt run`, or choose another --out."
            )
        write_files({out / _MARK: _MARK_TEXT, path: text})
        simulate(file, dibromothiophene(), Spectrometer(), out)
    status = run_and_report(path, None, out)
    console(stderr=True).print(f"To analyse your own data, edit a copy of {path}", soft_wrap=True)
    raise SystemExit(status)
