"""What the user should know or fix after a fit: each warning has a code, a cause and a remedy."""

from collections.abc import Sequence

from acquisition.common.errors import Notice
from acquisition.diagnostics import (
    console,
    damping,
    design,
    drift,
    echoes,
    field,
    misfit,
    neighbour,
    program,
)
from acquisition.generator.fit import Relaxation
from acquisition.results.model import CheckResult
from nmrqpt import SIGNIFICANCE


def diagnose(
    relaxation: Relaxation, checks: Sequence[CheckResult], coupled: Sequence[Notice] = ()
) -> list[Notice]:
    """All warnings of a run, the gravest first.

    Warnings that are read from fitted values would be false alarms if the fit is wrong. So
    contradicted readouts or steps suppress those on damping, the field, drift, echoes, pulses,
    outliers and delays; a named cause of misfit suppresses those on pulses and delays; and a
    rejected fit those on delays.

    coupled: the warning of an unresolved coupling. It changes the lines' widths from row to row as
    radiation damping does, which is then blamed only if the fit is still rejected.
    """
    notices = [*misfit.contradicting_readouts(relaxation), *program.contradicted_steps(relaxation)]
    readable = not notices
    causes: list[Notice] = []
    if readable:
        drifting = [*drift.changing_rates(relaxation)]
        # Radiation damping changes line shapes and echoes too, and must not pass for their faults.
        # Nor must a neighbour's NOE, which leaves the fitted R wrong.
        excused = coupled and not relaxation.fit.p_value < SIGNIFICANCE
        causes = [*neighbour.unnamed_neighbour(relaxation)] or [
            *(() if excused else damping.radiation_damping(relaxation, checks, bool(drifting)))
        ]
        causes = causes or [*field.inhomogeneity(relaxation, checks)]
        causes = causes or drifting or [*echoes.extra_loss(relaxation)]
    notices += [*causes, *misfit.of_the_fit(relaxation, explained=bool(notices or causes))]
    sound = not any(notice.code in ("model-rejected", "not-converged") for notice in notices)
    if readable and not causes:
        notices += console.pulses_and_drift(relaxation)
    if readable:
        notices += misfit.outliers(relaxation)
    if readable and sound and not causes:
        notices += design.delays(relaxation)
    scattered = any(notice.code in ("model-rejected", "excess-scatter") for notice in notices)
    return [
        *notices,
        *coupled,
        *console.lines(relaxation.dataset, relaxation.measurement, relaxation.system),
        *design.inputs(relaxation),
        *design.recycling(relaxation, scattered and not causes),
        *relaxation.dataset.notices,
    ]
