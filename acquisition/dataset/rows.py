"""Each FID's own pulse sequence, from the protocol's steps and the EXPNO's parameters."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from acquisition.bruker.channels import HARD_PULSES
from acquisition.bruker.header import Header
from acquisition.bruker.lists import Kind, read_list
from acquisition.common.errors import InputError
from acquisition.dataset.stored import Calibrations, channels_of, stored_scans
from acquisition.physics.row import Row
from acquisition.physics.sequence import Delay, Pulse, Steps
from acquisition.programs.source import ProgramError
from acquisition.protocol.load import ProtocolFile
from acquisition.protocol.physics import Vocabulary, readout_sequences
from acquisition.protocol.schema import Experiment, Protocol, Tomography
from nmrqpt.arrays import Array

_LISTS: dict[str, Kind] = {"vdlist": "vd", "vplist": "vp", "vclist": "vc"}
# SFO is stored to about a millihertz.
_CARRIER_DECIMALS = 2


@dataclass(frozen=True, eq=False)
class Console:
    """What one EXPNO's parameters say about the words of a protocol."""

    file: ProtocolFile
    header: Header

    @cached_property
    def channels(self) -> dict[str, int]:
        """The number of each nucleus's channel."""
        return channels_of(self.header)

    @cached_property
    def _lists(self) -> dict[str, list[float]]:
        return {}

    def value(self, name: str, row: int) -> float:
        """A list's entry for a row counted from 1, or a parameter; in seconds or counts."""
        acqus = self.header.acqus
        if name not in _LISTS:
            value = acqus.number(name[0].upper(), None, int(name[1:]))
            if value < 0 or (name[0] == "d" and not value):
                raise InputError(
                    f"{acqus.path}: {name} is {value:g}, so the pulse program did not use it. "
                    "Correct its name in the protocol."
                )
            return value * 1e-6 if name[0] == "p" else value
        if name not in self._lists:
            self._lists[name] = read_list(acqus, _LISTS[name], self.header.rows)
        return self._lists[name][row - 1]

    def vocabulary(self, hard_pulses: bool, row: int = 1) -> Vocabulary:
        """The meaning of the protocol's steps in one row."""
        p90_s = {
            nucleus: self.header.acqus.number("P", 0, HARD_PULSES[channel]) * 1e-6
            for nucleus, channel in self.channels.items()
            if hard_pulses
        }
        return Vocabulary(
            self.file.protocol, lambda name: self.value(name, row), p90_s, self.file.path.parent
        )

    def carrier_mhz(self, nucleus: str) -> float | None:
        """The frequency of a nucleus's pulses, if it has a channel."""
        channel = self.channels.get(nucleus)
        return (channel and self.header.acqus.number(f"SFO{channel}", 0)) or None

    def shifts_hz(self, carriers_mhz: Mapping[str, float]) -> tuple[float, ...]:
        """`Row.shifts_hz`, against the carriers that define each nucleus's offsets."""
        shifts = tuple(
            round((mhz - (self.carrier_mhz(nucleus) or mhz)) * 1e6, _CARRIER_DECIMALS)
            for nucleus, mhz in carriers_mhz.items()
        )
        return shifts if any(shifts) else ()


def grid_shape(tomography: Tomography) -> tuple[int, int, int]:
    """The numbers of delays, inputs and readouts."""
    return len(tomography.delays), len(tomography.inputs), len(tomography.readouts)


def grid_rows(tomography: Tomography) -> Array:
    """(delays, inputs, readouts): each FID's row, after one reference row for each readout."""
    axes = ("delay", "input", "readout")
    sizes = dict(zip(axes, grid_shape(tomography), strict=True))
    rows = np.arange(math.prod(sizes.values())).reshape([sizes[a] for a in tomography.order])
    order = list(map(str, tomography.order))
    return rows.transpose([order.index(axis) for axis in axes]) + len(tomography.readouts)


def tomography_rows(
    file: ProtocolFile, headers: Sequence[Header], carriers_mhz: Mapping[str, float]
) -> Iterator[Row]:
    """The rows of one nucleus's reference and grid, whose EXPNOs are `headers`."""
    plan = file.protocol.tomography
    assert plan is not None
    words = Console(file, headers[0]).vocabulary(plan.hard_pulses)
    readouts = file.stored_readouts.get(headers[0].nucleus) or readout_sequences(file, words)
    grid = grid_rows(plan)
    refocusing = words.pulses([Pulse(180, fitted_length=not plan.hard_pulses)])
    if plan.refocusing is not None:
        refocusing = words.steps(plan.refocusing)
    waits: list[Steps] = [
        (Delay(t / 2), *refocusing, Delay(t / 2)) if plan.refocus else (Delay(t),)
        for t in plan.delays
    ]
    nucleus = headers[0].nucleus
    rows = [Row(nucleus, steps, "equilibrium") for steps in readouts]
    rows += [
        Row(nucleus, waits[m] + readouts[r], "input", int(k), delay=int(m))
        for m, k, r in zip(*np.unravel_index(np.argsort(grid, axis=None), grid.shape), strict=True)
    ]
    queue = iter(rows)
    for header in headers:
        shifts_hz = Console(file, header).shifts_hz(carriers_mhz)
        for number, row in zip(range(1, header.rows + 1), queue, strict=False):
            yield replace(row, shifts_hz=shifts_hz, expno=int(header.folder.name), number=number)


def members_of(protocol: Protocol) -> list[str]:
    """The nucleus of each spin, and then of each group."""
    return [each.nucleus for each in (*protocol.spins.values(), *protocol.groups.values())]


def stored_rows(
    file: ProtocolFile,
    header: Header,
    carriers_mhz: Mapping[str, float],
    known: Calibrations | None = None,
) -> list[Row] | None:
    """Every row of an EXPNO as its stored program ran it; None if it stores none.

    Raises ProgramError, which names the line and the construct, if that cannot be followed.
    """
    if (scans := stored_scans(header, members_of(file.protocol), known)) is None:
        return None
    expno, shifts_hz = int(header.folder.name), Console(file, header).shifts_hz(carriers_mhz)
    return [
        Row(
            header.nucleus,
            scans.scans[scans.by_row[number][0][0]].steps,
            "unknown",
            origin=expno,
            shifts_hz=shifts_hz,
            expno=expno,
            number=number,
            receiver=expno,
            scans=scans,
        )
        for number in range(1, header.rows + 1)
    ]


def followed_rows(
    file: ProtocolFile,
    place: str,
    header: Header,
    carriers_mhz: Mapping[str, float],
    known: Calibrations | None = None,
) -> list[Row]:
    """`stored_rows` for the entry at `place`, which has no steps. Raises InputError without any."""
    remedy = f"Give the entry at {place} its `steps`, or leave EXPNO {header.folder.name} out."
    try:
        rows = stored_rows(file, header, carriers_mhz, known)
    except ProgramError as error:
        raise InputError(f"{error}. {remedy}") from None
    if rows is None:
        raise InputError(f"{header.folder}: stores no pulse program to follow. {remedy}")
    return rows


def experiment_rows(
    file: ProtocolFile,
    index: int,
    entry: Experiment,
    header: Header,
    carriers_mhz: Mapping[str, float],
    known: Calibrations | None = None,
) -> list[Row]:
    """The rows of one EXPNO of the entry `index` of `experiments`."""
    console, place = Console(file, header), file.at("experiments", index)
    numbers = _row_numbers(entry, header, place)
    if entry.steps is None and entry.row_steps is None:
        rows = followed_rows(file, place, header, carriers_mhz, known)
        return [rows[number - 1] for number in numbers]
    described = entry.row_steps or [entry.steps or []] * len(numbers)
    return [
        Row(
            header.nucleus,
            console.vocabulary(entry.hard_pulses, number).steps(steps),
            entry.start,
            origin=-1 - index if entry.start == "unknown" else 0,
            shifts_hz=console.shifts_hz(carriers_mhz),
            expno=entry.expno,
            number=number,
            receiver=entry.expno,
        )
        for number, steps in zip(numbers, described, strict=True)
    ]


def _row_numbers(entry: Experiment, header: Header, place: str) -> list[int]:
    numbers = entry.rows or list(range(1, header.rows + 1))
    if not 1 <= min(numbers) <= max(numbers) <= header.rows:
        raise InputError(
            f"{place}: EXPNO {entry.expno} has the rows 1 to {header.rows}. Correct `rows`."
        )
    if entry.row_steps and len(entry.row_steps) != len(numbers):
        raise InputError(
            f"{place}: EXPNO {entry.expno} has {header.rows} rows, but {len(entry.row_steps)} "
            "row_steps. Give one for each row, or name the rows that they describe."
        )
    return numbers
