"""Measured propagators as the data of a fit."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import fdtrc

from nmrqpt.arrays import Array
from nmrqpt.flow import Flow
from nmrqpt.gauss_newton import ROUNDING_VARIANCE


@dataclass(frozen=True, eq=False)
class PropagatorData:
    """Real forms (M, d², d²) with weights 1/σ of the same shape, zero in the trace row."""

    times: Array
    propagators: Array
    weights: Array
    noise_known: bool

    @property
    def count(self) -> int:
        """The number of weighted entries."""
        return int(np.count_nonzero(self.weights))

    def residuals(self, flow: Flow) -> Array:
        """(M, d² − 1, d²), in units of σ."""
        return np.asarray(((self.propagators - flow.propagators(self.times)) * self.weights)[:, 1:])

    def chi2(self, flow: Flow) -> float:
        """Σ residual²."""
        return float(np.sum(self.residuals(flow) ** 2))

    def normal_equations(self, flow: Flow, directions: Array) -> tuple[Array, Array]:
        """JᵀJ and Jᵀr, summed a delay at a time since J is large for four spins."""
        count, size, _ = directions.shape
        fisher, slope = np.zeros((count, count)), np.zeros(count)
        derivatives = flow.derivatives(directions)
        del directions
        residuals = self.residuals(flow)
        for time, weights, residual in zip(self.times, self.weights, residuals, strict=True):
            jacobian = derivatives(time).reshape(count, -1)
            jacobian *= weights.ravel()
            fisher += jacobian @ jacobian.T
            slope += jacobian[:, size:] @ residual.ravel()
            del jacobian
        return fisher, slope

    def resampled(self, flow: Flow, noise: float, rng: np.random.Generator) -> Self:
        """Gaussian noise on the propagators of `flow`."""
        sigma = noise / np.where(self.weights > 0, self.weights, np.inf)
        return replace(self, propagators=rng.normal(flow.propagators(self.times), sigma))

    def until(self, time: float) -> Self:
        """The delays up to `time`."""
        kept = self.times <= time
        return replace(
            self,
            times=self.times[kept],
            propagators=self.propagators[kept],
            weights=self.weights[kept],
        )

    def lack_of_fit(self, flow: Flow, dof: float) -> float:
        """A p-value that needs no σ, or NaN if there are too few delays for one.

        A wrong frequency or a decay that is not exponential leaves its residual along the
        generator's own modes, whereas noise falls everywhere. An F-test compares the two.
        """
        residuals = self.residuals(flow)
        total = float(np.sum(residuals**2))
        if total < 100 * ROUNDING_VARIANCE * self.count:
            return 1.0
        moving = np.argsort(np.linalg.norm(flow.left[:, 1:], axis=1))[1:]
        left, right = flow.left[moving, 1:], flow.right[:, moving]
        along = np.einsum("ia,mai->mi", left, residuals @ right)
        along /= np.linalg.norm(left, axis=1) * np.linalg.norm(right, axis=0)
        # Whatever a change of the eigenvalue could absorb belongs to the fit, not to this test.
        exponents = -np.outer(self.times, flow.eigenvalues[moving])
        shape = self.times[:, None] * np.exp(exponents - exponents.real.max(axis=0))
        shape /= np.linalg.norm(shape, axis=0)
        along -= shape * np.sum(shape.conj() * along, axis=0)
        tested, misfit = (len(self.times) - 1) * len(moving), float(np.sum(np.abs(along) ** 2))
        if tested < 1 or dof - tested < 1:
            return float("nan")
        rest = max(total - misfit, 1e-12 * total)
        return float(fdtrc(tested, dof - tested, misfit / tested * (dof - tested) / rest))
