"""The error bars that a plan's rows will give, from their Fisher information.

The covariance of R is the inverse of Σ JᵀJ over all fitted rows, after the instrument's unknowns
have been eliminated: the spread of B1, each nucleus's pulses and gain, each EXPNO's phase and each
input of the grid. With the `IDEAL` probe that is the Cramér–Rao bound of these rows.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby, takewhile

import numpy as np

from acquisition.physics.sequence import Steps, duration_s
from acquisition.plan.probe import ORDINARY, Probe
from acquisition.plan.rates import Rates, seen_directions
from acquisition.plan.request import Request
from acquisition.plan.runs import Run, as_run
from acquisition.plan.samples import Scenario, prior_information, rough_relaxation
from acquisition.plan.sensitivity import BRIEF_S, Observer, Sensitivity
from nmrqpt import Estimate
from nmrqpt.arrays import Array


@dataclass(frozen=True)
class Forecast:
    """Values as assumed, with the error bars to expect. Keys are names such as H1 and H1-H2.

    relaxation_error: the rms of ‖R − truth‖/‖truth‖, without the `blind_directions`.
    long_singlet_lifetime_s: for two like spins, the same if their singlet order is long-lived.
    """

    relaxation_error: float
    blind_directions: int
    t1_s: dict[str, Estimate]
    t2_s: dict[str, Estimate]
    cross_relaxation_per_s: dict[str, Estimate]
    singlet_lifetime_s: dict[str, Estimate]
    long_singlet_lifetime_s: dict[str, Estimate] = field(default_factory=dict)


def forecast(
    request: Request, runs: Sequence[Run], probe: Probe = ORDINARY, relaxation: Array | None = None
) -> Forecast:
    """What these EXPNOs will give for a sample with this R (d², d²), by default a likely one."""
    if relaxation is not None:
        return _forecast(request, runs, probe, relaxation)
    likely = _forecast(request, runs, probe, rough_relaxation(request))
    if len(request) != 2 or not request.like_pairs:
        return likely
    # T1 and T2 do not tell the singlet's lifetime, and its error bar depends much on it.
    long_lived = _forecast(request, runs, probe, rough_relaxation(request, long_singlet=True))
    return replace(likely, long_singlet_lifetime_s=long_lived.singlet_lifetime_s)


def _forecast(request: Request, runs: Sequence[Run], probe: Probe, relaxation: Array) -> Forecast:
    rates, scenario = Rates(request), Scenario(relaxation)
    information = rate_information(rates, scenario, probe, runs)
    values, seen = rates.coordinates(scenario.relaxation), seen_directions(information)
    covariance = np.linalg.inv(information + prior_information(rates, scenario))

    def rate(gradient: Array) -> Estimate:
        return Estimate(float(gradient @ values), float(np.sqrt(gradient @ covariance @ gradient)))

    def lifetimes(gradients: Array) -> dict[str, Estimate]:
        return {n: rate(g).reciprocal() for n, g in zip(request.names, gradients, strict=True)}

    names = {(a, b): f"{request.names[a]}-{request.names[b]}" for a, b in request.pairs}
    return Forecast(
        float(np.sqrt(np.trace(seen.T @ covariance @ seen)) / np.linalg.norm(values)),
        len(values) - seen.shape[1],
        lifetimes(rates.longitudinal),
        lifetimes(rates.transverse),
        {name: rate(rates.cross(*pair)) for pair, name in names.items()},
        {names[pair]: rate(rates.singlet(*pair)).reciprocal() for pair in request.like_pairs},
    )


def rate_information(rates: Rates, scenario: Scenario, probe: Probe, runs: Sequence[Run]) -> Array:
    """(p, p): the Fisher information of the coordinates of R, with the instrument unknown.

    Checks never enter the fit. A grid with free delays does not count either, since it measures
    the magnet as much as the molecule.
    """
    left_out = {"check"} if rates.request.refocus else {"check", "grid"}
    fitted = [run for run in runs if run.purpose not in left_out]
    saturation = _shared_start([row for run in runs for row in run.rows])
    blocks: list[dict[object, Array]] = []
    for _, group in groupby(sorted(fitted, key=_setting), _setting):
        alike = list(group)
        observer = Observer(rates, scenario, probe, alike[0].carriers_ppm)
        blocks += [_columns(observer, run, len(saturation)) for run in alike]

    widths = {name: part.shape[1] for block in blocks for name, part in block.items()}
    ends = dict(zip(widths, np.cumsum(list(widths.values())), strict=True))
    total = np.zeros((sum(widths.values()),) * 2)
    for block in blocks:
        places = np.concatenate([np.arange(ends[n] - widths[n], ends[n]) for n in block])
        jacobian = np.hstack(list(block.values()))
        total[np.ix_(places, places)] += jacobian.T @ jacobian
    count = widths["rates"]
    # Each unknown has a prior of σ = 1. That ties an EXPNO's own gain, which is in units of its
    # error. For the others it only keeps those finite on which no row depends.
    instrument = total[count:, count:] + np.eye(len(total) - count)
    mixed = total[count:, :count]
    return np.asarray(total[:count, :count] - mixed.T @ np.linalg.solve(instrument, mixed))


def _columns(observer: Observer, run: Run, saturation_steps: int) -> dict[object, Array]:
    """The whitened derivatives (numbers, ·) of an EXPNO, by the name of each group of unknowns."""
    start = np.eye(len(observer.scenario.relaxation))[:, :1]
    before: Steps = run.rows[0][:saturation_steps]
    if run.purpose == "grid":
        before = _shared_start(run.rows)
        maps = observer.evolution.merged(as_run(before[saturation_steps:])).value
        start = np.sum(observer.evolution.ensemble.weights[:, :, None] * (maps @ start), axis=0)
    parts = list(_sensitivities(observer, run, start, len(before)))

    def stacked(name: str) -> Array:
        arrays = [getattr(part, name) for part in parts]
        return np.vstack([array.reshape(-1, array.shape[-1]) for array in arrays])

    gain, phase = np.hsplit(stacked("by_receiver"), 2)
    receiver = run.observed if run.purpose in ("grid", "reference") else id(run)
    columns: dict[object, Array] = {
        "rates": stacked("by_rates"),
        "probe": stacked("by_probe"),
        ("gain", run.observed): gain,
        ("own gain", receiver): observer.probe.gain_error * gain,
        ("phase", receiver): phase,
    }
    if run.purpose == "grid":
        columns["input", before] = stacked("by_start")[:, 1:]
    return columns


def _sensitivities(
    observer: Observer, run: Run, start: Array, skipped: int
) -> Iterator[Sensitivity]:
    """Rows that differ only after their relaxation delay are replayed together."""
    readouts: dict[Steps, list[Steps]] = {}
    for row in run.rows:
        steps = as_run(row[skipped:])
        end = _end_of_delay(steps)
        readouts.setdefault(steps[:end], []).append(steps[end:])
    for steps, endings in readouts.items():
        yield observer.sensitivity(run.observed, run.scans, start, steps, endings)


def _end_of_delay(steps: Steps) -> int:
    """The index after the relaxation delay. That is the longest step but for the recovery."""
    lengths_s = {k: duration_s(step) for k, step in enumerate(steps) if duration_s(step) > BRIEF_S}
    later = {k: seconds for k, seconds in lengths_s.items() if k} or lengths_s
    return 1 + max(reversed(later), key=later.__getitem__, default=-1)


def _setting(run: Run) -> list[tuple[str, float]]:
    return sorted(run.carriers_ppm.items())


def _shared_start(rows: Sequence[Steps]) -> Steps:
    columns = takewhile(lambda steps: len(set(steps)) == 1, zip(*rows, strict=False))
    return tuple(steps[0] for steps in columns)
