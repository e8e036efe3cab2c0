"""What the theory of liquids adds to positivity, about entries that the data hardly see.

Coupling mixes a share J/Δν of zero-quantum coherence into the populations, so T1 depends on
R[Zₖ, XX + YY], which the data hardly see. In an isotropic liquid that entry comes only from the
cross-correlation of the dipolar coupling with a shift anisotropy, and is at most 1/√2 of the
R[Z, ZZ] that the same mechanism gives. The latter is measured, and so bounds the former.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np

from acquisition.spins import SpinSystem, spin_pauli
from nmrqpt.arrays import Array
from nmrqpt.lindblad import filter_relaxation
from nmrqpt.result import Fit
from nmrqpt.superoperators import from_real, to_real
from nmrqpt.uncertainty import ErrorModes

_SHARE_OF_CROSS_CORRELATION = 0.5
_SHARE_OF_RATE = 0.02
_CONTRADICTION_SIGMAS = 2.5


def isotropic_change(fit: Fit, system: SpinSystem) -> Array:
    """(d², d²): from undetermined transverse cross-relaxation to the measured longitudinal one.

    Small molecules have the two equal. Free evolution does not see the first, but CPMG does.
    """
    change = np.zeros_like(fit.matrix)
    for pair in combinations(range(len(system)), 2):
        x, y, z = ([fit.basis.index(spin_pauli(len(system), a, k)) for k in pair] for a in "XYZ")
        for a, b in (x, y):
            if system.nuclei[pair[0]] == system.nuclei[pair[1]] and not fit.determined[a, b]:
                change[a, b] = change[b, a] = fit.matrix[z[0], z[1]] - fit.matrix[a, b]
    return change


def with_liquid_bounds(fit: Fit, system: SpinSystem, move: bool) -> Fit:
    """The fit combined with that bound, wherever the data do not defy it.

    Without `move`, R stays as it is, and the distance that it would have gone is one more error.
    """
    count, modes = len(system), fit.modes
    index = {name: k for k, name in enumerate(fit.basis)}
    rows, values = [], []
    for pair in combinations(range(count), 2):
        if system.nuclei[pair[0]] != system.nuclei[pair[1]]:
            continue
        singles = [spin_pauli(count, "Z", k) for k in pair]
        measured = [fit.rate(z, spin_pauli(count, "Z", *pair)) for z in singles]
        size = np.linalg.norm([(rate.value, rate.sigma) for rate in measured])
        flip_flop = [index[spin_pauli(count, axis, *pair)] for axis in "XY"]
        for z in map(index.__getitem__, singles):
            bound = np.hypot(_SHARE_OF_CROSS_CORRELATION * size, _SHARE_OF_RATE * fit.matrix[z, z])
            value = fit.matrix[z, flip_flop].sum() / np.sqrt(2) / bound
            row = modes.relaxation[:, z, flip_flop].sum(axis=1) / np.sqrt(2) / bound
            if abs(value) < _CONTRADICTION_SIGMAS * np.sqrt(1 + row @ row):
                rows.append(row)
                values.append(value)
    if not rows:
        return fit
    added = np.array(rows).T @ np.array(rows)
    root = np.linalg.inv(np.linalg.cholesky(np.eye(len(added)) + added))
    share, mixing = np.linalg.eigh(root @ (np.diag(modes.range_share) + added) @ root.T)
    shift = -np.array(values) @ np.array(rows) @ root.T @ root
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
