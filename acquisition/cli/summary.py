"""A run's results on one screen of the terminal."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.console import Console

    from acquisition.report.blocks import Table
    from acquisition.results.store import Results

_LINDBLADS_SHOWN = 3
_TERMS_SHOWN = 4


def print_summary(console: "Console", results: "Results") -> None:
    """The report's summary, with the largest Lindblad operators before the warnings."""
    from rich.padding import Padding

    from acquisition.report.blocks import Alert, Table, Text, Verdict, printable
    from acquisition.report.conditions import NOT_RECORDED, conditions
    from acquisition.report.sections import lindblads, summary

    blocks = list(summary.findings(results))
    rows = lindblads.operator_rows(results, _LINDBLADS_SHOWN, _TERMS_SHOWN)
    if rows:
        columns = ("Share", "Largest Lindblad operators, in 1/√s", "Error")
        blocks.append(Table("", columns, [(share, *form) for _, share, _, *form in rows]))
    console.print(printable(results.summary.title), style="bold")
    told = conditions(results.summary).values()
    console.print(printable(", ".join(text for text in told if text != NOT_RECORDED)), style="dim")
    blocks.sort(key=lambda block: isinstance(block, Alert))
    for previous, block in zip([None, *blocks], blocks, strict=False):
        match block:
            case Verdict():
                console.print(printable(block), style="bold green" if block.passed else "bold red")
            case Text(text, minor=True):
                console.print(printable(text), style="dim")
            case Text(text):
                if not isinstance(previous, Text):
                    console.print()
                console.print(printable(text))
            case Table():
                _print_table(console, block)
            case Alert(label, text):
                console.print(f"\n{label}", style="bold yellow")
                console.print(Padding(printable(text), (0, 0, 0, 2), expand=False))


def _print_table(console: "Console", table: "Table") -> None:
    import rich.table
    from rich.text import Text

    from acquisition.report.blocks import Number, Outcome, printable

    def style(cell: object) -> str:
        match cell:
            case Outcome(passed=False):
                return "bold red"
            case Outcome(conclusive=False) | Number(determined=False):
                return "yellow"
        return "green" if isinstance(cell, Outcome) else ""

    grid = rich.table.Table(*table.columns, box=None, pad_edge=False, header_style="underline")
    for row in table.rows:
        grid.add_row(*(Text(printable(cell), style(cell)) for cell in row))
    console.print()
    console.print(grid)
