"""The conditions and the verdict, then the times, the checks and the warnings, on one screen."""

from collections.abc import Iterator
from dataclasses import replace

from acquisition.report.blocks import Alert, Block, Cell, Number, Outcome, Table, Text, Verdict
from acquisition.report.cells import lifetime, number
from acquisition.report.conditions import SIMULATED, conditions, is_simulated
from acquisition.report.sections import fidelities, groups
from acquisition.report.sections.mechanisms import correlation_time, headline
from acquisition.results.mechanisms import Mechanisms
from acquisition.results.model import Summary
from acquisition.results.store import Results
from acquisition.results.verdict import SPOIL_T2

# A misfit below this share of equilibrium's signal would be shown as 0.00 %.
_SMALLEST_MISFIT = 5e-5


def blocks(results: Results) -> Iterator[Block]:
    """The conditions, and then the findings."""
    if is_simulated(results.summary):
        yield Alert("simulated", SIMULATED)
    told = conditions(results.summary)
    yield Table("Conditions", tuple(told), [tuple(told.values())], keys=0)
    yield from findings(results)


def findings(results: Results) -> Iterator[Block]:
    """The terminal prints these too."""
    summary = results.summary
    yield Verdict(summary.verdict, not summary.status)
    yield Text(_goodness(summary), minor=True)
    yield from fidelities.tables(summary)
    yield from groups.tables(summary)
    summary = summary.of_spins
    offsets = {name: number(offset, "Hz") for name, offset in summary.offsets_hz.items()}
    t1 = {name: lifetime(time) for name, time in summary.t1_s.items()}
    t2 = {name: _t2(summary, name) for name in summary.t2_s}
    yield from _table("Spins", "Spin", {"T1": t1, "T2": t2, "Offset": offsets})
    yield from _pairs(summary)
    yield from map(Text, headline(summary))
    if summary.mechanisms and (sentences := list(_molecule(summary.mechanisms))):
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
        return replace(number(time, "s"), bounds=f"apparent {time.value:.2g} s")
    return lifetime(time)


def _goodness(summary: Summary) -> str:
    goodness = summary.goodness
    fids = goodness.fids or (summary.tomography.fids if summary.tomography else None)
    parts = [f"{fids} FIDs"] if fids else []
    if summary.fit.structure:
        parts.append(f"{summary.fit.structure} structure")
    parts.append(f"χ² = {goodness.chi2:.0f} for {goodness.dof:.0f} degrees of freedom")
    if goodness.p_value is not None:
        parts.append(f"p = {goodness.p_value:.2g}" if goodness.p_value else "p < 1e-300")
    if goodness.misfit >= _SMALLEST_MISFIT:
        parts.append(
            f"misfit beyond the noise {100 * goodness.misfit:.2f} % of the equilibrium signal"
        )
    return ", ".join(parts)


def _pairs(summary: Summary) -> Iterator[Table]:
    rates = {pair: number(rate, "/s") for pair, rate in summary.cross_relaxation_per_s.items()}
    singlets = {pair: lifetime(time) for pair, time in summary.singlet_lifetime_s.items()}
    if not any(time.determined for time in summary.t2_s.values()):
        # With no decay of a coherence measured, a range would come from theory alone.
        singlets = {pair: time for pair, time in singlets.items() if time.determined}
    couplings = {pair: number(j, "Hz") for pair, j in summary.couplings_hz.items()}
    columns = {"Cross-relaxation": rates, "J": couplings, "Singlet lifetime": singlets}
    yield from _table("Pairs", "Pair", columns)


def _table(title: str, key: str, columns: dict[str, dict[str, Number]]) -> Iterator[Table]:
    """Without the columns that are empty; nothing if all are."""
    filled = {name: column for name, column in columns.items() if column}
    names = dict.fromkeys(name for column in filled.values() for name in column)
    rows: list[list[Cell]] = [
        [n, *(column.get(n, "") for column in filled.values())] for n in names
    ]
    if rows:
        yield Table(title, (key, *filled), rows)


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
