"""Lines that spins outside the protocol have split, put together again.

The line fit gives every component its own amplitude in every row. Components that stand at the
same distance from each line of a spin, and keep their ratio to it in all rows, are parts of it.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from acquisition.lines.assign import strong_lines
from acquisition.lines.band import Band
from acquisition.lines.fit import LineFit
from acquisition.lines.peaks import unlikeness
from acquisition.lines.shape import LineShape, solve_amplitudes
from nmrqpt.arrays import Array

# The largest gap between neighbouring parts: a geminal or trans coupling of protons.
_LARGEST_GAP_HZ = 20.0
# Over a recovery, a neighbour whose T1 differs by a tenth is about this unlike our line.
_ALIKE = 0.05


@dataclass(frozen=True, eq=False)
class Multiplets:
    """shares: (L, components), each component's part of one of our L lines; each row sums to 1.

    The components end with the last that is such a part.
    centring_hz: what to add to the fit's offsets and couplings to reach the multiplets' centres.
    """

    shares: Array
    centring_hz: Array

    @classmethod
    def of(cls, fit: LineFit, nucleus: str, visible: Array, band: Band, spectra: Array) -> Self:
        """From the fitted components and the rows (rows, B), which have unit noise."""
        shape, lines = fit.shape, fit.system.lines(nucleus)
        basis = band.transform(shape.signals(band.times_s))
        amplitudes = solve_amplitudes(basis, spectra)
        noise = np.sqrt(2) * np.linalg.norm(solve_amplitudes(basis, np.eye(basis.shape[1])), axis=0)
        shares = np.eye(shape.own, len(basis), dtype=complex)
        centring_hz = np.zeros(len(fit.system.values_hz))
        tolerance_hz = max(shape.width_hz, band.resolution_hz) / 2
        for spin in fit.system.spins_of(nucleus):
            own = np.flatnonzero((strong_lines(lines) & (lines.owners == spin))[visible])
            if not len(own):
                continue
            steps_hz = shape.frequencies_hz - shape.frequencies_hz[own, None]
            taken_hz = np.zeros(1)
            for component in np.argsort(np.abs(steps_hz[0])):
                step_hz = steps_hz[0, component]
                parts = np.abs(steps_hz - step_hz).argmin(axis=1)
                if (
                    not shares[:, parts].any()
                    and np.abs(taken_hz - step_hz).min() < _LARGEST_GAP_HZ
                    and np.abs(steps_hz[np.arange(len(own)), parts] - step_hz).max() < tolerance_hz
                    and all(
                        unlikeness(amplitudes[:, pair], noise[pair]) < _ALIKE
                        for pair in np.column_stack([own, parts])
                    )
                ):
                    ours = amplitudes[:, own]
                    shares[own, parts] = np.vdot(ours, amplitudes[:, parts]) / np.vdot(ours, ours)
                    taken_hz = np.append(taken_hz, step_hz)
            sizes = np.abs(shares[own])
            centring_hz[spin] = np.sum(sizes * steps_hz) / sizes.sum()
        shares = shares[:, : np.flatnonzero(shares.any(axis=0))[-1] + 1]
        return cls(shares / shares.sum(axis=1, keepdims=True), centring_hz)

    def mixing(self, shape: LineShape) -> Array:
        """(L + foreign, components): our lines from their parts, then the other components."""
        count = len(shape.frequencies_hz)
        shares = np.pad(self.shares, ((0, 0), (0, count - self.shares.shape[1])))
        return np.vstack([shares, np.eye(count)[~shares.any(axis=0)]])
