"""`nmrqpt fit`: the fitting core on a file of propagators, with no spectrometer."""

import json
import math
from pathlib import Path

import click

from acquisition.common.errors import InputError

# Those of nmrqpt.model.structures, which `--help` must not wait for.
STRUCTURES = ("auto", "secular", "thermal", "liquid", "kite", "symmetric", "general")


def _terms(_: click.Context, __: click.Parameter, given: tuple[str, ...]) -> dict[str, float]:
    terms: dict[str, float] = {}
    for term in given:
        name, _sign, number = term.partition("=")
        name = name.strip().upper()
        if name in terms:
            raise click.BadParameter(f"{name} is given twice.")
        try:
            terms[name] = float(number)
        except ValueError:
            raise click.BadParameter(
                f"expected NAME=NUMBER such as ZI=3.14, got {term!r}."
            ) from None
    return terms


def _positive(_: click.Context, __: click.Parameter, value: float | None) -> float | None:
    if value is not None and not 0 < value < math.inf:
        raise click.BadParameter(f"expected a number above zero, got {value}.")
    return value


@click.command("fit")
@click.argument("file", type=click.Path(path_type=Path))
@click.option(
    "--structure",
    type=click.Choice(STRUCTURES),
    default="auto",
    help="The family of R. The default, auto, picks the smallest that the data support.",
)
@click.option(
    "--term",
    "terms",
    metavar="NAME=NUMBER",
    multiple=True,
    callback=_terms,
    help="A Pauli term of the first guess of H, in radians per unit of time. Repeat it for each.",
)
@click.option(
    "--sigma",
    type=float,
    callback=_positive,
    help="The standard deviation of each entry, after averaging any repeats.",
)
@click.option(
    "--bootstrap",
    type=click.IntRange(0, 100_000),
    default=0,
    metavar="N",
    help="Also refit N simulated replicas, on all cores.",
)
@click.option(
    "--seed", type=click.IntRange(min=0), default=0, metavar="N", help="The bootstrap's seed."
)
@click.option("--json", "print_json", is_flag=True, help="Print all results as JSON.")
@click.option("--out", type=click.Path(path_type=Path), help="Also write that JSON to this file.")
def command(
    file: Path,
    structure: str,
    terms: dict[str, float],
    sigma: float | None,
    bootstrap: int,
    seed: int,
    print_json: bool,
    out: Path | None,
) -> None:
    """Fit a Lindblad generator to propagators in a file.

    \b
    FILE is JSON or NPZ, with these keys:
      times                    (M,); or times_s, times_ms, times_us, times_ns
      propagators              (M, d², d²) on column-stacked matrices, or
      pauli_transfer_matrices  (M, d², d²), ordered II, IX, ... or as `basis` says
      hamiltonian              optional first guess: (d, d), or {"ZI": 3.14, ...}
      sigma                    optional: a number, (M,) or (M, d², d²)

    With shape (M, repeats, d², d²), the repeats give the standard errors.
    """
    from acquisition.cli.terminal import console, progress
    from acquisition.common.files import write_files
    from acquisition.qubits.propagator_file import read_propagators
    from acquisition.qubits.summary import as_json, as_text
    from nmrqpt import fit_generator

    source = read_propagators(file, sigma, terms)
    if out and out.exists() and out.samefile(file):
        raise InputError(f"{out}: is the input. Choose another name for --out.")
    for notice in source.notices:
        click.echo(f"{file}: {notice.message}", err=True)
    with progress() as step:
        step(f"Fitting {len(source.times)} delays")
        try:
            fit = fit_generator(
                source.times,
                source.propagators,
                source.hamiltonian,
                structure,
                source.sigma,
                bootstrap=bootstrap,
                seed=seed,
            )
        except ValueError as error:
            raise InputError(f"{file}: {error}.") from None
    if print_json or out:
        document = json.dumps(as_json(fit, source), indent=1, allow_nan=False)
    if out:
        write_files({out: document + "\n"})
    click.echo(document if print_json else as_text(fit, source, console().width))
    if not fit.accepted:
        raise SystemExit(1)
