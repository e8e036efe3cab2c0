"""What the plain 90° rows show of the receiver: its noise, and whether it is overloaded."""

import numpy as np

from acquisition.lines.assign import strong_lines
from acquisition.lines.measure import Signals
from acquisition.lines.shape import solve_amplitudes
from acquisition.physics.sequence import duration_s
from acquisition.trial.rows import is_plain
from nmrqpt import SIGNIFICANT_SIGMAS, Estimate
from nmrqpt.arrays import Array


def signal_to_noise(signals: Signals, t1_s: float | None) -> float:
    """As `nmrqpt plan --snr` takes it: a line of equilibrium in one scan, after a matched filter.

    It is the mean over the lines of the row with the longest recovery t, over 1 − exp(−t/T1).
    Without a T1 that recovery counts as complete, which errs on the low side.
    """
    spectra, rows = signals.spectra, signals.channel.rows
    recoveries_s = {k: max(map(duration_s, rows[k].steps)) for k in _plain_rows(signals)}
    row = max(recoveries_s, key=recoveries_s.__getitem__)
    lines = spectra.band.transform(spectra.fit.shape.signals(spectra.band.times_s))
    amplitudes = solve_amplitudes(lines, spectra.values[[row]] * spectra.weights[row])[0]
    ratios = (np.abs(amplitudes) * np.linalg.norm(lines, axis=1))[_strong_lines(signals)]
    recovered = -np.expm1(-recoveries_s[row] / t1_s) if t1_s else 1
    return float(ratios.mean() / recovered / np.sqrt(signals.channel.header.scans))


def compression(signals: Signals) -> Estimate:
    """Roughly the share of its gain that the receiver loses at the peak of the strongest FID.

    A console clips before it filters, so its FIDs keep smooth tops and only lose gain while they
    are large. Radiation damping shortens the strong FIDs instead, and makes the result negative.
    Both hit all lines. If the lines disagree, a foreign one may lie under one of them, so the
    least affected counts, and none if some gain where others lose.
    """
    (common,) = _losses(signals, [])
    strong = _strong_lines(signals)
    each = _losses(signals, strong.tolist())[: len(strong)]
    if all(abs(line.value - common.value) < SIGNIFICANT_SIGMAS * line.sigma for line in each):
        return common
    least = min(each, key=lambda line: line.value * np.sign(common.value) / line.sigma)
    return Estimate(float(np.median([0, least.value, common.value])), least.sigma)


def _losses(signals: Signals, apart: list[int]) -> list[Estimate]:
    """The loss of gain of each component in `apart`, and then that of all the others together.

    Rows with a plain 90° pulse differ in size alone. Each is fitted with the sum s of its lines

        sₗ(t) [1 − cₗ |s(t)|²/max|s|² + i (a t + b t²)],

    where a and b follow the lock. The loss is the slope of cₗ against the rows' energy, times the
    largest energy. So faults of the line shape, which all rows share, do not enter.
    """
    spectra, band, plain = signals.spectra, signals.spectra.band, _plain_rows(signals)
    components = spectra.fit.shape.signals(band.times_s)
    rest = [k for k in range(len(components)) if k not in apart]
    groups = [group for group in (*([k] for k in apart), rest) if group]
    lines = band.transform(components).T
    inverse = np.linalg.pinv(lines, rtol=1e-6)
    turning = 1j * (band.times_s / band.times_s[-1]) ** np.array([[1], [2]])
    losses, weights = np.zeros((2, len(plain), len(groups)))
    energies = np.zeros((len(plain), 1))
    for k, index in enumerate(plain):
        row = spectra.values[index] * spectra.weights[index]
        parts = (inverse @ row)[:, None] * components
        power = np.abs(whole := parts.sum(axis=0)) ** 2
        losing = [-parts[group].sum(axis=0) * power / power.max() for group in groups]
        columns = band.transform(np.vstack([*losing, whole * turning])).T
        columns = columns - lines @ (inverse @ columns)
        covariance = np.linalg.pinv((columns.conj().T @ columns).real)
        losses[k] = (covariance @ (columns.conj().T @ row).real)[: len(groups)]
        weights[k] = 1 / np.diag(covariance)[: len(groups)]
        energies[k] = power.sum() / spectra.weights[index] ** 2
    centred = (energies - np.sum(weights * energies, axis=0) / weights.sum(axis=0)) / energies.max()
    information = np.sum(weights * centred**2, axis=0)
    slopes = np.sum(weights * centred * losses, axis=0) / information
    return list(map(Estimate, slopes.tolist(), (information**-0.5).tolist()))


def _strong_lines(signals: Signals) -> Array:
    """The indices, among the fitted components, of our lines that equilibrium must show."""
    lines = signals.spectra.fit.system.lines(signals.located.nucleus)
    return np.flatnonzero(strong_lines(lines)[signals.located.visible])


def _plain_rows(signals: Signals) -> list[int]:
    return [k for k, row in enumerate(signals.channel.rows) if is_plain(row)]
