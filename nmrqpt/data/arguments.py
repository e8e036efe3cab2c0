"""Check the arguments of `fit_generator`, and notice what no generator could explain."""

from typing import Any

import numpy as np

from nmrqpt.arrays import Array, as_array
from nmrqpt.data.measurements import ROUNDING_VARIANCE
from nmrqpt.data.propagators import PropagatorData
from nmrqpt.superoperators import from_real, to_real

# No entry of a physical map exceeds √d.
_LARGEST_ENTRY = 20
_TIME_RANGE = (1e-30, 1e30)


def propagator_data(
    times: Any, propagators: Any, sigma: Any, covariance: Any, dimension: int
) -> tuple[PropagatorData, dict[str, float]]:
    """The data of a fit, and the rms size of each part of the propagators that it leaves out."""
    delays = _real(times, "times")
    if delays.ndim != 1:
        raise ValueError(f"times: expected shape (M,), got {delays.shape}")
    if (delays < 0).any() or not delays.any():
        raise ValueError("times: none may be negative, and at least one must be above zero")
    kept = delays > 0  # P(0) = 1 whatever the generator
    if not _TIME_RANGE[0] < delays[kept].min() <= delays.max() < _TIME_RANGE[1]:
        raise ValueError("times: expected delays between 1e-30 and 1e30; choose another unit")
    maps = as_array(propagators, "propagators")
    shape = (len(delays), dimension**2, dimension**2)
    if maps.shape != shape:
        raise ValueError(
            f"propagators: expected shape {shape} for {len(delays)} times and a "
            f"{dimension} × {dimension} hamiltonian, got {maps.shape}"
        )
    if (largest := np.abs(maps).max()) > _LARGEST_ENTRY:
        raise ValueError(
            f"propagators: an entry of {largest:.3g} is far from any physical map; scale them so "
            "that doing nothing is the identity matrix"
        )
    decorrelators = None
    if covariance is not None:
        if sigma is not None:
            raise ValueError("covariance: give either this or sigma, not both")
        sigma, decorrelators = _split(covariance, kept, dimension**2)
    weights = np.zeros(shape)
    weights[:, 1:] = 1 if sigma is None else 1 / _sigma_rows(sigma, delays, dimension**2)
    real = to_real(maps[kept])
    left_out = {
        "keep matrices Hermitian": _rms(maps[kept] - from_real(real)),
        "preserve the trace": _rms(real[:, 0] - np.eye(1, dimension**2)),
    }
    data = PropagatorData(delays[kept], real, weights[kept], sigma is not None, decorrelators)
    return data, left_out


def whole_number(value: Any, name: str) -> int:
    """An integer that is not negative."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 0:
        raise ValueError(f"{name}: expected a whole number from 0 up, got {value!r}")
    return int(value)


def _rms(values: Array) -> float:
    return float(np.linalg.norm(values) / np.sqrt(values.size))


def _real(value: Any, name: str) -> Array:
    array = as_array(value, name)
    if array.imag.any():
        raise ValueError(f"{name}: expected real numbers, got complex ones")
    return array.real


def _split(covariance: Any, kept: Array, size: int) -> tuple[Array, Array]:
    """σ (M, d² − 1, d²), and for each delay that is `kept` the matrix that decorrelates."""
    matrices = _real(covariance, "covariance")
    shape = (len(kept), size**2, size**2)
    if matrices.shape != shape:
        raise ValueError(f"covariance: expected shape {shape}, got {matrices.shape}")
    matrices = matrices[:, size:, size:]
    sigma = np.sqrt(np.maximum(np.einsum("mii->mi", matrices), 1e-300))
    correlations = matrices[kept] / sigma[kept, :, None] / sigma[kept, None, :]
    values, vectors = np.linalg.eigh(correlations)
    if values.min() < 1e-10 or not np.allclose(
        correlations, correlations.swapaxes(1, 2), atol=1e-6
    ):
        raise ValueError(
            "covariance: expected symmetric, positive definite matrices, the trace row aside"
        )
    # The symmetric root keeps each residual as near as it can to its own entry.
    decorrelators = (vectors / np.sqrt(values)[:, None]) @ vectors.swapaxes(1, 2)
    return sigma.reshape(len(kept), size - 1, size), decorrelators


def _sigma_rows(sigma: Any, times: Array, size: int) -> Array:
    """σ for every entry below the trace row: (M, d² − 1, d²)."""
    values = _real(sigma, "sigma")
    given = values.shape
    if values.ndim == 1:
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
    if (values <= 0).any() or (values > 1e30).any():
        raise ValueError("sigma: every entry outside the trace row must be above zero, and finite")
    return np.asarray(np.maximum(values, ROUNDING_VARIANCE**0.5))
