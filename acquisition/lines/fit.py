"""Frequencies, widths and envelope by variable projection, for a given set of lines."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from acquisition.common.least_squares import Expansion, descend
from acquisition.lines.band import Band
from acquisition.lines.shape import LineShape, solve_amplitudes
from acquisition.physics.spins import SpinSystem
from nmrqpt.arrays import Array

# A fit has stalled if it ends with this share of its misfit still to be gained. Less than that is
# the slow creep of a width against the envelope, which moves no amplitude.
_STALLED_SHARE = 0.2
# The σ of priors that only keep the fit finite where the data say nothing; any wide value would do.
# They are for a foreign line's frequency, in resolutions; for a decay rate, in units of our lines'
# own; and for an envelope coefficient.
_FREQUENCY_SIGMA, _RATE_SIGMA, _ENVELOPE_SIGMA = 10, 100, 10


@dataclass(frozen=True, eq=False)
class LineFit:
    """`covariance_hz2` is that of `system.values_hz`. `residuals` (C, B) are in units of σ."""

    system: SpinSystem
    covariance_hz2: Array
    shape: LineShape
    cost: float
    residuals: Array
    stalled: bool = False


@dataclass(frozen=True, eq=False)
class LineProblem:
    """C spectra (C, B) with unit noise, in which our lines have the frequencies of one H.

    visible: which of `system.lines(nucleus)` are modelled.
    prior, prior_covariance_hz2: what is known of the offsets and couplings beforehand.
    shoulder_hz: a maximum this near to one of our lines is part of its shape.
    known: how many of the first lines must stay, since they are known as parts of multiplets.
    """

    band: Band
    spectra: Array
    nucleus: str
    visible: Array
    prior: SpinSystem
    prior_covariance_hz2: Array
    shoulder_hz: float
    known: int

    def fit(self, system: SpinSystem, shape: LineShape, iterations: int = 20) -> LineFit:
        """The best fit near this start, with its number of envelope terms.

        A foreign line that has nothing of its own to describe, such as another's shoulder, may
        stray onto one of ours and take its signal. It is left out.
        """
        found = self._nearest(system, shape, iterations)
        ours, foreign = np.split(found.shape.frequencies_hz, [shape.own])
        strayed = (np.abs(foreign - shape.frequencies_hz[shape.own :]) > self.shoulder_hz) & (
            np.abs(foreign[:, None] - ours).min(axis=1) < self.shoulder_hz
        )
        kept = np.append(np.ones(shape.own, dtype=bool), ~strayed)
        kept[: self.known] = True
        if kept.all():
            return found
        fewer = replace(
            shape, frequencies_hz=shape.frequencies_hz[kept], rates_per_s=shape.rates_per_s[kept]
        )
        return self.fit(system, fewer, iterations)

    def _nearest(self, system: SpinSystem, shape: LineShape, iterations: int) -> LineFit:
        own, count, order = shape.own, len(shape.rates_per_s), len(shape.coefficients)
        parts = [
            system.values_hz,
            shape.frequencies_hz[own:],
            shape.rates_per_s,
            shape.coefficients.real,
            shape.coefficients.imag,
        ]
        cuts = np.cumsum([len(part) for part in parts])[:-1]
        centre = np.concatenate([self.prior.values_hz, *parts[1:3], np.zeros(2 * order)])
        # Our lines' decay rates may differ from their mean by about the rate itself, at one σ.
        # That fixes the width of a faint line, and leaves a strong one to its data.
        spread = np.pi * max(shape.width_hz, self.band.resolution_hz / 3)
        precision = block_diag(
            np.linalg.inv(self.prior_covariance_hz2),
            np.eye(count - own) / (_FREQUENCY_SIGMA * self.band.resolution_hz + spread) ** 2,
            (np.eye(own) - 1 / own) / spread**2 + np.eye(own) / (_RATE_SIGMA * spread) ** 2,
            np.eye(count - own) / (_RATE_SIGMA * spread) ** 2,
            np.eye(2 * order) / _ENVELOPE_SIGMA**2,
        )
        centre[cuts[1] : cuts[1] + own] = shape.rates_per_s[:own].mean()

        def unpack(point: Array) -> tuple[SpinSystem, LineShape, Array]:
            values, foreign, rates, real, imaginary = np.split(point, cuts)
            moved = system.with_values(values)
            lines = moved.lines(self.nucleus)
            trial = replace(
                shape,
                frequencies_hz=np.concatenate([lines.frequencies_hz[self.visible], foreign]),
                rates_per_s=np.maximum(rates, -2 * self.band.resolution_hz),
                coefficients=real + 1j * imaginary,
            )
            return moved, trial, lines.gradient[self.visible]

        def expand(point: Array) -> Expansion:
            _, trial, gradient = unpack(point)
            basis, amplitudes, residuals = self._solve(trial)
            pull = precision @ (point - centre)

            def linearise() -> tuple[Array, Array]:
                jacobian = self._jacobian(trial, gradient, basis, amplitudes)
                curvature = (jacobian.conj() @ jacobian.T).real + precision
                return curvature, (jacobian.conj() @ residuals.ravel()).real - pull

            return float(np.vdot(residuals, residuals).real + pull @ (point - centre)), linearise

        point, covariance, cost, promised = descend(expand, np.concatenate(parts), iterations)
        system, shape, _ = unpack(point)
        residuals, known = self._solve(shape)[2], covariance[: cuts[0], : cuts[0]]
        return LineFit(system, known, shape, cost, residuals, promised > _STALLED_SHARE * cost)

    def _solve(self, shape: LineShape) -> tuple[Array, Array, Array]:
        """The lines' spectra (lines, B), their best amplitudes (C, lines), and the residuals."""
        basis = self.band.transform(shape.signals(self.band.times_s))
        amplitudes = solve_amplitudes(basis, self.spectra)
        return basis, amplitudes, self.spectra - amplitudes @ basis

    def _jacobian(
        self, shape: LineShape, gradient: Array, basis: Array, amplitudes: Array
    ) -> Array:
        """(parameters, C·B), less what a change of the amplitudes would absorb."""
        times_s = self.band.times_s

        def outside(signals: Array) -> Array:
            spectra = self.band.transform(signals)
            return np.asarray(spectra - solve_amplitudes(basis, spectra) @ basis)

        sinusoids = shape.sinusoids(times_s)
        slopes = outside(sinusoids * (shape.envelope(times_s) * times_s))
        by_line = (amplitudes.T[:, :, None] * slopes[:, None, :]).reshape(len(basis), -1)
        by_term = np.array(
            [amplitudes @ outside(sinusoids * term) for term in shape.polynomials(times_s)]
        ).reshape(-1, by_line.shape[1])
        by_frequency = 2j * np.pi * by_line
        return np.vstack(
            [
                gradient.T @ by_frequency[: shape.own],
                by_frequency[shape.own :],
                -by_line,
                by_term,
                1j * by_term,
            ]
        )
