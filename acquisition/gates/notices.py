"""What the user should know or fix after a tomography of states and gates."""

from collections.abc import Iterator, Mapping
from itertools import permutations

import numpy as np

from acquisition.common.errors import Notice
from acquisition.gates.calibration import Calibration
from acquisition.gates.fids import INPUTS, REFERENCE, Place
from acquisition.gates.fit import StateFit
from acquisition.gates.process import Process
from acquisition.protocol.schema import Tomography
from acquisition.tomography.completeness import operator_names
from acquisition.tomography.states import TOMOGRAPHY_MISFIT
from nmrqpt import SIGNIFICANT_SIGMAS
from nmrqpt.arrays import Array
from nmrqpt.bases import coefficients, pauli_names
from nmrqpt.superoperators import rotation

# The warnings that fail a run, the gravest first, each with its verdict.
FAILURES = {
    "tomography-misfit": "The readouts contradict each other, so no state or gate can be trusted",
    "gate-not-physical": "A gate's outputs are not what any gate makes of the inputs",
    "not-converged": "The calibration of the readouts did not converge",
}
# Of the signal. Real consoles scatter by a degree, or 2 %; this is more than any that was seen.
_USUAL_MISFIT = 0.04
# A squared residual this many times the usual one is ten times its size.
_OUTLYING = 100.0
# A calibration that is further off would have been noticed at the console.
_FLIP_ERROR, _IMPOSSIBLE_FLIP_ERROR = 0.02, 0.25
# Correlations with the target: of any working state or gate, and of none.
_ALIKE, _UNLIKE = 0.9, 0.6
# Of a map's norm. RF inhomogeneity makes up to a few per cent seem not completely positive.
_DOUBTFUL_MAP, _IMPOSSIBLE_MAP = 0.01, 0.1


def find_notices(
    plan: Tomography,
    fit: StateFit,
    processes: Mapping[Place, Process],
    targets: Mapping[Place, Array],
) -> list[Notice]:
    """All warnings, the gravest first. Contradicting readouts make the others meaningless."""
    names = {REFERENCE: "the reference", INPUTS: "the inputs"}
    names |= {place: entry.name for place, entry in plan.prepared.items()}
    notices = list(_misfit(fit, names))
    if any(notice.code in FAILURES for notice in notices):
        return notices
    for place, process in processes.items():
        notices += _positivity(names[place], process)
    for place, target in targets.items():
        first = fit.model.fids.series[place].start
        found = processes[place].transfer[1:, 1:] if place in processes else fit.states[first]
        notices += _conventions(names[place], found, target)
    return [*notices, *_gaps(fit, processes, names), *_pulses(fit)]


def _misfit(fit: StateFit, names: Mapping[Place, str]) -> Iterator[Notice]:
    fids, misses = fit.model.fids, fit.solved.misses
    # What a series could show: its own signal, or a fifth of equilibrium's if it has less.
    signals = np.maximum(np.sum(fids.coordinates**2, axis=(1, 2, 3)), 1)
    signals = np.maximum(signals, signals[0] / 25)
    shares = {}
    for place, states in fids.series.items():
        chance = SIGNIFICANT_SIGMAS * np.sqrt(2 * fit.solved.dof[states].sum())
        shares[place] = np.sqrt(max(misses[states].sum() - chance, 0) / signals[states].sum())
    worst = max(shares, key=shares.__getitem__)
    row = fids.rows[fids.series[worst]].flat[misses[fids.series[worst]].argmax()]
    cause = (
        f"The readouts of {names[worst]} disagree by {100 * min(shares[worst], 1):.0f} % of the "
        f"signal, most of all in row {row.number} of EXPNO {row.expno}."
    )
    remedy = (
        "Check `readouts`, `order`, `expnos`, the order of `spins` and the sign of J against the "
        "pulse program; `skip` leaves out a spoilt FID."
    )
    flips = fit.point[: len(fit.model.readouts.system.channels)]
    if shares[worst] >= TOMOGRAPHY_MISFIT:
        yield Notice("tomography-misfit", cause, remedy)
    elif np.abs(flips - 1).max() > _IMPOSSIBLE_FLIP_ERROR:
        flip = flips[np.abs(flips - 1).argmax()]
        cause = f"The readouts agree only if their pulses have {flip:.2f} of the nominal angle."
        yield Notice("tomography-misfit", cause, remedy)
    elif not fit.converged:
        yield Notice("not-converged", "The calibration of the readouts did not settle.", remedy)
    elif shares[worst] > _USUAL_MISFIT:
        yield Notice("excess-scatter", f"{cause} The error bars are widened.", remedy)
    elif misses.max() > _OUTLYING * max(np.quantile(misses, 0.75), 2 * fids.lines):
        row = fids.rows.flat[misses.argmax()]
        yield Notice(
            "outlying-fid",
            f"Row {row.number} of EXPNO {row.expno} disagrees with the other readouts of its state "
            "far more than the rest do, which widens the error bars.",
            f"Look at it, and if it is spoilt add `skip: [{{expno: {row.expno}, rows: "
            f"[{row.number}]}}]` to the tomography.",
        )


def _positivity(name: str, process: Process) -> Iterator[Notice]:
    cause = (
        f"The outputs of {name} lie {100 * process.misfit:.1f} % from those of any completely "
        "positive map, beyond their noise."
    )
    if process.misfit >= _IMPOSSIBLE_MAP:
        remedy = "Check that its EXPNOs have the inputs of the grid, in the same order."
        yield Notice("gate-not-physical", cause, remedy)
    elif process.misfit > _DOUBTFUL_MAP:
        yield Notice(
            "gate-not-positive",
            f"{cause} Its error bars are widened.",
            "Prepare the inputs alike each time, with the same recycle delay. If they are, the "
            "cause is a drift of the gain or RF inhomogeneity: a shorter sample has less.",
        )


def _conventions(name: str, found: Array, target: Array) -> Iterator[Notice]:
    """A state (n,) or a map (n, n) that misses its target by a slip that no FID shows."""
    spins = len(target).bit_length() - 1
    terms = pauli_names(spins)[1:]
    wanted = coefficients(target).real[1:] if found.ndim == 1 else rotation(target)[1:, 1:]
    slips = {
        "the sign of every J reversed": np.diag([-((-1) ** (spins - t.count("I"))) for t in terms]),
        "the target's complex conjugate": np.diag([(-1) ** term.count("Y") for term in terms]),
    }
    for order in list(permutations(range(spins)))[1:]:
        moved = [terms.index("".join(term[k] for k in order)) for term in terms]
        words = ", ".join(str(k + 1) for k in order)
        slips[f"the target's spins in the order {words}"] = np.eye(len(terms))[moved]

    def likeness(change: Array) -> float:
        changed = change @ found if found.ndim == 1 else change @ found @ change.T
        norms = max(float(np.linalg.norm(found) * np.linalg.norm(wanted)), 1e-100)
        return float(np.sum(changed * wanted)) / norms

    causes = [words for words, change in slips.items() if likeness(change) > _ALIKE]
    if causes and likeness(np.eye(len(terms))) < _UNLIKE:
        yield Notice(
            "target-convention",
            f"{name} misses its target, but would be near it with {', or with '.join(causes)}.",
            "The FIDs cannot show such a slip: check `couplings`, `spins` and the target.",
        )


def _gaps(
    fit: StateFit, processes: Mapping[Place, Process], names: Mapping[Place, str]
) -> Iterator[Notice]:
    blind, spins = fit.model.blind, len(fit.model.readouts.system)
    missed: dict[str, list[str]] = {}
    for place, states in fit.model.fids.series.items():
        widest = max(blind[states], key=np.trace)
        if place != REFERENCE and np.trace(widest) > 0.5:
            missed.setdefault(_spelt(widest, spins), []).append(names[place])
    for operators, owners in missed.items():
        yield Notice(
            "readouts-incomplete",
            f"The readouts of {', '.join(owners)} miss {operators}. What depends on these is "
            "marked as not determined.",
            "Add readouts that turn them into single-spin coherence of an observed nucleus.",
        )
    for process in list(processes.values())[:1]:
        if np.trace(lacking := (process.unprepared - process.unseen)[1:, 1:]) > 0.5:
            yield Notice(
                "inputs-incomplete",
                f"The inputs miss {_spelt(lacking, spins)}, or hold no more of it than the noise. "
                "A gate is known only for what was prepared.",
                "Check `order`; if it is right, add inputs with these operators.",
            )


def _spelt(projector: Array, spins: int) -> str:
    values, vectors = np.linalg.eigh(projector)
    return operator_names(vectors.T[values > 0.5], spins)


def _pulses(fit: StateFit) -> Iterator[Notice]:
    for nucleus in fit.model.unsure:
        sign = "+" if fit.model.readouts.senses[nucleus] > 0 else "−"
        yield Notice(
            "phase-sense-assumed",
            f"These readouts do not show whether the phase y of {nucleus} acts as +y or −y, and "
            f"{sign}y was taken. If that is wrong, some elements have the wrong sign.",
            "Observe that nucleus, with one readout of phase x and one of phase y.",
        )
    for nucleus in fit.model.fids.nuclei:
        found = Calibration.of(fit, nucleus)
        flip, allowed = found.flip_scale, _FLIP_ERROR + found.b1_spread.value / 2
        if abs(flip.value - 1) > allowed + SIGNIFICANT_SIGMAS * flip.sigma:
            yield Notice(
                "pulse-miscalibrated",
                f"The {nucleus} pulses turn the spins by {flip.value:.3f} of their nominal angle. "
                "The analysis corrects the readouts for that, but not the states and gates.",
                f"Next time multiply their length by {1 / flip.value:.3f}.",
            )
