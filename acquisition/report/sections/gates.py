"""Each gate's map beside the ideal one, and why it falls short."""

from collections.abc import Iterator

import numpy as np

from acquisition.report.blocks import Block, Cell, Figure, Number, Table, Text
from acquisition.report.cells import number
from acquisition.report.sections.fidelities import beside_ideal, both_parts, caption_end, gate_table
from acquisition.results.store import Results
from acquisition.results.tomography import Gate
from nmrqpt import SIGNIFICANT_SIGMAS
from nmrqpt.bases import coefficients, spell_operator
from nmrqpt.superoperators import rotation

# As many as one spin can have. The further ones of a working gate are lost in the noise.
_KRAUS_SHOWN = 4


def blocks(results: Results) -> Iterator[Block]:
    """The fidelities of all gates, then each in turn."""
    if not results.summary.gates:
        yield Text("This protocol has no gates.")
    yield from gate_table(results.summary)
    for name, gate in results.summary.gates.items():
        yield from _figures(name, gate)
        if gate.kraus:
            yield from _errors(name, gate)
            yield _kraus(name, gate)


def _figures(name: str, gate: Gate) -> Iterator[Figure]:
    chi = transfer = None
    if gate.target:
        weights = coefficients(gate.target.array) / len(gate.target.real) ** 0.5
        chi, transfer = np.outer(weights, weights.conj()), rotation(gate.target.array)
    if gate.kraus:  # otherwise no element of χ is known
        yield Figure(
            list(both_parts(name, "χ", gate.basis, gate.chi, chi)),
            f"The process matrix of {name}: ρ → Σ χ[a, b] Pa ρ Pb over the Pauli products P, with "
            "Tr χ = 1."
            + caption_end("process fidelity", gate.fidelity, gate.chi.real, gate.chi.imaginary),
        )
    yield Figure(
        list(beside_ideal(f"{name}: transfer matrix", gate.basis, gate.transfer, transfer, 1.0)),
        f"The Pauli transfer matrix of {name}. Each column shows what becomes of one input."
        + caption_end("process fidelity", gate.fidelity, gate.transfer),
    )


def _errors(name: str, gate: Gate) -> Iterator[Table]:
    rows: list[list[Cell]] = []
    if gate.coherent_error:
        rows.append(["Coherent: a rotation", "", number(gate.coherent_error, "")])
    for term, angle in sorted(gate.rotation_deg.items(), key=lambda item: -abs(item[1].value)):
        if angle.determined and abs(angle.value) > SIGNIFICANT_SIGMAS * angle.sigma:
            half, sigma = np.radians([angle.value / 2, angle.sigma])
            cost = Number(100 * np.sin(half) ** 2, 50 * abs(np.sin(2 * half)) * sigma, "%")
            rows.append([f"of which about {term}", number(angle, "°"), cost])
    rows.append(["Incoherent: the rest", "", number(gate.incoherent_error, "")])
    note = (
        "The rotation exp(−i Σ θ P/2) follows the target; only its significant terms are listed. "
        if gate.target
        else ""
    ) + "Incoherent errors come from relaxation, and from the inhomogeneity of B0 and of the RF."
    note += " A drift of the receiver's gain between the inputs and the gate would count as one."
    if gate.relaxation_error and gate.length_s is not None:
        cause = f"of which relaxation in {1e3 * gate.length_s:.4g} ms"
        rows.append([cause, "", number(gate.relaxation_error, "")])
    yield Table(f"Why {name} falls short", ("Error", "Angle θ", "Loss of fidelity"), rows, note)


def _kraus(name: str, gate: Gate) -> Table:
    rows: list[list[Cell]] = []
    for index, operator in enumerate(gate.kraus[:_KRAUS_SHOWN], 1):
        terms = coefficients(operator.array) / len(operator.real) ** 0.5
        weight = Number(100 * float(np.sum(np.abs(terms) ** 2)), None, "%", style=".2f")
        rows.append([str(index), weight, spell_operator(dict(zip(gate.basis, terms, strict=True)))])
    return Table(
        f"Largest Kraus operators of {name}",
        ("", "Weight", "Operator"),
        rows,
        "Those of like weight mix freely, and the smallest are mostly noise. results.json has all.",
    )
