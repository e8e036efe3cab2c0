"""`nmrqpt validate`."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import click

from acquisition.cli.facts import counted, print_facts
from acquisition.cli.options import PATH, data_option

if TYPE_CHECKING:
    from acquisition.pipeline.validation import Validation


@click.command("validate")
@click.argument("protocol", type=PATH)
@data_option
def command(protocol: Path, data: Path | None) -> None:
    """Check a protocol and whatever data exist, without fitting.

    The exit status is 0 if nothing is wrong, even if EXPNOs have yet to be acquired, and else 2.
    """
    from acquisition.pipeline.validation import validate

    result = validate(protocol, data)
    verdict = "is valid; data are still to come" if result.found.absent else "is ready to run"
    print_facts(f"{protocol} {verdict}.", "green", _facts(result), result.notices)


def _facts(result: "Validation") -> Iterator[tuple[str, str]]:
    from acquisition.common.expnos import short_ranges
    from acquisition.pipeline.validation import USUAL_FIELDS_MHZ

    protocol, found = result.file.protocol, result.found
    plan = protocol.tomography
    yield "Title", protocol.title
    yield (
        "Spins",
        "; ".join(f"{name}: {s.nucleus} at {s.shift:g} ppm" for name, s in protocol.spins.items()),
    )
    yield "Groups", "; ".join(f"{name} at {g.shift:g} ppm" for name, g in protocol.groups.items())
    yield "Couplings", "; ".join(f"{'-'.join(c.spins)}: {c.j:g} Hz" for c in protocol.couplings)
    if plan and plan.delays:
        delays = ", ".join(f"{delay:g}" for delay in plan.delays)
        yield "Delays", f"{delays} s, {'refocused' if plan.refocus else 'free'}"
        sizes = [counted(len(getattr(plan, f"{axis}s")), axis) for axis in plan.order]
        yield "Grid", " × ".join(sizes) + ", slowest first"
    for title, entries in (("States", plan.states), ("Gates", plan.gates)) if plan else ():
        yield title, ", ".join(entry.name for entry in entries)
    if result.condition is not None:
        yield "Readouts", f"complete, with condition number {result.condition:.1f}"
    elif result.fields_mhz == list(USUAL_FIELDS_MHZ):
        yield "Readouts", f"complete at {USUAL_FIELDS_MHZ[0]} to {USUAL_FIELDS_MHZ[-1]} MHz"
    elif result.fields_mhz:
        fields = ", ".join(map(str, result.fields_mhz))
        yield (
            "Readouts",
            f"complete at {fields} MHz, but not at every field: validate again with data",
        )
    if protocol.experiments:
        yield (
            "Experiments",
            f"EXPNO {short_ranges({e for entry in protocol.experiments for e in entry.expnos})}",
        )
    checks = (f"{check.kind} in EXPNO {short_ranges(check.expnos)}" for check in protocol.checks)
    yield "Checks", "; ".join(checks)
    yield "Reports", ", ".join(report.file_name for report in protocol.reports)
    if found.headers:
        fids = counted(sum(header.rows for header in found.headers.values()), "FID")
        yield "Data", f"{fids} in EXPNO {short_ranges(found.headers)}, all readable"
    if system := result.system:
        shifts = [
            f"{name} at {found.frames[nucleus].ppm(offset_hz):.3f} ppm"
            for name, nucleus, offset_hz in zip(
                system.names, system.nuclei, system.values_hz, strict=False
            )
            if nucleus in found.frames
        ]
        yield "Lines found", "; ".join(shifts)
    if found.absent:
        yield (
            "Absent",
            f"EXPNO {short_ranges(found.absent)}: not acquired yet in {result.folder.resolve()}. "
            "If the data are elsewhere, name their folder with --data.",
        )
