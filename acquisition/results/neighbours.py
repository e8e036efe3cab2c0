"""The results of groups that were fitted beside the spins."""

from dataclasses import replace
from typing import Literal

import numpy as np

from acquisition.generator.fit import Relaxation
from acquisition.generator.neighbours import RATES
from acquisition.results import model
from acquisition.results.groups import distances, identity, positions
from acquisition.results.mechanisms import Mechanisms
from nmrqpt import Estimate
from nmrqpt.arrays import Array

# A parameter is measured once the data leave it less than this share of its prior's σ.
_MEASURED = 0.25
# What vectors miss of a pair's 1/T2, in units of Σ nσ²/ρ. A simulation of all three spins gave 0.3.
_BEYOND_VECTORS = 0.3
# A step along an error mode, in units of it, that is small enough to be linear.
_STEP = 1e-4
# A plan has dozens of short curves, most of which say nothing of a group.
_MOST_CURVES = 6


def with_neighbours(summary: model.Summary, relaxation: Relaxation) -> model.Summary:
    """The spins' results, followed by the groups'."""
    apparatus, protocol = relaxation.apparatus, relaxation.dataset.file.protocol
    neighbours, system = apparatus.neighbours, apparatus.system
    spins, count = len(system), len(system.groups)
    values = apparatus.parameters.value(RATES, relaxation.fit.nuisance)
    modes = apparatus.parameters.modes(RATES, relaxation.fit)
    measured = np.linalg.norm(modes, axis=0) < _MEASURED * apparatus.parameters.sigmas[RATES]
    # Each rate, and then its change along each error mode.
    moved = [values, *(values + _STEP * np.asarray(np.linalg.qr(modes, mode="r")))]
    solomon, transverse = map(np.array, zip(*map(neighbours.rates, moved), strict=True))

    def estimate(rates: Array, determined: bool) -> Estimate:
        sigma = np.linalg.norm(rates[1:] - rates[0]) / _STEP
        return Estimate(float(rates[0]), float(sigma), determined=bool(determined))

    names = [*system.names, *(group.name for group in system.groups)]
    counts = np.r_[np.ones(spins), [group.count for group in system.groups]]
    fixed = dict(zip(neighbours.pairs, measured[3 * count :], strict=False))
    cross = {(names[a], names[b]): estimate(solomon[:, a, b], fixed[a, b]) for a, b in fixed}
    t1_s, groups = dict(summary.t1_s), {}
    # Antiphase coherence leaks into that with a group, and returns: a rate of the order of σ²/ρ.
    leak = _BEYOND_VECTORS * (spins > 1) * np.sum(solomon[0, :spins] ** 2 * counts)
    leak *= np.mean([time.value for time in t1_s.values()])
    t2_s = {
        name: replace(time, sigma=float(np.hypot(time.sigma, leak * time.value**2)))
        for name, time in summary.t2_s.items()
    }
    for nucleus, signals in neighbours.signals.items():
        for place, (name, k) in enumerate(zip(signals.names, signals.members, strict=True)):
            like = counts * [member == nucleus for member in system.members]
            like[k] = 1
            own = estimate(solomon[:, k, k], measured[k - spins])
            whole = estimate(solomon[:, k] @ like, True)
            whole = replace(whole, determined=whole.sigma < _MEASURED * whole.value)
            selective = own.determined and all(known for pair, known in fixed.items() if k in pair)
            r2 = estimate(transverse[:, k, k], measured[count + k - spins])
            t1_s[name], t2_s[name] = (own if selective else whole).reciprocal(), r2.reciprocal()
            times: dict[Literal["T1", "T2"], Estimate] = {"T1": t1_s[name], "T2": t2_s[name]}
            groups[name] = model.Group(
                **identity(signals, place),
                selective=selective,
                nonselective_t1_s=whole.reciprocal(),
                measured=[key for key, time in times.items() if time.determined],
                curves=_curves(summary, name),
            )
    cross = {pair: rate for pair, rate in cross.items() if {*pair} <= {*t1_s}}
    offsets_hz, shifts_ppm = positions(list(neighbours.signals.values()))
    among_spins = {
        (a, b): rate
        for a in system.names
        for b in system.names
        if (rate := summary.cross_relaxation_per_s.get(f"{a}-{b}"))
    }
    mechanisms = summary.mechanisms or Mechanisms(correlation_time_s=None, dipolar={})
    dipolar = mechanisms.dipolar | {
        pair: found
        for pair, found in distances(protocol, among_spins | cross).items()
        if pair not in mechanisms.dipolar
    }
    return summary.model_copy(
        update={
            "t1_s": t1_s,
            "t2_s": t2_s,
            "offsets_hz": summary.offsets_hz | offsets_hz,
            "shifts_ppm": summary.shifts_ppm | shifts_ppm,
            "cross_relaxation_per_s": summary.cross_relaxation_per_s
            | {"-".join(pair): rate for pair, rate in cross.items()},
            "mechanisms": mechanisms.model_copy(update={"dipolar": dipolar}),
            "groups": groups,
            "curves": [curve for curve in summary.curves if curve.spin not in groups],
        }
    )


def _curves(summary: model.Summary, name: str) -> list[model.GroupCurve]:
    own = (curve for curve in summary.curves if curve.spin == name)
    longest = sorted(own, key=lambda curve: -len(curve.points.times_s))[:_MOST_CURVES]
    return [
        model.GroupCurve(label=c.label, remark=f"EXPNO {c.expno}", points=c.points, fitted=c.fitted)
        for c in longest
    ]
