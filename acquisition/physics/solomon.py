"""The groups' part of the generator G: precession, and relaxation by Solomon's equations."""

import numpy as np

from acquisition.physics.space import Space
from acquisition.physics.spins import SpinSystem, sign_of, spin_operator
from nmrqpt.arrays import Array
from nmrqpt.bases import coefficients


def precession_of(system: SpinSystem) -> Array:
    """(n, n): what the groups' offsets add to G."""
    offsets_hz = [sign_of(group.nucleus) * group.offset_hz for group in system.groups]
    return 2 * np.pi * np.tensordot(offsets_hz, Space.of(system).precessions[2, len(system) :], 1)


def relaxation_of(system: SpinSystem, longitudinal: Array, transverse: Array) -> Array:
    """(..., n, n) with dzₐ/dt = −Σ longitudinal[a, b] (z_b − its equilibrium), and x and y alike.

    Both are (..., members, members), over the spins and then the groups. Transverse
    cross-relaxation acts only as far as a spin lock keeps the two from precessing apart.
    """
    space, spins = Space.of(system), len(system)
    generators = np.zeros((*longitudinal.shape[:-2], space.size, space.size))
    for axis, rates in enumerate((transverse, transverse, longitudinal)):
        operators = (spin_operator(spins, "XYZ"[axis], k) for k in range(spins))
        places = [int(coefficients(operator).real.argmax()) for operator in operators]
        places += [space.entries(k).start + axis for k in range(spins, len(space.members))]
        generators[..., np.array(places)[:, None], places] = rates
    return generators


def detection(system: SpinSystem) -> Array:
    """(g, n): from a state to each group's FID at t = 0, which is 1 in size for equilibrium."""
    space = Space.of(system)
    rows = np.zeros((len(system.groups), space.size), dtype=complex)
    for g, group in enumerate(system.groups):
        entries = space.entries(len(system) + g)
        rows[g, entries] = np.array([1, 1j * sign_of(group.nucleus), 0])
        rows[g] /= np.abs(space.polarisations[len(system) + g]).max()
    return rows
