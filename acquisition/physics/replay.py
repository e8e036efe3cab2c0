"""The one forward model: a row's own steps, replayed on every member of the ensemble.

The signal is the mean of products, s = Σₘ wₘ D Sₘ⁽ᴷ⁾ ⋯ Sₘ⁽¹⁾ x. Its derivative is one term for
each step: the detector carried back to that step, the step's own derivative, and the state
carried forward to it.

Here x is a starting state, Sₘ⁽ᵏ⁾ the map of stretch k for member m, D the detector and wₘ the
member's share of the sample. In shapes, J counts the values of B1 and I those of B0, n the real
components of a state, and p the directions in which the generator is varied.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from acquisition.physics.evolution import Evolution
from acquisition.physics.factors import Factor, PulseError, Slope
from acquisition.physics.sequence import Steps
from acquisition.physics.stretches import Stretch, stretches
from nmrqpt.arrays import Array

# B0 is left out of a stretch if, for 1 rad/s, it changes no entry of the state by this much.
_DEPHASING_S = 1e-4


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
    the generator leaves out the readouts, and may leave out steps no longer than `brief_s`. B0
    does not act in the readouts. `nucleus` is the one observed.
    """
    parts = stretches(steps, evolution.space, brief_s)
    endings = [evolution.merged(readout) for readout in readouts]
    return replay_stretches(evolution, starts, parts, endings, detector, by_start, nucleus)


def replay_stretches(
    evolution: Evolution,
    starts: Array,
    parts: Sequence[Stretch],
    readouts: Sequence[Factor],
    detector: Array,
    by_start: bool,
    nucleus: str,
) -> Replay:
    """`replay`, for steps that have been cut into stretches, and readouts that are maps."""
    weights = evolution.ensemble.weights_for(nucleus)
    ending = _detected(evolution, tuple(readouts), detector)
    detectors = ending.value
    history: _History = []
    members = starts.reshape(-1, 1, *starts.shape[-2:]).mT
    for stretch in parts:
        played, members = advanced(evolution, members, stretch)
        history += played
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
                size = part.value.shape[2]
                term = _contracted(
                    _unfolded(back, size), part.by_generator, _unfolded(before, size)
                )
                by_generator = term if by_generator is None else by_generator + term
        back = _times(back, part.value)
    by_weights = _times(members, detectors.swapaxes(1, 2)).swapaxes(2, 3)
    return Replay(signal, states, detectors, by_weights, back[:, 0], by_pulses, by_generator)


def _detected(evolution: Evolution, readouts: tuple[Factor, ...], detector: Array) -> Factor:
    """Each readout, then the detector (l, n) or (J, l, n), as one map (J, readouts × l, n)."""
    if not isinstance(known := evolution.known.get(key := (readouts, detector.tobytes())), Factor):
        shape = len(evolution.ensemble.weights), *detector.shape[-2:]

        def stacked(maps: list[Array]) -> Array:
            return np.hstack([np.broadcast_to(detector @ matrix, shape) for matrix in maps])

        by_pulses = {
            error: stacked([end.by_pulses.get(error, 0 * end.value) for end in readouts])
            for error in dict.fromkeys(error for end in readouts for error in end.by_pulses)
        }
        known = evolution.known[key] = Factor(stacked([end.value for end in readouts]), by_pulses)
    return known


# From here on, states (J, I, K, n) and detectors (J, I, o, n) both hold their vectors as rows, so
# that a step is one product of matrices for each value of B1. J and I are 1 while all agree.
# Within a gradient echo, the last axis holds W such vectors end to end.


_History = list[tuple[Factor | Array, Array]]


def advanced(evolution: Evolution, state: Array, stretch: Stretch) -> tuple[_History, Array]:
    """A stretch's map and any dephasing by B0, each with the states before it; and those after."""
    maps: list[Factor | Array] = [evolution.of_stretch(stretch)]
    if stretch.dephases and len(b0_hz := evolution.ensemble.b0_hz) > 1:
        dephasing = evolution.dephasing(stretch)
        # Two members stand for all, once they differ.
        sample = state[:, :: max(state.shape[1] // 2, 1)][:, :2]
        if np.abs(_times(sample, dephasing.slope.mT)).max() > _DEPHASING_S:
            # Applied as late, or as early, as can be, B0 leaves one side of the stretch's
            # derivative the same for all members.
            maps.insert(dephasing.commutes and state.shape[1] == 1, dephasing.maps(b0_hz))
    history: _History = []
    for part in maps:
        history.append((part, state))
        state = (
            _times(state, part.value.mT) if isinstance(part, Factor) else _dephased(state, part.mT)
        )
    return history, state


def _times(rows: Array, maps: Array) -> Array:
    """rows (J, I, m, W n) · maps (J, n, k)."""
    product = rows.reshape(len(rows), -1, maps.shape[1]) @ maps
    return np.asarray(product.reshape(len(product), *rows.shape[1:3], -1))


def _dephased(rows: Array, maps: Array) -> Array:
    """rows (J, I, m, W n) · maps (J, I, n, n)."""
    if len(maps) == 1:
        return np.ascontiguousarray(_times(rows.swapaxes(0, 1), maps[0]).swapaxes(0, 1))
    product = rows.reshape(*rows.shape[:2], -1, maps.shape[2]) @ maps
    return np.asarray(product.reshape(*product.shape[:2], *rows.shape[2:]))


def _unfolded(rows: Array, size: int) -> Array:
    """(J, I, m, W n) → (J, I W, m, n): the parts of a state add up as the members do."""
    if rows.shape[3] == size:
        return rows
    parts = rows.reshape(*rows.shape[:3], -1, size).swapaxes(2, 3)
    return parts.reshape(len(rows), -1, rows.shape[2], size)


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
    """T[p, o, K] = Σ_ji back[j, i, o] · ∂S[j]/∂θₚ · state[j, i, K]ᵀ.

    back: (J, I, o, n). state: (J, I, K, n). With few signals o K, the outer products
    Σ backᵀ state (n, n) are formed first, in the basis of the slope's modes, and each meets the p
    cores once. With many, each dense ∂S/∂θₚ acts on the states.
    """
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
