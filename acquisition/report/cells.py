"""Stored values as table cells."""

from collections.abc import Mapping

from acquisition.report.blocks import Number
from nmrqpt import Estimate

_SMALLEST_TERM = 0.05


def number(estimate: Estimate, unit: str, factor: float = 1.0) -> Number:
    """An estimate, times a factor. Without a unit it is a fraction, and is given in per cent."""
    if not unit:
        unit, factor = "%", 100 * factor
    unit = "/s" if unit == "1/s" else unit
    return Number(factor * estimate.value, factor * estimate.sigma, unit, estimate.determined)


def operator_sum(terms: Mapping[str, complex], most: int = 6, floor: float = 0.0) -> str:
    """`0.245 ZI + 0.244 IZ − 0.017 i XY`, largest first, without terms under 5 % or the floor."""
    parts = [
        (value, f"{unit}{name}")
        for name, term in terms.items()
        for unit, value in (("", term.real), ("i ", term.imag))
    ]
    parts.sort(key=lambda part: -abs(part[0]))
    largest = abs(parts[0][0])
    parts = parts[:1] + [p for p in parts[1:] if abs(p[0]) > max(_SMALLEST_TERM * largest, floor)]
    digits = max(2 - int(f"{largest:e}".partition("e")[2]), 0)
    text = " ".join(
        f"{'−' if v < 0 else '+'} {abs(v):.{digits}f} {name}" for v, name in parts[:most]
    )
    return ("−" * text.startswith("−") + text[2:]) + " + …" * (len(parts) > most)
