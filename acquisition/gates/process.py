"""A gate's map, from the measured inputs and outputs and from their errors."""

from dataclasses import dataclass
from math import isqrt

import numpy as np

from acquisition.gates.calibration import Calibration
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
# their means. That moves the size of T by about this share of the t of `fit.py`: empirical, from
# simulated gates of 90° and 180° pulses on 6 to 12 % of RF inhomogeneity.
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
    misses += _b1_scatter(fit, inputs, loss) * rng.standard_normal(misses.shape)
    misses -= input_errors @ block.T + (inputs + input_errors) @ unknown
    changes = (inverse @ misses + unknown).mT
    changes += block * _B1_CORRELATION * fit.scatter[3] * rng.standard_normal((draws, 1, 1))

    # More inputs than are needed test that the map is linear.
    leftover, misfit = whitening @ (np.eye(len(inputs)) - inputs @ inverse), 0.0
    if len(inputs) > rank:
        changes, misfit = _widened(changes, leftover @ outputs, leftover @ misses)
    transfer, gaps = _bordered(block), (_bordered(unseen), _bordered(unprepared))
    transfer[0, 0], kraus = 1, np.zeros((0, *[isqrt(size + 1)] * 2))
    if rank == size:
        transfer = transfer_matrix(kraus := positive_map(transfer))
        changes, beyond = _after_positivity(changes, block, transfer[1:, 1:] - block, rng)
        misfit = max(misfit, beyond)
    return Process(transfer, _bordered(changes), *gaps, kraus, misfit)


def _b1_scatter(fit: StateFit, inputs: Array, loss: float) -> Array:
    """(K, 1) the σ of each coefficient of an output, because gate and input both vary with B1.

    Over a spread s of B1 an input changes by t/s, and by at most a few s. The gate changes by at
    most √(2 loss), since that alone would cost all of its loss; half of this is taken.
    """
    spread = max(Calibration.of(fit, nucleus).b1_spread.value for nucleus in fit.model.fids.nuclei)
    change = min(fit.scatter[3] / max(spread, 1e-9), np.pi * spread)
    return np.asarray(change * (loss / 2 * np.mean(inputs**2, axis=1, keepdims=True)) ** 0.5)


def _after_positivity(
    changes: Array, block: Array, moved: Array, rng: np.random.Generator
) -> tuple[Array, float]:
    """The errors (draws, n, n) and the misfit, once positivity has `moved` the `block` of T.

    A true map is positive, so noise alone never asks for more than its own size: neither of the
    whole, nor of T's overall scale, which a drift of the gain would change, nor of one element.
    """
    shrunk, chance = np.sum(moved * block), _rms(np.sum(changes * block, axis=(1, 2)))
    gain = abs(shrunk) / np.sum(block**2) if abs(shrunk) > SIGNIFICANT_SIGMAS * chance else 0.0
    changes = changes + gain * block * rng.standard_normal((len(changes), 1, 1))
    changes, misfit = _widened(changes, moved, changes)
    sigmas = np.sqrt(np.mean(changes**2, axis=0))
    return changes * np.maximum(np.abs(moved) / (_CHANCE * sigmas), 1), max(misfit, float(gain))


def _widened(changes: Array, found: Array, chance: Array) -> tuple[Array, float]:
    """The errors, scaled up if a residual is larger than its draws; and that excess as a misfit."""
    excess = float(np.linalg.norm(found)) / _rms(chance)
    if excess <= _CHANCE:
        return changes, 0.0
    return excess * changes, _rms(changes) * ((excess**2 - 1) / changes.shape[1]) ** 0.5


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
