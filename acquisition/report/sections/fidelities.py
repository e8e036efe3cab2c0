"""What the sections on states and on gates share, and their tables for the summary."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from acquisition.report.blocks import Cell, HeatMap, Number, Table
from acquisition.report.cells import number
from acquisition.results.model import Summary
from acquisition.results.tomography import Measured, MeasuredComplex
from nmrqpt import Estimate
from nmrqpt.arrays import Array


def tables(summary: Summary) -> Iterator[Table]:
    """A row for each state and each gate; nothing if there are none."""
    yield from state_table(summary)
    yield from gate_table(summary)


def state_table(summary: Summary) -> Iterator[Table]:
    """Fidelity and size."""
    rows: list[list[Cell]] = [
        [name, _fidelity(state.fidelity), number(state.size, "")]
        for name, state in summary.states.items()
    ]
    if rows:
        yield Table("Fidelity of the states", ("State", "Fidelity", "Size, of equilibrium"), rows)


def gate_table(summary: Summary) -> Iterator[Table]:
    """Both fidelities, and the parts of the error."""
    rows: list[list[Cell]] = [
        [
            name,
            _fidelity(gate.fidelity),
            _fidelity(gate.average_fidelity),
            number(gate.coherent_error, "") if gate.coherent_error else "",
            number(gate.incoherent_error, ""),
        ]
        for name, gate in summary.gates.items()
    ]
    if rows:
        columns = ("Process fidelity", "Average fidelity", "Coherent error", "Incoherent error")
        yield Table("Fidelity of the gates", ("Gate", *columns), rows)


def _fidelity(estimate: Estimate | None) -> Cell:
    if estimate is None:
        return "no target"
    cell = Number(estimate.value, estimate.sigma, "", estimate.determined)
    # A value of zero means that nothing of the target was measured.
    return replace(cell, bounds=f"{cell.value:z.3f} for the measured part" if cell.value else "")


def caption_end(kind: str, fidelity: Estimate | None, *parts: Measured) -> str:
    """The fidelity and the size of the error bars, so that a figure can stand alone."""
    sigmas = np.concatenate([np.array(part.sigma)[np.array(part.determined)] for part in parts])
    text = f" The {kind} is {_fidelity(fidelity)}." if fidelity else ""
    return text + (f" No element's error bar exceeds {sigmas.max():.2g}." if sigmas.any() else "")


def beside_ideal(
    title: str, names: Sequence[str], measured: Measured, ideal: Array | None, limit: float
) -> Iterator[HeatMap]:
    """The measured matrix, and then the ideal one on the same scale."""
    values, sigma, known = map(np.array, (measured.matrix, measured.sigma, measured.determined))
    yield HeatMap(f"{title}, measured", names, names, values, limit, "", sigma, known)
    if ideal is not None:
        yield HeatMap(f"{title}, target", names, names, ideal.round(12), limit, "")


def both_parts(
    owner: str, symbol: str, names: Sequence[str], measured: MeasuredComplex, ideal: Array | None
) -> Iterator[HeatMap]:
    """The real parts side by side, then the imaginary ones, all on one scale."""
    limit = float(np.abs(measured.array if ideal is None else [measured.array, ideal]).max()) or 1
    for word, part, take in (("Re", measured.real, np.real), ("Im", measured.imaginary, np.imag)):
        wanted = None if ideal is None else take(ideal)
        yield from beside_ideal(f"{owner}: {word} {symbol}", names, part, wanted, limit)
