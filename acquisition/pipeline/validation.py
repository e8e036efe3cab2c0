"""Everything that can be said of a protocol and its data without fitting."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from acquisition.bruker.conditions import field_notices
from acquisition.checks.schedule import read_schedule
from acquisition.common import limits
from acquisition.common.errors import InputError, Notice, noted_in, raise_all
from acquisition.common.files import decode, read_bytes
from acquisition.dataset.consistency import referencing_notices
from acquisition.dataset.folder import data_folder
from acquisition.dataset.readouts import with_stored_readouts
from acquisition.dataset.survey import Survey, first_guess, skipped_rows, survey
from acquisition.lines.band import settled_point
from acquisition.lines.finder import locate
from acquisition.lines.reading import per_scan, skipping_remedy
from acquisition.physics.spins import GYROMAGNETIC_MHZ_PER_T, SpinSystem
from acquisition.protocol.load import ProtocolFile, check_source
from acquisition.protocol.matrices import read_targets
from acquisition.protocol.parts import sound_part
from acquisition.protocol.physics import readout_sequences, spin_system
from acquisition.protocol.schema import Protocol, singly
from acquisition.protocol.source import Place, Source, parse_source
from acquisition.report.output import check_reports
from acquisition.tomography.completeness import check_input_count, check_readouts

# Until there are data the field is unknown, and readouts are tried at each of these.
USUAL_FIELDS_MHZ = (300, 400, 500, 600, 700, 800)
_CARRIER_OFFSETS_PPM = (0.0, 0.137)


@dataclass(frozen=True, eq=False)
class Validation:
    """A protocol without faults.

    system: as the reference spectra show it, once they are all there.
    condition: the readouts', once the field is known. Until then, they are complete at fields_mhz.
    """

    file: ProtocolFile
    folder: Path
    found: Survey
    system: SpinSystem | None
    condition: float | None
    fields_mhz: list[int]
    notices: list[Notice]


def validate(path: Path, data: Path | None = None) -> Validation:
    """Check a protocol and whatever data exist, or raise InputError with every fault."""
    text, code_page = decode(read_bytes(path, limits.PROTOCOL_BYTES), path)
    source = parse_source(text, path)
    protocol = check_source(source)
    if protocol is None or source.faults:
        raise_all(_in_order(path, _protocol_faults(source, text)))
    assert protocol is not None
    file = ProtocolFile(protocol, text, source, code_page)
    with data_folder(file, data) as folder:
        file = with_stored_readouts(file, folder)
        return replace(_validated(file, folder), folder=data or path.parent)


def _validated(file: ProtocolFile, folder: Path) -> Validation:
    protocol, path, grid = file.protocol, file.path, file.protocol.tomography
    faults: list[str] = []
    for check in (check_input_count, read_targets, check_reports):
        with noted_in(faults):
            check(file)
    found = Survey()
    with noted_in(faults):
        found = survey(file, folder)
    faults += found.faults
    _read_fids(file, found, faults)
    guess = system = condition = None
    with noted_in(faults):
        # A grid observes every nucleus, so its field is known only once each has data.
        if found.frames and (len(found.frames) == len(found.fitted) or not protocol.tomography):
            guess = first_guess(file, found.frames)
            system = None if faults else _as_found(file, found, guess)
    fields_mhz: list[int] = []
    gaps: list[str] = []
    with noted_in(faults):
        readout_sequences(file)
    # States and gates take incomplete readouts, and give what those determine.
    with noted_in(faults if grid and grid.measures_relaxation else gaps):
        if grid and grid.readouts and (known := system or guess):
            condition = check_readouts(file, known, readout_sequences(file))
        elif grid and grid.readouts and (found.absent or not found.frames):
            fields_mhz = _complete_fields(file)
    raise_all(_in_order(path, faults))
    notices = [*found.notices, *found.doubts, *file.encoding_notices(garbled_only=False)]
    notices += field_notices(list(found.headers.values()))
    remedy = "What depends on these will be marked as not determined."
    notices += [Notice("readouts-incomplete", gap, remedy) for gap in gaps]
    for headers in filter(None, found.fitted.values()):
        notices += referencing_notices(headers)
    return Validation(file, folder, found, system, condition, fields_mhz, notices)


def _protocol_faults(source: Source, text: str) -> list[str]:
    """The faults noted so far, and those that only deeper checks find in the sound parts."""
    checks: dict[Place, Callable[[ProtocolFile], object]] = {
        ("tomography", "inputs"): check_input_count,
        ("tomography", "readouts"): _complete_fields,
        ("reports",): check_reports,
    }
    if source.get(("tomography", "states")) or source.get(("tomography", "gates")):
        checks = {("reports",): check_reports}  # they take incomplete inputs and readouts
    faults = source.messages()
    for place, check in checks.items():
        if part := sound_part(source, text, place):
            with noted_in(faults):
                check(part)
    return faults


def _in_order(path: Path, faults: list[str]) -> list[str]:
    """The protocol's faults by line, then those of the data."""

    def line(fault: str) -> float:
        number = fault.removeprefix(f"{path}:").partition(":")[0]
        return int(number) if number.isdecimal() else np.inf

    return sorted(faults, key=line)


def _read_fids(file: ProtocolFile, found: Survey, faults: list[str]) -> None:
    """Read every complete EXPNO as the analysis will."""
    for expno, header in found.headers.items():
        if header.shortfall:
            continue  # the survey has reported it
        for _, check in singly(file.protocol.checks):
            if check.expno == expno:
                with noted_in(faults):
                    read_schedule(file, check, header)
        with noted_in(faults):
            settled_point(header)
            per_scan(header, skipped_rows(file, header), skipping_remedy(file, expno))


def _as_found(file: ProtocolFile, found: Survey, guess: SpinSystem) -> SpinSystem | None:
    """The guess moved onto the peaks, once each observed nucleus has its reference or a first
    experiment."""
    plan = file.protocol.tomography
    if plan and not {*plan.reference} <= {*found.headers}:
        return None
    for nucleus, first in found.frames.items():
        if nucleus not in guess.nuclei:
            continue  # it has only groups
        headers = found.references.get(nucleus) or (first,)
        points = min(header.points for header in headers)
        fids = np.vstack([per_scan(h, skipped_rows(file, h))[:, :points] for h in headers])
        guess = locate(first, fids[fids.any(axis=1)], guess).system
    return guess


def _complete_fields(file: ProtocolFile) -> list[int]:
    """The usual fields at which the readouts are complete; InputError if there is none."""
    readouts, fields, refusals = readout_sequences(file), [], list[str]()
    for proton_mhz in USUAL_FIELDS_MHZ:
        for offset_ppm in _CARRIER_OFFSETS_PPM:
            with noted_in(refusals):
                check_readouts(file, _at_field(file.protocol, proton_mhz, offset_ppm), readouts)
                fields.append(proton_mhz)
                break
    if not fields:
        low, high = USUAL_FIELDS_MHZ[0], USUAL_FIELDS_MHZ[-1]
        raise InputError(f"{refusals[0]} (Judged without data, for {low} to {high} MHz.)")
    return fields


def _at_field(protocol: Protocol, proton_mhz: float, offset_ppm: float) -> SpinSystem:
    """The spins with each carrier `offset_ppm` from the middle of its lines."""

    def offset_hz(nucleus: str, ppm: float) -> float:
        middle = np.mean([s.shift for s in protocol.spins.values() if s.nucleus == nucleus])
        ratio = abs(GYROMAGNETIC_MHZ_PER_T[nucleus]) / GYROMAGNETIC_MHZ_PER_T["1H"]
        return float((ppm - middle - offset_ppm) * proton_mhz * ratio)

    return spin_system(protocol, offset_hz)
