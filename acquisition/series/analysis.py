"""The whole analysis: FIDs → phased spectra → regions → curves → relaxation times."""

from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from acquisition.common.errors import InputError, Notice
from acquisition.series.curve import Curve, fit_curve
from acquisition.series.drift import align
from acquisition.series.lines import LARGEST_COUPLING_HZ, find_lines, find_regions
from acquisition.series.measure import measure
from acquisition.series.phase import find_phase
from acquisition.series.series import Series, read_series
from acquisition.series.settings import Settings
from acquisition.series.stack import Stack, transform
from acquisition.series.topspin import TopSpinFit, read_topspin
from nmrqpt.arrays import Array


@dataclass(frozen=True, eq=False)
class Peak:
    """One region, from its lower shift to its higher, with the shift of its tallest point."""

    region_ppm: tuple[float, float]
    ppm: float
    curve: Curve
    topspin: TopSpinFit | None


@dataclass(frozen=True, eq=False)
class Analysis:
    """ppm: (N,) the axis of `stack`. phase_deg: zero and first order. drift_hz: (rows,)."""

    series: Series
    stack: Stack
    ppm: Array
    measure: str
    phase_deg: tuple[float, float]
    drift_hz: Array
    peaks: list[Peak]
    notices: list[Notice]


def analyse(folder: Path, settings: Settings) -> Analysis:
    """T1 or T2 of each region given, in their order, or of each peak found, from high ppm down."""
    series = read_series(folder, settings)
    header = series.experiment.header
    stack = transform(series.experiment, settings.broadening_hz)
    stack, drift_hz = align(stack) if settings.align else (stack, np.zeros(len(series.rows)))
    zero, first = find_phase(stack, series.times_s, series.recovers)
    stack = stack.phased(zero + first * stack.offsets_hz / header.sweep_hz)
    ppm = header.ppm(0.0) + stack.offsets_hz / header.reference_mhz

    lines = find_lines(stack.values.real, stack.noise)
    theirs, notices = read_topspin(series)

    def peak(region_ppm: tuple[float, float]) -> Peak:
        low, high = sorted(region_ppm)
        measured = measure(stack, lines, _points(folder, ppm, low, high), settings)
        curve, top = fit_curve(series, measured, settings.areas), measured.top
        within = [fit for fit in theirs if low <= fit.ppm <= high]
        nearest = min(within, key=lambda fit: abs(fit.ppm - ppm[top]), default=None)
        return Peak((low, high), float(ppm[top]), curve, nearest)

    if settings.regions_ppm:
        peaks = [peak(region_ppm) for region_ppm in settings.regions_ppm]
    else:
        regions = find_regions(stack, lines, settings.threshold)
        peaks = [peak((float(ppm[r.start]), float(ppm[r.stop - 1]))) for r in regions]
        if not peaks:
            raise InputError(
                f"{folder}: no peak stands out of the noise. "
                "Say where to look with --region, or try a larger --lb."
            )
        peaks = _join_twisted(peaks, LARGEST_COUPLING_HZ / header.reference_mhz)
        peaks = _without_artefacts(peaks, notices)
        notices += _unmatched(theirs, peaks)
    return Analysis(
        series=series,
        stack=stack,
        ppm=ppm,
        measure="area" if settings.areas else "height",
        phase_deg=(float(np.degrees(zero)), float(np.degrees(first))),
        drift_hz=drift_hz,
        peaks=peaks,
        notices=[*series.notices, *notices, *_disagreement(peaks)],
    )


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
    faint = [peak for peak in peaks if peak.curve.meaningless and peak.curve.noise > 1 / 15]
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
        > max(3 * peak.curve.sigma_s, 0.1 * peak.curve.fit.time_s)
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
