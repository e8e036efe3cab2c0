"""`method: paper`: the chain of Boulant et al. on the measured propagators."""

from collections.abc import Callable
from dataclasses import replace
from itertools import count

import numpy as np

from acquisition.generator.fit import Relaxation, judged
from nmrqpt import ErrorModes
from nmrqpt.arrays import Array
from nmrqpt.paper import EVALUATIONS, paper_fit
from nmrqpt.superoperators import from_real, to_real


def distinct_delays(times_s: Array, propagators: Array) -> tuple[Array, Array]:
    """The delays above zero, and the mean propagator of each."""
    distinct = np.unique(times_s[times_s > 0])
    return distinct, np.array([propagators[times_s == t].mean(axis=0) for t in distinct])


def by_paper(relaxation: Relaxation, progress: Callable[[str], None]) -> Relaxation:
    """The paper's R. It has no error bars, so it gets the default fit's plus their difference."""
    default, grid, counter = relaxation.fit, relaxation.grid, count(1)
    plan = relaxation.dataset.file.protocol.tomography
    assert grid is not None and plan is not None

    def tick() -> None:
        if not (done := next(counter)) % (EVALUATIONS // 8):
            progress(f"Nelder–Mead, {done} of {EVALUATIONS} evaluations")

    times_s, propagators = distinct_delays(np.array(plan.delays), from_real(grid.propagators))
    matrix = to_real(
        paper_fit(times_s, propagators, default.hamiltonian, on_evaluation=tick).relaxation
    )
    modes = default.modes
    assert modes.nuisance is not None
    note = (
        "The paper's method gives no error bars. These are the default fit's, widened by the "
        f"distance to it. That fit reaches χ² = {default.chi2:.0f}, and the verdict rests on it."
    )
    fit = replace(
        default,
        matrix=matrix,
        structure="kite",
        reason="the paper's method",
        notes=(*default.notes, note),
        modes=ErrorModes(
            np.concatenate([modes.relaxation, [matrix - default.matrix]]),
            np.pad(modes.hamiltonian, ((0, 1), (0, 0), (0, 0))),
            np.append(modes.range_share, 0.0),
            np.pad(modes.nuisance, ((0, 1), (0, 0))),
        ),
        replicas=None,
    )
    return replace(relaxation, fit=replace(judged(fit, relaxation.last), noise=default.noise))
