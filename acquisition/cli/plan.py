"""`nmrqpt plan`."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from acquisition.common.errors import InputError

if TYPE_CHECKING:
    from acquisition.plan.design import Plan


@click.command()
@click.option("--shifts", metavar="PPM,PPM", help="The two shifts, as TopSpin shows them.")
@click.option("--j", "j_hz", type=float, metavar="HZ", help="Their coupling.")
@click.option("--mhz", type=float, metavar="MHZ", help="The frequency of this nucleus.")
@click.option(
    "--spectrum",
    type=click.Path(path_type=Path),
    metavar="EXPNO_DIR",
    help="Take the pair, the field, P1 and the noise from a 1D spectrum. Rough --shifts then "
    "choose among several pairs.",
)
@click.option(
    "--out",
    type=click.Path(path_type=Path, file_okay=False),
    metavar="DIR",
    help="Where to write. Without it, only the time and the error bars are shown.",
)
@click.option("--t1", "t1_s", metavar="TIME", help="A rough T1.  [default: 5.6s]")
@click.option("--t2", "t2_s", metavar="TIME", help="A rough T2.  [default: 0.46 T1]")
@click.option(
    "--snr",
    type=float,
    metavar="RATIO",
    help="A line's height over the rms noise, in one 90° scan with LB equal to the line width; "
    "twice what sino shows.  [default: 200]",
)
@click.option(
    "--delays",
    default="paper",
    show_default=True,
    metavar="paper|optimal|S,S,...",
    help="The paper's are 0, 0.4, 0.8, 1.6 and 3.2 s; optimal ones suit --t1 and --t2.",
)
@click.option(
    "--refocus/--free-delays",
    default=True,
    help="A 180° pulse halfway through each delay, or none as in the paper.  [default: refocus]",
)
@click.option("--scans", type=click.IntRange(1, 4096), metavar="N", help="NS.  [default: 1]")
@click.option("--recycle", "recycle_s", metavar="TIME", help="D1.  [default: 7 T1]")
@click.option("--p90", "p90_us", type=float, metavar="US", help="The 90° pulse.  [default: 10]")
@click.option(
    "--duty-cycle",
    metavar="PERCENT",
    help="What the probe allows during a CPMG train of a few seconds.  [default: 10%]",
)
@click.option("--nucleus", metavar="NAME", help="1H, 19F, 31P, ...  [default: 1H]")
@click.option(
    "--first-expno", type=click.IntRange(1, 99_000_000), metavar="N", help="[default: 101]"
)
def command(
    shifts: str | None, spectrum: Path | None, out: Path | None, delays: str, **options: Any
) -> None:
    """Plan the acquisition for a homonuclear pair.

    Says how long it will take and what error bars to expect. Writes pulse programs, lists, a
    TopSpin script, a sheet for the operator and protocol.yaml. The programs and the script have
    not yet run on a spectrometer; the sheet says what to check.
    """
    from acquisition.plan.design import make_plan
    from acquisition.plan.output import write_plan
    from acquisition.plan.request import Request, rounded
    from acquisition.protocol import quantities

    given = {name: value for name, value in options.items() if value is not None}
    rough = _parsed("--shifts", shifts, quantities.ppm) if shifts is not None else None
    if rough is not None and len(rough) != 2:
        raise InputError("--shifts: give two, with decimal points, like --shifts 7.599,7.059.")
    for name in given.keys() & {"t1_s", "t2_s", "recycle_s"}:
        try:
            given[name] = quantities.seconds(given[name])
        except ValueError as error:
            raise InputError(f"--{name.removesuffix('_s')}: {error}.") from None
    if "nucleus" in given:
        given["nucleus"] = _parsed("--nucleus", given["nucleus"], quantities.nucleus)[0]
    if "duty_cycle" in given:
        percent = given["duty_cycle"].replace(",", ".").rstrip("% ") + " %"
        given["duty_cycle"] = _parsed("--duty-cycle", percent, quantities.fraction)[0]
    if delays != "paper":
        optimal = delays == "optimal"
        given["delays_s"] = delays if optimal else _parsed("--delays", delays, quantities.seconds)
    if "t1_s" in given:
        given.setdefault("t2_s", rounded(given["t1_s"] * Request.t2_s / Request.t1_s, 2))
    if spectrum is not None:
        from acquisition.plan.pair import measure_pair

        given = measure_pair(spectrum, rough) | given
    elif rough is None or not {"j_hz", "mhz"} <= given.keys():
        raise InputError("Give --shifts, --j and --mhz, or a 1D spectrum with --spectrum.")
    else:
        given["shifts_ppm"] = rough

    plan = make_plan(Request(**given))
    if out is not None:
        write_plan(plan, out)
    _show(plan, out)


def _parsed(option: str, text: str, parse: Callable[[str], Any]) -> tuple[Any, ...]:
    try:
        return tuple(parse(part) for part in text.split(","))
    except ValueError as error:
        raise InputError(f"{option}: {error}.") from None


def _show(plan: "Plan", out: Path | None) -> None:
    from rich.table import Table

    from acquisition.cli.terminal import console
    from acquisition.plan import programs, summary

    facts = Table.grid(padding=(0, 2))
    facts.add_column(style="bold", no_wrap=True)
    for row in [("Pair", summary.pair(plan)), *summary.facts(plan)]:
        facts.add_row(*row)
    schedule = Table(*summary.SCHEDULE_HEADS, box=None, pad_edge=False)
    for cells in summary.schedule(plan).values():
        schedule.add_row(*cells)
    console().print(facts, "", schedule, "", sep="\n")

    errors = console(stderr=True)
    for warning in plan.warnings:
        errors.print(f"Warning: {warning}", style="yellow")
    if out is None:
        errors.print("Nothing was written. Add --out DIR for the programs and the protocol.")
    else:
        errors.print(f"Written. Begin with {out / 'sheet.html'}", soft_wrap=True)
        errors.print(programs.UNTESTED)
