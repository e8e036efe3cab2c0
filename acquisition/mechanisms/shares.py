"""Each mechanism's share of each spin's 1/T1 and 1/T2, and of the decay of singlet order."""

from collections.abc import Iterator
from itertools import combinations
from typing import Literal

import numpy as np

from acquisition.mechanisms.fit import Solution
from acquisition.mechanisms.singlet import singlet_orders
from acquisition.physics.spins import SpinSystem, spin_pauli
from acquisition.physics.tumbling import Model
from acquisition.results.mechanisms import Budget, Contribution
from nmrqpt import Estimate, Fit
from nmrqpt.arrays import Array
from nmrqpt.bases import coherence_mask

# With a larger error bar, ±3 σ of a share would span nearly all of 0 to 1.
LARGEST_SHARE_SIGMA = 0.15


def longitudinal_weights(fit: Fit, count: int, spin: int) -> Array:
    """(d⁴,) with weights · R.ravel() = 1/T1."""
    return np.diag(np.array(fit.basis) == spin_pauli(count, "Z", spin)).astype(float).ravel()


def budgets(
    fit: Fit, system: SpinSystem, model: Model, solution: Solution, misfit: float | None
) -> Iterator[Budget]:
    """1/T1 of each spin, then 1/T2 of each. Cross-correlations add nothing to either.

    misfit: None if the model describes R, and else the part of R that it leaves unexplained. That,
    or what it leaves of the rate itself if that is more, is then one more error of each share.
    """
    count = len(system)
    groups = {
        f"dipolar {system.names[a]}-{system.names[b]}": [model.own("dipolar", (a, b))]
        for a, b in combinations(range(count), 2)
    }
    groups["local fields"] = [model.own("fields", (k,)) for k in range(count)]
    groups["dephasing"] = [model.own("dephasing", (k,)) for k in range(count)]
    times: tuple[Literal["T1", "T2"], ...] = ("T1", "T2")
    for time in times:
        for spin, name in enumerate(system.names):
            mask = coherence_mask(count, spin)
            weights = np.diag(mask / mask.sum()).ravel()
            if time == "T1":
                weights = longitudinal_weights(fit, count, spin)
            if (measured := float(weights @ fit.matrix.ravel())) > 0:
                parts = _contributions(
                    model.along(weights[None]), measured, groups, solution, misfit
                )
                yield _budget(name, time, parts)


def singlet_budgets(
    fit: Fit, system: SpinSystem, model: Model, solution: Solution, misfit: float | None
) -> Iterator[Budget]:
    """1/TS of each pair of like spins.

    Singlet order feels only what differs between its two spins. So each mechanism comes with its
    correlations, and the pair's own dipolar coupling adds nothing.
    """
    for name, (pair, order) in singlet_orders(fit, system).items():
        groups = {
            f"dipolar {third}": [
                t
                for t, term in enumerate(model.terms)
                if term.kind == "dipolar" and k in term.first and k in term.second
            ]
            for k, third in enumerate(system.names)
            if k not in pair
        }
        for label, kind in (("local fields", "fields"), ("dephasing", "dephasing")):
            groups[label] = [t for t, term in enumerate(model.terms) if term.kind == kind]
        if (measured := float(np.sum(order * fit.matrix))) > 0:
            rate = model.along(order.reshape(1, -1))
            yield _budget(name, "TS", _contributions(rate, measured, groups, solution, misfit))


def _budget(name: str, time: Literal["T1", "T2", "TS"], parts: list[Contribution]) -> Budget:
    left = 1 - sum(part.share.value for part in parts)
    return Budget(spin=name, time=time, contributions=parts, unexplained_share=left)


def _contributions(
    rate: Model,
    measured: float,
    groups: dict[str, list[int]],
    solution: Solution,
    misfit: float | None,
) -> list[Contribution]:
    """Those that the data fix, one by one, and then all the others as one."""

    def part(amplitudes: Array, time_s: float, terms: list[int] | slice) -> float:
        return float(amplitudes[terms] @ rate.at(time_s)[terms, 0])

    left = measured - part(solution.amplitudes, solution.correlation_time_s, slice(None))

    def contribution(names: list[str]) -> Contribution:
        terms = [term for name in names for term in groups[name]]
        # The measured rate moves with the model's total, so their errors partly cancel.
        share = solution.estimate(lambda a, t: part(a, t, terms) / (part(a, t, slice(None)) + left))
        added = solution.estimate(lambda a, t: part(a, t, terms))
        doubt = 0.0 if misfit is None else max(abs(left), misfit * measured)
        return Contribution(
            mechanisms=names,
            rate_per_s=_judged(added, doubt, LARGEST_SHARE_SIGMA * measured),
            share=_judged(share, doubt / measured, LARGEST_SHARE_SIGMA),
        )

    acting = [name for name, terms in groups.items() if np.abs(rate.matrices[terms]).max() > 1e-9]
    singles = [contribution([name]) for name in acting]
    unsure = [single.mechanisms[0] for single in singles if not single.share.determined]
    sure = [single for single in singles if single.share.determined]
    return [*sure, contribution(unsure)] if unsure else sure


def _judged(estimate: Estimate, doubt: float, largest_sigma: float) -> Estimate:
    """With `doubt` in its error bar. Whether it can be told from the others is up to the data."""
    sigma = float(np.hypot(estimate.sigma, doubt))
    return Estimate(estimate.value, sigma, determined=estimate.sigma < largest_sigma)
