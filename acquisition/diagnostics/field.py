"""An uneven field, which free delays cannot tell from relaxation."""

from collections.abc import Iterator, Sequence

import numpy as np

from acquisition.common.errors import Notice
from acquisition.generator.fit import Relaxation
from acquisition.lines.measure import Signals
from acquisition.results.model import CheckResult
from nmrqpt import SIGNIFICANT_SIGMAS

# A line shape that bends or changes by this share would move T2 by about as much as its error bar.
_SHAPE_CHANGE = 0.005
# The median of n values scatters this much more than their mean.
_MEDIAN_SCATTER = 1.25


def inhomogeneity(relaxation: Relaxation, checks: Sequence[CheckResult]) -> Iterator[Notice]:
    """`field-inhomogeneity`, if coherences decay in free delays alone and the field is uneven."""
    changes = relaxation.disturbances
    if changes.exposure.refocuses or not changes.precesses:
        return
    plan = relaxation.dataset.file.protocol.tomography
    evidence = [
        sign
        for signals in relaxation.measurement.signals.values()
        for sign in _shape_evidence(signals, plan.delays if plan else ())
    ]
    recoveries_agree = all(c.passed for c in checks if c.kind == "inversion-recovery")
    for check in checks:
        longer = check.measured.value > check.predicted.value
        if check.kind == "cpmg" and longer and not check.passed and recoveries_agree:
            evidence.append("CPMG decays more slowly than the free delays predict")
    if evidence:
        yield Notice(
            "field-inhomogeneity",
            f"B0 is inhomogeneous: {', and '.join(dict.fromkeys(evidence))}. The T2 measured is "
            "really T2*, and all transverse rates are too high; T1 is hardly affected.",
            "Shim, and refocus the delays with a 180° pulse (`refocus: true`).",
        )


def _shape_evidence(signals: Signals, delays_s: Sequence[float]) -> Iterator[str]:
    """A phrase for each sign of an uneven field: an FID whose logarithm is not straight over its
    first decay time, and a line shape that depends on the grid's delay."""
    shape, amplitudes = signals.spectra.fit.shape, signals.spectra.amplitudes
    times_s = np.linspace(0, min(shape.envelope_s, 1 / max(np.pi * shape.width_hz, 1e-9)), 30)
    envelope = np.log(np.maximum(np.abs(shape.envelope(times_s)), 1e-9))
    bend = envelope - np.polyval(np.polyfit(times_s, envelope, 1), times_s)
    if np.ptp(bend) > _SHAPE_CHANGE:
        yield "the lines are not Lorentzian"
    if signals.channel.grid is None:
        return
    # Dephasing during the delay goes on, or is undone, during the FID.
    grid = signals.channel.grid[np.argsort(delays_s)]
    excess = np.median(amplitudes.distortion[grid], axis=(1, 2)) - amplitudes.distortion_dof
    energy = np.median(np.sum(amplitudes.coordinates[grid] ** 2, axis=-1), axis=(1, 2))
    noise = _MEDIAN_SCATTER * np.sqrt(2 * amplitudes.distortion_dof / grid[0].size)
    # The shortest delay shows what wander and drift do; the change must be well beyond that.
    # The factors 3 and 2 are empirical margins.
    beyond = excess - 3 * max(excess[0], 0) > 2 * SIGNIFICANT_SIGMAS * noise
    if np.any(beyond & (excess > _SHAPE_CHANGE**2 * energy)):
        yield "the lines change shape with the delay"
