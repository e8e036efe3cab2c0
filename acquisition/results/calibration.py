"""One nucleus's channel, in the words and units of results.json."""

from dataclasses import replace

import numpy as np

from acquisition.generator.fit import Relaxation
from acquisition.generator.problem import line_sizes
from acquisition.generator.spectrometer import b1_spread, phase_drift_deg, setting, smooth_ensemble
from acquisition.lines.measure import Signals
from acquisition.physics.spins import SpinSystem
from acquisition.results import model
from nmrqpt import Estimate

_B1_POINTS = 21


def calibration(relaxation: Relaxation, nucleus: str) -> model.Calibration:
    """What the line fit and the joint fit have found of it."""
    system, signals = relaxation.system, relaxation.measurement.signals[nucleus]
    header, shape, spins = (
        signals.channel.header,
        signals.spectra.fit.shape,
        system.spins_of(nucleus),
    )
    log_gain, phase, time, flip = (
        setting(relaxation, what, nucleus, index)
        for what, index in (("gain", 0), ("gain", 1), ("time", 0), ("flip", 0))
    )
    assert log_gain and phase and time and flip
    low_power_phase = setting(relaxation, "low_power_phase_rad", nucleus)
    gain, spread = float(np.exp(log_gain.value)), b1_spread(relaxation, nucleus)
    ensemble = smooth_ensemble(relaxation, _B1_POINTS)
    drawn = spread.determined and spread.value > spread.sigma
    return model.Calibration(
        spins=[system.names[k] for k in spins],
        carrier_mhz=header.carrier_mhz,
        phase_sense=relaxation.apparatus.senses[nucleus],
        gain=Estimate(gain, gain * log_gain.sigma),
        phase_deg=_in_degrees(replace(phase, value=float(np.angle(np.exp(1j * phase.value))))),
        time_offset_s=time,
        flip_scale=flip,
        phase_drift_deg=phase_drift_deg(relaxation, nucleus),
        line_width_hz=shape.width_hz,
        lorentzian=not len(shape.coefficients),
        signal_to_noise=gain * _precision(relaxation, nucleus),
        lines=fitted_lines(system, signals),
        b1_spread=spread,
        b1_scales=ensemble.b1(nucleus).tolist() if drawn else [],
        b1_shares=ensemble.weights[:, 0].tolist() if drawn else [],
        low_power_scale=setting(relaxation, "low_power_scale", nucleus),
        low_power_phase_deg=low_power_phase and _in_degrees(low_power_phase),
    )


def fitted_lines(system: SpinSystem, signals: Signals) -> list[model.Line]:
    """One nucleus's lines, solvent and impurity peaks included, from high ppm to low."""
    header, shape, nucleus = (
        signals.channel.header,
        signals.spectra.fit.shape,
        signals.located.nucleus,
    )
    spins = system.spins_of(nucleus)
    gradient = system.lines(nucleus).gradient[signals.located.visible][:, list(spins)]
    owners: list[str | None] = [system.names[spins[k]] for k in gradient.argmax(axis=1)]
    owners += [None] * (len(shape.frequencies_hz) - shape.own)
    return [
        model.Line(offset_hz=offset_hz, ppm=header.ppm(offset_hz), spin=owner)
        for offset_hz, owner in sorted(
            zip(shape.frequencies_hz, owners, strict=True), key=lambda line: -line[0]
        )
    ]


def _precision(relaxation: Relaxation, nucleus: str) -> float:
    """A line of equilibrium over its error in a typical FID, at unit gain."""
    rows, spectra = (
        relaxation.model.rows_of[nucleus],
        relaxation.measurement.signals[nucleus].spectra,
    )
    sizes = np.linalg.norm(spectra.amplitudes.overlaps[spectra.weights > 0], axis=1)
    return float(line_sizes(relaxation.model)[rows][0] * np.median(sizes))


def _in_degrees(angle: Estimate) -> Estimate:
    return replace(
        angle, value=float(np.degrees(angle.value)), sigma=float(np.degrees(angle.sigma))
    )
