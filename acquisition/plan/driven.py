"""From all the curves that could be measured to the EXPNOs of those that are."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from acquisition.plan.allocation import FEWEST_POINTS, Case, Problem, allocate
from acquisition.plan.curves import Family, preferred
from acquisition.plan.information import case
from acquisition.plan.runs import Run
from acquisition.plan.samples import scenarios
from acquisition.plan.scan import Scan


class Curve(NamedTuple):
    """Indices: of a family, and in it of a preparation, a readout and the shortest delay."""

    family: int
    preparation: int
    readout: int
    delay: int


def driven_runs(
    scan: Scan, families: Sequence[Family], fixed: Sequence[Run], seconds: float
) -> list[Run]:
    """The EXPNOs that, with the `fixed` ones, give the least error of R within that time."""
    cases = [case(scan, scenario, families, fixed) for scenario in scenarios(scan.request)]
    problem, curves = choice_of_curves(scan, families, cases)
    rows: dict[int, list[tuple[int, int, float]]] = {}
    for index, count in allocate(problem, seconds).items():
        curve = curves[index]
        delays_s = families[curve.family].delays_s[curve.delay : curve.delay + FEWEST_POINTS]
        rows.setdefault(curve.family, []).extend(
            (curve.preparation, curve.readout, preferred(t))
            for t in np.geomspace(delays_s[0], delays_s[-1], count)
        )
    runs = [families[k].run(scan, [(p, t, r) for p, r, t in sorted(rows[k])]) for k in rows]
    return sorted(runs, key=lambda run: (run.title, scan.request.channels.index(run.observed)))


def early_and_late(driven: Sequence[Run], middle: Sequence[Run]) -> list[Run]:
    """All these rows in an order in which a drift of the rates shows, and nearly cancels.

    Every second row of a driven EXPNO goes before the `middle`, and the others after it, with the
    EXPNOs reversed. So each curve is measured early and late, and on average halfway through.
    An EXPNO with only one curve is not worth the time that TopSpin needs to begin another.
    """
    whole = [run for run in driven if len(run.rows) < 2 * FEWEST_POINTS]
    halved = [run for run in driven if run not in whole]
    early = [replace(run, rows=run.rows[::2]) for run in halved]
    late = [replace(run, rows=run.rows[1::2]) for run in reversed(halved)]
    return [*early, *middle, *whole, *late]


def choice_of_curves(
    scan: Scan, families: Sequence[Family], cases: Sequence[Case]
) -> tuple[Problem, list[Curve]]:
    """The problem of sharing time among all the families' curves, and which curve each is."""
    curves, their_rows, first = [], [], 0
    for index, family in enumerate(families):
        rows = first + np.arange(np.prod(family.shape)).reshape(family.shape)
        first += rows.size
        preparations, delays, readouts = family.shape
        starts = range(delays - FEWEST_POINTS + 1)
        for p, r, d in product(range(preparations), range(readouts), starts):
            curves.append(Curve(index, p, r, d))
            their_rows.append(rows[p, d : d + FEWEST_POINTS, r])
    row_s = np.concatenate([family.row_times_s(scan).ravel() for family in families])
    return Problem(cases, row_s, np.array(their_rows)), curves
