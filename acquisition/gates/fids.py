"""The FIDs of the reference, the inputs, the states and the gates, as line amplitudes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from acquisition.dataset.rows import Console, grid_rows
from acquisition.dataset.survey import Dataset
from acquisition.lines.measure import Measurement, measure_lines
from acquisition.physics.row import Row
from acquisition.protocol.schema import Tomography
from nmrqpt.arrays import Array

REFERENCE, INPUTS = ("reference", 0), ("expnos", 0)
Place = tuple[str, int]
# However quiet the FIDs, the lines drift, and relaxation itself shifts them by about R²/Δω.
_FLOOR_HZ = 0.005


@dataclass(frozen=True, eq=False)
class Fids:
    """S states, each seen on C nuclei through R readouts. The first state is the reference.

    series: which states belong to each place in the protocol's tomography.
    rows: (S, C, R) of `Row`, whose steps lead from the state to its FID.
    progress: (S, C, R) how far its series had got, from −1 to 1.
    coordinates (S, C, R, 2L), overlaps (S, C, R, 2L, 2L): as in `Amplitudes`. They are zero for a
        skipped FID, and for the lines that a nucleus has fewer than L.
    """

    measurement: Measurement
    series: dict[Place, slice]
    rows: Array
    progress: Array
    coordinates: Array
    overlaps: Array

    @property
    def nuclei(self) -> list[str]:
        """Those that were observed."""
        return list(self.measurement.signals)

    @property
    def sigmas_hz(self) -> Array:
        """The error bars of the offsets and couplings."""
        return np.asarray(np.hypot(np.diag(self.measurement.covariance_hz2) ** 0.5, _FLOOR_HZ))

    @property
    def lines(self) -> int:
        """L."""
        return int(self.coordinates.shape[-1] // 2)


def read_fids(dataset: Dataset) -> Fids:
    """Fit the lines of all these FIDs. Of a grid they take only the shortest delay."""
    plan = dataset.file.protocol.tomography
    assert plan is not None
    layout = _layout(plan)
    ends = np.cumsum([layout[place].shape for place in layout], axis=0)[:, 0].tolist()
    series = {p: slice(end - len(layout[p]), end) for p, end in zip(layout, ends, strict=True)}
    starts = [part.start * len(plan.readouts) for part in series.values()]
    order = np.vstack([own + start for own, start in zip(layout.values(), starts, strict=True)])
    progress = np.vstack([(2 * own + 1) / own.size - 1 for own in layout.values()])

    observed = {dataset.headers[expno].nucleus for expno in plan.reference}
    channels = {
        nucleus: replace(channel, rows=tuple(_rows(dataset, plan, nucleus, layout)))
        for nucleus, channel in dataset.channels.items()
        if nucleus in observed
    }
    measurement = measure_lines(replace(dataset, channels=channels))
    found = [signals.spectra.amplitudes for signals in measurement.signals.values()]
    lines = max(own.coordinates.shape[1] for own in found) // 2
    pads = [np.kron(np.eye(2), np.eye(lines, own.coordinates.shape[1] // 2)) for own in found]
    padded = list(zip(found, pads, strict=True))
    return Fids(
        measurement,
        series,
        np.stack([np.array(channel.rows)[order] for channel in channels.values()], axis=1),
        np.stack([progress] * len(channels), axis=1),
        np.stack([own.coordinates[order] @ pad.T for own, pad in padded], axis=1),
        np.stack([pad @ own.overlaps[order] @ pad.T for own, pad in padded], axis=1),
    )


def _layout(plan: Tomography) -> dict[Place, Array]:
    """For each series (states, readouts): the number of each FID, in the order of acquisition."""
    single = np.arange(len(plan.readouts))[None]
    layout = {REFERENCE: single}
    if plan.gates:
        first = grid_rows(plan)[0]
        layout[INPUTS] = np.argsort(np.argsort(first, axis=None)).reshape(first.shape)
    for place in plan.prepared:
        layout[place] = single if place[0] == "states" else layout[INPUTS]
    return layout


def _rows(
    dataset: Dataset, plan: Tomography, nucleus: str, layout: dict[Place, Array]
) -> Iterator[Row]:
    """One nucleus's rows: series after series, each in the order of acquisition."""
    known = dataset.channels[nucleus].rows
    reference = known[: len(plan.readouts)]
    yield from reference
    if plan.gates:
        yield from (known[k] for k in np.sort(grid_rows(plan)[np.argmin(plan.delays)], axis=None))
    for place, entry in plan.prepared.items():
        readouts = iter(np.argsort(layout[place], axis=None) % len(reference))
        for expno in entry.expnos:
            if (header := dataset.headers[expno]).nucleus != nucleus:
                continue
            shifts_hz = Console(dataset.file, header).shifts_hz(dataset.carriers_mhz)
            for number in range(1, header.rows + 1):
                row = replace(reference[next(readouts)], start="input", delay=0)
                yield replace(row, shifts_hz=shifts_hz, expno=expno, number=number)
