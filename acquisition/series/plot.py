"""An analysis as a picture: the spectra, then each curve with its fit and residuals."""

import io
import math

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from acquisition.series.analysis import Analysis, Peak
from acquisition.series.table import heading, place, time_text, time_unit

_MOST_CURVES = 20
_TRUSTED, _FLAGGED = "#0b5fa5", "#c2570c"
_STYLE = {
    "font.size": 9,
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
}
# Inches. A fixed layout is several times quicker than a constrained one.
_LEFT, _HEAD, _CELL_WIDTH, _CELL_HEIGHT = 0.85, 3.5, 3.1, 2.75


def draw(analysis: Analysis, file_format: str) -> bytes:
    """The picture as png, pdf or svg. Of many curves, the trusted and the strong are drawn."""
    ranked = sorted(analysis.peaks, key=lambda peak: (bool(peak.curve.flags), peak.curve.noise))
    shown = [peak for peak in analysis.peaks if peak in ranked[:_MOST_CURVES]]
    columns = len(shown) if len(shown) <= 3 else 2 if len(shown) == 4 else 3 + (len(shown) > 9)
    inner = max(columns, 3) * _CELL_WIDTH
    width, height = inner + 0.3, _HEAD + math.ceil(len(shown) / columns) * _CELL_HEIGHT
    with rc_context(_STYLE):  # type: ignore[arg-type, unused-ignore]
        figure = Figure(figsize=(width, height))

        def axes(left: float, top: float, wide: float, tall: float) -> Axes:
            frame = left / width, 1 - (top + tall) / height, wide / width, tall / height
            return figure.add_axes(frame)

        folder = analysis.source.resolve()
        title = f"{folder.parent.name}/{folder.name}: {heading(analysis)}"
        if len(shown) < len(ranked):
            title += f"; {len(shown)} of {len(ranked)} curves"
        figure.text(_LEFT / width, 1 - 0.3 / height, _legible(title), size=10, weight="bold")
        (_plane if analysis.plane else _spectra)(
            axes(_LEFT, 0.55, inner - _LEFT, _HEAD - 1.15), analysis
        )
        cell = inner / columns
        for index, peak in enumerate(shown):
            left, top = _LEFT + index % columns * cell, _HEAD + index // columns * _CELL_HEIGHT
            upper = axes(left, top + 0.25, cell - _LEFT, 1.4)
            lower = axes(left, top + 1.72, cell - _LEFT, 0.45)
            _curve(upper, lower, analysis, peak)
            if index % columns == 0:
                upper.set_ylabel(analysis.measure)
                lower.set_ylabel("resid./%")
        picture = io.BytesIO()
        figure.savefig(picture, format=file_format, dpi=120)
    return picture.getvalue()


def _legible(text: str) -> str:
    """Without the characters that the plot's font lacks."""
    return "".join(c if c.isprintable() and ord(c) < 0x500 else "?" for c in text)


def _spectra(axes: Axes, analysis: Analysis) -> None:
    edges = [edge for peak in analysis.peaks for edge in peak.region_ppm]
    margin = max(0.06 * np.ptp(edges), 40 * abs(analysis.ppm[1] - analysis.ppm[0]))
    margin = max(margin, min(np.ptp(peak.region_ppm) for peak in analysis.peaks))
    seen = (analysis.ppm > min(edges) - margin) & (analysis.ppm < max(edges) + margin)
    ppm, rows = analysis.ppm[seen], analysis.stack.values.real[:, seen]
    order = np.argsort(analysis.series.times_s)
    for shade, row in zip(np.linspace(0, 0.9, len(order)), order, strict=True):
        axes.plot(ppm, rows[row], color=colormaps["viridis"](shade), linewidth=0.6)
    tops = []
    for peak in analysis.peaks:
        colour = _FLAGGED if peak.curve.flags else _TRUSTED
        axes.axvspan(*peak.region_ppm, color=colour, alpha=0.13, linewidth=0)
        tops.append(np.abs(rows[:, np.argmin(np.abs(ppm - peak.ppm))]).max())
    # A solvent line may leave the frame, so that the others can be seen.
    limit = 1.1 * min(max(tops), 8 * float(np.median(tops)) if len(tops) > 4 else np.inf)
    axes.set_ylim(max(1.1 * rows.min(), -limit) - 0.03 * limit, min(1.1 * rows.max(), limit))
    axes.set(xlim=(ppm[0], ppm[-1]), yticks=[])
    axes.set_xlabel("shift/ppm (dark: shortest delay; blue bands: fitted; orange: flagged)")
    axes.spines["left"].set_visible(False)


def _plane(axes: Axes, analysis: Analysis) -> None:
    """The strongest plane of a pseudo-3D set as contours, with a cross on each peak."""
    assert analysis.plane
    shifts = [peak.ppm for peak in analysis.peaks]
    margin = max(0.06 * np.ptp(shifts), 5 * max(np.ptp(p.region_ppm) for p in analysis.peaks))
    seen = (analysis.ppm > min(shifts) - margin) & (analysis.ppm < max(shifts) + margin)
    size = np.abs(analysis.plane.spectrum[:, seen])
    levels = size.max() * np.geomspace(0.06, 0.9, 7)
    axes.contour(analysis.ppm[seen], analysis.plane.ppm, size, levels, colors="0.5", linewidths=0.5)
    for peak in analysis.peaks:
        colour = _FLAGGED if peak.curve.flags else _TRUSTED
        axes.plot(peak.ppm, peak.indirect_ppm or 0.0, "+", color=colour)
    axes.invert_xaxis()
    axes.invert_yaxis()
    axes.set(xlabel="shift/ppm (blue: fitted; orange: flagged)", ylabel="indirect shift/ppm")


def _curve(upper: Axes, lower: Axes, analysis: Analysis, peak: Peak) -> None:
    curve, times_s = peak.curve, analysis.series.times_s
    colour = _FLAGGED if curve.flags else _TRUSTED
    unit, unit_s = time_unit(times_s.max() / 3)
    # Delays spread over decades would pile up at zero on a linear axis.
    logarithmic = times_s.min() > 0 and np.median(times_s) < 0.06 * times_s.max()
    fine_s = (np.geomspace if logarithmic else np.linspace)(times_s.min(), times_s.max(), 150)
    upper.plot(fine_s / unit_s, curve.fit(fine_s), "--" if curve.flags else "-", color=colour)
    upper.plot(times_s / unit_s, curve.values, "o", color="0.15", markersize=3.5)
    lower.axhspan(-100 * curve.noise, 100 * curve.noise, color="0.85", linewidth=0)
    lower.plot(times_s / unit_s, 100 * curve.fit.residuals, "o", color=colour, markersize=3)
    lower.margins(y=0.25)
    for axes in (upper, lower):
        axes.axhline(0, color="0.6", linewidth=0.5, zorder=0)
        if logarithmic:
            axes.set_xscale("log")
            axes.xaxis.set_major_formatter("{x:g}")
            axes.minorticks_off()
    upper.tick_params(labelbottom=False)
    lower.set_xlabel(f"t/{unit}", labelpad=1)
    time = time_text(curve, *time_unit(curve.fit.time_s))
    title = f"{place(analysis, peak)}  {analysis.series.quantity}: {time}"
    # A longer title, as with two shifts, would run into the next cell.
    size = 9 if len(title) < 34 else 7.5
    upper.set_title(title, loc="right" if size < 9 else "left", size=size, color=colour, y=1.0)
    if curve.flags:
        height, side = (
            (0.04, "bottom")
            if curve.fit(fine_s)[-1] > 0.6 or curve.fit.amplitude < 0
            else (0.98, "top")
        )
        codes = "\n".join(flag.code for flag in curve.flags)
        upper.text(
            0.98, height, codes, transform=upper.transAxes, ha="right", va=side, color=colour
        )
