"""Sets of EXPNOs, written the way a protocol takes them."""

from collections.abc import Iterable

_RUNS_SHOWN = 8


def ranges(expnos: Iterable[int]) -> str:
    """`10, 20-24`."""
    return ", ".join(_runs(expnos))


def short_ranges(expnos: Iterable[int]) -> str:
    """The same for a message, cut short if it would be long."""
    runs = _runs(expnos)
    return ", ".join(runs[:_RUNS_SHOWN]) + (", ..." if len(runs) > _RUNS_SHOWN else "")


def _runs(expnos: Iterable[int]) -> list[str]:
    present = set(expnos)
    starts = sorted(n for n in present if n - 1 not in present)
    ends = sorted(n for n in present if n + 1 not in present)
    return [f"{a}-{b}" if a < b else str(a) for a, b in zip(starts, ends, strict=True)]
