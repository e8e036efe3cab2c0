"""Data that the model does not describe: as a whole, or a few FIDs of them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from acquisition.common.errors import Notice
from acquisition.generator.fit import Relaxation, excused, judged
from acquisition.generator.noise import FLOOR
from acquisition.generator.problem import row_classes
from acquisition.tomography.states import TOMOGRAPHY_MISFIT
from nmrqpt import SIGNIFICANCE

_NAMED_FIDS = 10
# Half of what would reject the model is worth a word.
_NOTABLE_SCATTER = FLOOR / 2


def contradicting_readouts(relaxation: Relaxation) -> Iterator[Notice]:
    """`tomography-misfit`."""
    if relaxation.grid and (misfit := relaxation.grid.tomography.misfit) >= TOMOGRAPHY_MISFIT:
        yield Notice(
            "tomography-misfit",
            f"The readouts of one state contradict each other by {misfit:.0%} of the signal, so "
            "the states and everything fitted to them are unreliable.",
            "Check the readouts, `order` and `expnos` against the pulse program, the order of "
            "`spins`, the sign of J, and in the report's spectrum that the right lines were taken.",
        )


def of_the_fit(relaxation: Relaxation, explained: bool) -> Iterator[Notice]:
    """`not-converged`, then `model-rejected` or `excess-scatter`.

    explained: another warning has named the cause of any misfit.
    """
    fit, last = relaxation.fit, relaxation.last
    grid = relaxation.dataset.file.protocol.tomography is not None
    described = "the delays, `order` and `refocus`" if grid else "the EXPNOs and any typed steps"
    if not fit.converged:
        yield Notice(
            "not-converged",
            "The fit did not converge, so the rates and the calibration are unreliable.",
            f"Check {described} against the pulse program.",
        )
    if fit.p_value < SIGNIFICANCE:
        yield Notice(
            "model-rejected",
            f"The model does not fit the data: χ² is {fit.reduced_chi2:.2f} per degree of freedom, "
            "even after allowing for a spectrometer's usual instability."
            f"{_worst(relaxation)} The error bars are widened to match, but the values may still "
            "be biased.",
            "See the warning above."
            if explained
            else f"Check {described}; then the temperature, and that no solvent or impurity peak "
            "overlaps the spins' lines.",
        )
    elif relaxation.misfit > _NOTABLE_SCATTER and not explained:
        # Warn only if the known disturbances, each at its limit, cannot explain the scatter.
        without = replace(last.noise.at(last.noise.limits), floors=0 * last.noise.floors).point
        if judged(fit, last, without).p_value < SIGNIFICANCE:
            yield Notice(
                "excess-scatter",
                f"The lines scatter by {relaxation.misfit:.1%} of equilibrium beyond their noise, "
                f"for no known cause.{_worst(relaxation)} The error bars are widened to match.",
                "Better shims, or a steadier lock and temperature, would narrow them.",
            )


def _worst(relaxation: Relaxation) -> str:
    """A sentence that names the rows whose scatter exceeds the others', if any do."""
    rows, classes = relaxation.apparatus.rows, row_classes(relaxation.model)
    floors, plan = relaxation.noise.floors, relaxation.dataset.file.protocol.tomography
    if floors[1:].max() <= floors[0] or len(floors) < 3:
        return ""
    row = rows[int(np.flatnonzero(classes == floors[1:].argmax())[0])]
    if plan and row.delay is not None:
        return f" The delay of {plan.delays[row.delay]:g} s fits worst."
    return f" EXPNO {row.expno} fits worst."


def outliers(relaxation: Relaxation) -> Iterator[Notice]:
    """`outlying-fid` and `outlying-state`."""
    model, plan = relaxation.model, relaxation.dataset.file.protocol.tomography
    rows, last = model.apparatus.rows, relaxation.last
    single = last.noise.outliers & excused(last)
    states: dict[tuple[int, int], list[int]] = {}
    for index in model.by_input.ravel():
        states.setdefault((rows[index].delay or 0, rows[index].origin), []).append(index)
    # One bad FID cannot spoil most of a state's readouts; a failed preparation does.
    failed = {state: own for state, own in states.items() if single[own].mean() > 0.5}
    for own in failed.values():
        single[own] = False
    signals = relaxation.measurement.signals.values()
    single |= np.concatenate(
        [s.gathered([spectra.noisy for _, spectra in s.parts]) for s in signals]
    )
    if places := sorted((rows[k].expno, rows[k].number) for k in np.flatnonzero(single).tolist()):
        named = "; ".join(f"EXPNO {expno} row {row}" for expno, row in places[:_NAMED_FIDS])
        more = f" and {len(places) - _NAMED_FIDS} more" if len(places) > _NAMED_FIDS else ""
        yield Notice(
            "outlying-fid",
            "These FIDs disagree with the rest, and were kept from spoiling the fit: "
            f"{named}{more}.",
            "Look at them for a spike or a loss of lock.",
        )
    for (delay, state), own in failed.items():
        assert plan is not None
        yield Notice(
            "outlying-state",
            f"The input {plan.inputs[state]} after {plan.delays[delay]:g} s (from EXPNO "
            f"{rows[own[0]].expno} row {rows[own[0]].number} on) disagrees with its other delays, "
            "and was left out.",
            "Look at those FIDs: their preparation may have failed.",
        )
