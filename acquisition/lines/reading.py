"""The FIDs of an EXPNO as the analysis takes them: complete, for one scan, in the common frame."""

from collections.abc import Collection

import numpy as np

from acquisition.bruker.experiment import read_experiment
from acquisition.bruker.header import Header
from acquisition.common.errors import InputError
from acquisition.dataset.survey import incomplete
from acquisition.protocol.load import ProtocolFile
from nmrqpt.arrays import Array

# A row is clipped if it reaches the EXPNO's extremes this often. Unclipped, each occurs once.
_FLAT_TOP_POINTS = 3


def per_scan(header: Header, skipped: Collection[int] = (), remedy: str = "") -> Array:
    """(rows, TD/2): a complete experiment divided by NS. Rows in `skipped`, from 1, become zero.

    remedy: how the protocol could leave out a broken row, with {rows} for their numbers.
    """
    experiment = read_experiment(header.folder)
    fids, skips = experiment.fids, set(skipped)
    if not skips.issuperset(range(len(fids) + 1, header.rows + 1)):
        raise InputError(incomplete(header, experiment.shortfall or "rows are missing"))
    broken = {row: what for row, what in experiment.broken_rows().items() if row not in skips}
    if broken:
        rows = ", ".join(map(str, list(broken)[:10]))
        raise InputError(
            f"{header.binary}: row {rows} holds {next(iter(broken.values()))}. Copy or acquire "
            f"this EXPNO again{remedy.replace('{rows}', rows)}."
        )
    if len(fids) < header.rows:
        fids = np.pad(fids, ((0, header.rows - len(fids)), (0, 0)))
    fids[[row - 1 for row in skips]] = 0
    fids /= header.scans
    return fids


def skipping_remedy(file: ProtocolFile, expno: int) -> str:
    """The `remedy` of `per_scan` for one of a protocol's EXPNOs."""
    if any(expno in entry.expnos for entry in file.protocol.experiments):
        return ", or leave that out of the experiment's `rows`"
    if any(expno in check.expnos for check in file.protocol.checks):
        return ""
    return f", or add `skip: [{{expno: {expno}, rows: [{{rows}}]}}]` to the tomography"


def in_frame(fids: Array, header: Header, carrier_mhz: float) -> Array:
    """The FIDs (rows, N) as they would be with another carrier."""
    if not (shift_hz := round((carrier_mhz - header.carrier_mhz) * 1e6, 2)):
        return fids
    times_s = (np.arange(fids.shape[1]) - header.group_delay) / header.sweep_hz
    return np.asarray(fids * np.exp(-2j * np.pi * shift_hz * times_s))


def clipped_until(fids: Array) -> int:
    """The index of the point after the last clipped one in any FID (rows, N); 0 if none is."""
    words = fids.view(np.float64)
    extremes = words.max(), words.min()
    last = 0
    for row in words:
        at_limit = np.flatnonzero((row == extremes[0]) | (row == extremes[1]))
        # Signals of a few digitiser steps repeat their largest value by chance.
        if len(at_limit) >= _FLAT_TOP_POINTS and len(np.unique(row)) > len(row) / 10:
            last = max(last, int(at_limit[-1]) // 2 + 1)
    return last
