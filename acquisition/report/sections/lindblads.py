"""The orthogonal Lindblad operators as sums of Pauli products, and how well each is known."""

from collections.abc import Iterator

import numpy as np

from acquisition.report.blocks import Block, Cell, Number, Table, Text
from acquisition.report.cells import BOUND_SIGMAS
from acquisition.report.rates import Rates
from acquisition.results.model import Lindblad
from acquisition.results.store import Results
from nmrqpt import is_determined
from nmrqpt.arrays import Array
from nmrqpt.bases import spell_operator
from nmrqpt.lindblad import projected_choi
from nmrqpt.superoperators import from_real, vec

NOT_MEASURED = Text(
    "These data do not determine the Lindblad operators. That takes the decay of every kind of "
    "spin order, as the experiment of `nmrqpt plan` measures it."
)
_DRAWS = 16  # gives each error to about a fifth of itself
# An error mode counts as measured unless the allowed range makes up more of its variance than this.
_LARGEST_RANGE_SHARE = 0.05
# An operator whose direction is less sure than this is one arbitrary choice among many.
_LARGEST_ERROR = 0.3
# An error below this is rounding: symmetry leaves the operator no other form.
_SMALLEST_ERROR = 1e-6
# A fit on the edge of positivity has operators of all but zero rate, whose form means nothing.
_MOST_LISTED, _SMALLEST_SHARE = 15, 1e-3


def is_measured(results: Results) -> bool:
    """Whether the data fix the Lindblad operators. Each depends on all of R, unlike a T1."""
    summary = results.summary
    times = [*summary.t1_s.values(), *summary.t2_s.values()]
    return all(time.determined for time in times) and any(map(_is_known, summary.lindblads[:1]))


def blocks(results: Results) -> Iterator[Block]:
    """Largest first."""
    operators, rows = results.summary.lindblads, operator_rows(results, _MOST_LISTED)
    if not rows:
        yield NOT_MEASURED if operators else Text("The fit found no relaxation.")
        return
    yield Text(
        "R = Σ ½{L†L, ρ} − LρL†, summed over these orthogonal operators. A rate is the squared "
        "Frobenius norm of L, and a share is its part of all rates together."
    )
    note = (
        "The error of L is relative to its norm. It counts the noise, but not the entries of R "
        "that were not measured. Two operators of equal rate are one process, seen along x and "
        "along y; their error is that of the pair. Where rates are nearly equal, the operators "
        "are not unique, though their joint effect may be well known. Small terms are left out "
        "here; results.json holds all that is needed to rebuild R."
    )
    if len(rows) < len(operators):
        listed = sum(one.share for one in operators[:_MOST_LISTED] if _is_known(one))
        note += f" Operators too small to list or to measure share {100 * (1 - listed):z.1f} %."
    columns = ("", "Share", "Rate", "L, in 1/√s", "Error of L")
    yield Table("Lindblad operators", columns, rows, note)


def operator_rows(results: Results, most: int, terms: int = 6) -> list[list[Cell]]:
    """Name, share, rate, form and the form's error, for those of the largest that were measured."""
    if not is_measured(results):
        return []
    rows: list[list[Cell]] = []
    operators = results.summary.lindblads[:most]
    for k, (operator, error) in enumerate(zip(operators, _form_errors(results), strict=False)):
        if not _is_known(operator):
            continue
        weights = {name: complex(*pair) for name, pair in operator.coefficients.items()}
        size = float(np.linalg.norm(list(weights.values())))
        rows.append(
            [
                f"L{k + 1}",
                Number(100 * operator.share, 100 * operator.share_sigma, "%"),
                Number(operator.rate_per_s, operator.rate_sigma_per_s, "/s"),
                spell_operator(weights, terms, min(error, _LARGEST_ERROR) * size / 2),
                _error(error),
            ]
        )
    return rows


def _is_known(operator: Lindblad) -> bool:
    """An operator whose share is lost in its error bar has no known form either."""
    return operator.share > max(_SMALLEST_SHARE, BOUND_SIGMAS * operator.share_sigma)


def _error(angle: float) -> Cell:
    if angle < _SMALLEST_ERROR:
        return "exact by symmetry"
    return Number(100 * angle, None, "%", style=".2g") if angle < _LARGEST_ERROR else "not unique"


def _measured_modes(rates: Rates) -> Array:
    """(p, n, n), without what is unmeasured: that would make any operator look arbitrary."""
    modes, range_share = rates.modes.relaxation, rates.modes.range_share
    sizes = np.linalg.norm(modes, axis=(1, 2))
    determined = is_determined(sizes, sizes * np.sqrt(range_share), rates.scale)
    return np.asarray(modes[determined & (range_share < _LARGEST_RANGE_SHARE)])


def _form_errors(results: Results) -> Array:
    """For each operator, the rms sine of the angle by which it moves, over seeded draws of R.

    The operators are eigenvectors of R's Choi matrix. Those of equal rate span one eigenspace,
    within which any choice is as good, so the angle is that out of the whole eigenspace. In each
    draw the nearest eigenvectors count, since two rates may cross without their operators mixing.
    """
    measured, units = _measured_modes(Rates(results)), vec(results.arrays["lindblads"])
    rates = np.linalg.norm(units, axis=1) ** 2
    normal = np.random.default_rng(0).standard_normal((_DRAWS, len(measured)))
    changes = np.pad(np.tensordot(normal, measured, 1), ((0, 0), (1, 0), (1, 0)))
    draws = results.arrays["relaxation"] + from_real(changes)
    vectors = np.linalg.eigh(projected_choi(draws)).eigenvectors
    overlaps = np.abs(units.conj() @ vectors) ** 2 / rates[:, None]  # (draws, operators, vectors)
    nearest_first = np.sort(overlaps)[..., ::-1].mean(axis=0)
    multiplicities = np.isclose(rates[:, None], rates, rtol=1e-6, atol=0).sum(axis=1)
    inside = np.arange(nearest_first.shape[1]) < multiplicities[:, None]
    return np.asarray(np.sqrt(np.sum(nearest_first, axis=1, where=~inside)))
