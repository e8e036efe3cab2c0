"""What the fit of the states has found of the spectrometer."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from acquisition.gates.fit import StateFit
from nmrqpt import Estimate
from nmrqpt.arrays import Array

# An RF inhomogeneity whose error bar is wider than this says nothing that a user did not know.
_KNOWN_SPREAD = 0.02


@dataclass(frozen=True)
class Calibration:
    """One observed nucleus, during the reference. b1_spread: rms, relative to the mean."""

    gain: Estimate
    phase_deg: Estimate
    time_offset_s: Estimate
    flip_scale: Estimate
    b1_spread: Estimate

    @classmethod
    def of(cls, fit: StateFit, nucleus: str) -> Self:
        """A value counts as determined if the data have at least halved its prior σ."""
        readouts, receiver, split = fit.model.readouts, fit.model.receiver, fit.model.split
        index, units = fit.model.fids.nuclei.index(nucleus), np.eye(len(fit.point))
        priors = np.append(readouts.prior[1], receiver.prior[0])

        def estimate(weights: Array) -> Estimate:
            sigma = float(np.sqrt(weights @ fit.covariance @ weights))
            known = bool(sigma < np.linalg.norm(weights * priors) / 2)
            return Estimate(float(weights @ fit.point), sigma, determined=known)

        exponents = receiver.exponents[0][0, index].mean(axis=0)
        exponents = np.pad(exponents, (split, len(units) - split - len(exponents)))
        size, angle = estimate(exponents.real), estimate(exponents.imag)
        gain = receiver.gains[index] * np.exp(size.value + 1j * angle.value)
        variance = estimate(np.pad(readouts.b1_variance(nucleus), (0, len(units) - split)))
        spread = max(variance.value, 0) ** 0.5
        # The linear error bar for a large variance, which stays finite at zero.
        sigma = (spread**2 + variance.sigma) ** 0.5 - spread
        return cls(
            Estimate(float(abs(gain)), float(abs(gain)) * size.sigma),
            Estimate(float(np.angle(gain)), angle.sigma).scaled(180 / np.pi),
            estimate(units[split + receiver.times.start + index]),
            estimate(units[readouts.system.channels.index(nucleus)]),
            Estimate(spread, sigma, determined=sigma < _KNOWN_SPREAD),
        )
