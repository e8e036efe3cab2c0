"""`nmrqpt fit`: the fitting core on a file of counts or propagators, with no spectrometer."""

import json
import math
from pathlib import Path

import click

from acquisition.common.errors import InputError

# Those of nmrqpt.model.structures, which `--help` must not wait for.
STRUCTURES = (
    "auto",
    "secular",
    "thermal",
    "liquid",
    "kite",
    "symmetric",
    "general",
    "idle",
    "local",
    "pairs",
)
_SPAM = {"auto": "auto", "fit": True, "none": False}
_PICTURES = (".png", ".pdf", ".svg")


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


def _picture(_: click.Context, __: click.Parameter, path: Path | None) -> Path | None:
    if path and path.suffix.lower() not in _PICTURES:
        raise click.BadParameter(f"expected a name that ends in {', '.join(_PICTURES)}.")
    return path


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
    "--spam",
    type=click.Choice(list(_SPAM)),
    default="auto",
    help="Errors of preparation and readout. The default, auto, fits them if a test finds them.",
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
@click.option(
    "--plot",
    type=click.Path(path_type=Path),
    callback=_picture,
    help="Draw the data over the fit, in this .png, .pdf or .svg file.",
)
def command(
    file: Path,
    structure: str,
    terms: dict[str, float],
    sigma: float | None,
    spam: str,
    bootstrap: int,
    seed: int,
    print_json: bool,
    out: Path | None,
    plot: Path | None,
) -> None:
    """Fit a Lindblad generator to the counts or propagators in a file.

    \b
    Counts are in a CSV file, with a row for each outcome:
      delay_us,preparation,basis,outcome,count
      12.5,Z+X-,XY,01,417

    \b
    Propagators are in a JSON or NPZ file, with these keys:
      times                    (M,); or times_s, times_ms, times_us, times_ns
      propagators              (M, d², d²) on column-stacked matrices, or
      pauli_transfer_matrices  ordered II, IX, ... or as `basis` says, or
      choi_matrices            input ⊗ output, or
      kraus_operators          (k, d, d) for each delay
      hamiltonian              optional first guess: (d, d), or {"ZI": 3.14, ...}
      sigma                    optional: a number, (M,) or (M, d², d²)

    An entry that was not measured is null or NaN. With shape (M, repeats, d², d²), the repeats
    give the standard errors.
    """
    from acquisition.cli.terminal import console, progress
    from acquisition.common.files import write_files
    from acquisition.qubits.output import check_output
    from acquisition.qubits.source import fit_source, read_source
    from acquisition.qubits.summary import as_json, as_text

    source = read_source(file, sigma)
    for option, target in (("--out", out), ("--plot", plot)):
        if target:
            check_output(target, option, file)
    if out and plot and out.resolve() == plot.resolve():
        raise InputError(f"{out}: is named by both --out and --plot. Choose two names.")
    for notice in source.notices:
        click.echo(f"{file}: {notice.message}", err=True)
    with progress() as step:
        step(f"Fitting {file.name}")
        try:
            fit = fit_source(
                source, terms, structure=structure, spam=_SPAM[spam], bootstrap=bootstrap, seed=seed
            )
        except ValueError as error:
            raise InputError(f"{file}: {error}.") from None
    files: dict[Path, bytes | str] = {}
    if print_json or out:
        document = json.dumps(as_json(fit, source), indent=1, allow_nan=False)
    if out:
        files[out] = document + "\n"
    if plot:
        from acquisition.qubits.plot import draw

        files[plot] = draw(fit, source.unit, file.name, plot.suffix[1:].lower())
    write_files(files)
    click.echo(document if print_json else as_text(fit, source, console().width))
    if not fit.accepted:
        raise SystemExit(1)
