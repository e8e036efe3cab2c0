"""What results were made from, and the reports that are wanted of them."""

import hashlib
import platform
from datetime import datetime
from importlib.metadata import version
from pathlib import Path

import nmrqpt
from acquisition.common import limits
from acquisition.common.errors import InputError
from acquisition.common.files import read_text, unreadable
from acquisition.dataset.survey import Dataset
from acquisition.protocol.load import ProtocolFile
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
    """Versions, the protocol, and a hash of every input file."""
    file = dataset.file
    plan = file.protocol.tomography
    unitaries = (readout.unitary for readout in (plan.readouts if plan else ()))
    paths = {name: file.path.parent / name for name in (file.path.name, *filter(None, unitaries))}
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
