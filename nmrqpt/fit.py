"""Fit a completely positive generator to propagators or to states."""

from typing import Any

import numpy as np

from nmrqpt.arrays import Array, as_array, as_hermitian
from nmrqpt.first_guess import from_nearest_unitary, isotropic_kossakowski, retuned
from nmrqpt.gauss_newton import Data, Minimum
from nmrqpt.generator import Generator, Setting
from nmrqpt.prior import RangePrior
from nmrqpt.propagator_data import PropagatorData
from nmrqpt.result import REJECTION_LEVEL, Fit
from nmrqpt.selection import SIGNIFICANCE, Stage, climb, fit_secular, is_feasible, is_routine
from nmrqpt.structures import STRUCTURES
from nmrqpt.superoperators import to_real
from nmrqpt.verdict import conclude, p_value

LARGEST_DIMENSION = 16


def fit_generator(
    times: Any,
    propagators: Any,
    hamiltonian: Any,
    structure: str = "auto",
    sigma: Any = None,
    *,
    bootstrap: int = 0,
    seed: int = 0,
) -> Fit:
    """Fit H and R of P(t) = exp(−(i[H, ·] + R)t), with R completely positive.

    times: (M,), in any unit and order.
    propagators: (M, d², d²) on column-stacked matrices; arrays or QuTiP superoperators.
    hamiltonian: (d, d) first guess, in radians per unit of time.
    structure: auto, secular, thermal, kite, symmetric or general.
    sigma: the standard deviation of each propagator entry between orthonormal Hermitian
        operators: a number, one for each delay, or an array (M, d², d²) with or without the
        trace row. With None it is estimated from the residuals.
    bootstrap: the number of replicas to refit, from `seed`.
    """
    guess = as_hermitian(hamiltonian, "hamiltonian")
    if len(guess) > LARGEST_DIMENSION:
        raise ValueError(f"hamiltonian: d = {len(guess)} is above the limit {LARGEST_DIMENSION}")
    if bootstrap < 0:
        raise ValueError(f"bootstrap: expected a number of replicas, got {bootstrap}")
    data = _propagator_data(times, propagators, sigma, len(guess))
    setting = Setting(resolution(data.times))
    kossakowski = isotropic_kossakowski(data.times, data.propagators)

    def start(hamiltonian: Array) -> Generator:
        return Generator.build(setting, "secular", hamiltonian, kossakowski)

    check_structure(structure, start(guess))
    secular = fit_secular(data, start(retuned(data.times, data.propagators, guess)))
    stage, reason = fit_structure(data, secular, structure)
    if p_value(stage) < REJECTION_LEVEL and is_routine(stage.minimum.generator):
        for other in _other_guesses(data, guess):
            retry = _short_delays_first(data, start(other))
            if retry.chi2 < 0.9 * secular.chi2 or _apart(retry, secular, data.times):
                rival, rival_reason = fit_structure(data, retry, structure)
                if rival.minimum.chi2 < stage.minimum.chi2 - 10 * rival.variance:
                    secular, stage, reason = retry, rival, rival_reason
    notes = _alias_note(data.times, guess, stage.minimum.generator.hamiltonian)
    return conclude(stage, reason, notes, bootstrap, seed)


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
            "too many to fit; use secular, with an H that separates the transitions"
        )


def fit_structure(
    data: Data, secular: Minimum, structure: str, ladder: tuple[str, ...] = STRUCTURES[1:]
) -> tuple[Stage, str]:
    """From the secular fit to the structure asked for, and the reason for it."""
    stage = Stage(data, RangePrior(secular.generator), secular)
    if structure == "auto":
        return climb(stage, ladder, rejected=p_value(stage) < SIGNIFICANCE)
    return (stage if structure == "secular" else stage.refit(structure)), "as requested"


def _other_guesses(data: PropagatorData, guess: Array) -> list[Array]:
    first = int(np.argmin(data.times))
    return [
        guess,
        retuned(data.times, data.propagators, guess, turns=4),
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


def _alias_note(times: Array, guess: Array, fitted: Array) -> tuple[str, ...]:
    turn = np.ptp(np.linalg.eigvalsh(fitted) - np.linalg.eigvalsh(guess)) * times.min()
    if turn < np.pi / 2:
        return ()
    return (
        f"H moved by {turn / (2 * np.pi):.2f} cycles of the shortest delay from its first guess. "
        "If all delays are multiples of one, its frequencies may be aliases of the true ones.",
    )


def _propagator_data(times: Any, propagators: Any, sigma: Any, dimension: int) -> PropagatorData:
    delays = as_array(times, "times").real
    if delays.ndim != 1:
        raise ValueError(f"times: expected shape (M,), got {delays.shape}")
    if (delays < 0).any() or not delays.any():
        raise ValueError("times: none may be negative, and at least one must be above zero")
    maps = as_array(propagators, "propagators")
    shape = (len(delays), dimension**2, dimension**2)
    if maps.shape != shape:
        raise ValueError(
            f"propagators: expected shape {shape} for {len(delays)} times and a "
            f"{dimension} × {dimension} hamiltonian, got {maps.shape}"
        )
    weights = np.zeros(shape)
    weights[:, 1:] = 1 if sigma is None else 1 / _sigma_rows(sigma, delays, dimension**2)
    kept = delays > 0  # P(0) = 1 whatever the generator
    return PropagatorData(delays[kept], to_real(maps[kept]), weights[kept], sigma is not None)


def _sigma_rows(sigma: Any, times: Array, size: int) -> Array:
    """σ for every entry below the trace row: (M, d² − 1, d²)."""
    values = as_array(sigma, "sigma").real
    given = values.shape
    if values.shape == times.shape:
        values = values[:, None, None]
    elif values.ndim >= 2 and values.shape[-2] == size:
        values = values[..., 1:, :]
    try:
        values = np.broadcast_to(values, (len(times), size - 1, size))
    except ValueError:
        raise ValueError(
            f"sigma: expected a number, or shape ({len(times)},) or "
            f"({len(times)}, {size}, {size}), got {given}"
        ) from None
    values = np.where(times[:, None, None] > 0, values, 1)
    if (values <= 0).any():
        raise ValueError("sigma: every entry outside the trace row must be above zero")
    return values
