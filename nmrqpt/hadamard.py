"""R of spins ½ as physical processes: the Hadamard analysis of Boulant et al. (2003).

Populations relax by a matrix product and coherences by an entrywise one, so two (d, d) matrices
in the Zeeman basis hold most of R. Rates are physical, which is half of what the paper prints.
"""

from dataclasses import dataclass
from functools import reduce
from itertools import product
from math import isqrt
from typing import Literal

import numpy as np

from nmrqpt.arrays import Array
from nmrqpt.bases import pauli, pauli_names, spin_count, transition_basis
from nmrqpt.superoperators import relaxation_from_lindblads

Meaning = Literal["one-spin", "correlated", "anticorrelated", "single-quantum", "multi-spin"]

_ONE_SPIN_WEIGHT = 0.95


@dataclass(frozen=True, eq=False)
class Flip:
    """Transitions that turn over the same spins, as Hermitian T1 operators of one rate.

    order: |ΔM| of the transitions; None if several orders are pooled.
    rate: the mean transition probability, which is ‖L‖² of each operator.
    operators: (k, d, d) of norm 1, spelled by `names`; L = √rate × operator.
    weights: (d², d²), with rate = Σ weights ⊙ R on column-stacked matrices.
    """

    spins: tuple[int, ...]
    order: int | None
    rate: float
    names: tuple[str, ...]
    operators: Array
    weights: Array

    @property
    def broadening(self) -> Array:
        """(d, d): the decay of each coherence for a rate of 1, the mean of its two levels' loss."""
        loss = np.sum(np.abs(self.operators) ** 2, axis=(0, 1))
        return np.asarray(np.add.outer(loss, loss) / 2 * (1 - np.eye(len(loss))))


@dataclass(frozen=True, eq=False)
class Dephasing:
    """One adiabatic T2 process, L = √rate × operator. A negative rate has no operator.

    operator: (d, d), diagonal and of norm 1; it is Σ coefficients[name] × the Pauli product.
    weights: (d², d²), with rate = Σ weights ⊙ R, and to first order the same for changes of R.
    """

    meaning: Meaning
    rate: float
    coefficients: dict[str, float]
    operator: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class Processes:
    """All matrices are (d, d), in the Zeeman basis unless said otherwise.

    populations: R between the populations. transformed: W populations W, which is R between
        the products of I and Z in the order of `population_names`.
    symmetrised: the mean of `populations` and its conjugate with XX…, free of cross-correlation.
    coherences: the decay rate of each entry of ρ off the diagonal, symmetrised likewise.
    non_adiabatic: the part of `coherences` that the flips cause. adiabatic: the rest.
    lindblads: (k, d, d), of every flip and dephasing with a positive rate.
    unexplained: ‖R − R(lindblads)‖² / ‖R‖².
    """

    populations: Array
    transformed: Array
    symmetrised: Array
    coherences: Array
    non_adiabatic: Array
    adiabatic: Array
    flips: tuple[Flip, ...]
    dephasings: tuple[Dephasing, ...]
    lindblads: Array
    unexplained: float


def hadamard_matrix(spins: int) -> Array:
    """W (d, d), its own inverse. Row k is the diagonal of `population_names`[k], normalised."""
    return np.asarray(reduce(np.kron, [np.array([[1, 1], [1, -1]]) / np.sqrt(2)] * spins))


def population_names(spins: int) -> list[str]:
    """II, IZ, ZI, ZZ."""
    return ["".join(letters) for letters in product("IZ", repeat=spins)]


def hadamard_analysis(relaxation: Array, *, pooled: bool = True) -> Processes:
    """Split R (d², d², on column-stacked matrices) into T1 and adiabatic T2 processes.

    pooled: give all transitions of the same spins one rate, as the paper does. That sets
        W₀ = W₂ and so denies the NOE; with False, zero- and double-quantum flips are kept apart.
    """
    relaxation = np.asarray(relaxation)
    dimension = isqrt(len(relaxation)) if relaxation.ndim == 2 else 0
    spins = spin_count(dimension) if dimension > 1 else None
    if not spins or relaxation.shape != (dimension**2, dimension**2):
        raise ValueError(
            f"relaxation: expected shape (4ⁿ, 4ⁿ) for n spins ½, got {relaxation.shape}"
        )
    diagonal = np.arange(dimension) * (dimension + 1)
    populations = relaxation[np.ix_(diagonal, diagonal)].real
    flips = _flips(relaxation, spins, pooled)
    off_diagonal = 1 - np.eye(dimension)
    non_adiabatic = np.sum([flip.rate * flip.broadening for flip in flips], axis=0)
    coherences = _centrosymmetric(np.diag(relaxation).real.reshape(dimension, -1)) * off_diagonal
    adiabatic = coherences - non_adiabatic
    dephasings = _dephasings(adiabatic, spins, flips)

    jumps = [np.sqrt(f.rate) * each for f in flips if f.rate > 0 for each in f.operators]
    jumps += [np.sqrt(d.rate) * d.operator for d in dephasings if d.rate > 0]
    lindblads = np.array(jumps, dtype=complex).reshape(-1, dimension, dimension)
    missed = np.linalg.norm(relaxation - relaxation_from_lindblads(lindblads))
    hadamard = hadamard_matrix(spins)
    return Processes(
        populations=populations,
        transformed=hadamard @ populations @ hadamard,
        symmetrised=_centrosymmetric(populations),
        coherences=coherences,
        non_adiabatic=non_adiabatic,
        adiabatic=adiabatic,
        flips=flips,
        dephasings=dephasings,
        lindblads=lindblads,
        unexplained=float((missed / np.linalg.norm(relaxation)) ** 2) if missed else 0.0,
    )


def _centrosymmetric(matrix: Array) -> Array:
    """Conjugation with XX… turns every spin over, which reverses the order of the levels."""
    return np.asarray((matrix + matrix[::-1, ::-1]) / 2)


def _flips(relaxation: Array, spins: int, pooled: bool) -> tuple[Flip, ...]:
    """Jumps |j⟩⟨k| of equal rate may be mixed by any unitary, so into Hermitian operators."""
    dimension = 2**spins
    if pooled:
        names = pauli_names(spins)
        operators = np.array([pauli(name) for name in names]) / np.sqrt(dimension)
    else:
        names, operators, _ = transition_basis(spins)
    groups: dict[tuple[int, ...], list[int]] = {}
    for index, operator in enumerate(operators):
        if not np.diag(operator).any():
            groups.setdefault(tuple(np.flatnonzero(operator).tolist()), []).append(index)
    flips = []
    for entries, members in groups.items():
        after, before = np.divmod(entries, dimension)
        weights = np.zeros(relaxation.shape)
        weights[after * (dimension + 1), before * (dimension + 1)] = -1 / len(entries)
        turned = tuple(k for k, letter in enumerate(names[members[0]][:spins]) if letter in "XY")
        orders = {
            abs(int(a).bit_count() - int(b).bit_count()) for a, b in zip(after, before, strict=True)
        }
        flips.append(
            Flip(
                spins=turned,
                order=orders.pop() if len(orders) == 1 else None,
                rate=float(np.sum(weights * relaxation.real)),
                names=tuple(names[k] for k in members),
                operators=operators[members],
                weights=weights,
            )
        )
    return tuple(sorted(flips, key=lambda flip: (len(flip.spins), flip.spins, flip.order or 0)))


def _dephasings(adiabatic: Array, spins: int, flips: tuple[Flip, ...]) -> tuple[Dephasing, ...]:
    """The eigenvectors of −E R_ad E, with E = 1 − 11ᵀ/d, largest rate first.

    E only removes the identity, the first row of W. Products of an odd and of an even number of
    Z do not mix in a centrosymmetric matrix; taking them apart keeps it so when rates coincide.
    """
    hadamard, names = hadamard_matrix(spins), population_names(spins)
    broadenings, found = np.array([flip.broadening for flip in flips]), []
    for parity in (1, 0):
        rows = [k for k, name in enumerate(names) if k and name.count("Z") % 2 == parity]
        rates, vectors = np.linalg.eigh(-hadamard[rows] @ adiabatic @ hadamard[rows].T)
        for rate, vector in zip(rates, vectors.T, strict=True):
            # Of two terms of nearly one size, that of the earlier spin is made positive.
            leading = np.flatnonzero(np.abs(vector) > 0.7 * np.abs(vector).max())[-1]
            vector = vector * np.sign(vector[leading])
            levels = vector @ hadamard[rows]
            slope = -np.outer(levels, levels) * (1 - np.eye(len(levels)))
            weights = np.diag(slope.ravel()) - np.tensordot(
                np.tensordot(broadenings, slope, 2), [flip.weights for flip in flips], 1
            )
            terms = {names[k]: float(v) for k, v in zip(rows[::-1], vector[::-1], strict=True)}
            plain = {name: v / np.sqrt(len(levels)) for name, v in terms.items()}
            found.append(
                Dephasing(_meaning(terms, spins), float(rate), plain, np.diag(levels), weights)
            )
    return tuple(sorted(found, key=lambda dephasing: -dephasing.rate))


def _meaning(terms: dict[str, float], spins: int) -> Meaning:
    """From the coefficients of a unit vector: which fields fluctuate, and whether together."""
    fields = np.array([value for name, value in terms.items() if name.count("Z") == 1])
    if fields @ fields < 0.5:
        # ZZ commutes with zero- and double-quantum coherence of the pair.
        return "single-quantum" if spins == 2 else "multi-spin"
    if np.max(fields**2) > _ONE_SPIN_WEIGHT * (fields @ fields):
        return "one-spin"
    present = fields[fields**2 > (1 - _ONE_SPIN_WEIGHT) / spins * (fields @ fields)]
    return "correlated" if abs(np.sign(present).sum()) == len(present) else "anticorrelated"
