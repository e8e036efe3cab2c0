"""From states and pulse sequences to FIDs, with the faults of a real instrument."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import i0

from acquisition.bruker.writer import Storage
from acquisition.physics.dynamics import Dynamics
from acquisition.physics.sequence import Steps
from acquisition.physics.spins import GYROMAGNETIC_MHZ_PER_T, sign_of, spin_operator
from acquisition.simulator.sample import Sample
from nmrqpt.arrays import Array
from nmrqpt.bases import coefficients

_OVERSAMPLING = 4
_FIELD_POINTS = 31
_RF_POINTS = 3


@dataclass(frozen=True)
class Spectrometer:
    """A console and its magnet. The defaults are a good one.

    carriers_ppm: by nucleus. noise: σ of one scan's points, where a line of equilibrium is ½.
    jitter: the rms of each FID's relative size, and of its phase in radians.
    b0_sigma_hz, b0_skew: the field's distribution as protons feel it. b1_sigma: the pulses'.
    drift_deg: of the receiver's phase over the whole run. clip: the largest value of one scan.
    solvent: what acqus is to say.
    """

    carriers_ppm: Mapping[str, float] = field(default_factory=lambda: {"1H": 7.33, "13C": 78.0})
    proton_mhz: float = 300.13
    sweep_hz: float = 600.0
    points: int = 1500
    group_delay: float = 67.984375
    storage: Storage = field(default_factory=Storage)
    scans: int = 2
    recycle_s: float = 40.0
    echo_delay_s: float = 50e-6
    noise: float = 0.03
    jitter: float = 0.0
    phase_deg: float = 37.0
    time_offset_s: float = 10e-6
    sense: int = -1
    flip_scale: float = 1.0
    b1_sigma: float = 0.0
    b0_sigma_hz: float = 0.0
    b0_skew: float = 0.0
    drift_deg: float = 0.0
    constant_offset: float = 0.0
    clip: float = np.inf
    solvent: str = "Acetone"

    def base_mhz(self, nucleus: str) -> float:
        """BF1."""
        ratio = GYROMAGNETIC_MHZ_PER_T[nucleus] / GYROMAGNETIC_MHZ_PER_T["1H"]
        return round(self.proton_mhz * abs(ratio), 6)

    def acquire(
        self,
        sample: Sample,
        nucleus: str,
        rows: Sequence[tuple[Array, Steps]],
        scans: int,
        progress: Array,
        rng: np.random.Generator,
    ) -> Array:
        """The mean of `scans` scans for each (state, sequence): (rows, points).

        `progress` (rows,) is how far the run has got, from 0 to 1.
        """
        system = sample.system
        # I₊, or I₋ for a negative γ: either way, higher ppm is a positive frequency.
        raising = sum(
            spin_operator(len(system), "X", k)
            + 1j * sign_of(nucleus) * spin_operator(len(system), "Y", k)
            for k in system.spins_of(nucleus)
        )
        observed = coefficients(np.asarray(raising))
        unit = abs(system.relative_gammas[system.spins_of(nucleus)[0]]) * 2 ** (1 - len(system) / 2)
        fids = np.zeros((len(rows), self.points), dtype=complex)
        foreign = np.zeros((len(sample.impurities), self.points), dtype=complex)
        for weight, shift_hz, dynamics in self._isochromats(sample):
            states = np.array([dynamics.evolve(steps, state) for state, steps in rows])
            rates, modes = np.linalg.eig(dynamics.generator[1:, 1:])
            seen = observed[1:] @ modes
            bright = np.abs(seen) > 1e-10
            amplitudes = np.linalg.solve(modes, (states - system.equilibrium)[:, 1:].T).T * seen
            fids += weight / unit * amplitudes[:, bright] @ self._filtered(-rates[bright])
            exponents = [
                2j * np.pi * (i.offset_hz + shift_hz) - i.rate_per_s for i in sample.impurities
            ]
            foreign += weight * self._filtered(np.array(exponents))
        for impurity, signal in zip(sample.impurities, foreign, strict=True):
            fids += np.outer(
                impurity.size * (1 + _normal(rng, impurity.variation, len(rows))), signal
            )

        phases = np.radians(self.phase_deg + self.drift_deg * progress)
        fids *= np.exp(1j * phases + _normal(rng, self.jitter, len(rows)))[:, None]
        fids += self.constant_offset + _normal(rng, self.noise / np.sqrt(scans), *fids.shape)
        return np.asarray(np.clip(fids.view(float), -self.clip, self.clip).view(complex))

    def _isochromats(self, sample: Sample) -> Iterator[tuple[float, float, Dynamics]]:
        """The parts of the sample: each one's weight, field offset and dynamics."""
        system = sample.system
        places = np.linspace(-4, 4, _FIELD_POINTS) if self.b0_sigma_hz else np.zeros(1)
        weights = np.exp(-(places**2) / 2) / np.exp(-(places**2) / 2).sum()
        shifts_hz = self.b0_sigma_hz * (places + self.b0_skew * (places**2 - 1))
        scales, shares = hermegauss(_RF_POINTS if self.b1_sigma else 1)
        felt = np.zeros(len(system.values_hz))
        felt[: len(system)] = [self.base_mhz(n) / self.proton_mhz for n in system.nuclei]
        senses = dict.fromkeys(system.channels, self.sense)
        for weight, shift_hz in zip(weights, shifts_hz, strict=True):
            shifted = system.with_values(system.values_hz + shift_hz * felt)
            for scale, share in zip(scales, shares / shares.sum(), strict=True):
                flips = dict.fromkeys(senses, self.flip_scale * (1 + self.b1_sigma * scale))
                yield weight * share, shift_hz, Dynamics(shifted, sample.relaxation, flips, senses)

    def _filtered(self, exponents: Array) -> Array:
        """exp(λt) from t = 0 on, through a low-pass FIR filter with our group delay."""
        delay = self.group_delay
        clock = np.arange(self.points) - delay
        signals = np.exp(
            np.outer(exponents, np.maximum(clock, 0) / self.sweep_hz + self.time_offset_s)
        )
        # Once the step at t = 0 has passed through it, the filter leaves our lines as they are.
        ringing = min(int(2 * delay), self.points)
        if ringing:
            fine = (np.arange(_OVERSAMPLING * ringing) + 0.5) / _OVERSAMPLING
            lag = clock[:ringing, None] - fine
            taper = i0(10 * np.sqrt(np.maximum(1 - (lag / delay) ** 2, 0))) / i0(10)
            kernel = np.sinc(lag) * taper * (np.abs(lag) < delay) / _OVERSAMPLING
            analogue = np.exp(np.outer(exponents, fine / self.sweep_hz + self.time_offset_s))
            signals[:, :ringing] = analogue @ kernel.T
        return np.asarray(signals)


def _normal(rng: np.random.Generator, sigma: float, *shape: int) -> Array:
    """Complex noise whose real and imaginary parts each have this σ."""
    return np.asarray(sigma * (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)))
