"""Choices in the experiment's design that cost accuracy: its delays, inputs and recycle delay."""

from collections.abc import Iterator

import numpy as np

from acquisition.common.errors import Notice
from acquisition.generator.apparatus import REFERENCE
from acquisition.generator.fit import Relaxation

# Error bars grow in proportion; the paper's inputs, and the planner's, stay under a third of this.
_CONDITION = 15.0
# After this many T1, under 1 % of the last scan is left. A little less passes, for D1's rounding.
_RECYCLE_T1, _ROUNDING = 5.0, 0.97
# A reference that is off by less is not named, although the fit allows for it. Empirical.
_REFERENCE_ERROR = 0.01
# Of a relaxation time. Below the first, an error of 0.1 % in the gain moves T1 by 1 %; after the
# second, under a tenth of a coherence is left.
_SHORTEST_SPAN, _LONGEST_STEP = 0.1, 2.5
# How much longer than in the FIDs a coherence may last in free delays, and in refocused ones.
# Empirical, and below the factor of 1000 that milliseconds mistaken for seconds give.
_UNLIKE_THE_FIDS = {False: 20, True: 300}


def delays(relaxation: Relaxation) -> Iterator[Notice]:
    """`delays-unlike-fids`, `delays-too-short` and `delays-too-long`, for a grid on its own."""
    protocol = relaxation.dataset.file.protocol
    if protocol.tomography is None or protocol.experiments:
        return
    longitudinal, transverse = relaxation.spin_rates
    slowest, fastest = min(r.value for r in longitudinal), max(r.value for r in transverse)
    times_s = np.unique(protocol.tomography.delays)
    shape = next(iter(relaxation.measurement.signals.values())).spectra.fit.shape
    in_fids = float(np.median(shape.rates_per_s[: shape.own]))
    if in_fids > _UNLIKE_THE_FIDS[protocol.tomography.refocus] * fastest:
        yield Notice(
            "delays-unlike-fids",
            f"The FIDs decay in {1 / in_fids:.2g} s, but during the delays the coherences last "
            f"{in_fids / max(fastest, 1e-9):.0f} times as long. The delays may not be those that "
            "were used.",
            "Check their unit: a bare number is in seconds.",
        )
    if slowest * np.ptp(times_s) < _SHORTEST_SPAN:
        yield Notice(
            "delays-too-short",
            f"The slowest spin relaxes by only {slowest * np.ptp(times_s):.1%} between the "
            "shortest and the longest delay, so small instrumental errors move its T1 a long way.",
            "Add a delay of about half its T1.",
        )
    if fastest * times_s[1] > _LONGEST_STEP:
        yield Notice(
            "delays-too-long",
            f"After {times_s[1]:g} s, the second delay, the coherences have all but gone, so their "
            "rates are poorly determined.",
            f"Use delays from about {0.2 / fastest:.2g} s upward.",
        )


def inputs(relaxation: Relaxation) -> Iterator[Notice]:
    """`inputs-ill-conditioned`."""
    if relaxation.inputs and relaxation.inputs.number > _CONDITION:
        yield Notice(
            "inputs-ill-conditioned",
            f"The inputs are nearly dependent (condition number {relaxation.inputs.number:.0f}): "
            f"they hold little {relaxation.inputs.weakest}. Some error bars are wider for it.",
            "Prepare more distinct inputs; `nmrqpt plan` finds such a set.",
        )


def recycling(relaxation: Relaxation, scattered: bool) -> Iterator[Notice]:
    """`recycle-delay-short` and `reference-mismatch`.

    Rows that are to start at equilibrium need a long recycle delay. The grid's need only the same
    start each time, which saturation gives too; so they are suspected only if the FIDs scatter.
    """
    apparatus, headers = relaxation.apparatus, relaxation.dataset.headers
    starts = ("equilibrium", "input") if scattered else ("equilibrium",)
    expnos = {row.expno for row in apparatus.rows if row.start in starts}
    # Without D1 in acqus there is nothing to judge.
    rests = [
        (d1 + headers[expno].points / headers[expno].sweep_hz, expno)
        for expno in expnos
        if (d1 := headers[expno].acqus.number("D", 0, 1))
    ]
    slowest = min(relaxation.spin_rates[0], key=lambda rate: rate.value)
    if rests and min(rests)[0] * (slowest.value + 2 * slowest.sigma) < _ROUNDING * _RECYCLE_T1:
        rest_s, expno = min(rests)
        yield Notice(
            "recycle-delay-short",
            f"EXPNO {expno} leaves {rest_s:.3g} s between scans, only {rest_s * slowest.value:.1f} "
            "times the longest T1. Scans then start from different states.",
            f"Set D1 to at least {_RECYCLE_T1 / max(slowest.value, slowest.sigma):.0f} s.",
        )
    if REFERENCE in relaxation.last.released:
        mismatch = np.abs(apparatus.parameters.value(REFERENCE, relaxation.fit.nuisance) - 1).max()
        if mismatch > _REFERENCE_ERROR:
            yield Notice(
                "reference-mismatch",
                "The spins relax toward a state that differs from the reference by "
                f"{mismatch:.0%}. The fit takes equilibrium from the other FIDs instead.",
                "Acquire the reference fully relaxed, with the tomography's settings.",
            )
