"""The one forward model: a row's own steps, replayed on every member of the ensemble.

The signal is the mean of products, s = Σₘ wₘ D Sₘ⁽ᴷ⁾ ⋯ Sₘ⁽¹⁾ x. Its derivative is one term for
each step: the detector carried back to that step, the step's own derivative, and the state
carried forward to it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby

import numpy as np

from acquisition.physics.evolution import Evolution
from acquisition.physics.factors import Factor, PulseError, Slope
from acquisition.physics.sequence import Delay, Steps, duration_s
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

    There are o = readouts × l outputs. Derivatives come if `evolution` has directions. That by
    the generator leaves out the readouts, and steps no longer than `brief_s`. `nucleus` is the one
    observed.
    """
    weights = evolution.ensemble.weights_for(nucleus)
    ends = [evolution.merged(readout) for readout in readouts]
    detectors = _stacked([end.value for end in ends], detector, len(weights))
    # States have the axes (B1, B0, n, K), and detectors (B1, B0, o, n).
    state, history = starts[None, None], []
    for factor, free_s in _stretches(evolution, steps, brief_s):
        dephases = weights.shape[1] > 1 and free_s > _DEPHASING_S and evolution.has_coherence(state)
        dephasing = evolution.dephasing(free_s) if dephases else None
        # B0 commutes with the delay. Applied as late, or as early, as can be, it leaves one side
        # of the delay's derivative the same for all members.
        early = dephasing is not None and state.shape[1] > 1
        for part in (dephasing, factor) if early else (factor, dephasing):
            if isinstance(part, Factor):
                history.append((part, state))
                state = part.value[:, None] @ state
            elif part is not None:
                history.append((Factor(part), np.empty(0)))
                state = part @ state
    if state.shape[1] == 1:
        weights = weights.sum(axis=1, keepdims=True)
    states = np.sum(weights[:, :, None, None] * state, axis=1)
    signal = np.sum(detectors @ states, axis=0)
    if evolution.directions is None and not by_start:
        return Replay(signal, states, detectors, np.empty(0))

    by_pulses = {
        key: _stacked([e.by_pulses.get(key, 0 * e.value) for e in ends], detector, len(weights))
        @ states
        for key in {key for end in ends for key in end.by_pulses}
    }
    by_generator, back = None, detectors[:, None]
    for factor, before in reversed(history):
        if not before.size:
            back = back @ factor.value
            continue
        if factor.by_pulses or factor.by_generator:
            left, right = _weighted(back, before, weights)
            for key, slope in factor.by_pulses.items():
                by_pulses[key] = by_pulses.get(key, 0) + np.sum(left @ (slope[:, None] @ right), 1)
            if factor.by_generator:
                term = _contracted(left, factor.by_generator, right)
                by_generator = term if by_generator is None else by_generator + term
        back = back @ factor.value[:, None]
    from_start = np.sum(weights[:, :, None, None] * back, axis=1)
    by_weights = detectors[:, None] @ state
    return Replay(signal, states, detectors, by_weights, from_start, by_pulses, by_generator)


def _stacked(maps: Sequence[Array], detector: Array, members: int) -> Array:
    """(J, readouts × l, n)."""
    shape = (members, *detector.shape)
    return np.concatenate([np.broadcast_to(detector @ m, shape) for m in maps], axis=1)


def _stretches(
    evolution: Evolution, steps: Steps, brief_s: float
) -> Iterator[tuple[Factor, float]]:
    """The maps in time order, with brief steps merged, and the length of each that is a delay."""
    for brief, run in groupby(steps, lambda step: duration_s(step) <= brief_s):
        if brief:
            yield evolution.merged(tuple(run)), 0.0
            continue
        for step in run:
            free_s = step.seconds if isinstance(step, Delay) else 0.0
            yield from ((factor, free_s) for factor in evolution.factors(step))


def _weighted(back: Array, state: Array, weights: Array) -> tuple[Array, Array]:
    """Both sides of a step with the weights, summed over B0 if one side does not depend on it."""
    weights = weights[:, :, None, None]
    if state.shape[1] == 1:
        return np.sum(weights * back, axis=1, keepdims=True), state
    if back.shape[1] == 1:
        return back, np.sum(weights * state, axis=1, keepdims=True)
    return back, weights * state


def _contracted(back: Array, slope: Slope, state: Array) -> Array:
    """Σ over members of back (J, I, o, n) · ∂S/∂θₚ · state (J, I, n, K): (p, o, K)."""
    core, kernel = slope.core, slope.kernel
    (outputs, size), count, columns = back.shape[2:], core.shape[1], state.shape[-1]
    few = outputs * columns <= 2 * size
    if not few:
        core, kernel = slope.dense(), None
    if len(core) == len(state) == 1:
        back = back.sum(axis=0, keepdims=True)
    if few and slope.left is not None and slope.right is not None:
        back, state = back @ slope.left[:, None], slope.right[:, None] @ state
    members, fields, _, size = back.shape
    state = np.broadcast_to(state, (members, fields, size, columns))
    if few:
        # With few signals, it is cheapest to sum over the members that share a core first.
        groups = len(core)
        left = back.reshape(groups, -1, outputs * size).swapaxes(1, 2)
        outer = (left @ state.reshape(groups, -1, size * columns)).reshape(
            groups, outputs, size, size, columns
        )
        if kernel is not None:
            outer = outer * kernel[:, None, :, :, None]
        outer = outer.transpose(0, 2, 3, 1, 4).reshape(groups, size**2, -1)
        total = np.sum(core.reshape(groups, count, -1) @ outer, axis=0)
        return np.asarray(total.real.reshape(count, outputs, columns))
    moved = core.reshape(len(core), 1, count * size, size) @ state
    moved = moved.reshape(members * fields, count, size, columns).swapaxes(0, 1)
    flat = back.reshape(-1, outputs, size).swapaxes(0, 1).reshape(outputs, -1)
    return np.asarray(flat @ moved.reshape(count, -1, columns))
