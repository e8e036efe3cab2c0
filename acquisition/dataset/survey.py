"""Which FID is which: a protocol's EXPNOs, checked from their parameter files alone."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import takewhile
from pathlib import Path

import numpy as np

from acquisition.bruker.header import Header, has_data, read_header
from acquisition.common.errors import InputError, Notice, noted_in, raise_all
from acquisition.common.expnos import short_ranges
from acquisition.common.files import reading
from acquisition.dataset.consistency import setting_faults, setting_notices
from acquisition.dataset.delay_lists import compare_delays
from acquisition.protocol.load import ProtocolFile
from acquisition.protocol.schema import Tomography
from nmrqpt.arrays import Array

_FAULTS_SHOWN = 12


@dataclass(frozen=True, eq=False)
class Channel:
    """The FIDs of one nucleus. Rows are counted through `reference`, then through `series`.

    grid: (delays, inputs, readouts), the row of each FID of the tomography.
    """

    nucleus: str
    reference: tuple[Header, ...]
    series: tuple[Header, ...]
    grid: Array

    @property
    def headers(self) -> tuple[Header, ...]:
        """Every EXPNO, in the order of the rows."""
        return self.reference + self.series

    @property
    def origins(self) -> list[tuple[int, int]]:
        """The EXPNO of each row, and its place there counted from 1."""
        return [(int(h.folder.name), row + 1) for h in self.headers for row in range(h.rows)]


@dataclass(frozen=True, eq=False)
class Dataset:
    """Everything that a protocol refers to, complete and consistent."""

    file: ProtocolFile
    folder: Path
    channels: dict[str, Channel]
    checks: tuple[Header, ...]
    notices: tuple[Notice, ...]


@dataclass(eq=False)
class Survey:
    """What there is of a protocol's data so far, and what is wrong with it.

    absent: EXPNOs without data. references, series: the readable ones of each nucleus.
    notices: for the results. doubts: for `nmrqpt validate`; the analysis itself settles them.
    """

    headers: dict[int, Header] = field(default_factory=dict)
    absent: list[int] = field(default_factory=list)
    references: dict[str, tuple[Header, ...]] = field(default_factory=dict)
    series: dict[str, tuple[Header, ...]] = field(default_factory=dict)
    faults: list[str] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)
    doubts: list[Notice] = field(default_factory=list)


def wanted_expnos(file: ProtocolFile) -> dict[int, str]:
    """Each EXPNO that the protocol names, and the `file:line` that names it."""
    tomography = file.protocol.tomography
    wanted = dict.fromkeys(tomography.reference, file.at("tomography", "reference"))
    wanted |= dict.fromkeys(tomography.expnos, file.at("tomography", "expnos"))
    return wanted | {c.expno: file.at("checks", k) for k, c in enumerate(file.protocol.checks)}


def open_dataset(file: ProtocolFile, folder: Path) -> Dataset:
    """Find the data of a protocol in `folder`, or report all that is wrong with them."""
    found = survey(file, folder)
    raise_all([*_absences(file, folder, found.absent), *found.faults], _FAULTS_SHOWN)
    grid = grid_rows(file.protocol.tomography)
    channels = {
        nucleus: Channel(nucleus, reference, found.series[nucleus], grid)
        for nucleus, reference in found.references.items()
    }
    checks = tuple(found.headers[check.expno] for check in file.protocol.checks)
    notices = (*found.notices, *file.encoding_notices(garbled_only=True))
    return Dataset(file, folder, channels, checks, notices)


def survey(file: ProtocolFile, folder: Path) -> Survey:
    """Every test that the EXPNOs at hand allow."""
    tomography, found = file.protocol.tomography, Survey()
    with reading(folder):
        if not folder.is_dir():
            problem = "is not a folder" if folder.exists() else "does not exist"
            raise InputError(f"{folder}: {problem}. Give --data the folder that holds the EXPNOs.")
    nuclei = list(dict.fromkeys(spin.nucleus for spin in file.protocol.spins.values()))
    _read_headers(file, folder, nuclei, found)

    def observed(expnos: Sequence[int], nucleus: str) -> tuple[Header, ...]:
        headers = (found.headers[expno] for expno in expnos if expno in found.headers)
        return tuple(header for header in headers if header.nucleus == nucleus)

    # After a gap, nobody knows which place in the grid a row has.
    gapless = list(takewhile(found.headers.__contains__, tomography.expnos))
    for nucleus in nuclei:
        reference = observed(tomography.reference, nucleus)
        found.series[nucleus] = series = observed(tomography.expnos, nucleus)
        found.references[nucleus] = _referenced(reference, series)
        found.faults += (miscounts := list(_count_faults(file, nucleus, found)))
        with noted_in(found.faults):
            found.faults += setting_faults(reference + series)
        if not miscounts:
            placed = list(takewhile(lambda h: not h.shortfall, observed(gapless, nucleus)))
            with noted_in(found.faults):
                found.doubts += compare_delays(file, placed)
    found.faults += _surplus_faults(file, found)
    found.faults += _skip_faults(file, found.headers)
    with noted_in(found.faults):
        tomography_headers = [h for n in nuclei for h in found.references[n] + found.series[n]]
        found.notices += setting_notices(list(found.headers.values()), tomography_headers)
    return found


def grid_rows(tomography: Tomography) -> Array:
    """(delays, inputs, readouts): each FID's row, after one reference row for each readout."""
    axes = ("delay", "input", "readout")
    sizes = dict(zip(axes, _grid_shape(tomography), strict=True))
    rows = np.arange(math.prod(sizes.values())).reshape([sizes[a] for a in tomography.order])
    return rows.transpose([list(map(str, tomography.order)).index(a) for a in axes]) + len(
        tomography.readouts
    )


def _grid_shape(tomography: Tomography) -> tuple[int, int, int]:
    return len(tomography.delays), len(tomography.inputs), len(tomography.readouts)


def _read_headers(file: ProtocolFile, folder: Path, nuclei: list[str], found: Survey) -> None:
    strangers: dict[tuple[str, str], list[int]] = {}
    for expno, place in wanted_expnos(file).items():
        with noted_in(found.faults):
            if not has_data(folder / str(expno)):
                found.absent.append(expno)
                continue
            header = read_header(folder / str(expno))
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


def _absences(file: ProtocolFile, folder: Path, absent: Sequence[int]) -> Iterator[str]:
    wanted = wanted_expnos(file)
    groups: dict[tuple[str, bool], list[int]] = {}
    for expno in absent:
        groups.setdefault((wanted[expno], (folder / str(expno)).is_dir()), []).append(expno)
    for (place, set_up), expnos in groups.items():
        if set_up:
            yield (
                f"{place}: EXPNO {short_ranges(expnos)} in {folder} has no fid or ser file. "
                "Acquire it, or copy the data set again."
            )
        else:
            yield (
                f"{place}: {folder.absolute()} has no EXPNO {short_ranges(expnos)}. "
                "Correct the number, or name the data's folder with --data."
            )


def _referenced(reference: tuple[Header, ...], series: tuple[Header, ...]) -> tuple[Header, ...]:
    """The first reference sets the ppm scale. Without a procs of its own it takes the nearest."""
    procs = next((header.procs for header in reference + series if header.procs), None)
    return (*(replace(header, procs=procs) for header in reference[:1]), *reference[1:])


def incomplete(header: Header, shortfall: str) -> str:
    """The message for an acquisition that was stopped or is still running."""
    return (
        f"{header.folder}: is not complete: {shortfall}. Wait for it with `nmrqpt watch`, "
        "copy it again, or acquire it again."
    )


def _count_faults(file: ProtocolFile, nucleus: str, found: Survey) -> Iterator[str]:
    tomography = file.protocol.tomography
    shape = _grid_shape(tomography)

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


def _surplus_faults(file: ProtocolFile, found: Survey) -> Iterator[str]:
    """EXPNOs that seem still to come, although the grid is full without them."""
    tomography = file.protocol.tomography
    needed = math.prod(_grid_shape(tomography))
    surplus = [expno for expno in found.absent if expno in tomography.expnos]
    if surplus and all(sum(h.rows for h in s) == needed for s in found.series.values()):
        yield (
            f"{file.at('tomography', 'expnos')}: the other EXPNOs already hold all {needed} FIDs "
            f"of the grid. Take {short_ranges(surplus)} out of the list."
        )


def _skip_faults(file: ProtocolFile, headers: dict[int, Header]) -> Iterator[str]:
    for index, skip in enumerate(file.protocol.tomography.skip):
        header = headers.get(skip.expno)
        if header and not 1 <= min(skip.rows) <= max(skip.rows) <= header.rows_recorded:
            yield (
                f"{file.at('tomography', 'skip', index)}: EXPNO {skip.expno} has the rows 1 to "
                f"{header.rows_recorded}. Correct the rows to skip."
            )
