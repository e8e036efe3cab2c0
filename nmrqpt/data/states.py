"""Measured states as the data of a fit, with the prepared inputs as unknowns."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from nmrqpt.arrays import Array
from nmrqpt.model.generator import Generator
from nmrqpt.model.propagator import Propagator


@dataclass(frozen=True, eq=False)
class Solution:
    """The linear unknowns that go with one generator.

    inputs: (K, n) prepared states. calibration: (C,) the errors in the states, in prior σ.
    predicted: (M, K, n) states. residuals: (M, K, n), whitened.
    """

    inputs: Array
    calibration: Array
    predicted: Array
    residuals: Array


@dataclass(frozen=True, eq=False)
class StateData:
    """K inputs measured after M delays, as n = d² − 1 coefficients in `hermitian_basis`.

    The model is ρ(t) = ρeq + exp(−Gt)(ρ(0) − ρeq), or with `echoes` that map for t/2, then a
    pulse, then that map again. Inputs and calibration errors enter linearly and are projected
    out, so their uncertainty is part of the covariance of G.

    states: (M, K, n). whiteners: (M, K, n, n), W with WᵀW the inverse covariance of a state.
    calibration: (C, M, K, n), how the states change for one σ of each shared error.
    echoes: (M, n, n) real forms of the refocusing pulse.
    """

    times: Array
    states: Array
    whiteners: Array
    equilibrium: Array
    calibration: Array
    echoes: Array | None = None
    noise_known: bool = True

    @property
    def count(self) -> int:
        """Measured coefficients, less those spent on the inputs."""
        return int(np.count_nonzero(self.whiteners.any(axis=-1))) - int(self.states[0].size)

    @property
    def whole(self) -> Array:
        """(M, K): the states of which every coefficient was measured."""
        return np.asarray(np.all(np.any(self.whiteners, axis=-1), axis=-1))

    def maps(self, propagator: Propagator) -> tuple[Array, Array]:
        """A (M, n, n) and c (M, n) of ρ(t) = A ρ(0) + c."""
        rest = self.equilibrium
        if self.echoes is None:
            linear = propagator.at(self.times)[:, 1:, 1:]
            return linear, rest - linear @ rest
        half = propagator.at(self.times / 2)[:, 1:, 1:]
        linear = half @ self.echoes @ half
        return linear, rest - linear @ rest + _apply(half, self.echoes @ rest - rest)

    def _projection(self, propagator: Propagator) -> tuple[Solution, Array, Array, Array]:
        linear, constant = self.maps(propagator)
        size = len(self.equilibrium)
        design = (
            (self.whiteners @ linear[:, None]).swapaxes(0, 1).reshape(-1, linear.size // size, size)
        )
        gram = design.swapaxes(1, 2) @ design
        gram += 1e-13 * np.abs(gram).max() * np.eye(size)
        unmix = np.linalg.inv(np.linalg.cholesky(gram))
        span = design @ unmix.swapaxes(1, 2)
        columns = self._whiten(
            np.concatenate([[self.states - constant[:, None]], self.calibration])
        )
        inside = span.swapaxes(1, 2) @ columns
        outside = (columns - span @ inside).reshape(-1, columns.shape[-1])
        errors = outside[:, 1:]
        normal = errors.T @ errors + np.eye(errors.shape[1])
        weights = np.concatenate([[1], -np.linalg.solve(normal, errors.T @ outside[:, 0])])
        inputs = _apply(unmix.swapaxes(1, 2), inside @ weights)
        residuals = (outside @ weights).reshape(len(inputs), -1, size).swapaxes(0, 1)
        predicted = inputs @ linear.swapaxes(1, 2) + constant[:, None]
        return Solution(inputs, -weights[1:], predicted, residuals), span, errors, normal

    def _whiten(self, states: Array) -> Array:
        """(p, M, K, n) → (K, M·n, p)."""
        whitened = self.whiteners @ np.moveaxis(states, 0, -1)
        return np.asarray(whitened.swapaxes(0, 1).reshape(states.shape[2], -1, len(states)))

    def solve(self, propagator: Propagator) -> Solution:
        """The inputs and calibration errors that fit best under `propagator`."""
        return self._projection(propagator)[0]

    def residuals(self, generator: Generator | Propagator) -> Array:
        """(M, K, n), in units of σ."""
        return self.solve(getattr(generator, "propagator", generator)).residuals  # type: ignore[arg-type]

    def chi2(self, generator: Generator | Propagator) -> float:
        """Σ residual², with the calibration's departure from its prior."""
        solution = self.solve(getattr(generator, "propagator", generator))  # type: ignore[arg-type]
        return float(np.sum(solution.residuals**2) + np.sum(solution.calibration**2))

    def normal_equations(self, generator: Generator) -> tuple[Array, Array]:
        """JᵀJ and Jᵀr, with the linear unknowns marginalised."""
        propagator, directions = generator.propagator, generator.directions()
        solution, span, errors, normal = self._projection(propagator)
        derivatives = propagator.derivatives(directions)
        departure = solution.inputs - self.equilibrium
        changes = np.empty((len(directions), *self.states.shape))
        for m, time in enumerate(self.times):
            if self.echoes is None:
                changes[:, m] = departure @ derivatives(time)[:, 1:, 1:].swapaxes(1, 2)
                continue
            slopes = derivatives(time / 2)[:, 1:, 1:].swapaxes(1, 2)
            half = propagator.at(np.array([time / 2]))[0, 1:, 1:]
            flipped = (departure @ half.T + self.equilibrium) @ self.echoes[m].T - self.equilibrium
            changes[:, m] = flipped @ slopes + departure @ slopes @ (half @ self.echoes[m]).T
        jacobian = self._whiten(changes)
        jacobian -= span @ (span.swapaxes(1, 2) @ jacobian)
        jacobian = jacobian.reshape(-1, len(directions))
        shared = errors.T @ jacobian
        fisher = jacobian.T @ jacobian - shared.T @ np.linalg.solve(normal, shared)
        return fisher, jacobian.T @ solution.residuals.swapaxes(0, 1).ravel()

    def resampled(self, generator: Generator, noise: float, rng: np.random.Generator) -> Self:
        """Fresh noise and fresh calibration errors on the predicted states."""
        scatter = _apply(np.linalg.pinv(self.whiteners), rng.standard_normal(self.states.shape))
        shared = np.tensordot(rng.standard_normal(len(self.calibration)), self.calibration, 1)
        return replace(
            self, states=self.solve(generator.propagator).predicted + noise * (scatter + shared)
        )


def _apply(matrices: Array, vectors: Array) -> Array:
    return np.asarray((matrices @ vectors[..., None])[..., 0])
