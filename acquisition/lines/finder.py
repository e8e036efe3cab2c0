"""The line finder: assign the reference, then grow the model until the residual is noise.

A line is "foreign" if it is not one of the protocol's spins. The constants are empirical unless a
derivation is given.
"""

from dataclasses import dataclass, replace

import numpy as np

from acquisition.bruker.experiment import Experiment
from acquisition.bruker.header import Header
from acquisition.common.errors import InputError
from acquisition.lines.assign import (
    REFERENCING_PPM,
    SHOULDER_HZ,
    assign,
    centred,
    common_shift_hz,
    foreign_peaks,
    guess_sigmas,
    strong_lines,
)
from acquisition.lines.band import (
    Band,
    Windows,
    merged,
    rough_noise,
    settled_point,
    windows_around,
)
from acquisition.lines.fit import LineFit, LineProblem
from acquisition.lines.near_equivalent import assign_pair, is_nearly_equivalent
from acquisition.lines.peaks import Peaks, find_peaks
from acquisition.lines.shape import LineShape
from acquisition.physics.spins import SpinSystem
from nmrqpt.arrays import Array

# The fitted window reaches this far to each side of a line, and at least so many resolutions.
_REACH_HZ, _REACH_RESOLUTIONS = 25.0, 8
# A transition with a smaller matrix element, such as a combination line, is not modelled.
_VISIBLE_ELEMENT = 2e-3
# A foreign line is modelled if its tail under ours, as a share of our height, exceeds the first.
# If it lies outside our windows by more than the margin, its tail must exceed the second.
_LEAST_TAIL, _LEAST_FAR_TAIL, _WINDOW_MARGIN_HZ = 1e-3, 0.02, 3
# Limits on the size of the fit: foreign lines, and principal components of the rows.
_MOST_FOREIGN, _MOST_COMPONENTS = 30, 32
# A principal component is kept if it exceeds the largest that noise gives by this factor.
_ABOVE_NOISE_EDGE = 1.2
# The numbers of envelope terms that are tried, until more bring no gain.
_ENVELOPE_ORDERS = (2, 4, 6, 9, 12, 16, 22)
# A shoulder follows its line from row to row, though its own B1 may differ by a tenth or two.
_SHOULDER_UNLIKENESS = 0.6
# The fall in χ² that more terms must bring. Noise alone gives 1 for each real parameter, and a new
# line has two in every row; so the limit grows with the rows. It must be a share of the misfit too.
_WORTH_CHI2, _WORTH_CHI2_PER_ROW, _WORTH_SHARE = 40.0, 3, 0.02
# The σ of a skewed line's centre, as a share of its width.
_CENTRE_SIGMA = 0.1


@dataclass(frozen=True, eq=False)
class Located:
    """Where the lines of one nucleus roughly are, and the windows that hold them.

    shoulder_hz: a maximum this near to one of our lines is part of its shape.
    decay_per_s: the rough rate at which the FIDs fade. known: as for `LineProblem`.
    """

    nucleus: str
    system: SpinSystem
    covariance_hz2: Array
    visible: Array
    windows: Windows
    shape: LineShape
    shoulder_hz: float
    decay_per_s: float
    known: int = 0


def find_lines(experiment: Experiment, guess: SpinSystem) -> LineFit:
    """Offsets and couplings from an ordinary spectrum, near a first guess."""
    header = experiment.header
    located = locate(header, experiment.fids, guess)
    ours_hz = located.shape.frequencies_hz[: located.shape.own]
    band = Band.of(header, located.windows, settled_point(header), header.points, ours_hz)
    spectra = band.reduce(experiment.fids)
    return refine(located, band, spectra / rough_noise(spectra).mean())


def locate(
    header: Header,
    fids: Array,
    guess: SpinSystem,
    covariance_hz2: Array | None = None,
    others: Array | None = None,
) -> Located:
    """Assign the spectra of `fids` (rows, N), in which every line must show.

    covariance_hz2: what the protocol or another nucleus has shown of the offsets and couplings.
    others: more FIDs (·, N), which help to tell the parts of a multiplet from foreign lines.
    """
    nucleus, sweep_hz, first = header.nucleus, header.sweep_hz, settled_point(header)
    sigmas = guess_sigmas(guess, header.carrier_mhz)
    if covariance_hz2 is None:
        covariance_hz2 = np.diag(sigmas**2)
    lines = guess.lines(nucleus)
    expected = lines.frequencies_hz[strong_lines(lines)]
    if np.abs(expected).max() > sweep_hz / 2:
        outside = header.ppm(expected[np.abs(expected).argmax()])
        raise InputError(
            f"{header.binary}: a line is expected at {outside:.3f} ppm, outside the spectrum from "
            f"{header.ppm(-sweep_hz / 2):.3f} to {header.ppm(sweep_hz / 2):.3f} ppm. Correct the "
            "shifts and couplings, or acquire with a wider SW."
        )
    settled, others = fids[:, first:], None if others is None else others[:, first:]
    wide = find_peaks(
        settled, sweep_hz, windows_around(expected, REFERENCING_PPM * header.carrier_mhz)
    )
    own = np.isin(np.arange(len(sigmas)), guess.spins_of(nucleus))
    faults = []
    for moved_hz in dict.fromkeys([common_shift_hz(guess, nucleus, wide, header.carrier_mhz), 0.0]):
        windows = windows_around(expected + moved_hz, 2 * sigmas[0] + 5)
        if is_nearly_equivalent(guess):  # its outer lines are sought too, however faint
            windows = windows_around(lines.frequencies_hz + moved_hz, 2 * sigmas.max() + 5)
        peaks = find_peaks(settled, sweep_hz, windows, others)
        known = np.minimum(sigmas, np.sqrt(np.diag(covariance_hz2)) + peaks.resolution_hz)
        start = guess.with_values(guess.values_hz + moved_hz * own)
        try:
            if is_nearly_equivalent(guess):
                system, faint = assign_pair(start, peaks, known, header.ppm)
            else:
                system, faint = assign(start, nucleus, peaks, known, header.ppm), True
        except InputError as error:
            faults.append(f"{header.binary}: {error}")
        else:
            return _surveyed(system, nucleus, peaks, covariance_hz2, sweep_hz, faint)
    raise InputError(faults[-1])


def _surveyed(
    system: SpinSystem,
    nucleus: str,
    peaks: Peaks,
    covariance_hz2: Array,
    sweep_hz: float,
    with_faint: bool,
) -> Located:
    """After the assignment: the lines to model, ours and foreign, and the windows around them.

    with_faint: False if the faint lines were sought in vain. Fitted to noise, they would fake a J.
    """
    system, shoulder_hz = centred(system, nucleus, peaks)
    lines = system.lines(nucleus)
    visible = (np.abs(lines.elements) > _VISIBLE_ELEMENT) & (
        np.abs(lines.frequencies_hz) < sweep_hz / 2
    )
    if not with_faint:
        visible &= lines.elements**2 > np.mean(lines.elements**2)
    ours = lines.frequencies_hz[visible]
    reach_hz = max(_REACH_HZ, _REACH_RESOLUTIONS * peaks.resolution_hz)
    distance = np.abs(peaks.frequencies_hz[:, None] - ours).min(axis=1)
    # A foreign line matters by its tail under ours; one just outside a window is taken in.
    tails = (
        peaks.heights
        / np.median(peaks.height_at(lines.frequencies_hz[strong_lines(lines)]))
        * peaks.resolution_hz
    )
    tails = tails / np.maximum(distance, peaks.resolution_hz)
    faint = lines.frequencies_hz[visible & ~strong_lines(lines)]
    wanted = foreign_peaks(lines, peaks) & (tails > _LEAST_TAIL)
    wanted &= np.all(
        np.abs(peaks.frequencies_hz[:, None] - faint) > peaks.resolution_hz / 2, axis=1
    )
    # Shoulders are left to the envelope. They stand beside several lines, or follow their own.
    beside = np.flatnonzero(wanted & (distance < shoulder_hz))
    lines_hz = ours[np.abs(peaks.frequencies_hz[beside, None] - ours).argmin(axis=1)]
    for peak, line_hz in zip(beside, lines_hz, strict=True):
        unlike = peaks.unlikeness(peaks.frequencies_hz[peak], line_hz) > _SHOULDER_UNLIKENESS
        wanted[peak] = unlike and len(set(lines_hz)) == 1
    near = distance < reach_hz + _WINDOW_MARGIN_HZ
    wanted &= near | ((distance < 3 * reach_hz) & (tails > _LEAST_FAR_TAIL))
    foreign = peaks.frequencies_hz[wanted][np.argsort(-tails[wanted])][:_MOST_FOREIGN]
    windows = merged(windows_around(ours, reach_hz) + windows_around(foreign, reach_hz / 3))
    frequencies = np.concatenate([ours, foreign])
    rates = np.full(len(frequencies), peaks.decay_per_s)
    shape = LineShape(frequencies, rates, len(ours), np.zeros(0, dtype=complex), 1.0)
    return Located(
        nucleus, system, covariance_hz2, visible, windows, shape, shoulder_hz, peaks.decay_per_s
    )


def refine(located: Located, band: Band, spectra: Array) -> LineFit:
    """Fit rows (rows, B) of unit noise, adding foreign lines and envelope terms while χ² falls."""
    problem = LineProblem(
        band,
        _principal_rows(spectra),
        located.nucleus,
        located.visible,
        located.system,
        located.covariance_hz2,
        located.shoulder_hz,
        located.known,
    )
    duration_s = float(band.times_s[-1])
    best = problem.fit(located.system, replace(located.shape, envelope_s=duration_s))
    best = _with_foreign_lines(problem, best)
    # The envelope spans six decay times, after which 0.25 % of the signal is left. The slower of
    # two rates is taken, since a line with several maxima outlasts a Lorentzian of its width.
    rate_per_s = min(np.pi * best.shape.width_hz, located.decay_per_s)
    span_s = min(duration_s, 6 / max(rate_per_s, 1e-9))
    shaped = _with_envelope(problem, replace(best, shape=replace(best.shape, envelope_s=span_s)))
    if located.shoulder_hz > SHOULDER_HZ:
        # Several maxima make the FID beat, which a few terms cannot follow, so adding them in
        # steps stops early. Try all terms at once as well, starting from a slow decay.
        rates = np.minimum(best.shape.rates_per_s, 2 / span_s)
        terms = np.zeros(_ENVELOPE_ORDERS[-1], dtype=complex)
        start = replace(best.shape, rates_per_s=rates, coefficients=terms, envelope_s=span_s)
        trial = problem.fit(located.system, start)
        shaped = trial if _is_better(trial, shaped) else shaped
    if len(shaped.shape.coefficients):
        best = _with_foreign_lines(problem, shaped)
    return replace(best, covariance_hz2=_widened(best, located.nucleus))


def _widened(fit: LineFit, nucleus: str) -> Array:
    """The covariance of offsets and couplings in Hz², times the reduced χ² if that is above 1,
    plus an error common to the nucleus's offsets if its lines are not Lorentzian."""
    excess = max(fit.cost / (2 * fit.residuals.size), 1.0)
    seen = fit.system.lines(nucleus).gradient.any(axis=0)
    scale = np.where(seen, np.sqrt(excess), 1)
    covariance = fit.covariance_hz2 * np.outer(scale, scale)
    if len(fit.shape.coefficients):
        # Where the centre of a skewed line lies is partly a matter of definition.
        together = np.isin(np.arange(len(covariance)), fit.system.spins_of(nucleus))
        covariance = (
            covariance + np.outer(together, together) * (_CENTRE_SIGMA * fit.shape.width_hz) ** 2
        )
    return np.asarray(covariance)


def _principal_rows(spectra: Array) -> Array:
    """The few orthonormal mixtures of rows that hold more than noise, by subspace iteration."""
    if len(spectra) == 1:
        return spectra
    mixing = np.random.default_rng(0).standard_normal((len(spectra), _MOST_COMPONENTS))
    for _ in range(2):
        mixing = np.linalg.qr(spectra @ np.linalg.qr(spectra.conj().T @ mixing).Q).Q
    _, sizes, rows = np.linalg.svd(mixing.conj().T @ spectra, full_matrices=False)
    # The largest singular value of m × n complex noise is √2 (√m + √n) (Marchenko–Pastur).
    noise_edge = np.sqrt(2) * np.sqrt(spectra.shape).sum()
    kept = max(int(np.sum(sizes > _ABOVE_NOISE_EDGE * noise_edge)), 1)
    return np.asarray(sizes[:kept, None] * rows[:kept])


def _is_better(trial: LineFit, best: LineFit) -> bool:
    """Whether the trial's further terms lower χ² by enough to be kept."""
    misfit = best.cost - 2 * best.residuals.size
    # The residuals' variance, robustly: |r|² of unit complex noise has the median 2 ln 2.
    scale = max(float(np.median(np.abs(best.residuals) ** 2)) / (2 * np.log(2)), 1.0)
    chance = (_WORTH_CHI2 + _WORTH_CHI2_PER_ROW * len(best.residuals)) * scale
    return best.cost - trial.cost > max(chance, _WORTH_SHARE * misfit)


def _with_envelope(problem: LineProblem, best: LineFit) -> LineFit:
    for order in _ENVELOPE_ORDERS:
        known = best.shape.coefficients
        start = replace(best.shape, coefficients=np.pad(known, (0, order - len(known))))
        trial = problem.fit(best.system, start)
        if not _is_better(trial, best):
            break
        best = trial
    return best


def _with_foreign_lines(problem: LineProblem, best: LineFit) -> LineFit:
    band = problem.band
    clear_hz = max(problem.shoulder_hz, band.resolution_hz / 2)
    while len(best.shape.rates_per_s) - best.shape.own < _MOST_FOREIGN:
        frequency_hz = _unexplained_line(band, best)
        if frequency_hz is None:
            break
        shape = best.shape
        start = replace(
            shape,
            frequencies_hz=np.append(shape.frequencies_hz, frequency_hz),
            rates_per_s=np.append(shape.rates_per_s, np.median(shape.rates_per_s[: shape.own])),
        )
        trial = problem.fit(best.system, start, iterations=12)
        ours, foreign = np.split(trial.shape.frequencies_hz, [shape.own])
        # A line on top of one of ours would only take over its signal, or its changes of shape.
        strayed = len(trial.shape.rates_per_s) < len(start.rates_per_s)
        merges = strayed or np.abs(ours - foreign[-1]).min() < clear_hz
        if merges or not _is_better(trial, best):
            break
        best = trial
    return best


def _unexplained_line(band: Band, fit: LineFit) -> float | None:
    """The frequency in Hz of the residual's largest peak that neither noise nor a wrong line shape
    explains; None if there is none. It is only a candidate, which `_is_better` then tests."""
    power = np.sum(np.abs(fit.residuals) ** 2, axis=0) / 2
    rows = len(fit.residuals)
    ours = fit.shape.frequencies_hz[: fit.shape.own]
    width_hz = 2 * band.resolution_hz + 2 * fit.shape.width_hz
    distances = np.abs(band.frequencies_hz[:, None] - ours) / width_hz
    # A wrong shape shows at every line alike, and fades away from them.
    at_ours = np.sort([power[column < 1].max(initial=0) for column in distances.T])
    shared = at_ours[-2] if len(ours) > 2 else at_ours[0]
    # Noise power summed over the rows has a relative σ of 1/√rows. The floor is 5 of those σ, and
    # an empirical term for the long tail that the sum of a few rows has.
    floor = np.median(power) * (1 + 5 / rows**0.5 + 12 / rows)
    excess = power - floor - 5 * shared / np.maximum(distances.min(axis=1), 1) ** 2
    if excess.max() <= 0:
        return None
    return float(band.frequencies_hz[excess.argmax()] + 0.1 * band.resolution_hz)
