"""What the theory of liquids adds to positivity, about entries that the data hardly see.

Coupling mixes a share J/Δν of zero-quantum coherence into the populations, so T1 depends on
R[Zₖ, XX + YY], which the data hardly see. In an isotropic liquid that entry comes only from the
cross-correlation of the dipolar coupling with a shift anisotropy, and is at most 1/√2 of the
R[Z, ZZ] that the same mechanism gives. The latter is measured, and so bounds the former.
"""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import Self

import numpy as np

from acquisition.physics.spins import SpinSystem, spin_pauli
from nmrqpt.arrays import Array
from nmrqpt.data.measurements import Data
from nmrqpt.fitting.gauss_newton import minimise
from nmrqpt.fitting.selection import Stage
from nmrqpt.inference.result import Fit
from nmrqpt.inference.uncertainty import ErrorModes
from nmrqpt.lindblad import filter_relaxation
from nmrqpt.model.generator import Generator
from nmrqpt.model.propagator import Propagator
from nmrqpt.superoperators import from_real, to_real

_SHARE_OF_CROSS_CORRELATION = 0.5
_SHARE_OF_RATE = 0.02
_CONTRADICTION_SIGMAS = 2.5


def isotropic_change(fit: Fit, system: SpinSystem) -> Array:
    """(d², d²): from the transverse cross-relaxation to the longitudinal, if the data allow.

    Small molecules have the two equal. Free evolution does not see the first, but CPMG does.
    """
    change = np.zeros_like(fit.matrix)
    for pair in combinations(range(len(system)), 2):
        x, y, z = ([fit.basis.index(spin_pauli(len(system), a, k)) for k in pair] for a in "XYZ")
        for a, b in (x, y):
            step = fit.matrix[z[0], z[1]] - fit.matrix[a, b]
            excluded = fit.determined[a, b] and abs(step) > _CONTRADICTION_SIGMAS * fit.sigma[a, b]
            if not excluded and system.nuclei[pair[0]] == system.nuclei[pair[1]]:
                change[a, b] = change[b, a] = step
    return change


def _bounds(fit: Fit, system: SpinSystem) -> Array:
    """(c, d², d²) weights with Σ weights ⊙ R = 0 ± 1, wherever the data do not defy that."""
    count, bounds = len(system), []
    index = {name: k for k, name in enumerate(fit.basis)}
    for pair in combinations(range(count), 2):
        if system.nuclei[pair[0]] != system.nuclei[pair[1]]:
            continue
        singles = [spin_pauli(count, "Z", k) for k in pair]
        measured = [fit.rate(z, spin_pauli(count, "Z", *pair)) for z in singles]
        size = np.linalg.norm([(rate.value, rate.sigma) for rate in measured])
        flip_flop = [index[spin_pauli(count, axis, *pair)] for axis in "XY"]
        for z in map(index.__getitem__, singles):
            bound = np.hypot(_SHARE_OF_CROSS_CORRELATION * size, _SHARE_OF_RATE * fit.matrix[z, z])
            weights = np.zeros_like(fit.matrix)
            weights[z, flip_flop] = weights[flip_flop, z] = 1 / np.sqrt(8) / bound
            row = np.tensordot(fit.modes.relaxation, weights, 2)
            if abs(np.sum(weights * fit.matrix)) < _CONTRADICTION_SIGMAS * np.sqrt(1 + row @ row):
                bounds.append(weights)
    return np.array(bounds).reshape(-1, *fit.matrix.shape)


def with_liquid_bounds(fit: Fit, system: SpinSystem, move: bool) -> Fit:
    """The fit combined with the bounds, to first order.

    Without `move`, R stays as it is, and the distance that it would have gone is one more error.
    """
    bounds, modes = _bounds(fit, system), fit.modes
    if not len(bounds):
        return fit
    values = np.tensordot(bounds, fit.matrix, 2)
    rows = np.tensordot(bounds, modes.relaxation, ((1, 2), (1, 2)))
    added = rows.T @ rows
    root = np.linalg.inv(np.linalg.cholesky(np.eye(len(added)) + added))
    share, mixing = np.linalg.eigh(root @ (np.diag(modes.range_share) + added) @ root.T)
    shift = -values @ rows @ root.T @ root
    steps = np.vstack([mixing.T @ root, shift * (not move)])
    narrowed = ErrorModes(
        np.tensordot(steps, modes.relaxation, 1),
        np.tensordot(steps, modes.hamiltonian, 1),
        np.append(np.clip(share, 0, 1), 1.0),
    )
    if not move:
        return replace(fit, modes=narrowed)
    matrix = fit.matrix + np.tensordot(shift, modes.relaxation, 1)
    return replace(
        fit,
        matrix=to_real(filter_relaxation(from_real(matrix))),
        hamiltonian=fit.hamiltonian + np.tensordot(shift, modes.hamiltonian, 1),
        modes=narrowed,
    )


def refit_with_bounds(stage: Stage, fit: Fit, system: SpinSystem) -> Generator:
    """The same in full, for where the first-order step leaves the positive generators."""
    start = stage.minimum.generator
    start = start.as_structure("kite") if start.structure == "secular" else start
    return minimise(_Bounded(stage.data, _bounds(fit, system)), start, stage.prior).generator


@dataclass(frozen=True, eq=False)
class _Bounded:
    """Data with the bounds as further measurements. Being symmetric, they do not see H."""

    data: Data
    bounds: Array
    noise_known: bool = True

    @property
    def times(self) -> Array:
        return self.data.times

    @property
    def count(self) -> int:
        return self.data.count + len(self.bounds)

    def _of(self, propagator: Propagator, matrices: Array) -> Array:
        return np.tensordot(
            matrices, propagator.to_lab.T @ self.bounds @ propagator.to_lab, ((-2, -1), (1, 2))
        )

    def residuals(self, generator: Generator) -> Array:
        return self.data.residuals(generator)

    def chi2(self, generator: Generator) -> float:
        propagator = generator.propagator
        return self.data.chi2(generator) + float(
            np.sum(self._of(propagator, propagator.generator) ** 2)
        )

    def normal_equations(self, generator: Generator) -> tuple[Array, Array]:
        propagator, directions = generator.propagator, generator.directions()
        fisher, slope = self.data.normal_equations(generator)
        jacobian = self._of(propagator, directions)
        return fisher + jacobian @ jacobian.T, slope - jacobian @ self._of(
            propagator, propagator.generator
        )

    def resampled(self, generator: Generator, noise: float, rng: np.random.Generator) -> Self:
        return replace(self, data=self.data.resampled(generator, noise, rng))
