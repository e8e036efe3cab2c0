"""The amplitudes of a nucleus's groups in its FIDs, whatever their sweep, carrier and length."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.fft import fft, ifft, next_fast_len

from acquisition.bruker.header import Header
from acquisition.lines.band import rough_noise
from acquisition.lines.regions import Multiplet, Overview
from acquisition.lines.templates import Followed, Window
from nmrqpt.arrays import Array, chunks

# In points of the FID's own resolution. A region needs enough of them for its baseline, its
# neighbours' tails and its changes of shape; a margin, for a taper that does not ring.
_LEAST_REGION, _LEAST_MARGIN = 16, 24
# A region grows into free baseline by up to this many line widths, which hold 97 % of a line.
_GROWTH = 10.0
# The digital filter dims the noise outside this share of the sweep.
_PASSED = 0.8


def follow_multiplets(
    overview: Overview,
    multiplets: Sequence[Multiplet],
    headers: Sequence[Header],
    read: Callable[[Header], Array],
    series: Array,
) -> list[Followed]:
    """For each multiplet, its amplitudes in all rows of the EXPNOs, one after another.

    read: an EXPNO's FIDs (rows, TD/2), at the carrier that the overview's offsets count from.
    series: (rows,) the same label for the rows of one experiment.
    """
    length_s = min((h.points - h.group_delay) / h.sweep_hz for h in headers)
    places = [_Place.of(overview, multiplet, 1 / length_s) for multiplet in multiplets]
    points = np.concatenate([place.points for place in places])
    spectra, noise = zip(*(_spectra(read(h), h, length_s, points) for h in headers), strict=True)
    parts = np.split(np.vstack(spectra), np.cumsum([len(p.points) for p in places])[:-1], axis=1)
    windows = [
        Window(p.points / (2 * length_s), part, np.concatenate(noise), p.region_hz, p.outside)
        for p, part in zip(places, parts, strict=True)
    ]
    shifts_hz = _completed(np.array([window.shifts_hz() for window in windows]), series)
    return [w.followed(shifts, series) for w, shifts in zip(windows, shifts_hz, strict=True)]


@dataclass(frozen=True, eq=False)
class _Place:
    """points: the window, in half steps of the resolution. The rest is as for `Window`."""

    points: Array
    region_hz: tuple[float, float]
    outside: Array

    @classmethod
    def of(cls, overview: Overview, multiplet: Multiplet, resolution_hz: float) -> "_Place":
        low, high = multiplet.low_hz, multiplet.high_hz
        centres, widths, heights = overview.lines
        own = (centres >= low) & (centres <= high)
        height = heights[own].max(initial=0) or heights.min(initial=1)
        reach_hz = max(_GROWTH * widths[own].max(initial=0), _LEAST_REGION * resolution_hz) / 2
        # Up to halfway to the next line that is tall enough to matter.
        others = centres[~own & (heights > 0.01 * height)]
        below, above = others[others < low], others[others > high]
        low = min(low, max(low - reach_hz, (low + below.max(initial=-np.inf)) / 2))
        high = max(high, min(high + reach_hz, (high + above.min(initial=np.inf)) / 2))
        lacking_hz = max(_LEAST_REGION * resolution_hz / 2 - (high - low), 0) / 2
        low, high = low - lacking_hz, high + lacking_hz
        margin_hz = max(_LEAST_MARGIN * resolution_hz, (high - low) / 2)
        first, last = np.round(np.array([low - margin_hz, high + margin_hz]) * 2 / resolution_hz)
        points = int(first) + np.arange(next_fast_len(int(last - first) + 1))
        outside = overview.lines[:, (centres < low) | (centres > high)]
        return cls(points, (low, high), outside / [[1], [1], [height]])


def _spectra(fids: Array, header: Header, length_s: float, points: Array) -> tuple[Array, Array]:
    """Σ x(t) exp(−2πi ft) Δt up to `length_s`, at f = points/2 length_s: (rows, points).

    Also (rows,) its noise. Bluestein's identity nk = (n² + k² − (k − n)²)/2 makes this a
    convolution, whatever the sweep.
    """
    count = min(round(header.group_delay + length_s * header.sweep_hz), fids.shape[1])
    rate, lowest = 1 / (2 * length_s * header.sweep_hz), points.min()
    lags = np.arange(lowest - count + 1, points.max() + 1, dtype=float)
    size = next_fast_len(len(lags))
    kernel = fft(np.exp(1j * np.pi * rate * lags**2), size)
    before = np.exp(-1j * np.pi * rate * np.arange(count, dtype=float) ** 2)
    after = np.exp(-1j * np.pi * rate * points * (points - 2.0 * header.group_delay))
    spectra = np.vstack(
        [
            ifft(fft(fids[rows, :count] * before, size) * kernel)[:, points - lowest + count - 1]
            for rows in chunks(len(fids), size)
        ]
    )
    # Without the filter's delay, the tails of lines are smooth from point to point.
    plain = fft(fids[:: -(-len(fids) // 8), int(header.group_delay) : count])
    passed = np.fft.fftshift(plain, axes=1)[:, np.abs(np.linspace(-1, 1, plain.shape[1])) < _PASSED]
    noise = max(float(np.median(rough_noise(passed))), 1e-9 * np.abs(plain).max(), 1e-100)
    return spectra * after / header.sweep_hz, np.full(len(fids), noise / header.sweep_hz)


def _completed(shifts_hz: Array, series: Array) -> Array:
    """(groups, rows) without NaN: a row that cannot say follows the other groups and rows."""
    own = _medians(shifts_hz)[:, None]
    rows, seen = np.arange(len(series)), np.isfinite(shifts_hz).any(axis=0)
    if not seen.any():
        return np.zeros(shifts_hz.shape)
    expected = own + np.interp(rows, rows[seen], _medians((shifts_hz - own).T)[seen])
    for label in np.unique(series):
        expected[:, series == label] += _medians((shifts_hz - expected)[:, series == label])[
            :, None
        ]
    return np.asarray(np.where(np.isnan(shifts_hz), expected, shifts_hz))


def _medians(values: Array) -> Array:
    """Of each row's numbers, NaN aside; zero if it has none."""
    return np.array([np.median(v[np.isfinite(v)]) if np.isfinite(v).any() else 0.0 for v in values])
