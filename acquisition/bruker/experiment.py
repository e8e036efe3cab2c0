"""The FIDs of one EXPNO."""

import hashlib
import os
import warnings
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from acquisition.bruker.header import Header, read_header
from acquisition.common.archives import find_expno, opened
from acquisition.common.errors import InputError
from acquisition.common.files import reading
from nmrqpt.arrays import Array

# Far above any receiver's sum of scans, and small enough to be squared.
_LARGEST_VALUE = 1e100
# Some consoles end every FID with a few zeros, and not always with equally many.
_SPARE_ZEROS = 16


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
        ends = [len(fid) - int(np.argmax(fid[::-1] != 0)) if fid.any() else 0 for fid in self.fids]
        cut_before = max(ends) - _SPARE_ZEROS
        step = 2.0 ** self.header.acqus.integer("NC", 0) if "i" in self.header.dtype else 0.0
        for row, (fid, end) in enumerate(zip(self.fids, ends, strict=True), 1):
            if not np.isfinite(fid).all():
                broken[row] = "NaN or infinite values"
            elif not end:
                broken[row] = "only zeros"
            elif max(np.abs(fid.real).max(), np.abs(fid.imag).max()) > _LARGEST_VALUE:
                broken[row] = "impossibly large values"
            # A signal that merely fades below the digitiser's step does not end abruptly.
            elif end < cut_before and np.abs(fid[:end][-4:]).mean() > 4 * step:
                broken[row] = f"only zeros from point {end + 1} on"
        return broken


def read_experiment(folder: str | os.PathLike[str]) -> Experiment:
    """Read the FIDs that were acquired. Missing rows are reported, never filled in.

    `folder` is an EXPNO, a folder or zip that holds exactly one, or a path into a zip such as
    `data.zip/sample/10`. The result's `fids` are complex, (rows acquired, TD/2), and scaled by
    2^NC; the digital filter's delay is still in them, and `times_s` allows for it. `shortfall`
    says why the acquisition is incomplete, or is None.

    Raises InputError, naming the file and the remedy, for data that are absent, damaged or not
    complex.

    >>> import tempfile
    >>> from acquisition.bruker.writer import write_experiment
    >>> acqus = {"NUC1": "1H", "SFO1": 400.0, "BF1": 400.0, "SW_h": 1000.0, "DIGMOD": 0}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_experiment(Path(folder, "10"), np.full((3, 128), 5 - 2j), acqus)
    ...     experiment = read_experiment(folder)
    >>> experiment.fids.shape, complex(experiment.fids[0, 0]), experiment.shortfall
    ((3, 128), (5-2j), None)
    """
    with opened(Path(folder)) as source:
        header = read_header(find_expno(source.folder))
        if source.folder != source.given:
            with suppress(InputError):
                header.reference_mhz  # noqa: B018 (read while procs is still unpacked)
        return _read_fids(header)


def _read_fids(header: Header) -> Experiment:
    header.group_delay  # noqa: B018 (an unknown filter is refused now rather than mid-analysis)
    if not header.rows:
        raise InputError(
            f"{header.binary}: holds no complete FID of TD = {2 * header.points} "
            f"({header.shortfall}). Wait for the acquisition, or copy the data set again."
        )
    words = _read_words(header)
    verified = _verify(header, words)
    rows, shortfall = header.rows, header.shortfall
    if verified and header.audit:
        rows = min(rows, header.audit.rows or rows)
    elif words[max(header.rows_recorded, header.rows_planned) :].any():
        raise InputError(
            f"{header.binary}: holds data for {len(words)} rows of TD = {words.shape[1]}, but "
            f"acqu2s records {header.rows_recorded}. Check that the parameter files belong to "
            "these data, and copy the data set again."
        )
    # Some versions of TopSpin allocate the whole file, and leave acqu2s alone after a stop.
    recorded = rows
    while rows and not words[rows - 1].any():
        rows -= 1
    if not rows:
        raise InputError(f"{header.binary}: holds only zeros. Acquire the experiment again.")
    if rows < recorded:
        shortfall = (
            f"{rows} of {max(header.rows_planned, header.rows)} rows were acquired; "
            f"from row {rows + 1} on {header.binary.name} holds only zeros"
        )
    values = np.array(words[:rows, : 2 * header.points], dtype=np.float64, order="C")
    with np.errstate(all="ignore"):
        values *= 2.0 ** header.acqus.integer("NC", 0)
    return Experiment(header, values.view(np.complex128), shortfall, verified)


def _read_words(header: Header) -> Array:
    """The stored numbers of each row in the file, without padding: (rows on disk, TD)."""
    from nmrglue.fileio.bruker import read_binary

    size = int(header.dtype[-1])
    with reading(header.binary):
        if header.binary.stat().st_size % size:
            raise InputError(
                f"{header.binary}: ends in the middle of a number, after {header.rows_on_disk} of "
                f"{header.rows_recorded} rows. Wait for the acquisition, or copy the data set "
                "again."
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
    windows = np.lib.stride_tricks.sliding_window_view(flat, header.acqus.integer("TD"))
    return np.asarray(windows[:: header.row_bytes // size])


def _verify(header: Header, words: Array) -> bool:
    """Whether a checksum vouches for the rows that it covers. A wrong one is refused."""
    audit = header.audit
    if audit is None or not audit.rows or (audit.rows > len(words) and header.shortfall):
        return False
    digest = hashlib.md5(usedforsecurity=False)
    for row in words[: audit.rows]:
        digest.update(row.astype("<" + header.dtype[1:]).tobytes())
    if digest.hexdigest() != audit.md5:
        sizes = ""
        if audit.shape[0] != words.shape[1] or audit.rows > len(words):
            sizes = (
                f" (it is of {audit.rows} rows of TD = {audit.shape[0]}, not {len(words)} of "
                f"{words.shape[1]})"
            )
        raise InputError(
            f"{header.binary}: does not match the checksum in audita.txt{sizes}, so it has changed "
            "since it was acquired. Copy the data set again; if the change was deliberate, remove "
            "audita.txt from your copy."
        )
    return True
