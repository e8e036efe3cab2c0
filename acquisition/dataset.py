"""Which FID is which: a protocol's EXPNOs, checked from their parameter files alone."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

import numpy as np

from acquisition import limits
from acquisition.bruker.header import Header, read_header
from acquisition.bruker.lists import find_list, parse_list
from acquisition.errors import InputError, Notice
from acquisition.files import read_text
from acquisition.protocol.load import ProtocolFile
from acquisition.protocol.schema import Tomography
from nmrqpt.arrays import Array

_TEMPERATURE_K = 0.5
_FAULTS_SHOWN = 12

# What must not change within a series, and by how much it may seem to through rounding.
_SETTINGS: dict[str, tuple[Callable[[Header], float], float]] = {
    "the sweep width SW_h": (lambda header: header.sweep_hz, 1e-5),
    "the carrier SFO1": (lambda header: header.carrier_mhz, 2e-9),
    "the receiver gain RG": (lambda header: header.acqus.number("RG", 0), 1e-3),
    "the receiver phase PH_ref": (lambda header: header.acqus.number("PH_ref", 0), 1e-3),
    "the filter's group delay": (lambda header: header.group_delay, 1e-3),
}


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

    def skipped(self, expno: int) -> set[int]:
        """The rows of an EXPNO, counted from 1, that the protocol leaves out."""
        skips = self.file.protocol.tomography.skip
        return {row for skip in skips if skip.expno == expno for row in skip.rows}


def wanted_expnos(file: ProtocolFile) -> dict[int, str]:
    """Each EXPNO that the protocol names, and the `file:line` that names it."""
    tomography = file.protocol.tomography
    wanted = dict.fromkeys(tomography.reference, file.at("tomography", "reference"))
    wanted |= dict.fromkeys(tomography.expnos, file.at("tomography", "expnos"))
    return wanted | {c.expno: file.at("checks", k) for k, c in enumerate(file.protocol.checks)}


def open_dataset(file: ProtocolFile, folder: Path) -> Dataset:
    """Find the data of a protocol in `folder`, or report all that is wrong with them."""
    protocol, tomography = file.protocol, file.protocol.tomography
    nuclei = list(dict.fromkeys(spin.nucleus for spin in protocol.spins.values()))
    headers = _read_headers(file, folder, nuclei)
    channels = {}
    faults: list[str] = []
    for nucleus in nuclei:
        reference, series = (
            tuple(headers[expno] for expno in expnos if headers[expno].nucleus == nucleus)
            for expnos in (tomography.reference, tomography.expnos)
        )
        if wrong := list(_count_faults(file, nucleus, reference, series)):
            faults += wrong
            continue
        channels[nucleus] = channel = Channel(nucleus, reference, series, grid_rows(tomography))
        faults += [*_setting_faults(channel.headers), *_delay_faults(file, channel)]
    for index, skip in enumerate(tomography.skip):
        if max(skip.rows) > (rows := headers[skip.expno].rows) or min(skip.rows) < 1:
            faults.append(
                f"{file.at('tomography', 'skip', index)}: EXPNO {skip.expno} has the rows 1 to "
                f"{rows}. Correct the rows to skip."
            )
    _raise(faults)
    checks = tuple(headers[check.expno] for check in protocol.checks)
    return Dataset(file, folder, channels, checks, tuple(_temperature(list(headers.values()))))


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


def _raise(faults: list[str]) -> None:
    if len(faults) > _FAULTS_SHOWN:
        faults = [*faults[:_FAULTS_SHOWN], f"... and {len(faults) - _FAULTS_SHOWN} more."]
    if faults:
        raise InputError("\n".join(faults))


def _read_headers(file: ProtocolFile, folder: Path, nuclei: list[str]) -> dict[int, Header]:
    headers, faults = {}, []
    missing: dict[str, list[str]] = {}
    for expno, place in wanted_expnos(file).items():
        if not (folder / str(expno)).is_dir():
            missing.setdefault(place, []).append(str(expno))
            continue
        try:
            headers[expno] = header = read_header(folder / str(expno))
        except InputError as error:
            faults.append(str(error))
            continue
        if header.shortfall:
            faults.append(incomplete(header, header.shortfall))
        if header.nucleus not in nuclei:
            faults.append(
                f"{header.acqus.path}: observed NUC1 = {header.nucleus or 'nothing'}, but the "
                f"spins are {' and '.join(nuclei)}. Correct the nucleus or the EXPNO at {place}."
            )
    absent = [
        f"{place}: {folder} has no EXPNO {', '.join(expnos[:8])}{', ...' * (len(expnos) > 8)}. "
        "Correct the number, or name the data's folder with --data."
        for place, expnos in missing.items()
    ]
    _raise(absent + faults)
    return headers


def incomplete(header: Header, shortfall: str) -> str:
    """The message for an acquisition that was stopped or is still running."""
    return (
        f"{header.folder}: is not complete: {shortfall}. Wait for it with `nmrqpt watch`, "
        "copy it again, or acquire it again."
    )


def _count_faults(
    file: ProtocolFile, nucleus: str, reference: Sequence[Header], series: Sequence[Header]
) -> Iterator[str]:
    shape = _grid_shape(file.protocol.tomography)
    if (found := sum(header.rows for header in reference)) != shape[2]:
        yield (
            f"{file.at('tomography', 'reference')}: the reference holds {found} FIDs of {nucleus}, "
            f"but there are {shape[2]} readouts. It needs one FID of equilibrium for each."
        )
    if (found := sum(header.rows for header in series)) != math.prod(shape):
        yield (
            f"{file.at('tomography', 'expnos')}: the EXPNOs hold {found} FIDs of {nucleus}, but "
            f"{shape[0]} delays × {shape[1]} inputs × {shape[2]} readouts make "
            f"{math.prod(shape)}. Correct the lists to match what was acquired."
        )


def _setting_faults(headers: Sequence[Header]) -> Iterator[str]:
    for name, (setting, tolerance) in _SETTINGS.items():
        values = np.array([setting(header) for header in headers])
        usual = np.argsort(values)[len(values) // 2]
        for odd in np.flatnonzero(np.abs(values - values[usual]) > tolerance):
            yield (
                f"{headers[odd].acqus.path}: {name} is {values[odd]:.12g}, but "
                f"{values[usual]:.12g} in EXPNO {headers[usual].folder.name}. That cannot be "
                "corrected exactly: acquire this EXPNO again with the others' setting."
            )


def _delay_faults(file: ProtocolFile, channel: Channel) -> Iterator[str]:
    """A stored vdlist must hold the delays of its rows: one for each row, or for each block."""
    tomography = file.protocol.tomography
    by_row = np.zeros(channel.grid.max() + 1)
    by_row[channel.grid] = np.array(tomography.delays)[:, None, None]
    start = len(tomography.readouts)
    for header in channel.series:
        delays = by_row[start : start + header.rows].tolist()
        start += header.rows
        if (path := find_list(header.acqus, "vd")) is None:
            continue
        listed = parse_list(read_text(path, limits.LIST_BYTES), "vd", path)
        blocks = [delay for delay, _ in groupby(delays)]
        # One list may serve every EXPNO, when each of them picks a single delay from it.
        readings = [delays, blocks] + [tomography.delays] * (len(blocks) == 1)
        if listed and not any(
            np.allclose(np.resize(listed, len(reading)) * factor, reading, rtol=2e-4, atol=3e-5)
            for reading in readings
            for factor in ((1, 2) if tomography.refocus else (1,))
        ):
            yield (
                f"{path}: lists the delays {_some([d for d, _ in groupby(listed)])} s, but "
                f"{file.at('tomography', 'delays')} gives this EXPNO {_some(blocks)} s. "
                "Correct the protocol's delays, order or expnos."
            )


def _some(values: Sequence[float]) -> str:
    return ", ".join(f"{value:g}" for value in values[:8]) + ", ..." * (len(values) > 8)


def _temperature(headers: Sequence[Header]) -> Iterator[Notice]:
    # TE is zero where there is no temperature unit.
    known = sorted((te, h.folder.name) for h in headers if (te := h.acqus.number("TE", 0)) > 0)
    if known and known[-1][0] - known[0][0] > _TEMPERATURE_K:
        yield Notice(
            "temperature-differs",
            f"The temperature was {known[0][0]:.1f} K in EXPNO {known[0][1]} and "
            f"{known[-1][0]:.1f} K in EXPNO {known[-1][1]}, and rates change by about 2 % a kelvin.",
            "Regulate the temperature, let it settle, and acquire the odd EXPNOs again.",
        )
