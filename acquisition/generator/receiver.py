"""What the receiver does to the line amplitudes of one nucleus: a = g · M · (the spins' own).

g is a row's gain and phase. M (L, L) is the same for all rows: it holds the phase that grows with
the offset, each line's own small error, and the mixing of neighbouring lines by relaxation.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from acquisition.generator.parameters import Key, Parameters
from acquisition.physics.row import Row
from acquisition.physics.spins import Lines
from nmrqpt.arrays import Array

# How far the gain wanders between EXPNOs with the same settings, on a good night.
GAIN_SIGMA = 0.003
# For a logarithm of a gain, or a phase in radians, of which nothing is known.
FREE_SIGMA = 3.0
# Chebyshev terms of the receiver's phase along a grid, in radians: 6° from end to end, and a bend.
_DRIFT_SIGMAS = (0.1, 0.1, 0.02, 0.02, 0.02)
# What a mean line shape leaves of each line's own size and phase.
_LINE_SIGMA = 0.005
# The dead time is rarely above 100 µs, and the filter's delay is known to a twentieth of a point.
_DEAD_TIME_S, _FILTER_POINTS = 1e-4, 0.05
# Entries of R between two lines are at most about this share of their decay rate.
_MIXING_SHARE = 0.3
# Each pair costs two parameters, so only the closest are fitted. Empirical.
_MOST_MIXED_PAIRS = 10


@dataclass(frozen=True, eq=False)
class Receiver:
    """lines, visible: the nucleus's transitions, and those that were measured.

    rows: the nucleus's own, in the order of acquisition within the grid.
    settings: for each of their `Row.receiver`, whatever decides its gain, such as RG.
    decay_per_s: of the FIDs. dwell_s: the time between their points.
    groups: how many groups follow the spins' lines, each as one more line with a gain of its own.
    """

    nucleus: str
    lines: Lines
    visible: Array
    rows: Sequence[Row]
    settings: Mapping[int, object]
    decay_per_s: float
    dwell_s: float
    groups: int = 0

    @property
    def detection(self) -> Array:
        """(L, d²) from a state to the spins' own amplitudes."""
        return np.asarray(self.lines.detection[self.visible])

    @cached_property
    def labels(self) -> Array:
        """(rows,) each row's `receiver`. The first defines the nucleus's gain and phase."""
        return np.array([row.receiver for row in self.rows])

    @cached_property
    def priors(self) -> dict[Key, tuple[object, object]]:
        """(mean, σ) of the parameters: complex logarithms stand as [real, imaginary]."""
        nucleus, first = self.nucleus, self.labels[0]
        sigmas: dict[Key, object] = {
            ("gain", nucleus): [FREE_SIGMA, FREE_SIGMA],
            ("time", nucleus): _DEAD_TIME_S + _FILTER_POINTS * self.dwell_s,
            ("lines", nucleus): [_LINE_SIGMA] * (2 * len(self.detection)),
            ("group", nucleus): [FREE_SIGMA] * (2 * self.groups),
            ("mixing", nucleus): [size for _, _, size in self._mixed_pairs] * 2,
        }
        if any(row.delay is not None for row in self.rows):
            sigmas["drift", nucleus] = _DRIFT_SIGMAS
        for label in dict.fromkeys(self.labels[self.labels != first].tolist()):
            alike = self.settings[label] == self.settings[first]
            sigmas["expno", nucleus, label] = [GAIN_SIGMA if alike else FREE_SIGMA, FREE_SIGMA]
        return {key: (0.0, sigma) for key, sigma in sigmas.items()}

    @cached_property
    def exponents(self) -> dict[Key, Array]:
        """(rows, k) each: the change of log g with each of a key's values."""
        exponents = {}
        for key in self.priors:
            if key[0] == "gain":
                exponents[key] = np.outer(np.ones(len(self.rows)), [1, 1j])
            elif key[0] == "expno":
                exponents[key] = np.outer(self.labels == key[2], [1, 1j])
            elif key[0] == "drift":
                grid = np.array([row.delay is not None for row in self.rows])
                exponents[key] = np.zeros((len(grid), len(_DRIFT_SIGMAS)), dtype=complex)
                exponents[key][grid] = 1j * drift_terms(int(grid.sum()))
        return exponents

    def gains(self, parameters: Parameters, nuisance: Array) -> Array:
        """(rows,) g."""
        parts = [basis @ parameters.value(key, nuisance) for key, basis in self.exponents.items()]
        return _exp(np.sum(parts, axis=0))

    def mixing(self, parameters: Parameters, nuisance: Array) -> tuple[Array, dict[Key, Array]]:
        """M (L, L), and its derivatives (k, L, L) by each key's values."""
        count, nucleus = len(self.detection) + self.groups, self.nucleus
        frequencies_hz = np.pad(self.lines.frequencies_hz[self.visible], (0, self.groups))
        lines, groups = np.split(np.eye(count), [len(self.detection)])
        exponents: dict[Key, Array] = {
            ("time", nucleus): 2j * np.pi * frequencies_hz[None],
            ("lines", nucleus): np.vstack([lines, 1j * lines]),
            ("group", nucleus): np.vstack([groups, 1j * groups]),
        }
        parts = [parameters.value(key, nuisance) @ basis for key, basis in exponents.items()]
        gains = _exp(np.sum(parts, axis=0))[:, None]
        amounts = parameters.value(("mixing", nucleus), nuisance)
        matrix = gains * (np.eye(count) + np.tensordot(amounts, self._mixers, 1))
        slopes = {key: basis[:, :, None] * matrix for key, basis in exponents.items()}
        return matrix, slopes | {("mixing", nucleus): gains * self._mixers}

    @cached_property
    def _mixed_pairs(self) -> list[tuple[int, int, float]]:
        """The pairs of lines that relaxation may mix most, and by how much: about R/Δω."""
        frequencies_hz, rate = self.lines.frequencies_hz[self.visible], self.decay_per_s
        pairs = [
            (a, b, _MIXING_SHARE * rate / max(2 * np.pi * abs(first - second), 3 * rate))
            for (a, first), (b, second) in combinations(enumerate(frequencies_hz), 2)
        ]
        return sorted(pairs, key=lambda pair: -pair[2])[:_MOST_MIXED_PAIRS]

    @cached_property
    def _mixers(self) -> Array:
        """(2 pairs, L, L). ∂M by the real and the imaginary part of each pair's mixing.

        If the FID's modes are the lines mixed by V = exp(K), with K Hermitian, their amplitudes are
        (eV) ⊙ (V⁻¹c) for matrix elements e and coherences c. This is the first order in K.
        """
        elements = self.lines.elements[self.visible]
        count, pairs = len(elements), self._mixed_pairs
        units = np.zeros((2, len(pairs), count, count), dtype=complex)
        for index, (a, b, _) in enumerate(pairs):
            units[:, index, a, b], units[:, index, b, a] = (1, 1j), (1, -1j)
        hermitian = units.reshape(-1, count, count)
        own = (elements @ hermitian / elements)[:, :, None] * np.eye(count)
        mixers = own - elements[:, None] * hermitian / elements
        return np.pad(mixers, ((0, 0), (0, self.groups), (0, self.groups)))


def drift_terms(points: int) -> Array:
    """(points, terms): the shapes that the receiver's phase may take along a grid."""
    return np.asarray(chebvander(np.linspace(-1, 1, points), len(_DRIFT_SIGMAS) - 1))


def _exp(exponents: Array) -> Array:
    """exp of complex numbers, finite even for a wild trial step."""
    return np.asarray(np.exp(np.clip(exponents.real, -100, 100) + 1j * exponents.imag))
