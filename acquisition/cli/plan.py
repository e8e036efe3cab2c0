"""`nmrqpt plan`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from acquisition.common.errors import InputError

if TYPE_CHECKING:
    from acquisition.plan.pair import Pair
    from acquisition.plan.runs import Acquisition


@click.command()
@click.option(
    "--shifts", "shifts_ppm", metavar="PPM,PPM", help="One to three, as TopSpin shows them."
)
@click.option(
    "--j", "j_hz", metavar="HZ", help="The coupling; for three spins, those of 1-2, 1-3 and 2-3."
)
@click.option("--mhz", type=float, metavar="MHZ", help="The frequency of the first nucleus.")
@click.option(
    "--nucleus", metavar="NAME", help="1H, 19F, 13C, ...; one, or one for each spin.  [default: 1H]"
)
@click.option(
    "--neighbours",
    metavar="PPM,PPM:COUNT|none",
    help="Other multiplets of the first nucleus that lie near the spins in the molecule, like "
    "4.0,1.25:3 for a CH and a methyl group. Their NOE is measured, so that it cannot falsify R.  "
    "[default: none, or the protons that --spectrum shows]",
)
@click.option(
    "--decouple",
    "decoupled",
    metavar="NUCLEUS:PPM",
    help="Decouple this nucleus throughout, with its carrier at that shift, like 1H:3.7. The "
    "template gives CPDPRG2, PCPD2 and PLW12.",
)
@click.option(
    "--spectrum",
    type=click.Path(path_type=Path),
    metavar="EXPNO_DIR",
    help="Take a pair, its neighbours, the field, P1 and the noise from a 1D spectrum. Rough "
    "--shifts then choose among several pairs.",
)
@click.option(
    "--out",
    type=click.Path(path_type=Path, file_okay=False),
    metavar="DIR",
    help="Where to write. Without it, only the time and the error bars are shown.",
)
@click.option(
    "--minutes",
    type=float,
    metavar="N",
    help="The magnet time to spend, all on the rows that measure R best. Without it, one or two "
    "spins also get the complete tomography grid.",
)
@click.option(
    "--t1", "t1_s", metavar="TIME", help="A rough T1; within a factor of two.  [default: 5.6s]"
)
@click.option("--t2", "t2_s", metavar="TIME", help="A rough T2.  [default: 0.46 T1]")
@click.option(
    "--snr",
    metavar="RATIO",
    help="A line's height over the rms noise, in one 90° scan with LB equal to the line width; "
    "twice what sino shows. A single value is the first nucleus's.  [default: 200]",
)
@click.option("--p90", "p90_us", metavar="US", help="The 90° pulse.  [default: 10]")
@click.option(
    "--duty-cycle",
    metavar="PERCENT",
    help="The mean power that the probe allows in any second, as a share of full power.  "
    "[default: 1%]",
)
@click.option(
    "--checks",
    metavar="KIND,...|none",
    help="Which of inversion-recovery, cpmg and selective-inversion to acquire.  [default: all,"
    " but no cpmg with --neighbours]",
)
@click.option(
    "--delays",
    "delays_s",
    metavar="paper|optimal|S,S,...",
    help="Those of the grid. The paper's are 0, 0.4, 0.8, 1.6 and 3.2 s; optimal ones suit --t1 "
    "and --t2. With --minutes, this asks for a grid.  [default: paper]",
)
@click.option(
    "--refocus/--free-delays",
    default=None,
    help="A 180° pulse halfway through each delay of the grid, or none as in the paper.  "
    "[default: refocus]",
)
@click.option(
    "--scans",
    type=click.IntRange(1, 4096),
    metavar="N",
    help="NS.  [default: 1, or more where there is time]",
)
@click.option(
    "--recycle",
    "recycle_s",
    metavar="TIME",
    help="D1, the recovery after saturation.  [default: about 2 T1]",
)
@click.option(
    "--first-expno", type=click.IntRange(1, 99_000_000), metavar="N", help="[default: 101]"
)
def command(spectrum: Path | None, out: Path | None, **options: Any) -> None:
    """Plan the acquisition for one, two or three spins ½.

    Says how long it will take and what error bars to expect. Writes pulse programs, lists, a
    TopSpin script, a sheet for the operator and protocol.yaml. The programs and the script have
    not yet run on a spectrometer; the sheet says what to check.

    --t1, --t2, --snr and --p90 take one value, or one for each spin, like --t1 9,14.
    """
    from acquisition.cli.terminal import progress
    from acquisition.plan.design import make_plan
    from acquisition.plan.output import write_acquisition
    from acquisition.plan.protocol import acquisition_of
    from acquisition.plan.request import make_request

    given = _understood({name: value for name, value in options.items() if value is not None})
    pair = None if spectrum is None else _pair(spectrum, given.pop("shifts_ppm", None))
    if pair is not None:
        given = pair.fields | given
    elif not {"shifts_ppm", "mhz"} <= given.keys():
        raise InputError("Give --shifts, --j and --mhz, or a 1D spectrum with --spectrum.")

    request = make_request(**given)
    with progress() as report:
        plan = make_plan(request, report)
        report("Forecasting the error bars")
        acquisition = acquisition_of(plan)
    if pair is not None:
        found = pair.summary + ("" if out is None else "; its lines are marked in spectrum.png")
        acquisition = replace(
            acquisition,
            facts=(("In the spectrum", found), *acquisition.facts),
            warnings=(*pair.warnings, *acquisition.warnings),
        )
    if out is not None:
        write_acquisition(acquisition, out, request, pair.picture() if pair else None)
    _show(acquisition, out)


def _pair(spectrum: Path, rough_ppm: Sequence[float] | None) -> "Pair":
    from acquisition.plan.pair import choose_pair

    if rough_ppm is not None and len(rough_ppm) != 2:
        raise InputError(
            "--shifts: give two with --spectrum, with decimal points, like --shifts 7.6,7.06."
        )
    return choose_pair(spectrum, rough_ppm)


def _understood(given: dict[str, Any]) -> dict[str, Any]:
    """The options with their texts parsed, as `make_request` takes them."""
    from acquisition.plan.request import CHECKS, PAPER_DELAYS_S
    from acquisition.protocol import quantities

    parsers: dict[str, tuple[str, Callable[[str], Any]]] = {
        "shifts_ppm": ("--shifts", _each(quantities.ppm)),
        "j_hz": ("--j", _each(quantities.hertz)),
        "nucleus": ("--nucleus", _each(quantities.nucleus)),
        "neighbours": ("--neighbours", _each(_neighbour, none=())),
        "decoupled": ("--decouple", _decoupled),
        "t1_s": ("--t1", _each(quantities.seconds)),
        "t2_s": ("--t2", _each(quantities.seconds)),
        "snr": ("--snr", _each(_number)),
        "p90_us": ("--p90", _each(_number)),
        "recycle_s": ("--recycle", quantities.seconds),
        "duty_cycle": (
            "--duty-cycle",
            lambda text: quantities.fraction(text.replace(",", ".").rstrip("% ") + " %"),
        ),
        "delays_s": (
            "--delays",
            _each(quantities.seconds, paper=PAPER_DELAYS_S, optimal="optimal"),
        ),
        "checks": ("--checks", _each(lambda text: _one_of(text, CHECKS), none=(), all=CHECKS)),
    }
    parsed = dict(given)
    for name, (option, parse) in parsers.items():
        try:
            if name in given:
                parsed[name] = parse(given[name])
        except ValueError as error:
            raise InputError(f"{option}: {error}.") from None
    return parsed


def _each(parse: Callable[[str], Any], **words: Any) -> Callable[[str], Any]:
    """A parser of lists with commas, or of one of the `words` that stand for a whole list."""

    def parse_all(text: str) -> Any:
        word = text.strip().lower()
        return words[word] if word in words else tuple(map(parse, text.split(",")))

    return parse_all


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"cannot read {text!r}; write a plain number, like 12.5") from None


def _neighbour(text: str) -> tuple[float, int]:
    from acquisition.protocol import quantities

    shift, colon, count = text.partition(":")
    if colon and not (count.strip().isdecimal() and 1 <= int(count[:9]) <= 99):
        raise ValueError(
            f"cannot read {text!r}; write a shift and its number of spins, like 1.25:3"
        )
    return quantities.ppm(shift), int(count or 1)


def _decoupled(text: str) -> tuple[str, float]:
    from acquisition.protocol import quantities

    nucleus, colon, shift = text.partition(":")
    if not colon:
        raise ValueError(f"cannot read {text!r}; give the nucleus and its shift, like 1H:3.7")
    return quantities.nucleus(nucleus), quantities.ppm(shift)


def _one_of(text: str, choices: Sequence[str]) -> str:
    if (word := text.strip().lower()) not in choices:
        raise ValueError(f"{text!r} is not a check; name some of {', '.join(choices)}, or none")
    return word


def _show(acquisition: "Acquisition", out: Path | None) -> None:
    from rich.table import Table

    from acquisition.cli.terminal import console
    from acquisition.plan import sheet
    from acquisition.plan.pulse_program import UNTESTED

    facts = Table.grid(padding=(0, 2))
    facts.add_column(style="bold", no_wrap=True)
    for row in [
        ("Spins", acquisition.title),
        *acquisition.facts,
        *sheet.load_facts(acquisition.runs),
    ]:
        facts.add_row(*row)
    schedule = Table(*sheet.SCHEDULE_HEADS, box=None, pad_edge=False)
    for cells in sheet.schedule(acquisition.runs):
        schedule.add_row(*cells)
    console().print(facts, "", schedule, "", sep="\n")

    errors = console(stderr=True)
    for warning in (*acquisition.warnings, sheet.coupling_caution(acquisition.runs)):
        errors.print(f"Warning: {warning}", style="yellow")
    if out is None:
        errors.print("Nothing was written. Add --out DIR for the programs and the protocol.")
    else:
        errors.print(f"Written. Begin with {out / 'sheet.html'}", soft_wrap=True)
        errors.print(UNTESTED)
