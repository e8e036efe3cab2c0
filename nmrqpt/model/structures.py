"""The families of relaxation superoperators that can be fitted.

Each family says which transitions may share a Lindblad operator. That makes the Kossakowski
matrix C, in Rρ = Σ Cₐᵦ (½{BᵦBₐ, ρ} − BₐρBᵦ), block diagonal, and R linear in its blocks.

| structure | transitions that mix        | R           |
|-----------|-----------------------------|-------------|
| secular   | equal Bohr frequency        | symmetric   |
| thermal   | equal Bohr frequency        | non-unital  |
| liquid    | equal order of each nucleus | symmetric, and real in the Zeeman basis |
| kite      | equal coherence order       | symmetric   |
| symmetric | all                         | symmetric   |
| general   | all                         | non-unital  |

Three more are for qubits, and non-unital. In `local` a Lindblad operator is any sum of Pauli
products on one qubit, and in `pairs` on one or two. In `idle` each qubit has just σ₊, σ₋ and Z, and
only the diagonal of H is fitted.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import isqrt
from typing import Any

import numpy as np

from nmrqpt.arrays import Array, chunks
from nmrqpt.bases import coefficients, gell_mann, hermitian_basis, pauli_names
from nmrqpt.model.cone import Cone
from nmrqpt.superoperators import choi, relaxation_from_choi, vec

STRUCTURES = ("secular", "thermal", "liquid", "kite", "symmetric", "general")
QUBIT_STRUCTURES = ("idle", "local", "pairs")
FOLLOWS_HAMILTONIAN = ("secular", "thermal")
NON_UNITAL = ("thermal", "general")
# Most Gell-Mann matrices have two entries, which repays sparse products from three spins on.
_SPARSE_DIMENSION = 8


@dataclass(frozen=True, eq=False)
class RelaxationFamily:
    """C = Fᵀ X F̄ for X in a cone (its real part if symmetric), in the Gell-Mann basis.

    `operators` F is (m, d² − 1): the coefficients of m orthonormal jump operators.
    """

    cone: Cone
    operators: Array
    symmetric: bool

    def __len__(self) -> int:
        return len(self.cone.alpha)

    def kossakowski(self, rates: Array) -> Array:
        """(p,) → (d² − 1, d² − 1)."""
        matrix = self.operators.T @ self.cone.matrix(rates) @ self.operators.conj()
        return np.asarray(matrix.real if self.symmetric else matrix)

    def nearest(self, kossakowski: Array) -> Array:
        """The rates whose C is nearest to the given one. It keeps C ⪰ 0."""
        if not self.symmetric:
            return self.cone.coordinates(self.operators.conj() @ kossakowski @ self.operators.T)
        # A ladder operator stands for itself and its adjoint, with half of its rate each.
        weight = np.where(self.operators.imag.any(axis=1), 2, 1)[self.cone.rows]
        inner = self.operators.conj() @ kossakowski.real @ self.operators.T
        return np.asarray(weight * self.cone.coordinates(inner))

    def kossakowski_directions(
        self, part: slice = slice(None), transform: Array | None = None
    ) -> Array:
        """∂C/∂rate, or T · ∂C/∂rate · Tᵀ for a real `transform` T: (p, d² − 1, d² − 1)."""
        cone = self.cone
        operators = self.operators if transform is None else self.operators @ transform.T
        left = cone.alpha[part, None] * operators[cone.rows[part]]
        right = operators[cone.columns[part]]
        pair, swapped = np.stack([left, right], axis=2), np.stack([right, left], axis=2).conj()
        if self.symmetric:
            pair, swapped = (np.dstack([x.real, x.imag]) for x in (pair, swapped.conj()))
        return np.asarray(pair @ swapped.swapaxes(1, 2))

    @cached_property
    def directions(self) -> Array:
        """∂R/∂rate in real form: (p, d², d²)."""
        size = self.operators.shape[1] + 1
        result = np.empty((len(self), size, size))
        for part in chunks(len(self), size**2):
            result[part] = relaxation_of(self.kossakowski_directions(part))
        return result


def relaxation_of(kossakowski: Array) -> Array:
    """The real form of R from C, both in the Gell-Mann basis: (..., d² − 1, ·) → (..., d², d²).

    Rρ = ½{L, ρ} − Σ Cₐᵦ BₐρBᵦ, with the loss L = Σ Cₐᵦ BᵦBₐ.
    """
    size = kossakowski.shape[-1] + 1
    dimension = isqrt(size)
    if dimension < _SPARSE_DIMENSION:
        rows = vec(gell_mann(dimension))
        jumps = rows[1:].T @ kossakowski @ rows[1:].conj()
        return np.ascontiguousarray((rows.conj() @ relaxation_from_choi(jumps) @ rows.T).real)
    to_jumps, to_real, anticommutator = _sparse_maps(dimension)
    jumps = (to_real @ (to_jumps @ kossakowski.reshape(-1, (size - 1) ** 2).T)).real
    # The first row of the jumps' real form holds L, since R preserves the trace.
    flat = np.sqrt(dimension) * (anticommutator @ jumps[:size]) - jumps
    return np.ascontiguousarray(flat.T).reshape(*kossakowski.shape[:-2], size, size)


@lru_cache(maxsize=2)
def _sparse_maps(dimension: int) -> tuple[Any, Any, Any]:
    """Three linear maps onto flattened (d², d²) matrices: from C to Σ Cₐᵦ Bₐ · Bᵦ on column-stacked
    matrices; from that to its real form; and from L's coefficients to the real form of ½{L, ·}."""
    from scipy.sparse import csr_array, kron, vstack

    basis, size = gell_mann(dimension), dimension**2
    rows = csr_array(vec(basis))
    reshuffle = choi(np.arange(size**2).reshape(size, size)).ravel()
    to_jumps = kron(rows[1:].T, rows[1:].T.conj(), format="csr")[reshuffle]
    # Tr(B꜀ ½{Bₗ, Bₑ}) = Re Tr(Bₗ B꜀ Bₑ)
    products = [csr_array((vec(each @ basis) @ rows.conj().T).real) for each in basis]
    return to_jumps, kron(rows.conj(), rows, format="csr"), vstack(products, format="csr")


def family_of(
    levels: Array, tolerance: float, symmetric: bool, orders: Array | None = None
) -> RelaxationFamily:
    """Transitions mix when their spacings in `levels` (d,) agree, and their `orders` too."""
    first, second = np.nonzero(~np.tri(len(levels), dtype=bool))
    spacing = levels[first] - levels[second]
    order = np.zeros(len(first)) if orders is None else orders[first] - orders[second]
    sign = np.where((order < 0) | ((order == 0) & (spacing < 0)), -1, 1)
    spacing, order = sign * spacing, sign * order
    labels = np.zeros(len(first), dtype=int)
    label, previous = 0, (0.0, 0.0)
    for pair in np.lexsort((spacing, order)):
        label += order[pair] != previous[0] or spacing[pair] - previous[1] > tolerance
        labels[pair], previous = sign[pair] * label, (order[pair], spacing[pair])
    return _family(len(levels), tuple(labels.tolist()), symmetric)


def order_codes(axial: Array) -> Array:
    """(d,) whole numbers whose differences are equal only for equal orders of every kind.

    axial: (c, d) twice the magnetic number of each level, for each kind of spin.
    """
    halves = np.round((axial - axial.min(axis=1, keepdims=True)) / 2)
    return np.asarray((2 * halves.max() + 1) ** np.arange(len(axial)) @ halves)


def liquid_family(axial: Array) -> RelaxationFamily:
    """R that keeps each kind of spin's coherence order, and is real in the Zeeman basis.

    Isotropic tumbling has this symmetry. It leaves 22 rates for two like spins, 14 for two unlike
    ones and 80 for three unlike ones.
    """
    codes = order_codes(axial)
    first, second = np.nonzero(~np.tri(len(codes), dtype=bool))
    labels = (codes[first] - codes[second]).astype(int)
    return _family(len(codes), tuple(labels.tolist()), symmetric=True, real=True)


@lru_cache(maxsize=3)
def qubit_family(qubits: int, structure: str) -> RelaxationFamily:
    """The family of one of `QUBIT_STRUCTURES`."""
    most = 2 if structure == "pairs" else 1
    chosen = [0 < qubits - name.count("I") <= most for name in pauli_names(qubits)]
    paulis = hermitian_basis(2**qubits)[chosen]
    operators = coefficients(paulis, gell_mann(2**qubits)).real[:, 1:]
    if structure != "idle":
        return RelaxationFamily(
            Cone.of_blocks([(len(operators), True)]), operators, symmetric=False
        )
    x, y, z = operators[0::3], operators[1::3], operators[2::3]
    jumps = np.vstack([(x + 1j * y) / np.sqrt(2), (x - 1j * y) / np.sqrt(2), z])
    return RelaxationFamily(Cone.of_blocks([(1, True)] * len(jumps)), jumps, symmetric=False)


@lru_cache(maxsize=6)
def _family(
    dimension: int, labels: tuple[int, ...], symmetric: bool, real: bool = False
) -> RelaxationFamily:
    """`labels` numbers each pair's sector: 0 if static, and signed by the sense of precession.

    With `real`, operators that are real matrices never share a jump with imaginary ones.
    """
    unit = np.eye(dimension**2 - 1)
    x, y, diagonal = unit[0 : 1 - dimension : 2], unit[1 : 1 - dimension : 2], unit[1 - dimension :]
    sector = np.array(labels)
    blocks = [(np.vstack([x[sector == 0], y[sector == 0], diagonal]), not symmetric)]
    if real:
        blocks = [(np.vstack([x[sector == 0], diagonal]), False), (y[sector == 0], False)]
    for label in sorted({abs(label) for label in labels} - {0}):
        chosen = np.abs(sector) == label
        ladder = (x[chosen] + 1j * np.sign(sector[chosen])[:, None] * y[chosen]) / np.sqrt(2)
        blocks.append((ladder, not real))
        if not symmetric:
            blocks.append((ladder.conj(), True))
    cone = Cone.of_blocks([(len(operators), is_complex) for operators, is_complex in blocks])
    return RelaxationFamily(cone, np.vstack([operators for operators, _ in blocks]), symmetric)
