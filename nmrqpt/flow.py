"""The propagators exp(−Gt) of a real generator, and their exact derivatives."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import expm

from nmrqpt.arrays import Array, chunks

# Divided differences lose about cond(V)² digits, so beyond this G counts as defective.
_CONDITION_LIMIT = 1e4


class Flow:
    """P(t) = O exp(−Gt) Oᵀ, for G (n, n) given in a frame that the orthogonal O turns to the lab."""

    def __init__(self, generator: Array, to_lab: Array | None = None) -> None:
        self.generator = generator
        self.to_lab = np.eye(len(generator)) if to_lab is None else to_lab
        values, vectors = np.linalg.eig(generator)
        self.eigenvalues = values.astype(complex)
        self._right = vectors.astype(complex)
        try:
            self._left = np.linalg.inv(self._right)
            self.defective = not np.abs(self._left).max() < _CONDITION_LIMIT
        except np.linalg.LinAlgError:
            self._left = np.linalg.pinv(self._right)
            self.defective = True
        self.right = self.to_lab @ self._right
        self.left = self._left @ self.to_lab.T

    def propagators(self, times: Array) -> Array:
        """(M,) → (M, n, n)."""
        if self.defective:
            inner = expm(-self.generator * times[:, None, None])
            return np.asarray(self.to_lab @ inner @ self.to_lab.T)
        decay = np.exp(-np.multiply.outer(times, self.eigenvalues))
        return np.asarray(((self.right * decay[:, None, :]) @ self.left).real)

    def derivatives(self, directions: Array) -> Callable[[float], Array]:
        """A function t → dP(t)/dε for G + ε·directions[k]: (p, n, n) → (p, n, n).

        In G's eigenbasis, dPᵢⱼ = Eᵢⱼ (e^{−λᵢt} − e^{−λⱼt})/(λᵢ − λⱼ).
        """
        if self.defective:
            return lambda time: self._block_derivatives(directions, time)
        count, size, _ = directions.shape
        # Eigenvalues come in conjugate pairs, so half of the rows give the real result.
        upper = self.eigenvalues.imag >= 0
        half = int(upper.sum())
        left = np.vstack([self._left[upper].real, self._left[upper].imag])
        right = self.right[:, upper] * np.where(self.eigenvalues[upper].imag > 0, 2, 1)
        right = np.hstack([right.real, -right.imag])
        turned = np.empty((count, half, size), dtype=complex)
        for part in chunks(count, size**2):
            mixed = left @ directions[part]
            rows = (mixed[:, :half] + 1j * mixed[:, half:]).reshape(-1, size)
            turned[part] = (rows @ self._right).reshape(-1, half, size)

        def at(time: float) -> Array:
            differences = self._divided_differences(upper, time)
            result = np.empty((count, size, size))
            for part in chunks(count, size**2):
                rows = (turned[part] * differences).reshape(-1, size) @ self.left
                rows = rows.reshape(-1, half, size)
                np.matmul(right, np.concatenate([rows.real, rows.imag], axis=1), out=result[part])
            return result

        return at

    def _divided_differences(self, rows: Array, time: float) -> Array:
        exponents = -self.eigenvalues * time
        decay = np.exp(exponents)
        gap = exponents[rows, None] - exponents
        close = np.abs(gap) < 1e-4
        series = decay * (1 + gap / 2 + gap**2 / 6)
        quotient = (decay[rows, None] - decay) / np.where(close, 1, gap)
        return np.asarray(-time * np.where(close, series, quotient))

    def _block_derivatives(self, directions: Array, time: float) -> Array:
        """The top right block of exp(−t [[G, E], [0, G]]), which needs no eigenvectors."""
        size = len(self.generator)
        block = np.kron(np.eye(2), -time * self.generator)
        result = np.empty_like(directions)
        for k, direction in enumerate(directions):
            block[:size, size:] = -direction
            result[k] = time * expm(block)[:size, size:]
        return np.asarray(self.to_lab @ result @ self.to_lab.T)
