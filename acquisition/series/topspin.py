"""TopSpin's own results, from pdata/N/ct1t2.txt. They are shown, and never enter our fit."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from acquisition.common import limits
from acquisition.common.errors import InputError, Notice
from acquisition.common.files import read_text
from acquisition.series.series import Series

_NUMBER = r"[+-]?(?:\d{1,12}(?:\.\d*)?|\.\d+)(?:[eE][+-]?0?\d{1,2})?"
_BLOCK = re.compile(r"^ *\d+ points for (?:Peak|Integral|Area) +\d+(.*)$", re.MULTILINE)
_RESULT = re.compile(r"^ *(T(?:[12]|1_?r(?:ho?)?)?) *=(.*)$", re.MULTILINE | re.IGNORECASE)
_TIME = re.compile(rf"({_NUMBER})([num]?)s?")
_DELAY = re.compile(rf"^ *(?:\d+ +)?({_NUMBER})([num]|(?=s))s? +{_NUMBER} ", re.MULTILINE)
_SECONDS = {"": 1.0, "m": 1e-3, "u": 1e-6, "n": 1e-9}


@dataclass(frozen=True)
class TopSpinFit:
    """One block of the file: a peak or the middle of an integral, and a time for each component."""

    ppm: float
    times_s: tuple[float, ...]
    measure: str
    model: str


def read_topspin(series: Series) -> tuple[list[TopSpinFit], list[Notice]]:
    """The fits of the lowest PROCNO that has any. Whatever is wrong with them is only a notice."""
    paths = series.experiment.header.folder.glob("pdata/*/ct1t2.txt")
    path = min(paths, key=lambda p: (len(p.parent.name), p.parent.name), default=None)
    if path is None or series.noun != "row":
        return [], []
    try:
        text = read_text(path, limits.PARAMETER_FILE_BYTES).replace("\t", " ")
    except InputError as error:
        return [], [_unreadable(str(error))]
    head, *pieces = _BLOCK.split(text)
    blocks = [
        _block(head, title, body, series)
        for title, body in zip(pieces[::2], pieces[1::2], strict=True)
    ]
    fits = [fit for fit in blocks if fit]
    if fits and len(fits) == len(blocks):
        return fits, []
    return fits, [_unreadable(_missing(path, len(blocks) - len(fits), len(fits), series.quantity))]


def _block(head: str, title: str, body: str, series: Series) -> TopSpinFit | None:
    places = [float(number) for number in re.findall(_NUMBER, title)]
    result = _RESULT.search(body)
    if not places or "ppm" not in title or not result:
        return None
    # SIMFIT calls every decay's time T, and the plain layout calls a T1ρ T2.
    if series.recovers and result[1].upper() not in ("T1", "T"):
        return None
    if series.quantity == "T2" and result[1].upper() not in ("T2", "T"):
        return None
    found = [_TIME.fullmatch(word) for word in result[2].split()]
    times_s = [float(time[1]) * _SECONDS[time[2]] for time in found if time]
    if not times_s or len(times_s) < len(found):
        return None
    delays_s = [float(value) * _SECONDS[unit] for value, unit in _DELAY.findall(body)]
    times_s = [time * _seconds_in_unit(series, delays_s) for time in times_s]
    measure = "area" if re.search(r"AREA +fit", head) else "height"
    formula = re.search(r"I\[t\] *=[ -~]{1,80}", head)
    model = formula[0].strip() if formula else "an unnamed model"
    return TopSpinFit(float(np.mean(places[:2])), tuple(times_s), measure, model)


def _seconds_in_unit(series: Series, delays: list[float]) -> float:
    """TopSpin takes the counts of a vclist, and the bare µs of a vplist, for seconds."""
    for entries in (series.times_s, series.counts, 1e6 * series.times_s):
        if entries is None or not delays:
            continue
        # The report has three decimals, and either side may have left some rows out.
        if np.isclose(entries[:, None], delays, rtol=1e-3).any(axis=0).mean() > 0.5:
            return float(np.ptp(series.times_s) / np.ptp(entries))
    return 1.0


def _missing(path: Path, bad: int, good: int, quantity: str) -> str:
    if good:
        return f"{path}: {bad} of {bad + good} results cannot be read."
    return f"{path}: holds no {quantity} that can be read."


def _unreadable(cause: str) -> Notice:
    return Notice("topspin-unreadable", cause, "Our own values do not depend on this file.")
