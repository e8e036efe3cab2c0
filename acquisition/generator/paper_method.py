"""`method: paper`: the chain of Boulant et al. on the measured propagators."""

from collections.abc import Callable
from dataclasses import replace
from itertools import count

import numpy as np
from scipy.special import chdtrc

from acquisition.generator.fit import Relaxation
from nmrqpt.arrays import Array
from nmrqpt.inference.uncertainty import ErrorModes
from nmrqpt.model.propagator import Propagator
from nmrqpt.paper import EVALUATIONS, paper_fit
from nmrqpt.superoperators import from_real, precession, to_real


def distinct_delays(times_s: Array, propagators: Array) -> tuple[Array, Array]:
    """The delays above zero, and the mean propagator of each."""
    distinct = np.unique(times_s[times_s > 0])
    return distinct, np.array([propagators[times_s == t].mean(axis=0) for t in distinct])


def by_paper(relaxation: Relaxation, progress: Callable[[str], None]) -> Relaxation:
    """The paper's R. It has no error bars, so it gets the default fit's plus their difference."""
    default, data, counter = relaxation.fit, relaxation.data, count(1)

    def tick() -> None:
        if not (done := next(counter)) % (EVALUATIONS // 8):
            progress(f"Nelder–Mead, {done} of {EVALUATIONS} evaluations")

    times_s, propagators = distinct_delays(data.times, from_real(relaxation.propagators))
    matrix = to_real(
        paper_fit(times_s, propagators, default.hamiltonian, on_evaluation=tick).relaxation
    )
    propagator = Propagator(precession(default.hamiltonian) + matrix)
    chi2, modes = data.chi2(propagator), default.modes
    note = (
        "The paper's method gives no error bars. These are the default fit's, widened by the "
        f"distance to it. That fit reaches χ² = {default.chi2:.0f}, and the verdict rests on it."
    )
    fit = replace(
        default,
        matrix=matrix,
        structure="kite",
        reason="the paper's method",
        chi2=chi2,
        p_value=float(chdtrc(default.dof, chi2)),
        residual_by_delay=np.sqrt(np.mean(data.residuals(propagator) ** 2, axis=(1, 2))),
        notes=(*default.notes, note),
        modes=ErrorModes(
            np.concatenate([modes.relaxation, [matrix - default.matrix]]),
            np.pad(modes.hamiltonian, ((0, 1), (0, 0), (0, 0))),
            np.append(modes.range_share, 0.0),
        ),
        replicas=None,
    )
    return replace(relaxation, fit=fit)
