"""Which FID is which: a protocol's EXPNOs, checked from their parameter files alone."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import takewhile
from pathlib import Path

import numpy as np

from acquisition.bruker.header import Header, has_data, read_header
from acquisition.common.errors import InputError, Notice, noted_in, raise_all
from acquisition.common.expnos import short_ranges
from acquisition.common.files import reading
from acquisition.dataset.consistency import setting_faults, setting_notices
from acquisition.dataset.delay_lists import compare_delays
from acquisition.dataset.identity import misplaced
from acquisition.dataset.rows import (
    Console,
    experiment_rows,
    grid_rows,
    grid_shape,
    members_of,
    tomography_rows,
)
from acquisition.dataset.stored import Calibrations, calibrations
from acquisition.physics.row import Row
from acquisition.physics.spins import GYROMAGNETIC_MHZ_PER_T, SpinSystem
from acquisition.protocol.load import ProtocolFile
from acquisition.protocol.physics import spin_system
from acquisition.protocol.schema import Tomography, singly
from nmrqpt.arrays import Array

_FAULTS_SHOWN = 12
PARTIAL = "`nmrqpt run --partial` takes the rows that exist."


@dataclass(frozen=True, eq=False)
class Channel:
    """The FIDs of one nucleus that are fitted: the reference, the grid, then the experiments.

    header: the first EXPNO, whose carrier and ppm scale are those of the results.
    grid: (delays, inputs, readouts), the index in `rows` of each FID of the tomography, if any.
    """

    header: Header
    rows: tuple[Row, ...]
    grid: Array | None


@dataclass(frozen=True, eq=False)
class Dataset:
    """Everything that a protocol refers to, complete and consistent.

    headers: by EXPNO. channels: by nucleus, for those that were observed.
    carriers_mhz: by nucleus, the frequency that its offsets count from.
    """

    file: ProtocolFile
    folder: Path
    headers: dict[int, Header]
    channels: dict[str, Channel]
    carriers_mhz: dict[str, float]
    notices: tuple[Notice, ...]
    calibrations: Calibrations

    @property
    def first_guess(self) -> SpinSystem:
        """The protocol's shifts and couplings, as offsets from the carriers."""
        return first_guess(self.file, {n: channel.header for n, channel in self.channels.items()})

    def skipped(self, expno: int) -> set[int]:
        """The rows of an EXPNO, counted from 1, that are left out."""
        return skipped_rows(self.file, self.headers[expno])


def first_guess(file: ProtocolFile, headers: Mapping[str, Header]) -> SpinSystem:
    """The spins against the carriers of `headers`. A nucleus without one sits on its own."""
    return spin_system(file.protocol, partial(first_offset_hz, file, headers))


def first_offset_hz(
    file: ProtocolFile, headers: Mapping[str, Header], nucleus: str, ppm: float
) -> float:
    """The offset of one shift, as for `first_guess`."""
    if nucleus in headers:
        return headers[nucleus].offset_hz(ppm)
    members = (file.protocol.spins | file.protocol.groups).values()
    middle = np.mean([each.shift for each in members if each.nucleus == nucleus])
    return float((ppm - middle) * _larmor_mhz(nucleus, next(iter(headers.values()))))


def skipped_rows(file: ProtocolFile, header: Header) -> set[int]:
    """The rows, counted from 1, that are lacking, that the grid skips or no experiment names."""
    protocol, expno, every = file.protocol, int(header.folder.name), {*range(1, header.rows + 1)}
    skipped = every & protocol.tomography.skipped(expno) if protocol.tomography else set()
    if entries := [entry for entry in protocol.experiments if expno in entry.expnos]:
        skipped = every - {row for entry in entries for row in entry.rows or every}
    return skipped | file.lacking.get(expno, set())


def as_planned(header: Header) -> Header:
    """The header as it would be had the acquisition finished."""
    rows = max(header.rows_planned, header.rows_recorded)
    return replace(header, rows_recorded=rows, rows_on_disk=rows, audit=None)


def _larmor_mhz(nucleus: str, other: Header) -> float:
    ratio = GYROMAGNETIC_MHZ_PER_T[nucleus] / GYROMAGNETIC_MHZ_PER_T[other.nucleus]
    return abs(ratio) * other.carrier_mhz


@dataclass(eq=False)
class Survey:
    """What there is of a protocol's data so far, and what is wrong with it.

    absent: EXPNOs without data. references, series: the readable ones of each nucleus.
    fitted: those two, and then the nucleus's experiments.
    rows: those of the experiments, each against its own carriers.
    notices: for the results. doubts: for `nmrqpt validate`; the analysis itself settles them.
    """

    headers: dict[int, Header] = field(default_factory=dict)
    absent: list[int] = field(default_factory=list)
    references: dict[str, tuple[Header, ...]] = field(default_factory=dict)
    series: dict[str, tuple[Header, ...]] = field(default_factory=dict)
    fitted: dict[str, tuple[Header, ...]] = field(default_factory=dict)
    faults: list[str] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)
    calibrations: Calibrations = field(default_factory=dict)
    doubts: list[Notice] = field(default_factory=list)

    @property
    def frames(self) -> dict[str, Header]:
        """By nucleus, the EXPNO whose carrier and ppm scale count."""
        return {nucleus: headers[0] for nucleus, headers in self.fitted.items() if headers}

    def observed(self, expnos: Sequence[int], nucleus: str) -> tuple[Header, ...]:
        """Those of the EXPNOs that are readable and observed this nucleus."""
        headers = (self.headers[expno] for expno in expnos if expno in self.headers)
        return tuple(header for header in headers if header.nucleus == nucleus)


def wanted_expnos(file: ProtocolFile) -> dict[int, str]:
    """Each EXPNO that the protocol names, and the `file:line` that names it."""
    protocol, wanted = file.protocol, dict[int, str]()
    if protocol.tomography:
        wanted |= dict.fromkeys(protocol.tomography.reference, file.at("tomography", "reference"))
        wanted |= dict.fromkeys(protocol.tomography.expnos, file.at("tomography", "expnos"))
        for place, entry in protocol.tomography.prepared.items():
            wanted |= dict.fromkeys(entry.expnos, file.at("tomography", *place))
    wanted |= {e.expno: file.at("experiments", k) for k, e in singly(protocol.experiments)}
    return wanted | {c.expno: file.at("checks", k) for k, c in singly(protocol.checks)}


def open_dataset(file: ProtocolFile, folder: Path) -> Dataset:
    """Find the data of a protocol in `folder`, or report all that is wrong with them."""
    found, plan = survey(file, folder), file.protocol.tomography
    raise_all([*_absences(file, folder, found), *found.faults], _FAULTS_SHOWN)
    frames = found.frames
    first = next(iter(frames.values()))
    pulsed = [Console(file, header) for headers in found.fitted.values() for header in headers]
    carriers_mhz = {
        nucleus: frames[nucleus].carrier_mhz
        if nucleus in frames
        else next(
            filter(None, (c.carrier_mhz(nucleus) for c in pulsed)), _larmor_mhz(nucleus, first)
        )
        for nucleus in found.fitted
    }
    rows: list[Row] = []
    for nucleus, reference in found.references.items():
        rows += tomography_rows(file, reference + found.series[nucleus], carriers_mhz)
    rows += [
        replace(row, shifts_hz=Console(file, found.headers[row.expno]).shifts_hz(carriers_mhz))
        for row in found.rows
    ]
    channels = {
        nucleus: Channel(
            header,
            tuple(row for row in rows if row.nucleus == nucleus),
            grid_rows(plan) if plan else None,
        )
        for nucleus, header in frames.items()
    }
    notices = (*found.notices, *file.encoding_notices(garbled_only=True))
    return Dataset(file, folder, found.headers, channels, carriers_mhz, notices, found.calibrations)


def survey(file: ProtocolFile, folder: Path) -> Survey:
    """Every test that the EXPNOs at hand allow."""
    protocol, found = file.protocol, Survey()
    with reading(folder):
        if not folder.is_dir():
            problem = "is not a folder" if folder.exists() else "does not exist"
            raise InputError(f"{folder}: {problem}. Give --data the folder that holds the EXPNOs.")
    nuclei = list(dict.fromkeys(members_of(protocol)))
    _read_headers(file, folder, nuclei, found)
    # Every other fault would only follow from these, and mislead.
    raise_all(misplaced(file, found.headers))
    if protocol.tomography and protocol.tomography.readouts:  # else they are yet to be read
        _survey_grid(file, protocol.tomography, nuclei, found)
    described = list(dict.fromkeys(entry.expno for _, entry in singly(protocol.experiments)))
    for nucleus in nuclei:
        grid = found.references.get(nucleus, ()) + found.series.get(nucleus, ())
        found.fitted[nucleus] = _referenced(grid + found.observed(described, nucleus))
    with noted_in(found.faults):
        found.calibrations = calibrations(found.headers.values())
    for index, entry in singly(protocol.experiments):
        if (header := found.headers.get(entry.expno)) and not header.shortfall:
            with noted_in(found.faults):
                rows = experiment_rows(file, index, entry, header, {}, found.calibrations)
                found.rows += [r for r in rows if r.number not in file.lacking.get(r.expno, ())]
    for index, check in singly(protocol.checks if not found.absent else ()):
        if (header := found.headers.get(check.expno)) and not found.fitted[header.nucleus]:
            found.faults.append(
                f"{file.at('checks', index)}: EXPNO {check.expno} observed {header.nucleus}, but "
                "no fitted EXPNO did. Move it to `experiments`, or remove the check."
            )
    with noted_in(found.faults):
        found.notices += setting_notices(list(found.headers.values()))
    return found


def _survey_grid(
    file: ProtocolFile, tomography: Tomography, nuclei: list[str], found: Survey
) -> None:
    # After a gap, nobody knows which place in the grid a row has.
    gapless = list(takewhile(found.headers.__contains__, tomography.expnos))
    others = [expno for entry in tomography.prepared.values() for expno in entry.expnos]
    every = tomography.reference + tomography.expnos + others
    # Without a fit of relaxation, a nucleus that was never observed only leaves gaps in the states.
    observed = [nucleus for nucleus in nuclei if found.observed(every, nucleus)]
    for nucleus in nuclei if tomography.measures_relaxation else observed:
        found.references[nucleus] = reference = found.observed(tomography.reference, nucleus)
        found.series[nucleus] = series = found.observed(tomography.expnos, nucleus)
        found.faults += (miscounts := list(_count_faults(file, tomography, nucleus, found)))
        with noted_in(found.faults):
            found.faults += setting_faults(reference + series + found.observed(others, nucleus))
        if not miscounts and tomography.measures_relaxation:
            placed = list(takewhile(lambda h: not h.shortfall, found.observed(gapless, nucleus)))
            with noted_in(found.faults):
                found.doubts += compare_delays(file, placed)
    found.faults += _surplus_faults(file, tomography, found)
    found.faults += _skip_faults(file, tomography, found.headers)


def _read_headers(file: ProtocolFile, folder: Path, nuclei: list[str], found: Survey) -> None:
    strangers: dict[tuple[str, str], list[int]] = {}
    for expno, place in wanted_expnos(file).items():
        with noted_in(found.faults):
            if not has_data(folder / str(expno)):
                found.absent.append(expno)
                continue
            header = read_header(folder / str(expno))
            if expno in file.lacking:
                header = as_planned(header)
            if header.shortfall:
                found.faults.append(incomplete(header, header.shortfall))
            if header.nucleus in nuclei:
                found.headers[expno] = header
            else:
                strangers.setdefault((place, header.nucleus), []).append(expno)
    found.faults += [
        f"{place}: EXPNO {short_ranges(expnos)} in {folder} observed NUC1 = "
        f"{nucleus or 'nothing'}, but the spins are {' and '.join(nuclei)}. "
        "Correct the nucleus or the EXPNO."
        for (place, nucleus), expnos in strangers.items()
    ]


def _absences(file: ProtocolFile, folder: Path, found: Survey) -> Iterator[str]:
    wanted, partly = wanted_expnos(file), f" {PARTIAL}" if found.headers else ""
    groups: dict[tuple[str, bool], list[int]] = {}
    for expno in found.absent:
        groups.setdefault((wanted[expno], (folder / str(expno)).is_dir()), []).append(expno)
    for (place, set_up), expnos in groups.items():
        if set_up:
            yield (
                f"{place}: EXPNO {short_ranges(expnos)} in {folder} has no fid or ser file. "
                f"Acquire it, or copy the data set again.{partly}"
            )
        else:
            yield (
                f"{place}: {folder.absolute()} has no EXPNO {short_ranges(expnos)}. "
                f"Correct the number, or name the data's folder with --data.{partly}"
            )


def _referenced(headers: tuple[Header, ...]) -> tuple[Header, ...]:
    """The first EXPNO sets the ppm scale. Without a procs of its own it takes the nearest."""
    procs = next((header.procs for header in headers if header.procs), None)
    return (*(replace(header, procs=procs) for header in headers[:1]), *headers[1:])


def incomplete(header: Header, shortfall: str) -> str:
    """The message for an acquisition that was stopped or is still running."""
    return (
        f"{header.folder}: is not complete: {shortfall}. Wait for it with `nmrqpt watch`, "
        f"copy it again, or acquire it again. {PARTIAL}"
    )


def _count_faults(
    file: ProtocolFile, tomography: Tomography, nucleus: str, found: Survey
) -> Iterator[str]:
    shape = grid_shape(tomography)

    def miscounted(headers: Sequence[Header], expnos: Sequence[int], needed: int) -> int | None:
        count = sum(header.rows for header in headers)
        all_read = all(expno in found.headers for expno in expnos)
        return count if count > needed or (all_read and count < needed) else None

    count = miscounted(found.references[nucleus], tomography.reference, shape[2])
    if count is not None:
        yield (
            f"{file.at('tomography', 'reference')}: the reference holds {count} FIDs of {nucleus}, "
            f"but there are {shape[2]} readouts. It needs one FID of equilibrium for each."
        )
    count = miscounted(found.series[nucleus], tomography.expnos, math.prod(shape))
    if count is not None:
        yield (
            f"{file.at('tomography', 'expnos')}: the EXPNOs hold {count} FIDs of {nucleus}, but "
            f"{shape[0]} delays × {shape[1]} inputs × {shape[2]} readouts make "
            f"{math.prod(shape)}. Complete the data, or correct the lists to match them."
        )
    for (key, index), entry in tomography.prepared.items():
        needed = shape[2] * (shape[1] if key == "gates" else 1)
        count = miscounted(found.observed(entry.expnos, nucleus), entry.expnos, needed)
        if count is not None:
            yield (
                f"{file.at('tomography', key, index)}: the EXPNOs of {entry.name} hold {count} "
                f"FIDs of {nucleus}, but it needs {needed}: one for each "
                f"{'input and ' * (key == 'gates')}readout. Complete the data, or correct expnos."
            )


def _surplus_faults(file: ProtocolFile, tomography: Tomography, found: Survey) -> Iterator[str]:
    """EXPNOs that seem still to come, although the grid is full without them."""
    needed = math.prod(grid_shape(tomography))
    surplus = [expno for expno in found.absent if expno in tomography.expnos]
    counts = [sum(header.rows for header in series) for series in found.series.values()]
    if surplus and tomography.measures_relaxation and set(counts) == {needed}:
        yield (
            f"{file.at('tomography', 'expnos')}: the other EXPNOs already hold all {needed} FIDs "
            f"of the grid. Take {short_ranges(surplus)} out of the list."
        )


def _skip_faults(
    file: ProtocolFile, tomography: Tomography, headers: dict[int, Header]
) -> Iterator[str]:
    for index, skip in enumerate(tomography.skip):
        header = headers.get(skip.expno)
        if header and not 1 <= min(skip.rows) <= max(skip.rows) <= header.rows_recorded:
            yield (
                f"{file.at('tomography', 'skip', index)}: EXPNO {skip.expno} has the rows 1 to "
                f"{header.rows_recorded}. Correct the rows to skip."
            )
