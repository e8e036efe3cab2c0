"""The error bars that the analysis will give, from its own fit to noise-free rough data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from acquisition.generator.fit import FREQUENCY_FLOOR_HZ
from acquisition.generator.high_field import with_liquid_bounds
from acquisition.physics.sequence import Dynamics, Pulse
from acquisition.plan.request import Request, rounded
from nmrqpt.arrays import Array
from nmrqpt.bases import coefficients, coherence_mask, pauli_names
from nmrqpt.data.states import StateData
from nmrqpt.fit import fit_structure, resolution
from nmrqpt.fitting.gauss_newton import Expansion
from nmrqpt.fitting.selection import fit_secular
from nmrqpt.inference.uncertainty import Estimate
from nmrqpt.inference.verdict import conclude
from nmrqpt.model.generator import Generator, Setting
from nmrqpt.model.prior import RangePrior

# How far the analysis trusts the reference's size.
_REFERENCE_SIGMA = 0.007
_NAMES = pauli_names(2)
_Z1, _Z2 = _NAMES.index("ZI"), _NAMES.index("IZ")
_COHERENCES = np.flatnonzero(coherence_mask(2, 0))


@dataclass(frozen=True)
class Forecast:
    """The rough values with their expected error bars. The model treats both spins alike."""

    t1_s: Estimate
    t2_s: Estimate
    cross_per_s: Estimate


@dataclass(frozen=True, eq=False)
class Forecaster:
    """inputs: (K, 15) prepared states. design: (R, 8, 15), in units of one line's amplitude."""

    request: Request
    inputs: Array
    design: Array
    reference_scans: int

    def forecast(self, delays_s: Sequence[float]) -> Forecast:
        """The error bars, with the range of what the data leave undetermined."""
        data, generator = self._experiment(delays_s)
        fit = conclude(*fit_structure(data, fit_secular(data, generator), "secular"))
        modes = with_liquid_bounds(fit, self.request.system, move=True).modes
        r1, r2, cross = _rates(modes.relaxation)

        def estimate(value: float, changes: Array) -> Estimate:
            sigma, sigma_range = modes.spread(changes)
            return Estimate(value, float(sigma), float(sigma_range))

        t1_s, t2_s = self.request.t1_s, self.request.t2_s
        return Forecast(
            estimate(t1_s, r1 * t1_s**2), estimate(t2_s, r2 * t2_s**2), estimate(0, cross)
        )

    def _cost(self, delays_s: Sequence[float]) -> float:
        """The relative variances that noise gives T1 and T2, times the magnet time."""
        data, generator = self._experiment(delays_s)
        curvature, _ = Expansion.at(data, generator, RangePrior(generator)).system(1.0)
        turn, request = generator.to_lab, self.request
        r1, r2, _ = _rates(turn @ generator.directions(coherent=False) @ turn.T)
        slopes = np.array([r1 * request.t1_s, r2 * request.t2_s])
        variance = np.trace(slopes @ np.linalg.solve(curvature, slopes.T))
        return float(variance * sum(request.d1_s + delay for delay in delays_s))

    def best_delays(self) -> tuple[float, ...]:
        """Zero and four delays in a geometric series.

        Left free, the delays would gather at two values, and could not test the model.
        """
        request = self.request
        ladders = [
            (0.0, *(rounded(longest / ratio**k, 2) for k in (3, 2, 1, 0)))
            for longest, ratio in product(
                np.geomspace(0.7 * request.t2_s, 3 * request.t1_s, 7), (1.5, 2, 3)
            )
        ]
        return min(ladders, key=self._cost)

    def _experiment(self, delays_s: Sequence[float]) -> tuple[StateData, Generator]:
        """Noise-free states with the expected weights, and the secular generator that made them."""
        request, system, times_s = self.request, self.request.system, np.array(delays_s)
        echo = Dynamics(system).propagator([Pulse(180)]) if request.refocus else None
        jumps = coefficients(request.lindblads)[:, 1:]
        generator = Generator.build(
            Setting(resolution(times_s), FREQUENCY_FLOOR_HZ * system.terms, system.axial, echo),
            "secular",
            system.hamiltonian,
            (jumps.T @ jumps.conj()).real,
        )
        whitener = np.linalg.qr(self.design.reshape(-1, 15)).R * request.snr * request.scans**0.5
        shape = (len(times_s), *self.inputs.shape)
        data = StateData(
            times=times_s,
            states=np.zeros(shape),
            whiteners=np.broadcast_to(whitener, (*shape, 15)),
            equilibrium=system.equilibrium[1:],
            calibration=np.zeros((0, *shape)),
            echoes=None if echo is None else np.array([echo[1:, 1:]] * len(times_s)),
        )
        linear, constant = data.maps(generator.propagator)
        states = self.inputs @ linear.swapaxes(1, 2) + constant[:, None]
        reference = np.linalg.norm(whitener @ data.equilibrium) * self.reference_scans**0.5
        gain_sigma = np.hypot(1 / reference, _REFERENCE_SIGMA)
        return replace(data, states=states, calibration=gain_sigma * states[None]), generator


def _rates(relaxation: Array) -> tuple[Array, Array, Array]:
    """1/T1 and 1/T2 of the first spin, and the cross-relaxation, from a stack (p, 16, 16) of R."""
    coherences = relaxation[:, _COHERENCES, _COHERENCES].mean(axis=1)
    return relaxation[:, _Z1, _Z1], coherences, relaxation[:, _Z1, _Z2]
