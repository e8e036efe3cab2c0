"""The verdict, then the times, the checks and the warnings, on one screen."""

from collections.abc import Iterator

from acquisition.report.blocks import Alert, Block, Cell, Outcome, Table, Text, Verdict
from acquisition.report.cells import number
from acquisition.results.model import Summary
from acquisition.results.store import Results


def blocks(results: Results) -> Iterator[Block]:
    """The terminal prints these too."""
    summary = results.summary
    yield Verdict(summary.verdict, not summary.status)
    yield Text(_goodness(summary))
    spins: list[list[Cell]] = [
        [
            name,
            number(summary.t1_s[name], "s"),
            number(summary.t2_s[name], "s"),
            number(offset, "Hz"),
        ]
        for name, offset in summary.offsets_hz.items()
    ]
    yield Table("Spins", ("Spin", "T1", "T2", "Offset"), spins)
    couplings = summary.couplings_hz
    pairs: list[list[Cell]] = [
        [name, number(rate, "/s"), number(couplings[name], "Hz") if name in couplings else ""]
        for name, rate in summary.cross_relaxation_per_s.items()
    ]
    if pairs:
        yield Table("Pairs", ("Pair", "Cross-relaxation", "J"), pairs)
    # A check that fails on a further comparison shows that one, since the first would mislead.
    checks: list[list[Cell]] = []
    for check in summary.checks:
        shown = next((c for c in check.further if not c.passed), check)
        checks.append(
            [
                check.kind + ("" if shown is check and check.unit else f", {shown.quantity}"),
                check.spin,
                number(shown.measured, shown.unit),
                number(shown.predicted, shown.unit),
                Outcome(check.passed),
            ]
        )
    if checks:
        columns = ("Check", "Spin", "Measured", "Predicted", "Result")
        yield Table("Cross-checks", columns, checks, keys=2)
    yield from remarks(summary)
    yield from (Alert(warning.code, warning.message) for warning in summary.warnings)


def remarks(summary: Summary) -> list[Alert]:
    """What the checks have to say, each thing once."""
    return list(dict.fromkeys(Alert(c.kind, c.remark) for c in summary.checks if c.remark))


def _goodness(summary: Summary) -> str:
    goodness = summary.goodness
    chance = "" if goodness.p_value is None else f", p = {goodness.p_value:.2g}"
    fids = goodness.fids or (summary.tomography.fids if summary.tomography else None)
    counted = f"{fids} FIDs, " if fids else ""
    return (
        f"{counted}{summary.fit.structure} structure, "
        f"χ² = {goodness.chi2:.0f} for {goodness.dof:.0f} degrees of freedom"
        f"{', p < 1e-300' if goodness.p_value == 0 else chance}"
    )
