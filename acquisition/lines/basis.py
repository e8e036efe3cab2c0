"""Our lines, and the ways in which their shape may change from row to row, as vectors."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from acquisition.lines.band import Band
from acquisition.lines.shape import LineShape, solve_amplitudes
from acquisition.physics.wander import wander_covariance
from nmrqpt.arrays import Array

# Through so many nodes, a polynomial follows a phase that changes by several radians.
_NODES = 12
# The principal components of the lock's wander that are fitted in each FID. Empirical.
_WANDER_TERMS = 7
# The kind of those terms. All others are steady changes of frequency.
WANDER = 1
# The most changes of shape that a line gets. Empirical.
_MOST_CHANGE_TERMS = 10
# The ends of the coil can lie this far off, even if most of the line is narrow.
_LEAST_SPREAD_HZ = 0.35
# A foreign line of this share of ours may change in shape by more than our noise.
_STRONG_FOREIGN = 0.1
# A multiplet has dephased if its parts add up to less than this share of their sizes. Empirical.
_LEAST_IN_PHASE = 0.3
# Noise power is exponential, so capping it at 8 times its mean lowers that by e⁻⁸, or 0.03 %.
_POWER_CAP = 8
# Where lines overlap, this keeps their changes apart without amplifying the noise over 25 times.
_RIDGE = 0.01


@dataclass(frozen=True, eq=False)
class LineBasis:
    """Vectors on D orthonormal `axes` (B, D) of the band, all orthogonal to the foreign lines.

    lines: (L, D), our lines. pieces: (L, nodes, D), each times the polynomial that is 1 at one
        node in time and 0 at the others.
    phase_terms: (F, L, nodes), the phases by which drift and wander may turn the lines. Terms of
        one of the `phase_kinds` (F,) have one variance. span_s: the time of the last node.
    change_terms: (L, K, D), changes of shape that vanish at t = 0, the smoothest first. They are
        orthonormal once the lines are projected out.
    change_probes: (L, K, D), whose products with a residual estimate the amount of each change.
    change_noise: (K, K), the covariance of those estimates for unit noise.
    spare: (B,) the share of each Fourier component's noise that no line or change absorbs.
    foreign: (B, ·) orthonormal, the foreign lines and their changes.
    """

    axes: Array
    lines: Array
    pieces: Array
    phase_terms: Array
    phase_kinds: Array
    span_s: float
    change_terms: Array
    change_probes: Array
    change_noise: Array
    spare: Array
    foreign: Array

    @classmethod
    def of(cls, shape: LineShape, mixing: Array, owners: Array, band: Band, spectra: Array) -> Self:
        """For the lines that `mixing` (lines, components) makes of the fitted components.

        owners: (L,) the spin of each of our lines. spectra: (rows, B), to judge foreign lines.
        """
        times_s, own = band.times_s, shape.own
        span_s = min(float(times_s[-1]), 6 / max(np.pi * shape.width_hz, 1e-9))
        nodes_s = span_s * (1 - np.cos(np.linspace(0, np.pi, _NODES))) / 2
        signals = mixing @ shape.signals(times_s)
        lines = band.transform(signals)
        sizes = np.linalg.norm(solve_amplitudes(lines, spectra), axis=0)
        near = np.abs(
            np.abs(mixing[own:]) @ shape.frequencies_hz - shape.frequencies_hz[:own, None]
        )
        strong = signals[own:][
            (sizes[own:] > _STRONG_FOREIGN * sizes[:own].mean())
            & (near.min(axis=0) > 3 * max(shape.width_hz, band.resolution_hz))
        ]
        moving = band.transform(np.vstack([strong * times_s, strong * times_s**2]))
        foreign = np.linalg.qr(np.vstack([lines[own:], moving]).T).Q

        # A change must fade, even where the envelope has made up for a rate that does not.
        # And in an uneven field, a part of the tube outlasts the whole line.
        fastest = 2 / span_s if len(shape.coefficients) else np.inf
        rates = np.clip(shape.rates_per_s, 1 / span_s, fastest)
        fading = np.exp(-np.outer(rates - shape.rates_per_s, times_s))
        carriers = mixing[:own] @ (shape.sinusoids(times_s) * fading)
        # At least half of the band must stay free to show the noise.
        count = int(np.clip(len(band.bins) // (2 * own) - 1, 1, _MOST_CHANGE_TERMS))
        # A multiplet that fades before its FID has settled shows nothing of its shape near
        # t = 0. Only its phase is followed.
        early = times_s < times_s[0] + span_s / 24
        whole = np.abs(mixing[:own]) @ np.abs(shape.signals(times_s[early]))
        if np.mean(np.abs(signals[:own, early]) / whole) < _LEAST_IN_PHASE:
            count = 0
        smooth = _smooth_changes(times_s, span_s, max(shape.width_hz, _LEAST_SPREAD_HZ), count)
        cardinal = _cardinal_polynomials(nodes_s, np.minimum(times_s, span_s))
        parts = [
            lines[:own, None],
            np.array([band.transform(carrier * smooth) for carrier in carriers]),
            np.array([band.transform(signal * cardinal) for signal in signals[:own]]),
        ]
        stack = np.concatenate([part.reshape(-1, len(band.bins)) for part in parts])
        axes, vectors = np.linalg.qr(np.hstack([foreign, stack.T]))
        axes, vectors = axes[:, foreign.shape[1] :], vectors[foreign.shape[1] :, foreign.shape[1] :]
        ours, changes, pieces = (
            part.reshape(own, len(part) // own, len(vectors))
            for part in np.split(vectors.T, [own, own + own * len(smooth)])
        )
        absorbing = np.hstack([band.baseline, foreign, axes[:, : own + own * len(smooth)]])
        return cls(
            axes,
            ours[:, 0],
            pieces,
            *_phase_terms(nodes_s, owners),
            span_s,
            *_change_terms(changes, own),
            1 - np.sum(np.abs(absorbing) ** 2, axis=1),
            foreign,
        )

    def noise(self, spectra: Array) -> Array:
        """(rows,) σ of each real number of the rows (rows, B), from what no line explains."""
        fitted = len(self.lines) + self.change_terms[..., 0].size
        span = np.hstack([self.foreign, self.axes[:, :fitted]])
        inside = spectra @ span.conj()
        # Near the lines, the fit has taken most of the noise with it.
        free = self.spare >= min(0.5, np.median(self.spare))
        power = np.abs(spectra - inside @ span.T)[:, free] ** 2 / np.maximum(self.spare[free], 0.05)
        # The mean is the better estimate, unless something unmodelled stands out of the noise.
        typical = np.median(power, axis=1, keepdims=True) / np.log(2)
        variance = np.minimum(power, _POWER_CAP * typical).mean(axis=1) / 2
        return np.asarray(np.maximum(np.sqrt(variance), 1e-7 * np.abs(inside).max()))


def _cardinal_polynomials(nodes_s: Array, times_s: Array) -> Array:
    """(nodes, N): Lagrange's polynomials."""
    at_nodes, at_times = (
        np.polynomial.chebyshev.chebvander(2 * t / nodes_s[-1] - 1, len(nodes_s) - 1)
        for t in (nodes_s, times_s)
    )
    return np.linalg.solve(at_nodes.T, at_times.T)


def _smooth_changes(times_s: Array, span_s: float, spread_hz: float, count: int) -> Array:
    """(≤ count, N) the principal components of exp(2πi f t) − 1, for f normal with this spread.

    That is how a line changes if the part of the sample at f gains weight.
    """
    places = np.linspace(-3, 3, 31)
    turning = 2j * np.pi * spread_hz * places[:, None]
    shares = np.exp(-(places[:, None] ** 2) / 4)
    coarse_s = np.linspace(0, span_s, 60)
    mixtures, sizes, _ = np.linalg.svd(
        shares * np.expm1(turning * coarse_s) * np.exp(-2 * coarse_s / span_s)
    )
    kept = mixtures[:, : min(count, int(np.sum(sizes > 1e-3 * sizes[0])))]
    return np.asarray(kept.conj().T @ (shares * np.expm1(turning * np.minimum(times_s, span_s))))


def _phase_terms(nodes_s: Array, owners: Array) -> tuple[Array, Array]:
    """`phase_terms` and `phase_kinds`: the field's drift, its wander, and each spin's drift."""
    ramp = nodes_s / nodes_s[-1]
    variances, modes = np.linalg.eigh(wander_covariance(ramp, 0.25))
    wander = (modes * np.sqrt(np.maximum(variances, 0))).T[::-1][:_WANDER_TERMS]
    common = np.vstack([ramp, wander / np.linalg.norm(wander[:, -1])])
    spins = np.unique(owners) if len(set(owners)) > 1 else owners[:0]
    terms = [
        np.broadcast_to(common[:, None], (len(common), len(owners), len(ramp))),
        (owners == spins[:, None])[:, :, None] * ramp,
    ]
    return np.concatenate(terms), np.array(
        [0, *[WANDER] * len(wander), *(2 + np.arange(len(spins)))]
    )


def _change_terms(changes: Array, own: int) -> tuple[Array, Array, Array]:
    """`change_terms`, `change_probes` and `change_noise`. The first `own` axes span the lines."""
    outside = changes.copy()
    outside[..., :own] = 0
    units, roots = np.linalg.qr(outside.swapaxes(1, 2))
    signs = np.exp(1j * np.angle(np.diagonal(roots, axis1=1, axis2=2)))
    terms = np.linalg.pinv((roots / signs[:, :, None]).swapaxes(1, 2)) @ changes
    flat = (units * signs[:, None]).swapaxes(1, 2).reshape(-1, changes.shape[-1])
    overlap = flat @ flat.conj().T
    probes = (1 + _RIDGE) * np.linalg.solve(overlap + _RIDGE * np.eye(len(flat)), flat)
    probes = probes.reshape(changes.shape)
    return terms, probes, np.mean(probes.conj() @ probes.swapaxes(1, 2), axis=0)
