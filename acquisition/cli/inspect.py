"""`nmrqpt inspect`."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from acquisition.cli.facts import counted, print_facts
from acquisition.cli.options import PATH

_ENTRIES_SHOWN, _LINES_SHOWN = 16, 60


@click.command("inspect")
@click.argument("folder", metavar="EXPNO_DIR", type=PATH)
@click.option("--json", "as_json", is_flag=True, help="Print JSON instead of text.")
@click.option(
    "--row", type=click.IntRange(1), help="The row whose scan is shown.  [default: the last]"
)
@click.option("--draw", type=PATH, help="Draw that scan into this .svg, .pdf or .png file.")
def command(folder: Path, as_json: bool, row: int | None = None, draw: Path | None = None) -> None:
    """Say what a data set is, whether it is complete, and what its pulse program did.

    EXPNO_DIR may be a zip, or lie inside one. The exit status is 0 if its FIDs can be read,
    complete or not, and else 2.
    """
    from acquisition.bruker.description import describe

    facts = describe(folder)
    facts |= _sequence(folder, row, draw)
    if as_json:
        click.echo(json.dumps(facts, indent=2, allow_nan=False))
    elif facts["complete"]:
        print_facts(f"{facts['folder']} is complete.", "green", _lines(facts))
    else:
        print_facts(f"{facts['folder']} is not complete.", "yellow", _lines(facts))
    if (scan := facts["sequence"]) and not as_json:
        lines = scan["lines"][:_LINES_SHOWN] + ["..."] * (len(scan["lines"]) > _LINES_SHOWN)
        shown = ("".join(filter(str.isprintable, line)) for line in lines)
        click.echo("\n  ".join([f"\nThe first scan of row {scan['row']}:", *shown]))


def _sequence(folder: Path, row: int | None, draw: Path | None) -> dict[str, Any]:
    """One row's first scan in words, or why the program cannot be followed. Draws it on request."""
    from acquisition.bruker.header import read_header
    from acquisition.common.archives import find_expno, opened
    from acquisition.common.errors import InputError
    from acquisition.common.files import raw_data_at, write_files
    from acquisition.programs.console import follow
    from acquisition.programs.picture import diagram, in_words
    from acquisition.programs.program import read_program
    from acquisition.programs.source import ProgramError
    from acquisition.programs.variables import Variables

    if draw and (draw.suffix.lower() not in (".svg", ".pdf", ".png") or raw_data_at(draw.parent)):
        raise InputError(
            f"--draw: {draw} will not do. Name a .svg, .pdf or .png file outside the data."
        )
    with opened(folder) as source:
        header = read_header(find_expno(source.folder))
        if (row := row or max(header.rows, 1)) > max(header.rows, 1):
            raise InputError(f"--row: {folder} has the rows 1 to {header.rows}. Name one of them.")
        try:
            if (program := read_program(header)) is None:
                raise ProgramError("the data set stores no pulse program")
            acquisition = follow(Variables(header, program), row)
            for word, line in acquisition.unread.items():
                raise ProgramError(f"{program.path}:{line}: uses {word}, which is not followed")
        except InputError as error:
            if draw:
                raise InputError(
                    f"{folder}: {source.shown(str(error))}. Leave --draw out."
                ) from None
            return {"sequence": None, "sequence_problem": source.shown(str(error))}
    items = next((scan.items for scan in acquisition.of_row(row - 1)), ())
    if draw:
        title = f"{header.pulse_program}, row {row}"
        write_files({draw: diagram(items, title, draw.suffix.lower()[1:])})
    return {"sequence": {"row": row, "lines": list(in_words(items))}, "sequence_problem": None}


def _lines(facts: dict[str, Any]) -> Iterator[tuple[str, str]]:
    def stated(key: str, form: str) -> str:
        return "" if facts[key] is None else form.format(facts[key])

    def entries(key: str, unit: str) -> str:
        values = facts[key] or []
        shown = ", ".join(f"{value:.9g}" for value in values[:_ENTRIES_SHOWN])
        more = ", ..." if len(values) > _ENTRIES_SHOWN else ""
        return shown and shown + more + unit

    yield "Pulse program", facts["pulse_program"]
    yield "Acquired", (facts["date"] or "").replace("T", " ").replace("+00:00", " UTC")
    yield "Solvent", facts["solvent"]
    yield "Temperature", stated("temperature_k", "{:.1f} K")
    yield "Nucleus", facts["nucleus"]
    yield "Carrier", f"{facts['carrier_mhz']:.6f} MHz" + stated("carrier_ppm", ", {:.3f} ppm")
    yield "Sweep", f"{facts['sweep_hz']:.7g} Hz"
    yield "Rows", f"{facts['rows']} of {facts['rows_planned']} planned"
    yield "Sampling", "non-uniform (NUS)" if facts["non_uniform"] else ""
    yield "Points", f"{facts['points']} complex, {facts['points'] / facts['sweep_hz']:.4g} s"
    yield "Scans", counted(facts["scans"], "scan") + stated("receiver_gain", " at RG {:g}")
    yield "Group delay", f"{facts['group_delay']:.7g} points"
    yield (
        "Stored as",
        f"{facts['file']}, {facts['byte_order']}-endian {facts['number_format']}, "
        f"NC {facts['exponent']}",
    )
    yield "Checksum", "matches audita.txt" if facts["checksum_verified"] else "none to compare with"
    yield "vdlist", entries("vdlist_s", " s")
    yield "vplist", entries("vplist_s", " s")
    yield "vclist", entries("vclist", "")
    yield "No sequence", facts["sequence_problem"] or ""
    for problem in facts["problems"]:
        yield "Problem", problem
