"""Any other pulse program as a check: its signals against their prediction.

Two things are compared: the one factor on all of R that suits the FIDs best, which should be 1;
and what the prediction still misses with that factor.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from acquisition.checks.curves import Observation
from acquisition.checks.kind import Reading
from acquisition.checks.prediction import Prediction
from acquisition.checks.shape import UNPREDICTED
from acquisition.checks.verdict import compare
from acquisition.generator.errors import GeneratorErrors
from acquisition.physics.row import Row
from acquisition.results.model import Comparison
from nmrqpt import SIGNIFICANT_SIGMAS, Estimate
from nmrqpt.arrays import Array

# The share of what trains and spin locks are taken to dephase that may yet be left.
_STILL_NUTATING = 0.5
# Rows that would hardly change if R were doubled cannot say more of the factor than this σ.
_WIDEST_FACTOR = 10.0


def comparisons(
    rows: Sequence[Row],
    observation: Observation,
    prediction: Prediction,
    errors: GeneratorErrors,
    tolerance: float,
) -> Iterator[list[Comparison]]:
    """For each observed spin, the factor on R and then the rms miss."""
    predicted, unresolved = prediction.signals(rows), prediction.unresolved(rows)
    by_factor, *slopes = prediction.slopes(rows, np.array([prediction.rates, *errors.directions]))
    gain = observation.gain(predicted, magnitudes=False) or 1.0
    for multiplet, at_rest in zip(observation.multiplets, observation.at_rest, strict=True):
        size = float(np.linalg.norm(at_rest))

        def numbers(coordinates: Array, multiplet: Array = multiplet, size: float = size) -> Array:
            """(rows, L) → (rows × 2L,), of this spin, with its equilibrium of norm 1."""
            own = coordinates @ multiplet.T / size
            return np.hstack([own.real, own.imag]).ravel()

        lines = 2 * float(np.trace(multiplet).real)
        variances = 1 / abs(gain) ** 2 + (_STILL_NUTATING * unresolved) ** 2
        sigmas = np.repeat(np.sqrt(variances / size**2 + UNPREDICTED**2 / lines), 2 * len(at_rest))
        design = np.transpose([numbers(by_factor), numbers(predicted), numbers(1j * predicted)])
        weighted = design / sigmas[:, None]
        precision = weighted.T @ weighted + np.eye(3) / _WIDEST_FACTOR**2
        solver = np.linalg.solve(precision, weighted.T) / sigmas
        missed = numbers(observation.coordinates / gain - predicted)
        # In units of each number's σ, so that the verdict's noise is that of the factor.
        gradient = (solver[0] * sigmas)[None]
        floor = np.sqrt(np.linalg.inv(precision)[0, 0]) / max(np.linalg.norm(gradient), 1e-100)
        ours, theirs = (
            Reading(0, "factor on all rates", "×", value, gradient * floor, 0 * gradient)
            for value in (1.0, 1 + float(solver[0] @ missed))
        )
        spread = errors.sigmas(np.array([solver[0] @ numbers(slope) for slope in slopes]))
        left = np.sqrt(np.sum((missed - design @ solver @ missed) ** 2) / len(rows))
        doubt = np.array([numbers(slope) for slope in slopes]).T @ errors.loadings.T
        expected = np.sqrt(lines * np.mean(sigmas**2) + np.sum(doubt**2) / len(rows))
        allowed = float(expected * (1 + SIGNIFICANT_SIGMAS / np.sqrt(2 * lines * len(rows))))
        yield [
            compare(theirs, ours, np.ones(1), spread, tolerance),
            Comparison(
                quantity="rms miss of the signal",
                unit="",
                measured=Estimate(float(left), 0.0),
                predicted=Estimate(0.0, float(expected)),
                allowed=allowed,
                passed=bool(left <= allowed),
            ),
        ]


def cause(failed: Comparison) -> str:
    """Why a comparison may have failed."""
    if failed.unit:
        return "The sample or its temperature probably changed between the two experiments."
    return (
        "The FIDs are not what this program should give. Its pulses may be miscalibrated, or act "
        "on spins that the protocol lacks."
    )
