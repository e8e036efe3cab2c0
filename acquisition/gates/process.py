"""A gate's map, from the measured inputs and outputs and from their errors."""

from dataclasses import dataclass

import numpy as np

from acquisition.gates.channels import positive_map, transfer_matrix
from acquisition.gates.fids import INPUTS, Place
from acquisition.gates.fit import StateFit
from nmrqpt import SIGNIFICANT_SIGMAS
from nmrqpt.arrays import Array

# What relaxation adds during a gate is first taken as this share of equilibrium.
_FIRST_LOSS = 0.01
# However quiet the data, a part of the inputs this small is no more than the readouts' errors.
_LEAST_SHARE = 2e-3
# Inputs, gate and readouts all vary with B1, and the mean of their product is not the product of
# their means. That moves the size of T by up to about this share of the t of `fit.py`.
_B1_CORRELATION = 0.3
# Noise alone makes a distance at most about this many times its rms, for three or more numbers.
_CHANCE = 2.0


@dataclass(frozen=True, eq=False)
class Process:
    """transfer: (d², d²) the Pauli transfer matrix. It is that of `kraus`, if there are any.

    errors: (draws, d², d²) possible errors of it, as least squares without any constraint has them.
    unseen, unprepared: (d², d²) projectors on the outputs and inputs for which T is not known.
    kraus: (k, d, d), largest first; none unless T is known as a whole.
    misfit: how far the data are from any completely positive map, as a share of T's norm; zero if
        noise explains that. The errors have been widened to match.
    """

    transfer: Array
    errors: Array
    unseen: Array
    unprepared: Array
    kraus: Array
    misfit: float


def fit_process(fit: StateFit, errors: Array, gate: Place, rng: np.random.Generator) -> Process:
    """Least squares for outputs = T · inputs + c. errors: (draws, S, n), of the states.

    NMR sees only the traceless part of a state, so T's first row and column are those of a map that
    preserves the trace and the identity. c is what relaxation restores of equilibrium during the
    gate. An input more than the n operators measures it, and otherwise the gate's loss bounds it.
    """
    before, after = fit.model.fids.series[INPUTS], fit.model.fids.series[gate]
    size, draws = fit.states.shape[1], len(errors)
    values, vectors = np.linalg.eigh(fit.model.blind[before].mean(axis=0))
    unseen = vectors[:, values > 0.5] @ vectors[:, values > 0.5].T
    seen = np.eye(size) - unseen
    inputs, outputs = fit.states[before] @ seen, fit.states[after] @ seen
    input_errors, output_errors = errors[:, before], errors[:, after] @ seen
    variances = np.mean((input_errors @ seen) ** 2 + output_errors**2, axis=(0, 2))

    loss, rest = _FIRST_LOSS, np.linalg.norm(fit.model.readouts.system.equilibrium[1:])
    for _ in range(2):
        restored = loss * rest / size**0.5
        whitening = np.linalg.inv(np.linalg.cholesky(np.diag(variances) + restored**2))
        inverse = _inverse(whitening @ inputs, whitening @ input_errors) @ whitening
        block, rank = (inverse @ outputs).T, round(np.trace(inverse @ inputs))
        loss = abs(1 - np.linalg.norm(block) / max(rank, 1) ** 0.5)
    unprepared = np.eye(size) - inverse @ inputs

    # No row of T is longer than 1, which bounds what it can take from inputs that are not known.
    room = np.maximum(1 - np.sum(block**2, axis=1), loss) / max(size - rank, 1)
    unknown = unprepared @ rng.standard_normal((draws, size, size)) * np.sqrt(room)
    misses = output_errors + restored * rng.standard_normal((draws, 1, size))
    misses -= input_errors @ block.T + (inputs + input_errors) @ unknown
    changes = (inverse @ misses + unknown).mT
    changes += block * _B1_CORRELATION * fit.scatter[3] * rng.standard_normal((draws, 1, 1))

    # More inputs than are needed test that the map is linear, and a whole map that it is positive.
    leftover = np.eye(len(inputs)) - inputs @ inverse
    tests = [(whitening @ leftover @ outputs, whitening @ leftover @ misses)] * (len(inputs) > rank)
    transfer = unconstrained = _bordered(block)
    transfer[0, 0] = 1
    kraus = np.zeros((0, *[round((size + 1) ** 0.5)] * 2), dtype=complex)
    if rank == size:
        transfer = transfer_matrix(kraus := positive_map(unconstrained))
        tests.append((transfer - unconstrained, changes))
    excess = max((np.linalg.norm(found) / _rms(chance) for found, chance in tests), default=0)
    misfit = 0.0
    if excess > _CHANCE:
        changes = changes * excess
        misfit = float(np.sqrt(1 - 1 / excess**2) * _rms(changes) / (size + 1) ** 0.5)
    gaps = _bordered(unseen), _bordered(unprepared)
    return Process(transfer, _bordered(changes), *gaps, kraus, misfit)


def _inverse(inputs: Array, errors: Array) -> Array:
    """(n, K) the pseudo-inverse of the inputs (K, n), without the directions lost in the noise."""
    left, sizes, right = np.linalg.svd(inputs, full_matrices=False)
    noise = np.sqrt(np.mean(np.sum(left * (errors @ right.T), axis=1) ** 2, axis=0))
    # The smallest singular value of noise grows with the number of inputs to spare.
    reach = SIGNIFICANT_SIGMAS + np.sqrt(len(inputs) - np.arange(len(sizes)))
    kept = sizes > np.maximum(reach * noise, _LEAST_SHARE * sizes[0])
    return np.asarray(right[kept].T / sizes[kept] @ left[:, kept].T)


def _rms(draws: Array) -> float:
    """Of the norm of each draw."""
    return float(np.linalg.norm(draws) / len(draws) ** 0.5)


def _bordered(blocks: Array) -> Array:
    """With a row and a column of zeros for the identity: (..., n, n) → (..., d², d²)."""
    return np.pad(blocks, [(0, 0)] * (blocks.ndim - 2) + [(1, 0)] * 2)
