"""What an EXPNO is and whether it is complete, as plain values."""

from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, TypeVar

from acquisition.bruker.experiment import read_experiment
from acquisition.bruker.header import Header
from acquisition.bruker.lists import Kind, find_list, is_repeated, stored_list
from acquisition.common.archives import find_expno, opened
from acquisition.common.errors import noted_in

T = TypeVar("T")
_ROWS_NAMED = 10


def describe(folder: Path) -> dict[str, Any]:
    """The JSON of `nmrqpt inspect`. What does not keep the FIDs from being read is a `problem`."""
    with opened(folder) as source:
        facts = _describe(find_expno(source.folder))
    problems = [source.shown(problem) for problem in facts["problems"]]
    return facts | {"folder": source.shown(facts["folder"]), "problems": problems}


def _describe(folder: Path) -> dict[str, Any]:
    experiment = read_experiment(folder)
    header, rows = experiment.header, len(experiment.fids)
    acqus, broken = header.acqus, experiment.broken_rows()
    problems = [f"Not complete: {experiment.shortfall}."] if experiment.shortfall else []
    problems += [f"Row {row} holds {what}." for row, what in list(broken.items())[:_ROWS_NAMED]]

    def optional(read: Callable[[], T]) -> T | None:
        with noted_in(problems):
            return read()
        return None

    return {
        "folder": str(folder),
        "complete": not experiment.shortfall and not broken,
        "pulse_program": header.pulse_program,
        "nucleus": header.nucleus,
        "solvent": acqus.text("SOLVENT"),
        "date": optional(lambda: _date(header)),
        "temperature_k": optional(lambda: acqus.number("TE", 0) or None),
        "rows": rows,
        "rows_planned": max(header.rows_planned, header.rows_recorded),
        "non_uniform": header.non_uniform,
        "broken_rows": list(broken),
        "points": header.points,
        "scans": header.scans,
        "receiver_gain": optional(lambda: acqus.number("RG", 0) or None),
        "sweep_hz": header.sweep_hz,
        "carrier_mhz": header.carrier_mhz,
        "carrier_ppm": optional(lambda: header.ppm(0.0)),
        "group_delay": header.group_delay,
        "file": header.binary.name,
        "number_format": "int32" if "i" in header.dtype else "float64",
        "byte_order": "big" if ">" in header.dtype else "little",
        "exponent": acqus.integer("NC", 0),
        "checksum_verified": experiment.checksum_verified,
        "vdlist_s": optional(lambda: _list(header, "vd", rows, problems)),
        "vplist_s": optional(lambda: _list(header, "vp", rows, problems)),
        "vclist": optional(lambda: _list(header, "vc", rows, problems)),
        "problems": problems,
    }


def _date(header: Header) -> str | None:
    if 0 < (seconds := header.acqus.number("DATE", 0)) < 1e10:
        return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="seconds")
    return None


def _list(header: Header, kind: Kind, rows: int, problems: list[str]) -> list[float] | None:
    if (values := stored_list(header.acqus, kind)) is None:
        return None
    if len(values) < rows and not is_repeated(values, max(rows, header.rows_planned)):
        problems.append(
            f"{find_list(header.acqus, kind)}: has {len(values)} entries for {rows} rows. Unless "
            "the pulse program goes through it again or steps it in an outer loop, it is not the "
            "list that was used."
        )
    return [round(value) if kind == "vc" else value for value in values[:rows]]
