"""The rotation that RF fields give the spins and groups, with their shifts and couplings acting."""

from collections.abc import Sequence

import numpy as np

from acquisition.physics.space import Space
from acquisition.physics.spins import SpinSystem, sign_of, spin_operator
from nmrqpt.arrays import Array, dagger
from nmrqpt.superoperators import rotation


def rotations(
    system: SpinSystem,
    shifts_hz: Array,
    hit: Array,
    angles_rad: Array,
    pieces_s: Array,
    undone_s: float,
) -> Array:
    """The real forms (..., n, n) of U₀(−undone) · Πₖ exp(−i(H t + Σ θₖ·F)) · U₀(−undone).

    U₀ is free evolution under H. With half the length `undone_s`, a delay of that half on each side
    makes the whole pulse, and brings its relaxation with it.

    shifts_hz: (members,) how much higher each one's offset is in this frame.
    hit: (fields, members), the spins and groups that each field acts on.
    angles_rad: (..., P, fields) complex, θ exp(iφ) of each field in each of P pieces of time.
    pieces_s: the length t of each piece, which broadcasts against (...).
    """
    space, count = Space.of(system), len(system)
    signed = 2 * np.pi * np.array([sign_of(nucleus) for nucleus in space.members])
    forms = np.zeros((*angles_rad.shape[:-2], space.size, space.size))
    forms[..., 0, 0] = 1
    if count:
        x, y, z = (np.array([spin_operator(count, a, k) for k in range(count)]) for a in "XYZ")
        hamiltonian = system.hamiltonian + np.tensordot((signed * shifts_hz)[:count], z, 1)
        lowering = np.tensordot(hit[:, :count], x - 1j * y, 1)
        turned = _unitaries(hamiltonian, lowering, angles_rad, pieces_s, undone_s)
        forms[..., : 4**count, : 4**count] = rotation(turned)
    for k, group in enumerate(system.groups, count):
        x, y, z = (spin_operator(1, axis, 0) for axis in "XYZ")
        hamiltonian = signed[k] * (group.offset_hz + shifts_hz[k]) * z
        lowering = np.multiply.outer(hit[:, k], x - 1j * y)
        turned = _unitaries(hamiltonian, lowering, angles_rad, pieces_s, undone_s)
        forms[..., space.entries(k), space.entries(k)] = rotation(turned)[..., 1:, 1:]
    return forms


def _unitaries(
    hamiltonian: Array, lowering: Array, angles_rad: Array, pieces_s: Array, undone_s: float
) -> Array:
    """(..., d, d), for H (d, d) and the F₋ (fields, d, d) that each field acts on."""
    half = np.tensordot(angles_rad, lowering, 1) / 2
    pieces = _exp(half + dagger(half) + pieces_s[..., None, None, None] * hamiltonian)
    back = _exp(-undone_s * hamiltonian)
    return np.asarray(back @ _in_turn(list(np.moveaxis(pieces, -3, 0))) @ back)


def _exp(hermitian: Array) -> Array:
    """exp(−iK), for stacks too."""
    values, vectors = np.linalg.eigh(hermitian)
    return np.asarray((vectors * np.exp(-1j * values)[..., None, :]) @ dagger(vectors))


def _in_turn(unitaries: Sequence[Array]) -> Array:
    total = unitaries[0]
    for unitary in unitaries[1:]:
        total = unitary @ total
    return total
