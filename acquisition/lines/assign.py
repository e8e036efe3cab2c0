"""Which peaks are ours: the offsets and couplings near the first guess that explain them.

Many random starts are moved onto the peaks, and ranked by a χ² of the lines' positions and heights
plus the distance from the guess. The result only starts the line fit. The constants are empirical
unless a derivation is given, and a "resolution" is `Peaks.resolution_hz`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from acquisition.common.errors import InputError
from acquisition.lines.peaks import Peaks
from acquisition.physics.spins import Lines, SpinSystem
from nmrqpt.arrays import Array

# The error of a typed shift, and the least that is assumed at a low Larmor frequency.
SHIFT_SIGMA_PPM, _LEAST_SHIFT_SIGMA_HZ = 0.02, 2.0
# The error of a typed coupling, as a share of it, and the least that is assumed.
_COUPLING_SIGMA_SHARE, _LEAST_COUPLING_SIGMA_HZ = 0.15, 0.7
# An assignment that moves an offset or a coupling by more of those σ is refused.
_FARTHEST_SIGMAS = 4.5
# Solvents' shifts, and so unreferenced scales, differ by up to this.
REFERENCING_PPM = 0.3
# Poor shims can give one line maxima this far apart.
SHOULDER_HZ = 1.5
# And the worst that anyone would acquire with, this far.
_WORST_SHIMS_HZ = 6.0
# Below this share of another's height, lines are an impurity or a satellite beside it.
_TRACE = 0.1
# The parts of a multiplet relax alike to a few per cent, and overlap doubles that.
_ALIKE = 0.15
# The search has 6 · 8ⁿ starts for n spins, scattered by this share of the guess's σ.
_STARTS, _STARTS_PER_SPIN, _START_SCATTER = 6, 8, 0.6
# So many of the best are refined with the exact H, which is too slow for all.
_FINALISTS = 24
# Costs are χ²: of a line that a neighbour hides, of one that is not there, and the lead that
# the best assignment needs over the next (a likelihood ratio of e²).
_HIDDEN, _ABSENT, _LEAD = 6.0, 40.0, 4.0
# A line whose intensity, its matrix element squared, is below this need not be found.
_FAINT = 0.05
# In resolutions: how far a peak attracts a line, step by step.
_REACHES = (3.0, 2.0, 1.0, 1.0)
# The logarithm of the height at which a line must have a foreign one under it.
_TOO_HIGH = 0.4
# The σ of a line's log(height/predicted height); and the shortfall, a factor of 2, at which a
# misplaced line counts as absent.
_LOG_HEIGHT_SIGMA, _TOO_LOW = 0.3, 0.7
# In resolutions: the σ of a peak's position, for a line alone and for one that has a neighbour
# within `_CROWDED`, which shifts the maximum.
_POSITION_SIGMA, _CROWDED_POSITION_SIGMA, _CROWDED = 0.12, 0.5, 1.2
# A line adds exp(−2.5 x²) of its height x resolutions away: a Gaussian about one resolution wide.
_PEAK_STEEPNESS = 2.5
# In resolutions: a peak farther than the first from a line is not its maximum, and a line with no
# peak within the second is absent.
_SAME_PEAK, _NO_PEAK = 0.7, 3


@dataclass(frozen=True, eq=False)
class _Assignment:
    values_hz: Array
    frequencies_hz: Array
    cost: float
    absent: Array


def guess_sigmas(system: SpinSystem, mhz: float) -> Array:
    """How far a user's first guess of each offset and coupling may be off, in Hz."""
    sigmas = np.maximum(_COUPLING_SIGMA_SHARE * np.abs(system.values_hz), _LEAST_COUPLING_SIGMA_HZ)
    sigmas[: len(system)] = max(SHIFT_SIGMA_PPM * mhz, _LEAST_SHIFT_SIGMA_HZ)
    return sigmas


def strong_lines(lines: Lines) -> Array:
    """(L,) whether a line is large enough that a spectrum of equilibrium must show it."""
    return np.asarray(lines.elements**2 > _FAINT)


def assign(
    guess: SpinSystem, nucleus: str, peaks: Peaks, sigmas_hz: Array, ppm: Callable[[float], float]
) -> SpinSystem:
    """The spin system whose lines of `nucleus` fall on the peaks, or an error that lists them."""
    expected = guess.lines(nucleus)
    expected_hz = expected.frequencies_hz[strong_lines(expected)]

    def listed(frequencies_hz: Array) -> str:
        return ", ".join(f"{ppm(f):.4f}" for f in np.sort(frequencies_hz)[::-1]) + " ppm"

    if not len(peaks.heights):
        raise InputError(
            f"no line stands out of the noise near the expected ones at {listed(expected_hz)}. "
            "Check the shifts, and that this EXPNO is the reference."
        )
    found = f"Lines were found at {listed(peaks.frequencies_hz[np.argsort(-peaks.heights)[:24]])}."
    ranked = sorted(
        (
            _refined(guess, nucleus, peaks, sigmas_hz, v)
            for v in _search(guess, nucleus, peaks, sigmas_hz)
        ),
        key=lambda assignment: assignment.cost,
    )
    # Of rivals that are about as good, one of mere ripples or traces is not what the user means.
    close = [rival for rival in ranked if rival.cost < ranked[0].cost + _LEAD]
    heights = [float(peaks.height_at(rival.frequencies_hz).min()) for rival in close]
    close = [r for r, h in zip(close, heights, strict=True) if h >= _TRACE * max(heights)]
    best = close[0]
    moved_sigmas = np.abs((best.values_hz - guess.values_hz) / sigmas_hz).max()
    if best.absent.any() or moved_sigmas > _FARTHEST_SIGMAS:
        raise InputError(
            f"the shifts and couplings put lines at {listed(expected_hz)}, and no such pattern "
            f"lies near them. {found} Correct the shifts and couplings."
        )
    for rival in close[1:]:
        ours, theirs = (
            np.abs(each.values_hz - guess.values_hz) / peaks.resolution_hz for each in (best, rival)
        )
        # Either the shifts alone were typed exactly, or the couplings too.
        typed_exactly = any(ours[:n].max() < 1 and theirs[:n].max() > 3 for n in (len(guess), None))
        if not typed_exactly and not _same_lines(best, rival, peaks):
            raise InputError(
                f"the assignment is ambiguous: the spins' lines could be those at "
                f"{listed(best.frequencies_hz)} or at {listed(rival.frequencies_hz)}. {found} "
                "Give the shifts and couplings more precisely."
            )
    return guess.with_values(best.values_hz)


def _same_lines(first: _Assignment, second: _Assignment, peaks: Peaks) -> bool:
    """Whether two assignments only pick other maxima of the same shoulders or multiplets."""
    pairs = zip(np.sort(first.frequencies_hz), np.sort(second.frequencies_hz), strict=True)
    return all(
        abs(a - b) < max(peaks.resolution_hz, SHOULDER_HZ)
        or _is_shimming(abs(a - b), first.frequencies_hz, peaks)
        or peaks.unlikeness(a, b) < _ALIKE
        for a, b in pairs
    )


def _is_shimming(step_hz: float, lines_hz: Array, peaks: Peaks) -> bool:
    """Whether each of several lines has a second maximum this far away, as only the field gives."""
    distances = np.abs(lines_hz[:, None] - peaks.frequencies_hz)
    # A line's partner in its doublet is no second maximum.
    distances[:, distances.min(axis=0) < peaks.resolution_hz / 2] = np.inf
    repeated = np.abs(distances - step_hz).min(axis=1) < max(peaks.resolution_hz, step_hz / 4)
    return bool(len(lines_hz) > 1 and step_hz < _WORST_SHIMS_HZ and repeated.all())


def centred(system: SpinSystem, nucleus: str, peaks: Peaks) -> tuple[SpinSystem, float]:
    """The spins on the centres of their lines, and how far from there a line's maxima reach.

    If the lines of several spins all have further maxima at the same distances, the field has
    made those, and the assignment may have taken another one for each spin.
    """
    lines = system.lines(nucleus)
    strong = strong_lines(lines)
    lines_hz, owners = lines.frequencies_hz[strong], lines.owners[strong]
    steps_hz = peaks.frequencies_hz - lines_hz[:, None]
    others = np.abs(steps_hz).min(axis=0) > peaks.resolution_hz
    nearest = np.abs(steps_hz).argmin(axis=0)
    distances = np.abs(steps_hz).min(axis=0)[others]
    shared = [step for step in distances if _is_shimming(step, lines_hz, peaks)]
    if len(set(owners)) < 2 or max(shared, default=0) < SHOULDER_HZ:
        return system, SHOULDER_HZ
    reach_hz = max(shared) + peaks.resolution_hz
    weights = (
        peaks.heights
        * (np.abs(steps_hz) < reach_hz)
        * (nearest == np.arange(len(lines_hz))[:, None])
    )
    values_hz = system.values_hz.copy()
    for spin in system.spins_of(nucleus):
        if (own := weights * (owners == spin)[:, None]).any():
            values_hz[spin] += np.average(steps_hz, weights=own)
    return system.with_values(values_hz), reach_hz


def common_shift_hz(guess: SpinSystem, nucleus: str, peaks: Peaks, mhz: float) -> float:
    """The shift of all lines, as from another zero of ppm, if their pattern is far taller there.

    Zero if it is not, and for a single line, which any other line would match.
    """
    lines = guess.lines(nucleus)
    expected_hz = lines.frequencies_hz[strong_lines(lines)]
    if len(expected_hz) < 2 or not len(peaks.heights):
        return 0.0
    reach_hz = max(SHIFT_SIGMA_PPM * mhz, _LEAST_SHIFT_SIGMA_HZ)
    trials_hz = np.linspace(-1, 1, 101) * REFERENCING_PPM * mhz
    gaps = np.abs(trials_hz[:, None, None] + expected_hz[:, None] - peaks.frequencies_hz)
    lowest = np.max(peaks.heights * (gaps < reach_hz), axis=2).min(axis=1)
    if _TRACE * lowest.max() <= lowest[np.abs(trials_hz) < 2 * reach_hz].max():
        return 0.0
    return float(np.median(trials_hz[lowest == lowest.max()]))


def _search(guess: SpinSystem, nucleus: str, peaks: Peaks, sigmas_hz: Array) -> Array:
    """Distinct good values (≤ _FINALISTS, parameters), from many starts in the linearised H."""
    lines = guess.lines(nucleus)
    strong = strong_lines(lines)
    at_guess, gradient = lines.frequencies_hz[strong], lines.gradient[strong]
    spins = guess.spins_of(nucleus)
    rng = np.random.default_rng(0)
    starts = _STARTS * _STARTS_PER_SPIN ** len(spins)
    shifts = _START_SCATTER * sigmas_hz * rng.standard_normal((starts, len(sigmas_hz)))
    for spin in spins:  # start with one of each spin's lines on a peak
        own = rng.choice(
            np.flatnonzero(gradient[:, spin] >= gradient[:, spin].max() / 2), len(shifts)
        )
        gaps = (
            peaks.frequencies_hz - (at_guess[own] + np.sum(gradient[own] * shifts, axis=1))[:, None]
        )
        # The argmax of log p + Gumbel noise is a draw from p: here the guess's prior, √3 wider.
        preference = (
            rng.gumbel(size=gaps.shape) - ((gaps + shifts[:, [spin]]) / sigmas_hz[spin]) ** 2 / 6
        )
        shifts[:, spin] += gaps[np.arange(len(gaps)), preference.argmax(axis=1)]
    for reach in _REACHES:
        frequencies = at_guess + shifts @ gradient.T
        shifts = _step(frequencies, lines, shifts, peaks, sigmas_hz, reach)
    costs = _cost(at_guess + shifts @ gradient.T, lines, peaks)[0]
    costs = costs + np.sum((shifts / sigmas_hz) ** 2, axis=1)
    shifts = shifts[np.argsort(costs)]
    _, first = np.unique(np.round(shifts / peaks.resolution_hz), axis=0, return_index=True)
    return np.asarray(guess.values_hz + shifts[np.sort(first)[:_FINALISTS]])


def _refined(
    guess: SpinSystem, nucleus: str, peaks: Peaks, sigmas_hz: Array, values_hz: Array
) -> _Assignment:
    """The assignment nearest to `values_hz`, with H diagonalised anew at each step."""
    for reach in (*_REACHES[1:], 0.0):
        lines = guess.with_values(values_hz).lines(nucleus)
        strong = strong_lines(lines)
        frequencies, shifts = lines.frequencies_hz[None, strong], values_hz - guess.values_hz
        if reach:
            step = _step(frequencies, lines, shifts[None], peaks, sigmas_hz, reach)
            values_hz = guess.values_hz + step[0]
    cost, absent = _cost(frequencies, lines, peaks)
    return _Assignment(
        values_hz, frequencies[0], float(cost[0] + np.sum((shifts / sigmas_hz) ** 2)), absent[0]
    )


def _match(frequencies_hz: Array, peaks: Peaks) -> tuple[Array, Array, Array]:
    """For lines (trials, L): the distance to the nearest peak and its σ, in Hz; and the share
    (trials, L, L) of each line's height that shows at each other line."""
    edges = (peaks.frequencies_hz[1:] + peaks.frequencies_hz[:-1]) / 2
    gaps = peaks.frequencies_hz[np.searchsorted(edges, frequencies_hz)] - frequencies_hz
    apart = (frequencies_hz[:, :, None] - frequencies_hz[:, None, :]) / peaks.resolution_hz
    crowded = np.sum(np.abs(apart) < _CROWDED, axis=2) > 1
    sigmas_hz = np.where(crowded, _CROWDED_POSITION_SIGMA, _POSITION_SIGMA) * peaks.resolution_hz
    return gaps, sigmas_hz, np.exp(-_PEAK_STEEPNESS * apart**2)


def _step(
    frequencies_hz: Array,
    lines: Lines,
    shifts: Array,
    peaks: Peaks,
    sigmas_hz: Array,
    reach: float,
) -> Array:
    """The `shifts` (trials, parameters) from the guess, after one step of reweighted least squares
    that moves each line toward its nearest peak. A line's weight halves at reach/2 resolutions."""
    gaps, tolerance, _ = _match(frequencies_hz, peaks)
    weights = tolerance**-2 / (1 + (2 * gaps / (reach * peaks.resolution_hz)) ** 4)
    if reach <= 1:  # a peak that is too high is mostly a neighbour's, and not where our line is
        ratios, usual = _heights(frequencies_hz, lines, peaks)
        weights /= 1 + (np.maximum(ratios - usual, 0) / _TOO_HIGH) ** 6
    gradient = lines.gradient[strong_lines(lines)]
    curvature = np.einsum("tl,lp,lq->tpq", weights, gradient, gradient) + np.diag(sigmas_hz**-2.0)
    slope = (weights * gaps) @ gradient - shifts / sigmas_hz**2
    return np.asarray(shifts + np.linalg.solve(curvature, slope[..., None])[..., 0])


def _heights(frequencies_hz: Array, lines: Lines, peaks: Peaks) -> tuple[Array, Array]:
    """For lines (trials, L): log(height/predicted height), and its usual value for that spin."""
    strong = strong_lines(lines)
    heights = np.maximum(peaks.height_at(frequencies_hz), 1e-6 * peaks.heights.max())
    ratios = np.log(heights / (_match(frequencies_hz, peaks)[2] @ lines.elements[strong] ** 2))
    # The lines of one spin are about equally wide, and a neighbour can only add to their height.
    usual, owners = np.empty_like(ratios), lines.owners[strong]
    for owner in np.unique(owners):
        usual[:, owners == owner] = np.quantile(ratios[:, owners == owner], 0.1, axis=1)[:, None]
    return ratios, usual


def _cost(frequencies_hz: Array, lines: Lines, peaks: Peaks) -> tuple[Array, Array]:
    """χ² of positions and heights (trials,), and which lines have no signal at all."""
    gaps, tolerance, _ = _match(frequencies_hz, peaks)
    ratios, usual = _heights(frequencies_hz, lines, peaks)
    misplaced = (gaps / tolerance) ** 2
    absent = (misplaced > _HIDDEN) & (ratios < np.median(ratios, axis=1, keepdims=True) - _TOO_LOW)
    absent |= np.abs(gaps) > _NO_PEAK * peaks.resolution_hz
    cost = np.minimum(((ratios - usual) / _LOG_HEIGHT_SIGMA) ** 2 + misplaced, _HIDDEN)
    cost += (usual - usual.mean(axis=1, keepdims=True)) ** 2
    return np.where(absent, _ABSENT, cost).sum(axis=1), absent


def foreign_peaks(lines: Lines, peaks: Peaks) -> Array:
    """(peaks,) those that are apart from our lines, or too high to be ours alone."""
    ours = lines.frequencies_hz[strong_lines(lines)]
    ratios, usual = _heights(ours[None], lines, peaks)
    explained = ours[(ratios - usual)[0] < 1.5 * _TOO_HIGH]
    distances = np.abs(peaks.frequencies_hz[:, None] - explained)
    return np.asarray(distances.min(axis=1) > peaks.resolution_hz * _SAME_PEAK)
