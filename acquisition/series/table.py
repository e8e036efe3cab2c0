"""An analysis for the terminal."""

import math

import numpy as np
from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from acquisition.common.expnos import short_ranges
from acquisition.common.rounding import with_error
from acquisition.series.analysis import Analysis, Peak
from acquisition.series.curve import RegionFit

_EXPLAINED = 6  # flags of one kind whose causes are each spelled out
_KINDS = {
    "cpmg": "CPMG",
    "echo": "spin echo",
    "t1rho": "spin lock",
    "singlet": "decay of singlet order",
}


def time_unit(seconds: float) -> tuple[str, float]:
    """A unit that suits times of this size, and its length in seconds."""
    return ("s", 1.0) if seconds >= 0.1 else ("ms", 1e-3) if seconds >= 1e-4 else ("µs", 1e-6)


def time_text(curve: RegionFit, unit: str, unit_s: float) -> str:
    """`1.26 ± 0.01 s`. A flagged time has two digits and brackets, or is a dash."""
    if not curve.flags:
        return with_error(curve.fit.time_s / unit_s, curve.sigma_s / unit_s, unit)
    if curve.meaningless:
        return "–"
    return f"({float(f'{curve.fit.time_s / unit_s:.2g}'):g} {unit}".strip() + "?)"


def ppm_digits(analysis: Analysis) -> int:
    """Decimals enough to tell the edges of the narrowest region apart."""
    narrowest = min(high - low for low, high in (peak.region_ppm for peak in analysis.peaks))
    return int(np.clip(math.ceil(-math.log10(max(narrowest, 1e-9))) + 1, 1, 4))


def heading(analysis: Analysis) -> str:
    """What was measured, in one line."""
    series = analysis.series
    kind = _KINDS.get(series.kind, series.kind.replace("-", " "))
    header = series.experiment.header
    subject = f"{series.quantity} of {series.nucleus}" if series.nucleus else series.quantity
    detected = "" if series.nucleus == header.nucleus else f", detected on {header.nucleus}"
    return f"{subject} by {kind} ({header.pulse_program}){detected}, from peak {analysis.measure}s"


def place(analysis: Analysis, peak: Peak) -> str:
    """`3.156 ppm`, with the indirect shift or the slice of a pseudo-3D set."""
    shift = f"{peak.ppm:.{ppm_digits(analysis)}f}"
    if peak.indirect_ppm is not None:
        return f"{shift}/{peak.indirect_ppm:.2f} ppm"
    return f"{shift} ppm" if peak.slice is None else f"{shift} ppm, slice {peak.slice}"


def render(analysis: Analysis) -> RenderableType:
    """The heading, the table of times, and what each flag means."""
    parts: list[RenderableType] = [Text(heading(analysis), "bold")]
    parts += [Text(_processing(analysis), "dim"), _times(analysis)]
    if any(peak.curve.flags for peak in analysis.peaks):
        parts += [_flags(analysis), Text()]
    return Group(*parts)


def _processing(analysis: Analysis) -> str:
    series, (zero, first) = analysis.series, analysis.phase_deg
    drift_hz = np.ptp(analysis.drift_hz)
    rows = f"{len(series.rows)} {series.noun}s"
    if series.noun == "EXPNO":
        rows = f"EXPNOs {short_ranges(series.rows.tolist())}"
    return (
        f"{rows}, {series.times_s.min():.3g} to {series.times_s.max():.3g} s; "
        f"{series.timing}\nBroadening {analysis.stack.broadening_hz:g} Hz; phase {round(zero)}° "
        f"at the carrier, {round(first)}° across the sweep"
        + (f"; drift of {drift_hz:.3g} Hz undone" if drift_hz else "")
    )


def _times(analysis: Analysis) -> Table:
    peaks, digits = analysis.peaks, ppm_digits(analysis)
    trusted = [peak for peak in peaks if not peak.curve.flags] or peaks
    unit, unit_s = time_unit(float(np.median([peak.curve.fit.time_s for peak in trusted])))
    compared = any(peak.topspin for peak in peaks)
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    titles = ["Peak/ppm", "Region/ppm", f"{analysis.series.quantity}/{unit}"]
    if peaks[0].indirect_ppm is not None:
        titles.insert(1, "Indirect/ppm")
    elif peaks[0].slice is not None:
        titles.insert(1, "Slice")
    if compared:
        titles += [f"TopSpin/{unit}", "Diff."]
    for title in titles:
        table.add_column(title, justify="right", overflow="fold")
    if any(peak.curve.flags for peak in peaks):
        table.add_column("Flags", overflow="fold")
    for peak in peaks:
        low, high = peak.region_ppm
        cells = [f"{peak.ppm:.{digits}f}", f"{low:.{digits}f}:{high:.{digits}f}"]
        cells.append(time_text(peak.curve, "", unit_s))
        if peak.indirect_ppm is not None:
            cells.insert(1, f"{peak.indirect_ppm:.2f}")
        elif peak.slice is not None:
            cells.insert(1, str(peak.slice))
        if compared:
            cells += _comparison(peak, analysis.measure, unit_s)
        if peak.curve.flags:
            cells.append(", ".join(flag.code for flag in peak.curve.flags))
        table.add_row(*map(Text, cells), style="yellow" if peak.curve.flags else None)
    return table


def _comparison(peak: Peak, measure: str, unit_s: float) -> list[str]:
    theirs = peak.topspin
    if theirs is None:
        return ["", ""]
    times = ", ".join(f"{time_s / unit_s:#.4g}".rstrip(".") for time_s in theirs.times_s)
    if theirs.measure != measure:
        times += f" ({theirs.measure})"
    if peak.curve.flags or len(theirs.times_s) > 1 or theirs.times_s[0] <= 0:
        return [times, ""]
    return [times, f"{100 * (peak.curve.fit.time_s / theirs.times_s[0] - 1):+.1f} %"]


def _flags(analysis: Analysis) -> Table:
    places: dict[tuple[str, str], list[tuple[str, str]]] = {}
    for peak in analysis.peaks:
        for flag in peak.curve.flags:
            places.setdefault((flag.code, flag.remedy), []).append(
                (place(analysis, peak), flag.cause)
            )
    grid = Table.grid(padding=(0, 2))
    grid.add_column(style="yellow", no_wrap=True)
    for (code, remedy), found in places.items():
        if len(found) > 1 and len({cause for _, cause in found}) == 1:
            causes = [found[0][1]]
        else:
            causes = [f"{where}: {cause}" for where, cause in found]
        if len(causes) > _EXPLAINED:
            causes = [causes[0], f"Likewise {len(causes) - 1} more; --json gives each cause."]
        grid.add_row(code, Text("\n".join([*causes, remedy])))
    return grid
