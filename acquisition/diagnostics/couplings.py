"""A coupling to a spin outside the protocol, too small to split the lines, and the rows it spoils.

A 180° pulse on both partners does not refocus J. After an echo of length T the FID goes as
cos πJ(T + t): it is smaller by cos πJT, and decays faster by πJ tan πJT. Zero-quantum coherence
fares alike, with the difference of two couplings. Exchange and convection shorten an echo as well,
but leave the shape of its FID alone. Populations and spin locks feel none of this.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from acquisition.common.errors import Notice
from acquisition.common.expnos import short_ranges
from acquisition.diagnostics.echoes import extra_loss
from acquisition.generator.apparatus import PRECESSION_S
from acquisition.generator.fit import Relaxation, fit_relaxation
from acquisition.generator.noise import FLOOR
from acquisition.generator.problem import line_sizes
from acquisition.lines.measure import Measurement
from nmrqpt import SIGNIFICANCE
from nmrqpt.arrays import Array

# A row is exposed if coherence that has lasted through a long step gives this share of a line.
_EXPOSED = 0.05
# Shims and RF inhomogeneity change the decay rate of an exposed row's FID by up to 0.13 /s rms, and
# up to 1.6 times as much as in other rows. Couplings of 0.15 and 0.35 Hz give 3 to 5 times.
_LEAST_PER_S, _AGAINST_OTHERS = 0.15, 2.2


def without_spoilt_rows(
    joint: Relaxation, progress: Callable[[str], None]
) -> tuple[Relaxation, list[Notice]]:
    """The fit as it is, or if a coupling explains its misfit, one without the exposed rows.

    The evidence is a change of those rows' line shape. With a group of the same nucleus, it is
    enough that the misfit goes with them.
    """
    exposed = _exposed(joint)
    spins = list(_reshaped(joint, exposed))
    system = joint.apparatus.system
    suspected = any(group.nucleus in system.nuclei for group in system.groups)
    if not (exposed.any() and (spins or suspected) and _misfits(joint, exposed)):
        return joint, []
    progress("Fitting again, without the rows that a small coupling spoils")
    again = fit_relaxation(joint.dataset, _without(joint, exposed), progress)
    if not spins and _misfits(again, exposed):
        return joint, []
    rows = [row for row, out in zip(joint.apparatus.rows, exposed, strict=True) if out]
    sign = f"The lines of {' and '.join(spins)} change their shape" if spins else "The model fails"
    notice = Notice(
        "unresolved-coupling",
        f"{sign} after coherence has evolved freely, as with a small coupling to a spin outside "
        f"`spins`. Those {len(rows)} FIDs of EXPNO {short_ranges(row.expno for row in rows)} were "
        "left out." + " If that spin is near, its NOE is still in T1." * (not suspected),
        "The other rows are not affected."
        if suspected
        else "Plan with --neighbours, which measures that NOE, and T2 by spin locks.",
    )
    return again, [notice]


def _exposed(joint: Relaxation) -> Array:
    """(rows,) the experiments' rows with coherence that no spin lock holds."""
    changes, rows = joint.disturbances, joint.apparatus.rows
    coherent = np.linalg.norm(changes.parts[..., changes.orders.any(axis=1)], axis=(1, 2))
    lasting = changes.exposure.free_s + changes.exposure.refocused_s > 0
    free = lasting & ~changes.exposure.locked & [bool(row.receiver) for row in rows]
    # An echo counts however little the spoilt fit leaves of it.
    echoes = changes.exposure.refocused_s > PRECESSION_S
    return np.asarray(free & (echoes | (coherent > _EXPOSED * line_sizes(joint.model))))


def _reshaped(joint: Relaxation, exposed: Array) -> Iterator[str]:
    """The spins whose lines decay unlike the mean in the exposed rows of some EXPNO."""
    for nucleus, signals in joint.measurement.signals.items():
        span, system = joint.model.rows_of[nucleus], joint.system
        rates, weights = (
            signals.gathered([getattr(spectra.amplitudes, name) for _, spectra in signals.parts])
            for name in ("broadening_per_s", "broadening_weights")
        )
        expnos = np.array([row.expno for row in signals.channel.rows])
        calm = ~exposed[span] & ~joint.exposure.locked[span]
        sets = [exposed[span] & (expnos == expno) for expno in {*expnos[exposed[span]]}]
        for spin in system.spins_of(nucleus):
            own = system.lines(nucleus).owners[signals.located.visible] == spin
            usual, *each = (_scatter(rates[r][:, own], weights[r][:, own]) for r in (calm, *sets))
            if max(each, default=0) > max(_LEAST_PER_S, _AGAINST_OTHERS * usual):
                yield system.names[spin]


def _scatter(rates: Array, weights: Array) -> float:
    """The rms of rates (rows, lines) beyond twice their noise, without the row that shows most."""
    squares = np.sum(weights * rates**2 - 2 * (weights > 0), axis=1)
    return float(np.sqrt(max(np.sort(squares)[:-1].sum(), 0) / (weights.sum() + 1e-99)))


def _misfits(joint: Relaxation, exposed: Array) -> bool:
    rejected = joint.fit.p_value < SIGNIFICANCE or joint.misfit > FLOOR
    return bool(rejected or joint.noise.outliers[exposed].sum() > 1 or any(extra_loss(joint)))


def _without(joint: Relaxation, left_out: Array) -> Measurement:
    signals = {}
    for nucleus, own in joint.measurement.signals.items():
        kept, parts = ~left_out[joint.model.rows_of[nucleus]], []
        for rows, spectra in own.parts:
            found = spectra.amplitudes
            found = replace(
                found,
                coordinates=found.coordinates * kept[rows, None],
                overlaps=found.overlaps * kept[rows, None, None],
            )
            parts.append((rows, replace(spectra, amplitudes=found)))
        signals[nucleus] = replace(own, parts=parts)
    return replace(joint.measurement, signals=signals)
