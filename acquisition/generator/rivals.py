"""Other cross-relaxation rates that describe a few recoveries just as well.

The recovery of one spin depends on a cross-relaxation rate σ only through σ². A fit may then end
at either sign, or at zero, where the derivative vanishes and error bars from it would miss what
σ² does to T1. So the fit is repeated with σ held at its rival values, and each rival that the
data do not reject adds its distance to the error modes.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np

from acquisition.generator.rounds import Round
from acquisition.physics.dynamics import Dynamics
from acquisition.physics.sequence import Pulse
from acquisition.physics.spins import spin_pauli
from nmrqpt import SIGNIFICANT_SIGMAS, ErrorModes, Fit

# σ over the mean 1/T1 of a pair that relaxes mostly by its own dipolar coupling; ½ is the most.
_LARGE_NOE = 0.4
# A rival's σ is held to this share of its value.
_HELD = 0.02
# A rival's fit ends within this of its minimum χ², which is small against the 3.3² that rejects it.
_RIVAL_TOLERANCE = 0.3


def with_rivals(fit: Fit, last: Round) -> Fit:
    """The fit, with one more error mode for each rival that is within the significance level.

    The mode is (rival − fit)/n, where n = √max(Δχ², 1) is the number of σ by which the data
    disfavour the rival. It counts toward `sigma_range`.
    """
    system, cost = last.data.model.apparatus.system, _cost(fit)
    parts = [fit.modes]
    for pair in combinations(range(len(system)), 2):
        a, b = (fit.basis.index(spin_pauli(len(system), "Z", k)) for k in pair)
        found, mean = (
            fit.rate(fit.basis[a], fit.basis[b]),
            (fit.matrix[a, a] + fit.matrix[b, b]) / 2,
        )
        seen = abs(found.value) > SIGNIFICANT_SIGMAS * found.sigma
        share = -found.value / mean if seen else _LARGE_NOE
        # Turning one spin over reverses its cross-relaxation, and keeps R positive.
        mirror = Dynamics(system).propagator([Pulse(180, 0, pair[:1])])
        start = mirror @ fit.matrix @ mirror.T if seen else fit.matrix
        held = np.zeros((1, *start.shape))
        held[0, [a, b, a, b], [b, a, a, b]] = np.array([1, 1, -share, -share]) / (
            2 * _HELD * share * mean
        )
        bounds = np.concatenate([last.knowledge.bounds, held])
        rival = replace(
            last,
            data=replace(last.data, nuisance=fit.nuisance),
            knowledge=replace(last.knowledge, bounds=bounds),
            relaxation=start,
        ).fit(fit.structure, _RIVAL_TOLERANCE)
        if (sigmas := np.sqrt(max(_cost(rival) - cost, 1))) < SIGNIFICANT_SIGMAS:
            changes = (
                rival.matrix - fit.matrix,
                rival.hamiltonian - fit.hamiltonian,
                rival.nuisance - fit.nuisance,
            )
            relaxation, hamiltonian, nuisance = (change[None] / sigmas for change in changes)
            parts.append(ErrorModes(relaxation, hamiltonian, np.ones(1), nuisance))
    return replace(fit, modes=ErrorModes.joined(parts))


def _cost(fit: Fit) -> float:
    """χ² plus the apparatus's priors. Those on H and R are not included."""
    return fit.chi2 + float(fit.nuisance @ fit.nuisance)
