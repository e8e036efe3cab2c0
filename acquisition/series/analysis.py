"""The whole analysis: FIDs → phased spectra → regions → curves → relaxation times."""

from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from acquisition.common.archives import opened
from acquisition.common.errors import InputError, Notice
from acquisition.series.bad_rows import without_bad_rows
from acquisition.series.curve import RegionFit, fit_curve, with_flanks
from acquisition.series.drift import align
from acquisition.series.lines import LARGEST_COUPLING_HZ, Line, find_lines, find_regions
from acquisition.series.measure import measure
from acquisition.series.phase import find_phase
from acquisition.series.planes import (
    FLANK_POINTS,
    Plane,
    can_transform,
    cosine_and_sine,
    transform_plane,
)
from acquisition.series.series import Series, read_series
from acquisition.series.settings import Settings
from acquisition.series.stack import Stack, transform
from acquisition.series.topspin import TopSpinFit, read_topspin
from nmrqpt.arrays import Array

# More slices than this are the increments of a frequency axis, whatever FnMODE says.
_MOST_SLICES = 32
# Below this signal-to-noise ratio, a feature that follows no curve is not worth a row.
_FAINT = 15.0
# TopSpin's value is remarked on if it is further from ours than both of these.
_APART_SIGMAS, _APART_SHARE = 3.0, 0.1


@dataclass(frozen=True, eq=False)
class Peak:
    """One region, from its lower shift to its higher, with the shift of its tallest point.

    In a pseudo-3D set it has an `indirect_ppm`, or lies in the `slice` of that number.
    """

    region_ppm: tuple[float, float]
    ppm: float
    curve: RegionFit
    topspin: TopSpinFit | None = None
    indirect_ppm: float | None = None
    slice: int | None = None


@dataclass(frozen=True, eq=False)
class Analysis:
    """ppm: (N,) the axis of `stack`. phase_deg: zero and first order. drift_hz: (rows,).

    source: the series as the user knows it. plane: the 2D spectrum of a pseudo-3D set.
    """

    series: Series
    stack: Stack
    ppm: Array
    measure: str
    phase_deg: tuple[float, float]
    drift_hz: Array
    peaks: list[Peak]
    notices: list[Notice]
    source: Path = Path()
    plane: Plane | None = None


def analyse(folder: Path, settings: Settings) -> Analysis:
    """The relaxation time of each region given, in their order, or of each peak found.

    `folder` is an EXPNO, or a folder or zip that holds one series. Raises InputError if it is no
    series, or shows no peak.
    """
    with opened(folder) as source:
        series = read_series(source.folder, settings)
        analysis = _analyse(series, settings)
        if not settings.all_rows:
            cleaned = without_bad_rows(series, [peak.curve for peak in analysis.peaks])
            if cleaned is not series:  # the bad row had a say in the phase and the peaks too
                analysis = _analyse(cleaned, settings)
        if not analysis.peaks:
            raise InputError(
                f"{source.folder}: no peak stands out of the noise. "
                "Say where to look with --region, or try a larger --lb."
            )
        analysis = _beside_topspin(analysis, all_peaks=not settings.regions_ppm)
    notices = [*analysis.series.notices, *analysis.notices]
    expno = series.experiment.header.folder
    return replace(
        analysis,
        notices=[replace(notice, cause=source.shown(notice.cause)) for notice in notices],
        source=Path(source.shown(expno.parent if series.noun == "EXPNO" else expno)),
    )


def _analyse(series: Series, settings: Settings) -> Analysis:
    planes, axis, header = series.planes, series.other_axis, series.experiment.header
    if planes is None or axis is None:
        return _with_peaks(_spectra(series, settings), settings)
    if can_transform(header, axis, planes.shape[1]):
        return _cross_peaks(series, cosine_and_sine(planes, axis), settings)
    numbers, notices = list(range(1, planes.shape[1] + 1)), []
    if axis.is_frequency or len(numbers) > _MOST_SLICES:
        numbers = [1 + _strongest(planes[:, :2], axis=1)]
        cause = (
            f"F{axis.dimension} cannot be transformed here, so only its first increment is used."
        )
        notices.append(Notice("first-increment", cause, "Peaks that overlap in it share one time."))
    slices = [
        _with_peaks(_spectra(series.with_fids(planes[:, number - 1]), settings), settings)
        for number in numbers
    ]
    peaks = [replace(p, slice=n) for n, one in zip(numbers, slices, strict=True) for p in one.peaks]
    shown = max(slices, key=lambda one: len(one.peaks))
    return replace(shown, peaks=peaks, notices=notices + shown.notices)


def _strongest(planes: Array, axis: int) -> int:
    """The index, along axis 0 or 1, of the FIDs with the most power."""
    return int(np.argmax(np.linalg.norm(planes, axis=(1 - axis, 2))))


def _spectra(series: Series, settings: Settings) -> Analysis:
    """The aligned and phased spectra, as yet without peaks."""
    header = series.experiment.header
    stack = transform(series.experiment, settings.broadening_hz)
    stack, drift_hz = align(stack) if settings.align else (stack, np.zeros(len(series.rows)))
    zero, first = find_phase(stack, series.times_s, series.recovers)
    return Analysis(
        series=series,
        stack=stack.phased(zero + first * stack.offsets_hz / header.sweep_hz),
        ppm=header.ppm(0.0) + stack.offsets_hz / header.reference_mhz,
        measure="area" if settings.areas else "height",
        phase_deg=(float(np.degrees(zero)), float(np.degrees(first))),
        drift_hz=drift_hz,
        peaks=[],
        notices=[],
    )


def _peak(spectra: Analysis, lines: list[Line], points: slice, settings: Settings) -> Peak:
    measured, ppm = measure(spectra.stack, lines, points, settings), spectra.ppm
    curve = fit_curve(spectra.series, measured, settings.areas)
    return Peak((float(ppm[points][-1]), float(ppm[points][0])), float(ppm[measured.top]), curve)


def _with_peaks(spectra: Analysis, settings: Settings) -> Analysis:
    header, stack = spectra.series.experiment.header, spectra.stack
    lines = find_lines(stack.values.real, stack.noise, resolved_only=True)
    peaks, notices = [], list[Notice]()
    for low, high in map(sorted, settings.regions_ppm):
        peak = _peak(spectra, lines, _points(header.folder, spectra.ppm, low, high), settings)
        peaks.append(replace(peak, region_ppm=(low, high)))
    if not peaks:
        regions = find_regions(stack, lines, settings.threshold)
        peaks = [_peak(spectra, lines, region, settings) for region in regions]
        peaks = _join_twisted(peaks, LARGEST_COUPLING_HZ / header.reference_mhz)
        peaks = _without_artefacts(peaks, notices)
    return replace(spectra, peaks=peaks, notices=notices)


def _cross_peaks(series: Series, planes: Array, settings: Settings) -> Analysis:
    """Each peak of the 2D spectrum, measured in the series of 1D traces that run through it."""
    assert series.other_axis
    header, settings = series.experiment.header, replace(settings, align=False)
    first = _spectra(series.with_fids(planes[:, _strongest(planes[:, :2], axis=1)]), settings)

    def stack_of(fids: Array) -> Stack:
        stack = transform(replace(series.experiment, fids=fids), first.stack.broadening_hz)
        return stack.phased(first.stack.phase_rad)

    increments = stack_of(planes[_strongest(planes, axis=0)])
    plane = transform_plane(increments, header, series.other_axis, settings.threshold)
    wanted = [_points(header.folder, first.ppm, *sorted(edges)) for edges in settings.regions_ppm]
    peaks = []
    for trace, point in sorted(plane.peaks, key=lambda peak: peak[::-1]):
        if wanted and not any(points.start <= point < points.stop for points in wanted):
            continue
        stack, *sides = (
            stack_of(np.einsum("k,mkp->mp", plane.weights[k % len(plane.ppm)], planes))
            for k in (trace, trace - FLANK_POINTS, trace + FLANK_POINTS)
        )
        lines = find_lines(stack.values.real, stack.noise)
        line = min(lines, key=lambda line: abs(line.top - point), default=None)
        if line and abs(line.top - point) <= line.width:
            reach = int(np.ceil(line.width))  # no further, since planes are crowded
            points = slice(max(line.top - reach, 0), line.top + reach + 1)
            peak = _peak(replace(first, stack=stack), lines, points, settings)
            heights = np.array([one.values.real[:, line.top] for one in (stack, *sides)])
            curve = with_flanks(series, peak.curve, heights, stack.noise)
            peaks.append(replace(peak, curve=curve, indirect_ppm=float(plane.ppm[trace])))
    notices: list[Notice] = []
    return replace(first, peaks=_without_artefacts(peaks, notices), notices=notices, plane=plane)


def _beside_topspin(analysis: Analysis, all_peaks: bool) -> Analysis:
    """With TopSpin's own result beside each peak that has one."""
    theirs, notices = read_topspin(analysis.series)
    peaks = []
    for peak in analysis.peaks:
        low, high = peak.region_ppm
        within = {abs(fit.ppm - peak.ppm): fit for fit in theirs if low <= fit.ppm <= high}
        peaks.append(replace(peak, topspin=within[min(within)] if within else None))
    if all_peaks:
        notices += _unmatched(theirs, peaks)
    return replace(analysis, peaks=peaks, notices=analysis.notices + notices + _disagreement(peaks))


def _points(folder: Path, ppm: Array, low: float, high: float) -> slice:
    if high < ppm[-1] or low > ppm[0]:
        raise InputError(
            f"{folder}: the region {low:g}:{high:g} lies outside the spectrum. "
            f"Choose one between {ppm[-1]:.6g} and {ppm[0]:.6g} ppm."
        )
    start, last = (int(np.argmin(np.abs(ppm - edge))) for edge in (high, low))
    return slice(start, last + 1)


def _join_twisted(peaks: list[Peak], coupling_ppm: float) -> list[Peak]:
    """The lines of a J-modulated multiplet differ, yet one row of the table is enough for them."""
    joined = peaks[:1]
    for before, peak in pairwise(peaks):
        codes = [{flag.code for flag in one.curve.flags} for one in (before, peak)]
        twisted = all(found & {"phase-varies", "not-exponential"} for found in codes)
        twisted &= "phase-varies" in codes[0] | codes[1]
        if twisted and before.ppm - peak.ppm < coupling_ppm:
            region_ppm = peak.region_ppm[0], joined[-1].region_ppm[1]
            clearer = min(joined[-1], peak, key=lambda one: one.curve.noise)
            joined[-1] = replace(clearer, region_ppm=region_ppm)
        else:
            joined.append(peak)
    return joined


def _without_artefacts(peaks: list[Peak], notices: list[Notice]) -> list[Peak]:
    """Spikes and rolls of the baseline are found as peaks, but are faint and do not relax."""
    faint = [peak for peak in peaks if peak.curve.meaningless and peak.curve.noise > 1 / _FAINT]
    if not faint or len(faint) == len(peaks):
        return peaks
    places = ", ".join(f"{peak.ppm:.2f}" for peak in faint)
    cause = f"Faint features that follow no curve are left out, at {places} ppm."
    notices.append(Notice("faint-features", cause, "Give a --region to see one of them."))
    return [peak for peak in peaks if peak not in faint]


def _unmatched(theirs: list[TopSpinFit], peaks: list[Peak]) -> list[Notice]:
    shown = {peak.topspin for peak in peaks}
    others = [f"{fit.ppm:g} ppm ({fit.times_s[0]:.4g} s)" for fit in theirs if fit not in shown]
    if not others:
        return []
    cause = f"TopSpin also fitted {', '.join(others)}."
    return [Notice("topspin-unmatched", cause, "Give a --region for each to compare them too.")]


def _disagreement(peaks: list[Peak]) -> list[Notice]:
    apart = [
        peak.topspin
        for peak in peaks
        if peak.topspin
        and not peak.curve.flags
        and abs(peak.topspin.times_s[0] - peak.curve.fit.time_s)
        > max(_APART_SIGMAS * peak.curve.sigma_s, _APART_SHARE * peak.curve.fit.time_s)
    ]
    if not apart:
        return []
    places = ", ".join(f"{fit.ppm:g}" for fit in apart)
    cause = f"TopSpin's value at {places} ppm is far from ours. It fitted {apart[0].model}."
    remedy = (
        "Compare the residuals: a model that starts from exactly zero, or from full inversion, "
        "is biased when the pulses fall short of that."
    )
    return [Notice("topspin-differs", cause, remedy)]
