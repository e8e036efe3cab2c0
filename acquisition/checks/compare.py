"""Replay each check, read both sets of curves alike, and judge."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from acquisition.bruker.header import Header
from acquisition.bruker.lists import read_list
from acquisition.checks import KINDS
from acquisition.checks.cpmg import unmodulated_delay_s
from acquisition.checks.curves import Observation, carrier_shift_hz
from acquisition.checks.kind import Kind, Reading, Series, Timing
from acquisition.checks.variations import Variations
from acquisition.common.errors import InputError
from acquisition.dataset.survey import Dataset
from acquisition.generator.fit import Relaxation
from acquisition.physics.dynamics import Dynamics
from acquisition.physics.sequence import Steps, on_spins
from acquisition.physics.spins import spin_pauli
from acquisition.protocol.schema import Check
from acquisition.results.model import CheckResult, Comparison, Curve
from nmrqpt import Estimate
from nmrqpt.arrays import Array

_FEWEST_ROWS = 4
_SMOOTH_POINTS = 60
# Error bars that allow this much on top of the tolerance would hide a different sample.
_INCONCLUSIVE = 0.16


@dataclass(frozen=True, eq=False)
class Schedule:
    """A check's list entries (rows,), and the seconds that one unit of them takes."""

    entries: Array
    unit_s: float
    timing: Timing


def read_schedule(check: Check, header: Header) -> Schedule:
    """The times of a check's rows, from its own list and parameters."""
    kind, acqus = KINDS[check.kind], header.acqus
    entries = np.array(read_list(acqus, kind.list_kind, header.rows))
    if len(set(entries)) < _FEWEST_ROWS:
        raise InputError(
            f"{header.folder}: has {len(set(entries))} different times, and a {check.kind} check "
            f"needs at least {_FEWEST_ROWS}. Check the EXPNO, or acquire a longer series."
        )
    if kind.list_kind == "vd":
        return Schedule(entries, 1.0, Timing())
    delay_s = acqus.number("D", 0, int(check.echo_delay[1:]))
    if not 0 < delay_s < 10:
        raise InputError(
            f"{acqus.path}: {check.echo_delay} is {delay_s:g} s, so it is not the echo delay. "
            "Name the right one in the check, like `echo_delay: d6`."
        )
    timing = Timing(delay_s, max(acqus.number("P", 0, 2), 0) * 1e-6)
    return Schedule(entries, 2 * delay_s + timing.pulse_s, timing)


def run_checks(dataset: Dataset, relaxation: Relaxation) -> list[CheckResult]:
    """One result for each check and observed spin."""
    checks = dataset.file.protocol.checks
    if not checks:
        return []
    variations = Variations.of(relaxation)
    return [
        result
        for check, header in zip(checks, dataset.checks, strict=True)
        for result in _run_check(check, header, relaxation, variations)
    ]


def _run_check(
    check: Check, header: Header, relaxation: Relaxation, variations: Variations
) -> Iterator[CheckResult]:
    kind, system, fit = KINDS[check.kind], relaxation.system, relaxation.fit
    signals = relaxation.tomography.instrument.measurement.signals[header.nucleus]
    schedule, spins = read_schedule(check, header), system.spins_of(header.nucleus)
    z = [fit.basis.index(spin_pauli(len(system), "Z", k)) for k in range(len(system))]
    times_s = schedule.entries * schedule.unit_s
    series = Series(check, system, spins, times_s, schedule.timing, fit.matrix[np.ix_(z, z)])
    observation = Observation.of(header, signals, relaxation)
    moved = np.isin(np.arange(len(system.values_hz)), spins) * carrier_shift_hz(header, signals)

    def sequences(entries: Array) -> list[Steps]:
        return [
            on_spins(kind.sequence(check, system.names, float(entry), schedule.timing), spins)
            for entry in entries
        ]

    acquired = sequences(schedule.entries)

    def replay(dynamics: Dynamics, rows: Sequence[Steps] = acquired) -> Array:
        if moved.any():
            dynamics = replace(
                dynamics, system=system.with_values(dynamics.system.values_hz + moved)
            )
        return np.array([dynamics.evolve(steps, system.equilibrium) for steps in rows])

    states = replay(variations.centre)
    gain = observation.gain(states, kind.magnitudes) or 1.0
    noise = observation.noise / abs(gain)

    def curves_of(states: Array) -> Array:
        return observation.curves(states @ observation.detection.T, kind.magnitudes, noise)

    measured, predicted = (
        observation.curves(observation.coordinates / gain, kind.magnitudes),
        curves_of(states),
    )
    sigmas = observation.curve_sigmas(noise)
    changes = np.array([curves_of(replay(varied)) - predicted for varied in variations.dynamics])

    def spread(reading: Reading) -> tuple[float, float]:
        return variations.sigmas(np.tensordot(changes, reading.gradient, 2))

    comparisons = [
        (ours.spin, _compare(theirs, ours, sigmas, spread(ours), check.tolerance))
        for theirs, ours in zip(
            kind.read(series, measured), kind.read(series, predicted), strict=True
        )
    ]
    dense = schedule.entries.max() * np.linspace(0, 1, _SMOOTH_POINTS) ** 2
    dense = np.union1d(
        2 * np.round(dense / 2) if kind.list_kind == "vc" else dense, schedule.entries
    )
    smooth = curves_of(replay(variations.centre, sequences(dense)))
    for spin in dict.fromkeys(owner for owner, _ in comparisons):
        main, *further = (comparison for owner, comparison in comparisons if owner == spin)
        row = spins.index(spin)
        yield CheckResult(
            **{**dict(main), "passed": all(c.passed for c in (main, *further))},
            kind=check.kind,
            spin=system.names[spin],
            expno=check.expno,
            tolerance=check.tolerance,
            further=further,
            remark=_remark(kind, series, [main, *further]),
            points=Curve(
                times_s=times_s.tolist(), signal=measured[row].tolist(), sigma=float(sigmas[row])
            ),
            prediction=Curve(
                times_s=(dense * schedule.unit_s).tolist(), signal=smooth[row].tolist()
            ),
        )


def _compare(
    measured: Reading,
    predicted: Reading,
    sigmas: Array,
    spreads: tuple[float, float],
    tolerance: float,
) -> Comparison:
    # Neither curve need be one exponential; only where they differ in shape is there scatter.
    used = measured.gradient.any(axis=1)
    scatter = ((measured.residuals - predicted.residuals) / sigmas[:, None])[used]
    excess = max(float(np.sum(scatter**2)) / max(scatter.size - 3 * int(used.sum()), 1), 1.0)
    sigma = float(np.linalg.norm(measured.gradient * sigmas[:, None]))
    ranged, noisy = spreads
    # A shape unlike the prediction widens the error bar, but must not excuse a difference.
    allowed = max(tolerance * abs(predicted.value), predicted.floor)
    # Twice an allowed range would be all that positivity permits, and the check could not fail.
    # Noise moves the prediction partly within that same range, so the two overlap.
    spread = float(np.hypot(ranged, noisy))
    leeway = max(ranged, 2 * noisy - ranged / 2)
    allowed += float(np.hypot(2 * sigma * min(excess**0.5, 3), leeway))
    if predicted.unit == "s":  # as much in the rate as in the time
        difference = abs(np.log(measured.value / predicted.value)) * predicted.value
    else:
        difference = abs(measured.value - predicted.value)
    return Comparison(
        quantity=measured.name,
        unit=measured.unit,
        measured=Estimate(value=measured.value, sigma=sigma * excess**0.5),
        predicted=Estimate(value=predicted.value, sigma=spread, sigma_range=ranged),
        allowed=allowed,
        passed=bool(difference <= allowed)
        and not _is_void(predicted.unit, predicted.value, spread),
    )


def _is_void(unit: str, value: float, sigma: float) -> bool:
    """A time that is lost in its error bar would agree with anything, so it confirms nothing."""
    return unit == "s" and sigma > value


def _remark(kind: Kind, series: Series, comparisons: Sequence[Comparison]) -> str:
    """A sentence on the likely cause of a failure, and advice that holds even for a pass."""
    sentences = []
    main = comparisons[0]
    size = abs(main.predicted.value) or 1.0
    widest = max(main.allowed / size - series.check.tolerance, main.predicted.sigma / size)
    if any(_is_void(c.unit, c.predicted.value, c.predicted.sigma) for c in comparisons):
        sentences.append("The generator is too uncertain to predict this; see the warnings.")
    elif failed := [comparison for comparison in comparisons if not comparison.passed]:
        ratio = failed[0].measured.value / (failed[0].predicted.value or 1e-300)
        if failed[0] is not main:
            sentences.append(f"The {failed[0].quantity} differs.")
        sentences.append(kind.cause(series, ratio))
    elif main.unit == "s" and widest > _INCONCLUSIVE:
        sentences.append(
            "The error bars are so wide that this pass says little."
            + " The decay depends on entries of R that the tomography only bounds."
            * (2 * main.predicted.sigma_range > main.predicted.sigma)
        )
    if series.timing.echo_delay_s > (limit_s := unmodulated_delay_s(series)):
        sentences.append(
            f"The train is J-modulated, so the lines' magnitudes are compared; an echo delay "
            f"under {limit_s * 1e6:.0f} µs would give a plain decay, if the probe can take it."
        )
    return " ".join(sentences)
