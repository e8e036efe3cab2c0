"""The prepared states beside their targets; the grid's, and how far they lie from the fit."""

from collections.abc import Iterator

import numpy as np

from acquisition.report.blocks import Block, Cell, Figure, HeatMap, Number, Table, Text
from acquisition.report.sections.fidelities import both_parts, caption_end, state_table
from acquisition.results.store import Results
from acquisition.results.tomography import State

# In σ. Noise then stays pale, and only a real misfit reaches the ends of the colour scale.
_RESIDUAL_LIMIT = 5.0


def blocks(results: Results) -> Iterator[Block]:
    """The protocol's own states, then those of the grid."""
    summary = results.summary
    yield from state_table(summary)
    for name, state in summary.states.items():
        yield from _prepared(name, state)
    if summary.tomography is not None:
        yield from _grid(results, summary.tomography.inputs)
    elif not summary.states:
        yield Text("This protocol has no tomography grid, so no states were reconstructed.")


def _prepared(name: str, state: State) -> Iterator[Block]:
    matrix = state.density_matrix
    size = len(matrix.real.matrix)
    levels = [f"{level:0{size.bit_length() - 1}b}" for level in range(size)]
    scale = "NMR sees only its traceless part, which is given the norm of the target's"
    if state.target is None:
        scale = "It is traceless, on the scale of its coefficients"
    target = state.target.array if state.target else None
    yield Figure(
        list(both_parts(name, "ρ", levels, matrix, target)),
        f"The density matrix of {name}. {scale}. The first spin comes first, and 0 is ↑."
        + caption_end("fidelity", state.fidelity, matrix.real, matrix.imaginary),
    )
    rows: list[list[Cell]] = [
        [term, Number(found.value, found.sigma, "", found.determined)]
        for term, found in state.coefficients.items()
    ]
    note = "On orthonormal Pauli products. In thermal equilibrium a proton's Z is 1."
    yield Table(
        f"Product operators of {name}", ("Operator", "Coefficient"), rows, note, folded=True
    )


def _grid(results: Results, inputs: list[str]) -> Iterator[Block]:
    """The first, a middle and the last delay, and the residuals of the worst."""
    summary, arrays, basis = results.summary, results.arrays, results.summary.relaxation.basis
    delays_s, states, sigmas = arrays["delays_s"], arrays["states"], arrays["states_sigma"]
    used = np.broadcast_to(arrays["states_used"][..., None], states.shape)
    misses = np.where(used, states - arrays["states_fitted"], 0) / np.where(used, sigmas, 1)
    order, limit = np.argsort(delays_s, kind="stable"), float(np.abs(states[used]).max())
    charts = [
        HeatMap(
            f"States at {delays_s[m]:g} s",
            inputs,
            basis,
            states[m],
            limit,
            "",
            sigmas[m],
            used[m],
            "left out",
        )
        for m in dict.fromkeys(order[[0, len(order) // 2, -1]])
    ]
    worst = int(np.argmax(summary.goodness.residual_by_delay))
    title = f"Residuals at {delays_s[worst]:g} s"
    charts.append(
        HeatMap(
            title, inputs, basis, misses[worst], _RESIDUAL_LIMIT, "σ", None, used[worst], "left out"
        )
    )
    yield Figure(
        charts,
        "A row is one input, as measured; a column is its coefficient on one Pauli product. In "
        "thermal equilibrium a proton's Z is 1. The residuals, measured less fitted, are those of "
        "the delay that fits worst, and should look like noise.",
    )
    rows: list[list[Cell]] = [
        [
            Number(delays_s[m], None, "s"),
            f"{arrays['states_used'][m].sum()} of {len(inputs)}",
            Number(float(np.median(sigmas[m][used[m]])), style=".2g") if used[m].any() else "",
            Number(summary.goodness.residual_by_delay[m], None, "σ", used[m].any(), ".2f"),
        ]
        for m in order
    ]
    columns = ("Delay", "States used", "Typical error of a coefficient", "Rms residual")
    yield Table("Fit at each delay", columns, rows)
