"""Array types, and the checks that turn a caller's arguments into arrays."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

# 1 MB of floats: large enough to hide Python's overhead, small enough to stay in the cache.
_CHUNK_ELEMENTS = 1 << 17


def as_array(value: Any, name: str, gaps: bool = False) -> Array:
    """Convert arrays, QuTiP objects or lists of either to one complex array.

    Raises ValueError, with `name`, for an entry that is not finite. With `gaps`, NaN is allowed.
    """
    try:
        array = np.asarray(_unwrap(value), dtype=complex)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name}: expected a regular array of numbers ({error})") from None
    bad = np.isinf(array) if gaps else ~np.isfinite(array)
    if bad.any():
        place = tuple(int(i) for i in np.argwhere(bad)[0]) if array.ndim else ()
        raise ValueError(f"{name}: the entry at {place} is not a finite number")
    return array


def _unwrap(value: Any) -> Any:
    if hasattr(value, "full"):
        if getattr(value, "superrep", None) not in (None, "super", "choi"):
            raise ValueError(f"got the {value.superrep} representation; use qutip.to_super")
        return value.full()
    if hasattr(value, "toarray"):
        return value.toarray()
    if np.ma.isMaskedArray(value):
        return np.ma.filled(value.astype(complex), np.nan)
    if isinstance(value, np.ndarray) and value.dtype == object and value.ndim:
        value = list(value)
    if isinstance(value, list | tuple):
        return [_unwrap(item) for item in value]
    return value


def as_hermitian(value: Any, name: str, dimension: int | None = None) -> Array:
    """Return a Hermitian (d, d) array, or say what is wrong with `value`."""
    matrix = as_array(value, name)
    size = dimension or (len(matrix) if matrix.ndim else 0)
    if matrix.shape != (size, size) or size < 2:
        expected = f"({dimension}, {dimension})" if dimension else "(d, d) with d ≥ 2"
        raise ValueError(f"{name}: expected shape {expected}, got {matrix.shape}")
    if np.abs(matrix - dagger(matrix)).max() > 1e-8 * np.abs(matrix).max():
        raise ValueError(f"{name}: expected a Hermitian matrix")
    return np.asarray((matrix + dagger(matrix)) / 2)


def dagger(matrices: Array) -> Array:
    """Conjugate transpose of the last two axes."""
    return np.asarray(matrices.conj().swapaxes(-1, -2))


def combine(weights: Array, stack: Array) -> Array:
    """Σₖ weights[..., k] stack[k], with less overhead than `tensordot`."""
    flat = weights @ stack.reshape(len(stack), -1)
    return np.asarray(flat.reshape(weights.shape[:-1] + stack.shape[1:]))


def chunks(count: int, elements_each: int) -> Iterator[slice]:
    """Slices of a stack that keep temporaries small when its matrices are large."""
    step = max(1, _CHUNK_ELEMENTS // max(elements_each, 1))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def inverse_root(matrix: Array) -> Array:
    """W with WᵀW = A⁻¹, for a symmetric A that is positive definite but for rounding errors."""
    try:
        return _inverse_cholesky(matrix)
    except np.linalg.LinAlgError:
        scale = np.sqrt(np.diag(matrix))
        values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
        return np.asarray((vectors / np.sqrt(np.maximum(values, 1e-15))).T / scale)


def _inverse_cholesky(matrix: Array) -> Array:
    # NumPy has no triangular solver, and SciPy's would wake a second, competing pool of threads.
    if len(matrix) <= 40:
        return np.linalg.inv(np.linalg.cholesky(matrix))
    half = len(matrix) // 2
    result = np.zeros_like(matrix)
    first = result[:half, :half] = _inverse_cholesky(matrix[:half, :half])
    coupling = matrix[half:, :half] @ first.T
    second = result[half:, half:] = _inverse_cholesky(matrix[half:, half:] - coupling @ coupling.T)
    result[half:, :half] = -second @ coupling @ first
    return result
