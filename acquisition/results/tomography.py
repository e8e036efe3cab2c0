"""The parts of results.json that hold the protocol's states and gates."""

from typing import Self

import numpy as np

from acquisition.results.part import Part
from nmrqpt import Estimate
from nmrqpt.arrays import Array


class Measured(Part):
    """A real matrix, with an error bar on each element."""

    matrix: list[list[float]]
    sigma: list[list[float]]
    determined: list[list[bool]]


class MeasuredComplex(Part):
    """A complex matrix, with an error bar on both parts of each element."""

    real: Measured
    imaginary: Measured

    @property
    def array(self) -> Array:
        """The values."""
        return np.asarray(np.array(self.real.matrix) + 1j * np.array(self.imaginary.matrix))


class Operator(Part):
    """A complex matrix between Zeeman states, the first spin first and ↑ before ↓."""

    real: list[list[float]]
    imaginary: list[list[float]]

    @classmethod
    def of(cls, matrix: Array) -> Self:
        """From a (d, d) array."""
        return cls(real=matrix.real.tolist(), imaginary=matrix.imag.tolist())

    @property
    def array(self) -> Array:
        """(d, d)."""
        return np.asarray(np.array(self.real) + 1j * np.array(self.imaginary))


class State(Part):
    """A prepared state."""

    fidelity: Estimate | None
    """Tr(ρσ)/√(Tr ρ² Tr σ²) of the traceless parts; null without a target."""
    size: Estimate
    """The norm of its traceless part, over that of thermal equilibrium."""
    coefficients: dict[str, Estimate]
    """On the orthonormal Pauli products. In thermal equilibrium a proton's Z is 1."""
    density_matrix: MeasuredComplex
    """With the trace and the norm of the target. Without one: traceless, as `coefficients`."""
    target: Operator | None


class Gate(Part):
    """A gate's completely positive map. Its three errors are parts of 1 − fidelity."""

    fidelity: Estimate | None
    """The process fidelity Tr(T₀ᵀT)/d²; null without a target."""
    average_fidelity: Estimate | None
    """(d F + 1)/(d + 1)."""
    coherent_error: Estimate | None
    """What the rotation `rotation_deg` alone would cost."""
    incoherent_error: Estimate
    """The rest. Without a target: what the nearest unitary leaves."""
    relaxation_error: Estimate | None
    """The part of the incoherent error that R explains; null without R or the gate's length."""
    length_s: float | None
    rotation_deg: dict[str, Estimate]
    """The θ of the rotation exp(−i Σ θ P/2) that follows the target, by Pauli product P."""
    basis: list[str]
    """The Pauli products that name the rows and columns of both matrices."""
    transfer: Measured
    """The Pauli transfer matrix T[a, b] = Tr(Pₐ Λ(P_b))/d."""
    chi: MeasuredComplex
    """Λ(ρ) = Σ χ[a, b] Pₐ ρ P_b, with trace 1."""
    kraus: list[Operator]
    """Λ(ρ) = Σ K ρ K†, largest first. Empty if the data determine only a part of the map."""
    target: Operator | None
    """The unitary."""
