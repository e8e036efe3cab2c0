"""One region's relaxation time, its error bar, and the reasons not to trust it."""

from dataclasses import dataclass, replace

import numpy as np

from acquisition.common.errors import Notice
from acquisition.common.exponential import Exponential, fit_exponential
from acquisition.series.measure import Intensities, Measurement
from acquisition.series.series import Series
from acquisition.series.statistics import (
    SIGNIFICANCE,
    Alternative,
    double,
    p_value,
    stretched,
    time_sigma_s,
)
from nmrqpt.arrays import Array

# Beyond these shares of T a number would mislead more than it informs.
_LARGEST_BIAS = 0.1
_LARGEST_SIGMA = 0.2
_USELESS_SIGMA = 0.5
# Delays that end early cannot show a second component, so σ/T must be the smaller the earlier they
# end: (last delay/T, largest σ/T). A recovery is held tighter, since its end is unknown too.
_RECOVERY_SPANS = ((1.0, 0.01), (1.5, _LARGEST_SIGMA))
_DECAY_SPANS = ((0.5, 0.03), (1.0, _LARGEST_SIGMA))
# Heights and areas of clean real lines differ by about this share of T.
_SLIGHT = 0.03
# Of the curve's range. Trustworthy real lines scatter by up to 2 %.
_LARGEST_SCATTER = 0.025
# A second component matters from this share of the signal, if the rate then falls by this factor.
# A lesser one, or a |ln β| below the last, changes T by less than the largest bias.
_LEAST_COMPONENT, _LEAST_SLOWING, _LEAST_STRETCH = 0.08, 1.5, 0.15
# cos 30° = 0.87, so from here the in-phase part of an echo is short by more than the largest bias.
_LARGEST_TWIST_DEG = 30.0
# An NOE or a neighbour's tail changes a line by less; inversion or saturation by 100 % or more.
_LEAST_RECOVERY = 0.2
# Noise alone exceeds χ² = M + 8√M less than once in a thousand curves, for any M from 3 up.
_SIGNAL_MARGIN = 8.0
# Shims and neighbours change the width of a real line by up to 15 % between rows.
_LEAST_NARROWING = 0.2
# Of the largest signal. Nearer the null, the width of a real line is mostly its baseline's.
_CLEAR_OF_NULL = 0.2

REMEDIES = {
    "no-signal": "Check the region, the list and the pulses, or acquire more scans.",
    "not-exponential": "Look at the plot. Narrow the region if it holds several lines, and leave "
    "out bad rows with --skip-row; otherwise no single time describes this line.",
    "not-inverted": "The pulse may have missed it. Such a change may be an NOE or a neighbour's "
    "tail; check the pulse and the shortest delay.",
    "phase-varies": "With echoes this is usually J modulation: shorten the echo delay, or use a "
    "singlet. With a spin lock, move the carrier onto the line.",
    "delays-too-short": "Add longer delays, up to five times the relaxation time.",
    "delays-too-long": "Add delays below and around the relaxation time.",
    "too-few-delays": "Acquire at least six different delays.",
    "imprecise": "Acquire more scans, or more delays around the relaxation time.",
    "overlap": "Try heights, a smaller --lb, or a line of the same spin that stands free.",
    "radiation-damping": "Damping also speeds up the recovery. Detune the probe or dilute the "
    "sample, and keep a weak gradient on during the delay.",
    "recycle-delay-differs": "Leave out the rows with another D1 by --skip-row, or wait five "
    "times T1 between scans.",
    "shape-changes": "Narrow the region if it holds several lines; if the line's width changes "
    "between rows, use --areas.",
}


@dataclass(frozen=True, eq=False)
class RegionFit:
    """values: (M,) heights or areas with standard deviation `noise`, the largest being 1.

    fit_sigma_s: the error of the fitted time from noise and scatter.
    sigma_s: that together with the systematic errors.
    """

    values: Array
    noise: float
    fit: Exponential
    fit_sigma_s: float
    sigma_s: float
    flags: tuple[Notice, ...]

    @property
    def meaningless(self) -> bool:
        """Whether the fitted time is not even a hint."""
        void = any(flag.code in ("no-signal", "echo-delay-unknown") for flag in self.flags)
        return void or self.fit_sigma_s > _USELESS_SIGMA * self.fit.time_s


def fit_curve(series: Series, measured: Measurement, areas: bool) -> RegionFit:
    """The curve of a region's areas or heights.

    A baseline is itself an estimate, and TopSpin's heights have none taken off. So where it
    would not change T significantly, it stays in the heights and widens the error bar instead.
    """
    if areas:
        corrected = _judge(series, measured.areas, measured.far_areas, areas=True)
    else:
        corrected = _judge(series, measured.heights, measured.areas)
    if series.recovers and not corrected.meaningless and (damping := _radiation_damping(measured)):
        return replace(corrected, flags=(damping, *corrected.flags))
    if areas or corrected.flags:
        return corrected
    bare = _judge(series, measured.bare_heights, measured.areas)
    change_s = abs(bare.fit.time_s - corrected.fit.time_s)
    if bare.flags or change_s > min(2 * bare.fit_sigma_s, _SLIGHT * bare.fit.time_s):
        return corrected
    return replace(bare, sigma_s=float(np.hypot(bare.sigma_s, change_s)))


def _radiation_damping(measured: Measurement) -> Notice | None:
    """The flag for a line that is the wider the larger its signal, on both sides of the null.

    Area over height is a width. A baseline or a second line, with any T1, makes it smaller on one
    side of the null and larger on the other.
    """
    heights, areas = measured.heights.values.real, measured.areas.values.real
    narrowing = []
    for sign in (1, -1):
        rows = np.flatnonzero(sign * heights > _CLEAR_OF_NULL * np.abs(heights).max())
        if len(rows) < 2 or np.any(sign * areas[rows] <= 0):
            return None
        weak, strong = rows[np.argsort(sign * heights[rows])[[0, -1]]]
        ratio = areas[weak] / heights[weak] / (areas[strong] / heights[strong])
        noise = np.hypot(measured.areas.noise / areas[weak], measured.heights.noise / heights[weak])
        narrowing.append(1 - ratio - 3 * np.sqrt(2) * noise)
    if min(narrowing) <= 0 or max(narrowing) < _LEAST_NARROWING:
        return None
    cause = "The line broadens with its own signal, a sign of radiation damping."
    return _flag("radiation-damping", cause)


def with_flanks(series: Series, curve: RegionFit, heights: Array, noise: float) -> RegionFit:
    """Allow for a neighbour along an indirect axis. heights: (3, M), the top and either flank.

    A peak that stands free relaxes alike at all three. Half of the largest significant
    difference enters the error bar.
    """
    fits = [fit_exponential(series.times_s, values, series.recovers) for values in heights]
    # Only the noise counts, since a change of gain moves all three alike.
    sigma_s = noise * max(float(np.linalg.norm(fit.gradient)) for fit in fits)
    gap_s = _beyond_noise(float(np.ptp([fit.time_s for fit in fits])), np.sqrt(2) * sigma_s)
    flags = curve.flags
    if not flags and (gap := gap_s / curve.fit.time_s) > _LARGEST_BIAS:
        cause = f"The time changes by {gap:.0%} across the peak, along the indirect axis."
        flags = (_flag("overlap", cause),)
    return replace(curve, sigma_s=float(np.hypot(curve.sigma_s, gap_s / 2)), flags=flags)


def _beyond_noise(difference_s: float, sigma_s: float) -> float:
    """What is left of a difference when 2σ is taken off in quadrature."""
    return float(np.sqrt(max(difference_s**2 - (2 * sigma_s) ** 2, 0)))


def _judge(
    series: Series, measured: Intensities, other: Intensities, areas: bool = False
) -> RegionFit:
    """Fit and judge `measured`. `other` is a second opinion, and always holds areas."""
    scale = max(float(np.abs(measured.values.real).max()), measured.noise)
    values, noise = measured.values.real / scale, measured.noise / scale

    times_s = series.times_s

    def refit(again: Array) -> Exponential:
        return fit_exponential(times_s, again / scale, series.recovers)

    fit = refit(measured.values.real)
    short = times_s.max() < _spans(series)[0, -1] * fit.time_s
    fit_sigma_s = time_sigma_s(fit, values, noise, extrapolated=short)
    change = values - values.mean() if series.recovers else values
    if change @ change < (len(values) + _SIGNAL_MARGIN * np.sqrt(len(values))) * noise**2:
        silent = _flag("no-signal", "Nothing here changes by more than the noise.")
        return RegionFit(values, noise, fit, fit_sigma_s, fit_sigma_s, (silent,))

    # Systematic errors show as the change in T when the measurement is made another way.
    leak = refit(measured.values.real - measured.leak).time_s / fit.time_s - 1
    twist = unrested = 0.0
    if not series.recovers:
        twist = refit(_untwisted(measured, times_s)).time_s / fit.time_s - 1
    elif np.ptp(series.rests_s):
        unrested = refit(scale * (values + _unrecovered(series, fit))).time_s / fit.time_s - 1
    second = refit(other_values := other.values.real - other.leak)
    second_sigma_s = time_sigma_s(second, other_values / scale, other.noise / scale)
    gap = _beyond_noise(second.time_s - fit.time_s * (1 + leak), second_sigma_s) / fit.time_s
    # Between heights and areas, the truth may lie with either.
    systematic = np.linalg.norm([leak, twist, unrested, gap if areas else gap / 2])
    sigma_s = float(np.hypot(fit_sigma_s, systematic * fit.time_s))

    flags = [series.doubt, None if series.recovers else _twist(measured, times_s)]
    if abs(unrested) > _SLIGHT:
        waits = (
            f"The spins recover for {series.rests_s.min():.3g} to {series.rests_s.max():.3g} s "
            f"between scans, which changes T1 by about {abs(unrested):.0%}."
        )
        flags.append(_flag("recycle-delay-differs", waits))
    if cause := departure(times_s, values, noise, fit, series.recovers):
        worst = series.rows[np.argmax(np.abs(fit.residuals))]
        flags.append(_flag("not-exponential", f"{cause}; {series.noun} {worst} is furthest off."))
    else:
        flags.append(_coverage(series, fit, sigma_s, short))
    if not any(flags):
        if series.recovers and np.ptp(values) < _LEAST_RECOVERY:
            flags.append(_flag("not-inverted", f"The line changes by only {np.ptp(values):.0%}."))
        elif (bias := max(abs(leak), gap if areas else 0.0)) > _LARGEST_BIAS:
            cause = f"Other lines or a curved baseline may change the time by {bias:.0%}."
            flags.append(_flag("overlap", cause))
        elif gap > _LARGEST_BIAS:
            cause = f"Heights give {fit.time_s:.3g} s but areas {second.time_s:.3g} s."
            flags.append(_flag("shape-changes", cause))
        elif sigma_s > _LARGEST_SIGMA * fit.time_s:
            cause = f"The error is {sigma_s / fit.time_s:.0%} of the time."
            flags.append(_flag("imprecise", cause))
    return RegionFit(values, noise, fit, fit_sigma_s, sigma_s, tuple(filter(None, flags)))


def _unrecovered(series: Series, fit: Exponential) -> Array:
    """(M,) what a full recovery between scans would add: M(0) exp(−(recycle time + t)/T1).

    With equal recycle times that only changes the curve's amplitude.
    """
    waits_s = series.rests_s + series.times_s
    return np.asarray((fit.level + fit.amplitude) * np.exp((fit.start_s - waits_s) / fit.time_s))


def _flag(code: str, cause: str) -> Notice:
    return Notice(code, cause, REMEDIES[code])


def departure(
    times_s: Array, values: Array, noise: float, fit: Exponential, recovers: bool
) -> str | None:
    """How (M,) values depart from their fit, if that is significant and large enough to matter."""
    if p_value(fit, noise) > SIGNIFICANCE:
        return None
    two = double(times_s, values, fit, recovers)
    if two and two.p_value < SIGNIFICANCE and two.amplitudes.prod() > 0:
        minor = np.abs(two.amplitudes).min() / np.abs(two.amplitudes).sum()
        if minor > _LEAST_COMPONENT and _slowing(two, fit, times_s) > _LEAST_SLOWING:
            fast, slow = np.sort(two.parameters)
            late = f"{slow:.2g} s" if slow < 3 * times_s.max() else "a constant"
            return f"Two components fit better, {fast:.2g} s and {late}"
    scatter = fit.scatter / (np.ptp(values) if recovers else np.abs(values).max())
    # The noise of a weak line is above this limit anyway, so here significance alone decides.
    if scatter > _LARGEST_SCATTER and p_value(fit, noise) < SIGNIFICANCE / 10:
        return f"The points miss the curve by {scatter:.0%} of its range"
    bent = stretched(times_s, values, fit, recovers)
    if bent and bent.p_value < SIGNIFICANCE and abs(np.log(bent.parameters[1])) > _LEAST_STRETCH:
        return f"exp(−(t/T)^β) fits better, with β = {bent.parameters[1]:.2f}"
    return None


def _slowing(two: Alternative, fit: Exponential, times_s: Array) -> float:
    """The rate at the first delay over the rate 2T later, or at the last delay if sooner."""
    window_s = min(np.ptp(times_s), 2 * fit.time_s)
    shares = np.abs(two.amplitudes) * np.exp(-np.outer([0, window_s], 1 / two.parameters))
    early, late = (shares @ (1 / two.parameters) + 1e-300) / (shares.sum(axis=1) + 1e-300)
    return float(early / late)


def _spans(series: Series) -> Array:
    return np.transpose(_RECOVERY_SPANS if series.recovers else _DECAY_SPANS)


def _coverage(series: Series, fit: Exponential, sigma_s: float, short: bool) -> Notice | None:
    """Whether the delays can fix T, and show that the curve is one exponential."""
    delays_s = np.unique(series.times_s)
    relative, error = delays_s / fit.time_s, sigma_s / fit.time_s
    if short and error > np.interp(relative[-1], *_spans(series)):
        cause = (
            f"The delays end at {delays_s[-1]:.3g} s, or {relative[-1]:.2g} × {series.quantity}, "
            f"and leave it uncertain by {error:.1%}."
        )
        return _flag("delays-too-short", cause)
    # Between 0.1 T and 3 T after the first delay lies 85 % of the change.
    later = relative[1:] - relative[0]
    if relative[0] > 2 or not (short or np.any((later > 0.1) & (later < 3))):
        return _flag("delays-too-long", "The delays miss the part in which the signal changes.")
    if len(delays_s) < (5 if series.recovers else 4):
        cause = f"{len(delays_s)} delays cannot show whether the curve is one exponential."
        return _flag("too-few-delays", cause)
    return None


def _from_first_echo(measured: Intensities, times_s: Array) -> Array:
    return np.asarray(measured.values * np.exp(-1j * np.angle(measured.values[times_s.argmin()])))


def _twist(measured: Intensities, times_s: Array) -> Notice | None:
    """The flag for echoes whose phase changes along the train."""
    echoes = _from_first_echo(measured, times_s)
    # Noise turns an echo of 10σ by 6°, and what overlaps a line may turn the last 15 % of it.
    strong = np.abs(echoes) > max(10 * measured.noise, 0.15 * np.abs(echoes).max())
    twist_deg = np.abs(np.angle(echoes[strong], deg=True)).max(initial=0)
    if twist_deg > _LARGEST_TWIST_DEG:
        return _flag("phase-varies", f"The phase turns by {twist_deg:.0f}° from row to row.")
    return None


def _untwisted(measured: Intensities, times_s: Array) -> Array:
    """The magnitude of each echo, less the share that noise has in it."""
    echoes = _from_first_echo(measured, times_s)
    twisted = np.maximum(echoes.imag**2 - (3 * measured.noise) ** 2, 0)
    return np.asarray(np.copysign(np.sqrt(echoes.real**2 + twisted), echoes.real))
