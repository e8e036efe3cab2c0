"""The range that complete positivity leaves to the parts of R that the data hardly see.

With S the secular part of the Kossakowski matrix, C ⪰ 0 keeps every entry of
S^{-1/2} (C − S) S^{-1/2} between −1 and 1. Real relaxation mechanisms reach those bounds, so each
entry is given the variance of a flat distribution between them, ⅓. Where the data are
informative this has no effect; elsewhere it holds the estimate at zero and sets the error bar.
"""

from dataclasses import dataclass, field

import numpy as np

from nmrqpt.arrays import Array, chunks, matrix_power
from nmrqpt.generator import Generator
from nmrqpt.structures import relaxation_of

_VARIANCE = 1 / 3
# A secular rate that was fitted as zero is not known to be zero, so it must not pin its row.
_FLOOR = 0.05
_DRAWS = 128


@dataclass(frozen=True, eq=False)
class RangePrior:
    """A Gaussian on the non-secular part of C, and on the part that an echo hides."""

    secular: Generator
    _known: dict[object, Array] = field(default_factory=dict)

    def _root(self, exponent: float) -> Array:
        kossakowski = self.secular.kossakowski.real
        floor = max(_FLOOR * np.diag(kossakowski).mean(), 1e-9 * self.secular.setting.resolution)
        return matrix_power(kossakowski + floor * np.eye(len(kossakowski)), exponent)

    def precision(self, generator: Generator) -> Array:
        """Λ (p, p), such that the prior adds ratesᵀ Λ rates to χ²."""
        echo = generator.setting.echo
        count = len(generator.rates)
        if generator.structure == "secular" and echo is None:
            return np.zeros((count, count))
        key = (generator.structure, generator.family)
        if key not in self._known:
            whitener = self._root(-0.5)
            turn = generator.to_lab[1:, 1:]
            directions = turn @ generator.family.kossakowski_directions() @ turn.T
            hidden = []
            if generator.structure != "secular":
                hidden.append(directions - project(self.secular, directions))
            if echo is not None:
                hidden.append((directions - echo[1:, 1:] @ directions @ echo[1:, 1:].T) / 2)
            rows = np.hstack([(whitener @ part @ whitener).reshape(count, -1) for part in hidden])
            rows = np.hstack([rows.real, rows.imag]) if np.iscomplexobj(rows) else rows
            # Each independent entry of a symmetric C stands four times among the transitions.
            self._known[key] = rows @ rows.T / (4 * _VARIANCE)
        return self._known[key]

    def modes_outside(self, generator: Generator) -> Array:
        """Seeded draws (K, d², d²) of R outside a family, scaled so that Σ δR² is the variance.

        They stand in for families that are too large to linearise.
        """
        root = self._root(0.5)
        size = len(root) + 1
        turn = generator.to_lab
        rng = np.random.default_rng(0)
        modes = np.empty((_DRAWS, size, size))
        for part in chunks(_DRAWS, size**2):
            noise = rng.standard_normal((part.stop - part.start, *root.shape))
            draws = root @ (noise + noise.swapaxes(1, 2)) @ root * np.sqrt(_VARIANCE / _DRAWS)
            outside = turn[1:, 1:].T @ (draws - project(generator, draws).real) @ turn[1:, 1:]
            modes[part] = turn @ relaxation_of(outside) @ turn.T
        return modes


def project(generator: Generator, kossakowski: Array) -> Array:
    """The part of a stack of C, in `hermitian_basis`, that lies in a generator's family."""
    turn = generator.to_lab[1:, 1:]
    rates = generator.family.nearest(turn.T @ kossakowski @ turn)
    inner = np.tensordot(rates, generator.family.kossakowski_directions(), 1)
    return np.asarray(turn @ inner @ turn.T)
