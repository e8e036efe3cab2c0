"""What the plain 90° rows show of the receiver: its noise, and whether it is overloaded."""

import numpy as np

from acquisition.lines.assign import strong_lines
from acquisition.lines.measure import Signals
from acquisition.lines.shape import solve_amplitudes
from acquisition.physics.sequence import duration_s
from acquisition.trial.rows import is_plain
from nmrqpt import Estimate


def signal_to_noise(signals: Signals, t1_s: float | None) -> float:
    """As `nmrqpt plan --snr` takes it: a line of equilibrium in one scan, after a matched filter.

    It is the mean over the lines of the row with the longest recovery t, over 1 − exp(−t/T1).
    Without a T1 that recovery counts as complete, which errs on the low side.
    """
    spectra, rows = signals.spectra, signals.channel.rows
    recoveries_s = {k: max(map(duration_s, rows[k].steps)) for k in _plain_rows(signals)}
    row = max(recoveries_s, key=recoveries_s.__getitem__)
    shape, located = spectra.fit.shape, signals.located
    lines = spectra.band.transform(shape.signals(spectra.band.times_s))
    amplitudes = solve_amplitudes(lines, spectra.values[[row]] * spectra.weights[row])[0]
    strong = strong_lines(spectra.fit.system.lines(located.nucleus))[located.visible]
    ratios = (np.abs(amplitudes) * np.linalg.norm(lines, axis=1))[: shape.own][strong]
    recovered = -np.expm1(-recoveries_s[row] / t1_s) if t1_s else 1
    return float(ratios.mean() / recovered / np.sqrt(signals.channel.header.scans))


def compression(signals: Signals) -> Estimate:
    """Roughly the share of its gain that the receiver loses at the peak of the strongest FID.

    A console clips before it filters, so that its FIDs keep smooth tops and only lose gain while
    they are large. Rows that end with a plain 90° pulse differ in size alone. Each is fitted with

        s(t) [1 − c |s(t)|²/max|s|² + i (a t + b t²)],

    where s is the sum of its lines, and a and b follow the lock. The result is the slope of c
    against the rows' energy, times the largest energy. So faults of the line shape, which all
    rows share, do not enter.
    """
    spectra, plain = signals.spectra, _plain_rows(signals)
    band, shape = spectra.band, spectra.fit.shape
    components = shape.signals(band.times_s)
    lines = band.transform(components).T
    rows = (spectra.values * spectra.weights[:, None])[plain].T
    inverse = np.linalg.pinv(lines, rtol=1e-6)
    fitted = (inverse @ rows).T @ components
    turning = 1j * (band.times_s / band.times_s[-1]) ** np.array([[1], [2]])

    losses, weights = np.zeros((2, len(plain)))
    for k, (signal, row) in enumerate(zip(fitted, rows.T, strict=True)):
        power = np.abs(signal) ** 2
        columns = band.transform(signal * np.vstack([-power / power.max(), turning])).T
        columns = columns - lines @ (inverse @ columns)
        covariance = np.linalg.pinv((columns.conj().T @ columns).real)
        losses[k] = covariance[0] @ (columns.conj().T @ row).real
        weights[k] = 1 / covariance[0, 0]
    energies = np.sum(np.abs(fitted) ** 2, axis=1) / spectra.weights[plain] ** 2
    energies = (energies - np.average(energies, weights=weights)) / energies.max()
    information = float(weights @ energies**2)
    return Estimate(float(weights @ (energies * losses)) / information, information**-0.5)


def _plain_rows(signals: Signals) -> list[int]:
    return [k for k, row in enumerate(signals.channel.rows) if is_plain(row)]
