"""The warnings of a fit of groups. Each names its groups, and leaves the others standing."""

from collections.abc import Iterable, Iterator

import numpy as np

from acquisition.common.errors import Notice
from acquisition.common.expnos import short_ranges
from acquisition.groups.findings import DAMPED, MISFIT, Findings, Time
from acquisition.groups.measure import GroupSignals
from acquisition.groups.series import Series

_NAMES_SHOWN = 12
# An integral may be off by a quarter through saturation. One spin more in two is a half.
_COUNT_FACTOR = 1.4


def group_notices(found: Findings) -> Iterator[Notice]:
    """The gravest first."""
    model = found.solution.model
    signals, names = model.signals, model.signals.names
    if not found.solution.converged:
        yield Notice(
            "not-converged",
            "The fit of the groups did not converge, so their values are unreliable.",
            "Look at their curves in the report, and leave out the EXPNOs that do not follow them.",
        )
    yield from _misfits(found)
    for series in (series for series in model.series if series.modulated.any()):
        modulated = _listed(np.array(names)[series.modulated])
        yield Notice(
            "j-modulated",
            f"In {label(signals, series)} the shape of {modulated} "
            "changes from row to row, as a coupling makes it. Those curves were left out.",
            "For their T2 use perfect echoes (PROJECT) or a spin lock.",
        )
    for g in (g for g in range(len(names)) if found.t2_differs(g)):
        times = (
            f"{1 / rate.value:.3g} s in {label(signals, model.series[k])}"
            for k, rate in found.t2_rates(g).items()
        )
        yield Notice(
            "t2-differs",
            f"T2 of {names[g]} is {', and '.join(times)}. The mean is given.",
            "Exchange or a coupling shortens slow echoes, and a spin lock adds transverse "
            "cross-relaxation. Fit each experiment alone.",
        )
    yield from _counts(signals, np.flatnonzero(model.selected).tolist())
    unscaled = not all(rate.determined for _, _, rate in found.cross_relaxation())
    if unscaled and all(series.role == "NOE" for series in model.series):
        yield Notice(
            "no-spectrum",
            "No EXPNO shows the groups that were not selected, so their NOEs have no scale.",
            "Add an ordinary spectrum of the sample to `experiments`.",
        )
    if signals.clipped:
        yield Notice(
            "receiver-clipped",
            f"FIDs of EXPNO {short_ranges(signals.clipped)} have flat tops. Their amplitudes may "
            "be too small, and the rates with them.",
            "Lower RG for the next run.",
        )


def label(signals: GroupSignals, series: Series) -> str:
    """Such as `EXPNO 2 (t1ir)`."""
    expnos = short_ranges(signals.channel.rows[k].expno for k in series.rows)
    program = signals.programs[series.rows[0]]
    return f"EXPNO {expnos} ({program})" if program else f"EXPNO {expnos}"


def _misfits(found: Findings) -> Iterator[Notice]:
    """`odd-line` for a few groups, and `model-rejected` for a series that most of them miss."""
    model = found.solution.model
    times: list[tuple[str, Time]] = [
        (name, time)
        for g, name in enumerate(model.signals.names)
        for time in (found.nonselective_t1(g), found.selective_t1(g), found.t2(g))
        if time
    ]
    named: set[str] = set()
    for k, series in enumerate(model.series):
        fitted = [(name, time.doubt) for name, time in times if k in time.series]
        missed = [name for name, doubt in fitted if doubt == MISFIT]
        if 2 * len(missed) > len(fitted):
            named.update(missed)
            yield Notice(
                "model-rejected",
                f"In {label(model.signals, series)} the curves of {_listed(missed)} miss the fit "
                "by more than 3 %, so their times are not determined.",
                "Look at them in the report. Check that the lists are those that were run, that "
                "the lock held, and that each region holds one multiplet.",
            )
    if damped := [name for name, time in times if time.doubt == DAMPED]:
        yield Notice(
            "odd-line",
            f"The line of {_listed(damped)} widens with its own signal, as radiation damping makes "
            "it, so its T1 is not determined. The other groups are not affected.",
            "If you need that time, dilute the sample or detune the probe.",
        )
    if odd := [name for name, time in times if time.doubt == MISFIT and name not in named]:
        yield Notice(
            "odd-line",
            f"The curve of {_listed(odd)} misses the fit by more than 3 %, so its time is not "
            "determined. The other groups are not affected.",
            "If the region holds several multiplets, give each its own. Exchange does this too.",
        )


def _counts(signals: GroupSignals, selected: list[int]) -> Iterator[Notice]:
    """A selected group whose integral for each spin is like no other group's."""
    each = np.array([multiplet.area for multiplet in signals.multiplets]) / signals.counts + 1e-99
    for g in selected if len(each) > 1 else ():
        others = np.delete(each, g)
        if np.abs(np.log(each[g] / others)).min() > np.log(_COUNT_FACTOR):
            spins = signals.counts[g] * each[g] / np.median(others)
            yield Notice(
                "count-differs",
                f"{signals.names[g]} has the count {signals.counts[g]}, but against the other "
                f"groups its integral is {spins:.1f}. Its NOEs are divided by that count.",
                "Correct `count`, for this group or for the others.",
            )


def _listed(names: Iterable[str]) -> str:
    every = list(dict.fromkeys(names))
    more = f" and {len(every) - _NAMES_SHOWN} more" if len(every) > _NAMES_SHOWN else ""
    return ", ".join(every[:_NAMES_SHOWN]) + more
