"""Least squares for the groups, with the scatter beyond thermal noise learnt from the residuals.

A residual is split along its curve's axis in the complex plane, where the rates act, and across
it, where only the pulses do. Each part of each curve has its own further variance, so one odd line
loses its own weight and spoils no other. Variances follow MacKay's rule (Neural Comput. 4, 415,
1992): a sum of squares, over the degrees of freedom that the fit leaves to it.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.sparse import csr_array, vstack

from acquisition.groups.model import Curves, Model, Tangent
from nmrqpt.arrays import Array

# A curve's further scatter, as a share of its largest signal: at the start, and at least. No real
# curve follows its model more closely than a fifth of a per cent.
_FIRST_SHARE, _LEAST_SHARE = 0.02, 0.002
# From row to row, the gain and the phase: as public data show them, and the most that is believed.
_SCATTER, _MOST_SCATTER = np.array([0.003, 0.015]), np.array([0.015, 0.2])
# What is expected of a variance counts as this many degrees of freedom beside its own.
_EXPECTED_DOF = 2.0
# Steps along a tangent end when no parameter would move by more than this share of its error bar.
_CONVERGED = 0.1
# A tangent is trusted for this share of each prior's σ: a factor of 2.5 in a rate.
_REACH = 0.3
# No replay is needed after moves of half an error bar, nor after this share
# of a prior's σ, since 3 % in a rate bend a curve by 0.01 %.
_SETTLED, _LINEAR = 0.5, 0.01
_STEPS, _REPLAYS = 12, 15


@dataclass(frozen=True, eq=False)
class Noise:
    """shares: (series, 2, G), each curve's further scatter along and across its axis.

    scatter: (series, 2), that of the rows' gain and phase.
    """

    shares: Array
    scatter: Array


@dataclass(frozen=True, eq=False)
class Solution:
    """x, covariance: the model's parameters. curves: by series.

    sigmas: by series, (G, r) the error of each amplitude along its axis.
    chi2, dof: of the data, with the learnt noise. evidence: −2 log of it, up to a constant.
    """

    model: Model
    x: Array
    covariance: Array
    curves: list[Curves]
    noise: Noise
    sigmas: list[Array]
    chi2: float
    dof: float
    evidence: float
    converged: bool


@dataclass(frozen=True, eq=False)
class _Linear:
    """One series about a point. residuals, thermal: (2, G, r). slopes, indices: (2, G, r, K).

    sizes: (G, 1) each curve's largest amplitude.
    of_equilibrium: (G,) that amplitude as a share of equilibrium.
    """

    residuals: Array
    slopes: Array
    indices: Array
    thermal: Array
    used: Array
    sizes: Array
    of_equilibrium: Array

    @classmethod
    def of(cls, model: Model, k: int, curves: Curves) -> Self:
        series, shape = model.series[k], curves.amplitudes.shape
        data, sigmas = model.measured[:, series.rows], model.sigmas[:, series.rows]
        axes = np.exp(-0.5j * np.angle(np.sum(curves.amplitudes**2, axis=1, keepdims=True)))
        sizes = np.abs(data).max(axis=1, keepdims=True) + 1e-100
        indices, slopes = (
            np.stack([np.broadcast_to(part, shape) for part in parts], axis=2)
            for parts in zip(*curves.columns, strict=True)
        )
        return cls(
            _parts((data - curves.amplitudes) * axes),
            _parts(slopes * axes[..., None]),
            np.broadcast_to(indices, (2, *indices.shape)),
            np.broadcast_to(sigmas**2, (2, *shape)),
            series.followed[:, None],
            sizes,
            np.clip(sizes[:, 0] / (np.abs(curves.gains[:, 0]) + 1e-100), 1e-9, 1),
        )

    def roots(self, shares: Array) -> Array:
        """(2, G, r) 1/σ, or zero where a curve is left out."""
        return np.asarray(self.used / np.sqrt(self.thermal + (shares[..., None] * self.sizes) ** 2))

    def jacobian(self, shares: Array, count: int) -> csr_array:
        values, width = self.slopes * self.roots(shares)[..., None], self.slopes.shape[-1]
        starts = np.arange(0, values.size + 1, width)
        return csr_array((values.ravel(), self.indices.ravel(), starts), (len(starts) - 1, count))

    def freedom(self, shares: Array, covariance: Array) -> Array:
        """(2, G, r) one less each point's leverage."""
        block = covariance[self.indices[0, ..., None], self.indices[0, ..., None, :]]
        spread = np.einsum("pgrk,grkl,pgrl->pgr", self.slopes, block, self.slopes)
        return np.asarray(self.used * np.clip(1 - spread * self.roots(shares) ** 2, 0, 1))

    def learnt(self, shares: Array, step: Array, covariance: Array) -> Array:
        """The `shares` (2, G) that the residuals after a step call for."""
        left = self.residuals - np.sum(self.slopes * step[self.indices], axis=-1)
        freedom = self.freedom(shares, covariance)
        dof = freedom.sum(axis=2)
        excess = np.sum(self.used * left**2 - freedom * self.thermal, axis=2) / self.sizes.T**2
        own = np.maximum(excess, 0) / np.maximum(dof, 0.1)
        telling = (dof > 1).all(axis=0)
        # Like the others against its own signal, or against equilibrium if that is less: the faint
        # curves of an NOE say nothing of the selected group's.
        usual = own
        if telling.sum() > 1:
            scales = np.stack([np.ones(len(telling)), self.of_equilibrium**2])[:, None]
            usual = np.min(
                np.median((own * scales)[..., telling], axis=2, keepdims=True) / scales, 0
            )
        expected = np.maximum(usual, _LEAST_SHARE**2)
        # One degree of freedom less, as for Student's t, since so few rows fix a variance poorly.
        variances = (dof * own + _EXPECTED_DOF * expected) / (dof + _EXPECTED_DOF - 1)
        return np.asarray(np.sqrt(np.clip(variances, _LEAST_SHARE**2, 1)))


def fit_groups(model: Model) -> Solution:
    """Replay the rows, fit everything along that tangent, and replay again until nothing moves."""
    unknowns, count = model.unknowns, len(model.series)
    still, nutates = 0, any(series.role == "pulses" for series in model.series)
    shares = np.full((count, 2, len(model.measured)), _FIRST_SHARE)
    noise = Noise(shares, np.tile(_SCATTER, (count, 1)))
    x, tangent, reach = np.array(unknowns.starts), model.first, _REACH
    linear = _LINEAR * np.array(unknowns.sigmas)
    # Until a σ is known, its NOE has no slope by any other rate. So every move of one counts.
    linear[model.cross[model.cross >= 0]] = 0
    for _ in range(_REPLAYS):
        found = _along(model, tangent, x, noise, reach)
        allowed = _SETTLED * np.sqrt(np.diag(found.covariance))
        moved = np.abs(found.x - x) > np.maximum(allowed, linear)
        # Pulses that no row measures may drift on along a valley, but must move no rate twice.
        still = 0 if moved[: model.rates].any() or not found.converged else still + 1
        if still and (not moved[model.pulses].any() or (still > 1 and not nutates)):
            return found
        trial, noise = model.tangent(found.x), found.noise
        before, after = (
            _cost(model, t, point, noise) for t, point in ((tangent, x), (trial, found.x))
        )
        # Shorter steps are taken once the tangent has promised much more than the replay gave.
        reach /= 1 if before - after > (before - _cost(model, tangent, found.x, noise)) / 4 else 3
        if after < before:
            x, tangent = found.x, trial
    return replace(found, converged=False)


def _along(model: Model, tangent: Tangent, x: Array, noise: Noise, reach: float) -> Solution:
    """Gauss–Newton steps, with the noise learnt anew after each.

    reach: how far the forward model's parameters may go, in σ of their priors. The result has
    `converged` if no measured rate needed more.
    """
    limits = np.full((2, len(x)), np.inf) * [[-1], [1]]
    reaches = reach * np.array(model.unknowns.sigmas[: model.replayed])
    # It is the pulses that bend sharply. The rates keep room to show where they would go.
    reaches[: model.rates] *= max(_REACH / 3 / reach, 1)
    limits[:, : model.replayed] = tangent.x - reaches, tangent.x + reaches
    for indices, ceilings in model.ceilings():
        limits[1, indices] = np.minimum(limits[1, indices], ceilings)
    for turn in range(_STEPS):
        curves = model.curves(x, tangent)
        parts = [_Linear.of(model, k, one) for k, one in enumerate(curves)]
        step, covariance, log_determinant = _solved(model, parts, noise, x, limits)
        if turn > 1 and np.all(np.abs(step) < _CONVERGED * np.sqrt(np.diag(covariance))):
            break
        x, noise = x + step, _learnt(model, parts, noise, x, step, covariance)
    pairs = list(zip(parts, noise.shares, strict=True))
    roots = [part.roots(shares) for part, shares in pairs] + [1 / _prior_sigmas(model, noise)]
    held = (np.abs(x[: model.replayed] - tangent.x) > 0.99 * reaches)[: model.rates]
    volume = log_determinant - 2 * sum(np.log(root[root > 0]).sum() for root in roots)
    return Solution(
        model,
        x,
        covariance,
        model.curves(x, tangent),
        noise,
        [1 / replace(part, used=np.ones(1)).roots(shares)[0] for part, shares in pairs],
        _chi2(parts, noise),
        float(sum(part.freedom(shares, covariance).sum() for part, shares in pairs)),
        _cost(model, tangent, x, noise) + float(volume),
        # Rates that the data leave to their priors may be held back by a short reach, harmlessly.
        not np.any(
            held & (np.diag(covariance) < np.square(model.unknowns.sigmas) / 4)[: model.rates]
        ),
    )


def _cost(model: Model, tangent: Tangent, x: Array, noise: Noise) -> float:
    parts = [_Linear.of(model, k, one) for k, one in enumerate(model.curves(x, tangent))]
    priors = np.sum(((x - model.unknowns.centres) / _prior_sigmas(model, noise)) ** 2)
    return _chi2(parts, noise) + float(priors)


def _parts(values: Array) -> Array:
    return np.stack([values.real, values.imag])


def _prior_sigmas(model: Model, noise: Noise) -> Array:
    sigmas = np.array(model.unknowns.sigmas)
    for indices, scatter in zip(model.scatter, noise.scatter, strict=True):
        sigmas[indices] = scatter
    return sigmas


def _chi2(parts: list[_Linear], noise: Noise) -> float:
    pairs = zip(parts, noise.shares, strict=True)
    return float(sum(np.sum((part.residuals * part.roots(shares)) ** 2) for part, shares in pairs))


def _solved(
    model: Model, parts: list[_Linear], noise: Noise, x: Array, limits: Array
) -> tuple[Array, Array, float]:
    """The step, the covariance and the log of the precision's determinant.

    A parameter that would pass its `limits` (2, ·) is held there.
    """
    pairs = list(zip(parts, noise.shares, strict=True))
    jacobian = vstack([part.jacobian(shares, len(x)) for part, shares in pairs], "csr")
    residuals = np.concatenate([(p.residuals * p.roots(shares)).ravel() for p, shares in pairs])
    precisions = _prior_sigmas(model, noise) ** -2
    curvature = (jacobian.T @ jacobian).toarray()
    curvature[np.diag_indices(len(x))] += precisions
    covariance, log_determinant = _inverse(curvature, _owners(parts, len(x)))
    step = covariance @ (jacobian.T @ residuals - precisions * (x - model.unknowns.centres))
    free, held = step, np.zeros(len(x), dtype=bool)
    for _ in range(_STEPS):
        allowed = np.clip(step, *(limits - x))
        if not (beyond := (allowed != step) & ~held).any():
            break
        held |= beyond
        pull = np.linalg.solve(covariance[np.ix_(held, held)], (allowed - free)[held])
        step = free + covariance[:, held] @ pull
    return step, covariance, log_determinant


def _owners(parts: list[_Linear], count: int) -> Array:
    """For each parameter, the one group that depends on it; −1 if several do, or none."""
    seen = np.zeros((len(parts[0].used), count), dtype=bool)
    for part in parts:
        seen[np.arange(len(seen))[:, None, None], part.indices[0]] = True
    return np.where(seen.sum(axis=0) == 1, seen.argmax(axis=0), -1)


def _inverse(curvature: Array, owners: Array) -> tuple[Array, float]:
    """With the log of the determinant. Each group's own parameters are eliminated by themselves,
    and leave the Schur complement of the shared ones: a tenth of the work for fifty groups."""
    shared, blocks = np.flatnonzero(owners < 0), []
    complement, pull = curvature[np.ix_(shared, shared)], np.zeros((len(owners), len(shared)))
    pull[shared] = -np.eye(len(shared))
    for own in (np.flatnonzero(owners == g) for g in range(owners.max() + 1)):
        blocks.append((own, *_small_inverse(curvature[np.ix_(own, own)])))
        pull[own] = blocks[-1][1] @ curvature[np.ix_(own, shared)]
        complement -= curvature[np.ix_(shared, own)] @ pull[own]
    inner, log_determinant = _small_inverse(complement)
    covariance = pull @ inner @ pull.T
    for own, block, more in blocks:
        covariance[np.ix_(own, own)] += block
        log_determinant += more
    return covariance, log_determinant


def _small_inverse(curvature: Array) -> tuple[Array, float]:
    scales = np.sqrt(np.outer(np.diag(curvature), np.diag(curvature)))
    scaled = curvature / scales + 1e-12 * np.eye(len(scales))
    logs = np.linalg.slogdet(scaled)[1] + np.log(np.diag(curvature)).sum()
    return np.linalg.inv(scaled) / scales, float(logs)


def _learnt(
    model: Model, parts: list[_Linear], noise: Noise, x: Array, step: Array, covariance: Array
) -> Noise:
    shares = [p.learnt(old, step, covariance) for p, old in zip(parts, noise.shares, strict=True)]
    scatter = []
    for indices, old in zip(model.scatter, noise.scatter, strict=True):
        dof = np.sum(1 - np.diag(covariance)[indices] / old**2, axis=0)
        squares = np.sum((x + step)[indices] ** 2, axis=0) + _EXPECTED_DOF * _SCATTER**2
        scatter.append(np.minimum(np.sqrt(squares / (dof + _EXPECTED_DOF)), _MOST_SCATTER))
    return Noise(np.array(shares), np.array(scatter))
