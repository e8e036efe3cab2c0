"""T2 of a pair whose antiphase coherence no row has followed.

Spin locks and trains of imperfect pulses keep only in-phase coherence, but T2 is the mean over
both kinds. Positivity alone then leaves it open by a quarter. In a liquid, though, the only
relaxation by two-spin operators is the pair's own dipolar coupling, and that ties the antiphase
rate to T1 and the cross-relaxation. So R is held near what isotropic tumbling and any random fields
can give, for each correlation time that the data allow.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from acquisition.generator.errors import spanning_mixtures
from acquisition.generator.rounds import Round, cost, moved_to
from acquisition.physics.tumbling import tumbling_model
from nmrqpt import SIGNIFICANT_SIGMAS, ErrorModes, Fit
from nmrqpt.arrays import Array
from nmrqpt.bases import coherence_mask

NOTE = (
    "No row follows the decay of antiphase coherence, so T2 rests on the theory of liquids for it: "
    "the pair's dipolar coupling in isotropic tumbling, and random fields. The rows of `nmrqpt "
    "plan` measure it."
)
# T2 counts as open if the range that positivity leaves is more than this share of it.
_OPEN = 0.04
# Internal motion and anisotropic tumbling change the ratios of the spectral densities. This share
# of the dipolar part of R, and this of the mean rate, may lie outside the model.
_OF_DIPOLAR, _OF_RATE = 0.05, 0.01
# ω₀τ, from extreme narrowing to spin diffusion.
_TUMBLING = np.geomspace(0.03, 30, 19)
_TOLERANCE = 0.1


def with_tumbling(fit: Fit, last: Round, mhz: float) -> Fit:
    """The fit with that theory as a prior; without it, if it needs none or is then rejected.

    mhz: the first spin's Larmor frequency.
    """
    system = last.data.model.apparatus.system
    masks = [coherence_mask(len(system), k) for k in range(len(system))]
    rates = [fit.weighted_rate(np.diag(mask) / mask.sum()) for mask in masks]
    narrow = all(rate.sigma_range < _OPEN * rate.value for rate in rates)
    # That range rests on the rate of two-spin order, so it means little unless that is known too.
    if len(system) != 2 or (narrow and fit.rate("ZZ").determined):
        return fit
    model, matrix = tumbling_model(system.nuclei, mhz), fit.matrix.ravel()
    modes = fit.modes.relaxation.reshape(len(fit.modes.relaxation), -1)
    modes = spanning_mixtures(modes).T @ modes
    dipolar, mean_rate = model.own("dipolar", (0, 1)), np.diag(fit.matrix)[1:].mean()
    costs, moves, priors, theories = [], [], [], []
    for terms in map(model.at, _TUMBLING / (2e6 * np.pi * mhz)):
        outside = _outside(terms, modes)
        _, moved = _updated(outside / (_OF_RATE * mean_rate), matrix, modes)
        amounts = np.linalg.lstsq(terms.T, matrix + moved)[0]
        amount = amounts[dipolar]
        theories.append((amounts @ terms).reshape(fit.matrix.shape))
        size = abs(amount) * np.abs(terms[dipolar]).max()
        priors.append(outside / np.hypot(_OF_DIPOLAR * size, _OF_RATE * mean_rate))
        chi2, moved = _updated(priors[-1], matrix, modes)
        # No dipolar coupling relaxes at a negative rate.
        costs.append(chi2 + (min(amount, 0) and (size / (_OF_RATE * mean_rate)) ** 2))
        moves.append(moved)
    best = int(np.argmin(costs))
    # The free fit may have ended where positivity leaves no range at all, and no step leads out.
    start = replace(moved_to(fit, last), relaxation=theories[best])
    bounds = np.concatenate([last.knowledge.bounds, priors[best].reshape(-1, *fit.matrix.shape)])
    held = replace(start, knowledge=replace(last.knowledge, bounds=bounds)).fit(
        "liquid", _TOLERANCE
    )
    # The other correlation times add their scatter about the best, each by its likelihood.
    shares = np.exp((min(costs) - np.array(costs)) / 2)
    others = np.sqrt(shares / shares.sum())[:, None] * (np.array(moves) - moves[best])
    # What the data say against the theory, they say through the faults of pulses, where the model
    # is least exact. So if the two disagree, the error bars span both.
    if cost(held) > cost(fit) + len(priors[best]) + SIGNIFICANT_SIGMAS**2 or not held.converged:
        others = np.vstack([others, matrix - held.matrix.ravel()])
    count = len(others)
    scatter = ErrorModes(
        others.reshape(count, *fit.matrix.shape),
        np.zeros((count, *fit.hamiltonian.shape)),
        np.ones(count),
        np.zeros((count, len(fit.nuisance))),
    )
    if not held.converged or held.p_value < ndtr(-SIGNIFICANT_SIGMAS):
        return replace(fit, modes=ErrorModes.joined([fit.modes, scatter]))
    joined = ErrorModes.joined([held.modes, scatter])
    return replace(held, modes=joined, reason=fit.reason, notes=(*fit.notes, NOTE))


def _outside(terms: Array, modes: Array) -> Array:
    """(b, d⁴): orthonormal changes of R that the modes (k, d⁴) span and the terms (T, d⁴) lack."""
    units = modes / np.linalg.norm(modes, axis=1, keepdims=True)
    _, sizes, rows = np.linalg.svd(
        units - units @ np.linalg.pinv(terms) @ terms, full_matrices=False
    )
    return np.asarray(rows[sizes > 1e-3])


def _updated(bounds: Array, matrix: Array, modes: Array) -> tuple[float, Array]:
    """The rise in χ², and the change (d⁴,) of R, if each of `bounds` · R is taken as 0 ± 1."""
    loadings, misses = bounds @ modes.T, bounds @ matrix
    pulls = np.linalg.solve(np.eye(len(bounds)) + loadings @ loadings.T, misses)
    return float(misses @ pulls), -(loadings.T @ pulls) @ modes
