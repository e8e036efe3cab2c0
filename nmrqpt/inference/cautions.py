"""What a fit to propagators or counts cannot know, however well it fits: each as a sentence."""

from dataclasses import replace

import numpy as np

from nmrqpt.arrays import Array
from nmrqpt.bases import pauli
from nmrqpt.data.process import ProcessData
from nmrqpt.fitting.spam_selection import Choice
from nmrqpt.inference.fringes import beat, without_coherence
from nmrqpt.inference.misfit import misfit_note
from nmrqpt.inference.result import Fit
from nmrqpt.model.structures import QUBIT_STRUCTURES
from nmrqpt.significance import PRECAUTION_LEVEL, SIGNIFICANCE, SIGNIFICANT_SIGMAS, spell_p_value

# Files written with four decimals break the trace by this much, and mean nothing by it.
_ROUNDED = 1e-4
# Delays count as multiples of a step if they are so to 1 % of it, a phase of 4° for the alias.
# Steps below a tenth of the shortest delay put the aliases beyond any first guess.
_OFF_STEP, _SUBDIVISIONS = 0.01, 10
# Data that could hide flips of more than this, which is common in hardware, have not tested them.
_COMMON_FLIPS = 0.05
_REJECTIONS = {
    True: "This structure is too narrow for the data; a wider one fits them.",
    False: "No time-independent generator near the first guess of H fits the data: the process "
    "has memory, the noise is larger than stated, or the guess is far off.",
    None: "The general structure was too large to try, so a wider one may yet fit the data.",
}


def generator_notes(fit: Fit, choice: Choice, guess: Array, assumed: bool) -> list[str]:
    """On frequencies that may be aliases or have the other sign, and on modes never seen.

    assumed: the caller has asked for one of the qubits' structures.
    """
    data, stage = choice.data, choice.stage
    generator = stage.minimum.generator
    notes = []
    read = np.compress(data.count_table.any(axis=0), np.array(data.readouts))
    qubits = range(data.spam.qubits)
    precessing = [k for k in qubits if fit.qubit_frequency(k).determined]
    if any("X" in name or "Y" in name for name in read) and (precessing or not qubits):
        notes += _aliases(data.times[data.times > 0], guess, generator.hamiltonian)
    if generator.structure == "idle":
        notes.append(
            "The results assume that each qubit only decays, is excited and dephases on its own, "
            "with no other drive or exchange than the first guess of H has."
        )
    elif generator.structure in QUBIT_STRUCTURES and (assumed or data.spam.qubits > 2):
        notes.append(
            f"The error bars assume the {generator.structure} structure, which only the goodness "
            "of fit has tested."
        )
    if not data.complete:
        notes += _unsigned(fit, choice, precessing)
    vanished = int(data.vanished(generator.propagator, stage.variance).sum())
    if vanished and all(part.sound for part in fit.parts) and not _incoherent(fit):
        notes.append(
            f"{vanished} of the {len(generator.to_lab) - 1} modes have decayed into the noise by "
            "the first delay: their rates are only lower bounds, and their frequencies unknown. "
            "Add shorter delays."
        )
    return notes


def misfit_notes(fit: Fit) -> list[str]:
    """On the cause of a rejection, as far as the data show one, and on where the misfit lies."""
    assert fit.spam
    qubits = fit.spam.model.qubits
    notes = [
        f"The data show no coherence{_of_qubit(k, qubits)}, not even at zero delay, so they give "
        "no T2 and no frequency. Check the pulses that prepare and read X and Y, and that their "
        "phase is the same in every shot."
        for k in _incoherent(fit)
    ]
    if not fit.p_value < SIGNIFICANCE:
        return notes
    if not (notes or fit.time_independent) and qubits == 1 and (lines := beat(fit.curves())):
        notes.append(
            f"The coherence beats: it has two frequencies, {lines[0]:.3g} and {lines[1]:.3g} "
            "cycles per unit of time, as when the qubit is coupled to another two-level system or "
            "its frequency jumps. No generator of one qubit fits that."
        )
    where = [misfit_note(fit.parts)] if len(fit.parts) > 1 else []
    return (notes or [_REJECTIONS[fit.time_independent]]) + where


def _incoherent(fit: Fit) -> list[int]:
    assert fit.spam
    return without_coherence(fit.curves()) if fit.spam.model.qubits and not fit.times.all() else []


def _of_qubit(qubit: int, qubits: int) -> str:
    return f" of qubit {qubit + 1}" if qubits > 1 else ""


def propagator_notes(data: ProcessData, noise: float, unphysical: dict[str, float]) -> list[str]:
    """On a missing σ, and on `unphysical_parts` beyond the noise. `noise` is that of `Fit`."""
    notes = []
    if data.noise_known:
        noise = float(np.mean(data.precision_by_delay**-0.5))
    else:
        notes.append(
            f"No sigma was given. The scatter implies {noise:.2g}, and p tests only whether the "
            "residuals have a pattern."
        )
    return notes + [
        f"The propagators do not {duty} (off by {size:.2g} rms); the fit ignores that part. "
        "Check for leakage, and that they act on column-stacked matrices."
        for duty, size in unphysical.items()
        if size > max(SIGNIFICANT_SIGMAS * noise, _ROUNDED)
    ]


def spam_notes(fit: Fit, choice: Choice, forbidden: bool) -> list[str]:
    """On errors of preparation and readout that were ignored, are untested, or look wrong."""
    spam = fit.spam
    assert spam
    if not spam.parts:
        if forbidden and (p_value := choice.flip_test.p_value) < PRECAUTION_LEVEL:
            return [
                f"The data show errors of preparation or readout ({spell_p_value(p_value)}). "
                "They were left out as asked, which biases every rate."
            ]
        untested = max(each.sigma for each in spam.total) > _COMMON_FLIPS / 2
        # After a rejection, that σ is the misfit's doing unless the zero delay is missing.
        if untested and not forbidden and (fit.times.all() or not fit.parts):
            return [
                "These data cannot tell errors of preparation and readout from relaxation, so the "
                "rates assume that there are none." + (" Add a zero delay." * bool(fit.times.all()))
            ]
        return []
    notes = []
    totals = spam.model.error_rates(spam.parameters)[:, -1]  # before they were clipped
    if np.any(totals < [-SIGNIFICANT_SIGMAS * each.sigma for each in spam.total]):
        notes.append(
            "The fitted errors of preparation and readout are negative, which no apparatus causes: "
            "the data were overcorrected, or the decay starts more slowly than an exponential."
        )
    if choice.data.times.all():
        notes.append(
            "With no zero delay, a fast first decay would pass for an error of preparation or "
            "readout."
        )
    return notes


def _aliases(times: Array, guess: Array, fitted: Array) -> list[str]:
    """Delays on a grid of step τ cannot tell ω from ω + 2π/τ; only a good first guess does."""
    steps = times.min() / np.arange(1, _SUBDIVISIONS + 1)
    multiples = times / steps[:, None]
    common = steps[np.abs(multiples - np.round(multiples)).max(axis=1) < _OFF_STEP]
    if not len(common):
        return []
    moved = np.ptp(np.linalg.eigvalsh(fitted) - np.linalg.eigvalsh(guess))
    if guess.any() and moved * common[0] < np.pi / 2:  # the next alias is three times as far
        return []
    cause = "H moved far from its first guess" if guess.any() else "H had no first guess"
    return [
        f"{cause}, and all delays are multiples of {common[0]:g}: its frequencies may be aliases, "
        f"off by multiples of {1 / common[0]:.4g} cycles per unit of time."
    ]


def _unsigned(fit: Fit, choice: Choice, precessing: list[int]) -> list[str]:
    """Without both quadratures, a qubit may precess in the opposite sense just as well."""
    stage, qubits = choice.stage, choice.data.spam.qubits
    generator, doubtful = stage.minimum.generator, []
    read = {(curve.qubit, curve.prepared, curve.operator[curve.qubit]) for curve in fit.curves()}
    both = {k for k, prepared, axis in read if axis == "X" and (k, prepared, "Y") in read}
    for qubit in sorted(set(precessing) - both):
        flip = pauli(("I" * qubit + "X").ljust(qubits, "I"))
        mirrored = replace(generator, hamiltonian=flip @ generator.hamiltonian @ flip)
        change = np.linalg.norm(mirrored.hamiltonian - generator.hamiltonian, 2)
        worse = (choice.data.chi2(mirrored) - stage.minimum.chi2) / stage.variance
        if change > generator.setting.resolution and worse < SIGNIFICANT_SIGMAS**2:
            doubtful.append(qubit)
    return [
        f"The opposite sign of the frequency{_of_qubit(k, qubits)} fits as well. Read it along "
        "both X and Y."
        for k in doubtful
    ]
