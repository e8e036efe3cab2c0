"""Error bars as a set of independent one-sigma changes of the generator."""

from dataclasses import dataclass

import numpy as np

from nmrqpt.arrays import Array, chunks
from nmrqpt.selection import Stage, contains, is_routine

# In units of the mean rate: an entry is not a measurement if positivity rather than the data
# sets more than the first of these, or if its whole error bar exceeds the second.
_RANGE_LIMIT = 0.04
_SIGMA_LIMIT = 0.3


@dataclass(frozen=True)
class Estimate:
    """A value and its standard deviation.

    sigma_range is the part of sigma, in quadrature, that comes from the allowed range of
    undetermined entries; more scans would hardly reduce it. sigma_bootstrap is the scatter of
    refitted replicas, if any were asked for.
    """

    value: float
    sigma: float
    sigma_range: float = 0.0
    determined: bool = True
    sigma_bootstrap: float | None = None


@dataclass(frozen=True, eq=False)
class ErrorModes:
    """The variance of any linear function f is Σₖ f(mode k)².

    relaxation: (K, d², d²) real forms. hamiltonian: (K, d, d).
    range_share: (K,) the share of each mode's variance that is allowed range rather than noise.
    """

    relaxation: Array
    hamiltonian: Array
    range_share: Array

    def spread(self, changes: Array) -> tuple[Array, Array]:
        """σ and its range part, from a quantity's change along each mode: (K, ...) → (...)."""
        flat = changes.reshape(len(changes), -1)
        total = np.einsum("kx,kx->x", flat, flat)
        ranged = np.einsum("k,kx,kx->x", self.range_share, flat, flat)
        return np.sqrt(total).reshape(changes.shape[1:]), np.sqrt(ranged).reshape(changes.shape[1:])


def is_determined(sigma: Array, sigma_range: Array, mean_rate: float) -> Array:
    """Whether the data, rather than positivity, fix a rate."""
    by_range = (sigma_range > _RANGE_LIMIT * mean_rate) & (2 * sigma_range**2 > sigma**2)
    return np.asarray(~by_range & (sigma <= _SIGMA_LIMIT * mean_rate))


def error_modes(stage: Stage, variance: float) -> ErrorModes:
    """The posterior of the widest structure that is cheap to linearise, about the fitted one.

    What the fitted structure sets to zero is thereby given the range that the data and
    positivity leave to it, instead of no error at all.
    """
    fitted = stage.minimum.generator
    structure = fitted.structure
    for candidate in ("kite", "symmetric") if fitted.family.symmetric else ("general",):
        wide = fitted.as_structure(candidate)
        if is_routine(wide) and contains(wide, fitted):
            structure = candidate
    expansion = stage.expansion(structure)
    generator = expansion.generator
    curvature, slope = expansion.system(variance)
    # Modes that diagonalise both the whole curvature and its prior part.
    scale = np.sqrt(np.diag(curvature))
    values, vectors = np.linalg.eigh(curvature / np.outer(scale, scale))
    root = (vectors / np.sqrt(np.maximum(values, 1e-15))).T / scale
    share, mixing = np.linalg.eigh(root @ expansion.range_precision() @ root.T)
    steps = mixing.T @ root
    if structure != fitted.structure:
        # The wider structure would move the estimate a little; not following it is an error too.
        moved = steps.T @ (steps @ slope)
        steps, share = np.vstack([steps, moved]), np.append(share, 0.0)

    complete = structure in ("symmetric", "general") or len(generator.rates) >= (
        len(generator.kossakowski) * (len(generator.kossakowski) + 1) // 2
    )
    size = len(generator.to_lab)
    outside = np.empty((0, size, size)) if complete else stage.prior.modes_outside(generator)
    relaxation = np.empty((len(steps) + len(outside), size, size))
    relaxation[len(steps) :] = outside
    directions = generator.directions(coherent=False).reshape(generator.size, -1)
    np.matmul(steps, directions, out=relaxation[: len(steps)].reshape(len(steps), -1))
    for part in chunks(len(steps), size**2):
        relaxation[part] = generator.to_lab @ relaxation[part] @ generator.to_lab.T
    hamiltonian = np.zeros((len(relaxation), *generator.frame.shape), dtype=complex)
    hamiltonian[: len(steps)] = np.tensordot(steps[:, len(generator.rates) :], generator.terms, 1)
    share = np.concatenate([np.clip(share, 0, 1), np.ones(len(outside))])
    return ErrorModes(relaxation, hamiltonian, share)
