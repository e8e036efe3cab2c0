"""Read the FIDs of a data set, one EXPNO at a time, and keep only their line amplitudes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from acquisition.bruker.header import Header
from acquisition.common.errors import InputError
from acquisition.dataset.survey import Channel, Dataset
from acquisition.lines.amplitudes import Amplitudes, RowFits
from acquisition.lines.assign import guess_sigmas
from acquisition.lines.band import Band, rough_noise, settled_point
from acquisition.lines.basis import LineBasis
from acquisition.lines.finder import Located, locate, refine
from acquisition.lines.fit import LineFit
from acquisition.lines.multiplets import Multiplets
from acquisition.lines.near_equivalent import is_nearly_equivalent
from acquisition.lines.reading import clipped_until, in_frame, per_scan, skipping_remedy
from acquisition.physics.row import Row
from acquisition.physics.spins import SpinSystem
from nmrqpt.arrays import Array

# A row whose noise is this many times its EXPNO's is weighted by its own, and named.
_NOISY_ROW = 2.0
# Only rows up to this many times the median σ enter the pooled one. Empirical.
_USUAL_ROW = 1.5
# Enough rows to show every line, and which peaks rise and fall together.
_SURVEY_EXPNOS, _SURVEY_ROWS = 4, 48
# Clipping is cut off only if this share of the FID is left.
_LEAST_UNCLIPPED = 0.3
# How far an offset and a coupling may move between experiments on one sample.
_DRIFT_HZ, _COUPLING_DRIFT_HZ = 0.3, 0.003


@dataclass(frozen=True, eq=False)
class Spectra:
    """FIDs with one sweep, filter and gain, fitted with one line shape.

    values: (rows, B). weights: (rows,) 1/σ, and zero for a row that is skipped.
    noisy: (rows,) far noisier than the rest of its EXPNO, and weighted accordingly.
    clipped: the EXPNOs with flat tops. points_clipped: how many points that cost each FID.
    """

    band: Band
    fit: LineFit
    multiplets: Multiplets
    values: Array
    weights: Array
    noisy: Array
    amplitudes: Amplitudes
    clipped: tuple[int, ...]
    points_clipped: int


@dataclass(frozen=True, eq=False)
class Signals:
    """What the FIDs of one nucleus hold, for one scan.

    parts: by receiver setting, the indices of its rows and their spectra. The first holds row 0.
    """

    channel: Channel
    located: Located
    parts: list[tuple[Array, Spectra]]

    @property
    def spectra(self) -> Spectra:
        """The part that has the grid, or the first experiment."""
        return self.parts[0][1]

    def gathered(self, pieces: Sequence[Array]) -> Array:
        """One array for each part, put together in the order of the channel's rows."""
        order = np.argsort(np.concatenate([indices for indices, _ in self.parts]))
        return np.asarray(np.concatenate(pieces)[order])


@dataclass(frozen=True, eq=False)
class Measurement:
    """The spin system as the spectra show it, and the signals of each observed nucleus."""

    system: SpinSystem
    covariance_hz2: Array
    signals: dict[str, Signals]

    @property
    def overlaps(self) -> dict[str, tuple[Array, Array]]:
        """By nucleus, the lines that were fitted, and a root (2L, 2L) of their mean precision."""
        found = {}
        for nucleus, signals in self.signals.items():
            roots = signals.spectra.amplitudes.overlaps
            values, vectors = np.linalg.eigh(np.mean(roots.swapaxes(1, 2) @ roots, axis=0))
            found[nucleus] = signals.located.visible, (vectors * np.sqrt(np.abs(values))).T
        return found


def measure_lines(dataset: Dataset) -> Measurement:
    """Find each nucleus's lines, and their amplitudes in all of its FIDs."""
    system, covariance, signals = dataset.first_guess, _typed_covariance(dataset), {}
    for nucleus, channel in dataset.channels.items():
        if nucleus not in system.nuclei:
            raise InputError(
                f"{dataset.file.at('groups')}: EXPNO {channel.rows[0].expno} observed {nucleus}, "
                "which has only groups. Beside spins, give those groups a protocol of their own."
            )
        groups = _by_receiver_setting(dataset, channel.rows)
        located = locate_channel(dataset, channel, system, covariance)
        first = _measure(dataset, [channel.rows[k] for k in groups[0]], located, None)
        signals[nucleus] = found = Signals(channel, located, [(groups[0], first)])
        for indices in groups[1:]:
            found.parts.append(
                (indices, measure_more(dataset, [channel.rows[k] for k in indices], found))
            )
        system = system.with_values(first.fit.system.values_hz + first.multiplets.centring_hz)
        covariance = first.fit.covariance_hz2
    return Measurement(system, covariance, signals)


def _typed_covariance(dataset: Dataset) -> Array:
    """That of the protocol's offsets and couplings, in Hz²: of first guesses, or as it states."""
    guess, first = dataset.first_guess, next(iter(dataset.channels.values()))
    sigmas_hz = guess_sigmas(guess, first.header.carrier_mhz)
    for place, coupling in enumerate(dataset.file.protocol.couplings, len(guess)):
        sigmas_hz[place] = coupling.error or sigmas_hz[place]
    return np.diag(sigmas_hz**2)


def locate_channel(
    dataset: Dataset, channel: Channel, guess: SpinSystem, covariance_hz2: Array | None = None
) -> Located:
    """Assign the reference, or without one the experiments, from a few of the EXPNOs."""
    rows = [channel.rows[k] for k in _by_receiver_setting(dataset, channel.rows)[0]]
    at_rest = {row.expno for row in rows if not row.receiver and row.delay is None}
    rest = list(dict.fromkeys(row.expno for row in rows if row.expno not in at_rest))
    chosen = [*sorted(at_rest), *rest[:: -(-len(rest) // _SURVEY_EXPNOS) or 1]]
    points = min(dataset.headers[expno].points for expno in chosen)
    fids = {expno: read_fids(dataset, expno)[0][:, :points] for expno in chosen}
    others = np.vstack(
        [fids[expno] for expno in chosen if expno not in at_rest] or [fids[chosen[0]]]
    )
    others = others[others.any(axis=1)]
    others = others[np.linspace(0, len(others) - 1, min(len(others), _SURVEY_ROWS)).astype(int)]
    if not at_rest:
        return locate(channel.header, others, guess, covariance_hz2)
    reference = np.vstack([fids[expno] for expno in at_rest])
    return locate(channel.header, reference, guess, covariance_hz2, others)


def measure_more(dataset: Dataset, rows: Sequence[Row], signals: Signals) -> Spectra:
    """Rows of another experiment. Hours may lie between, so shifts and shims are found anew."""
    known, header = signals.spectra, dataset.headers[rows[0].expno]
    system, shape = known.fit.system, known.fit.shape
    moved_hz = (signals.channel.header.carrier_mhz - header.carrier_mhz) * 1e6
    if np.abs(shape.frequencies_hz[: shape.own] + moved_hz).max() > header.sweep_hz / 2:
        raise InputError(
            f"{header.acqus.path}: the spins' lines lie outside this sweep. Check the EXPNO, "
            "or acquire it with the others' SW and carrier."
        )
    offsets = np.arange(len(system.values_hz)) < len(system)
    start = replace(
        signals.located,
        system=system,
        shape=replace(shape, coefficients=shape.coefficients[:0]),
        covariance_hz2=np.diag(np.where(offsets, _DRIFT_HZ, _COUPLING_DRIFT_HZ) ** 2),
        known=known.multiplets.shares.shape[1],
    )
    return _measure(dataset, rows, start, known.multiplets)


def read_fids(dataset: Dataset, expno: int) -> tuple[Array, int]:
    """An EXPNO's FIDs for one scan at its nucleus's common carrier, and where clipping ends."""
    header = dataset.headers[expno]
    fids = per_scan(header, dataset.skipped(expno), skipping_remedy(dataset.file, expno))
    return in_frame(fids, header, dataset.carriers_mhz[header.nucleus]), clipped_until(fids)


def _by_receiver_setting(dataset: Dataset, rows: Sequence[Row]) -> list[Array]:
    """The indices of rows that share a sweep, a filter and a gain, and roughly their length."""
    groups: list[tuple[Header, list[int]]] = []
    homes: dict[int, list[int]] = {}
    for index, row in enumerate(rows):
        if row.expno not in homes:
            header = dataset.headers[row.expno]
            alike = [group for first, group in groups if not row.receiver or _alike(first, header)]
            if not alike:
                groups.append((header, []))
            homes[row.expno] = alike[0] if alike else groups[-1][1]
        homes[row.expno].append(index)
    return [np.array(indices) for _, indices in groups]


def _alike(first: Header, second: Header) -> bool:
    ours, theirs = ((h.sweep_hz, h.group_delay, h.acqus.number("RG", 0)) for h in (first, second))
    return bool(np.allclose(ours, theirs, rtol=1e-8)) and 0.9 < first.points / second.points < 1.1


def _measure(
    dataset: Dataset, rows: Sequence[Row], located: Located, multiplets: Multiplets | None
) -> Spectra:
    first = settled_point(dataset.headers[rows[0].expno])
    band, spectra, clipped = _reduce(dataset, rows, located, first)
    last = max(clipped.values(), default=0)
    if first < last < first + (1 - _LEAST_UNCLIPPED) * len(band.times_s):
        band, spectra, _ = _reduce(dataset, rows, located, last)
    used = np.asarray(spectra.any(axis=1))
    scans = np.array([dataset.headers[row.expno].scans for row in rows])
    noise, _ = _pooled(rough_noise(spectra), scans, used)
    steady, start, usual = spectra, located, used
    # Stray rows, wander and drift blur the mean shape, so it is fitted again once they are known.
    while True:
        scaled = steady[usual] / noise[usual, None]
        fit = refine(start, band, scaled)
        parts = multiplets or Multiplets.of(fit, located.nucleus, located.visible, band, scaled)
        owners = fit.system.lines(located.nucleus).owners[located.visible]
        # A nearly equivalent pair's lines belong to neither spin, and drift together.
        owners = 0 * owners if is_nearly_equivalent(fit.system) else owners
        basis = LineBasis.of(fit.shape, parts.mixing(fit.shape), owners, band, scaled)
        noise, noisy = _pooled(basis.noise(spectra), scans, used)
        fits = RowFits(basis, spectra, used / noise)
        if usual is used and fits.strays.any():
            usual = used & ~fits.strays
            continue
        if start is not located or not fits.usual.varies:
            break
        plain = replace(fit.shape, coefficients=fit.shape.coefficients[:0])
        steady, start = fits.usual.steadied(), replace(located, system=fit.system, shape=plain)
    cut = band.first - first
    return Spectra(
        band, fit, parts, spectra, fits.weights, noisy, fits.amplitudes(), (*clipped,), cut
    )


def _reduce(
    dataset: Dataset, rows: Sequence[Row], located: Located, first: int
) -> tuple[Band, Array, dict[int, int]]:
    """The band, the rows' spectra (rows, B) in it, and where each clipped EXPNO's clipping ends."""
    expnos, numbers = np.array([(row.expno, row.number) for row in rows]).T
    shortest = min((dataset.headers[e] for e in set(expnos)), key=lambda header: header.points)
    settled_point(shortest)
    ours_hz = located.shape.frequencies_hz[: located.shape.own]
    band = Band.of(shortest, located.windows, first, shortest.points, ours_hz)
    spectra, clipped = np.zeros((len(rows), len(band.bins)), dtype=complex), {}
    for expno in dict.fromkeys(expnos.tolist()):
        fids, last = read_fids(dataset, expno)
        spectra[expnos == expno] = band.reduce(fids)[numbers[expnos == expno] - 1]
        if last:
            clipped[expno] = last
    return band, spectra, clipped


def _pooled(noise: Array, scans: Array, used: Array) -> tuple[Array, Array]:
    """(rows,) σ of each row, pooled over all rows with as many scans; and (rows,) whether the
    row's own σ is so much larger that it is taken instead."""
    pooled = np.ones(len(noise))
    for count in np.unique(scans[used]):
        alike = noise[used & (scans == count)]
        usual = alike[alike <= _USUAL_ROW * np.median(alike)]
        pooled[scans == count] = np.sqrt(np.mean(usual**2))
    noisy = used & (noise > _NOISY_ROW * pooled)
    return np.where(noisy, noise, pooled), noisy
