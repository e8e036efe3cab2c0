"""An analysis as JSON."""

import json
from typing import Any

from acquisition.common.errors import Notice
from acquisition.series.analysis import Analysis, Peak


def to_json(analysis: Analysis) -> str:
    """A list with one entry for each region. A flagged one has nulls in `time_s`."""
    entries = [_entry(analysis, peak) for peak in analysis.peaks]
    return json.dumps(entries, indent=2, allow_nan=False)


def _entry(analysis: Analysis, peak: Peak) -> dict[str, Any]:
    series, curve, theirs = analysis.series, peak.curve, peak.topspin
    estimate = {"value": curve.fit.time_s, "sigma": curve.sigma_s}
    return {
        "region_ppm": list(peak.region_ppm),
        "time_s": {"value": None, "sigma": None} if curve.flags else estimate,
        "flags": [_notice(flag) for flag in curve.flags],
        "tentative_time_s": estimate if curve.flags and not curve.meaningless else None,
        "quantity": series.quantity.replace("ρ", "rho"),
        "nucleus": series.nucleus,
        "kind": series.kind,
        "measure": analysis.measure,
        "peak_ppm": peak.ppm,
        "indirect_ppm": peak.indirect_ppm,
        "slice": peak.slice,
        "topspin": theirs
        and {"ppm": theirs.ppm, "times_s": list(theirs.times_s), "measure": theirs.measure},
        "curve": {
            "rows": series.rows.tolist(),
            "delays_s": series.times_s.tolist(),
            "intensities": curve.values.tolist(),
            "fitted": curve.fit(series.times_s).tolist(),
            "noise": curve.noise,
        },
        "warnings": [_notice(notice) for notice in analysis.notices],
    }


def _notice(notice: Notice) -> dict[str, str]:
    return {"code": notice.code, "message": notice.message}
