"""A seeded parametric bootstrap, on all cores."""

from functools import partial

import numpy as np

from nmrqpt.arrays import Array
from nmrqpt.data.measurements import Data
from nmrqpt.fitting.gauss_newton import minimise
from nmrqpt.fitting.selection import Stage
from nmrqpt.inference.estimate import ErrorModes
from nmrqpt.inference.parallel import parallel_map
from nmrqpt.model.generator import Generator
from nmrqpt.model.prior import RangePrior


def bootstrap_modes(
    stage: Stage, variance: float, replicas: int, seed: int, workers: int | None = None
) -> ErrorModes:
    """Simulate the fit with fresh noise and refit, `replicas` times.

    Each replica has a seed of its own, so the answer does not depend on the number of workers.
    """
    fitted = stage.minimum.generator
    refit = partial(_replica, stage.data, fitted, stage.prior, variance**0.5)
    results = parallel_map(refit, np.random.SeedSequence(seed).spawn(replicas), workers)
    relaxation, hamiltonian = (np.array(part) for part in zip(*results, strict=True))
    return ErrorModes(
        (relaxation - fitted.relaxation) / np.sqrt(replicas),
        (hamiltonian - fitted.hamiltonian) / np.sqrt(replicas),
        np.zeros(replicas),
    )


def _replica(
    data: Data, fitted: Generator, prior: RangePrior, noise: float, seed: np.random.SeedSequence
) -> tuple[Array, Array]:
    replica = data.resampled(fitted, noise, np.random.default_rng(seed))
    generator = minimise(replica, fitted, prior).generator
    return generator.relaxation, generator.hamiltonian
