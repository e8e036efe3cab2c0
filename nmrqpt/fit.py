"""Fit a completely positive generator to propagators or to states."""

from typing import Any

import numpy as np

from nmrqpt.arrays import Array, as_hermitian
from nmrqpt.data.arguments import propagator_data, whole_number
from nmrqpt.data.measurements import Data
from nmrqpt.data.propagators import PropagatorData
from nmrqpt.fitting.first_guess import from_nearest_unitary, isotropic_kossakowski, retuned
from nmrqpt.fitting.gauss_newton import Minimum, minimise
from nmrqpt.fitting.selection import (
    Stage,
    climb,
    contains,
    fit_secular,
    is_feasible,
    is_routine,
)
from nmrqpt.inference.cautions import cautions
from nmrqpt.inference.result import Fit
from nmrqpt.inference.verdict import conclude, p_value
from nmrqpt.model.generator import Generator, Setting
from nmrqpt.model.prior import RangePrior
from nmrqpt.model.structures import STRUCTURES
from nmrqpt.significance import SELECTION_LEVEL, SIGNIFICANCE

LARGEST_DIMENSION = 16
_LARGEST_PHASE = 1e12
# `liquid` presumes a Zeeman basis, which bare propagators need not have.
_LADDER = ("thermal", "kite", "symmetric", "general")


def fit_generator(
    times: Any,
    propagators: Any,
    hamiltonian: Any,
    structure: str = "auto",
    sigma: Any = None,
    *,
    covariance: Any = None,
    bootstrap: int = 0,
    seed: int = 0,
) -> Fit:
    """Fit H and R of P(t) = exp(−(i[H, ·] + R)t), with R completely positive.

    times: (M,), in any unit and order.
    propagators: (M, d², d²) on column-stacked matrices; arrays or QuTiP superoperators.
    hamiltonian: (d, d) first guess, in radians per unit of time.
    structure: auto, secular, thermal, liquid, kite, symmetric or general.
    sigma: the standard deviation of each propagator entry between orthonormal Hermitian
        operators: a number, one for each delay, or an array (M, d², d²) with or without the
        trace row. With None it is estimated from the residuals.
    covariance: (M, d⁴, d⁴) of those entries, row by row, in place of `sigma` when their errors
        are correlated, as they are after tomography with |0⟩, |1⟩, |+⟩ and |+i⟩.
    bootstrap: the number of replicas to refit, from `seed`.
    """
    guess = as_hermitian(hamiltonian, "hamiltonian")
    if len(guess) > LARGEST_DIMENSION:
        raise ValueError(f"hamiltonian: d = {len(guess)} is above the limit {LARGEST_DIMENSION}")
    bootstrap, seed = whole_number(bootstrap, "bootstrap"), whole_number(seed, "seed")
    data, left_out = propagator_data(times, propagators, sigma, covariance, len(guess))
    if np.abs(guess).max() > _LARGEST_PHASE / data.times.max():
        raise ValueError(
            "hamiltonian: it turns by more than 1e12 radians in the longest delay; give it in "
            "radians per unit of `times`"
        )
    setting = Setting(resolution(data.times))
    kossakowski = isotropic_kossakowski(data.times, data.propagators)

    def start(hamiltonian: Array) -> Generator:
        return Generator.build(setting, "secular", hamiltonian, kossakowski)

    first = start(retuned(data.times, data.propagators, guess))
    check_structure(structure, first)
    check_structure("secular", first)  # every fit starts with it
    if not is_routine(first):
        first = minimise(data.roughened(), first, RangePrior(first)).generator
    secular = fit_secular(data, first)
    stage, reason = fit_structure(data, secular, structure)
    if p_value(stage) < SIGNIFICANCE and is_routine(stage.minimum.generator):
        for other in _other_guesses(data, guess):
            retry = _short_delays_first(data, start(other))
            if retry.chi2 < 0.9 * secular.chi2 or _apart(retry, secular, data.times):
                rival, rival_reason = fit_structure(data, retry, structure)
                if rival.minimum.chi2 < stage.minimum.chi2 - 10 * rival.variance:
                    secular, stage, reason = retry, rival, rival_reason
        if structure == "auto":
            stage, reason = _first_accepted(stage, reason)
    return conclude(stage, reason, cautions(data, stage, guess, left_out), bootstrap, seed)


def resolution(times: Array) -> float:
    """Frequencies that drift apart by less than half a radian in the longest delay are equal."""
    return 0.5 / float(times.max())


def check_structure(structure: str, generator: Generator) -> None:
    """Refuse a structure that is unknown, or too large for this dimension."""
    if structure == "auto":
        return
    if structure not in STRUCTURES:
        raise ValueError(f"structure: expected auto, {', '.join(STRUCTURES)}; got {structure!r}")
    asked = generator.as_structure(structure)
    if not is_feasible(asked):
        raise ValueError(
            f"structure: {structure} has {asked.size} parameters for d = {len(asked.frame)}, "
            "too many to fit; "
            + ("H must separate more transitions" if structure == "secular" else "use secular")
        )


def fit_structure(
    data: Data, secular: Minimum, structure: str, ladder: tuple[str, ...] = _LADDER
) -> tuple[Stage, str]:
    """From the secular fit to the structure asked for, and the reason for it."""
    stage = Stage(data, RangePrior(secular.generator), secular)
    if structure == "auto":
        return climb(stage, ladder, rejected=p_value(stage) < SELECTION_LEVEL)
    return (stage if structure == "secular" else stage.refit(structure)), "as requested"


def _first_accepted(stage: Stage, reason: str) -> tuple[Stage, str]:
    """After a rejection, fit the wider structures in full: far off, one step foretells little."""
    current = stage.minimum.generator
    if p_value(stage) < SELECTION_LEVEL:  # one that only just failed must not climb on noise
        for structure in _LADDER:
            wide = current.as_structure(structure)
            if is_routine(wide) and contains(wide, current):
                wider = stage.refit(structure)
                if p_value(wider) > SIGNIFICANCE:
                    return wider, f"the data reject {current.structure}, but not {structure}"
    return stage, reason


def _other_guesses(data: PropagatorData, guess: Array) -> list[Array]:
    first = int(np.argmin(data.times))
    return [
        guess,
        retuned(data.times, data.propagators, guess, cycles=4),
        from_nearest_unitary(data.times[first], data.propagators[first], guess),
    ]


def _short_delays_first(data: PropagatorData, generator: Generator) -> Minimum:
    """Add delays a factor of three at a time, so that no phase error passes half a turn."""
    limit = data.times.min()
    while limit < data.times.max():
        generator = fit_secular(data.until(limit), generator).generator
        limit = max(3 * limit, data.times[data.times > limit].min())
    return fit_secular(data, generator)


def _apart(first: Minimum, second: Minimum, times: Array) -> bool:
    difference = first.generator.hamiltonian - second.generator.hamiltonian
    return bool(np.ptp(np.linalg.eigvalsh(difference)) * times.max() > 1)
