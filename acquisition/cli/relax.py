"""`nmrqpt relax`: T1, T2 or T1ρ of an ordinary relaxation series."""

import math
import re
from pathlib import Path
from typing import Any

import click

from acquisition.cli.options import PATH
from acquisition.cli.terminal import console
from acquisition.common import limits
from acquisition.common.errors import InputError
from acquisition.common.files import raw_data_at, write_files
from acquisition.series.settings import Settings

_FORMATS = (".png", ".pdf", ".svg")


def _regions(
    _context: click.Context, _parameter: click.Parameter, texts: tuple[str, ...]
) -> tuple[tuple[float, float], ...]:
    regions = []
    for text in texts:
        try:
            first, second = (float(part) for part in text.replace("−", "-").split(":"))
        except ValueError:
            first = second = math.nan
        if not math.isfinite(first - second) or first == second:
            raise click.BadParameter(
                f"{text!r} is not two different shifts in ppm, such as 3.1:3.2 or -0.1:0.1."
            )
        regions.append((first, second))
    return tuple(regions)


def _expnos(
    _context: click.Context, _parameter: click.Parameter, text: str | None
) -> tuple[int, ...]:
    expnos: list[int] = []
    for part in re.split(r"[,;\s]+", re.sub(r"\s*[-–]\s*", "-", text).strip(", ")) if text else ():
        ends = re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", part)
        run = range(int(ends[1]), int(ends[2] or ends[1]) + 1) if ends else range(0)
        if not 0 < len(run) <= limits.EXPNOS:
            raise click.BadParameter(
                f"{text!r} is not a list of EXPNOs, such as 10-19 or 10,12,14."
            )
        expnos += run
    return tuple(expnos)


def _not_nan(_context: click.Context, _parameter: click.Parameter, value: float | None) -> Any:
    if value is not None and math.isnan(value):
        raise click.BadParameter("nan is not a number.")
    return value


@click.command("relax")
@click.argument("folders", metavar="EXPNO_DIR...", type=PATH, nargs=-1, required=True)
@click.option(
    "--region",
    "regions_ppm",
    multiple=True,
    metavar="PPM:PPM",
    callback=_regions,
    help="A region to fit; repeat for more. Without any, the peaks are found.",
)
@click.option("--areas/--heights", help="What to measure.  [default: heights]")
@click.option("--json", "as_json", is_flag=True, help="Print JSON instead of the table.")
@click.option(
    "--out",
    "--plot",
    "out",
    type=click.Path(path_type=Path),
    help="The plot's file (.png, .pdf, .svg) or folder.  [default: the current folder]",
)
@click.option("--no-plot", is_flag=True, help="Draw no plot.")
@click.option(
    "--expnos",
    metavar="N-M,...",
    callback=_expnos,
    help="The EXPNOs of the series, in a folder or zip that holds others too.",
)
@click.option(
    "--kind",
    type=click.Choice(
        ["inversion-recovery", "saturation-recovery", "cpmg", "echo", "t1rho", "singlet"]
    ),
    metavar="KIND",
    help="inversion-recovery, saturation-recovery, cpmg, echo, t1rho or singlet.  "
    "[default: from the pulse program]",
)
@click.option(
    "--time",
    metavar="FORMULA",
    help='The time of a row, such as "2*vd" or "vc*(4*d20+2*p2)".  '
    "[default: from the pulse program]",
)
@click.option(
    "--echo-delay",
    metavar="DELAY",
    help="CPMG: the delay on each side of the 180° pulse, as d6 or 3.5ms.",
)
@click.option("--loop-time", metavar="DELAY", help="The whole time of one loop count.")
@click.option("--vdlist", is_flag=True, help="The vdlist holds each row's whole time.")
@click.option(
    "--skip-row",
    "skip_rows",
    multiple=True,
    type=int,
    metavar="N",
    help="Leave out a row, counted from 1, or an EXPNO of a run; repeat for more.",
)
@click.option("--all-rows", is_flag=True, help="Keep a row even if it lies far off the curve.")
@click.option(
    "--lb",
    "broadening_hz",
    type=click.FloatRange(0, 1e6),
    metavar="HZ",
    callback=_not_nan,
    help="Line broadening.  [default: chosen from the signal and the noise]",
)
@click.option(
    "--threshold",
    type=click.FloatRange(0.05, 100),
    default=round(100 * Settings.threshold, 3),
    show_default=True,
    metavar="PERCENT",
    callback=_not_nan,
    help="The smallest peak to find, against the tallest.",
)
@click.option("--baseline/--no-baseline", default=True, help="Take off the local baseline.")
@click.option("--align/--no-align", default=True, help="Follow lines that drift between rows.")
def command(
    folders: tuple[Path, ...],
    as_json: bool,
    out: Path | None,
    no_plot: bool,
    threshold: float,
    **choices: Any,
) -> None:
    """T1, T2 or T1rho of a relaxation series, straight from the FIDs.

    The series is a pseudo-2D or pseudo-3D EXPNO, or a run of 1D or 2D EXPNOs, given one by one
    or by their folder. A zip serves as a folder.

    A curve that is not one exponential, or whose time is not known well, is flagged and gets no
    time. The exit status is 1 if every curve is flagged.
    """
    from acquisition.series.analysis import analyse
    from acquisition.series.summary import to_json
    from acquisition.series.table import place, render

    if sum(bool(choices[name]) for name in ("time", "echo_delay", "loop_time", "vdlist")) > 1:
        raise click.UsageError("Give only one of --time, --echo-delay, --loop-time and --vdlist.")
    if out and no_plot:
        raise click.UsageError("Give either --out or --no-plot.")
    folder = folders[0]
    if len(folders) > 1:
        folder = folder.parent
        if choices["expnos"] or any(f.parent != folder or not f.name.isdecimal() for f in folders):
            raise click.UsageError("Give one folder, or several EXPNOs of one data set.")
        choices["expnos"] = tuple(int(expno.name) for expno in folders)
    target = None if no_plot else _plot_path(folder, out)
    analysis = analyse(folder, Settings(threshold=threshold / 100, **choices))

    remark = None if no_plot else "No plot: this folder holds raw data. Name another with --out."
    if target:
        from acquisition.series.plot import draw

        try:
            write_files({target: draw(analysis, target.suffix[1:].lower())})
            remark = f"Plot: {target}"
        except InputError as error:
            if out:
                raise
            remark = f"No plot: {error}"

    errors = console(stderr=True)
    if as_json:
        click.echo(to_json(analysis))
        for peak in analysis.peaks:
            if codes := ", ".join(flag.code for flag in peak.curve.flags):
                errors.print(f"Flagged at {place(analysis, peak)}: {codes}", style="yellow")
    else:
        console().print(render(analysis))
    for notice in analysis.notices:
        errors.print(f"Note: {notice.message}", style="yellow", soft_wrap=True)
    if remark:
        errors.print(remark, soft_wrap=True)
    if all(peak.curve.flags for peak in analysis.peaks):
        raise click.exceptions.Exit(1)


def _plot_path(folder: Path, out: Path | None) -> Path | None:
    """Where the plot goes. None if that would be among raw data, and the user did not ask."""
    folder = folder.resolve()
    name = f"{folder.parent.name}-{folder.name}" if folder.name.isdigit() else folder.name
    name = re.sub(r"(?i)\.zip\b", "", name)
    target = (out or Path()).resolve()
    if out is None or target.is_dir() or not target.suffix:
        target /= f"relax-{name}.png"
    elif target.suffix.lower() not in _FORMATS:
        raise InputError(f"{out}: is no plot format. End the name in {', '.join(_FORMATS)}.")
    if not raw_data_at(target.parent):
        return target
    if out:
        raise InputError(f"{out}: lies among raw data, which stay untouched. Give another --out.")
    return None
