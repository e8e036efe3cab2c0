"""The three estimates of the paper's Fig. 3, from this run's propagators, beside ours."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import combinations, count

import numpy as np

from acquisition.physics.spins import spin_pauli
from acquisition.report.blocks import Block, Cell, Figure, Number, Table, Text
from acquisition.report.cells import lifetime, number
from acquisition.report.rates import Rates
from acquisition.report.sections.relaxation import relaxation_map
from acquisition.results.store import Results
from nmrqpt import paper
from nmrqpt.arrays import Array
from nmrqpt.bases import coherence_mask
from nmrqpt.lindblad import projected_choi
from nmrqpt.superoperators import to_real


def blocks(results: Results, progress: Callable[[str], None]) -> Iterator[Block]:
    """The two simplex fits take seconds for two spins, and minutes for three."""
    if results.summary.tomography is None:
        yield Text("The paper's estimates do not apply to this run. They need a tomography grid.")
        return
    if results.summary.tomography.refocus:
        yield Text(
            "The paper's estimates do not apply to this run. They need free delays, and these "
            "were refocused."
        )
        return
    estimates, rates = _estimates(results, progress), Rates(results)
    ours, rows = relaxation_map(rates, "(d) This run", large=False), rates.transitions[1]
    charts = [
        replace(
            ours, title=title, values=rows @ to_real(r)[1:, 1:] @ rows.T, sigma=None, known=None
        )
        for title, r in estimates.items()
    ]
    yield Figure(
        [*charts, ours],
        "R in the transition basis, as in Fig. 3 of Boulant et al. (2003), all on the colour scale "
        "of (d). (a) and (b) are Nelder–Mead fits over the kite from the Richardson estimate, "
        f"stopped after {paper.EVALUATIONS} evaluations; (c) takes R to commute with H. None of "
        "the three has error bars, so they show a value even where the data determine none.",
    )
    columns = [_read_off(results, rates, r) for r in estimates.values()]
    columns.append(_own_column(results, rates))
    table = [[name, *(column[name] for column in columns)] for name in columns[0]]
    yield Table(
        "What each estimate gives",
        ("Quantity", "(a)", "(b)", "(c)", "(d)"),
        table,
        "A negative Lindblad rate means that the estimate is not completely positive.",
    )


def _estimates(results: Results, progress: Callable[[str], None]) -> dict[str, Array]:
    delays_s, propagators = results.arrays["delays_s"], results.arrays["propagators"]
    distinct_s = np.unique(delays_s[delays_s > 0])
    data = distinct_s, np.array([propagators[delays_s == t].mean(axis=0) for t in distinct_s])
    budget, counter, hamiltonian = paper.EVALUATIONS, count(), results.hamiltonian

    def tick() -> None:
        if not (done := next(counter)) % (budget // 5):
            progress(f"The paper's estimates, {100 * done // (2 * budget)} %")

    free = paper.simplex_fit(
        *data, hamiltonian, positivity=False, evaluations=budget, on_evaluation=tick
    )
    positive = paper.paper_fit(*data, hamiltonian, evaluations=budget, on_evaluation=tick)
    return {
        "(a) Simplex without positivity": free,
        "(b) Simplex with positivity": positive.relaxation,
        "(c) Logarithms of eigenvalues": paper.logarithm_estimate(*data),
    }


def _read_off(results: Results, rates: Rates, relaxation: Array) -> dict[str, Cell]:
    summary, matrix = results.summary, to_real(relaxation)[1:, 1:]
    basis, spins = summary.relaxation.basis, list(summary.t1_s)
    z = [basis.index(spin_pauli(len(spins), "Z", k)) for k in range(len(spins))]
    column: dict[str, Cell] = {}
    for k, spin in enumerate(spins):
        single = coherence_mask(len(spins), k)[1:]
        for name, rate in (("T1", matrix[z[k], z[k]]), ("T2", np.diag(matrix)[single].mean())):
            column[f"{name} of {spin}"] = Number(1 / rate, None, "s") if rate > 0 else "no decay"
    for pair, (a, b) in zip(summary.cross_relaxation_per_s, combinations(z, 2), strict=True):
        column[f"Cross-relaxation {pair}"] = Number(matrix[a, b], None, "/s", style=".2g")
    spectrum = np.linalg.eigvalsh(projected_choi(relaxation))
    lowest = spectrum[0] if spectrum[0] < -1e-9 * spectrum[-1] else None
    column["Negative Lindblad rate"] = Number(lowest, None, "/s", style=".2g") if lowest else "none"
    distance = float(np.linalg.norm(matrix - rates.matrix))
    size = float(np.linalg.norm(rates.matrix))
    column["Distance from (d)"] = (
        Number(100 * distance / size, None, "%", style=".1f") if distance > 1e-9 * size > 0 else ""
    )
    return column


def _own_column(results: Results, rates: Rates) -> dict[str, Cell]:
    summary, column = results.summary, _read_off(results, rates, results.arrays["relaxation"])
    for prefix, estimates, cell, unit in (
        ("T1 of", summary.t1_s, lifetime, "s"),
        ("T2 of", summary.t2_s, lifetime, "s"),
        ("Cross-relaxation", summary.cross_relaxation_per_s, number, "/s"),
    ):
        column |= {f"{prefix} {name}": cell(value, unit) for name, value in estimates.items()}
    return column
