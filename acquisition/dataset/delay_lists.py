"""The protocol's delays, held against the vdlists that are stored with the data."""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import groupby
from pathlib import Path

import numpy as np

from acquisition.bruker.header import Header
from acquisition.bruker.lists import find_list, parse_list
from acquisition.common import limits
from acquisition.common.errors import Notice, noted_in, raise_all
from acquisition.common.files import read_text
from acquisition.programs.source import stored_copies
from acquisition.protocol.load import ProtocolFile
from nmrqpt.arrays import Array

# A console has no delay of zero, and a list may allow for the length of a hard pulse.
_SLACK_S = 5e-5


def compare_delays(file: ProtocolFile, series: Sequence[Header]) -> list[Notice]:
    """Refuse lists that contradict the protocol. `series`: one nucleus's, from its first row on."""
    tomography, place = file.protocol.tomography, file.at("tomography", "delays")
    assert tomography is not None
    sizes = [len(getattr(tomography, f"{axis}s")) for axis in tomography.order]
    rows_a_delay = math.prod(sizes[tomography.order.index("delay") + 1 :])
    delays = np.array(tomography.delays)
    # With a 180° pulse in the middle, the lists may hold the halves; but then all of them do.
    faults: dict[int, list[str]] = {2: [], 1: []} if tomography.refocus else {1: []}
    unreadable: list[str] = []
    start = 0
    for header in series:
        blocks = np.arange(start, start := start + header.rows) // rows_a_delay
        by_row = delays[blocks % len(delays)]
        by_block = delays[np.unique(blocks) % len(delays)]
        with noted_in(unreadable):
            path = _used_list(header)
            if not path or not (
                listed := parse_list(read_text(path, limits.LIST_BYTES), "vd", path)
            ):
                continue
            readings = [by_row]
            if len(by_block) == 1:  # one list for all EXPNOs, of which each picks its entry
                readings.append(delays)
            elif len(listed) < header.rows:  # the program steps it in an outer loop
                readings += [by_block, by_row[:: min(sizes[-1], rows_a_delay)]]
            for factor, found in faults.items():
                if not any(_agree(factor * np.array(listed), wanted) for wanted in readings):
                    found.append(_contradiction(path, listed, factor, place, by_row))
    factor = min(faults, key=lambda factor: len(faults[factor]))
    raise_all([*unreadable, *faults[factor]])
    return list(_whole_delays(place)) if tomography.refocus and factor == 1 else []


def _agree(listed: Array, wanted: Array) -> bool:
    """A list starts again when it runs out, and its surplus is never reached."""
    return np.allclose(np.resize(listed, len(wanted)), wanted, rtol=1e-6, atol=_SLACK_S)


def _used_list(header: Header) -> Path | None:
    """The vdlist, unless the stored pulse program shows it to be left from another experiment."""
    for program in stored_copies(header):
        code = re.sub(r";.*", "", read_text(program, limits.PARAMETER_FILE_BYTES))
        if code.strip() and not re.search(r"\bvd\b|VDLIST|list\s*<\s*delay", code):
            return None
    return find_list(header.acqus, "vd")


def _contradiction(path: Path, listed: list[float], factor: int, place: str, by_row: Array) -> str:
    stored, wanted = _some(listed), _some(by_row.tolist())
    if stored == wanted and factor == 1:
        row = int(np.argmax(np.abs(np.resize(listed, len(by_row)) - by_row) > _SLACK_S))
        stored, wanted = f"{listed[row % len(listed)]:g}", f"{by_row[row]:g}"
        return (
            f"{path}: gives row {row + 1} the delay {stored} s, but {place} gives it {wanted} s. "
            "Correct the protocol's delays, order or expnos."
        )
    return (
        f"{path}: lists the delays {stored} s{' on each side of the 180° pulse' * (factor == 2)}, "
        f"but {place} gives this EXPNO {wanted} s. Correct the protocol's delays, order or expnos; "
        "if the list served another purpose, remove it from your copy."
    )


def _some(values: Sequence[float]) -> str:
    distinct = [value for value, _ in groupby(values)]
    return ", ".join(f"{value:g}" for value in distinct[:8]) + (
        ", ..." if len(distinct) > 8 else ""
    )


def _whole_delays(place: str) -> Iterator[Notice]:
    yield Notice(
        "refocused-list",
        f"The vdlists hold the same times as {place}, and the delays are refocused.",
        "If the pulse program waits vd on each side of the 180° pulse, double the protocol's.",
    )
