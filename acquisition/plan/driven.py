"""From all the curves that could be measured to the EXPNOs of those that are."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from acquisition.plan.allocation import FEWEST_POINTS, Problem, allocate
from acquisition.plan.curves import Family, preferred
from acquisition.plan.information import case
from acquisition.plan.runs import Run
from acquisition.plan.samples import scenarios
from acquisition.plan.scan import Scan


def driven_runs(
    scan: Scan, families: Sequence[Family], fixed: Sequence[Run], seconds: float
) -> list[Run]:
    """The EXPNOs that, with the `fixed` ones, give the least error of R within that time."""
    curves, places, first = [], [], 0
    for index, family in enumerate(families):
        rows = first + np.arange(np.prod(family.shape)).reshape(family.shape)
        first += rows.size
        preparations, delays, readouts = family.shape
        for p, r, d in product(
            range(preparations), range(readouts), range(delays - FEWEST_POINTS + 1)
        ):
            curves.append(rows[p, d : d + FEWEST_POINTS, r])
            places.append((index, p, r, d))
    cases = [case(scan, scenario, families, fixed) for scenario in scenarios(scan.request)]
    row_s = np.concatenate([family.row_times_s(scan).ravel() for family in families])
    points = allocate(Problem(cases, row_s, np.array(curves)), seconds)

    chosen: dict[int, dict[tuple[int, int], list[float]]] = {}
    for curve, count in points.items():
        index, p, r, d = places[curve]
        shortest_s, *_, longest_s = families[index].delays_s[d : d + FEWEST_POINTS]
        delays_s = chosen.setdefault(index, {}).setdefault((p, r), [])
        delays_s += [preferred(t) for t in np.geomspace(shortest_s, longest_s, count)]
    runs = [
        families[index].run(
            scan, [(p, t, r) for (p, r), times in own.items() for t in sorted(times)]
        )
        for index, own in chosen.items()
    ]
    return sorted(runs, key=lambda run: (run.title, scan.request.channels.index(run.observed)))
