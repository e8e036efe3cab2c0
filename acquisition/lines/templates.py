"""One multiplet's amplitude in every row, with a line shape of any kind learnt from the rows.

In the multiplet's region, row r is the spectrum of

    (aᵣ + bᵣt + cᵣt²) s(t) exp(2πi δᵣt) + the tails of the lines outside + noise.

The template s is the rows' leading singular vector. The b and c follow the shims and the lock, and
leave a as the signal at t = 0, which is the magnetisation. They are fitted only if the rows need
them, since they cost up to √3 in noise. The tails are projected out.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.fft import fft, ifft

from nmrqpt import SIGNIFICANT_SIGMAS
from nmrqpt.arrays import Array

# A tail is projected out if it may exceed this share of the multiplet's own signal.
_LEAK = 1e-3
# The powers of t that a row's shape may need.
_POWERS = 2
# For a free line they cost √3 to 2.5 in noise. One that costs more is too like the tails beside it.
_MOST_NOISE = 3.0
# A row sets its own shift if the multiplet has this signal-to-noise ratio, and if the shifted
# template explains this share of its energy. Otherwise it would lock on to noise or to artefacts.
_CLEAR_SIGMAS, _CLEAR_SHARE = 10.0, 0.9
# Template and weights are found in turn. Empirical: a fourth round changes nothing.
_ROUNDS = 3
# Grid points of the shift for each point of the band.
_SHIFT_STEPS = 4


@dataclass(frozen=True, eq=False)
class Followed:
    """What the rows hold of one multiplet. All arrays are (rows,).

    amplitudes: complex, up to one factor. sigmas: the thermal noise of each of their two parts.
    shifts_hz: each row's δ. broadening_per_s, broadening_sigmas: −Re(b/a), and its noise.
    reshaped: the size, in the amplitudes' unit, of what differs from the shape in the strongest
        row of the same series by more than noise and a shift.
    decay_per_s: 1/T2* or more, from the time in which the template spends half of its energy.
    """

    amplitudes: Array
    sigmas: Array
    shifts_hz: Array
    broadening_per_s: Array
    broadening_sigmas: Array
    reshaped: Array
    decay_per_s: float

    def of_rows(self, rows: Array) -> "Followed":
        """The same for some of the rows, in their order."""
        *arrays, decay_per_s = vars(self).values()
        return Followed(*[*(array[rows] for array in arrays), decay_per_s])


@dataclass(frozen=True, eq=False)
class Window:
    """The spectra around one multiplet, zero-filled once.

    spectra: (rows, W) on the ascending `offsets_hz` (W,). noise: (rows,) σ of each real number.
    region_hz: what is fitted. The rest of the window is the margin that a shift may use.
    outside: (3, L) the offset, width and height of the other lines, with this one's height at 1.
    """

    offsets_hz: Array
    spectra: Array
    noise: Array
    region_hz: tuple[float, float]
    outside: Array

    @cached_property
    def _bins(self) -> Array:
        """The region's points, at the spacing that leaves their noise independent."""
        low, high = self.region_hz
        return np.flatnonzero((self.offsets_hz >= low) & (self.offsets_hz <= high))[::2]

    @cached_property
    def _times_s(self) -> Array:
        """(W,) twice the FID's length, which lies in their middle."""
        size, step_hz = len(self.offsets_hz), self.offsets_hz[1] - self.offsets_hz[0]
        return np.asarray(((np.arange(size) / size + 0.25) % 1 - 0.25) / step_hz)

    @cached_property
    def _margin_hz(self) -> float:
        (low, high), ends = self.region_hz, self.offsets_hz[[0, -1]]
        return float(min(low - ends[0], ends[1] - high))

    @cached_property
    def _signals(self) -> Array:
        """(rows, W) in the time domain, with the outer half of the margin brought to zero."""
        inward = np.minimum(
            self.offsets_hz - self.offsets_hz[0], self.offsets_hz[-1] - self.offsets_hz
        )
        taper = np.sin(np.pi / 2 * np.minimum(2 * inward / self._margin_hz, 1)) ** 2
        return np.asarray(ifft(self.spectra * taper))

    @cached_property
    def _free(self) -> Array:
        """(B, F) orthonormal: what neither a straight baseline nor a tail can imitate."""
        offsets_hz = self.offsets_hz[self._bins]
        centres, widths, heights = self.outside[:, :, None]
        # The higher powers stand for lines that are skewed, shifted or no Lorentzians.
        lorentzians = 1 / (1 + 2j * (offsets_hz - centres) / widths)
        tails = np.vstack([heights * lorentzians**power for power in (1, 2, 3)])
        straight = np.linalg.qr(np.vander(offsets_hz - offsets_hz.mean(), 2), "complete").Q[:, 2:]
        bent = tails @ straight
        energies, axes = np.linalg.eigh(bent.conj().T @ bent)
        kept = energies < _LEAK**2
        kept[: len(kept) // 2 + 1] = True
        return np.asarray(straight @ axes[:, kept])

    def _seen(self, signals: Array) -> Array:
        """(..., W) in the time domain → (..., F)."""
        return np.asarray(fft(signals)[..., self._bins] @ self._free)

    def _moved(self, shifts_hz: Array) -> Array:
        return np.asarray(self._signals * np.exp(-2j * np.pi * shifts_hz[:, None] * self._times_s))

    def shifts_hz(self) -> Array:
        """(rows,) each row's shift against the strongest's; NaN where the row cannot say."""
        seen = self._seen(self._signals)
        best = np.argmax(np.linalg.norm(seen, axis=1) / self.noise)
        template = np.zeros(len(self.offsets_hz), dtype=complex)
        template[self._bins] = self._free.conj() @ seen[best]
        size = _SHIFT_STEPS * len(template)
        order = np.argsort(self._times_s)
        lags = np.abs(fft((self._signals * ifft(template).conj())[:, order], size))
        step_hz = (self.offsets_hz[1] - self.offsets_hz[0]) / _SHIFT_STEPS
        grid_hz = np.fft.fftfreq(size, 1 / size) * step_hz
        top = np.argmax(lags * (np.abs(grid_hz) < self._margin_hz / 2), axis=1)
        left, middle, right = (lags[np.arange(len(top)), (top + k) % size] for k in (-1, 0, 1))
        between = (right - left) / np.maximum(2 * (2 * middle - left - right), 1e-300)
        found = grid_hz[top] + np.clip(between, -1, 1) * step_hz
        moved = self._seen(self._moved(found)) / self.noise[:, None]
        along = np.abs(moved @ _unit(seen[best]).conj()) ** 2
        energy = np.sum(np.abs(moved) ** 2, axis=1) - 2 * moved.shape[1]
        clear = (along > _CLEAR_SIGMAS**2) & (along > _CLEAR_SHARE * energy)
        return np.asarray(np.where(clear, found, np.nan))

    def followed(self, shifts_hz: Array, series: Array) -> Followed:
        """With each row moved back by its shift. series: (rows,) labels of rows to compare."""
        signals = self._moved(shifts_hz)
        seen = self._seen(signals)
        count, weights = seen.shape[1], self.noise**-2.0
        mixture = np.eye(len(seen))[np.argmax(np.sum(np.abs(seen) ** 2, axis=1) * weights)]
        for _ in range(_ROUNDS):
            template = _unit(mixture @ seen)
            misses = _excess(seen - np.outer(seen @ template.conj(), template), self.noise)
            roots = (self.noise**2 + misses / 2) ** -0.5
            left, sizes, _ = np.linalg.svd(seen * roots[:, None], full_matrices=False)
            mixture = left[:, 0].conj() * roots
        template = mixture @ signals / max(np.linalg.norm(mixture @ seen), 1e-300)
        terms = self._seen(template * self._times_s ** np.arange(_POWERS + 1)[:, None])
        axes, upper = np.linalg.qr(terms.T)
        coordinates = seen @ axes.conj()
        # The template's own noise is that of its rows together, and adds this share of variance.
        noisy = 2 * count * np.sum(np.abs(mixture * self.noise) ** 2) / max(sizes[0] ** 2, 1e-300)
        energies = np.sum(np.abs(coordinates / self.noise[:, None]) ** 2, axis=0)
        needed = energies > 2 * len(seen) + 2 * SIGNIFICANT_SIGMAS * (len(seen) ** 0.5 + 1)
        costs = [np.linalg.norm(np.linalg.pinv(upper[:k, :k])[0]) for k in range(1, len(upper) + 1)]
        needed &= np.array(costs) < _MOST_NOISE * costs[0]
        order = 1 + int(np.flatnonzero(needed).max(initial=0))
        unmix, by_width = (np.linalg.pinv(upper[:k, :k]) for k in (order, min(2, len(upper))))
        amplitudes = coordinates[:, :order] @ unmix[0]
        plain, sloping = by_width[[0, -1]] @ coordinates[:, :2].T
        plain = np.where(plain == 0, 1e-100, plain)
        return Followed(
            amplitudes,
            self.noise * np.linalg.norm(unmix[0]) * np.sqrt(1 + noisy),
            shifts_hz,
            -(sloping / plain).real,
            self.noise * np.linalg.norm(by_width[-1]) / np.abs(plain),
            self._reshaped(seen, series),
            self._decay_per_s(template),
        )

    def _reshaped(self, seen: Array, series: Array) -> Array:
        sizes, found = np.linalg.norm(seen, axis=1) + 1e-300, np.zeros(len(seen))
        for label in np.unique(series):
            rows = np.flatnonzero(series == label)
            best = rows[np.argmax(sizes[rows])]
            template = _unit(seen[best])
            along = seen[rows] @ template.conj()
            noise = np.hypot(self.noise[rows], self.noise[best] * np.abs(along) / sizes[best])
            found[rows] = np.sqrt(_excess(seen[rows] - np.outer(along, template), noise))
        return found

    def _decay_per_s(self, template: Array) -> float:
        """Beats between the lines only hasten the first fall, and noise only delays it."""
        spectrum = fft(template)
        inside = (self.offsets_hz >= self.region_hz[0]) & (self.offsets_hz <= self.region_hz[1])
        order = np.argsort(self._times_s)
        energy = np.cumsum(np.abs(ifft(spectrum * inside))[order] ** 2)
        half_s = np.interp(energy[-1] / 2, energy, self._times_s[order])
        return float(np.log(2) / (2 * max(half_s, self._times_s[1])))


def _unit(vector: Array) -> Array:
    return np.asarray(vector / max(np.linalg.norm(vector), 1e-300))


def _excess(residuals: Array, noise: Array) -> Array:
    """(rows,) the energy of residuals (rows, F) beyond what noise alone may well give them."""
    count = residuals.shape[1]
    allowed = 2 * noise**2 * (count + SIGNIFICANT_SIGMAS * (count**0.5 + 1))
    return np.asarray(np.maximum(np.sum(np.abs(residuals) ** 2, axis=1) - allowed, 0))
