"""`nmrqpt inspect`."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from acquisition.cli.facts import counted, print_facts
from acquisition.cli.options import PATH

_ENTRIES_SHOWN = 16


@click.command("inspect")
@click.argument("folder", metavar="EXPNO_DIR", type=PATH)
@click.option("--json", "as_json", is_flag=True, help="Print JSON instead of text.")
def command(folder: Path, as_json: bool) -> None:
    """Say what a data set is, and whether it is complete.

    EXPNO_DIR may be a zip, or lie inside one. The exit status is 0 if its FIDs can be read,
    complete or not, and else 2.
    """
    from acquisition.bruker.description import describe

    facts = describe(folder)
    if as_json:
        click.echo(json.dumps(facts, indent=2, allow_nan=False))
    elif facts["complete"]:
        print_facts(f"{facts['folder']} is complete.", "green", _lines(facts))
    else:
        print_facts(f"{facts['folder']} is not complete.", "yellow", _lines(facts))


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
    for problem in facts["problems"]:
        yield "Problem", problem
