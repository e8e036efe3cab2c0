"""`nmrqpt demo`."""

import re
from collections.abc import Callable, Mapping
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
_AGAIN = (
    "`nmrqpt run protocol.yaml` analyses them again. Running the demo again overwrites the data.\n"
)
_RELAXATION = (
    "These data were simulated by `nmrqpt demo`, from the rates of Boulant et al. (2003):\n"
    "T1 = 5.618 and 5.605 s, T2 = 2.635 and 2.636 s, J = 5.77 Hz.\n"
)
_GATES = (
    "These data were simulated by `nmrqpt demo --gates`. The CNOT waits 7 % longer than 1/2J,\n"
    "carbon is 7 Hz off resonance and has a T2 of 0.24 s, and B1 is uneven by 2 % rms.\n"
)


@click.command("demo")
@click.option(
    "--out", type=PATH, metavar="DIR", help="[default: nmrqpt-demo, or nmrqpt-demo-gates]"
)
@click.option("--gates", is_flag=True, help="A Bell state and a CNOT of chloroform instead.")
def command(out: Path | None, gates: bool) -> None:
    """Simulate a planned experiment, or a gate, and analyse it."""
    out = out or Path("nmrqpt-demo-gates" if gates else "nmrqpt-demo")
    path = out / "protocol.yaml"
    with progress() as show:
        (_simulate_gates if gates else _simulate_relaxation)(path, show)
    status = run_and_report(path, None, out)
    console(stderr=True).print(
        f"For your own states and gates, adapt {path}."
        if gates
        else "To measure your own sample, start with `nmrqpt plan --help`.",
        soft_wrap=gates,
    )
    raise SystemExit(status)


def _simulate_relaxation(path: Path, show: Callable[[str], None]) -> None:
    show("Planning the experiment for 2,3-dibromothiophene")
    import numpy as np

    from acquisition.plan.design import make_plan
    from acquisition.plan.protocol import protocol_text
    from acquisition.plan.record import FILE_NAME, record_text
    from acquisition.plan.request import make_request
    from acquisition.simulator.experiments import Recorder, simulate_plan
    from acquisition.simulator.sample import dibromothiophene
    from acquisition.simulator.spectrometer import Spectrometer

    # As `nmrqpt plan --shifts 7.599,7.0605 --j 5.77 --mhz 300.13` makes it.
    plan = make_plan(make_request((7.599, 7.0605), 300.13, 5.77))
    text = re.sub("(?m)^title: .*$", f"title: {_TITLE}", protocol_text(plan))
    _begin(path, text, _RELAXATION, {FILE_NAME: record_text(plan.request, plan.runs)})
    show("Simulating it as Bruker files")
    # A probe with some spread of B1, and about the signal-to-noise that the plan assumes.
    spectrometer = Spectrometer(b1_sigma=0.04, noise=0.07, jitter=0.001)
    simulate_plan(
        plan.runs, Recorder(dibromothiophene(), spectrometer, path.parent, np.random.default_rng(0))
    )


def _simulate_gates(path: Path, show: Callable[[str], None]) -> None:
    show("Simulating a Bell state and a CNOT as Bruker files")
    from acquisition.protocol.load import load_protocol
    from acquisition.simulator.gates import simulate_gates

    _begin(path, _shipped("gates"), _GATES, {})
    simulate_gates(load_protocol(path), path.parent)


def _shipped(name: str) -> str:
    return shipped_protocols()[name].read_text(encoding="utf-8")


def _begin(path: Path, text: str, origin: str, more: Mapping[str, str]) -> None:
    """Write the protocol, the mark and `more` files, unless the folder holds anyone's own."""
    from acquisition.dataset.survey import wanted_expnos
    from acquisition.protocol.load import parse_protocol

    out = path.parent
    names = (path.name, *more, *map(str, wanted_expnos(parse_protocol(text, path))))
    taken = [out / name for name in names if (out / name).exists()]
    if taken and not (out / _MARK).exists():
        raise InputError(
            f"{taken[0]}: exists, and the demo would overwrite it. Choose another --out."
        )
    # The demo of an earlier release wrote the protocol that is still shipped under this name.
    ours = (text, _shipped("dibromothiophene"))
    if path.exists() and read_text(path, limits.PROTOCOL_BYTES) not in ours:
        raise InputError(
            f"{path}: has been edited or is another demo's, and this one would overwrite it. "
            "Analyse it with `nmrqpt run`, or choose another --out."
        )
    files = {_MARK: origin + _AGAIN, path.name: text, **more}
    write_files({out / name: content for name, content in files.items()})
