"""State tomography that calibrates the spectrometer from its own residual."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from acquisition.common.least_squares import Expansion, descend
from acquisition.lines.measure import Measurement
from acquisition.physics.sequence import Steps
from acquisition.tomography.instrument import Instrument, Settings
from acquisition.tomography.outliers import outlying_fids
from acquisition.tomography.problem import Readings, Reconstruction
from acquisition.tomography.scatter import Scatter, estimate_scatter
from nmrqpt.arrays import Array

_OUTLIER_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class Tomography:
    """The measured states, M delays × K inputs, and the calibration behind them.

    covariance: (p, p) of the settings. outliers: (S + 1, F), the FIDs that were left out.
    """

    reconstruction: Reconstruction
    covariance: Array
    scatter: Scatter
    outliers: Array
    shape: tuple[int, int]

    @property
    def instrument(self) -> Instrument:
        """The forward model, with the measured phase senses."""
        return self.reconstruction.instrument

    @property
    def settings(self) -> Settings:
        """The calibration."""
        return self.reconstruction.settings

    @cached_property
    def setting_sigmas(self) -> Settings:
        """The error bar of each setting."""
        return self.instrument.unpack(np.sqrt(np.diag(self.covariance)))

    @property
    def states(self) -> Array:
        """(M, K, n) in `hermitian_basis`, without the identity."""
        return self.scatter.states.reshape(*self.shape, -1)

    @cached_property
    def covariances(self) -> Array:
        """(M, K, n, n), without the errors that all states share."""
        return self.scatter.covariances.reshape(*self.states.shape, -1)

    def shared_errors(self, states: Array) -> Array:
        """(p, M, K, n): how one σ of each independent error of the calibration moves `states`.

        Give smooth, fitted states: a fit could use modes made of noisy ones to shrink that noise.
        """
        padded = self.reconstruction.states.copy()
        padded[:-1, 1:] = states.reshape(len(padded) - 1, -1)
        _, moves = self.reconstruction.absorbed(self.reconstruction.jacobian(padded))
        scale = np.sqrt(np.diag(self.covariance))
        values, vectors = np.linalg.eigh(self.covariance / np.outer(scale, scale))
        modes = moves @ (scale[:, None] * vectors * np.sqrt(np.maximum(values, 0)))
        return np.asarray(np.moveaxis(modes, -1, 0).reshape(-1, *states.shape))

    def with_relaxation(self, relaxation: Array) -> "Tomography":
        """Calibrated again, now that the spins are known to relax during the readouts."""
        start = self.reconstruction
        start = replace(start, instrument=replace(start.instrument, relaxation=relaxation))
        return _calibrated(start, self.outliers, self.shape)


def reconstruct_states(measurement: Measurement, readouts: Sequence[Steps]) -> Tomography:
    """The states, with the phase sense, gain, phase, flip angle and drift that fit them best."""
    readings = Readings.of(measurement)
    nuclei = list(measurement.signals)
    starts = [
        _from_reference(
            Instrument(measurement, readouts, dict(zip(nuclei, s, strict=True))), readings
        )
        for s in product((1, -1), repeat=len(nuclei))
    ]
    # Where the readouts cannot tell the senses apart, the first stands.
    misfits = [np.sum(np.abs(start.residuals)) for start in starts]
    best = starts[int(np.argmax(np.array(misfits) < 1.001 * min(misfits)))]
    delays, inputs, _ = measurement.signals[nuclei[0]].channel.grid.shape
    return _calibrated(best, np.zeros(readings.weights.shape, dtype=bool), (delays, inputs))


def _from_reference(instrument: Instrument, readings: Readings) -> Reconstruction:
    """Perfect pulses, and each receiver's gain and phase from equilibrium."""
    settings = {key: np.zeros(len(sigma)) for key, sigma in instrument.priors.items()}
    ideal = Reconstruction(instrument, readings, settings)
    for nucleus in instrument.system.channels:
        place = readings.nuclei[readings.fid_of] == nucleus
        predicted, measured = (
            ideal.predicted[-1, place],
            (ideal.measured * ideal.weights)[-1, place],
        )
        gain = np.vdot(predicted, measured) / np.vdot(predicted, predicted)
        settings = settings | {(nucleus, "gain"): np.array([np.log(abs(gain)), np.angle(gain)])}
    return Reconstruction(instrument, readings, settings)


def _calibrated(start: Reconstruction, outliers: Array, shape: tuple[int, int]) -> Tomography:
    # A gross outlier is plain before any fit, and would drag the first one far off.
    suspects = outlying_fids(start, shape[0])
    best, covariance = _fitted(_without(start, suspects))
    if suspects.any():
        best = replace(best, readings=start.readings)
    for _ in range(_OUTLIER_ROUNDS):
        found = outlying_fids(best, shape[0])
        if not (found.any() or suspects.any()):
            break
        outliers, suspects = outliers | found, np.zeros_like(suspects)
        best, covariance = _fitted(_without(best, found))
    # Where the line shapes fail at long delays, the short ones must decide the calibration.
    misfits = np.sum(np.abs(best.residuals[:-1]) ** 2, axis=1).reshape(shape).mean(axis=1)
    least = misfits[misfits > 1e-6 * misfits.max()].min(initial=np.inf)  # a delay may be skipped
    if misfits.max() > 3 * least:
        readings = best.readings
        trust = np.repeat(least / np.maximum(misfits, least), shape[1])
        trust = np.append(trust, 1)[:, None] ** 0.5
        tempered = replace(readings, weights=readings.weights * trust)
        best, covariance = _fitted(replace(best, readings=tempered))
        best = replace(best, readings=readings)
    return Tomography(best, covariance, estimate_scatter(best, shape[0]), outliers, shape)


def _without(reconstruction: Reconstruction, fids: Array) -> Reconstruction:
    if not fids.any():
        return reconstruction
    readings = reconstruction.readings
    return replace(reconstruction, readings=replace(readings, weights=readings.weights * ~fids))


def _fitted(start: Reconstruction) -> tuple[Reconstruction, Array]:
    """The best settings, and their covariance at the scatter that is really there."""
    instrument = start.instrument
    precision = np.concatenate(list(instrument.priors.values())) ** -2.0
    latest = start

    def expand(point: Array) -> Expansion:
        trial = replace(start, settings=instrument.unpack(point))

        def linearise() -> tuple[Array, Array]:
            nonlocal latest
            latest = trial
            curvature, slope = trial.normal_equations()
            return curvature + np.diag(precision), slope - precision * point

        return float(np.sum(np.abs(trial.residuals) ** 2) + precision @ point**2), linearise

    _, covariance, cost = descend(expand, np.concatenate(list(start.settings.values())), 15)
    excess = cost / max(2 * int(np.count_nonzero(start.weights)) - start.states[:-1, 1:].size, 1)
    if excess > 1.05:
        information = np.linalg.inv(covariance) - np.diag(precision)
        covariance = np.linalg.inv(information / excess + np.diag(precision))
    return latest, covariance
