"""What the readouts make of a state, averaged over the RF inhomogeneity of the sample."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeGuard

import numpy as np

from acquisition.gates.fids import Fids
from acquisition.physics.dynamics import Dynamics
from acquisition.physics.normal import normal_form
from acquisition.physics.sequence import (
    RF,
    Field,
    Pulse,
    Repeat,
    Step,
    Steps,
    duration_s,
    flattened,
)
from acquisition.physics.spins import SpinSystem, spin_operator
from nmrqpt.arrays import Array
from nmrqpt.superoperators import relaxation_from_lindblads, to_real

# B1 less its mean, relative to that. It falls far toward the coil's ends, but never rises far.
# Weights on these five give any distribution its first four moments.
_B1_NODES = np.array([0.0, -0.3, -0.15, 0.075, 0.15])
_WEIGHTS_BY_MOMENT = np.linalg.inv(np.vander(_B1_NODES, increasing=True))
# The priors that the data overrule. A calibration is rarely more than a tenth off. The second to
# fourth moments are those of a probe with 7 % rms and a low tail, and a second coil may differ.
_FLIP_SIGMA, _MOMENT_SIGMAS, _COIL_SIGMA = 0.1, np.array([5e-3, 1e-3, 3e-4]), 3e-3
# A soft pulse is calibrated to a few per cent, and an amplifier's phase moves by some 10° between
# power levels. Without hard pulses beside them, the soft ones define the x axis.
_SOFT_SIGMA, _SOFT_PHASE_DEG = 0.03, 10.0
# Each kind of decay during a readout, as a share of that of the FID: its mean and its σ.
_DECAY_SHARE = 0.2, 0.3
# For the differences by B1: a fraction of an ordinary spread.
_B1_STEP = 0.02


@dataclass(frozen=True, eq=False)
class Expansion:
    """From a state (d²,) to the amplitudes of L lines, for K different readouts, near `point`.

    maps: (K, L, d²). slopes: (parameters, K, L, d²). by_b1: (K, L, d²), for all coils at once.
    """

    point: Array
    maps: Array
    slopes: Array
    by_b1: Array

    def change(self, point: Array) -> Array:
        """(K, L, d²) what the maps gain on the way to another point, to first order."""
        return np.tensordot(point - self.point, self.slopes, 1)


@dataclass(frozen=True, eq=False)
class Readouts:
    """senses: by nucleus, whether the phase y acts as +y or −y.

    The parameters are, in this order: each nucleus's flip angle over the nominal one; the second
    to fourth moments of B1; each further nucleus's extra variance of B1; the errors of any soft
    pulses; and, if the readouts take time, the offsets and couplings, and the rates of `_decays`.
    """

    fids: Fids
    senses: Mapping[str, int]

    @property
    def system(self) -> SpinSystem:
        """As the spectra show it."""
        return self.fids.measurement.system

    @cached_property
    def _distinct(self) -> tuple[list[tuple[str, Steps, tuple[float, ...]]], Array]:
        known: dict[tuple[str, Steps, tuple[float, ...]], int] = {}
        rows = self.fids.rows
        places = [
            known.setdefault((r.nucleus, r.steps, r.shifts_hz), len(known)) for r in rows.flat
        ]
        return list(known), np.reshape(places, rows.shape)

    @property
    def places(self) -> Array:
        """(S, C, R) which of the K readouts each FID has."""
        return self._distinct[1]

    @cached_property
    def _soft(self) -> tuple[list[Field], list[str]]:
        """Each kind of soft pulse, at phase zero; and the nuclei that have hard pulses as well."""
        steps = (step for _, own, _ in self._distinct[0] for step in flattened(normal_form(own)))
        pulses: list[Field | Pulse] = []
        for step in steps:
            if isinstance(step, RF | Pulse):
                pulses += step.fields if isinstance(step, RF) else [step]
        hit: dict[bool, set[str]] = {True: set(), False: set()}
        for each in pulses:
            hit[_is_soft(each)].update(self._nuclei(each))
        kinds = dict.fromkeys(_kind(each) for each in pulses if _is_soft(each))
        return list(kinds), sorted(hit[True] & hit[False])

    def _nuclei(self, pulse: Field | Pulse) -> list[str]:
        """Those of the spins that it hits. It may name groups too, which no state includes."""
        return [n for k, n in enumerate(self.system.nuclei) if k in (pulse.spins or (k,))]

    @cached_property
    def _priors(self) -> dict[str, tuple[Array, Array]]:
        """The means and σ of each set of parameters."""
        count, (kinds, mixed) = len(self.system.channels), self._soft
        spread = np.append(_MOMENT_SIGMAS, np.full(count - 1, _COIL_SIGMA))
        priors = {
            "flips": (np.ones(count), np.full(count, _FLIP_SIGMA)),
            "spread": (0 * spread, spread),
            "soft scales": (np.ones(len(kinds)), np.full(len(kinds), _SOFT_SIGMA)),
            "soft phases": (np.zeros(len(mixed)), np.full(len(mixed), _SOFT_PHASE_DEG)),
        }
        if any(duration_s(step) for _, steps, _ in self._distinct[0] for step in steps):
            signals = self.fids.measurement.signals.values()
            width_hz = max(own.spectra.fit.shape.width_hz for own in signals)
            rates = np.full(len(self._decays), np.pi * width_hz)
            priors["values_hz"] = self.system.values_hz, self.fids.sigmas_hz
            priors["rates"] = _DECAY_SHARE[0] * rates, _DECAY_SHARE[1] * rates
        return priors

    @cached_property
    def prior(self) -> tuple[Array, Array]:
        """The parameters' means and σ."""
        means, sigmas = map(np.concatenate, zip(*self._priors.values(), strict=True))
        return means, sigmas

    def b1_variance(self, nucleus: str) -> Array:
        """(parameters,) the weights whose sum is the variance of that nucleus's B1."""
        count, index = len(self.system.channels), self.system.channels.index(nucleus)
        units = np.eye(len(self.prior[0]))
        return np.asarray(units[count] + (units[count + 2 + index] if index else 0))

    @cached_property
    def nominal(self) -> Array:
        """(K, L, d²) for perfect pulses, and no relaxation."""
        return self._maps(self.prior[0], relaxing=False)

    def expanded(self, point: Array) -> Expansion:
        """The mean over B1. The slopes, which need not be exact, are those at the mean B1."""
        count, units = len(self.system.channels), np.eye(len(point))
        flips = units[:count].sum(axis=0) * point
        nodes = np.array([self._maps(point + offset * flips) for offset in _B1_NODES])
        mean, by_b1, *by_moments = np.tensordot(_WEIGHTS_BY_MOMENT, nodes, 1)
        up, down = (
            np.array([self._maps(point + sign * _B1_STEP * unit) for unit in units[:count]])
            for sign in (1, -1)
        )
        by_spread = np.array([*by_moments, *((up + down - 2 * mean)[1:] / (2 * _B1_STEP**2))])
        spread = slice(count, 2 * count + 2)
        steps = 1e-3 * self.prior[1]
        rest = [
            (self._maps(point + steps[k] * units[k]) - mean) / steps[k]
            for k in range(spread.stop, len(point))
        ]
        slopes = np.array([*((up - down) / (2 * _B1_STEP)), *by_spread, *rest])
        return Expansion(point, mean + np.tensordot(point[spread], by_spread, 1), slopes, by_b1)

    def _maps(self, point: Array, relaxing: bool = True) -> Array:
        """(K, L, d²) for one part of the sample."""
        system, nuclei = self.system, self.system.channels
        ends = np.cumsum([len(means) for means, _ in self._priors.values()])
        parts = dict(zip(self._priors, np.split(point, ends), strict=False))
        flips = dict(zip(nuclei, parts["flips"].tolist(), strict=True))
        values_hz, relaxation = parts.get("values_hz", system.values_hz), None
        if relaxing and "rates" in parts:
            relaxation = np.tensordot(parts["rates"], self._decays, 1)
        scales = dict(zip(self._soft[0], parts["soft scales"].tolist(), strict=True))
        phases_deg = dict(zip(self._soft[1], parts["soft phases"].tolist(), strict=True))

        def field(each: Field) -> Field:
            if not _is_soft(each):
                return each
            phase_deg = each.phase_deg + sum(phases_deg.get(n, 0) for n in self._nuclei(each)[:1])
            return replace(each, field_hz=each.field_hz * scales[_kind(each)], phase_deg=phase_deg)

        def played(step: Step) -> Step:
            if isinstance(step, Repeat):
                return Repeat(tuple(map(played, step.steps)), step.count)
            if isinstance(step, RF):
                return replace(step, fields=tuple(map(field, step.fields)))
            return step

        frames: dict[tuple[float, ...], Dynamics] = {}
        known: dict[tuple[Steps, tuple[float, ...]], Array] = {}
        for _, steps, shifts_hz in self._distinct[0]:
            if shifts_hz not in frames:
                moved_hz = np.zeros(len(values_hz))
                if shifts_hz:
                    moved_hz[: len(system)] = [shifts_hz[nuclei.index(n)] for n in system.nuclei]
                moved = system.with_values(values_hz + moved_hz)
                frames[shifts_hz] = Dynamics(moved, relaxation, flips, self.senses)
            if (steps, shifts_hz) not in known:
                known[steps, shifts_hz] = frames[shifts_hz].propagator(
                    [*map(played, normal_form(steps))] if scales else steps
                )
        return np.array([self._detection[n] @ known[s, hz] for n, s, hz in self._distinct[0]])

    @cached_property
    def _detection(self) -> dict[str, Array]:
        """By nucleus (L, d²), from the state at the FID's start to the lines that were fitted."""
        found = {}
        for nucleus, signals in self.fids.measurement.signals.items():
            own = self.system.lines(nucleus).detection[signals.located.visible]
            found[nucleus] = np.pad(own, ((0, self.fids.lines - len(own)), (0, 0)))
        return found

    @cached_property
    def _decays(self) -> Array:
        """(kinds, d², d²) R at unit rate: for each spin random fields in all directions, and along
        z alone; and one field along z for all spins, which stands for an uneven B0."""
        spins, gammas = len(self.system), self.system.relative_gammas
        fields = np.array([[spin_operator(spins, axis, k) for axis in "XYZ"] for k in range(spins)])
        common = np.tensordot(gammas, fields[:, 2:], 1)
        kinds = [*fields, *(2**0.5 * fields[:, 2:]), 2**0.5 * common]
        return np.array([to_real(relaxation_from_lindblads(kind)) for kind in kinds])


def _is_soft(pulse: Field | Pulse) -> TypeGuard[Field]:
    """Whether it has a power of its own, and so its own errors."""
    return isinstance(pulse, Field) and bool(pulse.attenuation_db or pulse.shape)


def _kind(each: Field) -> Field:
    return replace(each, phase_deg=0.0, origin_s=0.0, span=(0.0, 1.0))
