"""A Lindblad generator as a point that a fit can move."""

from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np

from nmrqpt.arrays import Array, chunks, combine, dagger
from nmrqpt.bases import coefficients, gell_mann, magnetic_numbers
from nmrqpt.model.propagator import Propagator
from nmrqpt.model.structures import (
    FOLLOWS_HAMILTONIAN,
    NON_UNITAL,
    QUBIT_STRUCTURES,
    RelaxationFamily,
    family_of,
    liquid_family,
    order_codes,
    qubit_family,
)
from nmrqpt.superoperators import unitary_from


@dataclass(frozen=True, eq=False)
class Setting:
    """What stays fixed during a fit.

    resolution: angular frequencies closer than this count as equal.
    terms: (q, d, d) one-sigma changes that H may make, if it is known beforehand. With None,
        every entry of H is free.
    axial: (c, d) twice the magnetic number of each level, for each kind of spin whose total Z
        H conserves. Secular and liquid R then keep each of those coherence orders too.
    echo: (d², d²) real form of a refocusing pulse, which hides the part of R odd under it.
    driven: spin locks act during the delays. The kite then keeps each of those orders too: its
        flip-flops between kinds are averaged out in the laboratory, but would act in this frame.
    """

    resolution: float
    terms: Array | None = None
    axial: Array | None = None
    echo: Array | None = None
    driven: bool = False


@dataclass(frozen=True, eq=False)
class Generator:
    """G = i[H, ·] + R. R has the `rates` of a family whose levels are the columns of `frame`.

    A step holds the changes of the rates, then those of H, which `shifts` sums, then those of
    `nuisance`: parameters of the apparatus, which only the data know the meaning of. Each is in
    units of its prior σ, counted from its prior mean.
    """

    setting: Setting
    structure: str
    family: RelaxationFamily
    frame: Array
    rates: Array
    hamiltonian: Array
    shifts: Array
    nuisance: Array = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def build(
        cls,
        setting: Setting,
        structure: str,
        hamiltonian: Array,
        kossakowski: Array,
        shifts: Array | None = None,
    ) -> "Generator":
        """The generator of this structure nearest to C, given in `hermitian_basis`."""
        dimension = len(hamiltonian)
        numbers = magnetic_numbers(dimension)
        symmetric = structure not in NON_UNITAL
        if structure in FOLLOWS_HAMILTONIAN:
            # A large Zeeman term keeps degenerate levels of different m from mixing.
            zeeman = 4 * (np.linalg.norm(hamiltonian) + setting.resolution)
            codes = np.zeros(dimension) if setting.axial is None else order_codes(setting.axial)
            energies, frame = np.linalg.eigh(hamiltonian + zeeman * np.diag(codes))
            orders = np.round(codes @ np.abs(frame) ** 2)
            levels = energies - zeeman * orders
            family = family_of(levels, setting.resolution, symmetric, orders)
        elif structure == "liquid":
            frame = np.eye(dimension, dtype=complex)
            family = liquid_family(2 * numbers[None] if setting.axial is None else setting.axial)
        elif structure in QUBIT_STRUCTURES:
            frame = np.eye(dimension, dtype=complex)
            family = qubit_family(dimension.bit_length() - 1, structure)
        else:
            frame = np.eye(dimension, dtype=complex)
            # Transitions mix if they change these alike: by their order, or else all of them.
            orders = numbers
            if setting.driven and setting.axial is not None:
                orders = order_codes(setting.axial)
            levels = orders if structure == "kite" else np.zeros(dimension)
            family = family_of(levels, 0.5, symmetric)
        to_lab = _to_lab(frame)[1:, 1:]
        rates = family.cone.clip(family.nearest(to_lab.T @ kossakowski @ to_lab))
        if shifts is None:
            shifts = np.zeros(dimension**2 - 1 if setting.terms is None else len(setting.terms))
        return cls(setting, structure, family, frame, rates, hamiltonian, shifts)

    def as_structure(self, structure: str) -> "Generator":
        """The nearest generator of another structure, or of this one for the present H."""
        if structure not in self._relatives:
            relative = self.build(
                self.setting, structure, self.hamiltonian, self.kossakowski, self.shifts
            )
            self._relatives[structure] = replace(relative, nuisance=self.nuisance)
        return self._relatives[structure]

    @cached_property
    def _relatives(self) -> dict[str, "Generator"]:
        return {}

    @property
    def size(self) -> int:
        """The number of parameters."""
        return len(self.rates) + len(self.shifts) + len(self.nuisance)

    @property
    def anchored(self) -> Array:
        """The last parameters, those with a standard normal prior: known shifts, and nuisance."""
        if self.setting.terms is None:
            return self.nuisance
        return np.concatenate([self.shifts, self.nuisance])

    @cached_property
    def to_lab(self) -> Array:
        """(d², d²), orthogonal: from the frame's Gell-Mann basis to `hermitian_basis`."""
        return _to_lab(self.frame)

    @cached_property
    def kossakowski(self) -> Array:
        """C in `hermitian_basis`, without the identity."""
        to_lab = self.to_lab[1:, 1:]
        return np.asarray(to_lab @ self.family.kossakowski(self.rates) @ to_lab.T)

    @cached_property
    def _frame_relaxation(self) -> Array:
        return combine(self.rates, self.family.directions)

    @property
    def relaxation(self) -> Array:
        """The real form of R."""
        return np.asarray(self.to_lab @ self._frame_relaxation @ self.to_lab.T)

    @cached_property
    def propagator(self) -> Propagator:
        """The propagators."""
        matrix = self._precession(self.hamiltonian) + self._frame_relaxation
        # Rounding errors in the trace row mislead LAPACK's balancing, which costs seven digits.
        matrix[0] = 0
        return Propagator(matrix, self.to_lab)

    @cached_property
    def terms(self) -> Array:
        """∂H/∂shift: (q, d, d)."""
        if self.setting.terms is not None:
            return self.setting.terms
        return np.asarray(self.frame @ gell_mann(len(self.frame))[1:] @ dagger(self.frame))

    def directions(self, coherent: bool = True) -> Array:
        """∂G/∂step in the frame, or ∂R/∂step if not `coherent`: (rates + shifts, d², d²).

        A rate gives its family's ∂R/∂rate, and a shift i[δH, ·]. A structure that follows H's
        eigenvectors turns R with them, which adds [R, i[κ, ·]] for κ of `_rotation_generator`.
        """
        relaxation = self._frame_relaxation
        result = np.zeros((len(self.rates) + len(self.shifts), *relaxation.shape))
        result[: len(self.rates)] = self.family.directions
        by_shift = result[len(self.rates) :]
        for part in chunks(len(by_shift), relaxation.size):
            if coherent:
                by_shift[part] = self._precession(self.terms[part])
            if self.structure in FOLLOWS_HAMILTONIAN:
                rotation = self._precession(self._rotation_generator(self.terms[part]))
                by_shift[part] += relaxation @ rotation - rotation @ relaxation
        return result

    def moved(self, step: Array) -> "Generator":
        """The generator one step on.

        Entries of δH between distant levels are applied as a rotation. Added directly, they
        would move the frequencies in second order, which long delays do not forgive.
        """
        shift, nuisance = np.split(step[len(self.rates) :], [len(self.shifts)])
        change = combine(shift, self.terms)
        kappa = self._rotation_generator(change)
        unitary = unitary_from(kappa)
        hamiltonian = self.hamiltonian + change
        if self.setting.terms is None:
            hamiltonian = hamiltonian + 1j * (kappa @ self.hamiltonian - self.hamiltonian @ kappa)
            hamiltonian = unitary @ hamiltonian @ dagger(unitary)
        return replace(
            self,
            rates=self.family.cone.clip(self.rates + step[: len(self.rates)]),
            frame=unitary @ self.frame if self.structure in FOLLOWS_HAMILTONIAN else self.frame,
            hamiltonian=(hamiltonian + dagger(hamiltonian)) / 2,
            shifts=self.shifts + shift,
            nuisance=self.nuisance + nuisance,
        )

    @cached_property
    def _eigensystem(self) -> tuple[Array, Array]:
        """H's eigenvectors (d, d), and i/(Eⱼ − Eᵢ) (d, d), which is zero for unresolved levels."""
        energies, vectors = np.linalg.eigh(self.hamiltonian)
        gaps = energies - energies[:, None]
        resolved = np.abs(gaps) > self.setting.resolution
        return vectors, np.where(resolved, 1j / np.where(resolved, gaps, 1), 0)

    def _rotation_generator(self, change: Array) -> Array:
        """κ such that −i[κ, H] is the part of δH between resolved levels."""
        vectors, inverse_gaps = self._eigensystem
        inner = dagger(vectors) @ change @ vectors
        return np.asarray(vectors @ (inner * inverse_gaps) @ dagger(vectors))

    def _precession(self, operators: Array) -> Array:
        """The real form of i[A, ·] in the frame: (..., d, d) → (..., d², d²)."""
        dimension, size = len(self.frame), self.frame.size
        weights = coefficients(dagger(self.frame) @ operators @ self.frame, gell_mann(dimension))
        places, constants = _structure_constants(dimension)
        result = np.zeros((*weights.shape[:-1], size**2))
        result[..., places] = weights.real @ constants
        return result.reshape(*weights.shape[:-1], size, size)


def _to_lab(frame: Array) -> Array:
    return np.asarray(coefficients(frame @ gell_mann(len(frame)) @ dagger(frame)).real.T)


@lru_cache(maxsize=2)
def _structure_constants(dimension: int) -> tuple[Array, Array]:
    """The flat places at which any real form of i[Bₐ, ·] is not zero, and its entries there."""
    basis = gell_mann(dimension)
    first, second = np.nonzero(
        np.einsum("aij,bjk->ab", np.abs(basis), np.abs(basis), optimize=True)
    )
    # Tr(Bᵦ i[Bₐ, B꜀]) = Tr(Bₐ i[B꜀, Bᵦ])
    commutators = 1j * (basis[second] @ basis[first] - basis[first] @ basis[second])
    return first * len(basis) + second, coefficients(commutators, basis).real.T.copy()
