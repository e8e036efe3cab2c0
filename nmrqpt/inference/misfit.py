"""After a rejection: which part of the data misfits, and a fit that the other parts decide."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, chdtri, fdtrc

from nmrqpt.arrays import Array
from nmrqpt.data.process import ProcessData
from nmrqpt.fitting.spam_selection import Choice
from nmrqpt.significance import PRECAUTION_LEVEL, SIGNIFICANCE

# The first fit is a compromise that spoils the sound parts too. Each round frees them further,
# until no variance changes by a fifth, which is a tenth of an error bar.
_ROUNDS, _SETTLED = 4, 0.2


@dataclass(frozen=True)
class Part:
    """One part of the data of a rejected fit: `Fit.parts`.

    name: "populations", which is all that was read along Z, or "coherences" of some qubits.
    qubits: those that were read along X or Y, counted from 0.
    chi2, dof: its own goodness of fit.
    widening: the factor on its noise in the fit that gives the results.
    sound: whether the model fits it, and the misfit lies elsewhere.
    """

    name: str
    qubits: tuple[int, ...]
    chi2: float
    dof: float
    widening: float
    sound: bool


def without_misfit(
    rejected: Choice, refit: Callable[[ProcessData], Choice]
) -> tuple[Choice, tuple[Part, ...]]:
    """A fit in which the parts that misfit count for little, and how each part fares in it.

    Returns `rejected` itself if no part stands out. `refit` fits the data with new variances.
    """
    data, choice = rejected.data, rejected
    labels = [_transverse(name, data.spam.qubits) for name in data.readouts]
    counted = data.count_table.sum(axis=0) > 0
    groups = sorted({label for label, used in zip(labels, counted, strict=True) if used})
    member = np.array([[label == group for label in labels] for group in groups])

    def misfits(choice: Choice) -> tuple[Array, Array]:
        """χ² and the degrees of freedom of each part, with the stated noise."""
        minimum, judged = choice.stage.minimum, data.with_spam(choice.data.spam)
        chi2 = member @ judged.chi2_table(minimum.generator).sum(axis=0)
        dof = member @ judged.null_moments(minimum.generator)[0] * minimum.dof / data.count
        return chi2, np.maximum(dof, 1)

    def refitted(variances: Array) -> Choice:
        return refit(data.with_variances(np.where(counted, variances @ member, 1)))

    variances, (chi2, dof) = np.zeros(len(groups)), misfits(rejected)
    if len(groups) > 1 and not groups[0] and not _variances(chi2, dof, data.noise_known)[1].any():
        # The compromise may have spoilt the populations just as much as the coherences. If so,
        # they fit significantly better on their own.
        alone = refitted(np.append(rejected.stage.variance, np.full(len(groups) - 1, chi2.sum())))
        own = misfits(alone)[0][0]
        variance = max(own / dof[0], 1.0 if data.noise_known else 0.0)
        if chi2[0] - own > variance * chdtri(data.count - rejected.stage.minimum.dof, SIGNIFICANCE):
            choice = alone
    for remaining in range(_ROUNDS, -1, -1):
        chi2, dof = misfits(choice)
        wanted, outlying = _variances(chi2, dof, data.noise_known)
        if not outlying.any():
            choice, variances = rejected, np.full(len(groups), rejected.stage.variance)
            break
        if not remaining or np.allclose(variances, wanted, rtol=_SETTLED, atol=0):
            break
        variances, choice = wanted, refitted(wanted)
    unit = 1.0 if data.noise_known else float(wanted.min())
    sound = outlying.any() & ~outlying & (chdtrc(dof, chi2 / unit) >= SIGNIFICANCE)
    return choice, tuple(
        Part(
            _name(group, data.spam.qubits),
            group,
            float(chi2[g] / unit),
            float(dof[g]),
            float(np.sqrt(variances[g] / unit)),
            bool(sound[g]),
        )
        for g, group in enumerate(groups)
    )


def misfit_note(parts: tuple[Part, ...]) -> str:
    """A sentence on where the misfit lies, and on what that does to the error bars."""

    def listed(chosen: list[Part]) -> str:
        return ", ".join(f"{p.name} (χ² = {p.chi2:.0f} for {p.dof:.0f} dof)" for p in chosen)

    least = min(part.widening for part in parts)
    worst = [part for part in parts if part.widening > least]
    rest = [part for part in parts if part.widening == least]
    if not worst:
        return f"No one part of the data is to blame: {listed(rest)}."
    verdict = "fit, and what rests on them holds"
    if not all(part.sound for part in rest):
        verdict = f"misfit less, and their error bars are widened {least:.2f} times"
    return (
        f"The misfit lies in the {listed(worst)}. The results are from a fit that gives those "
        f"little weight. The {listed(rest)} {verdict}."
    )


def _variances(chi2: Array, dof: Array, noise_known: bool) -> tuple[Array, Array]:
    """The variance to give each part, and which parts fit significantly worse than the best.

    The parts that do not stand out share the variance s² = χ²/dof, as if the noise had been
    understated. A misfit beyond that is systematic, and does not average down with the number of
    points. So such a part gets s² + (χ² − s² dof), which makes its whole misfit one σ.
    """
    floor = 1.0 if noise_known else np.finfo(float).tiny
    reduced = np.maximum(chi2 / dof, floor)
    best = int(np.argmin(reduced))
    if noise_known and chdtrc(dof[best], chi2[best]) >= SIGNIFICANCE:
        outlying = chdtrc(dof, chi2) < SIGNIFICANCE
    else:
        outlying = fdtrc(dof, dof[best], reduced / reduced[best]) < PRECAUTION_LEVEL
    common = max(chi2[~outlying].sum() / dof[~outlying].sum(), floor)
    return common + np.where(outlying, np.maximum(chi2 - common * dof, common), 0), outlying


def _transverse(readout: str, qubits: int) -> tuple[int, ...]:
    """The qubits that a Pauli name reads along X or Y. Other systems count as one qubit."""
    return tuple(k for k, axis in enumerate(readout[: qubits or 1]) if axis in "XY")


def _name(transverse: tuple[int, ...], qubits: int) -> str:
    if not transverse:
        return "populations"
    if qubits < 2:
        return "coherences"
    if len(transverse) == 1:
        return f"coherences of qubit {transverse[0] + 1}"
    return "joint coherences of qubits " + " and ".join(str(k + 1) for k in transverse)
