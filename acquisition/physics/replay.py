"""The one forward model: a row's own steps, replayed on every member of the ensemble.

The signal is the mean of products, s = Σₘ wₘ D Sₘ⁽ᴷ⁾ ⋯ Sₘ⁽¹⁾ x. Its derivative is one term for
each step: the detector carried back to that step, the step's own derivative, and the state
carried forward to it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import groupby

import numpy as np

from acquisition.physics.evolution import Evolution, Stretch
from acquisition.physics.factors import Factor, PulseError, Slope
from acquisition.physics.sequence import Steps, duration_s
from nmrqpt.arrays import Array

# In a shorter delay, even lines 1 Hz wide lose under 0.1 % to the spread of B0.
_DEPHASING_S = 0.01


@dataclass(frozen=True, eq=False)
class Replay:
    """What K starting states give in o outputs.

    signal: (o, K).
    states: (J, n, K), before the readouts and weighted. detectors: (J, o, n), from there on.
    by_start: (J, o, n), each value of B1's part of the map from a starting state to the signal.
    by_weights: (J, I, o, K); I is 1 if B0 makes no difference.
    by_pulses: (J, o, K) each, as each value of B1 contributes. by_generator: (p, o, K).
    """

    signal: Array
    states: Array
    detectors: Array
    by_weights: Array
    by_start: Array | None = None
    by_pulses: dict[PulseError, Array] = field(default_factory=dict)
    by_generator: Array | None = None


def split_readout(steps: Steps, brief_s: float) -> tuple[Steps, Steps]:
    """The steps up to the last that outlasts `brief_s`, and the readout that follows."""
    last = max((k + 1 for k, step in enumerate(steps) if duration_s(step) > brief_s), default=0)
    return steps[:last], steps[last:]


def replay(
    evolution: Evolution,
    starts: Array,
    steps: Steps,
    readouts: Sequence[Steps],
    detector: Array,
    brief_s: float = 0.0,
    by_start: bool = False,
    nucleus: str = "",
) -> Replay:
    """Take `starts` (n, K) through `steps`, then through each readout to `detector` (l, n).

    `starts` may be (J, n, K) too, and `detector` (J, l, n), if they depend on B1.
    There are o = readouts × l outputs. Derivatives come if `evolution` has directions. That by
    the generator leaves out the readouts, and steps no longer than `brief_s`. `nucleus` is the one
    observed.
    """
    weights = evolution.ensemble.weights_for(nucleus)
    ending = evolution.detected(tuple(readouts), detector)
    detectors = ending.value
    history, members = _forward(evolution, starts, steps, brief_s)
    if members.shape[1] == 1:
        weights = weights.sum(axis=1, keepdims=True)
    state = _weighted_sum(members, weights)
    states = state[:, 0].swapaxes(1, 2)
    signal = np.sum(detectors @ states, axis=0)
    if evolution.directions is None and not by_start:
        return Replay(signal, states, detectors, np.empty(0))

    by_pulses = {key: slope @ states for key, slope in ending.by_pulses.items()}
    by_generator, back = None, detectors[:, None]
    # The weights go with the states up to the first dephasing, and with the detectors before it.
    pending = sum(isinstance(part, np.ndarray) for part, _ in history)
    if not pending:
        back = _weighted_sum(back, weights)
    for part, before in reversed(history):
        if not isinstance(part, Factor):
            back, pending = _dephased(back, part), pending - 1
            back = back if pending else _weighted_sum(back, weights)
            continue
        if part.by_pulses or part.by_generator:
            if pending and back.shape[1] == 1:
                before = _weighted_sum(before, weights)
            elif pending:
                before = before * weights[:, :, None, None]
            for key, slope in part.by_pulses.items():
                moved = _times(before, slope.swapaxes(1, 2))
                by_pulses[key] = by_pulses.get(key, 0) + _paired(back, moved)
            if part.by_generator:
                term = _contracted(back, part.by_generator, before)
                by_generator = term if by_generator is None else by_generator + term
        back = _times(back, part.value)
    by_weights = _times(members, detectors.swapaxes(1, 2)).swapaxes(2, 3)
    return Replay(signal, states, detectors, by_weights, back[:, 0], by_pulses, by_generator)


# From here on, states (J, I, K, n) and detectors (J, I, o, n) both hold their vectors as rows, so
# that a step is one product of matrices for each value of B1. J and I are 1 while all agree.


def _forward(
    evolution: Evolution, starts: Array, steps: Steps, brief_s: float
) -> tuple[list[tuple[Factor | Array, Array]], Array]:
    """Each step's map, or its dephasing by B0, with the states before it; and the last states."""
    state, history = (
        starts.reshape(-1, 1, *starts.shape[-2:]).swapaxes(2, 3),
        list[tuple[Factor | Array, Array]](),
    )
    spread = len(evolution.ensemble.b0_hz) > 1
    for stretch in _stretches(steps, brief_s):
        dephases = spread and stretch.free_s > _DEPHASING_S and evolution.has_coherence(state)
        parts: list[Factor | Array] = [*evolution.of_stretch(stretch)]
        if dephases:
            # B0 commutes with the delay. Applied as late, or as early, as can be, it leaves one
            # side of the delay's derivative the same for all members.
            parts.insert(0 if state.shape[1] > 1 else 1, evolution.dephasing(stretch.free_s))
        for part in parts:
            history.append((part, state))
            if isinstance(part, Factor):
                state = _times(state, part.value.swapaxes(1, 2))
            else:
                state = _dephased(state, part.swapaxes(1, 2))
    return history, state


@lru_cache(maxsize=1 << 14)
def _stretches(steps: Steps, brief_s: float) -> tuple[Stretch, ...]:
    """The steps in time order, with brief ones that follow each other taken together."""
    stretches: list[Stretch] = []
    for brief, run in groupby(steps, lambda step: duration_s(step) <= brief_s):
        together = tuple(run)
        groups = [together] if brief else [(step,) for step in together]
        stretches += [Stretch.of(group, brief) for group in groups]
    return tuple(stretches)


def _times(rows: Array, maps: Array) -> Array:
    """rows (J, I, m, n) · maps (J, n, k)."""
    product = rows.reshape(len(rows), -1, rows.shape[3]) @ maps
    return np.asarray(product.reshape(len(product), *rows.shape[1:3], -1))


def _dephased(rows: Array, maps: Array) -> Array:
    """rows (J, I, m, n) · maps (I, n, n)."""
    return np.ascontiguousarray(_times(rows.swapaxes(0, 1), maps).swapaxes(0, 1))


def _weighted_sum(rows: Array, weights: Array) -> Array:
    """Σ over B0 of weights (J, I) · rows (J, I, m, n): (J, 1, m, n)."""
    if rows.shape[1] == 1:
        return np.asarray(weights.sum(axis=1)[:, None, None, None] * rows)
    total = weights[:, None] @ rows.reshape(*rows.shape[:2], -1)
    return np.asarray(total.reshape(len(total), 1, *rows.shape[2:]))


def _paired(back: Array, state: Array) -> Array:
    """Σ over B0 of back (J, I, o, n) · stateᵀ (J, I, K, n): (J, o, K)."""
    products = back @ state.swapaxes(2, 3)
    return np.asarray(products[:, 0] if products.shape[1] == 1 else products.sum(axis=1))


def _contracted(back: Array, slope: Slope, state: Array) -> Array:
    """Σ over members of back (J, I, o, n) · ∂S/∂θₚ · stateᵀ (J, I, K, n): (p, o, K)."""
    core, kernel = slope.core, slope.kernel
    (outputs, size), count, columns = back.shape[2:], core.shape[1], state.shape[2]
    few = outputs * columns <= 2 * size
    if not few:
        core, kernel = slope.dense, None
    if len(core) == len(state) == 1:
        back = back.sum(axis=0, keepdims=True)
    if few and slope.left is not None and slope.right is not None:
        back, state = _times(back, slope.left), _times(state, slope.right.swapaxes(1, 2))
    members, fields, _, size = back.shape
    if len(state) < members:
        state = state.repeat(members, axis=0)
    if few:
        # With few signals, it is cheapest to sum over the members that share a core first.
        groups = len(core)
        left = back.reshape(groups, -1, outputs * size).swapaxes(1, 2)
        outer = left @ state.reshape(groups, -1, columns * size)
        outer = outer.reshape(groups, outputs, size, columns, size).swapaxes(2, 3)
        if kernel is not None:
            outer = outer * kernel[:, None, None]
        outer = outer.reshape(groups, outputs * columns, -1).swapaxes(1, 2)
        total = (core.reshape(groups, count, -1) @ outer).real.sum(axis=0)
        return np.asarray(total.reshape(count, outputs, columns))
    moved = state.reshape(members, -1, size) @ core.reshape(len(core), -1, size).swapaxes(1, 2)
    moved = moved.reshape(members * fields, columns, count, size).transpose(0, 3, 1, 2)
    flat = back.reshape(-1, outputs, size).swapaxes(0, 1).reshape(outputs, -1)
    total = flat @ moved.reshape(-1, columns * count)
    return np.asarray(total.reshape(outputs, columns, count).transpose(2, 0, 1))
