"""The line model: damped sinusoids under one common envelope."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from nmrqpt.arrays import Array


@dataclass(frozen=True, eq=False)
class LineShape:
    """Line l is exp((2πi fₗ − Γₗ)t) E(t). The first `own` lines are the spins', the rest foreign.

    E(t) = 1 + u² Σ cⱼ Tⱼ(2u − 1) with u = min(t/envelope_s, 1) is the Fourier transform of the
    field's distribution. It has no slope at t = 0, so fₗ is a line's centre of gravity.
    """

    frequencies_hz: Array
    rates_per_s: Array
    own: int
    coefficients: Array
    envelope_s: float

    def polynomials(self, times_s: Array) -> Array:
        """∂E/∂cⱼ: (order, N)."""
        u = np.minimum(times_s / self.envelope_s, 1)
        order = len(self.coefficients)
        return np.asarray(u**2 * chebvander(2 * u - 1, order).T[:order])

    def envelope(self, times_s: Array) -> Array:
        """E(t): (N,)."""
        terms = self.polynomials(times_s)
        return np.asarray(
            1 + self.coefficients.real @ terms + 1j * (self.coefficients.imag @ terms)
        )

    def sinusoids(self, times_s: Array) -> Array:
        """The lines without the envelope: (lines, N)."""
        exponents = 2j * np.pi * self.frequencies_hz - self.rates_per_s
        # The times are evenly spaced, so two short tables replace a long, slow exponential.
        coarse = np.exp(np.outer(exponents, times_s[::64]))
        fine = np.exp(np.outer(exponents, times_s[:64] - times_s[0]))
        products = coarse[:, :, None] * fine[:, None, :]
        return np.asarray(products.reshape(len(exponents), -1)[:, : len(times_s)])

    def signals(self, times_s: Array) -> Array:
        """The FID of each line at unit amplitude: (lines, N)."""
        return np.asarray(self.sinusoids(times_s) * self.envelope(times_s))

    @property
    def width_hz(self) -> float:
        """The rough width of our lines, envelope included, from their 1/e time."""
        rate = float(np.median(self.rates_per_s[: self.own]))
        times_s = np.linspace(0, self.envelope_s, 200)[1:]
        decay = -np.log(np.maximum(np.abs(self.envelope(times_s)), 1e-9)) + rate * times_s
        reached = min(int(np.sum(np.maximum.accumulate(decay) < 1)), len(times_s) - 1)
        return float(max(decay[reached], 0) / times_s[reached] / np.pi)


def solve_amplitudes(basis: Array, spectra: Array) -> Array:
    """Least squares for lines (lines, B) in rows (rows, B): (rows, lines).

    A faint ridge shares the signal between lines that coincide.
    """
    gram = basis @ basis.conj().T
    gram = gram + 1e-9 * max(np.abs(gram).max(), 1e-200) * np.eye(len(gram))
    return np.asarray(np.linalg.solve(gram.T, basis.conj() @ spectra.T).T)
