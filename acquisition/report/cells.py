"""Stored values as table cells."""

from dataclasses import replace

from acquisition.report.blocks import Number
from nmrqpt import Estimate

# The bounds of an undetermined time are those of its rate at this many error bars: 95 %.
BOUND_SIGMAS = 2


def number(estimate: Estimate, unit: str, factor: float = 1.0) -> Number:
    """An estimate, times a factor. Without a unit it is a fraction, and is given in per cent."""
    if not unit:
        unit, factor = "%", 100 * factor
    unit = "/s" if unit == "1/s" else unit
    return Number(factor * estimate.value, factor * estimate.sigma, unit, estimate.determined)


def lifetime(estimate: Estimate, unit: str = "s") -> Number:
    """A time T = 1/rate. If it is not determined, the range that its rate still allows."""
    cell = Number(estimate.value, estimate.sigma, unit, estimate.determined)
    if estimate.determined or estimate.value <= 0:
        return cell
    reach = BOUND_SIGMAS * estimate.sigma / estimate.value  # relative, and the same for the rate
    shortest = _rough(estimate.value / (1 + reach))
    bounds = f"above {shortest}"
    if reach < 1:
        bounds = f"{shortest} to {_rough(estimate.value / (1 - reach))}"
    return replace(cell, bounds=f"{bounds} {unit}".strip())


def _rough(value: float) -> str:
    return f"{float(f'{value:.2g}'):g}"
