"""What a fit to propagators cannot know, however well it fits: each as a sentence."""

import numpy as np

from nmrqpt.arrays import Array
from nmrqpt.data.propagators import PropagatorData
from nmrqpt.fitting.selection import Stage


def cautions(
    data: PropagatorData, stage: Stage, guess: Array, left_out: dict[str, float]
) -> tuple[str, ...]:
    """The notes that apply to this fit. `left_out` is from `arguments.propagator_data`."""
    generator = stage.minimum.generator
    notes = _aliases(data.times, guess, generator.hamiltonian)
    if vanished := int(data.vanished(generator.propagator, stage.variance).sum()):
        notes.append(
            f"{vanished} of the {len(generator.to_lab) - 1} modes have decayed into the noise by "
            "the first delay: their rates are only lower bounds, and their frequencies unknown. "
            "Add shorter delays."
        )
    if data.noise_known:
        noise = float(np.mean(1 / data.weights[:, 1:]))
    else:
        noise = stage.variance**0.5
        notes.append(
            f"No sigma was given. The scatter implies {noise:.2g}, and p tests only whether the "
            "residuals have a pattern."
        )
    notes += [
        f"The propagators do not {duty} (off by {size:.2g} rms); the fit ignores that part. "
        "Check for leakage, and that they act on column-stacked matrices."
        for duty, size in left_out.items()
        if size > max(3 * noise, 1e-4)
    ]
    return tuple(notes)


def _aliases(times: Array, guess: Array, fitted: Array) -> list[str]:
    """Only a good first guess tells a frequency from its aliases."""
    steps = times.min() / np.arange(1, 11)
    multiples = times / steps[:, None]
    common = steps[np.abs(multiples - np.round(multiples)).max(axis=1) < 0.01]
    if not len(common):
        return []
    moved = np.ptp(np.linalg.eigvalsh(fitted) - np.linalg.eigvalsh(guess))
    if guess.any() and moved * common[0] < np.pi / 2:
        return []
    cause = "H moved far from its first guess" if guess.any() else "H had no first guess"
    return [
        f"{cause}, and all delays are multiples of {common[0]:g}: its frequencies may be aliases, "
        f"off by multiples of {1 / common[0]:.4g} cycles per unit of time."
    ]
