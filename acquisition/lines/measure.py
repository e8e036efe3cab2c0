"""Read the FIDs of a data set, one EXPNO at a time, and keep only their line amplitudes."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from acquisition.bruker.experiment import Experiment, read_experiment
from acquisition.bruker.header import Header
from acquisition.common.errors import InputError
from acquisition.dataset.survey import Channel, Dataset, incomplete
from acquisition.lines.amplitudes import Amplitudes, line_amplitudes
from acquisition.lines.band import Band, rough_noise, settled_point
from acquisition.lines.finder import Located, locate, refine
from acquisition.lines.shape import LineShape
from acquisition.physics.spins import SpinSystem
from acquisition.protocol.physics import spin_system
from nmrqpt.arrays import Array

_FLAT_TOP_POINTS = 3
_NOISY_ROW = 2.0


@dataclass(frozen=True, eq=False)
class Signals:
    """What the FIDs of one nucleus hold, for one scan, in the rows of `channel`.

    spectra: (rows, B). weights: (rows,) 1/σ, and zero for a row that is skipped.
    noisy: (rows,) far noisier than the rest of its EXPNO, and weighted accordingly.
    clipped: the EXPNOs with flat tops. points_clipped: how many points that cost each FID.
    """

    channel: Channel
    located: Located
    band: Band
    shape: LineShape
    spectra: Array
    amplitudes: Amplitudes
    weights: Array
    noisy: Array
    clipped: tuple[str, ...]
    points_clipped: int


@dataclass(frozen=True, eq=False)
class Measurement:
    """The spin system as the spectra show it, and the signals of each nucleus."""

    system: SpinSystem
    covariance_hz2: Array
    signals: dict[str, Signals]

    @property
    def overlaps(self) -> dict[str, tuple[Array, Array]]:
        """By nucleus: which of its lines were fitted, and how far those are resolved."""
        return {n: (s.located.visible, s.amplitudes.overlap) for n, s in self.signals.items()}


def first_guess(dataset: Dataset) -> SpinSystem:
    """The protocol's shifts and couplings, as offsets from the data's carriers."""
    headers = {nucleus: channel.reference[0] for nucleus, channel in dataset.channels.items()}
    return spin_system(dataset.file.protocol, lambda nucleus, ppm: headers[nucleus].offset_hz(ppm))


def measure_lines(dataset: Dataset) -> Measurement:
    """Find the lines in each nucleus's reference, and their amplitudes in all of its FIDs."""
    channels, system = dataset.channels, first_guess(dataset)
    covariance, signals = None, {}
    for nucleus, channel in channels.items():
        references = [_read(dataset, header) for header in channel.reference]
        located = locate(references, system, covariance)
        first = settled_point(channel.reference[0])
        band, spectra, clipped = _reduce(dataset, channel, located, first)
        if first < max(clipped.values(), default=0) < band.first + 0.7 * len(band.times_s):
            band, spectra, _ = _reduce(dataset, channel, located, max(clipped.values()))
        used = np.asarray(spectra.any(axis=1))
        rough, _ = _pooled(rough_noise(spectra), channel, used)
        fit = refine(located, band, spectra[used] / rough[used, None])
        system, covariance = fit.system, fit.covariance_hz2
        amplitudes = line_amplitudes(fit.shape, band, spectra)
        noise, noisy = _pooled(amplitudes.noise, channel, used)
        signals[nucleus] = Signals(
            channel=channel,
            located=located,
            band=band,
            shape=fit.shape,
            spectra=spectra,
            amplitudes=amplitudes,
            weights=used / noise,
            noisy=noisy,
            clipped=tuple(clipped),
            points_clipped=band.first - first,
        )
    assert covariance is not None
    return Measurement(system, covariance, signals)


def per_scan(header: Header, skipped: Collection[int] | None = None) -> Experiment:
    """A complete experiment divided by NS. Rows in `skipped`, counted from 1, become zero."""
    experiment = read_experiment(header.folder)
    fids, skips = experiment.fids, set(skipped or ())
    if not skips.issuperset(range(len(fids) + 1, header.rows + 1)):
        raise InputError(incomplete(header, experiment.shortfall or "rows are missing"))
    broken = {row: what for row, what in experiment.broken_rows().items() if row not in skips}
    if broken:
        rows = ", ".join(map(str, list(broken)[:10]))
        skip = f"add `skip: [{{expno: {header.folder.name}, rows: [{rows}]}}]` to the tomography"
        raise InputError(
            f"{header.binary}: row {rows} holds {next(iter(broken.values()))}. Copy or acquire "
            f"this EXPNO again{'' if skipped is None else ', or ' + skip}."
        )
    if len(fids) < header.rows:
        fids = np.pad(fids, ((0, header.rows - len(fids)), (0, 0)))
    fids[[row - 1 for row in skips]] = 0
    fids /= header.scans
    return replace(experiment, fids=fids)


def clipped_until(fids: Array) -> int:
    """The point after the last flat top, or 0. Noise never repeats the largest value in a row."""
    words = fids.view(np.float64)
    extremes = words.max(), words.min()
    last = 0
    for row in words:
        at_limit = np.flatnonzero((row == extremes[0]) | (row == extremes[1]))
        # Signals of a few digitiser steps repeat their largest value by chance.
        if len(at_limit) >= _FLAT_TOP_POINTS and len(np.unique(row)) > len(row) / 10:
            last = max(last, int(at_limit[-1]) // 2 + 1)
    return last


def _read(dataset: Dataset, header: Header) -> Experiment:
    return per_scan(header, dataset.file.protocol.tomography.skipped(int(header.folder.name)))


def _reduce(
    dataset: Dataset, channel: Channel, located: Located, first: int
) -> tuple[Band, Array, dict[str, int]]:
    shortest = min(channel.headers, key=lambda header: header.points)
    settled_point(shortest)
    band = Band.of(shortest, located.windows, first, shortest.points)
    parts, clipped = [], {}
    for header in channel.headers:
        fids = _read(dataset, header).fids
        parts.append(band.reduce(fids))
        if last := clipped_until(fids):
            clipped[header.folder.name] = last
    return band, np.vstack(parts), clipped


def _pooled(noise: Array, channel: Channel, used: Array) -> tuple[Array, Array]:
    """σ of each row from all rows with as many scans, unless the row's own is far larger."""
    scans = np.concatenate([[header.scans] * header.rows for header in channel.headers])
    pooled = np.ones(len(noise))
    for count in np.unique(scans[used]):
        alike = noise[used & (scans == count)]
        usual = alike[alike <= 1.5 * np.median(alike)]
        pooled[scans == count] = np.sqrt(np.mean(usual**2))
    noisy = used & (noise > _NOISY_ROW * pooled)
    return np.where(noisy, noise, pooled), noisy
