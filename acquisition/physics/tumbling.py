"""R of isotropic tumbling and local fields, as a sum that is linear in each one's amplitude.

    R = Σₜ aₜ Σ_ω Kₜ(ω)/(1 + ω²τ²)

| kind       | spins            | amplitude aₜ, in 1/s                                      |
|------------|------------------|-----------------------------------------------------------|
| dipolar    | a pair, twice    | b²τ                                                       |
| dipolar    | two pairs        | b b′ P₂(cos θ) τ, their cross-correlation                 |
| anisotropy | a pair, one spin | b γB₀Δδ P₂(cos θ) τ, their cross-correlation              |
| fields     | one spin, twice  | its 1/T1 from isotropic fields                            |
| dephasing  | one spin, twice  | what fields along z add to its 1/T2 beyond that           |
| either     | two spins        | the covariance of their fields, on the same scale         |

A shift anisotropy by itself has no term. It acts on one spin as a field does, so that its R is
exactly a sum of `fields` and `dephasing`, and no data at one B₀ can tell it from them.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import combinations, combinations_with_replacement, product
from typing import Literal, NamedTuple, Self

import numpy as np

from acquisition.physics.redfield import Interaction, field_term, spectral_terms
from nmrqpt.arrays import Array

Kind = Literal["dipolar", "anisotropy", "fields", "dephasing"]


class Term(NamedTuple):
    """One row of the table above."""

    kind: Kind
    first: Interaction
    second: Interaction


@dataclass(frozen=True, eq=False)
class Model:
    """T terms at F frequencies.

    frequencies_rad_s: (F,), rising from 0.
    matrices: (T, F, x), the Kₜ(ω). x runs over the d⁴ entries of R, or linear functions of them.
    """

    terms: tuple[Term, ...]
    frequencies_rad_s: Array
    matrices: Array

    def along(self, directions: Array) -> Self:
        """The model of directions · R.ravel(), for directions (m, d⁴)."""
        return type(self)(self.terms, self.frequencies_rad_s, self.matrices @ directions.T)

    def without(self, pairs: Collection[Interaction]) -> Self:
        """With nothing left of these dipolar couplings, nor of their cross-correlations."""
        kept = np.array([t.first not in pairs and t.second not in pairs for t in self.terms])
        return type(self)(self.terms, self.frequencies_rad_s, self.matrices * kept[:, None, None])

    def at(self, correlation_time_s: float) -> Array:
        """(T, x): what each term gives at unit amplitude."""
        lorentzians = 1 / (1 + (self.frequencies_rad_s * correlation_time_s) ** 2)
        return np.asarray(lorentzians @ self.matrices)

    def own(self, kind: Kind, spins: Interaction) -> int:
        """The index of a mechanism's own term, as opposed to its correlations with others."""
        return self.terms.index(Term(kind, spins, spins))


def tumbling_model(nuclei: Sequence[str], mhz: float) -> Model:
    """Every term that these spins can have, in the field where the first nucleus has `mhz`."""
    count = len(nuclei)
    pairs = list(combinations(range(count), 2))
    spectra: dict[Term, list[tuple[float, Array]]] = {}
    tensors = [Term("dipolar", u, v) for u, v in combinations_with_replacement(pairs, 2)]
    tensors += [Term("anisotropy", u, (k,)) for u, k in product(pairs, range(count))]
    for term in tensors:
        spectra[term] = spectral_terms(nuclei, mhz, term.first, term.second)
    for a, b in combinations_with_replacement(range(count), 2):
        # Transverse fields at different Larmor frequencies are not correlated.
        if nuclei[a] == nuclei[b]:
            spectra[Term("fields", (a,), (b,))] = [(0.0, field_term(count, a, b, "XYZ") / 2)]
        spectra[Term("dephasing", (a,), (b,))] = [(0.0, field_term(count, a, b, "Z"))]

    frequencies = sorted({frequency for parts in spectra.values() for frequency, _ in parts})
    matrices = np.zeros((len(spectra), len(frequencies), 16**count))
    for row, (term, parts) in zip(matrices, spectra.items(), strict=True):
        copies = 1 if term.first == term.second else 2  # (u, v) and (v, u)
        for frequency, matrix in parts:
            row[frequencies.index(frequency)] += copies * matrix.ravel()
    return Model(tuple(spectra), np.array(frequencies), matrices)
