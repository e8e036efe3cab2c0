"""Fit a generator to measured states, when H is already known roughly."""

from dataclasses import replace

import numpy as np

from nmrqpt.arrays import Array
from nmrqpt.data.states import StateData
from nmrqpt.fitting.first_guess import isotropic_kossakowski
from nmrqpt.fitting.gauss_newton import Minimum
from nmrqpt.fitting.selection import fit_secular
from nmrqpt.model.generator import Generator, Setting


def first_fit(data: StateData, setting: Setting, hamiltonian: Array) -> Minimum:
    """The secular fit, from nothing but the fading of the states.

    If it describes them badly, a second attempt adds the delays one at a time, so that no error
    of H has grown to half a turn by the time that its delay is seen.
    """
    spread = np.linalg.norm(data.states - np.median(data.states, axis=1, keepdims=True), axis=2)
    sizes = np.median(spread, axis=1)
    elapsed = data.times - data.times.min()
    remaining = (sizes / sizes[elapsed == 0].mean())[elapsed > 0, None, None]
    fading = remaining * np.eye(len(data.equilibrium) + 1)
    start = Generator.build(
        setting, "secular", hamiltonian, isotropic_kossakowski(elapsed[elapsed > 0], fading)
    )
    best = fit_secular(data, start)
    signal = np.sum((data.whiteners @ data.states[..., None]) ** 2)
    if best.chi2 > 2 * best.dof + 0.1**2 * signal:
        for limit in np.unique(data.times)[1:]:
            seen = (data.times <= limit)[:, None, None, None]
            stepwise = fit_secular(replace(data, whiteners=data.whiteners * seen), start)
            start = stepwise.generator
        best = min(best, stepwise, key=lambda minimum: minimum.chi2)
    return best


def outlying_state(data: StateData, generator: Generator) -> tuple[int, int] | None:
    """The (delay, input) whose state alone is far from a fit that describes the others."""
    chi2 = np.sum(data.residuals(generator.propagator) ** 2, axis=2)
    # An input's residual is shared among its delays, the earliest of which takes least of it.
    delay, state = np.unravel_index(chi2.argmax(), chi2.shape)
    others = np.delete(chi2, state, axis=1)
    size = data.states.shape[2]
    if chi2[delay, state] < max(
        size + 12 * size**0.5 + 30, 3 * np.quantile(others, 0.9), 8 * np.median(others)
    ):
        return None
    costs = [
        without_state(data, m, int(state)).chi2(generator.propagator) for m in range(len(chi2))
    ]
    return int(np.argmin(costs)), int(state)


def with_own_scatter(data: StateData, generator: Generator, groups: Array) -> StateData:
    """The same data, with the misfit of each delay and group of operators added to its noise.

    A model that fails for coherences then neither drags the populations along nor widens their
    error bars. groups: (n,) a label for each coefficient.
    """
    solution = data.solve(generator.propagator)
    missed = data.states - np.tensordot(solution.calibration, data.calibration, 1)
    missed = (missed - solution.predicted) ** 2
    whole = data.whole[..., None]
    noise = np.sum(np.linalg.pinv(data.whiteners) ** 2, axis=-1)
    excess = np.sum((missed - noise) * whole, axis=1) / np.maximum(whole.sum(axis=1), 1)
    alike = groups[:, None] == groups
    added = np.maximum(excess @ alike / alike.sum(axis=0), 0)[:, None, None, :]
    # W → L⁻¹W with LLᵀ = 1 + W D Wᵀ adds D to the covariance, and keeps zero rows zero.
    inner = np.eye(len(groups)) + (data.whiteners * added) @ data.whiteners.swapaxes(2, 3)
    return replace(data, whiteners=np.linalg.inv(np.linalg.cholesky(inner)) @ data.whiteners)


def without_state(data: StateData, delay: int, state: int) -> StateData:
    """The same data, with no weight on one state."""
    whiteners = data.whiteners.copy()
    whiteners[delay, state] = 0
    return replace(data, whiteners=whiteners)
