"""A number with its error bar, and the error modes from which every error bar follows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nmrqpt.arrays import Array
from nmrqpt.significance import SIGNIFICANT_SIGMAS

# Both limits are in units of the mean rate. Where the data are blind, positivity leaves an entry
# of R a tenth of that or more, so a range above 0.04 shows that positivity is what bounds it.
_RANGE_LIMIT = 0.04
# With a larger error bar, even an entry as large as the mean rate would not differ from zero.
_SIGMA_LIMIT = 1 / SIGNIFICANT_SIGMAS
# Far below 1/(the longest delay that is accepted), and its square is still a normal float.
_SMALLEST_RATE = 1e-60


@dataclass(frozen=True)
class Estimate:
    """A value and its standard deviation `sigma`.

    sigma_range: the part of sigma, in quadrature, that more scans would hardly reduce. It comes
        from the allowed range of what the data do not see, and from the gauge.
    determined: False if the value is a bound rather than a measurement.
    sigma_bootstrap: the scatter of refitted replicas, if any were asked for.

    >>> rate = Estimate(0.25, 0.01)
    >>> rate.reciprocal().value, rate.reciprocal().sigma
    (4.0, 0.16)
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
            determined=bool(self.determined and self.clear_of_zero),
            sigma_bootstrap=self.sigma_bootstrap and self.sigma_bootstrap / rate**2,
        )

    @property
    def clear_of_zero(self) -> bool:
        """Whether the value is more than three σ above zero, so that `reciprocal` means much."""
        return bool(self.value > 3 * self.sigma)

    def scaled(self, factor: float) -> "Estimate":
        """The same estimate in another unit."""
        size = abs(factor)
        scatter = self.sigma_bootstrap and self.sigma_bootstrap * size
        return Estimate(
            self.value * factor,
            self.sigma * size,
            self.sigma_range * size,
            self.determined,
            scatter,
        )


@dataclass(frozen=True, eq=False)
class ErrorModes:
    """A fit's covariance as K independent one-σ changes: var f = Σₖ f(mode k)², for linear f.

    relaxation: (K, d², d²) the changes of R's real form. hamiltonian: (K, d, d) those of H.
    range_share: (K,) the share of each mode's variance that is allowed range rather than noise.
    nuisance: (K, q) the changes of the apparatus's parameters, if any were fitted.

    Two modes, of which the second is all range, change one entry of R by 3 and by 4:

    >>> modes = ErrorModes(np.reshape([3.0, 4.0], (2, 1, 1)), np.zeros((2, 1, 1)), np.array([0, 1]))
    >>> [float(each) for each in modes.spread(modes.relaxation[:, 0, 0])]
    [5.0, 4.0]
    """

    relaxation: Array
    hamiltonian: Array
    range_share: Array
    nuisance: Array | None = None

    @classmethod
    def joined(cls, parts: Sequence["ErrorModes"]) -> "ErrorModes":
        """The modes of independent sources of error together."""
        nuisances = [part.nuisance for part in parts if part.nuisance is not None]
        return cls(
            np.concatenate([part.relaxation for part in parts]),
            np.concatenate([part.hamiltonian for part in parts]),
            np.concatenate([part.range_share for part in parts]),
            np.concatenate(nuisances) if len(nuisances) == len(parts) else None,
        )

    def spread(self, changes: Array) -> tuple[Array, Array]:
        """σ and its range part, from a quantity's change along each mode: (K, ...) → (...)."""
        flat = changes.reshape(len(changes), -1)
        total = np.einsum("kx,kx->x", flat, flat)
        ranged = np.einsum("k,kx,kx->x", self.range_share, flat, flat)
        return np.sqrt(total).reshape(changes.shape[1:]), np.sqrt(ranged).reshape(changes.shape[1:])


def is_determined(sigma: Array, sigma_range: Array, mean_rate: float) -> Array:
    """Whether the data, rather than positivity, fix some entries of R.

    sigma, sigma_range: their error bars and the range parts of those, in arrays of one shape.
    mean_rate: the mean of R's diagonal, in the same unit.

    Returns False where the range is most of the variance and above 4 % of the mean rate, and
    where σ is above 30 % of the mean rate. It raises nothing of its own.

    >>> is_determined(np.array([0.1, 0.1, 0.5]), np.array([0.0, 0.09, 0.0]), mean_rate=1.0)
    array([ True, False, False])
    """
    by_range = (sigma_range > _RANGE_LIMIT * mean_rate) & (2 * sigma_range**2 > sigma**2)
    return np.asarray(~by_range & (sigma <= _SIGMA_LIMIT * mean_rate))


def mean_rate(relaxation: Array, times: Array) -> float:
    """The mean of R's diagonal: the scale against which an error bar is large or small.

    It is never below the rate that decays by a tenth in the longest delay, so that a rate which
    is measured to be zero counts as determined.
    """
    return max(float(np.diag(relaxation)[1:].mean()), 0.1 / float(times.max()))
