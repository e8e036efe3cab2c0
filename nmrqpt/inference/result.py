"""A fitted generator with its error bars and verdict."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from nmrqpt.arrays import Array, as_hermitian, chunks, combine
from nmrqpt.bases import (
    basis_names,
    coefficients,
    coherence_mask,
    hermitian_basis,
    named_operator,
    spin_count,
)
from nmrqpt.data.process import ProcessData
from nmrqpt.inference.curves import QubitCurve, curves
from nmrqpt.inference.estimate import ErrorModes, Estimate, is_determined, mean_rate
from nmrqpt.inference.misfit import Part
from nmrqpt.inference.spam import Spam
from nmrqpt.lindblad import lindblad_operators, projected_choi
from nmrqpt.model.propagator import Propagator
from nmrqpt.significance import FEWEST_DOF, SIGNIFICANCE, spell_p_value
from nmrqpt.superoperators import choi, from_real, precession, vec

# The rms of so many draws is good to 10 %, which is enough for a correction to an error bar.
_DRAWS = 48
_LISTED_DELAYS = 8  # about a line of text


@dataclass(frozen=True, eq=False)
class Fit:
    """dρ/dt = −i[H, ρ] − Rρ, as fitted.

    hamiltonian: (d, d). matrix: (d², d²), R between the orthonormal operators of `basis`.
    structure, reason: the family that R was fitted in, and why.
    residual_by_delay: (M,) rms residual at each of `times`, in units of the noise.
    noise: the factor on `sigma` that the error bars use, or the estimated σ if none was given.
    time_independent: whether any time-independent generator fits the data; None if that
        could not be tested.
    notes: whatever else a careful reader should know, in sentences.
    second_order: whether `lindblad_rates` goes beyond first order in the errors of R.
    nuisance: (q,) the parameters of the apparatus, from `fit_signals`.
    spam: the errors of preparation and readout, from `fit_generator` and `fit_counts`.
    parts: after those are rejected, how each part of the data fares.
    data: the propagators or counts as they were fitted, for `curves`.

    Methods raise ValueError for an operator or a qubit that the system does not have. Qubits are
    counted from 0. A qubit that precesses at 0.5 radians and dephases at 0.25 per unit of time:

    >>> from nmrqpt import fit_generator
    >>> times = np.array([1.0, 2.2, 3.1])
    >>> maps = [np.diag(np.exp([0, (0.5j - 0.25) * t, (-0.5j - 0.25) * t, 0])) for t in times]
    >>> fit = fit_generator(times, maps, np.zeros((2, 2)), sigma=0.001)
    >>> round(fit.rate("X").value, 3), round(fit.frequency(1).value, 3), fit.accepted
    (0.25, 0.5, True)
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
    second_order: bool = field(default=False, repr=False)
    nuisance: Array = field(default_factory=lambda: np.zeros(0), repr=False)
    spam: Spam | None = field(default=None, repr=False)
    parts: tuple[Part, ...] = ()
    data: ProcessData | None = field(default=None, repr=False)

    @property
    def basis(self) -> list[str]:
        """Names of the rows and columns of `matrix`, the identity first."""
        return basis_names(len(self.hamiltonian))

    @property
    def accepted(self) -> bool:
        """Whether the fit converged and the data do not reject it."""
        return self.converged and not self.p_value < SIGNIFICANCE

    @property
    def reduced_chi2(self) -> float:
        """χ² for each degree of freedom."""
        return self.chi2 / self.dof if self.dof >= FEWEST_DOF else float("nan")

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
        return mean_rate(self.matrix, self.times)

    def rate(self, a: Any, b: Any = None) -> Estimate:
        """Tr(a R b) for Hermitian operators or Pauli names, each normalised first."""
        left = self._direction(a, "a")
        right = left if b is None else self._direction(b, "b")
        return self.weighted_rate(np.outer(left, right))

    def weighted_rate(self, weights: Array) -> Estimate:
        """Σ weights ⊙ matrix, such as a mean of several rates, with their covariance."""
        return self._estimate(
            float(np.sum(weights * self.matrix)), _along(weights), self._mean_rate
        )

    def hamiltonian_term(self, operator: Any) -> Estimate:
        """The coefficient h of a Hermitian operator or Pauli name A in H = h A + ..."""
        matrix = self._operator(operator, "operator")
        dual = matrix.conj() / np.linalg.norm(matrix) ** 2
        return self._energy(dual)

    def frequency(self, upper: int, lower: int = 0) -> Estimate:
        """The angular frequency between two levels of H, numbered from the lowest.

        Frequencies are known far better than the entries of H, which depend on its eigenvectors.
        """
        vectors = np.linalg.eigh(self.hamiltonian).eigenvectors
        high, low = (np.outer(vectors[:, k].conj(), vectors[:, k]) for k in (upper, lower))
        return self._energy(high - low)

    def _energy(self, weights: Array) -> Estimate:
        """Σ weights ⊙ H; not determined if the data leave it a radian in the longest delay."""
        estimate = self._estimate(
            float(np.sum(weights * self.hamiltonian).real),
            lambda modes: np.tensordot(modes.hamiltonian, weights, 2).real,
        )
        unseen = 2 * estimate.sigma_range**2 > estimate.sigma**2
        if unseen and estimate.sigma_range * self.times.max() > 1:
            return replace(estimate, determined=False)
        return estimate

    def t1(self, qubit: int = 0) -> Estimate:
        """The lifetime of one qubit's populations: 1/`r1`."""
        return self.r1(qubit).reciprocal()

    def t2(self, qubit: int = 0) -> Estimate:
        """The lifetime of one qubit's coherences: 1/`r2`."""
        return self.r2(qubit).reciprocal()

    def r1(self, qubit: int = 0) -> Estimate:
        """1/T1 of one qubit: R[Z, Z]."""
        return self.rate(self._z_on(qubit))

    def r2(self, qubit: int = 0) -> Estimate:
        """1/T2 of one qubit: the mean of R's diagonal over its coherences.

        The mean is over every state of the other qubits, so it includes half of their 1/T1.
        """
        coherences = coherence_mask(len(self._z_on(qubit)), qubit)
        return self.weighted_rate(np.diag(coherences / coherences.sum()))

    def qubit_frequency(self, qubit: int = 0) -> Estimate:
        """ν of one qubit's term πνZ in H, in cycles per unit of time; positive if |0⟩ is higher."""
        return self.hamiltonian_term(self._z_on(qubit)).scaled(1 / np.pi)

    def zz(self, first: int = 0, second: int = 1) -> Estimate:
        """ζ of a pair's term πζ ZZ/2 in H, in cycles per unit of time: NMR's J.

        One qubit's frequency is lower by ζ when the other is in |1⟩ than when it is in |0⟩.
        """
        if first == second:
            raise ValueError(f"qubit: expected two different qubits, got {first} twice")
        return self.hamiltonian_term(self._z_on(first, second)).scaled(2 / np.pi)

    def _z_on(self, *qubits: int) -> str:
        count = spin_count(len(self.hamiltonian))
        if not count:
            raise ValueError(
                f"qubit: d = {len(self.hamiltonian)} is not made of qubits; use `rate`"
            )
        if not set(qubits) <= set(range(count)):
            raise ValueError(f"qubit: expected 0 to {count - 1}, got {', '.join(map(str, qubits))}")
        return "".join("Z" if k in qubits else "I" for k in range(count))

    def curves(self) -> list[QubitCurve]:
        """What was measured on each qubit against the delay, with the fit: see `QubitCurve`.

        It is empty unless this is a fit of `fit_generator` or `fit_counts`.
        """
        if self.data is None or self.spam is None:
            return []
        generator = precession(self.hamiltonian) + self.matrix
        generator[0] = 0  # as in `Generator.propagator`
        data = self.data.with_spam(self.spam.model)
        noise = 1.0 if data.noise_known else self.noise
        return curves(data, Propagator(generator), self.spam.parameters, noise)

    def lindblad_rates(self) -> list[tuple[Estimate, Estimate]]:
        """For each Lindblad operator, its rate ‖L‖² and that rate's share of the sum.

        A rate is an eigenvalue of the projected Choi matrix of −R, so to first order it changes
        by v† δChoi v, with v its eigenvector.
        """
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
        shares = rates / rates.sum()
        estimates = [
            (
                self.weighted_rate(weight),
                self._estimate(float(share), _along((weight - share * total) / rates.sum())),
            )
            for weight, share in zip(weights, shares, strict=True)
        ]
        if not self.second_order or np.isnan(self.modes.relaxation[0, 0, 0]):
            return estimates
        whole, ranged = (
            self._beyond_first_order(rates, weights, amplitudes)
            for amplitudes in (1.0, np.sqrt(self.modes.range_share))
        )
        return [
            (
                _widened(rate, whole[k], ranged[k], self._mean_rate),
                _widened(share, whole[k] / rates.sum(), ranged[k] / rates.sum(), np.inf),
            )
            for k, (rate, share) in enumerate(estimates)
        ]

    def _beyond_first_order(self, rates: Array, weights: Array, amplitudes: Array | float) -> Array:
        """The rms of what first order misses of each rate, over seeded draws of the errors.

        Rates are eigenvalues, which an undetermined entry between two operators pushes apart.
        """
        normal = np.random.default_rng(0).standard_normal((_DRAWS, len(self.modes.relaxation)))
        draws = combine(normal * amplitudes, self.modes.relaxation)
        linear = rates + np.tensordot(draws, weights, ((1, 2), (1, 2)))
        spectra = np.linalg.eigvalsh(projected_choi(from_real(self.matrix + draws)))
        missed = spectra[:, ::-1][:, : len(rates)] - linear
        return np.asarray(np.sqrt(np.mean(missed**2, axis=0)))

    def _estimate(
        self, value: float, change: Callable[[ErrorModes], Array], scale: float = np.inf
    ) -> Estimate:
        sigma, sigma_range = self.modes.spread(change(self.modes))
        scatter = None if self.replicas is None else float(np.linalg.norm(change(self.replicas)))
        determined = bool(is_determined(sigma, sigma_range, scale))
        return Estimate(value, float(sigma), float(sigma_range), determined, scatter)

    def _operator(self, operator: Any, name: str) -> Array:
        if isinstance(operator, str):
            operator = named_operator(operator, len(self.hamiltonian))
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
        elif self.p_value < SIGNIFICANCE:
            verdict = "REJECTED: the model does not fit the data"
        else:
            verdict = "converged" + (
                "" if np.isnan(self.p_value) else ", and the model fits the data"
            )
        worst = np.sort(np.argsort(self.residual_by_delay)[-_LISTED_DELAYS:])
        residuals = ", ".join(
            f"{self.residual_by_delay[m]:.2f} σ at {self.times[m]:g}" for m in worst
        )
        if len(worst) < len(self.times):
            residuals += f" (the largest of {len(self.times)})"
        test = spell_p_value(self.p_value, smallest=1e-300)
        if np.isnan(self.p_value):
            test = "too few delays for a test"
        determined = self.determined[1:, 1:]
        assumed = ", with those that idle sets to zero" if self.structure == "idle" else ""
        rows = [
            ("Verdict", verdict),
            ("Structure", f"{self.structure}: {self.reason}"),
            ("Goodness", f"χ² = {self.chi2:.1f} for {self.dof:.0f} dof, {test}"),
            ("Residuals", residuals),
            ("Determined", f"{determined.sum()} of {determined.size} entries of R{assumed}"),
            *([("SPAM", self.spam.summary)] if self.spam else []),
            *(("Note", note) for note in self.notes),
        ]
        return "\n".join(f"{label:<11}{text}" for label, text in rows)


def _widened(estimate: Estimate, whole: float, ranged: float, scale: float) -> Estimate:
    sigma = np.hypot(estimate.sigma, whole)
    sigma_range = min(np.hypot(estimate.sigma_range, ranged), sigma)
    determined = bool(is_determined(sigma, sigma_range, scale))
    return replace(
        estimate, sigma=float(sigma), sigma_range=float(sigma_range), determined=determined
    )


def _along(weights: Array) -> Callable[[ErrorModes], Array]:
    """The change of Σ weights ⊙ R along each mode."""
    return lambda modes: np.tensordot(modes.relaxation, weights, 2)
