"""What a fit to propagators or counts cannot know, however well it fits: each as a sentence."""

from dataclasses import replace

import numpy as np

from nmrqpt.arrays import Array
from nmrqpt.bases import pauli
from nmrqpt.data.tomography import Tomography
from nmrqpt.fitting.spam_selection import Choice
from nmrqpt.inference.spam import Spam
from nmrqpt.model.structures import QUBIT_STRUCTURES
from nmrqpt.significance import PRECAUTION_LEVEL, SIGNIFICANT_SIGMAS, spell_p_value

# Files written with four decimals break the trace by this much, and mean nothing by it.
_ROUNDED = 1e-4
# Delays count as multiples of a step if they are so to 1 % of it, a phase of 4° for the alias.
# Steps below a tenth of the shortest delay put the aliases beyond any first guess.
_OFF_STEP, _SUBDIVISIONS = 0.01, 10
# Data that could hide flips of more than this, which is common in hardware, have not tested them.
_COMMON_FLIPS = 0.05


def generator_notes(choice: Choice, guess: Array, assumed: bool) -> list[str]:
    """On frequencies that may be aliases or have the other sign, and on modes never seen.

    assumed: the caller has asked for one of the qubits' structures.
    """
    data, stage = choice.data, choice.stage
    generator = stage.minimum.generator
    notes = []
    read = np.compress(data.count_table.any(axis=0), np.array(data.readouts))
    if any("X" in name or "Y" in name for name in read):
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
        notes += _unsigned(choice)
    if vanished := int(data.vanished(generator.propagator, stage.variance).sum()):
        notes.append(
            f"{vanished} of the {len(generator.to_lab) - 1} modes have decayed into the noise by "
            "the first delay: their rates are only lower bounds, and their frequencies unknown. "
            "Add shorter delays."
        )
    return notes


def propagator_notes(data: Tomography, noise: float, unphysical: dict[str, float]) -> list[str]:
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


def spam_notes(choice: Choice, spam: Spam, forbidden: bool) -> list[str]:
    """On errors of preparation and readout that were ignored, are untested, or look wrong."""
    if not spam.parts:
        if forbidden and (p_value := choice.flip_test.p_value) < PRECAUTION_LEVEL:
            return [
                f"The data show errors of preparation or readout ({spell_p_value(p_value)}). "
                "They were left out as asked, which biases every rate."
            ]
        if not forbidden and max(each.sigma for each in spam.total) > _COMMON_FLIPS / 2:
            return [
                "These delays cannot tell errors of preparation and readout from relaxation, so "
                "the rates assume that there are none. Add a zero delay."
            ]
        return []
    notes = []
    if any(each.value < -SIGNIFICANT_SIGMAS * each.sigma for each in spam.total):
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


def _unsigned(choice: Choice) -> list[str]:
    """Without both quadratures, a qubit may precess in the opposite sense just as well."""
    stage, qubits = choice.stage, choice.data.spam.qubits
    generator, doubtful = stage.minimum.generator, []
    for qubit in range(qubits):
        flip = pauli(("I" * qubit + "X").ljust(qubits, "I"))
        mirrored = replace(generator, hamiltonian=flip @ generator.hamiltonian @ flip)
        change = np.linalg.norm(mirrored.hamiltonian - generator.hamiltonian, 2)
        worse = (choice.data.chi2(mirrored) - stage.minimum.chi2) / stage.variance
        if change > generator.setting.resolution and worse < SIGNIFICANT_SIGMAS**2:
            doubtful.append(str(qubit + 1))
    if not doubtful:
        return []
    return [
        f"The opposite sign of the frequency of qubit {' and '.join(doubtful)} fits as well. "
        "Read it along both X and Y."
    ]
