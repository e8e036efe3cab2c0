"""Check the arguments of `fit_generator`, and notice what no generator could explain."""

from typing import Any

import numpy as np

from nmrqpt.arrays import Array, as_array
from nmrqpt.data.measurements import ROUNDING_VARIANCE
from nmrqpt.data.propagators import PropagatorData
from nmrqpt.model.spam import SpamModel
from nmrqpt.superoperators import from_real

# No entry of a physical map exceeds √d, which is at most 4. Five times that is not noise.
_LARGEST_ENTRY = 20
# Within these, the fourth power of a rate is still a normal floating-point number.
_SMALLEST, _LARGEST = 1e-30, 1e30


def checked_times(times: Any, name: str) -> Array:
    """(M,) delays, of which none is negative and at least one is above zero."""
    delays = _real(times, name)
    if delays.ndim != 1:
        raise ValueError(f"{name}: expected shape (M,), got {delays.shape}")
    if (delays < 0).any() or not delays.any():
        raise ValueError(f"{name}: none may be negative, and at least one must be above zero")
    if not _SMALLEST < delays[delays > 0].min() <= delays.max() < _LARGEST:
        raise ValueError(f"{name}: expected delays between 1e-30 and 1e30; choose another unit")
    return delays


def propagator_data(delays: Array, real: Array, sigma: Any, covariance: Any) -> PropagatorData:
    """The data of a fit, from real forms (M, d², d²) with NaN for what was not measured.

    A zero delay is left out if it is no measurement: exactly the identity, or without a σ.
    """
    size = real.shape[-1]
    if (largest := np.nan_to_num(np.abs(real)).max()) > _LARGEST_ENTRY:
        raise ValueError(
            f"propagators: an entry of {largest:.3g} is far from any physical map; scale them so "
            "that doing nothing is the identity matrix"
        )
    if covariance is not None:
        if sigma is not None:
            raise ValueError("covariance: give either this or sigma, not both")
        covariance = _covariance_rows(covariance, len(delays), size)
        variances = np.einsum("mii->mi", covariance).reshape(-1, size - 1, size)
        errors = np.sqrt(np.maximum(variances, ROUNDING_VARIANCE))
        stated = (variances > 0).all(axis=(1, 2))
    else:
        errors = _sigma_rows(1 if sigma is None else sigma, len(delays), size)
        stated = ~(errors <= 0).any(axis=(1, 2))
    measured = ~np.isnan(real[:, 1:]) & np.isfinite(errors)
    departs = (np.abs(real - np.eye(size))[:, 1:] ** 2 > ROUNDING_VARIANCE).any(axis=(1, 2))
    kept = measured.any(axis=(1, 2)) & ((delays > 0) | (stated & departs))
    if not delays[kept].any():
        raise ValueError("propagators: no entry was measured at a delay above zero; all are NaN")
    measured, errors = measured[kept], np.where(measured, errors, np.inf)[kept]
    if (errors <= 0).any() or (errors[measured] > _LARGEST).any():
        raise ValueError("sigma: every entry outside the trace row must be above zero")
    weights = np.zeros(real[kept].shape)
    weights[:, 1:] = 1 / np.maximum(errors, ROUNDING_VARIANCE**0.5)
    return PropagatorData(
        times=delays[kept],
        spam=SpamModel(round(size**0.5)),
        noise_known=sigma is not None or covariance is not None,
        propagators=np.nan_to_num(real[kept]),
        weights=weights,
        decorrelators=None if covariance is None else _decorrelators(covariance[kept], weights),
    )


def unphysical_parts(maps: Array, real: Array) -> dict[str, float]:
    """The rms size of each part of the propagators that a fit leaves out, by what it violates."""
    return {
        "keep matrices Hermitian": _rms(maps - from_real(real)),
        "preserve the trace": _rms(real[:, 0] - np.eye(1, real.shape[-1])),
    }


def whole_number(value: Any, name: str) -> int:
    """An integer that is not negative."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 0:
        raise ValueError(f"{name}: expected a whole number from 0 up, got {value!r}")
    return int(value)


def _rms(values: Array) -> float:
    return float(np.linalg.norm(np.nan_to_num(values)) / np.sqrt(values.size))


def _real(value: Any, name: str, gaps: bool = False) -> Array:
    array = as_array(value, name, gaps)
    if np.nan_to_num(array.imag).any():
        raise ValueError(f"{name}: expected real numbers, got complex ones")
    return array.real


def _covariance_rows(covariance: Any, delays: int, size: int) -> Array:
    """The covariance (M, m, m) of the m entries below the trace row."""
    matrices = _real(covariance, "covariance", gaps=True)
    shape = (delays, size**2, size**2)
    if matrices.shape != shape:
        raise ValueError(f"covariance: expected shape {shape}, got {matrices.shape}")
    return matrices[:, size:, size:]


def _decorrelators(covariance: Array, weights: Array) -> Array:
    """The inverse square root (M, m, m) of the correlation between the measured entries.

    The symmetric root keeps each residual as near as it can to its own entry.
    """
    scales = weights[:, 1:].reshape(len(weights), -1)
    products = scales[:, :, None] * scales[:, None, :]
    correlations = np.where(products > 0, covariance * products, np.eye(scales.shape[1]))
    values, vectors = np.linalg.eigh(np.nan_to_num(correlations))
    # Both limits allow for a matrix that was stored in single precision.
    if values.min() < 1e-10 or not np.allclose(
        correlations, correlations.swapaxes(1, 2), atol=1e-6
    ):
        raise ValueError(
            "covariance: expected symmetric, positive definite matrices, the trace row aside"
        )
    return np.asarray((vectors / np.sqrt(values)[:, None]) @ vectors.swapaxes(1, 2))


def _sigma_rows(sigma: Any, delays: int, size: int) -> Array:
    """σ for every entry below the trace row: (M, d² − 1, d²)."""
    values = _real(sigma, "sigma", gaps=True)
    given = values.shape
    if np.isnan(values).all():
        raise ValueError("sigma: every entry is NaN; give None to estimate it from the residuals")
    if values.ndim == 1:
        values = values[:, None, None]
    elif values.ndim >= 2 and values.shape[-2] == size:
        values = values[..., 1:, :]
    try:
        return np.broadcast_to(values, (delays, size - 1, size))
    except ValueError:
        raise ValueError(
            f"sigma: expected a number, or shape ({delays},) or "
            f"({delays}, {size}, {size}), got {given}"
        ) from None
