"""Rates derived from the stored R, with error bars from its stored error modes."""

from functools import cached_property

import numpy as np

from acquisition.report.blocks import Number
from acquisition.results.store import Results
from acquisition.results.unmeasured import measured_entries
from nmrqpt import ErrorModes, is_determined
from nmrqpt.arrays import Array
from nmrqpt.bases import coefficients, magnetic_numbers, pauli, transition_basis
from nmrqpt.superoperators import axial_part, to_real

_COHERENCES = ("zero-quantum", "single-quantum", "double-quantum", "triple-quantum")
# Among the 2000 entries of three spins, noise alone puts one beyond this in one report of eight.
CLEAR_SIGMAS = 4
# Of the mean rate: what the heat map could not show anyway.
_AXIAL_SHARE = 0.01


def order_name(order: int) -> str:
    """The name of a coherence order."""
    return _COHERENCES[order]


class Rates:
    """Matrices are (n, n) between the orthonormal Pauli products, without the identity."""

    def __init__(self, results: Results) -> None:
        stored, arrays = results.summary.relaxation, results.arrays
        self.spins = len(results.summary.t1_s)
        self.matrix = np.array(stored.matrix)
        self.modes = ErrorModes(arrays["error_modes"], np.empty(0), arrays["error_range_share"])
        self.cancelled = np.array(stored.averaged_by_echo or np.zeros(self.matrix.shape), float)
        self.scale = max(float(np.diag(self.matrix).mean()), 1e-12)  # the mean rate

    def number(self, weights: Array) -> Number:
        """Σ weights ⊙ R, for weights (d², d²) on column-stacked matrices."""
        real = to_real(weights)[1:, 1:]
        sigma, ranged = self.modes.spread(np.tensordot(self.modes.relaxation, real, 2))
        unseen = np.sum(real**2 * self.cancelled) > 1e-9 * np.sum(real**2)
        known = bool(is_determined(sigma, ranged, self.scale)) and not unseen
        return Number(float(np.sum(real * self.matrix)), float(sigma), "/s", known)

    @cached_property
    def narrows_about_z(self) -> bool:
        """Whether the fitted R is symmetric about z, while its error bars do not assume that."""
        both = np.array([self.matrix, self.modes.relaxation.sum(axis=0)])
        fitted, errors = np.abs(both - self._about_z(both)).max(axis=(1, 2)) / self.scale
        return bool(fitted < _AXIAL_SHARE and errors > 1e-9)

    def _about_z(self, matrices: Array) -> Array:
        """The part of (p, n, n) that keeps the total coherence order."""
        padded = np.pad(matrices, ((0, 0), (1, 0), (1, 0)))
        return axial_part(padded, magnetic_numbers(2**self.spins)[None])[:, 1:, 1:]

    def between(self, rows: Array, axial: Array | None = None) -> tuple[Array, Array, Array, Array]:
        """R, σ, whether determined and whether averaged away, between operators (k, n).

        axial: (k, k), the entries for which R is taken to be symmetric about z.
        """
        stack = np.concatenate([[self.matrix], self.modes.relaxation])
        entries = rows @ stack @ rows.T
        if axial is not None:
            entries = np.where(axial, rows @ self._about_z(stack) @ rows.T, entries)
        sigma, ranged = self.modes.spread(entries[1:])
        cancelled = rows**2 @ self.cancelled @ rows.T**2 > 1e-9
        clear = np.abs(entries[0]) > CLEAR_SIGMAS * sigma
        known = measured_entries(sigma, ranged, self.scale)
        # An entry that is clear of zero, range and all, is a finding however its error bar arose.
        known = known | (clear & is_determined(sigma, ranged, self.scale))
        return entries[0], sigma, known & ~cancelled, cancelled

    def direction(self, name: str) -> Array:
        """(n,): the unit vector of a Pauli product."""
        return np.asarray(coefficients(pauli(name)).real[1:] / np.sqrt(2**self.spins))

    @cached_property
    def transitions(self) -> tuple[list[str], Array, list[tuple[str, int]]]:
        """The transition basis: its names, its operators (n, n), and the blocks of the kite."""
        names, operators, sizes = transition_basis(self.spins)
        lowest = 1 if self.spins == 1 else 0  # one spin has no zero-quantum coherence
        blocks = ["populations", *_COHERENCES[lowest : self.spins + 1]]
        kite = list(zip(blocks, sizes[1:], strict=True))
        return names[1:], coefficients(operators).real[1:, 1:], kite
