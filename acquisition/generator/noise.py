"""The noise of the line amplitudes beyond the thermal one, learnt from the fit's residuals.

Row r has the covariance Cᵣ = 1 + Σₖ θₖ uᵣₖ uᵣₖᵀ, with one known column u for each disturbance.
The variances θ ≥ 0 maximise the likelihood, by Fisher scoring (Harville, J. Am. Stat. Assoc. 72,
320, 1977). Here 1 is the line fit's own noise, and u is the v of `docs/method.md`.

Beside the disturbances there is the "floor": noise without a known cause, equal and independent in
all line amplitudes. "Wander" is the field's random change during a scan, and "drift" the slow
change of each spin's shift from row to row. The limits on all of these are empirical.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
from scipy.optimize import lsq_linear
from scipy.special import chdtri

from acquisition.generator.disturbances import MEMORIES_S, Disturbances, Exposure
from nmrqpt import SIGNIFICANCE, SIGNIFICANT_SIGMAS
from nmrqpt.arrays import Array, inverse_root

# The rms of each disturbance on the worst spectrometer that is still in working order. The verdict
# allows for no more. Public recovery curves scatter by 1 % and 0.04 rad; a working lock holds the
# field to a few hundredths of a hertz; 0.1 Hz is a shift's drift for a tenth of a kelvin or so.
_GAIN, _PHASE_RAD, _WANDER_HZ, _DRIFT_HZ = 0.02, 0.05, 0.05, 0.1
# The same for a further loss of coherence, as a share of the mean rate.
_FADING = 0.02
# The same for the weight of the tube's parts: those with a fifth less B1 are lost, or count twice.
_TILT = 5.0
# The line fit's own error bars are approximate, and may be short by this share of the variance.
_THERMAL = 0.5
# The same for what has no known cause, as a share of a line of equilibrium.
FLOOR = 0.01
# The share of the tube, in the coil's flat middle, that may still nutate as one after a short lock.
# So few rows show it that it is assumed, not learnt.
_STILL_NUTATING = 0.5
# The same under a train of pulses, and for the coherence that the last scan has left. These are
# learnt, since a real tube averages them out, but one with an even B1 and B0 would keep all.
_UNRESOLVED = 1.0
# So much is assumed of both, or the one row that shows either would pass for an outlier.
_LEAST_UNRESOLVED = 0.25
# A row is named as an outlier at this many times the χ² that one good row in a thousand data sets
# reaches, since no real noise is exactly normal. Between the two it only loses weight.
_OUTLYING = 3.0
# No more than this share of the rows is ever left out of the estimate: more would be the noise.
_MOST_TRIMMED = 0.2
# Steps of Fisher scoring in each round of the fit. The next round goes on from where they end.
_SCORING_STEPS = 4
# So many rows fix each variance to a few per cent.
_MOST_ROWS = 2000
# The array fields that `_of_rows` must leave whole.
_NOT_BY_ROW = ("variances", "floors", "orders", "gammas")

Part = TypeVar("Part", bound="Noise | NoiseModel | Disturbances | Exposure")


@dataclass(frozen=True, eq=False)
class Noise:
    """The estimated variances θ, and what they imply for each row.

    variances: (k,) of gain, phase, the two tilts (`Disturbances.tilted`, in size and in phase),
        each wander, each spin's drift, the two `_UNRESOLVED`, and last fading, a loss of coherence
        beyond R's.

    thermal: what is to be added to the line fit's own unit variance.
    floors: (1 + classes,) the variance of every amplitude, then what each class of rows adds.
    phases, phase_covariances: (rows, spins) and (rows, spins, spins), the rotations about z that
        wander and drift gave each row, as far as the row shows them.
    trust: (rows,) the factor on each row's weight; below 1 for a row that stands out.
    outliers: (rows,) those that stand out so far that they are named, and not judged.
    """

    variances: Array
    thermal: float
    floors: Array
    phases: Array
    phase_covariances: Array
    trust: Array
    outliers: Array

    @classmethod
    def at_worst(cls, rows: int, spins: int, classes: int) -> Self:
        """The noise of the worst working spectrometer, at which the estimate of θ starts."""
        hertz = [_WANDER_HZ] * len(MEMORIES_S) + [_DRIFT_HZ] * spins
        sizes = np.r_[_GAIN, _PHASE_RAD, _TILT, _TILT, 2 * np.pi * np.array(hertz)]
        sizes = np.r_[sizes, _UNRESOLVED, _UNRESOLVED, _FADING]
        return cls(
            sizes**2,
            _THERMAL,
            np.r_[FLOOR**2, np.zeros(classes)],
            np.zeros((rows, spins)),
            np.zeros((rows, spins, spins)),
            np.ones(rows),
            np.zeros(rows, dtype=bool),
        )

    @property
    def limits(self) -> Array:
        """The largest `point` of a working spectrometer."""
        worst = self.at_worst(len(self.trust), self.phases.shape[1], len(self.floors) - 1)
        return replace(worst, floors=np.full(len(self.floors), FLOOR**2)).point

    def at(self, point: Array) -> Self:
        """With another `point`."""
        count = len(self.variances)
        return replace(
            self, variances=point[:count], thermal=float(point[count]), floors=point[count + 1 :]
        )

    @property
    def point(self) -> Array:
        """All that is estimated: the variances, the thermal excess and the floors."""
        return np.asarray(np.r_[self.variances, self.thermal, self.floors])

    @property
    def jitter(self) -> tuple[float, float]:
        """The rms of each FID's relative size, and of its phase in radians."""
        return float(self.variances[0] ** 0.5), float(self.variances[1] ** 0.5)

    @property
    def limits_without_fading(self) -> Array:
        """The `limits`, for coherences that decay exactly as R says."""
        return np.where(np.arange(len(self.point)) == len(self.variances) - 1, 0, self.limits)

    def floor(self, classes: Array) -> Array:
        """(rows,) the variance without a known cause."""
        return np.asarray(self.floors[0] + self.floors[1:][classes])


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """The columns u about one fit.

    transfer: (rows, 2L, 2L) from the spins' own amplitudes to coordinates with unit thermal noise.
    line_sizes: (rows,) a line of equilibrium. classes: (rows,) labels from 0, of rows that are
    alike. ranks: (rows,) how many numbers each row measures.
    """

    disturbances: Disturbances
    transfer: Array
    line_sizes: Array
    classes: Array
    ranks: Array

    @cached_property
    def _angles(self) -> Array:
        """(rows, kinds, spins). The wander of several scans averages out; the drift does not."""
        exposure = self.disturbances.exposure
        angles = exposure.angles.copy()
        angles[:, : len(MEMORIES_S)] /= np.sqrt(exposure.scans)[:, None, None]
        return angles

    @cached_property
    def _assumed(self) -> Array:
        """(rows, 2L, 2L): the covariance that is assumed of `Disturbances.unresolved`."""
        shares = np.array([_STILL_NUTATING, _LEAST_UNRESOLVED, _LEAST_UNRESOLVED])[:, None, None]
        columns = self.transfer[:, None] @ (shares * self.disturbances.unresolved)
        return np.asarray(np.sum(columns @ columns.mT, axis=1))

    @cached_property
    def _owners(self) -> Array:
        """(k,) which of `Noise.variances` each disturbance's column has."""
        singles, size = self._rotations.stop, self.transfer.shape[1]
        return np.repeat(np.arange(singles + 3), [1] * singles + [size, size, 1])

    @property
    def _rotations(self) -> slice:
        return slice(4, 4 + self._angles.shape[1])

    def _linearised(self, noise: Noise) -> tuple[Array, Array]:
        """The columns U (rows, 2L, k + 4L): k disturbances, then 2L each for the thermal excess
        and the floor. And the corrections (rows, 2L) that `whitening` describes."""
        changes, exposure = self.disturbances, self.disturbances.exposure
        wander = self._angles[:, : len(MEMORIES_S)]
        weighted = wander * noise.variances[self._rotations][: len(MEMORIES_S), None]
        between_scans = weighted.swapaxes(1, 2) @ wander * (exposure.scans - 1)[:, None, None]
        shift, slopes = changes.rotated(noise.phases, noise.phase_covariances + between_scans)
        fading = (
            changes.dephasing
            * (exposure.free_s + exposure.refocused_s)[:, None]
            * changes.rate_per_s
        )
        columns = [
            changes.sizes_and_phases,
            slopes @ self._angles.swapaxes(1, 2),
            *changes.unresolved[:, 1:].swapaxes(0, 1),
            fading[..., None],
        ]
        thermal = np.sign(np.abs(self.transfer).sum(axis=2))[:, None] * np.eye(changes.own.shape[1])
        floor = self.line_sizes[:, None, None] * self.transfer
        columns = [self.transfer @ np.concatenate(columns, axis=2), thermal, floor]
        beyond = (shift + changes.drifted)[..., None] - slopes @ noise.phases[..., None]
        return np.concatenate(columns, axis=2), (self.transfer @ beyond)[..., 0]

    def _scales(self, noise: Noise) -> Array:
        """(rows, k + 4L): the variance of each column."""
        rows, size = self.disturbances.own.shape
        floors = np.outer(noise.floor(self.classes), np.ones(size))
        return np.hstack(
            [
                np.tile(noise.variances[self._owners], (rows, 1)),
                np.full((rows, size), noise.thermal),
                floors,
            ]
        )

    def whitening(self, noise: Noise) -> tuple[Array, Array]:
        """Whiteners W (rows, 2L, 2L) with W C Wᵀ = trust, and the corrections (rows, 2L).

        A rotation by tenths of a radian is no longer linear in its angle. The corrections are the
        part beyond first order and the effect of the measured drift, and are to be taken from the
        coordinates.
        """
        columns, corrections = self._linearised(noise)
        whiteners = _whiteners(columns, self._scales(noise), self._assumed)
        return whiteners * np.sqrt(noise.trust)[:, None, None], corrections

    def learnt(
        self, noise: Noise, residuals: Array, inflation: float, upper: Array | float = np.inf
    ) -> tuple[Noise, float]:
        """The noise that `residuals` (rows, 2L) show, and the gain in 2 log L over `noise`.

        The gain is the quadratic estimate ΔθᵀFΔθ, with F the Fisher matrix of θ.

        inflation: measurements over degrees of freedom, for the noise that the fit has absorbed.
        upper: limits on `Noise.point`.
        """
        upper = np.full(noise.point.shape, upper)
        # The line fit is never further off than this. A larger misfit belongs to the floor.
        upper[len(noise.variances)] = min(upper[len(noise.variances)], _THERMAL)
        noise = noise.at(np.minimum(noise.point, upper))
        # The χ² that any sound row exceeds in one data set of a thousand (Bonferroni).
        limits = chdtri(np.maximum(self.ranks, 1), SIGNIFICANCE / len(self.ranks))
        rows = np.random.default_rng(0).permutation(np.flatnonzero(self.ranks > 0))[:_MOST_ROWS]
        few, sample, fisher = _of_rows(self, rows), _of_rows(noise, rows), np.zeros(0)
        for _ in range(_SCORING_STEPS):
            sample, columns, left = few._posterior(sample, residuals[rows], limits[rows])
            excess = np.sum(left**2, axis=(1, 2)) / limits[rows]
            kept = np.flatnonzero(excess <= max(np.quantile(excess, 1 - _MOST_TRIMMED), 1))
            transposed = columns[kept].swapaxes(1, 2)
            seen = (transposed @ left[kept])[..., 0] * inflation**0.5
            sample, fisher = few._scored(sample, seen, transposed @ columns[kept], kept, upper)
        change = sample.point - noise.point
        phases, covariances = noise.phases.copy(), noise.phase_covariances.copy()
        phases[rows], covariances[rows] = sample.phases, sample.phase_covariances
        noise = replace(noise.at(sample.point), phases=phases, phase_covariances=covariances)
        noise, _, left = self._posterior(noise, residuals, limits)
        excess = np.sum(left**2, axis=(1, 2)) / limits
        outliers = excess > _OUTLYING
        # A row beyond its limit is weighted down until its χ² is that limit; an outlier further,
        # until its χ² is its rank, as if its misfit were its own noise.
        trust = np.where(outliers, self.ranks / limits, 1) / np.maximum(excess, 1)
        return replace(noise, trust=trust, outliers=outliers), float(change @ fisher @ change)

    def _posterior(
        self, noise: Noise, residuals: Array, limits: Array
    ) -> tuple[Noise, Array, Array]:
        """The noise with each row's rotations, whose mean is Θ UᵀC⁻¹r and whose covariance is
        Θ − Θ UᵀC⁻¹U Θ; then the whitened columns, and the whitened residuals (rows, 2L, 1)."""
        columns, corrections = self._linearised(noise)
        whiteners = _whiteners(columns, self._scales(noise), self._assumed)
        columns, left = whiteners @ columns, whiteners @ (residuals - corrections)[..., None]
        turning, variances = columns[..., self._rotations], noise.variances[self._rotations]
        sound = np.sum(left**2, axis=(1, 2)) < _OUTLYING * limits
        means = (left.swapaxes(1, 2) @ turning * variances * sound[:, None, None]) @ self._angles
        gram = turning.swapaxes(1, 2) @ turning
        covariances = np.diag(variances) - np.outer(variances, variances) * gram
        covariances = self._angles.swapaxes(1, 2) @ covariances @ self._angles
        return replace(noise, phases=means[:, 0], phase_covariances=covariances), columns, left

    def _scored(
        self, noise: Noise, seen: Array, gram: Array, rows: Array, upper: Array
    ) -> tuple[Noise, Array]:
        """One step of Fisher scoring, and the Fisher matrix of `Noise.point`.

        With a = UᵀC⁻¹r and B = UᵀC⁻¹U, the score of θₖ is ½ Σ (aₖ² − Bₖₖ) and the Fisher matrix is
        Fₖₗ = ½ Σ Bₖₗ², summed over the m rows and over the columns that share a variance. The step
        solves F θ' = F θ + score within 0 ≤ θ' ≤ upper.

        seen: (m, k + 4L), UᵀC⁻¹r. gram: (m, k + 4L, k + 4L), UᵀC⁻¹U.
        """
        count, size = len(noise.variances), self.transfer.shape[1]
        loadings = np.zeros((len(rows), seen.shape[1], len(noise.point)))
        loadings[:, np.arange(len(self._owners)), self._owners] = 1
        loadings[:, len(self._owners) : -size, count] = loadings[:, -size:, count + 1] = 1
        loadings[np.arange(len(rows)), -size:, count + 2 + self.classes[rows]] = 1
        flat = loadings.reshape(-1, loadings.shape[2])
        score = (seen**2 - np.diagonal(gram, axis1=1, axis2=2)).ravel() @ flat / 2
        fisher = flat.T @ (gram**2 @ loadings).reshape(flat.shape) / 2
        target = fisher @ noise.point + score
        # A class gets a floor of its own only if it scatters significantly more than the rest. One
        # of few rows would otherwise take its chance scatter for a floor.
        kept = np.arange(len(target)) < count + 2
        excess = target - fisher @ _bounded(fisher, target, np.where(kept, upper, 0))
        kept |= excess > SIGNIFICANT_SIGMAS * np.sqrt(np.diag(fisher))
        return noise.at(_bounded(fisher, target, np.where(kept, upper, 0))), fisher


def _of_rows(whole: Part, rows: Array) -> Part:
    """A copy with only some rows of each array that has one entry for each row."""
    changes: dict[str, Any] = {}
    for name in (entry.name for entry in fields(whole)):
        value = getattr(whole, name)
        if isinstance(value, Disturbances | Exposure):
            changes[name] = _of_rows(value, rows)
        elif isinstance(value, np.ndarray) and name not in _NOT_BY_ROW:
            changes[name] = value[rows]
    return replace(whole, **changes)


def _whiteners(columns: Array, scales: Array, assumed: Array) -> Array:
    """(rows, 2L, 2L) W with W C Wᵀ = 1, for C = 1 + U diag(scales) Uᵀ + `assumed`."""
    covariances = (columns * scales[:, None]) @ columns.swapaxes(1, 2) + assumed
    # The share keeps the unit noise above the rounding error of a huge disturbance.
    least = 1 + 1e-13 * np.trace(covariances, axis1=1, axis2=2)[:, None, None]
    return np.linalg.inv(np.linalg.cholesky(covariances + least * np.eye(columns.shape[1])))


def _bounded(fisher: Array, target: Array, upper: Array) -> Array:
    """The θ from 0 to `upper` with the least θᵀFθ − 2 targetᵀθ; zero where F is blind."""
    free = (upper > 0) & (np.diag(fisher) > 1e-12)
    scale = np.sqrt(np.diag(fisher)[free])
    # The ridge shares a variance between disturbances that look alike.
    scaled = fisher[np.ix_(free, free)] / np.outer(scale, scale) + 1e-6 * np.eye(len(scale))
    root, bounds = inverse_root(scaled), (0 * scale, upper[free] * scale)
    found = np.zeros(len(target))
    best = lsq_linear(root @ scaled, root @ (target[free] / scale), bounds, method="bvls")
    found[free] = np.maximum(best.x, 0) / scale
    return found
