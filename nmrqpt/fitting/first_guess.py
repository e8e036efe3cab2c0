"""Starting points for a fit to propagators, found without a matrix logarithm of P."""

from math import isqrt

import numpy as np

from nmrqpt.arrays import Array, dagger
from nmrqpt.superoperators import from_real, kraus_operators, sandwich

# These two bound the scan's table of phases at 30 MB. It only has to find the right cycle.
_GRID_LIMIT = 20_000
_SCANNED_DELAYS = 48
# Points for each cycle of the longest delay, which leaves its phase within 3°.
_POINTS_PER_CYCLE = 60
# Coherences that were not measured are zero but for rounding errors, and leave an energy as it is.
_NO_SIGNAL = 1e-9
# From so many delays on, their spacing rather than the first of them limits what they resolve.
_DENSE_DELAYS = 10


def isotropic_kossakowski(times: Array, propagators: Array) -> Array:
    """C for which everything decays at one rate, fitted to the norms of real forms (M, d², d²).

    The fit is linear in ln‖P‖. The rate stays above a thousandth of 1/(the longest delay), so that
    C starts inside the cone.
    """
    size = propagators.shape[-1] - 1
    remaining = np.linalg.norm(propagators[:, 1:, 1:], axis=(1, 2)) / np.sqrt(size)
    remaining = np.clip(remaining, 1e-6, 1)
    weights = remaining**4 * times  # a decayed propagator is mostly noise
    rate = -(weights @ np.log(remaining)) / (weights @ times)
    return np.asarray(np.eye(size) * max(rate, 1e-3 / times.max()) / isqrt(size + 1))


def retuned(times: Array, propagators: Array, hamiltonian: Array, cycles: float = 0.5) -> Array:
    """H with the same eigenvectors, and the energies that best match the measured phases.

    Each energy is scanned over ± `cycles` cycles of `_sampling_step`, for the peak of
    Re Σₘ c(tₘ) exp(iδE tₘ) over its coherences c with the other levels: a periodogram. Aliases
    score alike, so a penalty far below the noise picks the one nearest to the guess.
    """
    energies, vectors = np.linalg.eigh(hamiltonian)
    dimension = len(energies)
    frame = sandwich(vectors, dagger(vectors))
    diagonal = np.einsum("ai,mai->mi", frame.conj(), from_real(propagators) @ frame)
    # coherence[m, i, j] ≈ exp(−i(δEᵢ − δEⱼ)t), weighted by its own size
    coherence = diagonal.reshape(-1, dimension, dimension).swapaxes(1, 2)
    coherence = coherence * np.exp(1j * times[:, None, None] * (energies[:, None] - energies))
    coherence = coherence * np.abs(coherence) * (1 - np.eye(dimension))
    chosen = np.argsort(times)
    if (seen := np.abs(coherence).max(axis=(1, 2)) > _NO_SIGNAL).any():
        chosen = chosen[seen[chosen]]  # a T1 curve has delays of its own
    step = _sampling_step(times[chosen])
    if len(chosen) > _SCANNED_DELAYS:
        ranks = np.geomspace(1, len(chosen), _SCANNED_DELAYS).round().astype(int) - 1
        chosen = chosen[np.unique(ranks)]
    times, coherence, period = times[chosen], coherence[chosen], 2 * np.pi / step
    points = min(int(_POINTS_PER_CYCLE * cycles * times.max() / step), _GRID_LIMIT)
    grid = np.linspace(-cycles, cycles, 2 * points + 1) * period
    phases = np.exp(1j * np.outer(grid, times))
    nearness = 1 - 1e-3 * (grid / period) ** 2  # of equal aliases, take the nearest

    shifts = np.zeros(dimension)
    for known in (*range(1, dimension), dimension):
        for level in range(1, dimension) if known == dimension else (known,):
            others = np.exp(-1j * np.outer(times, shifts[:known]))
            score = (phases @ np.sum(coherence[:, level, :known] * others, axis=1)).real
            if np.ptp(score) > _NO_SIGNAL:
                shifts[level] = grid[np.argmax(score * nearness)]

    def agreement(trial: Array) -> float:
        undone = np.exp(1j * times[:, None, None] * (trial[:, None] - trial))
        return float(np.sum(coherence * undone).real * (1 - 1e-2 * trial.var() / period**2))

    # Level 0 was the anchor by accident; another branch may lie nearer to the guess.
    best = max((shifts, *((shifts - cut) % period for cut in shifts)), key=agreement)
    return np.asarray((vectors * (energies + best - best.mean())) @ dagger(vectors))


def _sampling_step(times: Array) -> float:
    """The dwell time of rising delays (M,): the first, or their usual spacing if that is less."""
    spacings = np.diff(np.unique(times))
    return float(min(times[0], np.median(spacings) if len(spacings) >= _DENSE_DELAYS else np.inf))


def from_nearest_unitary(time: float, propagator: Array, hamiltonian: Array) -> Array:
    """H whose exp(−iHt) is the leading Kraus operator, on the branch nearest to the guess."""
    operators = kraus_operators(from_real(propagator))
    if not len(operators):
        return hamiltonian
    left, _, right = np.linalg.svd(operators[0])
    values, vectors = np.linalg.eig(left @ right)
    vectors = np.linalg.qr(vectors).Q
    guessed = np.einsum("ai,ab,bi->i", vectors.conj(), hamiltonian, vectors).real
    offsets = values * np.exp(1j * guessed * time)
    shifts = -np.angle(offsets * offsets.sum().conj()) / time
    return np.asarray((vectors * (guessed + shifts - shifts.mean())) @ dagger(vectors))
