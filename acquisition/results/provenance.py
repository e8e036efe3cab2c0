"""What results were made from, and the reports that are wanted of them."""

import hashlib
import math
import platform
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from importlib.metadata import version
from itertools import takewhile
from pathlib import Path

import nmrqpt
from acquisition.bruker import conditions
from acquisition.bruker.header import Header
from acquisition.common import limits
from acquisition.common.errors import InputError
from acquisition.common.files import read_text, unreadable
from acquisition.dataset.survey import Dataset
from acquisition.programs.console import follow
from acquisition.programs.events import lines_in
from acquisition.programs.program import read_program
from acquisition.programs.variables import Variables
from acquisition.protocol.load import ProtocolFile
from acquisition.results.conditions import Conditions
from acquisition.results.model import Provenance, ReportRequest

_READ = (
    "acqus",
    "acqu[2-8]",
    "acqu[2-8]s",
    "audita.txt",
    "pulseprogram*",
    "*list",
    "spnam*",
    "gpnam*",
    "cpdprg*",
    "lists/*/*",
    "pdata/1/procs",
)


def provenance(dataset: Dataset) -> Provenance:
    """Versions, the protocol, a hash of every input file, and the conditions."""
    file = dataset.file
    named = (*[file.path.name] * file.saved, *file.protocol.files)
    paths = {name: file.path.parent / name for name in named}
    for _, header in sorted(dataset.headers.items()):
        read = [
            header.binary,
            *(p for pattern in _READ for p in sorted(header.folder.glob(pattern))),
        ]
        paths |= {p.relative_to(dataset.folder).as_posix(): p for p in read if p.is_file()}
    libraries = {name: version(name) for name in ("numpy", "scipy", "nmrglue")}
    return Provenance(
        created=datetime.now().astimezone().isoformat(timespec="seconds"),
        versions={"nmrqpt": nmrqpt.__version__, "Python": platform.python_version(), **libraries},
        protocol_file=file.path.name,
        protocol_text=file.text,
        sha256={name: _sha256(path) for name, path in paths.items()},
        conditions=recorded_conditions(list(dataset.headers.values())),
    )


def recorded_conditions(headers: Sequence[Header]) -> Conditions:
    """Those of all EXPNOs together, the checks included."""
    lengths_s = list(takewhile(bool, map(_length_s, headers)))
    base_mhz: dict[str, float] = {}
    for header in headers:
        base_mhz.setdefault(header.nucleus, conditions.base_mhz(header))
    return Conditions(
        fields_t=sorted(conditions.by_field(headers)),
        base_mhz=base_mhz,
        temperatures_k=sorted({*filter(None, map(conditions.temperature_k, headers))}),
        solvents=sorted({*filter(None, map(conditions.solvent, headers))}),
        dates=sorted({day.isoformat() for h in headers for day in conditions.acquired_on(h)}),
        magnet_time_s=sum(lengths_s) if len(lengths_s) == len(headers) else None,
        simulated=any(map(conditions.is_simulated, headers)),
    )


def _length_s(header: Header) -> float:
    """As the console logged it, or else as the stored program runs; 0 if neither tells."""
    if span := conditions.acquired_between(header):
        return (span[1] - span[0]).total_seconds()
    with suppress(InputError):
        if program := read_program(header):
            scans = follow(Variables(header, program), header.rows).scans
            seconds = sum(
                scan.weight * count * line.seconds
                for scan in scans
                for line, count in lines_in((*scan.lead, *scan.items, scan.fid))
            )
            return seconds if math.isfinite(seconds) else 0.0
    return 0.0


def report_request(file: ProtocolFile, index: int) -> ReportRequest:
    """One of the protocol's reports, with the text of its template so that results stand alone."""
    report = file.protocol.reports[index]
    try:
        template = report.template and read_text(
            file.path.parent / report.template, limits.PROTOCOL_BYTES
        )
    except InputError as error:
        raise InputError(f"{file.at('reports', index, 'template')}: {error}") from None
    return ReportRequest(
        format=report.format, file=report.file_name, sections=report.sections, template=template
    )


def _sha256(path: Path) -> str:
    try:
        with path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError as error:
        raise unreadable(path, error) from None
