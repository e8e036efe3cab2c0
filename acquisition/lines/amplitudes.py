"""The line amplitudes of every FID at t = 0, with their noise, although the lines' shape varies.

Line l of a row is

    aₗ sₗ(t) exp(iφ(t) + iδt) + Σₖ cₗₖ gₗₖ(t),    φ(0) = gₗₖ(0) = 0.

The field wanders by φ for all lines alike, and each spin's shift has drifted by its own δ. The c
stand for the rest: each pulse sequence weighs the parts of the tube differently. All three are
random, with variances that are learnt from all rows, and generalised least squares gives the a.
If the shape never varies, that is the matched filter.

A row whose shape strays from all others', as when the lock was lost, has no say in their variances.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from acquisition.lines.basis import WANDER, LineBasis
from nmrqpt.arrays import Array, chunks

# A term is kept if its variance exceeds the noise's by this many of its own σ, and by this share.
_TERM_SIGMAS, _TERM_SHARE = 4.0, 0.1
# Terms whose energy shows whether the shape changes with the delay.
_DISTORTION_TERMS = 2
# The prior σ of the phase that φ and δ each add within an FID, until it is learnt from the rows.
_FIRST_PHASE_RAD = 0.5
# Gauss–Newton steps for φ and δ, with no test of convergence. Empirical.
_PHASE_ROUNDS = 4
# A row's own few numbers may understate its variation, so it gets this share of the mean too.
_COMMON_SHARE = 0.15
# A row strays if one change of its shape has this many times the energy that nine in ten rows stay
# within. Noise does that once in 20,000 times, and a row below it cannot bring in a term alone.
_STRAY_ENERGY, _USUAL_SHARE = 5.0, 0.9


@dataclass(frozen=True, eq=False)
class Amplitudes:
    """coordinates[r] = overlaps[r] @ [Re a, Im a] + noise of σ 1, for L lines.

    That stays exact when lines coincide. coordinates: (rows, 2L). overlaps: (rows, 2L, 2L).
    distortion: (rows,) the energy, in units of σ², that a change of our lines' width or position
        would explain. Noise alone gives it `distortion_dof`.
    drift_hz: (rows, L) each line's frequency in each FID, less its mean.
    broadening_per_s: (rows, L) each line's decay rate in each FID, less the line shape's, with the
        weights 1/σ² in `broadening_weights`.
    strays: (rows,) as `RowFits.strays`.
    """

    coordinates: Array
    overlaps: Array
    distortion: Array
    distortion_dof: int
    drift_hz: Array
    broadening_per_s: Array
    broadening_weights: Array
    strays: Array


@dataclass(frozen=True, eq=False)
class _Solution:
    """amplitudes: (rows, L). phases: (rows, F). variances: (F,), the prior of each phase term.

    changes: (C, D), independent cₗₖ gₗₖ at one σ, in units of the noise.
    scales: (rows,) the factor on their variance in each row.
    """

    amplitudes: Array
    phases: Array
    variances: Array
    changes: Array
    scales: Array


@dataclass(frozen=True, eq=False)
class RowFits:
    """The rows `spectra` (rows, B), whose `weights` (rows,) are 1/σ, or zero to leave one out."""

    basis: LineBasis
    spectra: Array
    weights: Array

    @property
    def varies(self) -> bool:
        """Whether the rows differ in shape by more than noise."""
        return len(self._with_changes(self._plain).changes) > 0

    @cached_property
    def strays(self) -> Array:
        """(rows,) those whose shape differs from the mean far more than the others' does.

        Lines that have moved far pass for foreign ones, which that row alone then has.
        """
        changes = np.mean(np.abs(self._seen(self._residuals(self._plain))) ** 2, axis=1)
        foreign = np.abs(self.spectra @ self.basis.foreign.conj() * self.weights[:, None]) ** 2
        energies = np.hstack([changes, foreign]) / 2
        noise = np.append(np.diag(self.basis.change_noise).real, np.ones(foreign.shape[1]))
        usual = np.quantile(energies[self.weights > 0], _USUAL_SHARE, axis=0, method="lower")
        return np.asarray(np.any(energies > _STRAY_ENERGY * np.maximum(usual, 2 * noise), axis=1))

    @cached_property
    def usual(self) -> "RowFits":
        """Without the `strays`."""
        return replace(self, weights=self.weights * ~self.strays) if self.strays.any() else self

    def steadied(self) -> Array:
        """The spectra (rows, B) without their wander and drift."""
        still = replace(self._phased, phases=0 * self._phased.phases)
        moved = self._residuals(still) - self._residuals(self._phased)
        return np.asarray(self.spectra - moved @ self.basis.axes.T)

    def amplitudes(self) -> Amplitudes:
        """The amplitudes, with all that the variation adds to their noise.

        The `strays` get the variation of all rows, and the others only that among themselves.
        Their `distortion` and `drift_hz` are zero, since those speak for other rows too.
        """
        found = self.usual._amplitudes()
        if self.strays.any():
            own = self._amplitudes()
            for name in ("coordinates", "overlaps", "broadening_per_s", "broadening_weights"):
                getattr(found, name)[self.strays] = getattr(own, name)[self.strays]
        return replace(found, strays=self.strays)

    def _amplitudes(self) -> Amplitudes:
        solution = self._plain
        if self.varies:
            solution = self._step(self._step(self._with_changes(self._phased))[0])[0]
        solution, roots = self._step(solution)
        found = np.hstack([solution.amplitudes.real, solution.amplitudes.imag])
        lowest = self._seen(self._residuals(self._plain))[:, :, :_DISTORTION_TERMS]
        distortion = np.sum(np.abs(lowest) ** 2, axis=(1, 2))
        count, basis = solution.phases.shape[1], self.basis
        ramps = basis.phase_terms[:count, :, -1] * (basis.phase_kinds[:count, None] != WANDER)
        return Amplitudes(
            (roots @ found[..., None])[..., 0],
            roots,
            distortion,
            max(2 * lowest[0].size, 1),
            solution.phases @ ramps / (2 * np.pi * basis.span_s),
            *self._broadening(solution),
            np.zeros(len(found), dtype=bool),
        )

    def _broadening(self, solution: _Solution) -> tuple[Array, Array]:
        """The δΓ for which −δΓ t a s(t) best describes each line's residual, and its 1/σ²."""
        basis = self.basis
        slopes = -basis.span_s * (basis.phase_terms[0, :, None] @ basis.pieces)[:, 0]
        slopes[:, : len(slopes)] = 0  # the first axes span the lines, whose amplitudes are free
        seen = (self._residuals(solution) @ slopes.conj().T * solution.amplitudes.conj()).real
        sizes = np.abs(solution.amplitudes) ** 2 * np.sum(np.abs(slopes) ** 2, axis=1)
        return seen / np.maximum(sizes, 1e-300), sizes * self.weights[:, None] ** 2

    @cached_property
    def _data(self) -> Array:
        return np.asarray(self.spectra @ self.basis.axes.conj())

    @cached_property
    def _plain(self) -> _Solution:
        lines, rows = self.basis.lines, len(self.spectra)
        amplitudes = self._data @ np.linalg.pinv(lines, rtol=1e-5)
        return _Solution(amplitudes, np.zeros((rows, 0)), np.zeros(0), lines[:0], np.ones(rows))

    @cached_property
    def _phased(self) -> _Solution:
        count = len(self.basis.phase_terms)
        solution = replace(
            self._plain,
            phases=np.zeros((len(self.spectra), count)),
            variances=np.full(count, _FIRST_PHASE_RAD**2),
        )
        for _ in range(_PHASE_ROUNDS):
            solution = self._step(solution)[0]
        return solution

    def _factors(self, phases: Array) -> Array:
        """exp(iφ + iδt) − 1 at the basis's nodes: (rows, F) → (rows, L, nodes)."""
        terms = self.basis.phase_terms[: phases.shape[1]]
        return np.asarray(np.expm1(1j * np.tensordot(phases, terms, 1)))

    def _shapes(self, factors: Array) -> Array:
        """(rows, L, D): each line at unit amplitude."""
        return np.asarray(
            self.basis.lines + (factors.swapaxes(0, 1) @ self.basis.pieces).swapaxes(0, 1)
        )

    def _residuals(self, solution: _Solution) -> Array:
        if not solution.phases.any():
            return np.asarray(self._data - solution.amplitudes @ self.basis.lines)
        shapes = self._shapes(self._factors(solution.phases))
        return np.asarray(self._data - np.einsum("rl,rld->rd", solution.amplitudes, shapes))

    def _step(self, start: _Solution) -> tuple[_Solution, Array]:
        """One Gauss–Newton step for every row, and roots (rows, 2L, 2L) of the a's precision.

        The phases' variances take a step too, by MacKay's rule (Neural Comput. 4, 415, 1992):
        the sum of their squares, over the number of them that the data determine.
        """
        basis, count = self.basis, len(start.variances)
        own, size = basis.lines.shape
        # The c are the same for all rows but for their scale, so they are solved for at once.
        _, sizes, axes = np.linalg.svd(np.vstack([start.changes, basis.lines[:1] * 0]))
        spreads = np.pad(sizes**2, (0, size))[:size]
        found, determined = np.zeros((2, len(self.spectra), count + 2 * own))
        roots = np.zeros((len(self.spectra), 2 * own, 2 * own))
        # A faint ridge shares the signal between lines that coincide.
        ridge = 1e-10 * np.sum(np.abs(basis.lines) ** 2) * self.weights.max() ** 2
        prior = np.append(1 / start.variances, np.full(2 * own, ridge))
        for part in chunks(len(self.spectra), size * (count + 2 * own)):
            factors = self._factors(start.phases[part])
            shapes = self._shapes(factors) if count else np.tile(basis.lines, (len(factors), 1, 1))
            turning = 1j * start.amplitudes[part, :, None] * (1 + factors)
            by_phase = (turning[:, None] * basis.phase_terms[:count]).reshape(-1, turning[0].size)
            by_phase = (by_phase @ basis.pieces.reshape(-1, size)).reshape(len(shapes), count, size)
            target = self._data[part] + np.einsum("rf,rfd->rd", start.phases[part], by_phase)
            columns = np.concatenate([by_phase, shapes, 1j * shapes, target[:, None]], axis=1)
            weights = self.weights[part, None]
            if len(start.changes):
                columns = columns @ axes.conj().T
                weights = weights / np.sqrt(1 + start.scales[part, None] * spreads)
            columns = (columns * weights[:, None]).view(float)
            gram = columns[:, :-1] @ columns.swapaxes(1, 2)
            curvature = gram[:, :, :-1] + np.diag(prior)
            covariance = np.linalg.inv(curvature)
            found[part] = (covariance @ gram[:, :, -1:])[..., 0]
            determined[part] = 1 - np.diagonal(covariance, axis1=1, axis2=2) * prior
            roots[part] = np.linalg.cholesky(curvature)[:, count:, count:].swapaxes(1, 2)
        roots[self.weights == 0] = 0
        phases, real, imaginary = np.split(found, [count, count + own], axis=1)
        alike = basis.phase_kinds[:count, None] == basis.phase_kinds[:count]
        squares, numbers = (x.sum(axis=0) @ alike for x in (phases**2, determined[:, :count]))
        variances = np.clip(squares / np.maximum(numbers, 1e-9), 1e-10, np.pi**2)
        return replace(
            start, amplitudes=real + 1j * imaginary, phases=phases, variances=variances
        ), roots

    def _seen(self, residuals: Array) -> Array:
        """(rows, L, K): the changes of shape that residuals hold, with unit noise."""
        probes = self.basis.change_probes
        seen = residuals @ probes.reshape(-1, probes.shape[-1]).conj().T * self.weights[:, None]
        return np.asarray(seen.reshape(len(seen), *probes.shape[:2]))

    def _with_changes(self, solution: _Solution) -> _Solution:
        """The solution with the c that its residuals show beyond their noise."""
        used = self.weights > 0
        seen, noise = self._seen(self._residuals(solution)), self.basis.change_noise
        samples = int(used.sum()) * seen.shape[1]
        excess = np.einsum("rlj,rlk->jk", seen, seen.conj()) / (2 * samples) - noise
        least = max(_TERM_SIGMAS / np.sqrt(samples), _TERM_SHARE)
        needed = np.diag(excess).real > least * np.diag(noise).real
        terms = 1 + int(np.flatnonzero(needed).max(initial=-1))
        variances, axes = np.linalg.eigh(excess[:terms, :terms])
        variances, axes = variances[variances > least / 2], axes[:, variances > least / 2]
        if not len(variances):
            return solution
        # Each row's own energy along those axes, in units of the mean, says how much it varies.
        energies = np.mean(np.abs(seen[..., :terms] @ axes.conj()) ** 2, axis=1) / 2
        trust = variances / (1 + variances) ** 2
        own = np.maximum((energies - 1) @ trust / (variances @ trust), 0)
        scales = (1 - _COMMON_SHARE) * own + _COMMON_SHARE
        changes = (axes * np.sqrt(variances)).T @ self.basis.change_terms[:, :terms]
        return replace(solution, changes=changes.reshape(-1, changes.shape[-1]), scales=scales)
