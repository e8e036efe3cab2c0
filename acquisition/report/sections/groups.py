"""The groups as a chemist reports them: their table, the labelled spectrum, and each curve."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from acquisition.report.blocks import Block, Cell, Figure, Number, Plot, Spectrum, Table, Text
from acquisition.report.cells import lifetime, number
from acquisition.report.curves import trace
from acquisition.results.model import Curve, Group, Summary
from acquisition.results.store import Results
from nmrqpt import Estimate
from nmrqpt.arrays import Array

# With more names than this, the spectrum continues in another panel.
_NAMES_IN_A_PANEL = 24
# The tallest lines are cut off at this many times the height of the median group.
_HEADROOM = 6.0


def tables(summary: Summary) -> Iterator[Block]:
    """T1 and T2 of each group, then the NOEs, for the summary. No column is left empty."""
    if not summary.groups:
        return
    groups = summary.groups.items()
    columns: dict[str, list[Cell]] = {
        "Shift": [Number(summary.shifts_ppm[n].value, None, "ppm", style=".3f") for n, _ in groups],
        "Spins": [f"{group.count} × {group.nucleus}" for _, group in groups],
        "T1": [_time(summary.t1_s[n], group, "T1") for n, group in groups],
        "T2": [_time(summary.t2_s[n], group, "T2") for n, group in groups],
        "Non-selective T1": [
            lifetime(time) if (time := group.nonselective_t1_s) and group.selective else ""
            for _, group in groups
        ],
    }
    filled = {name: cells for name, cells in columns.items() if any(cells)}
    rows = list(zip(summary.groups, *filled.values(), strict=True))
    yield Table("Groups", ("Group", *filled), rows)
    if "T1" in filled:
        yield Text(_meaning_of_t1(summary), minor=True)
    yield from _noes(summary)
    if summary.group_pulses:
        pulsed: list[list[Cell]] = [
            [nucleus, number(pulses.flip_scale, ""), number(pulses.b1_spread, "")]
            for nucleus, pulses in summary.group_pulses.items()
        ]
        yield Table("Pulses", ("Nucleus", "Of the nominal angle", "RF inhomogeneity"), pulsed)


def _time(time: Estimate, group: Group, name: str) -> Cell:
    """Nothing if no experiment bears on it; and no bounds if the model is what fails."""
    if name in group.doubts:
        return replace(number(time, "s"), determined=False, bounds=group.doubts[name])
    return lifetime(time) if name in group.measured else ""


def _meaning_of_t1(summary: Summary) -> str:
    own = [name for name, group in summary.groups.items() if group.selective]
    rest = "that of non-selective recovery, which includes cross-relaxation."
    if not own:
        return f"T1 is {rest}"
    if len(own) == sum("T1" in group.measured for group in summary.groups.values()):
        return "T1 is the selective one: each group's own rate, without cross-relaxation."
    return f"T1 of {', '.join(own)} is the selective one. For the others it is {rest}"


def _noes(summary: Summary) -> Iterator[Block]:
    theirs = summary.of_spins.cross_relaxation_per_s
    rates = {p: rate for p, rate in summary.cross_relaxation_per_s.items() if p not in theirs}
    dipolar = summary.mechanisms.dipolar if summary.mechanisms else {}
    seen = {
        p: rate
        for p, rate in rates.items()
        if rate.determined and rate.scaled(np.sign(rate.value)).clear_of_zero
    }
    rows: list[list[Cell]] = [
        [pair, number(rate, "/s")]
        for pair, rate in sorted(seen.items(), key=lambda item: -abs(item[1].value))
    ]
    distances = {p: d for p in seen if p in dipolar and (d := dipolar[p].distance_angstrom)}
    for row in rows if distances else ():
        distance = distances.get(str(row[0]))
        given = distance and dipolar[str(row[0])].distance_given
        row.append(
            f"{distance.value:g} Å, given"
            if distance and given
            else (number(distance, "Å") if distance else "")
        )
    if rows:
        yield Table("NOEs", ("Pair", "Cross-relaxation", "Distance")[: len(rows[0])], rows)
        yield Text("Cross-relaxation is that of one spin with one spin.", minor=True)
    if unseen := len(rates) - len(seen):
        pairs = "pair shows" if unseen == 1 else "pairs show"
        yield Text(f"{unseen} {'more ' * bool(rows)}{pairs} no NOE beyond the error bar.", True)


def blocks(results: Results) -> Iterator[Block]:
    """The spectrum of each nucleus, and a figure for each experiment with a panel a group."""
    summary = results.summary
    if not summary.groups:
        yield Text("This protocol has no groups.")
        return
    nuclei = dict.fromkeys(group.nucleus for group in summary.groups.values())
    yield Figure(
        [chart for n in nuclei for chart in _spectra(summary, n, results.arrays[f"overview_{n}"])],
        "The fullest spectrum, with the region of each group. The tallest lines may be cut off.",
    )
    figures: dict[str, list[Plot]] = {}
    for name, group in summary.groups.items():
        for curve in group.curves:
            points, fitted = (_in_percent(one) for one in (curve.points, curve.fitted))
            drawn = replace(trace(name, [name], [(points, fitted)]), label=curve.remark or name)
            plot = Plot(name, "time / s", "% of equilibrium", [drawn], y_range=(0, 0), small=True)
            figures.setdefault(curve.label, []).append(plot)
    for label, plots in figures.items():
        yield Figure(
            plots,
            f"{label}. The time is the part of the sequence that differs between the rows. The "
            "curve joins the fit's values for them.",
        )


def _in_percent(curve: Curve) -> Curve:
    signal = [100 * value for value in curve.signal]
    return Curve(times_s=curve.times_s, signal=signal, sigma=100 * curve.sigma)


def _spectra(summary: Summary, nucleus: str, overview: Array) -> Iterator[Spectrum]:
    ppm, intensity = overview
    regions = {n: g.region_ppm for n, g in summary.groups.items() if g.nucleus == nucleus}
    names = np.array(sorted(regions, key=lambda name: -regions[name][0]), dtype=object)
    for part in np.array_split(names, -(-len(names) // _NAMES_IN_A_PANEL)):
        own = {name: regions[name] for name in part}
        edges = np.array(list(own.values()))
        margin = max(0.05 * np.ptp(edges), np.ptp(edges, axis=1).max(), 2 * (ppm[0] - ppm[1]))
        shown = (ppm > edges.min() - margin) & (ppm < edges.max() + margin)
        tops = [np.abs(intensity[(ppm >= a) & (ppm <= b)]).max(initial=1e-9) for a, b in edges]
        limit = min(1.05 * max(tops), _HEADROOM * float(np.median(tops)))
        yield Spectrum(nucleus, ppm[shown], intensity[shown], own, limit)
