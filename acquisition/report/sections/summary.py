"""The verdict, then the times, the checks and the warnings, on one screen."""

from collections.abc import Iterator
from dataclasses import replace

from acquisition.report.blocks import Alert, Block, Cell, Number, Outcome, Table, Text, Verdict
from acquisition.report.cells import lifetime, number
from acquisition.report.sections.mechanisms import correlation_time, headline
from acquisition.results.mechanisms import Mechanisms
from acquisition.results.model import Summary
from acquisition.results.store import Results
from acquisition.results.verdict import SPOIL_T2

# A misfit below this share of equilibrium's signal would be shown as 0.00 %.
_SMALLEST_MISFIT = 5e-5


def blocks(results: Results) -> Iterator[Block]:
    """The terminal prints these too."""
    summary = results.summary
    yield Verdict(summary.verdict, not summary.status)
    yield Text(_goodness(summary), minor=True)
    spins: list[list[Cell]] = [
        [name, lifetime(summary.t1_s[name]), _t2(summary, name), number(offset, "Hz")]
        for name, offset in summary.offsets_hz.items()
    ]
    yield Table("Spins", ("Spin", "T1", "T2", "Offset"), spins)
    if summary.cross_relaxation_per_s:
        yield _pairs(summary)
    if summary.mechanisms and summary.mechanisms.budgets:
        yield Text(headline(summary.mechanisms))
        if sentences := list(_molecule(summary.mechanisms)):
            yield Text(" ".join(sentences))
    if summary.checks:
        yield _checks(summary)
    yield from remarks(summary)
    yield from (Alert(warning.code, warning.message) for warning in summary.warnings)


def remarks(summary: Summary) -> list[Alert]:
    """What the checks have to say, each thing once."""
    return list(dict.fromkeys(Alert(c.kind, c.remark) for c in summary.checks if c.remark))


def _t2(summary: Summary, spin: str) -> Number:
    """If a fault of the experiment has shortened T2, its error bar gives no range of the truth."""
    time = summary.t2_s[spin]
    if not time.determined and any(warning.code in SPOIL_T2 for warning in summary.warnings):
        return replace(number(time, "s"), bounds=f"seems {time.value:.2g} s")
    return lifetime(time)


def _goodness(summary: Summary) -> str:
    goodness = summary.goodness
    fids = goodness.fids or (summary.tomography.fids if summary.tomography else None)
    parts = [f"{fids} FIDs"] if fids else []
    parts.append(f"{summary.fit.structure} structure")
    parts.append(f"χ² = {goodness.chi2:.0f} for {goodness.dof:.0f} degrees of freedom")
    if goodness.p_value is not None:
        parts.append(f"p = {goodness.p_value:.2g}" if goodness.p_value else "p < 1e-300")
    if goodness.misfit >= _SMALLEST_MISFIT:
        parts.append(f"misfit beyond the noise {100 * goodness.misfit:.2f} % of a line")
    return ", ".join(parts)


def _pairs(summary: Summary) -> Table:
    columns: dict[str, dict[str, Cell]] = {
        "Cross-relaxation": {p: number(r, "/s") for p, r in summary.cross_relaxation_per_s.items()},
        "J": {pair: number(j, "Hz") for pair, j in summary.couplings_hz.items()},
        "Singlet lifetime": {p: lifetime(time) for p, time in summary.singlet_lifetime_s.items()},
    }
    filled = {name: column for name, column in columns.items() if column}
    rows = [
        [pair, *(column.get(pair, "") for column in filled.values())]
        for pair in summary.cross_relaxation_per_s
    ]
    return Table("Pairs", ("Pair", *filled), rows)


def _molecule(found: Mechanisms) -> Iterator[str]:
    """What the data gave of the molecule, as opposed to what the protocol did."""
    if found.correlation_time_s and not found.correlation_time_given:
        yield f"Correlation time {correlation_time(found.correlation_time_s)}."
    for pair, dipolar in found.dipolar.items():
        if dipolar.distance_angstrom and not dipolar.distance_given:
            yield f"Distance {pair} {number(dipolar.distance_angstrom, 'Å')}."


def _checks(summary: Summary) -> Table:
    rows: list[list[Cell]] = []
    for check in summary.checks:
        # A check that fails on a further comparison shows that one, since the first would mislead.
        shown = next((c for c in check.further if not c.passed), check)
        rows.append(
            [
                check.kind if shown is check and check.unit else f"{check.kind}, {shown.quantity}",
                check.spin,
                number(shown.measured, shown.unit),
                number(shown.predicted, shown.unit),
                Outcome(check.passed, check.conclusive),
            ]
        )
    return Table("Cross-checks", ("Check", "Spin", "Measured", "Predicted", "Result"), rows, keys=2)
