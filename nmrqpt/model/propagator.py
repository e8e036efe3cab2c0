"""The propagators exp(−Gt) of a real generator, and their exact derivatives."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import expm

from nmrqpt.arrays import Array, chunks, dagger

# Divided differences lose about cond(V)² digits, so beyond this G counts as defective.
_CONDITION_LIMIT = 1e4
# Taking eigenvectors as orthonormal changes no error bar by more than ‖V†V − 1‖.
_SKEW_LIMIT = 2e-3
# From four spins on, sparse products repay their overhead; entries below this count as zero.
_SPARSE_SIZE = 100
_NEGLIGIBLE = 1e-10


class Propagator:
    """P(t) = O exp(−Gt) Oᵀ, for G (n, n) in a frame that the orthogonal O turns to the lab.

    generator: G, real. to_lab: O, by default the identity.
    `normal` says that G's eigenvectors are orthonormal, `defective` that they are of no use; P
    and its derivatives then come from SciPy's `expm`.
    Raises numpy.linalg.LinAlgError if G is not square and finite.

    >>> Propagator(np.diag([0, np.log(2)])).at(np.array([3.0]))[0].diagonal().round(6)
    array([1.   , 0.125])
    """

    def __init__(self, generator: Array, to_lab: Array | None = None) -> None:
        identity = np.eye(len(generator))
        self.generator = generator
        self.to_lab = identity if to_lab is None else to_lab
        values, vectors = np.linalg.eig(generator)
        self.eigenvalues = values.astype(complex)
        self._right = vectors.astype(complex)
        skew = np.abs(dagger(self._right) @ self._right - identity).sum(axis=0).max()
        self.normal = bool(skew < _SKEW_LIMIT)
        if not self.normal:
            # LAPACK spans a degenerate eigenspace with whatever rounding errors suggest.
            vectors = self._orthonormalised()
            residual = np.abs(generator @ vectors - vectors * values).max()
            if residual <= 2e-14 * np.abs(values).max():
                self._right, self.normal = vectors, True
        try:
            self._left = np.linalg.inv(self._right)
            self.defective = not np.abs(self._left).max() < _CONDITION_LIMIT
        except np.linalg.LinAlgError:
            self._left = np.linalg.pinv(self._right)
            self.defective = True
        self.right = self.to_lab @ self._right
        self.left = self._left @ self.to_lab.T
        # Eigenvalues come in conjugate pairs, so half of the rows give any real result.
        self._upper = self.eigenvalues.imag >= 0
        self._multiplicity = np.where(self.eigenvalues[self._upper].imag > 0, 2, 1)

    def at(self, times: Array) -> Array:
        """(M,) → (M, n, n)."""
        if self.defective:
            inner = expm(-self.generator * times[:, None, None])
            return np.asarray(self.to_lab @ inner @ self.to_lab.T)
        decay = np.exp(-np.multiply.outer(times, self.eigenvalues))
        return np.asarray(((self.right * decay[:, None, :]) @ self.left).real)

    def between(self, left: Array, right: Array, times: Array) -> Array:
        """left · P(t) · right for two vectors (n,), without forming P: (M,) → (M,)."""
        if self.defective:
            return np.asarray(left @ self.at(times) @ right)
        amplitudes = (left @ self.right) * (self.left @ right)
        return np.asarray((np.exp(-np.multiply.outer(times, self.eigenvalues)) @ amplitudes).real)

    def integrals(self, times: Array) -> Array:
        """∫₀ᵗ P(s) ds: (M,) → (M, n, n)."""
        size = len(self.generator)
        if self.defective:
            block = np.block([[-self.generator, np.eye(size)], [np.zeros((size, 2 * size))]])
            inner = expm(block * times[:, None, None])[:, :size, size:]
            return np.asarray(self.to_lab @ inner @ self.to_lab.T)
        exponents = -np.multiply.outer(times, self.eigenvalues)
        exponents[np.abs(exponents) < 1e-20] = 1e-20
        areas = times[:, None] * np.expm1(exponents) / exponents
        return np.asarray(((self.right * areas[:, None, :]) @ self.left).real)

    def derivatives(
        self, directions: Array, after: Array | None = None, before: Array | None = None
    ) -> Callable[[float], Array]:
        """A function t → dP(t)/dε for G + ε·directions[k]: (p, n, n) → (p, n, n).

        With the matrices `after` and `before` (n, n), it is that of after · P(t) · before.
        In G's eigenbasis, dPᵢⱼ = Eᵢⱼ (e^{−λᵢt} − e^{−λⱼt})/(λᵢ − λⱼ): the formula of Daleckii
        and Krein (Higham, Functions of Matrices, chapter 3).
        """
        outer = self.to_lab if after is None else after @ self.to_lab
        inner = self.to_lab.T if before is None else self.to_lab.T @ before
        if self.defective:
            return lambda time: outer @ _block_derivatives(self.generator, directions, time) @ inner
        transformed = self._in_eigenbasis(directions, self._left, self._right)
        count, half, size = transformed.shape
        left, right = self._left @ inner, outer @ self._right[:, self._upper] * self._multiplicity
        right = np.hstack([right.real, -right.imag])

        def derivative(time: float) -> Array:
            differences = self._divided_differences(np.array([time]))[0]
            result = np.empty((count, size, size))
            for part in chunks(count, size**2):
                rows = (transformed[part] * differences).reshape(-1, size) @ left
                rows = rows.reshape(-1, half, size)
                np.matmul(right, np.concatenate([rows.real, rows.imag], axis=1), out=result[part])
            return result

        return derivative

    def gradient(
        self, times: Array, weights: Array, after: Array | None = None, before: Array | None = None
    ) -> Array:
        """∂/∂G of Σₘ Σ weights[m] ⊙ P(tₘ): (M,), (..., M, n, n) → (..., n, n).

        With `after` (E, n) and `before` (n, K), it is that of after · P · before, and the weights
        are (..., M, E, K). It is the adjoint of `derivatives`: for G = V Λ V⁻¹ and the divided
        differences Dₘ, Re V⁻ᵀ (Σₘ Dₘ ⊙ Vᵀ Wₘ V⁻ᵀ) Vᵀ.
        """
        outer = self.to_lab if after is None else after @ self.to_lab
        inner = self.to_lab.T if before is None else self.to_lab.T @ before
        if self.defective and weights.ndim > 3:
            return np.array([self.gradient(times, each, after, before) for each in weights])
        if self.defective:
            parts = [
                _block_derivatives(self.generator.T, weight[None], time)[0]
                for time, weight in zip(times, outer.T @ weights @ inner.T, strict=True)
            ]
            return np.asarray(np.sum(parts, axis=0))
        left = (outer @ self._right[:, self._upper] * self._multiplicity).T
        rows = left @ _times_complex(weights, (self._left @ inner).T)
        rows = np.einsum("...mij,mij->...ij", rows, self._divided_differences(times))
        rows = rows @ self._right.T
        left = self._left[self._upper].T
        rows = np.concatenate([rows.real, rows.imag], axis=-2)
        return np.asarray(np.hstack([left.real, -left.imag]) @ rows)

    def overlaps(self, directions: Array, times: Array, weights: Array) -> Array:
        """Σₘ weights[m]² Tr(dPₖᵀ dPₗ) without forming any dP: (p, p).

        With Ẽ the directions (p, n, n) in G's eigenbasis and Dₘ the divided differences, that is
        Re Σᵢⱼ Ẽₖᵢⱼ* Ẽₗᵢⱼ Σₘ |weights[m] Dₘᵢⱼ|². It holds if G is `normal`. Otherwise it is that
        of a normal matrix near G.
        """
        right = self._right if self.normal else self._orthonormalised()
        transformed = self._in_eigenbasis(directions, dagger(right), right)
        squares = np.abs(weights[:, None, None] * self._divided_differences(times)) ** 2
        transformed *= np.sqrt(self._multiplicity[:, None] * squares.sum(axis=0))
        rows = transformed.reshape(len(transformed), -1).view(float)
        return np.asarray(rows @ rows.T)

    def _orthonormalised(self) -> Array:
        """Gram–Schmidt on real and imaginary parts, which keeps conjugate pairs conjugate."""
        lower = np.flatnonzero(self.eigenvalues.imag < 0)  # each follows its conjugate
        parts = self._right.real.copy()
        parts[:, lower] = self._right[:, lower - 1].imag
        unit, triangle = np.linalg.qr(parts)
        unit = unit * np.where(np.diag(triangle) < 0, -1, 1)
        vectors = unit.astype(complex)
        vectors[:, lower - 1] = (unit[:, lower - 1] + 1j * unit[:, lower]) / np.sqrt(2)
        vectors[:, lower] = vectors[:, lower - 1].conj()
        return np.asarray(vectors)

    def _in_eigenbasis(self, directions: Array, left: Array, right: Array) -> Array:
        """The rows of left · E · right for Im λ ≥ 0: (p, n, n) → (p, upper rows, n)."""
        count, size, _ = directions.shape
        left = left[self._upper]
        transformed = np.empty((count, len(left), size), dtype=complex)
        if size >= _SPARSE_SIZE and np.mean(np.abs(right) > _NEGLIGIBLE) < 0.1:
            from scipy.sparse import csr_array

            # A secular G is block diagonal in its frame, and so are its eigenvectors.
            rows, lines = (csr_array(x * (np.abs(x) > _NEGLIGIBLE)) for x in (left, right.T))
            for k, direction in enumerate(directions):
                transformed[k] = (lines @ (rows @ direction).T).T
            return transformed
        for part in chunks(count, size**2):
            np.matmul(left, _times_complex(directions[part], right), out=transformed[part])
        return transformed

    def _divided_differences(self, times: Array) -> Array:
        """(e^{−λᵢt} − e^{−λⱼt})/(λᵢ − λⱼ): (M,) → (M, upper rows, n).

        For close eigenvalues the quotient would lose digits. There five terms of its series,
        whose error is gap⁵/720, are exact to rounding.
        """
        exponents = -np.multiply.outer(times, self.eigenvalues)
        decay = np.exp(exponents)
        gap = exponents[:, self._upper, None] - exponents[:, None]
        close = np.abs(gap) < 5e-3
        series = decay[:, None] * (1 + gap * (1 / 2 + gap * (1 / 6 + gap * (1 / 24 + gap / 120))))
        quotient = (decay[:, self._upper, None] - decay[:, None]) / np.where(close, 1, gap)
        return np.asarray(-times[:, None, None] * np.where(close, series, quotient))


def _times_complex(real: Array, matrix: Array) -> Array:
    """A real stack (..., k) times a complex matrix (k, n), as one real product."""
    columns = np.ascontiguousarray(matrix, dtype=complex).view(float)
    product = (real.reshape(-1, len(matrix)) @ columns).view(complex)
    return np.asarray(product.reshape(*real.shape[:-1], -1))


def _block_derivatives(generator: Array, directions: Array, time: float) -> Array:
    """The top right block of exp(−t [[G, E], [0, G]]), which needs no eigenvectors."""
    size = len(generator)
    block = np.kron(np.eye(2), -time * generator)
    result = np.empty_like(directions)
    for k, direction in enumerate(directions):
        scale = np.abs(direction).max() or 1.0  # or a large E would set expm's step
        block[:size, size:] = -direction / scale
        result[k] = scale * time * expm(block)[:size, size:]
    return result
