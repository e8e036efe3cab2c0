"""What the user should know or fix: each warning has a code, a cause and a remedy."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from acquisition.common.errors import Notice
from acquisition.dataset.survey import Dataset
from acquisition.generator.fit import Relaxation
from acquisition.lines.measure import Signals
from acquisition.physics.spins import spin_pauli
from acquisition.results.model import CheckResult
from acquisition.tomography.calibrate import Tomography
from acquisition.tomography.scatter import TOMOGRAPHY_MISFIT
from nmrqpt import Estimate
from nmrqpt.bases import coherence_mask

_SIGMAS = 4.0
_FLIP_ERROR = 0.01
_DRIFT_DEG = 1.0
_CONDITION = 15.0
# A generator is rejected beyond either pair of reduced χ² and misfit as a share of the signal.
# χ² alone would reject every quiet experiment, since no spectrometer is perfect.
_REJECTED = ((2.0, 0.02), (5.0, 0.005))
_RECYCLE_T1 = 5.0
_SHAPE_CHANGE = 0.01
_NAMED_FIDS = 10
# How much longer than in the FIDs a coherence may last in free delays, and in refocused ones.
_UNLIKE_THE_FIDS = (20, 300)


def diagnose(
    dataset: Dataset, relaxation: Relaxation, checks: Sequence[CheckResult]
) -> list[Notice]:
    """All warnings of a run, the gravest first."""
    inhomogeneous = list(_inhomogeneity(relaxation, checks))
    notices = [*inhomogeneous, *_misfit(relaxation, bool(inhomogeneous))]
    # A model that fails as a whole sets off every other alarm too, and none of them would be true.
    if not inhomogeneous and relaxation.tomography.scatter.misfit < TOMOGRAPHY_MISFIT:
        notices += [*_pulses_and_drift(relaxation.tomography), *_outliers(dataset, relaxation)]
        if all(notice.code != "model-rejected" for notice in notices):
            notices += _delays(relaxation)
    return [
        *notices,
        *_clipping(relaxation),
        *_inputs(relaxation),
        *_recycling(dataset, relaxation),
        *dataset.notices,
    ]


def spin_rates(relaxation: Relaxation) -> tuple[list[Estimate], list[Estimate]]:
    """1/T1 and 1/T2 of each spin; the latter is the mean over in-phase and antiphase coherence."""
    fit, count = relaxation.fit, len(relaxation.system)
    masks = [coherence_mask(count, k) for k in range(count)]
    return (
        [fit.rate(spin_pauli(count, "Z", k)) for k in range(count)],
        [fit.weighted_rate(np.diag(mask) / mask.sum()) for mask in masks],
    )


def drift_deg(tomography: Tomography, nucleus: str) -> tuple[float, float]:
    """The range of the receiver's phase over the series, and its error."""
    terms = tomography.settings[nucleus, "drift"]
    curves = chebvander(np.linspace(-1, 1, 41), len(terms) - 1)
    span = curves[np.argmax(curves @ terms)] - curves[np.argmin(curves @ terms)]
    sigma = np.linalg.norm(span * tomography.setting_sigmas[nucleus, "drift"])
    return float(np.degrees(span @ terms)), float(np.degrees(sigma))


def _inhomogeneity(relaxation: Relaxation, checks: Sequence[CheckResult]) -> Iterator[Notice]:
    if relaxation.echo is not None:
        return
    evidence = [
        sign
        for signals in relaxation.tomography.instrument.measurement.signals.values()
        for sign in _shape_evidence(signals, relaxation.data.times.tolist())
    ]
    recoveries_agree = all(c.passed for c in checks if c.kind == "inversion-recovery")
    for check in checks:
        longer = check.measured.value > check.predicted.value
        if check.kind == "cpmg" and longer and not check.passed and recoveries_agree:
            evidence.append("CPMG decays more slowly than the tomography predicts")
    if evidence:
        found = ", and ".join(dict.fromkeys(evidence))
        yield Notice(
            "field-inhomogeneity",
            f"The field is not homogeneous: {found}. The T2 measured is really T2*, and every rate "
            "of a coherence is too high; T1 is hardly affected.",
            "Shim, and refocus the delays with a 180° pulse (`refocus: true`).",
        )


def _shape_evidence(signals: Signals, delays_s: Sequence[float]) -> Iterator[str]:
    shape, amplitudes = signals.shape, signals.amplitudes
    times_s = np.linspace(0, min(shape.envelope_s, 1 / max(np.pi * shape.width_hz, 1e-9)), 30)
    envelope = np.log(np.maximum(np.abs(shape.envelope(times_s)), 1e-9))
    bend = envelope - np.polyval(np.polyfit(times_s, envelope, 1), times_s)
    if np.ptp(bend) > _SHAPE_CHANGE / 2:
        yield "the lines are not Lorentzian"
    # Dephasing during the delay goes on, or is undone, during the FID.
    grid = signals.channel.grid[np.argsort(delays_s)]
    weights = signals.weights[grid] ** 2
    excess = (
        np.median(amplitudes.distortion[grid] * weights, axis=(1, 2)) - amplitudes.distortion_dof
    )
    energy = np.median(
        np.sum(np.abs(amplitudes.coordinates[grid]) ** 2, axis=-1) * weights, axis=(1, 2)
    )
    noise = 1.25 * np.sqrt(2 * amplitudes.distortion_dof / grid[0].size)
    changed = (excess > 3 * max(excess[0], 0) + 6 * noise) & (
        excess > (_SHAPE_CHANGE / 2) ** 2 * energy
    )
    if changed.any():
        yield "the lines change shape with the delay"


def _misfit(relaxation: Relaxation, inhomogeneous: bool) -> Iterator[Notice]:
    fit, misfit = relaxation.fit, relaxation.tomography.scatter.misfit
    if misfit >= TOMOGRAPHY_MISFIT:
        yield Notice(
            "tomography-misfit",
            f"The readouts of one state contradict each other by {misfit:.0%} of the signal, so "
            "the states and everything fitted to them are unreliable.",
            "Check the readouts, `order` and `expnos` against the pulse program, the order of "
            "`spins`, the sign of J, and in the report's spectrum that the right lines were taken.",
        )
    if not fit.converged:
        yield Notice(
            "not-converged",
            "The fit of the generator did not converge, so its values are unreliable.",
            "Check the delays against the pulse program, or try `structure: secular`.",
        )
    chi2 = fit.reduced_chi2
    gross = any(chi2 > limit and relaxation.misfit > share for limit, share in _REJECTED)
    if (inhomogeneous or gross) and fit.p_value < 1e-4:
        yield Notice(
            "model-rejected",
            f"The generator does not describe the states: χ² is {chi2:.1f} per degree of freedom. "
            "The error bars are widened to match, but the values may still be biased.",
            "Check the delays, `order` and `refocus`; then the shims, lock and temperature.",
        )
    elif fit.p_value < 1e-4:
        yield Notice(
            "excess-scatter",
            f"The states scatter {chi2**0.5:.2f} times as much as their noise explains, by "
            f"{relaxation.misfit:.1%} of the signal. The error bars are widened to match.",
            "Better shims, or a steadier lock and temperature, would narrow them.",
        )


def _pulses_and_drift(tomography: Tomography) -> Iterator[Notice]:
    for nucleus in tomography.instrument.system.channels:
        error = tomography.settings[nucleus, "flip"][0]
        if abs(error) > max(_FLIP_ERROR, _SIGMAS * tomography.setting_sigmas[nucleus, "flip"][0]):
            yield Notice(
                "pulse-miscalibrated",
                f"The {nucleus} pulses turn the spins by {1 + error:.3f} of their nominal angle. "
                "The analysis corrects for that.",
                f"Next time multiply their length by {1 / (1 + error):.3f}.",
            )
        drift, sigma = drift_deg(tomography, nucleus)
        if drift > max(_DRIFT_DEG, (_SIGMAS + 1) * sigma):
            yield Notice(
                "phase-drift",
                f"The phase of the {nucleus} receiver drifted by {drift:.1f}° during the run. The "
                "analysis corrects for that.",
                "Let the probe's temperature and tuning settle before the next run.",
            )


def _outliers(dataset: Dataset, relaxation: Relaxation) -> Iterator[Notice]:
    tomography, plan = relaxation.tomography, dataset.file.protocol.tomography
    readings = tomography.reconstruction.readings
    places: set[tuple[int, int]] = set()
    for nucleus, signals in tomography.instrument.measurement.signals.items():
        rows = {
            *readings.rows[tomography.outliers & (readings.nuclei == nucleus)],
            *np.flatnonzero(signals.noisy),
        }
        places |= {signals.channel.origins[row] for row in rows}
    if places:
        named = "; ".join(f"EXPNO {expno} row {row}" for expno, row in sorted(places)[:_NAMED_FIDS])
        more = f" and {len(places) - _NAMED_FIDS} more" * (len(places) > _NAMED_FIDS)
        yield Notice(
            "outlying-fid",
            "These FIDs disagree with the rest, and were kept from spoiling the fit: "
            f"{named}{more}.",
            "Look at them for a spike or a loss of lock.",
        )
    for delay, state in relaxation.outlying_states:
        channel = next(iter(dataset.channels.values()))
        expno, row = channel.origins[channel.grid[delay, state, 0]]
        yield Notice(
            "outlying-state",
            f"The input {plan.inputs[state]} after {plan.delays[delay]:g} s (from EXPNO {expno} "
            f"row {row} on) disagrees with its other delays, and was left out.",
            "Look at those FIDs: their preparation may have failed.",
        )


def _delays(relaxation: Relaxation) -> Iterator[Notice]:
    longitudinal, transverse = spin_rates(relaxation)
    slowest, fastest = min(r.value for r in longitudinal), max(r.value for r in transverse)
    times_s = np.unique(relaxation.data.times)
    signals = next(iter(relaxation.tomography.instrument.measurement.signals.values()))
    in_fids = float(np.median(signals.shape.rates_per_s[: signals.shape.own]))
    if in_fids > _UNLIKE_THE_FIDS[relaxation.echo is not None] * fastest:
        yield Notice(
            "delays-unlike-fids",
            f"The FIDs decay in {1 / in_fids:.2g} s, but during the delays the coherences last "
            f"{in_fids / max(fastest, 1e-9):.0f} times as long. The delays may not be those that "
            "were used.",
            "Check their unit: a bare number is in seconds.",
        )
    if slowest * np.ptp(times_s) < 0.1:
        yield Notice(
            "delays-too-short",
            f"The slowest spin relaxes by only {slowest * np.ptp(times_s):.1%} between the "
            "shortest and the longest delay, so small instrumental errors move its T1 a long way.",
            "Add a delay of about half its T1.",
        )
    if fastest * times_s[1] > 2.5:
        yield Notice(
            "delays-too-long",
            f"After {times_s[1]:g} s, the second delay, the coherences have all but gone, so their "
            "rates are poorly determined.",
            f"Use delays from about {0.2 / fastest:.2g} s upward.",
        )


def _clipping(relaxation: Relaxation) -> Iterator[Notice]:
    for signals in relaxation.tomography.instrument.measurement.signals.values():
        if signals.clipped:
            yield Notice(
                "receiver-clipped",
                f"FIDs of EXPNO {', '.join(signals.clipped[:_NAMED_FIDS])} have flat tops. "
                + (
                    f"The first {signals.points_clipped} points of every FID were left out."
                    if signals.points_clipped
                    else "Their amplitudes may be too small, and the rates with them."
                ),
                "Lower RG for the next run.",
            )


def _inputs(relaxation: Relaxation) -> Iterator[Notice]:
    if relaxation.inputs.number > _CONDITION:
        yield Notice(
            "inputs-ill-conditioned",
            f"The inputs are nearly dependent (condition number {relaxation.inputs.number:.0f}): "
            f"they hold little {relaxation.inputs.weakest}. Some error bars are wider for it.",
            "Prepare more distinct inputs; `nmrqpt plan` finds such a set.",
        )


def _recycling(dataset: Dataset, relaxation: Relaxation) -> Iterator[Notice]:
    slowest = min(spin_rates(relaxation)[0], key=lambda rate: rate.value)
    headers = [header for channel in dataset.channels.values() for header in channel.headers]
    # Without D1 in acqus there is nothing to judge.
    rests = [
        (d1 + h.points / h.sweep_hz, h.folder.name)
        for h in headers
        if (d1 := h.acqus.number("D", 0, 1))
    ]
    if rests and min(rests)[0] * (slowest.value + 2 * slowest.sigma) < 0.97 * _RECYCLE_T1:
        rest_s, expno = min(rests)
        yield Notice(
            "recycle-delay-short",
            f"EXPNO {expno} leaves {rest_s:.3g} s between scans, only {rest_s * slowest.value:.1f} "
            "times the longest T1. Scans then start from different states.",
            f"Set D1 to at least {_RECYCLE_T1 / max(slowest.value, slowest.sigma):.0f} s.",
        )
    nominal = relaxation.system.equilibrium[1:]
    polarised = nominal != 0
    mismatch = np.abs(relaxation.data.equilibrium[polarised] / nominal[polarised] - 1).max()
    if mismatch > 0.01:
        yield Notice(
            "reference-mismatch",
            f"The spins relax toward a state that differs from the reference by {mismatch:.0%}. "
            "The fit takes equilibrium from the states instead.",
            "Acquire the reference fully relaxed, with the tomography's settings.",
        )
