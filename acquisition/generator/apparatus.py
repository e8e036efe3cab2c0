"""The rows of a data set on a spectrometer whose faults are parameters of the fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from acquisition.generator.parameters import Key, Parameters
from acquisition.generator.receiver import GAIN_SIGMA, Receiver
from acquisition.physics.ensemble import Channel, Ensemble
from acquisition.physics.replay import split_readout
from acquisition.physics.row import Row
from acquisition.physics.sequence import Lock, Pulse, Unitary, duration_s, flattened
from acquisition.physics.spins import SpinSystem
from acquisition.physics.spread import Spread, is_driven
from acquisition.physics.wander import Precession
from nmrqpt.arrays import Array

# Priors that the data overrule if they see the parameter at all: a calibration is rarely more
# than a tenth off, a second coil has up to twice the first's spread, and an amplifier's phase
# moves by some 10° between power levels.
_FLIP_SIGMA, _SPREAD_SIGMA, _LOW_POWER_SIGMA, _LOW_POWER_PHASE_RAD = 0.1, 0.5, 0.1, 0.2
# The parts with a fifth less B1 may lie a line width off, and are then seen turned by a radian.
_QUADRATURE_SIGMA = 5.0
# What a few pulses and gradients leave of the polarisation.
_SATURATION_SIGMA = 0.01
# A nucleus that is never pulsed is at equilibrium but for the NOE, which is a few tenths of the
# ratio of the γ at most, and has faded somewhat by the next scan.
_NOE_SHARE = 0.1
# In a shorter delay, neither the spread of the field nor its wander turns a coherence by much.
PRECESSION_S = 0.06
# J times the longest wait of a readout: a half, and a tenth more for a J that was only guessed.
_TRANSFER = 0.55
REFERENCE: Key = ("start", "reference", 0)


@dataclass(frozen=True, eq=False)
class Apparatus:
    """receivers: by observed nucleus. Their rows, one nucleus after another, are `rows`.

    senses: by nucleus, whether the phase y acts as +y or −y.
    """

    system: SpinSystem
    receivers: Mapping[str, Receiver]
    rows: Sequence[Row]
    spread: Spread
    senses: Mapping[str, int]
    parameters: Parameters

    @classmethod
    def of(
        cls, system: SpinSystem, receivers: Mapping[str, Receiver], p180_s: float, uneven_hz: float
    ) -> Self:
        """With the parameters that these rows can depend on.

        p180_s: P2, if it is known. uneven_hz: as for `Spread.for_sequences`.
        """
        rows = [row for receiver in receivers.values() for row in receiver.rows]
        sequences = list({row.steps: row for row in rows}.values())
        refocused = any(is_driven(row.steps) or _has_echo(row, system) for row in sequences)
        spread = Spread.for_sequences((row.steps for row in sequences), refocused, uneven_hz)
        steps = {step for row in sequences for step in flattened(row.steps)}
        driving = [step for step in steps if isinstance(step, Pulse | Lock)]
        priors: dict[Key, tuple[object, object]] = {
            ("weights",): (0.0, np.ones(len(spread.changes)))
        }
        for nucleus in list(receivers)[1:]:
            priors["reweighting", nucleus] = 0.0, np.ones(len(spread.reweightings))
        for nucleus in receivers if uneven_hz else ():
            priors["quadrature", nucleus] = 0.0, _QUADRATURE_SIGMA
        for nucleus in system.channels:
            priors["flip", nucleus] = 1.0, _FLIP_SIGMA
            if nucleus != system.channels[0]:
                priors["spread", nucleus] = 1.0, _SPREAD_SIGMA
            if any(_is_weak(step) and _hits(step, system, nucleus) for step in driving):
                priors["low_power_scale", nucleus] = 1.0, _LOW_POWER_SIGMA
                priors["low_power_phase_rad", nucleus] = 0.0, _LOW_POWER_PHASE_RAD
        if any(isinstance(step, Pulse) and step.fitted_length for step in driving):
            # Without P2, anything up to an ordinary 180° pulse.
            priors["fitted_length_s", ""] = p180_s, max(p180_s, 20e-6)
        for key in dict.fromkeys(start_key(row) for row in rows if row.start != "input"):
            priors[key] = _start_prior(system, [row for row in rows if start_key(row) == key])
        for receiver in receivers.values():
            priors |= receiver.priors
        senses = dict.fromkeys(system.channels, 1)
        return cls(system, receivers, rows, spread, senses, Parameters.of(priors))

    def ensemble(self, nuisance: Array) -> Ensemble:
        """The sample and the pulses at the u `nuisance`."""

        def value(what: str, whose: str, default: float) -> float:
            known = (what, whose) in self.parameters
            return float(self.parameters.value((what, whose), nuisance)[0]) if known else default

        channels = {
            nucleus: Channel(
                value("flip", nucleus, 1),
                value("spread", nucleus, 1),
                self.senses[nucleus],
                value("low_power_scale", nucleus, 1),
                value("low_power_phase_rad", nucleus, 0),
                value("quadrature", nucleus, 0),
            )
            for nucleus in self.system.channels
        }
        spread = self.spread
        weights = spread.weights(self.parameters.value(("weights",), nuisance))
        length_s = value("fitted_length_s", "", 0)
        reweighting = {
            n: np.tensordot(
                self.parameters.value(("reweighting", n), nuisance), spread.reweightings, 1
            )
            for n in list(self.receivers)[1:]
        }
        return Ensemble(spread.b1_offsets, spread.b0_hz, weights, channels, length_s, reweighting)

    def start(self, key: Key, nuisance: Array) -> Array:
        """(d²,) the state that rows with this `start_key` begin in, unless it is an input."""
        state = self.parameters.value(key, nuisance) @ self.system.polarisations
        return np.asarray(state + np.eye(len(state))[0])


def start_key(row: Row) -> Key:
    """Rows with the same key begin in the same state. The grid's reference has its own."""
    if row.start == "equilibrium" and not row.receiver:
        return REFERENCE
    return "start", row.start, row.origin


def readout_step_s(row: Row, system: SpinSystem) -> float:
    """How long a step may be and still belong to the readout that follows a row's relaxation.

    A readout waits up to 1/2J for a coupling to act. If J is small, that outlasts `PRECESSION_S`.
    """
    long_s = [seconds for seconds in map(duration_s, row.steps) if seconds > PRECESSION_S]
    after_recovery_s = long_s if row.start == "input" else long_s[1:]
    transfer_s = max((_TRANSFER / abs(j) for j in system.values_hz[len(system) :] if j), default=0)
    return max(PRECESSION_S, min(transfer_s, max(after_recovery_s, default=0) / 2))


def precessions(row: Row, system: SpinSystem, readout_s: float) -> list[Precession]:
    """For each spin, how it has gathered its phase by the end of a row's last step that outlasts
    `readout_s`."""
    steps, _ = split_readout(row.steps, readout_s)
    return [Precession.of(steps, k, PRECESSION_S, row.start != "input") for k in range(len(system))]


def _has_echo(row: Row, system: SpinSystem) -> bool:
    return any(
        precession.refocused_s > PRECESSION_S
        for readout_s in {PRECESSION_S, readout_step_s(row, system)}
        for precession in precessions(row, system, readout_s)
    )


def _is_weak(step: Pulse | Lock) -> bool:
    return isinstance(step, Lock) or step.low_power


def _hits(step: Pulse | Lock, system: SpinSystem, nucleus: str) -> bool:
    return step.spins is None or bool({*step.spins} & {*system.spins_of(nucleus)})


def _start_prior(system: SpinSystem, rows: Sequence[Row]) -> tuple[object, object]:
    """Each spin's polarisation in units of its own equilibrium: (mean, σ)."""
    if rows[0].start == "equilibrium":
        return 1.0, np.full(len(system), GAIN_SIGMA)
    if rows[0].start == "saturated":
        return 0.0, np.full(len(system), _SATURATION_SIGMA)
    steps = [step for row in rows for step in flattened(row.steps)]
    pulsed = np.array(
        [
            any(
                isinstance(step, Unitary)
                or (isinstance(step, Pulse | Lock) and _hits(step, system, nucleus))
                for step in steps
            )
            for nucleus in system.nuclei
        ]
    )
    gammas = np.abs(system.relative_gammas)
    return 1.0, np.where(pulsed, 1.0, _NOE_SHARE * gammas[pulsed].max(initial=1e-3) / gammas)
