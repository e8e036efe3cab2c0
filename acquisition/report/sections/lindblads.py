"""The orthogonal Lindblad operators as sums of Pauli products, and how well each is known."""

from collections.abc import Iterator

import numpy as np

from acquisition.report.blocks import Block, Cell, Number, Table, Text
from acquisition.report.cells import operator_sum
from acquisition.report.rates import Rates, durations_s
from acquisition.results.store import Results
from nmrqpt.arrays import Array, combine
from nmrqpt.fit import resolution
from nmrqpt.lindblad import projected_choi
from nmrqpt.superoperators import from_real, vec

_DRAWS = 16
# An operator whose direction is less sure than this is one arbitrary choice among many.
_LARGEST_TURN = 0.3
_MOST_LISTED = 15


def blocks(results: Results) -> Iterator[Block]:
    """Largest first."""
    operators = results.summary.lindblads
    if not operators:
        yield Text("There is no Lindblad operator: the fit found no relaxation.")
        return
    yield Text(
        "R = Σ ½{L†L, ρ} − LρL†, summed over these orthogonal operators. A rate is the squared "
        "Frobenius norm of L, and a share is its part of all rates together."
    )
    rest = operators[_MOST_LISTED:]
    yield Table(
        "Lindblad operators",
        ("", "Share", "Rate", "L, in 1/√s", "Error of L"),
        operator_rows(results, _MOST_LISTED),
        "The error of L is relative to its norm, and is that of the secular part of R; entries "
        "that the data only bound are held at their fitted values. An operator that mixes is one "
        "choice among several of nearly equal rate, whose joint effect may still be well known. "
        "Small terms are left out here; results.json holds all that is needed to rebuild R."
        + f" The other {len(rest)} share {100 * sum(o.share for o in rest):.0f} %."
        * bool(rest),
    )


def operator_rows(results: Results, most: int, terms: int = 6) -> list[list[Cell]]:
    """Name, share, rate, form and the form's error, for the largest operators."""
    operators, rates = results.summary.lindblads[:most], Rates(results)
    if not operators:
        return []
    units = vec(results.lindblad_operators[:most])
    units = units / np.linalg.norm(units, axis=1, keepdims=True)
    rows: list[list[Cell]] = []
    for k, (operator, turn) in enumerate(
        zip(operators, _turns(results, rates, units), strict=True)
    ):
        weights = {name: complex(*pair) for name, pair in operator.coefficients.items()}
        size, formed = float(np.linalg.norm(list(weights.values()))), turn < _LARGEST_TURN
        rows.append(
            [
                f"L{k + 1}",
                Number(100 * operator.share, 100 * operator.share_sigma, "%"),
                Number(operator.rate_per_s, operator.rate_sigma_per_s, "/s"),
                operator_sum(weights, terms, min(turn, _LARGEST_TURN) * size / 2),
                Number(100 * turn, None, "%", style=".2g") if formed else "mixes",
            ]
        )
    return rows


def _secular(results: Results, changes: Array) -> Array:
    """The part of changes (..., d², d²) of R that commutes with H, as far as the delays resolve.

    The data only bound the rest. Left to vary, it would make every operator look arbitrary.
    """
    energies, vectors = np.linalg.eigh(results.hamiltonian)
    frame, gaps = np.kron(vectors.conj(), vectors), vec(np.subtract.outer(energies, energies))
    kept = np.abs(np.subtract.outer(gaps, gaps)) <= resolution(durations_s(results))
    return np.asarray(frame @ (frame.conj().T @ changes @ frame * kept) @ frame.conj().T)


def _turns(results: Results, rates: Rates, units: Array) -> Array:
    """The rms sine of each operator's turn, over seeded draws of the secular part's error."""
    normal = np.random.default_rng(0).standard_normal((_DRAWS, len(rates.modes.range_share)))
    changes = np.pad(combine(normal, rates.modes.relaxation), ((0, 0), (1, 0), (1, 0)))
    draws = results.arrays["relaxation"] + _secular(results, from_real(changes))
    vectors = np.linalg.eigh(projected_choi(draws)).eigenvectors[:, :, ::-1][:, :, : len(units)]
    overlaps = np.abs(np.einsum("kx,dxk->dk", units.conj(), vectors)) ** 2
    return np.asarray(np.sqrt(np.clip(1 - overlaps.mean(axis=0), 0, 1)))
