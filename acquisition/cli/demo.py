"""`nmrqpt demo`."""

import re
from pathlib import Path

import click

from acquisition.cli.options import PATH
from acquisition.cli.run import run_and_report
from acquisition.cli.terminal import console, progress
from acquisition.common import limits
from acquisition.common.errors import InputError
from acquisition.common.files import read_text, write_files
from acquisition.protocol.shipped import shipped_protocols

_TITLE = "2,3-dibromothiophene, after Boulant et al. (2003)"
_MARK = "SIMULATED.txt"
_MARK_TEXT = (
    "These data were simulated by `nmrqpt demo`, from the rates of Boulant et al. (2003):\n"
    "T1 = 5.618 and 5.605 s, T2 = 2.635 and 2.636 s, J = 5.77 Hz.\n"
    "`nmrqpt run protocol.yaml` analyses them again. Running the demo again overwrites the data.\n"
)


@click.command("demo")
@click.option("--out", type=PATH, metavar="DIR", default="nmrqpt-demo", show_default=True)
def command(out: Path) -> None:
    """Simulate the default plan for the paper's molecule, then analyse it."""
    path = out / "protocol.yaml"
    with progress() as show:
        show("Planning the experiment for 2,3-dibromothiophene")
        import numpy as np

        from acquisition.dataset.survey import wanted_expnos
        from acquisition.plan.design import make_plan
        from acquisition.plan.protocol import protocol_text
        from acquisition.plan.record import FILE_NAME, record_text
        from acquisition.plan.request import make_request
        from acquisition.protocol.load import parse_protocol
        from acquisition.simulator.experiments import Recorder, simulate_plan
        from acquisition.simulator.sample import dibromothiophene
        from acquisition.simulator.spectrometer import Spectrometer

        # As `nmrqpt plan --shifts 7.599,7.0605 --j 5.77 --mhz 300.13` makes it.
        plan = make_plan(make_request((7.599, 7.0605), 300.13, 5.77))
        text = re.sub("(?m)^title: .*$", f"title: {_TITLE}", protocol_text(plan))
        file = parse_protocol(text, path)
        names = (path.name, FILE_NAME, *map(str, wanted_expnos(file)))
        taken = [out / name for name in names if (out / name).exists()]
        if taken and not (out / _MARK).exists():
            raise InputError(
                f"{taken[0]}: exists, and the demo would overwrite it. Choose another --out."
            )
        # The demo of an earlier release wrote the protocol that is still shipped under this name.
        earlier = shipped_protocols()["dibromothiophene"].read_text(encoding="utf-8")
        if path.exists() and read_text(path, limits.PROTOCOL_BYTES) not in (text, earlier):
            raise InputError(
                f"{path}: has been edited, and the demo would overwrite it. Analyse it with "
                "`nmrqpt run`, or choose another --out."
            )
        record = record_text(plan.request, plan.runs)
        write_files({out / _MARK: _MARK_TEXT, path: text, out / FILE_NAME: record})
        show("Simulating it as Bruker files")
        # A probe with some spread of B1, and about the signal-to-noise that the plan assumes.
        spectrometer = Spectrometer(b1_sigma=0.04, noise=0.07, jitter=0.001)
        simulate_plan(
            plan.runs, Recorder(dibromothiophene(), spectrometer, out, np.random.default_rng(0))
        )
    status = run_and_report(path, None, out)
    console(stderr=True).print("To measure your own sample, start with `nmrqpt plan --help`.")
    raise SystemExit(status)
