"""The orthogonal Lindblad operators as sums of Pauli products, and how well each is known."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from acquisition.report.blocks import UNDETERMINED, Block, Cell, Number, Table, Text
from acquisition.report.cells import operator_sum
from acquisition.report.rates import Rates
from acquisition.results.store import Results
from nmrqpt.arrays import Array, combine
from nmrqpt.lindblad import projected_choi
from nmrqpt.superoperators import from_real, vec
from nmrqpt.uncertainty import is_determined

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
        "Terms under 5 % of the largest, or within the error, are left out. The error of L is "
        "relative to its norm. Operators of nearly equal rate can be mixed at will, so the data do "
        "not fix the form of each, although their joint effect may be well known. results.json "
        "holds them all, and all are needed to rebuild R."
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
    turns = _scatter(results, rates, units, np.ones(len(rates.modes.range_share)))[1]
    ranges = _scatter(results, rates, units, rates.modes.range_share)[0]
    rows: list[list[Cell]] = []
    for k, (operator, turn, ranged) in enumerate(zip(operators, turns, ranges, strict=True)):
        sigma = np.array(operator.rate_sigma_per_s)
        known = bool(is_determined(sigma, np.minimum(ranged, sigma), rates.scale))
        weights = {name: complex(*pair) for name, pair in operator.coefficients.items()}
        size = float(np.linalg.norm(list(weights.values())))
        formed = known and turn < _LARGEST_TURN
        rows.append(
            [
                f"L{k + 1}",
                Number(100 * operator.share, 100 * operator.share_sigma, "%", known),
                Number(operator.rate_per_s, operator.rate_sigma_per_s, "/s", known),
                operator_sum(weights, terms, turn * size / 2) if formed else UNDETERMINED,
                Number(100 * turn, None, "%", style=".2g") if formed else "",
            ]
        )
    return rows


def _allowed(results: Results) -> Array:
    """(d², d²): where R keeps each nucleus's coherence order, or else was fitted not to.

    In a magnet the other entries turn at the Larmor frequency and average out. The data leave
    them wide open, so letting them vary would make every operator look arbitrary.
    """
    spins, relaxation = list(results.summary.t1_s), results.arrays["relaxation"]
    down = np.array(list(product((0, 1), repeat=len(spins))))
    kept = np.ones(relaxation.shape, dtype=bool)
    for channel in results.summary.calibration.values():
        numbers = down[:, [spins.index(spin) for spin in channel.spins]].sum(axis=1)
        orders = vec(np.subtract.outer(numbers, numbers))
        kept &= orders[:, None] == orders
    return np.asarray(kept | (np.abs(relaxation) > 1e-12 * np.abs(relaxation).max()))


def _scatter(results: Results, rates: Rates, units: Array, variances: Array) -> tuple[Array, Array]:
    """The rms change of each rate, and the rms sine of each operator's turn, over seeded draws."""
    normal = np.random.default_rng(0).standard_normal((_DRAWS, len(variances)))
    draws = rates.matrix + combine(normal * np.sqrt(variances), rates.modes.relaxation)
    padded = np.pad(np.concatenate([[rates.matrix], draws]), ((0, 0), (1, 0), (1, 0)))
    values, vectors = np.linalg.eigh(projected_choi(from_real(padded) * _allowed(results)))
    values, vectors = values[:, ::-1][:, : len(units)], vectors[1:, :, ::-1][:, :, : len(units)]
    overlaps = np.abs(np.einsum("kx,dxk->dk", units.conj(), vectors)) ** 2
    shifts = np.sqrt(np.mean((values[1:] - values[0]) ** 2, axis=0))
    return shifts, np.sqrt(np.clip(1 - overlaps.mean(axis=0), 0, 1))
