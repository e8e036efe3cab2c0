"""What each candidate row would tell about R, for each sample that the plan must serve."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from acquisition.physics.sequence import Delay
from acquisition.plan.allocation import Case
from acquisition.plan.curves import Family
from acquisition.plan.forecast import rate_information
from acquisition.plan.probe import ORDINARY, Probe
from acquisition.plan.rates import Rates, seen_directions
from acquisition.plan.runs import Run, as_run
from acquisition.plan.samples import Scenario, prior_information
from acquisition.plan.scan import Scan
from acquisition.plan.sensitivity import Observer
from nmrqpt.arrays import Array

# The spread of B1 adds only about a tenth to the error bars, and would cost four times the work.
_EVEN_B1 = replace(ORDINARY, b1_spread=0.0)
# Of a row's up to 30 numbers, only this many independent ones change much with R.
_MOST_NUMBERS = 8
# A slow rate is measured less well. With more weight, the singlet would take the others' time.
_SINGLET_WEIGHT = 0.5


def case(
    scan: Scan,
    scenario: Scenario,
    families: Sequence[Family],
    fixed: Sequence[Run],
    probe: Probe = _EVEN_B1,
) -> Case:
    """The rows of all families in turn, for one sample.

    The parameters are the coordinates of R, then each nucleus's gain in units of its error. The
    targets are the relative error of R as a whole, then those of T1, T2 and singlet lifetimes.
    """
    rates, gains = Rates(scan.request), len(scan.request.channels)
    blocks = []
    for carriers_ppm, alike in groupby(families, lambda family: family.evolving.carriers_ppm):
        observer = Observer(rates, scenario, probe, carriers_ppm)
        blocks += [_derivatives(observer, scan, family) for family in alike]
    numbers = max(block.shape[1] for block in blocks)
    jacobians = np.concatenate(
        [np.pad(block, ((0, 0), (0, numbers - block.shape[1]), (0, 0))) for block in blocks]
    )

    by_rates = jacobians[..., :-gains].reshape(-1, len(rates.directions))
    seen = seen_directions(by_rates.T @ by_rates)
    known = rate_information(rates, scenario, probe, fixed)
    known = np.pad(known + prior_information(rates, scenario), (0, gains))
    known[-gains:, -gains:] = np.eye(gains)

    values = rates.coordinates(scenario.relaxation)
    lifetimes = np.vstack([rates.longitudinal, rates.transverse])
    lifetimes /= (lifetimes @ values)[:, None] * np.sqrt(len(scan.request))
    singlets = [rates.singlet(*pair) for pair in scan.request.like_pairs]
    lifetimes = np.vstack([lifetimes, *(_SINGLET_WEIGHT * g / (g @ values) for g in singlets)])
    targets = np.vstack([seen.T / np.linalg.norm(values), lifetimes @ seen @ seen.T])
    return Case(jacobians, known, np.pad(targets, ((0, 0), (0, gains))))


def _derivatives(observer: Observer, scan: Scan, family: Family) -> Array:
    """(rows, m, parameters), with the rows in the order of `Family.shape`."""
    evolution, channels = observer.evolution, scan.request.channels
    recovery = evolution.merged((Delay(scan.recovery_s),), by_generator=True)
    assert recovery.by_generator is not None
    # Saturation leaves the identity, which is the first column of any map.
    preparations = np.array([evolution.merged(as_run(s)).value[0] for s in family.preparations])
    starts = (preparations @ recovery.value[0, :, 0]).T
    starts_by_rates = preparations @ recovery.by_generator.dense[0, :, :, 0].T
    readouts = [as_run(steps) for steps in family.readouts]
    own_gain = observer.probe.gain_error * np.eye(len(channels))[channels.index(family.observed)]

    each_delay = []
    for seconds in family.delays_s:
        steps = family.evolving.steps(seconds)
        found = observer.sensitivity(family.observed, scan.scans, starts, steps, readouts)
        by_rates = found.by_rates + found.by_start @ starts_by_rates[:, None]
        each_delay.append(np.concatenate([by_rates, found.by_receiver[..., :1] * own_gain], axis=3))
    rows = np.stack(each_delay, axis=1).reshape(-1, *each_delay[0].shape[2:])
    if rows.shape[1] > _MOST_NUMBERS:
        rows = np.linalg.eigh(rows @ rows.mT).eigenvectors[:, :, -_MOST_NUMBERS:].mT @ rows
    return rows
