"""R as physical processes: the Hadamard analysis, with error bars."""

from collections.abc import Iterator, Sequence
from itertools import product
from math import hypot

import numpy as np

from acquisition.report.blocks import Block, Cell, Number, Table, Text
from acquisition.report.cells import BOUND_SIGMAS
from acquisition.report.rates import Rates, order_name
from acquisition.results.store import Results
from nmrqpt import SIGNIFICANT_SIGMAS
from nmrqpt.arrays import Array
from nmrqpt.bases import spell_operator
from nmrqpt.hadamard import Dephasing, Flip, Processes, hadamard_analysis, population_names

# Cross-relaxation counts if it is significant, and a share of the mean rate that the tables show.
_NOE_SHARE = 0.005
_MEANINGS = {
    "correlated": "correlated: one field for several spins",
    "anticorrelated": "anticorrelated: opposite fields",
    "single-quantum": "single-quantum coherence only",
    "multi-spin": "a fluctuating coupling",
}


def blocks(results: Results) -> Iterator[Block]:
    """T1 processes, T2 processes, and what they leave out."""
    rates, spins = Rates(results), list(results.summary.t1_s)
    pooled = not any(
        abs(rate.value) > max(SIGNIFICANT_SIGMAS * rate.sigma, _NOE_SHARE * rates.scale)
        for rate in results.summary.cross_relaxation_per_s.values()
    )
    found = hadamard_analysis(results.arrays["relaxation"], pooled=pooled)
    where = "; the rest is cross-correlation and transfer between coherences" * (len(spins) > 1)
    yield Text(
        "Spin flips move populations (T1) and shorten coherences too (non-adiabatic T2). Fields "
        "that fluctuate along z do the rest (adiabatic T2). Together these processes rebuild R "
        f"to within {round(100 * found.unexplained**0.5, 2):.2g} % of its norm{where}. "
        "Rates are physical: half of what Boulant et al. print."
    )
    note = (
        "The rate is the transition probability W. Each operator, normalised and times √W, is a "
        "Lindblad operator."
    )
    if not pooled:
        note += (
            " There is cross-relaxation, W2 − W0, so flips of different order are not pooled as "
            "they are in the paper."
        )
    yield Table(
        "T1 processes",
        ("Spins that flip", "Rate", "Operators"),
        [[_flipped(f, spins), rates.number(f.weights), ", ".join(f.names)] for f in found.flips],
        note,
    )
    note = "The operator times √rate is a Lindblad operator."
    if any(dephasing.rate < 0 for dephasing in found.dephasings):
        note += " A negative rate has none, and is left out of that sum."
    yield Table(
        "Adiabatic T2 processes",
        ("Process", "Rate", "Operator, of norm 1"),
        list(_dephasings(found, rates, spins)),
        note,
    )
    yield _coherences(found, rates, spins)
    if len(spins) > 1:
        yield from _populations(rates, len(spins))


def _flipped(flip: Flip, spins: Sequence[str]) -> str:
    names = " and ".join(spins[k] for k in flip.spins)
    if flip.order is None or len(flip.spins) == 1:
        return names
    return f"{names}, {order_name(flip.order)}"


def _dephasings(found: Processes, rates: Rates, spins: Sequence[str]) -> Iterator[list[Cell]]:
    numbers = [rates.number(dephasing.weights) for dephasing in found.dephasings]
    for dephasing, rate in zip(found.dephasings, numbers, strict=True):
        # Eigenvectors of one symmetry mix freely when their rates agree within the errors.
        twins = (
            abs(other.value - rate.value) < BOUND_SIGMAS * hypot(other.sigma or 0, rate.sigma or 0)
            for twin, other in zip(found.dephasings, numbers, strict=True)
            if twin is not dephasing and twin.coefficients.keys() == dephasing.coefficients.keys()
        )
        form = spell_operator(dephasing.coefficients)
        if any(twins):
            yield ["any mixture with one of like rate", rate, f"for example {form}"]
        else:
            yield [_meaning(dephasing, spins), rate, form]


def _meaning(dephasing: Dephasing, spins: Sequence[str]) -> str:
    if dephasing.meaning != "one-spin":
        return _MEANINGS[dephasing.meaning]
    fields = {n: abs(value) for n, value in dephasing.coefficients.items() if n.count("Z") == 1}
    return f"the field at {spins[max(fields, key=fields.__getitem__).index('Z')]} alone"


def _coherences(found: Processes, rates: Rates, spins: Sequence[str]) -> Table:
    """The mean over the coherences between the levels that each flip joins."""
    rows: list[list[Cell]] = []
    for flip in found.flips:
        joined = np.abs(flip.operators[0]) > 0
        by_order: dict[int, Array] = {}
        for j, k in np.argwhere(joined).tolist():
            order = abs(j.bit_count() - k.bit_count())
            by_order.setdefault(order, np.zeros(joined.shape))[j, k] = 1
        for order, chosen in sorted(by_order.items()):
            mean = chosen / chosen.sum()
            total = np.diag(mean.ravel())
            flipping = sum(np.sum(mean * other.broadening) * other.weights for other in found.flips)
            name = " and ".join(spins[k] for k in flip.spins)
            parts = (total, np.asarray(flipping), total - flipping)
            rows.append([f"{name}, {order_name(order)}", *map(rates.number, parts)])
    return Table("Decay of coherences", ("Coherence", "Rate", "Non-adiabatic", "Adiabatic"), rows)


def _populations(rates: Rates, spins: int) -> Iterator[Table]:
    names = sorted(population_names(spins)[:0:-1], key=lambda name: name.count("Z"))
    matrix, sigma, known, _ = rates.between(np.array([rates.direction(name) for name in names]))
    # Seven columns of error bars would not fit on a page.
    shown = range(min(len(names), 3))
    title = "Population block, in the Hadamard basis"
    yield Table(
        f"{title}: its first columns" if len(names) > 3 else title,
        ("", *(names[j] for j in shown)),
        [
            [name, *(Number(matrix[i, j], sigma[i, j], "/s", known[i, j]) for j in shown)]
            for i, name in enumerate(names)
        ],
        "Entries between an odd and an even number of Z are cross-correlation. "
        "Centrosymmetrisation drops them, and so do the processes above.",
    )
    if spins > 2:
        return
    levels = ["".join(arrows) for arrows in product("↑↓", repeat=spins)]
    units = np.eye(4**spins)[:: 2**spins + 1]
    rows: list[list[Cell]] = []
    for i, level in enumerate(levels):
        pairs = (
            np.outer(units[i], units[j]) + np.outer(units[-1 - i], units[-1 - j])
            for j in range(len(levels))
        )
        rows.append([level, *(rates.number(pair / 2) for pair in pairs)])
    yield Table("Population block, in the Zeeman basis and centrosymmetrised", ("", *levels), rows)
