"""From the fitted amplitudes to the molecule: distances, anisotropies and correlated fields."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from acquisition.mechanisms.fit import DETECTION_SIGMAS, Known, Solution
from acquisition.mechanisms.shares import LARGEST_SHARE_SIGMA, longitudinal_weights
from acquisition.physics.redfield import dipolar_rad_s, larmor_rad_s
from acquisition.physics.spins import SpinSystem, spin_pauli
from acquisition.physics.tumbling import Model, Term
from acquisition.results.mechanisms import Dipolar, ShiftAnisotropy
from nmrqpt import SIGNIFICANT_SIGMAS, Estimate, Fit
from nmrqpt.arrays import Array

# A correlation spans −1 to 1, twice the range of a share.
_LARGEST_CORRELATION_SIGMA = 2 * LARGEST_SHARE_SIGMA


@dataclass(frozen=True, eq=False)
class FittedMolecule:
    """A solution, with what is needed to put it into a chemist's units."""

    fit: Fit
    system: SpinSystem
    mhz: float
    model: Model
    known: Known
    solution: Solution

    @property
    def pairs(self) -> dict[str, tuple[int, int]]:
        """Each pair of spins by its name."""
        names = self.system.names
        return {f"{names[a]}-{names[b]}": (a, b) for a, b in combinations(range(len(names)), 2)}

    def is_detected(self, term: int) -> bool:
        """Whether an amplitude that cannot be negative is clearly above zero."""
        amplitude = self.solution.estimate(lambda a, _: a[term])
        return amplitude.value > DETECTION_SIGMAS * amplitude.sigma

    def cross_relaxation(self, pair: tuple[int, int], axis: str = "Z") -> Estimate:
        """The measured R[Zₐ, Z_b] or R[Xₐ, X_b], in 1/s."""
        return self.fit.rate(*(spin_pauli(len(self.system), axis, spin) for spin in pair))

    def cross_relaxes(self, pair: tuple[int, int]) -> bool:
        """Whether R itself shows an NOE or an ROE, which only a dipolar coupling gives."""
        like = self.system.nuclei[pair[0]] == self.system.nuclei[pair[1]]
        rates = [self.cross_relaxation(pair, axis) for axis in ("ZX" if like else "Z")]
        return any(r.determined and abs(r.value) > SIGNIFICANT_SIGMAS * r.sigma for r in rates)

    def is_dipolar(self, pair: tuple[int, int]) -> bool:
        """Whether the model finds the pair's coupling, and cross-relaxation confirms it.

        Without that, any other process on two spins could pass for tumbling at ωτ ≈ 1.12, where
        the NOE changes sign.
        """
        # Where τ is loose, so is b²τ, although the coupling's part of 1/T1 may be well known.
        rate = self._dipolar_rate(pair)
        found = rate.value > DETECTION_SIGMAS * rate.sigma
        found = found or self.is_detected(self.model.own("dipolar", pair))
        return found and self.cross_relaxes(pair)

    def _dipolar_rate(self, pair: tuple[int, int]) -> Estimate:
        """The coupling's part of the first spin's 1/T1."""
        term = self.model.own("dipolar", pair)
        rate = self.model.along(longitudinal_weights(self.fit, len(self.system), pair[0])[None])
        return self.solution.estimate(lambda a, time_s: a[term] * rate.at(time_s)[term, 0])

    @property
    def correlation_time(self) -> Estimate | None:
        """τ in s, if it is given or fixed."""
        fixed = self.solution.time_is_fixed and any(map(self.is_dipolar, self.pairs.values()))
        if self.known.correlation_time_s is None and not fixed:
            return None
        return self.solution.estimate(lambda _, time_s: time_s)

    def dipolar(self, pair: tuple[int, int]) -> Dipolar:
        """From the amplitude b²τ, with b = b(1 Å)/r³."""
        term, estimate = self.model.own("dipolar", pair), self.solution.estimate
        weights = longitudinal_weights(self.fit, len(self.system), pair[0])
        rate = self._dipolar_rate(pair)
        fixed = rate.sigma < LARGEST_SHARE_SIGMA * weights @ self.fit.matrix.ravel()
        unit = dipolar_rad_s(self.system.nuclei[pair[0]], self.system.nuclei[pair[1]], 1.0) ** 2
        detected, given = self.is_dipolar(pair), term in self.known.couplings_squared
        distance = None
        if given:
            distance = Estimate(round((unit / self.known.couplings_squared[term]) ** (1 / 6), 9), 0)
        elif detected and self.correlation_time is not None:
            distance = estimate(lambda a, time_s: (unit * time_s / a[term]) ** (1 / 6))
        return Dipolar(
            rate_per_s=rate if fixed else None,
            distance_angstrom=distance,
            tau_over_r6_s_per_angstrom6=estimate(lambda a, _: a[term] / unit) if detected else None,
            distance_given=given,
        )

    def shift_anisotropy(self, spin: int) -> ShiftAnisotropy | None:
        """From the cross-correlation with the coupling that shows most of it, if any does.

        With x = b D P₂ τ and a = b²τ, x²/a is (D P₂)² τ. That is a lower bound of D²τ, whose
        part of 1/T1 is 2/15 D² J(ω).
        """
        larmor, found = abs(larmor_rad_s(self.system.nuclei, self.mhz)[spin]), []
        for pair in self.pairs.values():
            cross = self.model.terms.index(Term("anisotropy", pair, (spin,)))
            if shown := self._anisotropy(cross, self.model.own("dipolar", pair), larmor):
                found.append(shown)
        return max(found, key=lambda shown: shown.least_rate_per_s.value, default=None)

    def _anisotropy(self, cross: int, own: int, larmor: float) -> ShiftAnisotropy | None:
        estimate = self.solution.estimate
        size = estimate(lambda a, _: abs(a[cross]))
        if not self.is_detected(own) or size.value <= DETECTION_SIGMAS * size.sigma:
            return None

        def rate(a: Array, time_s: float) -> float:
            return float(2 / 15 * a[cross] ** 2 / a[own] / (1 + (larmor * time_s) ** 2))

        def ppm(a: Array, time_s: float) -> float:
            return float(1e6 * abs(a[cross]) / np.sqrt(a[own] * time_s) / larmor)

        timed = self.correlation_time is not None
        return ShiftAnisotropy(
            least_rate_per_s=estimate(rate), least_ppm=estimate(ppm) if timed else None
        )

    def field_correlation(self, pair: tuple[int, int]) -> Estimate | None:
        """The correlation coefficient of two like spins' transverse fields, if both have any."""
        shared = Term("fields", pair[:1], pair[1:])
        first, second = (self.model.own("fields", (spin,)) for spin in pair)
        if shared not in self.model.terms or not all(map(self.is_detected, (first, second))):
            return None
        both = self.model.terms.index(shared)
        found = self.solution.estimate(lambda a, _: a[both] / np.sqrt(a[first] * a[second]))
        return found if found.sigma < _LARGEST_CORRELATION_SIGMA else None
