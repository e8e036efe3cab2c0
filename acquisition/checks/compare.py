"""Replay each check under the fitted generator, and read both sets of curves alike."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from acquisition.checks import KINDS, any_program, shape
from acquisition.checks.curves import Observation
from acquisition.checks.kind import CheckSeries, Kind, Reading
from acquisition.checks.prediction import Prediction
from acquisition.checks.schedule import FEWEST_ROWS, CheckSchedule, read_schedule
from acquisition.checks.verdict import compare
from acquisition.generator.errors import GeneratorErrors
from acquisition.generator.fit import Relaxation
from acquisition.physics.spins import spin_pauli
from acquisition.protocol.schema import Check, singly
from acquisition.results.model import CheckResult, Comparison, Curve
from nmrqpt import SIGNIFICANT_SIGMAS
from nmrqpt.arrays import Array

# A step along an error, in units of it, that is small enough to be linear.
_STEP = 1e-4
# The same for a step from the prediction toward the measurement, which a fit must still resolve.
_NEARBY = 0.02
_UNPREDICTABLE = (
    "This pass says little: the curve cannot be predicted, since it depends on errors of the "
    "pulses that are too small for the fitted data to show. It fits for some that they allow."
)


def run_checks(relaxation: Relaxation) -> list[CheckResult]:
    """One result for each check and observed spin. Checks never enter the fit."""
    checks = relaxation.dataset.file.protocol.checks
    if not checks:
        return []
    errors = GeneratorErrors.of(relaxation.fit, relaxation.system)
    return [
        result for _, check in singly(checks) for result in _run_check(check, relaxation, errors)
    ]


def _run_check(check: Check, relaxation: Relaxation, errors: GeneratorErrors) -> list[CheckResult]:
    """A check does not fail for one spoilt FID, or for pulses that the calibration allows."""
    dataset = relaxation.dataset
    header = dataset.headers[check.expno]
    schedule = read_schedule(
        dataset.file, check, header, dataset.carriers_mhz, dataset.calibrations
    )
    acquired = np.setdiff1d(np.arange(header.rows), [k - 1 for k in dataset.skipped(check.expno)])
    observation = Observation.of([schedule.rows[k] for k in acquired], relaxation)
    prediction = Prediction(relaxation, observation.detection, check.start == "saturated")

    def attempts() -> Iterator[tuple[list[CheckResult], dict[str, object]]]:
        usual = ~observation.strays
        if usual.sum() == len(usual) - 1 >= FEWEST_ROWS:
            seen = replace(observation, coordinates=observation.coordinates[usual])
            remark = (
                f"Row {acquired[~usual][0] + 1} of EXPNO {check.expno} was left out: its lines "
                "have another shape, as after a loss of lock."
            )
            found = _compared(check, schedule, acquired[usual], seen, prediction, errors)
            yield list(found), {"remark": remark}
        for sigmas in (-SIGNIFICANT_SIGMAS, SIGNIFICANT_SIGMAS):
            other = replace(prediction, pulse_sigmas=sigmas)
            found = _compared(check, schedule, acquired, observation, other, errors)
            yield list(found), {"remark": _UNPREDICTABLE, "conclusive": False}

    first = list(_compared(check, schedule, acquired, observation, prediction, errors))
    for results, changes in () if all(result.passed for result in first) else attempts():
        if all(result.passed for result in results):
            return [result.model_copy(update=changes) for result in results]
    return first


def _compared(
    check: Check,
    schedule: CheckSchedule,
    acquired: Array,
    observation: Observation,
    prediction: Prediction,
    errors: GeneratorErrors,
) -> Iterator[CheckResult]:
    """acquired: the index in the schedule of each row of the observation."""
    relaxation, kind = prediction.relaxation, KINDS.get(check.kind)
    rows, system = [schedule.rows[k] for k in acquired], relaxation.system
    spins = system.spins_of(rows[0].nucleus)
    smooth, magnitudes = prediction.signals(schedule.rows), bool(kind and kind.magnitudes)
    times_s = schedule.times_s[acquired]
    gain = observation.gain(smooth[acquired], magnitudes) or 1.0
    noise = 1 / abs(gain)

    def curves_of(coordinates: Array) -> Array:
        return observation.curves(coordinates, magnitudes, noise)

    measured = observation.curves(observation.coordinates / gain, magnitudes)
    predicted, sigmas = curves_of(smooth[acquired]), observation.curve_sigmas(noise)
    z = [relaxation.fit.basis.index(spin_pauli(len(system), "Z", k)) for k in range(len(system))]
    rates_per_s, refocused = relaxation.fit.matrix[np.ix_(z, z)], relaxation.exposure.refocuses
    series = CheckSeries(check, system, spins, times_s, rates_per_s, refocused)
    comparisons: dict[int, list[Comparison]] = {}
    if kind is None:
        found = any_program.comparisons(rows, observation, prediction, errors, check.tolerance)
        comparisons = dict(zip(spins, found, strict=True))
    else:
        slopes = prediction.slopes(rows, np.array([prediction.rates, *errors.directions]))
        moved = np.array([curves_of(smooth[acquired] + _STEP * s) for s in slopes])
        by_factor, changes = (moved[0] - predicted) / _STEP, (moved[1:] - predicted) / _STEP
        for theirs, ours in _readings(kind, series, measured, predicted):
            spread = errors.sigmas(np.tensordot(changes, ours.gradient, 2))
            comparisons.setdefault(ours.spin, []).append(
                compare(theirs, ours, sigmas, spread, check.tolerance, timed=not schedule.doubt)
            )
        for row, spin in enumerate(() if schedule.doubt else spins):
            curves = measured[row], predicted[row], by_factor[row]
            spreads = np.array([errors.sigmas(slope) for slope in changes[:, row].T])
            # The inverted spin's curve counts for its partner, as its time does.
            comparisons.get(spin, next(iter(comparisons.values()))).append(
                shape.comparison(series, spin, *curves, sigmas[row], spreads)
            )
    drawn_s, drawn = np.unique(schedule.times_s, return_index=True)
    for spin, (main, *further) in comparisons.items():
        row = spins.index(spin)
        yield CheckResult(
            **{**dict(main), "passed": all(c.passed for c in (main, *further))},
            kind=check.kind,
            spin=system.names[spin],
            expno=check.expno,
            tolerance=check.tolerance,
            further=further,
            remark=_remark(kind, series, schedule, [main, *further]),
            points=Curve(
                times_s=times_s.tolist(), signal=measured[row].tolist(), sigma=float(sigmas[row])
            ),
            prediction=Curve(
                times_s=drawn_s.tolist(), signal=curves_of(smooth)[row, drawn].tolist()
            ),
        )


def _readings(
    kind: Kind, series: CheckSeries, measured: Array, predicted: Array
) -> Iterator[tuple[Reading, Reading]]:
    """Each number as read from the measured curves (spins, rows), and from the predicted ones."""
    nearby = predicted + _NEARBY * (measured - predicted)
    for theirs, near, ours in zip(
        *(kind.read(series, c) for c in (measured, nearby, predicted)), strict=True
    ):
        if ours.linear:
            value = ours.value + float(np.sum(ours.gradient * (measured - predicted)))
            residuals = ours.residuals + (near.residuals - ours.residuals) / _NEARBY
            theirs = replace(ours, value=value, residuals=residuals)
        yield theirs, ours


def _remark(
    kind: Kind | None,
    series: CheckSeries,
    schedule: CheckSchedule,
    comparisons: Sequence[Comparison],
) -> str:
    """The likely cause of a failure, or why a pass confirms little."""
    main = comparisons[0]
    if schedule.doubt:
        return f"{schedule.doubt}, so its times are unknown. Give the check its `steps`."
    if failed := [comparison for comparison in comparisons if not comparison.passed]:
        if kind is None:
            return any_program.cause(failed[0])
        if cause := shape.cause(series, failed):
            return cause
        cause = kind.cause(series, failed[0].measured.value / (failed[0].predicted.value or 1e-300))
        return cause if failed[0] is main else f"The {failed[0].quantity} differs. {cause}"
    if main.conclusive:
        return ""
    if 2 * main.predicted.sigma_range > max(main.predicted.sigma, main.measured.sigma):
        return (
            "This pass says little: the curve depends on entries of R that the fitted data only "
            "bound. Spin locks measure them."
        )
    return "The error bars are so wide that this pass says little."
