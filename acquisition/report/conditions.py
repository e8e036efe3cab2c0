"""The conditions that a paper must state, in words."""

from collections.abc import Sequence

from acquisition.results.model import Summary

NOT_RECORDED = "not recorded"
SIMULATED = "These data are simulated. No spectrometer measured them."


def is_simulated(summary: Summary) -> bool:
    """False also for results of a release that did not store it."""
    return bool(summary.provenance.conditions and summary.provenance.conditions.simulated)


def conditions(summary: Summary) -> dict[str, str]:
    """Field, temperature, solvent, date and magnet time. Older results have only the first."""
    found = summary.provenance.conditions
    if found is None:
        return {"Field": _frequencies({n: c.carrier_mhz for n, c in summary.calibration.items()})}
    field = " and ".join(f"{field:.2f} T" for field in found.fields_t)
    if len(found.fields_t) < 2:
        mhz = _frequencies(found.base_mhz)
        field = f"{field} ({mhz})" if field else mhz
    temperatures = _range([f"{kelvin:.1f}" for kelvin in found.temperatures_k])
    told = {
        "Field": field,
        "Temperature": temperatures and f"{temperatures} K",
        "Solvent": ", ".join(found.solvents),
        "Date": (_range(found.dates) + " (simulated)" * found.simulated).strip(),
        "Magnet time": _duration(found.magnet_time_s) if found.magnet_time_s else "",
    }
    return {name: text or NOT_RECORDED for name, text in told.items()}


def _frequencies(mhz: dict[str, float]) -> str:
    return ", ".join(f"{nucleus} {value:.2f} MHz" for nucleus, value in mhz.items())


def _range(ordered: Sequence[str]) -> str:
    return " to ".join(dict.fromkeys([*ordered[:1], *ordered[-1:]]))


def _duration(seconds: float) -> str:
    hours, minutes = divmod(round(seconds / 60), 60)
    if hours:
        return f"{hours} h {minutes} min"
    return f"{minutes} min" if seconds >= 120 else f"{seconds:.0f} s"
