"""What results were made from, and the reports that are wanted of them."""

import hashlib
import platform
from collections.abc import Sequence
from datetime import datetime
from importlib.metadata import version
from pathlib import Path

import nmrqpt
from acquisition.bruker import conditions
from acquisition.bruker.header import Header
from acquisition.common import limits
from acquisition.common.errors import InputError
from acquisition.common.files import read_text, unreadable
from acquisition.dataset.survey import Dataset
from acquisition.protocol.load import ProtocolFile
from acquisition.results.conditions import Conditions
from acquisition.results.model import Provenance, ReportRequest

_READ = (
    "acqus",
    "acqu[2-8]",
    "acqu[2-8]s",
    "audita.txt",
    "pulseprogram",
    "v[cdp]list",
    "lists/v[cdp]/*",
    "pdata/1/procs",
)


def provenance(dataset: Dataset) -> Provenance:
    """Versions, the protocol, a hash of every input file, and the conditions."""
    file = dataset.file
    plan = file.protocol.tomography
    named = (file.path.name, *(plan.files if plan else ()))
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
    spans = [conditions.acquired_between(header) for header in headers]
    lengths_s = [(end - start).total_seconds() for start, end in filter(None, spans)]
    base_mhz: dict[str, float] = {}
    for header in headers:
        base_mhz.setdefault(header.nucleus, conditions.base_mhz(header))
    return Conditions(
        fields_t=sorted(conditions.by_field(headers)),
        base_mhz=base_mhz,
        temperatures_k=sorted({*filter(None, map(conditions.temperature_k, headers))}),
        solvents=sorted({*filter(None, map(conditions.solvent, headers))}),
        dates=sorted({day.isoformat() for h in headers for day in conditions.acquired_on(h)}),
        magnet_time_s=sum(lengths_s) if all(spans) else None,
        simulated=any(map(conditions.is_simulated, headers)),
    )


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
