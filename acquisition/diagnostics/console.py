"""Faults of the pulses, the receiver and the spectrum, which the analysis has allowed for."""

from collections.abc import Iterator

from acquisition.common.errors import Notice
from acquisition.common.expnos import short_ranges
from acquisition.dataset.survey import Dataset
from acquisition.generator.fit import Relaxation
from acquisition.generator.spectrometer import b1_spread, phase_drift_deg, setting
from acquisition.lines.measure import Measurement
from acquisition.physics.spins import SpinSystem
from nmrqpt import SIGNIFICANT_SIGMAS

# A careful calibration is this good. Where in the spread of B1 it aims is a matter of method, so
# half of that spread is allowed on top.
_FLIP_ERROR = 0.015
# A drift of less would cost under 0.02 % of a signal even if it were not corrected.
_DRIFT_DEG = 1.0
# Typed shifts are good to a few hundredths of a ppm of protons. Other nuclei get as many Hz.
_SHIFT_PPM = 0.05


def pulses_and_drift(relaxation: Relaxation) -> Iterator[Notice]:
    """`pulse-miscalibrated` and `phase-drift`."""
    for nucleus in relaxation.measurement.signals:
        flip, spread = setting(relaxation, "flip", nucleus), b1_spread(relaxation, nucleus)
        assert flip is not None
        if abs(flip.value - 1) > _FLIP_ERROR + max(
            spread.value / 2, SIGNIFICANT_SIGMAS * flip.sigma
        ):
            yield Notice(
                "pulse-miscalibrated",
                f"The {nucleus} pulses turn the spins by {flip.value:.3f} of their nominal angle. "
                "The analysis corrects for that.",
                f"Next time multiply their length by {1 / flip.value:.3f}.",
            )
        # The span between the extremes is the largest of several differences, hence one σ more.
        drift = phase_drift_deg(relaxation, nucleus)
        if drift.value > max(_DRIFT_DEG, (SIGNIFICANT_SIGMAS + 1) * drift.sigma):
            yield Notice(
                "phase-drift",
                f"The phase of the {nucleus} receiver drifted by {drift.value:.1f}° during the "
                "run. The analysis corrects for that.",
                "Let the probe's temperature and tuning settle before the next run.",
            )


def lines(dataset: Dataset, measurement: Measurement, system: SpinSystem) -> Iterator[Notice]:
    """`line-fit-stalled`, `receiver-clipped` and `shift-differs`."""
    for nucleus, signals in measurement.signals.items():
        if any(spectra.fit.stalled for _, spectra in signals.parts):
            yield Notice(
                "line-fit-stalled",
                f"The fit of the {nucleus} line shape stopped short of its best, so close lines "
                "may have taken signal from each other.",
                "Compare the fit with the spectrum in the report; check the shifts and couplings.",
            )
        for _, spectra in signals.parts:
            if spectra.clipped:
                effect = "Their amplitudes may be too small, and the rates with them."
                if spectra.points_clipped:
                    effect = (
                        f"The first {spectra.points_clipped} points of every FID were left out."
                    )
                yield Notice(
                    "receiver-clipped",
                    f"FIDs of EXPNO {short_ranges(spectra.clipped)} have flat tops. {effect}",
                    "Lower RG for the next run.",
                )
    highest_mhz = max(dataset.carriers_mhz.values())
    moved = [
        f"{name} at {channel.header.ppm(offset_hz):.3f} ppm, not {spin.shift:g}"
        for (name, spin), offset_hz in zip(
            dataset.file.protocol.spins.items(), system.values_hz, strict=False
        )
        if (channel := dataset.channels.get(spin.nucleus))
        and abs(offset_hz - channel.header.offset_hz(spin.shift)) > _SHIFT_PPM * highest_mhz
    ]
    if moved:
        yield Notice(
            "shift-differs",
            f"The lines were found away from the protocol's shifts: {'; '.join(moved)}. The "
            "analysis uses those found.",
            "See in the report's spectrum that they are the right ones, and check the referencing.",
        )
