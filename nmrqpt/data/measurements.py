"""What any kind of data must offer to be fitted."""

from typing import Protocol, Self

import numpy as np

from nmrqpt.arrays import Array
from nmrqpt.model.generator import Generator

# Below this noise variance the residual is the rounding error of exp(−Gt).
ROUNDING_VARIANCE = 1e-18


class Data(Protocol):
    """Measurements that a generator can be fitted to."""

    @property
    def times(self) -> Array:
        """(M,) delays."""

    @property
    def count(self) -> int:
        """The number of independent measurements."""

    @property
    def noise_known(self) -> bool:
        """Whether residuals are in units of their standard deviation."""

    def residuals(self, generator: Generator) -> Array:
        """(M, ...) weighted differences, measured − predicted."""

    def chi2(self, generator: Generator) -> float:
        """The sum of squares that is minimised."""

    def normal_equations(self, generator: Generator) -> tuple[Array, Array]:
        """JᵀJ and Jᵀr for a step of the generator: (size, size) and (size,)."""

    def resampled(self, generator: Generator, noise: float, rng: np.random.Generator) -> Self:
        """The same experiment simulated from `generator`, with weighted noise of this size."""
