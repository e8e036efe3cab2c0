"""The FIDs of one EXPNO."""

import hashlib
import math
import os
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from acquisition.bruker.header import Header, read_header
from acquisition.errors import InputError
from acquisition.files import unreadable
from nmrqpt.arrays import Array


@dataclass(frozen=True, eq=False)
class Experiment:
    """fids: complex (rows acquired, TD/2), scaled by 2^NC and summed over NS scans.

    shortfall: why the acquisition is incomplete, or None.
    checksum_verified: audita.txt has a checksum, and the data match it.
    """

    header: Header
    fids: Array
    shortfall: str | None
    checksum_verified: bool

    @property
    def times_s(self) -> Array:
        """(TD/2,) the time of each point; the digital filter makes the first ones negative."""
        header = self.header
        return np.asarray((np.arange(header.points) - header.group_delay) / header.sweep_hz)

    def broken_rows(self) -> dict[int, str]:
        """Rows, counted from 1, that hold no measurement, and what they hold instead."""
        broken = {}
        for row, fid in enumerate(self.fids, 1):
            if not np.isfinite(fid).all():
                broken[row] = "NaN or infinite values"
            elif not fid.any():
                broken[row] = "only zeros"
        return broken


def read_experiment(folder: str | os.PathLike[str]) -> Experiment:
    """Read the rows that were acquired. Missing rows are reported, never filled in."""
    header = read_header(Path(folder))
    header.group_delay  # noqa: B018 (an unknown filter is refused now rather than mid-analysis)
    if not header.rows:
        raise InputError(
            f"{header.binary}: holds no complete FID of TD = {2 * header.points} "
            f"({header.shortfall}). Wait for the acquisition, or copy the data set again."
        )
    words = _read_words(header)
    verified = _verify(header, words)
    # Some versions of TopSpin allocate the whole file, and leave acqu2s alone after a stop.
    rows, shortfall = header.rows, header.shortfall
    while rows and not words[rows - 1].any():
        rows -= 1
    if not rows:
        raise InputError(f"{header.binary}: holds only zeros. Acquire the experiment again.")
    if rows < header.rows:
        shortfall = (
            f"{rows} of {max(header.rows_planned, header.rows)} rows were acquired; "
            f"from row {rows + 1} on {header.binary.name} holds only zeros"
        )
    values = np.array(words[:rows], dtype=np.float64, order="C")
    with np.errstate(all="ignore"):
        values *= 2.0 ** header.acqus.integer("NC", 0)
    return Experiment(header, values.view(np.complex128), shortfall, verified)


def _read_words(header: Header) -> Array:
    """The stored numbers of each row, without padding: (rows, TD)."""
    from nmrglue.fileio.bruker import read_binary

    size = int(header.dtype[-1])
    try:
        if header.binary.stat().st_size % size:
            raise InputError(
                f"{header.binary}: ends in the middle of a number, after {header.rows_on_disk} of "
                f"{header.rows_recorded} rows. Wait for the acquisition, or copy the data set again."
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            _, flat = read_binary(
                str(header.binary),
                shape=(-1,),
                cplex=False,
                big=">" in header.dtype,
                isfloat=size == 8,
            )
    except OSError as error:
        raise unreadable(header.binary, error) from None
    windows = np.lib.stride_tricks.sliding_window_view(flat, 2 * header.points)
    return np.asarray(windows[:: header.row_bytes // size][: header.rows])


def _verify(header: Header, words: Array) -> bool:
    audit = header.audit
    if audit is None or audit.md5 is None or not audit.shape:
        return False
    rows = math.prod(audit.shape[1:])
    if rows > len(words) and header.shortfall:
        return False
    digest = hashlib.md5(usedforsecurity=False)
    for row in words[:rows]:
        digest.update(row.astype("<" + header.dtype[1:]).tobytes())
    if digest.hexdigest() != audit.md5:
        raise InputError(
            f"{header.binary}: does not match the checksum in audita.txt, so it has changed since "
            "it was acquired. Copy the data set again; if the change was deliberate, remove "
            "audita.txt from your copy."
        )
    return not words[rows:].any()
