"""What the fit of one nucleus's groups says: their times and NOEs, and what is in doubt."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from acquisition.groups.fit import Solution
from acquisition.groups.series import Series
from nmrqpt import SIGNIFICANT_SIGMAS, Estimate
from nmrqpt.arrays import Array

# Cross-relaxation bends real recoveries by up to 2 % rms of their largest signal. A curve that
# misses by more than this has no single time.
LARGEST_MISFIT = 0.03
# A selective T1 is reported if the selective rows fix it to this share.
_SELECTIVE_ERROR = 0.2
# Radiation damping matters once it is this share of the FID's decay, and of 1/T1.
_DAMPED_FID, _DAMPED_RECOVERY = 0.15, 0.5
# A group's gain is known from rows in which it shows this share of equilibrium.
_SHOWN = 0.1
# Experiments whose T2 differ by less than this share are not worth a warning.
_T2_DIFFERS = 0.1


@dataclass(frozen=True, eq=False)
class SeriesCurves:
    """One series, in shares of equilibrium along each curve's axis. All arrays are (G, r)."""

    series: Series
    points: Array
    fitted: Array
    sigmas: Array
    thermal: Array

    @property
    def misfits(self) -> Array:
        """(G,) the rms residual beyond thermal noise, as a share of the curve's largest signal."""
        count = self.points.shape[1]
        by_noise = np.mean(self.thermal**2, axis=1) * (1 + SIGNIFICANT_SIGMAS * (2 / count) ** 0.5)
        excess = np.mean((self.points - self.fitted) ** 2, axis=1) - by_noise
        return np.asarray(
            np.sqrt(np.maximum(excess, 0)) / (np.abs(self.points).max(axis=1) + 1e-99)
        )


@dataclass(frozen=True)
class Time:
    """A relaxation time. measured: whether any series bears on it. doubt: why it is not to be used.

    series: the indices of those that measure it.
    """

    estimate: Estimate
    series: tuple[int, ...] = ()
    doubt: str = ""


MODULATED, DAMPED, MISFIT = "J-modulated", "radiation damping", "not exponential"
# Stands for a time that no row bears on. It is never shown.
_UNKNOWN = Estimate(1.0, 1e3, determined=False)


@dataclass(frozen=True, eq=False)
class Findings:
    """Groups are given by their index g."""

    solution: Solution

    @cached_property
    def curves(self) -> list[SeriesCurves]:
        """For each series. The scatter of the rows' gain is left in, and that of the phase not."""
        return [self._curves(k) for k in range(len(self.solution.curves))]

    def _curves(self, k: int) -> SeriesCurves:
        solution, model = self.solution, self.solution.model
        series, curves = model.series[k], solution.curves[k]
        gains = curves.gains + 1e-100
        turned = np.exp(1j * solution.x[model.scatter[k][:, 1]])
        axes = np.exp(-0.5j * np.angle(np.sum(curves.smooth**2, axis=1, keepdims=True)))
        fitted = (curves.smooth * axes).real
        upright = np.abs(fitted).argmax(axis=1)
        if series.role == "T1":
            upright[:] = series.times_s.argmax()
        axes = axes * np.where(np.take_along_axis(fitted, upright[:, None], 1) < 0, -1, 1)
        if series.role == "NOE":
            axes = axes[series.selected[:1]]
        points = (model.measured[:, series.rows] / (gains * turned) * axes).real
        sigmas = np.hypot(solution.sigmas[k] / np.abs(gains), solution.noise.scatter[k, 0] * points)
        thermal = model.sigmas[:, series.rows] / np.abs(gains)
        return SeriesCurves(series, points, (curves.smooth * axes).real, sigmas, thermal)

    def _rate(self, *indices: int) -> Estimate:
        """The exponential of a sum of parameters."""
        rate = float(np.exp(self.solution.x[list(indices)].sum()))
        return Estimate(
            rate, rate * self.solution.covariance[np.ix_(indices, indices)].sum() ** 0.5
        )

    def _following(self, g: int, role: str) -> list[int]:
        series = enumerate(self.solution.model.series)
        return [k for k, one in series if one.role == role and one.followed[g]]

    def _time(self, g: int, rate: Estimate, series: list[int]) -> Time:
        doubt = ""
        if any(self.damping_per_s(g, k) for k in series):
            doubt = DAMPED
        elif any(self.curves[k].misfits[g] > LARGEST_MISFIT for k in series):
            doubt = MISFIT
        time = rate.reciprocal()
        return Time(replace(time, determined=time.determined and not doubt), tuple(series), doubt)

    def nonselective_t1(self, g: int) -> Time:
        """That of recovery after pulses on all groups."""
        if not (series := self._following(g, "T1")):
            return Time(_UNKNOWN)
        return self._time(g, self._rate(self.solution.model.log_r1[g]), series)

    def selective_t1(self, g: int) -> Time | None:
        """1/ρ, if the group was selected and its own decay followed."""
        model = self.solution.model
        series = [k for k in self._following(g, "NOE") if g in model.series[k].selected]
        rate = self._rate(model.log_r1[g], model.kappa[g])
        stepped = any(np.ptp(model.series[k].times_s) for k in series)
        best = rate.sigma < _SELECTIVE_ERROR * rate.value or not self._following(g, "T1")
        return self._time(g, rate, series) if stepped and best else None

    def t2_rates(self, g: int) -> dict[int, Estimate]:
        """1/T2 from each series that follows the group; of those that fit, if any does."""
        series = self._following(g, "T2")
        sound = [k for k in series if self.curves[k].misfits[g] <= LARGEST_MISFIT]
        return {k: self._rate(self.solution.model.log_r2[k][g]) for k in sound or series}

    def t2(self, g: int) -> Time:
        """From the mean of the `t2_rates`, with their spread in its error bar if they disagree."""
        if not (rates := self.t2_rates(g)):
            modulated = any(series.modulated[g] for series in self.solution.model.series)
            return Time(_UNKNOWN, doubt=MODULATED * modulated)
        mean, chi2 = _mean(list(rates.values()))
        spread = mean.sigma * max(chi2 / max(len(rates) - 1, 1), 1) ** 0.5
        if self.t2_differs(g):
            spread = max(
                spread, np.mean([(r.value - mean.value) ** 2 for r in rates.values()]) ** 0.5
            )
        return self._time(g, Estimate(mean.value, spread), list(rates))

    def t2_differs(self, g: int) -> bool:
        """Whether two series disagree beyond their error bars, and by enough to matter."""
        rates = self.t2_rates(g).values()
        return any(
            a.value - b.value
            > max(SIGNIFICANT_SIGMAS * np.hypot(a.sigma, b.sigma), _T2_DIFFERS * a.value)
            for a in rates
            for b in rates
        )

    def cross_relaxation(self) -> Iterator[tuple[int, int, Estimate]]:
        """σ of one spin with one spin, for each pair a < b of which one was selected."""
        model, x, covariance = self.solution.model, self.solution.x, self.solution.covariance
        shown = [(np.abs(c.fitted).max(axis=1) > _SHOWN) & c.series.followed for c in self.curves]
        for a, b in np.argwhere(np.triu(model.cross >= 0, 1)).tolist():
            seen = any(
                one.followed[[a, b]].all() and (a in one.selected) != (b in one.selected)
                for one in model.series
            )
            scaled = any(both[[a, b]].all() for both in shown)
            index = model.cross[a, b]
            sigma = float(covariance[index, index] ** 0.5)
            fixed = sigma < model.unknowns.sigmas[index] / 10
            yield a, b, Estimate(float(x[index]), sigma, determined=seen and scaled and fixed)

    def pulses(self) -> tuple[Estimate, Estimate] | None:
        """The flip angle over the nominal one, and the rms spread of B1, if a series nutates."""
        model, solution = self.solution.model, self.solution
        if not any(series.role == "pulses" for series in model.series):
            return None
        flip, spread, _, low = solution.x[model.pulses]
        covariance = solution.covariance[np.ix_(model.pulses, model.pulses)]
        # A nutation at low power fixes only the product of the two factors on the field.
        fields = [
            Estimate(float(value), float(np.sqrt(slope @ covariance @ slope)))
            for value, slope in ((flip, np.eye(4)[0]), (flip * low, np.array([low, 0, 0, flip])))
        ]
        field = min(fields, key=lambda estimate: estimate.sigma)
        return field, Estimate(abs(float(spread)), float(covariance[1, 1] ** 0.5))

    def damping_per_s(self, g: int, k: int) -> float:
        """How much faster the FID decays at equilibrium than at no signal; zero if that is little.

        After a 90° pulse, radiation damping widens a line by the size of its own signal.
        """
        model, curves = self.solution.model, self.curves[k]
        followed, rows = model.signals.followed[g], curves.series.rows
        sizes = np.abs(curves.fitted[g])
        if curves.series.role != "T1" or len(rows) < 4:
            return 0.0
        # Near the null the shape is that of a difference, so the rows count as their signals do.
        design = np.column_stack([sizes, np.ones(len(rows))]) * sizes[:, None]
        widths = followed.broadening_per_s[rows] * sizes
        unmix = np.linalg.pinv(design)
        slope, left = unmix[0] @ widths, widths - design @ unmix @ widths
        sigma = np.linalg.norm(unmix[0]) * np.sqrt(left @ left / (len(rows) - 2))
        least = max(
            (SIGNIFICANT_SIGMAS + 1) * sigma,
            _DAMPED_FID * followed.decay_per_s,
            _DAMPED_RECOVERY * self._rate(model.log_r1[g]).value,
        )
        return float(slope) if slope > least else 0.0


def _mean(rates: list[Estimate]) -> tuple[Estimate, float]:
    """The weighted mean, and the χ² about it."""
    values, sigmas = np.array([(rate.value, rate.sigma) for rate in rates]).T
    mean = np.average(values, weights=sigmas**-2)
    chi2 = np.sum(((values - mean) / sigmas) ** 2)
    return Estimate(float(mean), float(np.sum(sigmas**-2) ** -0.5)), float(chi2)
