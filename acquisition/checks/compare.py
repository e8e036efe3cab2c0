"""Replay each check under the fitted generator, and read both sets of curves alike."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from acquisition.checks import KINDS
from acquisition.checks.curves import Observation
from acquisition.checks.kind import CheckSeries, Kind, Reading
from acquisition.checks.schedule import CheckSchedule, read_schedule
from acquisition.checks.verdict import compare
from acquisition.dataset.rows import Console
from acquisition.generator.errors import GeneratorErrors, secular_in_the_lab
from acquisition.generator.fit import Relaxation
from acquisition.generator.spectrometer import smooth_ensemble
from acquisition.physics.ensemble import Ensemble
from acquisition.physics.row import Row
from acquisition.physics.schedule import Evolutions, Schedule, real_detector
from acquisition.physics.space import Space
from acquisition.physics.spins import spin_pauli
from acquisition.protocol.schema import Check, singly
from acquisition.results.model import CheckResult, Comparison, Curve
from nmrqpt.arrays import Array
from nmrqpt.superoperators import precession

# Values of B1 for a prediction. Its error bar needs only the mean one.
_B1_NODES = 11
# A step along an error, in units of it, that is small enough to be linear.
_STEP = 1e-4
# The same for a step from the prediction toward the measurement, which a fit must still resolve.
_NEARBY = 0.02


def run_checks(relaxation: Relaxation) -> list[CheckResult]:
    """One result for each check and observed spin. Checks never enter the fit."""
    checks = relaxation.dataset.file.protocol.checks
    if not checks:
        return []
    errors = GeneratorErrors.of(relaxation.fit, relaxation.system)
    return [
        result for _, check in singly(checks) for result in _run_check(check, relaxation, errors)
    ]


def _run_check(
    check: Check, relaxation: Relaxation, errors: GeneratorErrors
) -> Iterator[CheckResult]:
    kind, dataset, system, fit = (
        KINDS[check.kind],
        relaxation.dataset,
        relaxation.system,
        relaxation.fit,
    )
    header = dataset.headers[check.expno]
    schedule, spins = read_schedule(dataset.file, check, header), system.spins_of(header.nucleus)
    shifts_hz = Console(dataset.file, header).shifts_hz(dataset.carriers_mhz)
    first = Row(header.nucleus, (), shifts_hz=shifts_hz, expno=check.expno, receiver=check.expno)
    observation = Observation.of(
        [replace(first, number=k + 1) for k in range(header.rows)], relaxation
    )
    dense = schedule.dense
    acquired = np.searchsorted(dense, schedule.entries)
    rows = [replace(first, steps=schedule.sequence(float(entry))) for entry in dense]
    smooth, slopes = _predict(relaxation, errors, check, rows, acquired, observation.detection)
    gain = observation.gain(smooth[acquired], kind.magnitudes) or 1.0
    noise = 1 / abs(gain)

    def curves_of(coordinates: Array) -> Array:
        return observation.curves(coordinates, kind.magnitudes, noise)

    measured = observation.curves(observation.coordinates / gain, kind.magnitudes)
    predicted, sigmas = curves_of(smooth[acquired]), observation.curve_sigmas(noise)
    changes = (
        np.array([curves_of(smooth[acquired] + _STEP * s) - predicted for s in slopes]) / _STEP
    )
    z = [fit.basis.index(spin_pauli(len(system), "Z", k)) for k in range(len(system))]
    times_s = schedule.times_s(schedule.entries)
    refocused = len(relaxation.model.apparatus.spread.b0_hz) > 1
    series = CheckSeries(check, system, spins, times_s, fit.matrix[np.ix_(z, z)], refocused)
    comparisons: dict[int, list[Comparison]] = {}
    for theirs, ours in _readings(kind, series, measured, predicted):
        spread = errors.sigmas(np.tensordot(changes, ours.gradient, 2))
        comparisons.setdefault(ours.spin, []).append(
            compare(theirs, ours, sigmas, spread, check.tolerance, timed=not schedule.doubt)
        )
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
                times_s=schedule.times_s(dense).tolist(), signal=curves_of(smooth)[row].tolist()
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


def _predict(
    relaxation: Relaxation,
    errors: GeneratorErrors,
    check: Check,
    rows: Sequence[Row],
    acquired: Array,
    detection: Array,
) -> tuple[Array, Array]:
    """The coordinates (rows, L), and the `acquired` rows' slopes (directions, ·, L).

    What is read from a curve does not depend on its size, so an unknown start is equilibrium.
    """
    apparatus, fit, lines = relaxation.model.apparatus, relaxation.fit, len(detection)
    system, detection = apparatus.system, relaxation.model.widened(detection)
    generator = precession(fit.hamiltonian) + secular_in_the_lab(fit.matrix, relaxation.system)
    generator = apparatus.with_groups(generator, fit.nuisance)
    at_rest = Space.of(system).equilibrium
    start = np.eye(len(generator))[0] if check.start == "saturated" else at_rest
    ensemble = smooth_ensemble(relaxation, _B1_NODES)
    detectors = {rows[0].nucleus: real_detector(detection, lines)}

    def scheduled(chosen: Sequence[Row]) -> Schedule:
        return Schedule.of(system, chosen, [0] * len(chosen), detectors, relaxation.model.brief_s)

    signals = scheduled(rows).signals(Evolutions(system, generator, ensemble), start[:, None])
    centre = Evolutions(
        system,
        generator,
        Ensemble(channels=ensemble.channels),
        apparatus.neighbours.padded(errors.directions),
    )
    slopes = scheduled([rows[k] for k in acquired]).slopes(centre, start[:, None]).by_generator
    slopes = slopes.transpose(2, 0, 1)
    return signals[:, :lines] + 1j * signals[:, lines:], slopes[..., :lines] + 1j * slopes[
        ..., lines:
    ]


def _remark(
    kind: Kind, series: CheckSeries, schedule: CheckSchedule, comparisons: Sequence[Comparison]
) -> str:
    """The likely cause of a failure, or why a pass confirms little."""
    main = comparisons[0]
    if schedule.doubt:
        return f"{schedule.doubt}, so its times are unknown. Give the check its `steps`."
    if failed := [comparison for comparison in comparisons if not comparison.passed]:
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
