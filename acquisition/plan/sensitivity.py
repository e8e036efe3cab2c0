"""How the signals of rows change with R and with the instrument, in units of their noise.

For such derivatives J, the rows' Fisher information is JᵀJ. All come from the one forward model.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from acquisition.physics.ensemble import SURELY_DEPHASED_RAD
from acquisition.physics.evolution import Evolution
from acquisition.physics.replay import Replay, replay
from acquisition.physics.sequence import Delay, Lock, Steps, duration_s
from acquisition.physics.spins import spin_operator
from acquisition.plan.probe import Probe, whitened
from acquisition.plan.rates import Rates
from acquisition.plan.request import Carriers
from acquisition.plan.samples import Scenario
from acquisition.plan.scan import detector
from nmrqpt.arrays import Array
from nmrqpt.superoperators import precession

# What R does in a shorter step says next to nothing about it, and is costly to differentiate.
BRIEF_S = 0.01


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """Derivatives (K, R, m, ·) of the m real numbers of K starting states × R readouts.

    by_rates: by the coordinates of `Rates`. by_start: by the starting state's d² coefficients.
    by_receiver: by the relative gain and by the phase.
    by_probe: by the weight of each value of B1, then for each nucleus by the flip angle, the spread
        of B1, and the strength and phase of the low-power field.
    """

    by_rates: Array
    by_start: Array
    by_receiver: Array
    by_probe: Array


@dataclass(frozen=True, eq=False)
class Observer:
    """One sample on one probe, with one setting of the carriers."""

    rates: Rates
    scenario: Scenario
    probe: Probe
    carriers_ppm: Carriers
    _detectors: dict[str, Array] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def evolution(self) -> Evolution:
        """The forward model, with derivatives by the coordinates of `rates`."""
        likely = self._undephased
        ensemble = self.probe.ensemble(self.rates.request, self.scenario.sense)
        return Evolution(likely.system, likely.free, ensemble, self.rates.directions)

    def sensitivity(
        self, observed: str, scans: int, starts: Array, steps: Steps, readouts: Sequence[Steps]
    ) -> Sensitivity:
        """Of rows that take `starts` (d², K) through `steps`, which end with the relaxation delay.

        Besides the receiver's noise, each row has that of the probe's faults. What a lock may
        leave of the coherences that it is taken to dephase counts as noise too.
        """
        seen = self._detector(observed) * np.sqrt(scans)
        result = replay(self.evolution, starts, steps, readouts, seen, BRIEF_S, by_start=True)

        def by_row(columns: Array) -> Array:
            """(·, R m, K) → (K, R, m, ·)."""
            return columns.T.reshape(starts.shape[1], len(readouts), len(seen), len(columns))

        signal = by_row(result.signal[None])
        real, imaginary = np.split(signal, 2, axis=2)
        by_receiver = np.concatenate([signal, np.concatenate([-imaginary, real], axis=2)], axis=3)
        turned = np.sum(result.detectors @ self._turns(steps)[:, None] @ result.states, axis=1)
        disturbances = np.concatenate(
            [by_receiver * (self.probe.jitter, self.probe.phase_jitter_rad), by_row(turned)], axis=3
        )

        missed = self.probe.model_error * self._signal_to_noise(observed)
        variance = np.full(signal.shape[:2], 1 + scans * missed**2)
        for lock in (step for step in steps if isinstance(step, Lock)):
            most = replay(self._undephased, starts, steps, readouts, seen, BRIEF_S).signal
            variance += np.mean((by_row(most[None]) - signal) ** 2, axis=(2, 3))
            strays = self._stray_variances(lock, result.detectors)
            variance += strays.reshape(len(readouts), -1).mean(axis=1)

        assert result.by_start is not None
        by_rates = result.by_generator
        if by_rates is None:
            by_rates = np.zeros((len(self.rates.directions), *result.signal.shape))
        by_start = result.by_start.sum(axis=0).T[:, :, None].repeat(starts.shape[1], axis=2)
        parts = [by_row(by_rates), by_row(by_start), by_receiver]
        parts.append(by_row(self._by_probe(result)))
        joined = whitened(np.concatenate(parts, axis=3), disturbances / np.sqrt(scans), variance)
        ends = np.cumsum([part.shape[3] for part in parts[:-1]])
        return Sensitivity(*np.split(joined, ends, axis=3))

    @cached_property
    def _undephased(self) -> Evolution:
        request = self.rates.request
        system = request.system(self.carriers_ppm)
        free = precession(system.hamiltonian) + self.scenario.relaxation
        ensemble = self.probe.ensemble(request, self.scenario.sense)
        return Evolution(system, free, replace(ensemble, resolved_rad=SURELY_DEPHASED_RAD))

    def _stray_variances(self, lock: Lock, detectors: Array) -> Array:
        """(R m,): what a lock may leave of the part of a state that faulty pulses made.

        A state that is to lie along the lock never quite does. detectors: (J, R m, d²).
        """
        most, likely = self._undephased.merged((lock,)), self.evolution.merged((lock,))
        left = detectors @ (most.value - likely.value)[:, :, 1:]
        each = np.mean(self.evolution.system.equilibrium[1:] ** 2) * self.probe.stray_share**2
        weights = self.evolution.ensemble.weights
        return np.asarray(each * np.sum(weights * np.square(left).sum(axis=2), axis=0))

    def _signal_to_noise(self, observed: str) -> float:
        """Of the amplitude of a line at equilibrium, in one scan."""
        request = self.rates.request
        return request.mean(request.snr, observed) / self.probe.shape_cost

    def _detector(self, observed: str) -> Array:
        """(m, d²), scaled so that one scan has unit noise."""
        if observed not in self._detectors:
            request, system = self.rates.request, self.evolution.system
            line = abs(system.relative_gammas[request.spins_of(observed)[0]]) / 2 ** (
                len(system) / 2
            )
            noise = line / self._signal_to_noise(observed)
            self._detectors[observed] = detector(request, system, observed) / noise
        return self._detectors[observed]

    @cached_property
    def _z_rotations(self) -> Array:
        """(spins, d², d²): the precession of each spin in a field that turns a proton by 1 rad."""
        request, count = self.rates.request, len(self.rates.request)
        gammas = np.sign(self.evolution.system.relative_gammas)
        gammas *= [request.mhz_of(nucleus) / request.mhz_of("1H") for nucleus in request.nuclei]
        return np.array(
            [precession(g * spin_operator(count, "Z", k)) for k, g in enumerate(gammas)]
        )

    def _turns(self, steps: Steps) -> Array:
        """(1 + spins, d², d²): the rotations about z that one scan's delay adds, each at one σ.

        A lock undoes a drift of the shifts and the field's wander. An echo undoes the drift, and
        about half of the wander.
        """
        turns = np.zeros((1 + len(self._z_rotations), *self._z_rotations.shape[1:]))
        last = next((step for step in reversed(steps) if duration_s(step) > BRIEF_S), None)
        if isinstance(last, Delay):
            rad_per_hz = 2 * np.pi * last.seconds
            turns[0] = rad_per_hz * self.probe.wander_hz * self._z_rotations.sum(axis=0)
            if steps.count(last) == 1:
                turns[1:] = rad_per_hz * self.probe.drift_hz * self._z_rotations
        return turns

    def _by_probe(self, result: Replay) -> Array:
        """(·, R m, K), in the order of `Sensitivity.by_probe`."""
        offsets = self.evolution.ensemble.b1_offsets
        untouched = np.zeros((len(offsets), *result.signal.shape))
        columns = list(result.by_weights[:, 0])
        for nucleus in self.rates.request.channels:
            by_b1, by_scale, by_phase = (
                result.by_pulses.get((error, nucleus), untouched)
                for error in ("b1", "low_power_scale", "low_power_phase_rad")
            )
            columns += [np.tensordot(1 + offsets, by_b1, 1), np.tensordot(offsets, by_b1, 1)]
            columns += [by_scale.sum(axis=0), by_phase.sum(axis=0)]
        return np.array(columns)
