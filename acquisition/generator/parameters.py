"""The named parameters of the apparatus, and their priors."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from nmrqpt import Estimate, Fit
from nmrqpt.arrays import Array

# What a parameter is, then whose: ("flip", "1H"), ("weights",), ...
Key = tuple[Hashable, ...]
# Where the data say nothing, 1 − var u vanishes, and u is only as near to zero as the fit has
# converged. This floor keeps a conflict below ten times u.
_LEAST_SHRINKAGE = 0.01


@dataclass(frozen=True, eq=False)
class Parameters:
    """Each value is mean + σ u. The fit moves the u, which stand in the order of `sigmas`."""

    means: Mapping[Key, Array]
    sigmas: Mapping[Key, Array]

    @classmethod
    def of(cls, priors: Mapping[Key, tuple[object, object]]) -> Self:
        """From (mean, σ) pairs. A single mean serves all of a key's σ."""
        sigmas = {key: np.atleast_1d(np.asarray(s, dtype=float)) for key, (_, s) in priors.items()}
        means = {key: np.asarray(priors[key][0]) + 0 * sigma for key, sigma in sigmas.items()}
        return cls(means, sigmas)

    @cached_property
    def places(self) -> dict[Key, slice]:
        """Where each key's u stand."""
        ends = np.cumsum([len(sigma) for sigma in self.sigmas.values()]).tolist()
        return {
            key: slice(end - len(sigma), end)
            for (key, sigma), end in zip(self.sigmas.items(), ends, strict=True)
        }

    @cached_property
    def scales(self) -> Array:
        """(q,) every σ."""
        return np.concatenate(list(self.sigmas.values()))

    def __contains__(self, key: Key) -> bool:
        return key in self.sigmas

    def value(self, key: Key, nuisance: Array) -> Array:
        """A key's values at the u `nuisance` (q,)."""
        return np.asarray(self.means[key] + self.sigmas[key] * nuisance[self.places[key]])

    def modes(self, key: Key, fit: Fit) -> Array:
        """(modes, k): the changes of a key's k values along a fit's error modes."""
        assert fit.modes.nuisance is not None
        return np.asarray(fit.modes.nuisance[:, self.places[key]] * self.sigmas[key])

    def estimate(self, key: Key, fit: Fit, index: int = 0) -> Estimate:
        """One of a key's values as fitted, with its error bar."""
        sigma = float(np.linalg.norm(self.modes(key, fit)[:, index]))
        return Estimate(float(self.value(key, fit.nuisance)[index]), sigma)

    def conflict(self, key: Key, fit: Fit) -> Array:
        """By how many σ the data alone disagree with the prior of each of a key's values.

        That is u / √(1 − var u), since the fitted u is the data's estimate shrunk by 1 − var u.
        """
        variances = np.sum((self.modes(key, fit) / self.sigmas[key]) ** 2, axis=0)
        shrinkage = np.maximum(1 - variances, _LEAST_SHRINKAGE)
        return np.asarray(fit.nuisance[self.places[key]] / np.sqrt(shrinkage))

    def centred(self, means: Mapping[Key, Array]) -> Self:
        """With other means for some keys."""
        return replace(self, means={**self.means, **means})

    def widened(self, key: Key, sigma: float, nuisance: Array) -> tuple[Self, Array]:
        """With at least this σ for one key, and the u that stand for the same values as before."""
        return self.rescaled(key, np.maximum(self.sigmas[key], sigma), nuisance)

    def rescaled(self, key: Key, sigmas: Array, nuisance: Array) -> tuple[Self, Array]:
        """With these σ for one key, and the u that stand for the same values as before."""
        changed = replace(self, sigmas={**self.sigmas, key: sigmas})
        return changed, nuisance * self.scales / changed.scales
