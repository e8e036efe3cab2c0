"""One region's relaxation time, its error bar, and the reasons not to trust it."""

from dataclasses import dataclass, replace

import numpy as np

from acquisition.common.errors import Notice
from acquisition.series.exponential import Exponential, Rival, double, fit_exponential, stretched
from acquisition.series.measure import Intensities, Measurement
from acquisition.series.series import Series
from nmrqpt.arrays import Array

# The longest delay, in relaxation times. A recovery needs more, since its end is unknown too.
_SPAN = {"T1": 1.5, "T2": 1.0}
_SLIGHT = 0.03
_LARGEST_BIAS = 0.1
_LARGEST_SIGMA = 0.2
_LARGEST_SCATTER = 0.025  # of the change in the signal
_LARGEST_TWIST_DEG = 30.0
_LEAST_RECOVERY = 0.2

REMEDIES = {
    "no-signal": "Check the region, the list and the pulses, or acquire more scans.",
    "not-exponential": "Look at the plot. Narrow the region if it holds several lines, and leave "
    "out a bad row with --skip-row; otherwise no single time describes this line.",
    "not-inverted": "The pulse may have missed it. Such a change may be an NOE or a neighbour's "
    "tail; check the pulse and the shortest delay.",
    "phase-varies": "This is usually J modulation: shorten the echo delay, or use a singlet.",
    "delays-too-short": "Add longer delays, up to five times the relaxation time.",
    "delays-too-long": "Add delays below and around the relaxation time.",
    "too-few-delays": "Acquire at least six different delays.",
    "imprecise": "Acquire more scans, or more delays around the relaxation time.",
    "overlap": "Try heights, a smaller --lb, or a line of the same spin that stands free.",
    "shape-changes": "Narrow the region if it holds several lines; if the line's width changes "
    "between rows, use --areas.",
}


@dataclass(frozen=True, eq=False)
class Curve:
    """values: (M,) heights or areas with standard deviation `noise`, the largest being 1.

    sigma_s: the fit's error together with the systematic ones.
    """

    values: Array
    noise: float
    fit: Exponential
    sigma_s: float
    flags: tuple[Notice, ...]

    @property
    def meaningless(self) -> bool:
        """Whether the fitted time is not even a hint."""
        void = any(flag.code in ("no-signal", "echo-delay-unknown") for flag in self.flags)
        return void or self.fit.sigma_s > 0.5 * self.fit.time_s


def fit_curve(series: Series, measured: Measurement, areas: bool) -> Curve:
    """The curve of a region's areas or heights.

    A baseline is itself an estimate, and TopSpin's heights have none taken off. So where it
    would not change T significantly, it stays in the heights and widens the error bar instead.
    """
    if areas:
        return _judge(series, measured.areas, measured.far_areas, areas=True)
    corrected = _judge(series, measured.heights, measured.areas)
    if corrected.flags:
        return corrected
    bare = _judge(series, measured.bare_heights, measured.areas)
    change_s = abs(bare.fit.time_s - corrected.fit.time_s)
    if bare.flags or change_s > min(2 * bare.fit.sigma_s, _SLIGHT * bare.fit.time_s):
        return corrected
    return replace(bare, sigma_s=float(np.hypot(bare.sigma_s, change_s)))


def _judge(series: Series, measured: Intensities, other: Intensities, areas: bool = False) -> Curve:
    """Fit and judge `measured`. `other` is a second opinion, and always holds areas."""
    scale = max(float(np.abs(measured.values.real).max()), measured.noise)
    values, noise = measured.values.real / scale, measured.noise / scale

    def refit(again: Array, its_noise: float = measured.noise) -> Exponential:
        return fit_exponential(series.times_s, again / scale, its_noise / scale, series.recovers)

    fit = refit(measured.values.real)
    change = values - values.mean() if series.recovers else values
    if change @ change < (len(values) + 8 * np.sqrt(len(values))) * noise**2:
        silent = _flag("no-signal", "Nothing here changes by more than the noise.")
        return Curve(values, noise, fit, fit.sigma_s, (silent,))

    flags = [series.doubt, None if series.recovers else _twist(measured, series.times_s)]
    flags.append(_shape(series, values, fit) or _coverage(series, fit))
    if series.recovers and not any(flags) and np.ptp(values) < _LEAST_RECOVERY:
        flags.append(_flag("not-inverted", f"The line changes by only {np.ptp(values):.0%}."))

    # Systematic errors show as the change in T when the measurement is made another way.
    leak = refit(measured.values.real - measured.leak).time_s / fit.time_s - 1
    twist = 0.0
    if not series.recovers:
        twist = refit(_untwisted(measured, series.times_s)).time_s / fit.time_s - 1
    second = refit(other.values.real - other.leak, other.noise)
    gap_s = abs(second.time_s - fit.time_s * (1 + leak))
    gap = np.sqrt(max(gap_s**2 - (2 * second.sigma_s) ** 2, 0)) / fit.time_s
    # Between heights and areas, the truth may lie with either.
    systematic = np.linalg.norm([leak, twist, gap if areas else gap / 2])
    sigma_s = float(np.hypot(fit.sigma_s, systematic * fit.time_s))

    if not any(flags):
        if (bias := max(abs(leak), gap * areas)) > _LARGEST_BIAS:
            cause = f"Other lines or a curved baseline may change the time by {bias:.0%}."
            flags.append(_flag("overlap", cause))
        elif gap > _LARGEST_BIAS:
            cause = f"Heights give {fit.time_s:.3g} s but areas {second.time_s:.3g} s."
            flags.append(_flag("shape-changes", cause))
        elif sigma_s > _LARGEST_SIGMA * fit.time_s:
            flags.append(
                _flag("imprecise", f"The error is {sigma_s / fit.time_s:.0%} of the time.")
            )
    return Curve(values, noise, fit, sigma_s, tuple(flag for flag in flags if flag))


def _flag(code: str, cause: str) -> Notice:
    return Notice(code, cause, REMEDIES[code])


def _shape(series: Series, values: Array, fit: Exponential) -> Notice | None:
    """A departure from one exponential must be both beyond the noise and large enough to matter."""
    if fit.noise_p > 0.01:
        return None
    times_s, recovers = series.times_s, series.recovers
    two = double(times_s, values, fit, recovers)
    if two and two.p < 0.01:
        minor = np.abs(two.amplitudes).min() / np.abs(two.amplitudes).sum()
        fast, slow = np.sort(two.parameters)
        if two.amplitudes.prod() > 0 and minor > 0.08 and _slowing(two, fit, times_s) > 1.5:
            late = f"{slow:.2g} s" if slow < 3 * times_s.max() else "a constant"
            return _flag("not-exponential", f"Two components fit better: {fast:.2g} s and {late}.")
    scatter = fit.scatter / (np.ptp(values) if recovers else 1.0)
    if scatter > _LARGEST_SCATTER and fit.noise_p < 1e-3:
        worst = series.rows[np.argmax(np.abs(fit.residuals))]
        cause = f"The points miss the curve by {scatter:.0%} of its range, row {worst} the most."
        return _flag("not-exponential", cause)
    bent = stretched(times_s, values, fit, recovers)
    if bent and bent.p < 0.01 and abs(np.log(bent.parameters[1])) > 0.15:
        cause = f"exp(−(t/T)^β) fits better, with β = {bent.parameters[1]:.2f}."
        return _flag("not-exponential", cause)
    return None


def _slowing(two: Rival, fit: Exponential, times_s: Array) -> float:
    """The rate at the first delay over the rate 2T later, or at the last delay if sooner."""
    window_s = min(np.ptp(times_s), 2 * fit.time_s)
    shares = np.abs(two.amplitudes) * np.exp(-np.outer([0, window_s], 1 / two.parameters))
    early, late = (shares @ (1 / two.parameters) + 1e-300) / (shares.sum(axis=1) + 1e-300)
    return float(early / late)


def _coverage(series: Series, fit: Exponential) -> Notice | None:
    delays_s = np.unique(series.times_s)
    name, relative = series.quantity, delays_s / fit.time_s
    if relative[-1] < _SPAN[name]:
        cause = f"The longest delay, {delays_s[-1]:.3g} s, is below {_SPAN[name]:g} × {name}."
        return _flag("delays-too-short", cause)
    later = relative[1:] - relative[0]
    if relative[0] > 2 or not np.any((later > 0.1) & (later < 3)):
        return _flag("delays-too-long", "The delays miss the part in which the signal changes.")
    if len(delays_s) < 4 + series.recovers:
        cause = f"{len(delays_s)} delays cannot show whether the curve is one exponential."
        return _flag("too-few-delays", cause)
    return None


def _from_first_echo(measured: Intensities, times_s: Array) -> Array:
    return np.asarray(measured.values * np.exp(-1j * np.angle(measured.values[times_s.argmin()])))


def _twist(measured: Intensities, times_s: Array) -> Notice | None:
    echoes = _from_first_echo(measured, times_s)
    strong = np.abs(echoes) > max(10 * measured.noise, 0.15 * np.abs(echoes).max())
    twist_deg = np.abs(np.angle(echoes[strong], deg=True)).max(initial=0)
    if twist_deg > _LARGEST_TWIST_DEG:
        return _flag("phase-varies", f"The phase turns by {twist_deg:.0f}° along the echo train.")
    return None


def _untwisted(measured: Intensities, times_s: Array) -> Array:
    """The magnitude of each echo, less the share that noise has in it."""
    echoes = _from_first_echo(measured, times_s)
    twisted = np.maximum(echoes.imag**2 - (3 * measured.noise) ** 2, 0)
    return np.asarray(np.copysign(np.sqrt(echoes.real**2 + twisted), echoes.real))
