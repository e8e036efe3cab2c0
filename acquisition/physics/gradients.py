"""Which coherence pathways a sequence's gradients let through.

Each part of a state is kept under the area that has wound it up, for as long as a later gradient
can unwind it. Meanwhile it diffuses. What nothing unwinds is dropped at once.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from acquisition.physics.factors import Factor
from acquisition.physics.sequence import Gradient, Steps, duration_s
from acquisition.physics.space import Space
from acquisition.physics.spins import GYROMAGNETIC_MHZ_PER_T
from nmrqpt.arrays import Array

# On an ordinary probe, this area in % · ms winds protons by a radian along the whole sample.
_UNWOUND = 0.05
# A stimulated echo with bipolar pairs and a spoiler keeps a winding through five gradients. Only
# single-quantum coherence is followed past the next one.
_LONGEST_PATHWAY = 5


@dataclass(frozen=True)
class Winding(Gradient):
    """A gradient of an echo. before, after: the areas under which the state's parts are kept.

    since_s: the time since the last gradient.
    """

    before: tuple[float, ...] = (0.0,)
    after: tuple[float, ...] = (0.0,)
    since_s: float = 0.0


@lru_cache(maxsize=1 << 14)
def with_pathways(steps: Steps, space: Space) -> Steps:
    """The steps with each gradient as a `Winding`, or without an area if it only spoils."""
    places = [k for k, step in enumerate(steps) if type(step) is Gradient]
    kept = _windings(tuple(step.area for step in steps if type(step) is Gradient), space)
    found = list(steps)
    for number, place in enumerate(places):
        step, (before, after) = steps[place], kept[number : number + 2]
        assert isinstance(step, Gradient)
        since_s = sum(map(duration_s, steps[places[number - 1] : place])) if before[1:] else 0.0
        echoes = before[1:] or after[1:]
        found[place] = Winding(step.area, before, after, since_s) if echoes else Gradient()
    return tuple(found)


def _pitches(space: Space) -> Array:
    """(Q,) how much a unit of area winds each of the orders `Space.by_nucleus`; 1 for protons."""
    gammas = [GYROMAGNETIC_MHZ_PER_T[nucleus] for nucleus in space.channels]
    return np.asarray(space.by_nucleus[0] @ gammas / GYROMAGNETIC_MHZ_PER_T["1H"])


@lru_cache(maxsize=1024)
def _windings(areas: tuple[float | None, ...], space: Space) -> list[tuple[float, ...]]:
    """Before each gradient, and after the last: zero, and the areas that will yet be unwound."""
    pitches = _pitches(space)
    single = pitches[np.abs(space.by_nucleus[0]).sum(axis=1) <= 1]
    kept: list[list[float]] = [[0.0] for _ in range(len(areas) + 1)]
    for first in range(len(areas)):
        for last in range(first + 1, min(first + _LONGEST_PATHWAY, len(areas))):
            if None in areas[first : last + 1]:
                break
            # Each row is a pathway, with the area that it holds after each gradient.
            paths = np.zeros((1, 1))
            for place in range(first, last + 1):
                steps = (pitches if last == first + 1 else single) * (areas[place] or 0)
                sums = np.add.outer(paths[:, -1], steps).ravel()
                paths = np.column_stack([paths.repeat(len(steps), axis=0), sums])
                paths = paths[(np.abs(sums) < _UNWOUND) == (place == last)]
            for known, column in zip(kept[first + 1 :], paths[:, 1:-1].T, strict=False):
                for area in np.unique(np.abs(column)).tolist():
                    if min(abs(area - other) for other in known) >= _UNWOUND:
                        known.append(area)
    return [tuple(known) for known in kept]


def gradient_factor(step: Gradient, space: Space, diffusion_per_s: float) -> Factor:
    """The map (1, W′ n, W n), with its derivative by the logarithm of `diffusion_per_s`.

    The parts of a state are its mean, and for each area k the amplitudes of cos kz and sin kz.
    """
    orders, projectors = space.by_nucleus
    if not isinstance(step, Winding):
        return Factor(np.ascontiguousarray(projectors[~orders.any(axis=1)].real))
    (before, from_real), (after, to_complex) = _waves(step.before), _waves(step.after)
    arrivals = before[:, None] + (step.area or 0) * _pitches(space)
    reached = np.abs(after[:, None, None] - arrivals) < _UNWOUND
    # Two kept areas may both lie within reach of one arrival.
    reached = reached / np.maximum(reached.sum(axis=0), 1)
    exponents = -diffusion_per_s * before**2 * step.since_s

    def matrix(sizes: Array) -> Array:
        moves = np.einsum("ia,abq,b,bj->ijq", np.linalg.inv(to_complex), reached, sizes, from_real)
        blocks = np.tensordot(moves, projectors, 1).real.swapaxes(1, 2)
        return np.asarray(blocks.reshape(1, len(after) * space.size, -1))

    losses = np.exp(exponents)
    return Factor(matrix(losses), {("diffusion", ""): matrix(exponents * losses)})


def _waves(areas: tuple[float, ...]) -> tuple[Array, Array]:
    """The signed areas (W,), and the matrix (W, W) from real parts to amplitudes of exp(−ikz)."""
    signed = np.array([0.0, *(sign * area for area in areas[1:] for sign in (1, -1))])
    matrix = np.eye(len(signed), dtype=complex)
    matrix[1:, 1:] = np.kron(np.eye(len(areas) - 1), [[0.5, 0.5j], [0.5, -0.5j]])
    return signed, matrix
