"""The ways of writing a quantum channel, and how to tell them apart."""

from typing import Any

import numpy as np

from nmrqpt.arrays import Array, as_array
from nmrqpt.superoperators import choi, from_real, to_real, vec

REPRESENTATIONS = {
    "superoperator": "superoperators on column-stacked matrices",
    "choi": "Choi matrices",
    "pauli": "Pauli transfer matrices",
    "kraus": "Kraus operators",
}
# Matrices are read in another way than they were offered only if they break the trace or
# Hermiticity by far more than noise would (a Choi matrix read as a superoperator does so by about
# 1 or more), and if the other reading removes at least half of that.
_PLAIN_DEFECT, _REMAINING_DEFECT = 0.3, 0.5


def superoperators(
    channels: Any, representation: str, delays: int, dimension: int
) -> tuple[Array, Array, str]:
    """Superoperators and real forms (M, repeats, d², d²), and what `channels` were found to be.

    With "auto", Kraus operators are known by their shape. The others are known by the reading
    under which they preserve Hermiticity and the trace. NaN marks what was not measured.
    """
    if representation != "auto" and representation not in REPRESENTATIONS:
        raise ValueError(
            f"representation: expected auto, {', '.join(REPRESENTATIONS)}; got {representation!r}"
        )
    if representation == "kraus" or (representation == "auto" and _are_kraus(channels, dimension)):
        matrices, representation = _from_kraus(channels, dimension), "kraus"
    else:
        matrices = as_array(channels, "propagators", gaps=True)
    shape = (delays, dimension**2, dimension**2)
    repeated = matrices.ndim == 4 and matrices.size > 0
    if (matrices[:, 0] if repeated else matrices).shape != shape:
        raise ValueError(
            f"propagators: expected shape {shape} for {delays} times and a "
            f"{dimension} × {dimension} hamiltonian, got {matrices.shape}"
        )
    matrices = matrices.reshape(-1, *shape[1:])
    if representation == "auto":
        representation = _recognised(matrices, dimension)
    if representation == "pauli":
        if (np.abs(matrices.imag) > 1e-8).any():
            raise ValueError("propagators: Pauli transfer matrices are real, but these are not")
        matrices, real = from_real(matrices.real), matrices.real.copy()
    else:
        if representation == "choi":
            _check_order(matrices, dimension)
            matrices = _from_choi(matrices, dimension)
        real = to_real(matrices)
    by_repeat = (delays, -1, *shape[1:])
    return matrices.reshape(by_repeat), real.reshape(by_repeat), representation


def _are_kraus(channels: Any, dimension: int) -> bool:
    try:
        first = as_array(channels[0], "propagators", gaps=True)
    except (TypeError, LookupError, ValueError):
        return False
    return first.ndim == 3 and first.shape[1:] == (dimension, dimension)


def _from_kraus(channels: Any, dimension: int) -> Array:
    """Each delay may have its own number of operators."""
    if not isinstance(channels, list | tuple) and not np.ndim(channels):
        raise ValueError("propagators: expected a list of Kraus operators for each delay")
    matrices = []
    for m, channel in enumerate(channels):
        operators = as_array(channel, f"propagators[{m}]")
        if operators.shape[1:] != (dimension, dimension):
            raise ValueError(
                f"propagators[{m}]: expected Kraus operators of shape (k, {dimension}, "
                f"{dimension}), got {operators.shape}"
            )
        matrices.append(choi(vec(operators).T @ vec(operators).conj()))
    return np.array(matrices)


def _from_choi(matrices: Array, dimension: int) -> Array:
    """Choi matrices are in use with the trace d, and as states with the trace 1."""
    diagonal = np.einsum("mii->mi", matrices).real
    known = diagonal[~np.isnan(diagonal)]
    as_states = len(known) and known.mean() * dimension**2 < np.sqrt(dimension)
    return choi(matrices * dimension if as_states else matrices)


def _swapped(matrices: Array, dimension: int) -> Array:
    """Choi matrices with their two factors exchanged."""
    split = matrices.reshape(-1, *[dimension] * 4)
    return split.transpose(0, 2, 1, 4, 3).reshape(matrices.shape)


def _check_order(matrices: Array, dimension: int) -> None:
    """Refuse output ⊗ input, which shows unless the channel is unital."""
    given, swapped = (
        _defect(_from_choi(each, dimension)) for each in (matrices, _swapped(matrices, dimension))
    )
    # Noise alone breaks the trace alike in both orders, so a smaller defect suffices here.
    if given > _PLAIN_DEFECT / 10 and swapped < _REMAINING_DEFECT**2 * given:
        raise ValueError(
            "propagators: these Choi matrices preserve the trace only if read as output ⊗ input; "
            "exchange their factors, to give Σ |i⟩⟨j| ⊗ P(|i⟩⟨j|)"
        )


def _recognised(matrices: Array, dimension: int) -> str:
    plain = _defect(matrices)
    if plain < _PLAIN_DEFECT:
        return "superoperator"
    orders = (matrices, _swapped(matrices, dimension))
    defects = {
        "choi": min(_defect(_from_choi(each, dimension)) for each in orders),
        "pauli": _defect(from_real(matrices)),
    }
    best = min(defects, key=defects.__getitem__)
    return best if defects[best] < _REMAINING_DEFECT * plain else "superoperator"


def _defect(matrices: Array) -> float:
    """The rms distance of superoperators from those that preserve Hermiticity and the trace."""
    real = to_real(matrices)
    squares = np.nansum(np.abs(matrices - from_real(real)) ** 2)
    squares += np.nansum((real[:, 0] - np.eye(1, real.shape[-1])) ** 2)
    return float(np.sqrt(squares / len(matrices)))
