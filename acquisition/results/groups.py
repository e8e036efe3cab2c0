"""The groups' part of results.json, and all of it for a run that has no spins."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal

import numpy as np
from scipy.interpolate import PchipInterpolator

from acquisition.common.errors import Notice
from acquisition.dataset.survey import Dataset
from acquisition.groups.findings import LARGEST_MISFIT, Findings, Time
from acquisition.groups.measure import GroupSignals
from acquisition.groups.notices import label
from acquisition.protocol.schema import Protocol
from acquisition.results import model
from acquisition.results.mechanisms import Dipolar, Mechanisms
from acquisition.results.provenance import provenance, report_request
from acquisition.results.verdict import verdict
from nmrqpt import Estimate
from nmrqpt.arrays import Array

_CURVE_POINTS = 60
# A centre of gravity moves by about this share of the region with its ends and its baseline.
_CENTRE_ERROR = 0.02
# Enough for a page, and for a zoom on a screen.
_OVERVIEW_POINTS = 16_384


def groups_summary(
    dataset: Dataset, findings: Sequence[Findings], notices: Sequence[Notice]
) -> model.Summary:
    """The contents of results.json, from the fit of each nucleus's groups."""
    protocol = dataset.file.protocol
    t1_s, t2_s, groups, pulses = {}, {}, {}, {}
    cross: dict[tuple[str, str], Estimate] = {}
    for found in findings:
        signals = found.solution.model.signals
        rates = list(found.cross_relaxation())
        seen = [{a, b} for a, b, rate in rates if _is_seen(rate)]
        for g, name in enumerate(signals.names):
            recovery, own, t2 = found.nonselective_t1(g), found.selective_t1(g), found.t2(g)
            t1_s[name], t2_s[name] = (own or recovery).estimate, t2.estimate
            times: dict[Literal["T1", "T2"], Time] = {"T1": own or recovery, "T2": t2}
            groups[name] = model.Group(
                **identity(signals, g),
                selective=own is not None,
                nonselective_t1_s=recovery.estimate if recovery.series else None,
                measured=[key for key, time in times.items() if time.series],
                doubts={key: time.doubt for key, time in times.items() if time.doubt},
                curves=list(_curves(found, g, seen)),
            )
        cross |= {(signals.names[a], signals.names[b]): s for a, b, s in rates}
        if both := found.pulses():
            nucleus = signals.channel.header.nucleus
            pulses[nucleus] = model.GroupPulses(flip_scale=both[0], b1_spread=both[1])
    names = [name for name in protocol.groups if name in groups]
    offsets_hz, shifts_ppm = positions([found.solution.model.signals for found in findings])
    failed, sentence = _verdict(notices, [*t1_s.values(), *t2_s.values(), *cross.values()], pulses)
    dipolar = distances(protocol, cross)
    return model.Summary(
        format=1,
        title=protocol.title or dataset.file.path.stem,
        status=1 if failed else 0,
        verdict=sentence,
        t1_s={name: t1_s[name] for name in names},
        t2_s={name: t2_s[name] for name in names},
        cross_relaxation_per_s={"-".join(pair): rate for pair, rate in cross.items()},
        offsets_hz={name: offsets_hz[name] for name in names},
        shifts_ppm={name: shifts_ppm[name] for name in names},
        couplings_hz={},
        warnings=[model.Caution(code=notice.code, message=notice.message) for notice in notices],
        goodness=_goodness(findings),
        fit=model.FitMethod(method="default", structure="", reason="", notes=[]),
        checks=[],
        lindblads=[],
        relaxation=model.RelaxationMatrix(basis=[], matrix=[], sigma=[], determined=[]),
        calibration={},
        tomography=None,
        mechanisms=Mechanisms(correlation_time_s=None, dipolar=dipolar) if dipolar else None,
        groups={name: groups[name] for name in names},
        group_pulses=pulses,
        reports=[report_request(dataset.file, k) for k in range(len(protocol.reports))],
        provenance=provenance(dataset),
    )


def joined(spins: model.Summary, groups: model.Summary) -> model.Summary:
    """The results of spins, with those of groups that were fitted apart."""
    keys = "t1_s", "t2_s", "offsets_hz", "shifts_ppm", "cross_relaxation_per_s", "groups"
    both = {key: getattr(spins, key) | getattr(groups, key) for key in keys}
    return spins.model_copy(update=both | {"warnings": spins.warnings + groups.warnings})


def identity(signals: GroupSignals, g: int) -> dict[str, Any]:
    """The fields of a `Group` that need no fit."""
    header, multiplet = signals.channel.header, signals.multiplets[g]
    region_ppm = header.ppm(multiplet.low_hz), header.ppm(multiplet.high_hz)
    return {"nucleus": header.nucleus, "count": int(signals.counts[g]), "region_ppm": region_ppm}


def positions(every: Sequence[GroupSignals]) -> tuple[dict[str, Estimate], dict[str, Estimate]]:
    """By name, the centres of gravity: as offsets in Hz, and as shifts in ppm."""
    offsets_hz, shifts_ppm = {}, {}
    for signals in every:
        header = signals.channel.header
        for name, one in zip(signals.names, signals.multiplets, strict=True):
            sigma_hz = _CENTRE_ERROR * (one.high_hz - one.low_hz)
            offsets_hz[name] = Estimate(one.centre_hz, sigma_hz)
            shifts_ppm[name] = Estimate(header.ppm(one.centre_hz), sigma_hz / header.carrier_mhz)
    return offsets_hz, shifts_ppm


def overview_arrays(every: Mapping[str, GroupSignals]) -> dict[str, Array]:
    """`overview_NUCLEUS`: (2, points). Each point is the tallest of those that it stands for."""
    arrays = {}
    for nucleus, signals in every.items():
        overview, header = signals.overview, signals.channel.header
        each = -(-len(overview.absorption) // _OVERVIEW_POINTS)
        blocks = np.abs(overview.absorption[: len(overview.absorption) // each * each])
        tops = np.arange(0, len(blocks), each) + blocks.reshape(-1, each).argmax(axis=1)
        ppm = (overview.offsets_hz[tops] - header.offset_hz(0.0)) / header.reference_mhz
        arrays[f"overview_{nucleus}"] = np.array([ppm, overview.absorption[tops]])
    return arrays


def distances(protocol: Protocol, cross: Mapping[tuple[str, str], Estimate]) -> dict[str, Dipolar]:
    """r = r₀ (σ₀/σ)^⅙ from the known distances, for pairs that tumble alike and show an NOE."""
    nuclei = {name: one.nucleus for name, one in (protocol.spins | protocol.groups).items()}
    known = {frozenset(distance.spins): distance.r for distance in protocol.molecule.distances}
    kinds: dict[object, dict[tuple[str, str], Estimate]] = {}
    for pair, rate in cross.items():
        if _is_seen(rate):
            kinds.setdefault((*sorted(nuclei[n] for n in pair), rate.value > 0), {})[pair] = rate
    found = {}
    for rates in kinds.values():
        given = {pair: known[frozenset(pair)] for pair in rates if frozenset(pair) in known}
        if not given:
            continue
        logs = np.log([abs(rates[pair].value) * r**6 for pair, r in given.items()])
        weights = np.array([(rates[pair].value / rates[pair].sigma) ** 2 for pair in given])
        scale = np.average(logs, weights=weights)
        variance = 1 / weights.sum() + np.average((logs - scale) ** 2, weights=weights)
        for pair, rate in rates.items():
            r = float(np.exp((scale - np.log(abs(rate.value))) / 6))
            distance = Estimate(r, r * np.sqrt(variance + (rate.sigma / rate.value) ** 2) / 6)
            found["-".join(pair)] = Dipolar(
                rate_per_s=None,
                distance_angstrom=Estimate(given[pair], 0.0) if pair in given else distance,
                distance_given=pair in given,
            )
    return found


def _verdict(
    notices: Sequence[Notice], values: Sequence[Estimate], pulses: object
) -> tuple[bool, str]:
    failed, sentence = verdict([], notices, 1.0)
    if failed:
        return failed, sentence
    if not pulses and not any(value.determined for value in values):
        return True, "These data determine no relaxation time and no NOE."
    return False, "The model fits the data." + " Read the warnings before using it." * bool(notices)


def _goodness(findings: Sequence[Findings]) -> model.Goodness:
    """The scatter is learnt from the residuals, so χ² tests nothing. The misfit does."""
    chi2, dof = (sum(getattr(f.solution, key) for f in findings) for key in ("chi2", "dof"))
    misfits = [
        misfit
        for found in findings
        for curves in found.curves
        if curves.series.role in ("T1", "T2")
        for misfit in curves.misfits[curves.series.followed]
    ]
    return model.Goodness(
        reduced_chi2=chi2 / dof if dof > 0 else None,
        p_value=None,
        chi2=chi2,
        dof=dof,
        converged=all(found.solution.converged for found in findings),
        residual_by_delay=[],
        error_scale=1.0,
        misfit=float(np.median(misfits)) if misfits else 0.0,
        fids=sum(len(found.solution.model.signals.series) for found in findings),
    )


def _curves(found: Findings, g: int, seen: Sequence[set[int]]) -> Iterator[model.GroupCurve]:
    """Of the groups that a selective pulse left alone, only those of the pairs `seen`."""
    signals = found.solution.model.signals
    for k, curves in enumerate(found.curves):
        series, remark = curves.series, ""
        if not series.followed[g] or series.role == "spectrum":
            continue
        if series.role == "NOE":
            if g not in series.selected and not any({g, a} in seen for a in series.selected):
                continue
            sources = ", ".join(signals.names[a] for a in series.selected)
            remark = "selected" if g in series.selected else f"NOE from {sources}"
        elif curves.misfits[g] > LARGEST_MISFIT:
            remark = f"misses the fit by {100 * curves.misfits[g]:.0f} %"
        elif found.damping_per_s(g, k):
            remark = "radiation damping"
        values = curves.points[g], curves.fitted[g], curves.sigmas[g]
        yield _drawn(label(signals, series), remark, series.times_s, *values)


def _is_seen(rate: Estimate) -> bool:
    return rate.determined and rate.scaled(np.sign(rate.value)).clear_of_zero


def _drawn(
    title: str, remark: str, times_s: Array, points: Array, fitted: Array, sigmas: Array
) -> model.GroupCurve:
    """With a line through the `fitted` values that overshoots none of them."""
    knots, first = np.unique(times_s, return_index=True)
    line_s = np.union1d(knots, np.linspace(knots[0], knots[-1], _CURVE_POINTS).round(9))
    line = PchipInterpolator(knots, fitted[first])(line_s) if len(knots) > 1 else fitted[:1]
    sigma = float(np.sqrt(np.mean(sigmas**2)))
    return model.GroupCurve(
        label=title,
        remark=remark,
        points=model.Curve(times_s=times_s.tolist(), signal=points.tolist(), sigma=sigma),
        fitted=model.Curve(times_s=line_s[: len(line)].tolist(), signal=line.tolist()),
    )
