"""A fitted generator with its error bars and verdict."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from nmrqpt.arrays import Array, as_hermitian, chunks
from nmrqpt.bases import basis_names, coefficients, hermitian_basis, pauli
from nmrqpt.lindblad import lindblad_operators
from nmrqpt.superoperators import choi, from_real, vec
from nmrqpt.uncertainty import ErrorModes, Estimate, is_determined

REJECTION_LEVEL = 1e-3


@dataclass(frozen=True, eq=False)
class Fit:
    """dρ/dt = −i[H, ρ] − Rρ, as fitted.

    hamiltonian: (d, d). matrix: (d², d²), R between the orthonormal operators of `basis`.
    structure, reason: the family that R was fitted in, and why.
    residual_by_delay: (M,) rms residual at each of `times`, in units of the noise.
    noise: the factor on `sigma` that the error bars use, or the estimated σ if none was given.
    time_independent: whether any time-independent generator describes the data; None if that
        could not be tested.
    notes: whatever else a careful reader should know, in sentences.
    """

    hamiltonian: Array
    matrix: Array = field(repr=False)
    structure: str
    reason: str
    converged: bool
    chi2: float
    dof: float
    p_value: float
    times: Array
    residual_by_delay: Array
    noise: float
    time_independent: bool | None
    notes: tuple[str, ...]
    modes: ErrorModes = field(repr=False)
    replicas: ErrorModes | None = field(default=None, repr=False)

    @property
    def basis(self) -> list[str]:
        """Names of the rows and columns of `matrix`, the identity first."""
        return basis_names(len(self.hamiltonian))

    @property
    def reduced_chi2(self) -> float:
        """χ² for each degree of freedom."""
        return self.chi2 / self.dof if self.dof >= 0.5 else float("nan")

    @cached_property
    def relaxation(self) -> Array:
        """R on column-stacked matrices: (d², d²)."""
        return from_real(self.matrix)

    @cached_property
    def lindblads(self) -> Array:
        """Orthogonal Lindblad operators, largest first: (k, d, d)."""
        return lindblad_operators(self.relaxation)

    @cached_property
    def _spread(self) -> tuple[Array, Array]:
        return self.modes.spread(self.modes.relaxation)

    @property
    def sigma(self) -> Array:
        """The error bar of each entry of `matrix`."""
        return self._spread[0]

    @property
    def determined(self) -> Array:
        """False for each entry of `matrix` that is bounded rather than measured."""
        return is_determined(*self._spread, self._mean_rate)

    @property
    def hamiltonian_sigma(self) -> Array:
        """The error bar of each entry of H, real and imaginary parts together: (d, d)."""
        return np.asarray(np.linalg.norm(self.modes.hamiltonian, axis=0))

    @property
    def _mean_rate(self) -> float:
        return max(float(np.diag(self.matrix)[1:].mean()), 0.1 / float(self.times.max()))

    def rate(self, a: Any, b: Any = None) -> Estimate:
        """Tr(a R b) for Hermitian operators or Pauli names, each normalised first."""
        left = self._direction(a, "a")
        right = left if b is None else self._direction(b, "b")
        return self.weighted_rate(np.outer(left, right))

    def weighted_rate(self, weights: Array) -> Estimate:
        """Σ weights ⊙ matrix, such as a mean of several rates, with their covariance."""
        return self._estimate(
            float(np.sum(weights * self.matrix)),
            lambda modes: np.tensordot(modes.relaxation, weights, 2),
            self._mean_rate,
        )

    def hamiltonian_term(self, operator: Any) -> Estimate:
        """The coefficient h of a Hermitian operator or Pauli name A in H = h A + ..."""
        matrix = self._operator(operator, "operator")
        dual = matrix.conj() / np.linalg.norm(matrix) ** 2
        return self._estimate(
            float(np.sum(dual * self.hamiltonian).real),
            lambda modes: np.tensordot(modes.hamiltonian, dual, 2).real,
        )

    def lindblad_rates(self) -> list[tuple[Estimate, Estimate]]:
        """For each Lindblad operator, its rate ‖L‖² and that rate's share of the sum."""
        rates = np.linalg.norm(self.lindblads, axis=(1, 2)) ** 2
        if not len(rates):
            return []
        units = vec(self.lindblads) / np.sqrt(rates)[:, None]
        rows = vec(hermitian_basis(len(self.hamiltonian)))
        weights = np.empty((len(rates), *self.matrix.shape))
        for part in chunks(len(rates), self.matrix.size):
            projectors = units[part, :, None] * units[part, None, :].conj()
            weights[part] = -(rows.conj() @ choi(projectors) @ rows.T).real
        total = np.eye(len(self.matrix)) / len(self.hamiltonian)  # Σ‖L‖² = Tr R / d
        return [
            (
                self.weighted_rate(weight),
                self._estimate(
                    float(share),
                    lambda modes, w=(weight - share * total) / rates.sum(): np.tensordot(  # type: ignore[misc]
                        modes.relaxation, w, 2
                    ),
                ),
            )
            for weight, share in zip(weights, rates / rates.sum(), strict=True)
        ]

    def _estimate(
        self, value: float, change: Callable[[ErrorModes], Array], scale: float = np.inf
    ) -> Estimate:
        sigma, sigma_range = self.modes.spread(change(self.modes))
        scatter = None if self.replicas is None else float(np.linalg.norm(change(self.replicas)))
        determined = bool(is_determined(sigma, sigma_range, scale))
        return Estimate(value, float(sigma), float(sigma_range), determined, scatter)

    def _operator(self, operator: Any, name: str) -> Array:
        operator = pauli(operator) if isinstance(operator, str) else operator
        matrix = as_hermitian(operator, name, len(self.hamiltonian))
        if not matrix.any():
            raise ValueError(f"{name}: the operator is zero, so it cannot be normalised")
        return matrix

    def _direction(self, operator: Any, name: str) -> Array:
        weights = coefficients(self._operator(operator, name)).real
        return np.asarray(weights / np.linalg.norm(weights))

    def __str__(self) -> str:
        if not self.converged:
            verdict = "NOT CONVERGED"
        elif self.p_value < REJECTION_LEVEL:
            verdict = "REJECTED: this generator does not describe the data"
        else:
            verdict = "converged" + ("" if np.isnan(self.p_value) else ", and describes the data")
        by_delay = zip(self.times, self.residual_by_delay, strict=True)
        determined = self.determined[1:, 1:]
        rows = [
            ("Verdict", verdict),
            ("Structure", f"{self.structure}: {self.reason}"),
            ("Goodness", f"χ² = {self.chi2:.1f} for {self.dof:.0f} dof, p = {self.p_value:.2g}"),
            ("Residuals", ", ".join(f"{rms:.2f} σ at {time:g}" for time, rms in by_delay)),
            ("Determined", f"{determined.sum()} of {determined.size} entries of R"),
            *(("Note", note) for note in self.notes),
        ]
        return "\n".join(f"{label:<11}{text}" for label, text in rows)
