"""Error bars as a set of independent one-sigma changes of the generator."""

from dataclasses import dataclass

import numpy as np

from nmrqpt.arrays import Array, chunks, combine, inverse_root
from nmrqpt.data.propagators import PropagatorData
from nmrqpt.fitting.gauss_newton import Expansion
from nmrqpt.fitting.selection import Stage, contains, is_routine
from nmrqpt.model.generator import Generator
from nmrqpt.model.propagator import Propagator
from nmrqpt.model.structures import relaxation_of

# In units of the mean rate: an entry is not a measurement if positivity rather than the data
# sets more than the first of these, or if its whole error bar exceeds the second.
_RANGE_LIMIT = 0.04
_SIGMA_LIMIT = 0.3
# Far below 1/(the longest delay that is accepted), and its square is still a normal float.
_SMALLEST_RATE = 1e-60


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

    def reciprocal(self) -> "Estimate":
        """The lifetime T = 1/rate of a rate, with σ(T) = σ/rate².

        That error bar means little for a rate within three σ of zero, so T is then marked as not
        determined, as it is if the rate was. A rate below σ/10 is taken as σ/10, which keeps T
        positive and finite.

        >>> Estimate(0.5, 0.01).reciprocal()
        Estimate(value=2.0, sigma=0.04, sigma_range=0.0, determined=True, sigma_bootstrap=None)
        >>> Estimate(0.02, 0.01).reciprocal().determined
        False
        """
        rate = max(self.value, self.sigma / 10, _SMALLEST_RATE)
        return Estimate(
            value=1 / rate,
            sigma=self.sigma / rate**2,
            sigma_range=self.sigma_range / rate**2,
            determined=bool(self.determined and self.value > 3 * self.sigma),
            sigma_bootstrap=self.sigma_bootstrap and self.sigma_bootstrap / rate**2,
        )


@dataclass(frozen=True, eq=False)
class ErrorModes:
    """The variance of any linear function f is Σₖ f(mode k)².

    relaxation: (K, d², d²) real forms. hamiltonian: (K, d, d).
    range_share: (K,) the share of each mode's variance that is allowed range rather than noise.
    nuisance: (K, q) the changes of the apparatus's parameters, if any were fitted.
    """

    relaxation: Array
    hamiltonian: Array
    range_share: Array
    nuisance: Array | None = None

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


def mean_rate(relaxation: Array, times: Array) -> float:
    """The scale against which an error bar is large or small; above zero even if R is not."""
    return max(float(np.diag(relaxation)[1:].mean()), 0.1 / float(times.max()))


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
    steps, share = _independent(curvature, expansion.range_precision())
    size = len(generator.to_lab)
    # Each part is (steps in the family, changes of R beyond it, range share).
    parts: list[tuple[Array | None, Array | None, Array]] = [(steps, None, share)]
    propagators = stage.data if isinstance(stage.data, PropagatorData) else None
    if propagators or structure != fitted.structure:
        # The data pull the estimate a little further than the structure, positivity or the
        # allowed range let it go. Not following them is an error too.
        pull = expansion.slope / variance if propagators else slope
        parts.append(((steps @ pull @ steps)[None], None, np.zeros(1)))
    complete = structure in ("symmetric", "general") or len(generator.rates) >= (
        len(generator.kossakowski) * (len(generator.kossakowski) + 1) // 2
    )
    if not complete:
        outside = stage.prior.modes_outside(generator)
        parts.append((None, outside, np.ones(len(outside))))
    if propagators and len(generator.frame) in (8, 16):
        parts.append(_local_noise(stage, expansion, steps))
    if propagators and fitted.family.symmetric:
        parts.append((None, *_offsets(propagators, fitted, variance)))
    if propagators:
        parts.append((None, *_lower_bounds(propagators, fitted.propagator, variance)))

    shares = np.concatenate([share for _, _, share in parts])
    relaxation = np.zeros((len(shares), size, size))
    hamiltonian = np.zeros((len(shares), *generator.frame.shape), dtype=complex)
    nuisance = np.zeros((len(shares), len(generator.nuisance)))
    own = generator.size - len(generator.nuisance)
    directions = generator.directions(coherent=False).reshape(own, -1)
    start = 0
    for inside, beyond, share in parts:
        rows = slice(start, start := start + len(share))
        changes = relaxation[rows]
        if inside is not None:
            np.matmul(inside[:, :own], directions, out=changes.reshape(len(share), -1))
            for part in chunks(len(share), size**2):
                changes[part] = generator.to_lab @ changes[part] @ generator.to_lab.T
            hamiltonian[rows] = combine(inside[:, len(generator.rates) : own], generator.terms)
            nuisance[rows] = inside[:, own:]
        if beyond is not None:
            changes[:, :, : beyond.shape[-1]] += beyond
    return ErrorModes(relaxation, hamiltonian, shares, nuisance)


def _independent(curvature: Array, range_precision: Array) -> tuple[Array, Array]:
    """One-sigma steps that diagonalise both the whole curvature and its prior part."""
    root = inverse_root(curvature)
    share, mixing = np.linalg.eigh(root @ range_precision @ root.T)
    return mixing.T @ root, np.clip(share, 0, 1)


def _local_noise(stage: Stage, expansion: Expansion, steps: Array) -> tuple[Array, Array, Array]:
    """What the fit would miss of noise that acts on one spin alone."""
    generator = expansion.generator
    turn = generator.to_lab[1:, 1:]
    local = turn.T @ stage.prior.local_modes(generator.family.symmetric) @ turn
    rates = generator.family.nearest(local)
    missed = rates @ expansion.precision @ steps[:, : len(generator.rates)].T @ steps
    beyond = relaxation_of(local - generator.family.kossakowski(rates))
    return missed, generator.to_lab @ beyond @ generator.to_lab.T, np.ones(len(local))


def _lower_bounds(
    data: PropagatorData, propagator: Propagator, variance: float
) -> tuple[Array, Array]:
    """A mode that was never seen may decay any faster. A range of its whole rate marks it."""
    gone = data.vanished(propagator, variance)
    if not gone.any():
        return np.empty((0, *propagator.generator.shape)), np.empty(0)
    change = (propagator.right[:, gone] * propagator.eigenvalues[gone].real) @ propagator.left[gone]
    return change.real[None], np.ones(1)


def _offsets(data: PropagatorData, fitted: Generator, variance: float) -> tuple[Array, Array]:
    """Modes (K, d², 1) of R's first column, which a symmetric fit takes as zero."""
    fisher, slope = data.offset_equations(fitted.propagator)
    limit = mean_rate(fitted.relaxation, data.times)  # about what positivity allows
    precision = np.eye(len(slope)) / limit**2
    steps, share = _independent(fisher / variance + precision, precision)
    columns = np.zeros((len(steps) + 1, len(slope) + 1, 1))
    columns[:, 1:, 0] = np.vstack([steps, steps @ slope @ steps / variance])
    return columns, np.append(share, 0.0)
