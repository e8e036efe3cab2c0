"""Other valleys of χ², of which the curvature of the fit's own says nothing.

With few rows, the other phase sense may describe the data nearly as well. And the recovery of one
spin depends on a cross-relaxation rate σ only through σ². A fit may then end at either sign, or at
zero, where the derivative vanishes and error bars from it would miss what σ² does to T1. So the fit
is repeated in each such valley, and each that the data do not reject adds its distance to the error
modes.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np

from acquisition.generator.rounds import Round, cost, moved_to
from acquisition.physics.dynamics import Dynamics
from acquisition.physics.sequence import Pulse
from acquisition.physics.spins import spin_pauli
from nmrqpt import SIGNIFICANT_SIGMAS, ErrorModes, Fit

# σ over the mean 1/T1 of a pair that relaxes mostly by its own dipolar coupling. The limits are
# ½ in fast tumbling and −1 in slow.
_LARGE_NOES = (0.4, -0.7)
# A rival's σ is held to this share of its value.
_HELD = 0.02
# A rival's fit ends within this of its minimum χ², which is small against the 3.3² that rejects it.
_RIVAL_TOLERANCE = 0.3
# The same while the weights are still rough.
_SENSE_TOLERANCE = 2.0
# A sense whose χ² is this many times as large, before anything is fitted anew, is surely wrong.
_HOPELESS = 5.0


def in_best_sense(current: Round, structure: str) -> Round:
    """The round moved to the minimum of whichever phase senses fit best with its weights."""
    best = current.fit(structure, _SENSE_TOLERANCE)
    for turned in _other_senses(best, current):
        if cost(rival := _challenge(turned, best)) < cost(best) - 1:
            best, current = rival, turned
    return moved_to(best, current)


def with_rivals(fit: Fit, last: Round) -> Fit:
    """The fit, with one more error mode for each rival that is within the significance level.

    The mode is (rival − fit)/n, where n = √max(Δχ², 1) is the number of σ by which the data
    disfavour the rival. It counts toward `sigma_range`.
    """
    crossed = not last.exposure.locked.any()
    rivals = list(_rivals(fit, last)) if crossed else []
    best = min([fit, *rivals], key=cost)
    if cost(best) < cost(fit) - SIGNIFICANT_SIGMAS**2:
        # The fit had ended in the worse of two minima.
        fit = moved_to(best, last).fit(fit.structure, _RIVAL_TOLERANCE)
        rivals = list(_rivals(fit, last))
    for turned in _other_senses(fit, last):
        # The apparatus of the other sense is its mirror image, and no error of this one.
        rivals.append(replace(_challenge(turned, fit), nuisance=fit.nuisance))
    parts = [fit.modes]
    for rival in rivals:
        if (sigmas := np.sqrt(max(cost(rival) - cost(fit), 1))) < SIGNIFICANT_SIGMAS:
            relaxation = (rival.matrix - fit.matrix)[None] / sigmas
            hamiltonian = (rival.hamiltonian - fit.hamiltonian)[None] / sigmas
            nuisance = (rival.nuisance - fit.nuisance)[None] / sigmas
            parts.append(ErrorModes(relaxation, hamiltonian, np.ones(1), nuisance))
    return replace(fit, modes=ErrorModes.joined(parts))


def _other_senses(fit: Fit, last: Round) -> Iterator[Round]:
    """With each nucleus's sense reversed, and with all of them; unless that changes nothing, or
    far more than any fit could mend."""
    start = moved_to(fit, last)
    senses = start.data.model.apparatus.senses

    def misfit(each: Round) -> float:
        return float(np.sum(each.weighted.residuals(each.generator, fit.nuisance) ** 2))

    own = misfit(start)
    for nuclei in dict.fromkeys([*((nucleus,) for nucleus in senses), tuple(senses)]):
        model = start.data.model.with_apparatus(
            senses={**senses, **{n: -senses[n] for n in nuclei}}
        )
        turned = replace(start, data=replace(start.data, model=model))
        if abs((theirs := misfit(turned)) - own) > _RIVAL_TOLERANCE and theirs < _HOPELESS * max(
            own, fit.dof
        ):
            yield turned


def _rivals(fit: Fit, last: Round) -> Iterator[Fit]:
    """For each pair, the fit with σ reversed; or, if σ was not seen, with each large one."""
    system, start = replace(last.data.model.apparatus.system, groups=()), moved_to(fit, last)
    for pair in combinations(range(len(system)), 2):
        a, b = (fit.basis.index(spin_pauli(len(system), "Z", k)) for k in pair)
        found = fit.rate(fit.basis[a], fit.basis[b])
        mean = (fit.matrix[a, a] + fit.matrix[b, b]) / 2
        seen = abs(found.value) > SIGNIFICANT_SIGMAS * found.sigma
        # Turning one spin over reverses its cross-relaxation, and keeps R positive.
        mirror = Dynamics(system).propagator([Pulse(180, 0, pair[:1])])
        relaxation = mirror @ fit.matrix @ mirror.T if seen else fit.matrix
        for share in [-found.value / mean] if seen else _LARGE_NOES:
            held = np.zeros((1, *relaxation.shape))
            held[0, [a, b, a, b], [b, a, a, b]] = 1, 1, -share, -share
            bounds = np.concatenate([last.knowledge.bounds, held / (2 * _HELD * share * mean)])
            knowledge = replace(last.knowledge, bounds=bounds)
            rival = replace(start, knowledge=knowledge, relaxation=relaxation)
            yield _challenge(rival, fit)


def _challenge(rival: Round, fit: Fit) -> Fit:
    """A rival's fit, which is given up as soon as it cannot come near this one."""
    hopeless_chi2 = cost(fit) + SIGNIFICANT_SIGMAS**2
    return rival.fit(fit.structure, _RIVAL_TOLERANCE, give_up_chi2=hopeless_chi2)
