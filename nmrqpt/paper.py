"""The procedure of Boulant, Havel, Pravia and Cory, Phys. Rev. A 67, 042322 (2003).

Propagators are (M, d², d²) on column-stacked matrices, times (M,) are positive and distinct,
and H (d, d) is taken as exact.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

from nmrqpt.arrays import Array, dagger
from nmrqpt.bases import kite_mask, spin_count, transition_basis
from nmrqpt.lindblad import filter_relaxation, lindblad_operators, projected_choi
from nmrqpt.superoperators import (
    commutator,
    filter_propagator,
    from_real,
    sandwich,
    to_real,
    unitary_from,
)

EVALUATIONS = 9600
# χ² is of order (t δR)² summed over delays, so this weight in units of max(t)² makes a negative
# eigenvalue cost more than any misfit it could buy.
PENALTY_WEIGHT = 10.0


@dataclass(frozen=True)
class PaperFit:
    """The end of the paper's chain."""

    relaxation: Array
    lindblads: Array


def richardson(times: Array, propagators: Array, hamiltonian: Array) -> Array:
    """R as the limit t → 0 of (S⁻¹ − S)/2t, with S = e^{itH/2} P e^{itH/2}.

    The difference is even in t, so Neville's table in t² extrapolates it. For delays that
    double, its factors are the paper's 1/(4ˡ − 1).
    """
    order = np.argsort(times)[::-1]
    squares = times[order] ** 2
    column = []
    for time, propagator in zip(times[order], propagators[order], strict=True):
        unitary = unitary_from(-hamiltonian * time / 2)
        back = sandwich(unitary, dagger(unitary))
        decay = back @ propagator @ back
        column.append((np.linalg.pinv(decay) - decay) / (2 * time))
    for level in range(1, len(times)):
        column = [
            column[m + 1] + (column[m + 1] - column[m]) / (squares[m] / squares[m + level] - 1)
            for m in range(len(column) - 1)
        ]
    return np.asarray(column[0])


def logarithm_estimate(times: Array, propagators: Array) -> Array:
    """The mean over delays of V diag(−log|λ|/t) V⁻¹, where P = V diag(λ) V⁻¹."""
    values, vectors = np.linalg.eig(propagators)
    rates = -np.log(np.maximum(np.abs(values), 1e-12)) / times[:, None]
    return np.asarray(np.mean((vectors * rates[:, None, :]) @ np.linalg.pinv(vectors), axis=0))


def simplex_fit(
    times: Array,
    propagators: Array,
    hamiltonian: Array,
    *,
    positivity: bool = True,
    evaluations: int = EVALUATIONS,
    on_evaluation: Callable[[], None] | None = None,
) -> Array:
    """Nelder–Mead over the symmetric Redfield kite, from the Richardson estimate.

    It minimises Σₘ ‖exp(−(iH + R)tₘ) − Pₘ‖², plus, with `positivity`, the squares of the
    negative eigenvalues of R's projected Choi matrix.
    """
    from scipy.optimize import minimize  # slow to import, and only this method needs it

    spins = spin_count(len(hamiltonian))
    if spins is None:
        raise ValueError("hamiltonian: the paper's method needs spins ½, so d = 2, 4, 8, ...")
    _, basis, blocks = transition_basis(spins)
    free = np.triu(kite_mask(blocks))
    free[0, 0] = False
    coherent = 1j * commutator(hamiltonian)
    weight = PENALTY_WEIGHT * times.max() ** 2

    def relaxation_of(entries: Array) -> Array:
        upper = np.zeros(free.shape)
        upper[free] = entries
        return from_real(upper + np.triu(upper, 1).T, basis)

    def cost(entries: Array) -> float:
        if on_evaluation:
            on_evaluation()
        relaxation = relaxation_of(entries)
        misfit = expm(-(coherent + relaxation) * times[:, None, None]) - propagators
        total = float(np.sum(np.abs(misfit) ** 2))
        if positivity:
            negative = np.minimum(np.linalg.eigvalsh(projected_choi(relaxation)), 0)
            total += weight * float(negative @ negative)
        return total

    first = to_real(richardson(times, propagators, hamiltonian), basis)
    start = ((first + first.T) / 2)[free]
    # SciPy's own simplex is proportional to each entry, and so is flat where an entry is zero.
    edge = 0.05 * np.abs(np.diag(first)).mean()
    simplex = np.vstack([start, start + edge * np.eye(len(start))])
    best = minimize(
        cost,
        start,
        method="Nelder-Mead",
        options={"maxfev": evaluations, "xatol": 0.0, "fatol": 0.0, "initial_simplex": simplex},
    )
    return relaxation_of(best.x)


def paper_fit(
    times: Array,
    propagators: Array,
    hamiltonian: Array,
    *,
    evaluations: int = EVALUATIONS,
    on_evaluation: Callable[[], None] | None = None,
) -> PaperFit:
    """The whole chain: filter the propagators, fit with the penalty, filter the generator."""
    filtered = np.array([filter_propagator(propagator) for propagator in propagators])
    fitted = simplex_fit(
        times, filtered, hamiltonian, evaluations=evaluations, on_evaluation=on_evaluation
    )
    relaxation = filter_relaxation(fitted)
    return PaperFit(relaxation, lindblad_operators(relaxation))
