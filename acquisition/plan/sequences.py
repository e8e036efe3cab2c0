"""The search for inputs and readouts made of hard pulses and delays.

Only 90° and 180° pulses are used, since a scaled pulse would have a flip-angle error of its own.
With the carrier halfway between the spins, the other phase sense merely swaps their roles, so
one search serves both kinds of console.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np
from scipy.linalg import cholesky

from acquisition.physics.sequence import Delay, Pulse, Steps
from acquisition.plan.request import Request, rounded
from nmrqpt.arrays import Array

INPUTS = 16
READOUTS = 5
_PHASES_DEG = tuple(range(0, 360, 45))
_CANDIDATES = 2000
_STARTS = 4


def line_whitener(request: Request) -> Array:
    """(4, 16) complex: from a state to four independent signals of an FID.

    A line of equilibrium after a 90° pulse has amplitude 1. Lorentzian lines overlap by
    1/(1 − iπ δν T2), so lines that are not resolved count for less.
    """
    lines = request.system.lines(request.nucleus)
    excited = request.dynamics.propagator((Pulse(90),)) @ request.system.equilibrium
    gaps_hz = lines.frequencies_hz - lines.frequencies_hz[:, None]
    overlap = 1 / (1 - 1j * np.pi * gaps_hz * request.t2_s)
    return np.asarray(
        cholesky(overlap) @ lines.detection / np.abs(lines.detection @ excited).mean()
    )


def readout_design(request: Request, readouts: Sequence[Steps]) -> Array:
    """(R, 8, 15): the real numbers that each readout gives of a state."""
    maps = np.array([request.dynamics.propagator(steps) for steps in readouts])
    signals = line_whitener(request) @ maps[:, :, 1:]
    return np.concatenate([signals.real, signals.imag], axis=1)


def prepared_states(request: Request, inputs: Sequence[Steps]) -> Array:
    """(K, 15): what each input makes of equilibrium."""
    rest = request.system.equilibrium
    return np.array([request.dynamics.propagator(steps) @ rest for steps in inputs])[:, 1:]


def find_readouts(request: Request) -> tuple[Steps, ...]:
    """Readouts that determine a state well and, from equilibrium, calibrate the console.

    The first is a plain 90° x pulse. The second ends in a lone y pulse, which shows the phase
    sense. The third responds to the flip angle in first order.
    """
    waits = _chemical_shift_delays(request)
    single = [(*wait, Pulse(90, phase)) for wait in waits for phase in _PHASES_DEG]
    double = [(*s, *wait, Pulse(90, p)) for s in single for wait in waits[1:] for p in _PHASES_DEG]
    candidates: list[Steps] = [*single, *double]
    slopes = _flip_slopes(request, candidates)
    pools = [
        np.array([0]),
        np.flatnonzero([steps[-1] == Pulse(90, 90) for steps in single]),
        np.flatnonzero(slopes > 0.6 * slopes.max()),
        *[np.arange(len(candidates))] * (READOUTS - 3),
    ]
    chosen = _exchange(readout_design(request, candidates), pools)
    return tuple(candidates[index] for index in chosen)


def find_inputs(request: Request) -> tuple[Steps, ...]:
    """Preparations whose states spread evenly over all 15 directions.

    The coupling acts during echoes, so the states hardly depend on the shims or on an error
    of a few hertz in the shifts.
    """
    waits = _chemical_shift_delays(request)
    # Full antiphase takes 1/(2J); when T2 is short, less is more.
    half_s = np.arctan(np.pi * abs(request.j_hz) * request.t2_s) / (2 * np.pi * abs(request.j_hz))
    halves = [Delay(rounded(half_s * share, 3)) for share in (1, 0.5)]
    echoes: list[Steps] = [(), *((half, Pulse(180), half) for half in halves)]
    plain: list[Steps] = [(Pulse(90, phase), *wait) for wait, phase in product(waits, _PHASES_DEG)]
    first = [(block[0], *echo, *block[1:]) for echo, block in product(echoes, plain)]
    # ZZ needs a third 90° pulse.
    rng = np.random.default_rng(0)
    candidates = list(first)
    for more in (1, 2):
        for start, *rest in rng.integers(len(first), size=(_CANDIDATES, 1 + more)):
            candidates.append(sum((plain[k % len(plain)] for k in rest), first[start]))
    states = prepared_states(request, candidates)
    # The constant column asks for a mean near zero too, which separates recovery from decay.
    rows = np.column_stack([np.full(len(states), 0.5), states])[:, None]
    chosen = _exchange(rows, [np.arange(len(candidates))] * INPUTS)
    return tuple(candidates[index] for index in sorted(chosen))


def _chemical_shift_delays(request: Request) -> list[Steps]:
    """Nothing, then delays in which the spins drift 90°, 180° and 270° apart."""
    return [(), *((Delay(rounded(k / (4 * request.separation_hz), 4)),) for k in (1, 2, 3))]


def _flip_slopes(request: Request, readouts: Sequence[Steps]) -> Array:
    """(R,) the change in the reference's signal when all pulses are a little too long."""
    longer = replace(request.dynamics, flip_scales={request.nucleus: 1.01})
    changes = [longer.propagator(steps) - request.dynamics.propagator(steps) for steps in readouts]
    signals = np.array(changes) @ request.system.equilibrium @ line_whitener(request).T
    return np.asarray(np.linalg.norm(signals, axis=1))


def _exchange(rows: Array, pools: Sequence[Array]) -> list[int]:
    """One candidate from each pool, for the least total variance Tr (Σ AᵀA)⁻¹.

    rows: (candidates, m, n), each candidate's A. Each place in turn takes the best candidate
    given all the others, until none changes.
    """
    rng = np.random.default_rng(0)
    ridge = 1e-6 * np.mean(rows**2) * np.eye(rows.shape[2])
    results = []
    for _ in range(_STARTS):
        chosen = [int(rng.choice(pool)) for pool in pools]
        variance = np.inf
        while True:
            before = variance
            for place, pool in enumerate(pools):
                others = rows[chosen[:place] + chosen[place + 1 :]].reshape(-1, len(ridge))
                totals = _variances_with(np.linalg.inv(others.T @ others + ridge), rows[pool])
                # Of equals, take the first, which has the fewest pulses, on any machine.
                best = int(np.argmax(totals <= totals.min() * (1 + 1e-4)))
                chosen[place], variance = int(pool[best]), totals[best]
            if variance > 0.999 * before:
                break
        results.append((rounded(variance, 4), chosen))
    return min(results)[1]


def _variances_with(covariance: Array, rows: Array) -> Array:
    """Tr (C⁻¹ + AᵀA)⁻¹ for each A of a stack, by Woodbury's identity."""
    spread = (rows.reshape(-1, len(covariance)) @ covariance).reshape(rows.shape)
    inner = np.eye(rows.shape[1]) + spread @ rows.swapaxes(1, 2)
    solved = spread / inner if rows.shape[1] == 1 else np.linalg.solve(inner, spread)
    return np.asarray(np.trace(covariance) - np.einsum("cmn,cmn->c", spread, solved))
