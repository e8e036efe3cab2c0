"""A run's results on one screen of the terminal."""

from typing import TYPE_CHECKING

from acquisition.rounding import with_error

if TYPE_CHECKING:
    from rich.console import Console
    from rich.table import Table

    from acquisition.results.model import Estimate, Summary

_LINDBLADS_SHOWN = 3
_TERMS_SHOWN = 4


def print_summary(console: "Console", summary: "Summary") -> None:
    """The verdict first, then the numbers, the checks and the warnings."""
    from rich.padding import Padding
    from rich.text import Text

    console.print(summary.title, style="bold")
    console.print(
        ("FAILED. " if summary.status else "") + summary.verdict,
        style="bold red" if summary.status else "bold green",
    )
    goodness = summary.goodness
    chance = "" if goodness.p_value is None else f", p = {goodness.p_value:.2g}"
    console.print(
        f"{summary.tomography.fids} FIDs, {summary.fit.structure} structure, "
        f"χ² = {goodness.chi2:.0f} for {goodness.dof:.0f} degrees of freedom{chance}",
        style="dim",
    )
    for table in _tables(summary):
        if table.row_count:
            console.print()
            console.print(table)
    remarks = dict.fromkeys((c.kind, c.remark) for c in summary.checks if c.remark)
    for label, message in (*remarks, *((w.code, w.message) for w in summary.warnings)):
        console.print()
        console.print(label, style="bold yellow")
        console.print(Padding(Text(message), (0, 0, 0, 2), expand=False))


def _tables(summary: "Summary") -> list["Table"]:
    from rich.table import Table
    from rich.text import Text

    def table(*columns: str) -> Table:
        return Table(*columns, box=None, pad_edge=False, header_style="underline")

    spins = table("Spin", "T1", "T2", "Offset")
    for name, offset in summary.offsets_hz.items():
        times = (_text(lifetimes[name], "s") for lifetimes in (summary.t1_s, summary.t2_s))
        spins.add_row(name, *times, _text(offset, "Hz"))
    pairs = table("Pair", "Cross-relaxation", "J")
    for name, rate in summary.cross_relaxation_per_s.items():
        coupling = summary.couplings_hz.get(name)
        pairs.add_row(name, _text(rate, "/s"), _text(coupling, "Hz") if coupling else "")
    operators = table("Share", "Largest Lindblad operators, in 1/√s")
    for operator in summary.lindblads[:_LINDBLADS_SHOWN]:
        operators.add_row(f"{100 * operator.share:.1f} %", _sum(operator.coefficients))
    checks = table("Check", "Spin", "Measured", "Predicted", "")
    for check in summary.checks:
        checks.add_row(
            check.kind + (f" {check.quantity}" if not check.unit else ""),
            check.spin,
            _text(check.measured, check.unit),
            _text(check.predicted, check.unit),
            Text("pass", "green") if check.passed else Text("FAIL", "bold red"),
        )
    return [spins, pairs, operators, checks]


def _text(estimate: "Estimate", unit: str) -> str:
    if not estimate.determined:
        return "not determined"
    if not unit:
        return with_error(100 * estimate.value, 100 * estimate.sigma, "%")
    return with_error(estimate.value, estimate.sigma, unit)


def _sum(coefficients: dict[str, tuple[float, float]]) -> str:
    parts = [
        (value, f"{'i ' * imaginary}{name}")
        for name, pair in coefficients.items()
        for imaginary, value in enumerate(pair)
    ]
    parts.sort(key=lambda part: -abs(part[0]))
    parts = [part for part in parts if abs(part[0]) > 0.05 * abs(parts[0][0])]
    text = " ".join(
        f"{'+−'[value < 0]} {abs(value):.3f} {name}" for value, name in parts[:_TERMS_SHOWN]
    )
    return text.removeprefix("+ ") + " + ..." * (len(parts) > _TERMS_SHOWN)
