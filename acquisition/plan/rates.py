"""The rates that a plan is to measure, as coordinates of R and as linear functions of it."""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations_with_replacement

import numpy as np

from acquisition.physics.spins import spin_pauli
from acquisition.plan.request import Request
from nmrqpt.arrays import Array
from nmrqpt.bases import coherence_mask, pauli_names
from nmrqpt.superoperators import relaxation_from_lindblads, to_real

# A direction whose information is below this share of the median has an error bar 20 times the
# median one. Weak signals do not spread them that far; only a lack of suitable rows does.
_BLIND = 2.5e-3


@dataclass(frozen=True, eq=False)
class Rates:
    """R = Σ θₚ directions[p]. Each rate below is the vector g (p,) for which it equals g · θ."""

    request: Request

    @cached_property
    def directions(self) -> Array:
        """(p, d², d²), orthonormal: all that R can be in an isotropic liquid."""
        return _liquid_directions(tuple(map(tuple, self.request.system().axial.T.tolist())))

    def coordinates(self, matrix: Array) -> Array:
        """(p,): θ of an R (d², d²), or g of the rate Σ matrix · R."""
        return np.tensordot(self.directions, matrix, 2)

    @cached_property
    def longitudinal(self) -> Array:
        """(spins, p): 1/T1."""
        operators = [self._operator("Z", k) for k in range(len(self.request))]
        return np.array([self.coordinates(np.outer(z, z)) for z in operators])

    @cached_property
    def transverse(self) -> Array:
        """(spins, p): 1/T2."""
        masks = [coherence_mask(len(self.request), k) for k in range(len(self.request))]
        return np.array([self.coordinates(np.diag(mask / mask.sum())) for mask in masks])

    def cross(self, a: int, b: int) -> Array:
        """The cross-relaxation R[Zₐ, Z_b]."""
        return self.coordinates(np.outer(self._operator("Z", a), self._operator("Z", b)))

    def flip_flop(self, spin: int, a: int, b: int) -> Array:
        """R between the Z of one spin and the XX + YY of two."""
        flip_flop = (self._operator("X", a, b) + self._operator("Y", a, b)) / np.sqrt(2)
        return self.coordinates(np.outer(self._operator("Z", spin), flip_flop))

    def singlet(self, a: int, b: int) -> Array:
        """The decay of the singlet order XX + YY + ZZ of two spins."""
        order = np.sum([self._operator(axis, a, b) for axis in "XYZ"], axis=0)
        return self.coordinates(np.outer(order, order) / 3)

    def _operator(self, axis: str, *spins: int) -> Array:
        count = len(self.request)
        return np.array(
            [name == spin_pauli(count, axis, *spins) for name in pauli_names(count)], float
        )


def seen_directions(information: Array) -> Array:
    """(p, k), orthonormal: the directions that rows with this information (p, p) measure."""
    values, vectors = np.linalg.eigh(information)
    return np.asarray(vectors[:, values > _BLIND * np.median(values)])


@cache
def _liquid_directions(numbers: tuple[tuple[float, ...], ...]) -> Array:
    """numbers: for each Zeeman state, the magnetic number of each nucleus.

    In a liquid each Lindblad operator is a real matrix that changes those numbers by fixed
    amounts, and its transpose has the same rate. Sums of two transitions span all of these.
    """
    size = len(numbers)
    changes = (np.array(numbers)[:, None] - np.array(numbers)).reshape(size**2, -1).tolist()
    transitions = np.eye(size**2).reshape(-1, size, size)
    jumps = [
        transitions[a] + transitions[b]
        for a, b in combinations_with_replacement(range(size**2), 2)
        if changes[a] == changes[b] >= [0] * len(changes[a])
    ]
    spanning = np.array([to_real(relaxation_from_lindblads(np.array([j, j.T]))) for j in jumps])
    flat = spanning.reshape(len(jumps), -1)
    values, mixtures = np.linalg.eigh(flat @ flat.T)
    kept = values > 1e-9 * values.max()
    return np.asarray(np.tensordot((mixtures[:, kept] / np.sqrt(values[kept])).T, spanning, 1))
