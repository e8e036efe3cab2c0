"""A neighbour that the protocol does not name, from the NOE that it gives the spins.

Twin rows leave the spins in one state, but other offsets in different ones, and then wait equally
long. Whatever the fit has wrong, it has wrong in both. So if they miss their prediction by
different amounts, a spin outside the protocol has made the difference.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from acquisition.common.errors import Notice
from acquisition.generator.fit import Relaxation
from acquisition.physics.row import Row
from acquisition.physics.sequence import RF, Delay, Gradient, Pulse, duration_s
from nmrqpt import SIGNIFICANCE
from nmrqpt.arrays import Array

# Of a spin's equilibrium signal, like the two below. An NOE of this size moves T1 by about 2 %.
_MATTERS = 0.008
# Rows whose spins differ by more after the wait would show the fit's own errors of R.
_TWINS = 0.15
# A row's error beside its thermal noise: a real probe's scatter of gain and phase, as a share of
# the row's own signal; and what the model misses, which no repetition lowers.
_JITTER, _MODEL_ERROR = 0.02, 0.0015
# Jump-and-return pulses take no longer. Anything that does is a recovery or a mixing time.
_BRIEF_S = 0.012


@dataclass(frozen=True)
class _Miss:
    """A row's in-phase signal of some spins: predicted, measured less that, and the variance."""

    predicted: complex
    residual: complex
    variance: float


def unnamed_neighbour(relaxation: Relaxation) -> Iterator[Notice]:
    """`neighbour`, if twin rows differ by more than noise, and by enough to bias the rates."""
    found = noes(relaxation)
    # χ² with two degrees of freedom, at the usual level for all of the tests together.
    least = -2 * np.log(SIGNIFICANCE / max(len(found), 1))
    clear = [(size, who) for who, size, sigma in found if size > max(_MATTERS, sigma * least**0.5)]
    if clear:
        size, who = max(clear)
        yield Notice(
            "neighbour",
            f"The signal of {who} changes by {100 * size:.1f} % when other offsets than the spins' "
            "own are inverted. A nearby spin that the protocol does not name gives that NOE, and "
            "falsifies T1 and the cross-relaxation.",
            "Plan again with --neighbours and the shifts of the protons within about 3 Å, or with "
            "--spectrum.",
        )


def noes(relaxation: Relaxation) -> list[tuple[str, float, float]]:
    """For each spin, all of a nucleus together, and each inversion: who, the NOE's size, its σ."""
    model, system, found = relaxation.model, relaxation.system, []
    for nucleus, receiver in (
        model.apparatus.receivers.items() if not model.apparatus.system.groups else ()
    ):
        families: dict[object, dict[float, list[int]]] = defaultdict(lambda: defaultdict(list))
        for index in range(len(model.apparatus.rows))[model.rows_of[nucleus]]:
            row = model.apparatus.rows[index]
            if relaxation.last.data.ranks[index] and (times := inversion_times_s(row)):
                families[row.expno, times[0], times[2]][times[1]].append(index)
        owners, spins = receiver.lines.owners[receiver.visible], system.spins_of(nucleus)
        at_rest = (receiver.lines.polarisations @ system.equilibrium)[receiver.visible] / 2
        for chosen in dict.fromkeys([*((spin,) for spin in spins), spins]):
            own = np.isin(owners, chosen)
            weights = np.pad(own / abs(at_rest[own].sum()), (0, model.lines - len(own)))
            who = " and ".join(system.names[spin] for spin in chosen)
            found += [(who, *noe) for noe in _differences(relaxation, families, weights)]
    return found


def inversion_times_s(row: Row) -> tuple[float, float, float] | None:
    """The recovery, the inversion and the mixing time; None if the row is no such experiment."""
    steps = [s for s in row.steps if not isinstance(s, Delay) or s.seconds > _BRIEF_S]
    kinds = [RF if isinstance(step, Pulse) else type(step) for step in steps]
    for pulses in (1, 2):
        if kinds[-4 - pulses :] == [Delay, *[RF] * pulses, Gradient, Delay, RF]:
            recovery, mixing = steps[-4 - pulses], steps[-2]
            last = len(row.steps) - row.steps[::-1].index(mixing) - 1
            first = last - row.steps[:last][::-1].index(recovery)
            inversion_s = round(sum(map(duration_s, row.steps[first:last])), 6)
            if inversion_s < _BRIEF_S:
                return duration_s(recovery), inversion_s, duration_s(mixing)
    return None


def _differences(
    relaxation: Relaxation, families: dict[object, dict[float, list[int]]], weights: Array
) -> Iterator[tuple[float, float]]:
    """For each inversion, |its miss − that of the briefest twin| and σ, over all the EXPNOs."""
    each: dict[float, list[tuple[complex, float]]] = defaultdict(list)
    for family in (family for family in families.values() if len(family) > 1):
        control = _mean_miss(relaxation, family[min(family)], weights)
        for inversion_s in sorted(family)[1:]:
            twin = _mean_miss(relaxation, family[inversion_s], weights)
            if abs(twin.predicted - control.predicted) < _TWINS:
                difference = twin.residual - control.residual
                each[inversion_s].append((difference, twin.variance + control.variance))
    for pairs in each.values():
        differences, variances = np.transpose(pairs)
        mean, precision = np.average(differences, weights=1 / variances.real, returned=True)
        yield float(abs(mean)), float(np.sqrt(1 / precision.real + _MODEL_ERROR**2))


def _mean_miss(relaxation: Relaxation, rows: list[int], weights: Array) -> _Miss:
    """Of the lines' amplitudes summed with `weights` (L,), so that antiphase signal cancels."""
    solution = relaxation.last.data.solve(relaxation.generator, relaxation.fit.nuisance)
    summing = np.concatenate([weights, 1j * weights])
    estimators = summing @ np.linalg.pinv(solution.transfer[rows])
    predicted = np.mean(solution.own[rows] @ summing)
    thermal = np.mean(np.sum(np.abs(estimators) ** 2, axis=1)) / 2
    return _Miss(
        complex(predicted),
        complex(np.mean(np.sum(estimators * solution.residuals[rows], axis=1))),
        float(thermal + (_JITTER * abs(predicted)) ** 2) / len(rows),
    )
