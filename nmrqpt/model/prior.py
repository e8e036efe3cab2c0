"""The range that complete positivity leaves to the parts of R that are hardly measured.

With S the secular part of the Kossakowski matrix, C ⪰ 0 keeps every entry of
S^{-1/2} (C − S) S^{-1/2} between −1 and 1. Real relaxation mechanisms reach those bounds, so each
entry is given the variance of a flat distribution between them, ⅓. Where the data are
informative this has no effect; elsewhere it holds the estimate at zero and sets the error bar.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from nmrqpt.arrays import Array, chunks
from nmrqpt.bases import spin_count
from nmrqpt.model.generator import Generator
from nmrqpt.model.structures import QUBIT_STRUCTURES, relaxation_of

_VARIANCE = 1 / 3
# A secular rate that was fitted as zero is not known to be zero, so it must not pin its row.
# It is raised by this share of the mean, which is about the error bar of a well-measured rate.
_FLOOR = 0.05
# The rms of so many draws is good to 6 %.
_DRAWS = 128
# A range is renewed once a rate outgrows it by half, which would be a fifth in its σ.
_OUTGROWN = 1.5


@dataclass(frozen=True, eq=False)
class RangePrior:
    """A Gaussian on the non-secular part of C, and on the part that an echo hides."""

    secular: Generator
    _known: dict[object, Array] = field(default_factory=dict)

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        values, vectors = np.linalg.eigh(self.secular.kossakowski.real)
        floor = max(_FLOOR * values.mean(), 1e-9 * self.secular.setting.resolution)
        return values + floor, vectors

    def _root(self, exponent: float) -> Array:
        values, vectors = self._spectrum
        return np.asarray((vectors * values**exponent) @ vectors.T)

    @cached_property
    def _secular_rows(self) -> Array:
        """Orthonormal rows that span the secular C."""
        rows = _rows(self.secular, np.eye(len(self.secular.kossakowski)))
        return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True))

    def allows(self, secular: Generator) -> bool:
        """Whether another secular part is nowhere much larger than the one that set the range."""
        whitener = self._root(-0.5)
        largest = np.linalg.eigvalsh(whitener @ secular.kossakowski.real @ whitener)[-1]
        return bool(largest < _OUTGROWN)

    def precision(self, generator: Generator) -> Array:
        """Λ (p, p), such that the prior adds ratesᵀ Λ rates to χ²."""
        echo = generator.setting.echo
        count = len(generator.rates)
        if generator.structure == "secular" and echo is None:
            return np.zeros((count, count))
        if generator.structure in QUBIT_STRUCTURES:
            # Here the secular part fixes most of the rest, at the very bounds of its range. So
            # only Tr C, which no entry can exceed, holds what the data do not see.
            return np.eye(count) / float(self._spectrum[0].sum()) ** 2
        key = (generator.structure, generator.family)
        if key not in self._known:
            whitener = self._root(-0.5)
            whitened = _rows(generator, whitener)
            hidden = []
            if generator.structure != "secular":
                # S is secular itself, so it is all one whether we whiten or project first.
                hidden.append(whitened - whitened @ self._secular_rows.T @ self._secular_rows)
            if echo is not None:
                hidden.append((whitened - _rows(generator, whitener @ echo[1:, 1:])) / 2)
            # Each independent entry of a symmetric C stands four times among the transitions.
            self._known[key] = np.asarray(sum(rows @ rows.T for rows in hidden)) / (4 * _VARIANCE)
        return self._known[key]

    def modes_outside(self, generator: Generator) -> Array:
        """Seeded draws (K, d², d²) of R outside a family, scaled so that Σ δR² is the variance.

        They stand in for families that are too large to linearise.
        """
        to_lab, family = generator.to_lab, generator.family
        root, size = to_lab[1:, 1:].T @ self._root(0.5), len(to_lab)
        rng = np.random.default_rng(0)
        modes = np.empty((_DRAWS, size, size))
        for part in chunks(_DRAWS, size**2):
            noise = rng.standard_normal((part.stop - part.start, *root.shape))
            draws = root @ (noise + noise.swapaxes(1, 2)) @ root.T * np.sqrt(_VARIANCE / _DRAWS)
            outside = draws - family.kossakowski(family.nearest(draws)).real
            modes[part] = to_lab @ relaxation_of(outside) @ to_lab.T
        return modes

    def local_modes(self, symmetric: bool) -> Array:
        """The non-secular C (K, d² − 1, d² − 1) of noise on one spin alone, at one σ.

        Such noise takes all entries between that spin's transitions to their bounds at once,
        which independent draws never do. Its rate is flat up to the largest that S allows.
        """
        size = len(self.secular.kossakowski)
        spins = spin_count(len(self.secular.frame)) or 0
        axes = np.eye(3) if symmetric else np.array([[1, 1j, 0], [1, -1j, 0], [0, 0, 1]])
        jumps = np.zeros((spins, 3, size), dtype=axes.dtype)
        for spin in range(spins):
            jumps[spin][:, 4**spin * np.arange(1, 4) - 1] = axes
        jumps = jumps.reshape(-1, size)
        local = jumps[:, :, None] * jumps[:, None, :].conj()
        seen = project(self.secular, local)
        whitener = self._root(-0.5)
        largest = 1 / np.linalg.eigvalsh(whitener @ seen @ whitener)[:, -1]
        if not symmetric:
            seen = project(self.secular.as_structure("thermal"), local)
        return np.asarray((local - seen) * largest[:, None, None] * np.sqrt(_VARIANCE))


def project(generator: Generator, kossakowski: Array) -> Array:
    """The part of a stack of C, in `hermitian_basis`, that lies in a generator's family."""
    to_lab = generator.to_lab[1:, 1:]
    inner = generator.family.kossakowski(generator.family.nearest(to_lab.T @ kossakowski @ to_lab))
    return np.asarray(to_lab @ inner @ to_lab.T)


def _rows(generator: Generator, outer: Array) -> Array:
    """outer · ∂C/∂rate · outerᵀ as real rows. Re + Im of a Hermitian matrix keeps its norm."""
    parts = generator.family.kossakowski_directions(transform=outer @ generator.to_lab[1:, 1:])
    parts = parts.real + parts.imag if np.iscomplexobj(parts) else parts
    return parts.reshape(len(parts), -1)
