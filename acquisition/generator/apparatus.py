"""The rows of a data set on a spectrometer whose faults are parameters of the fit."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from acquisition.generator.neighbours import RATES, Neighbours
from acquisition.generator.parameters import Key, Parameters
from acquisition.generator.receiver import GAIN_SIGMA, Receiver
from acquisition.physics.ensemble import Channel, Ensemble
from acquisition.physics.gradients import Winding, with_pathways
from acquisition.physics.normal import normal_form
from acquisition.physics.row import Row
from acquisition.physics.sequence import (
    RF,
    Delay,
    Field,
    Pulse,
    Steps,
    Unitary,
    duration_s,
    fields_in,
    flattened,
)
from acquisition.physics.space import Space
from acquisition.physics.spins import SpinSystem, relative_gammas
from acquisition.physics.spread import Spread, has_train, is_locked
from acquisition.physics.stretches import split_readout
from acquisition.physics.wander import Precession
from nmrqpt.arrays import Array

# Priors that the data overrule if they see the parameter at all: a calibration is rarely more
# than a tenth off, a second coil has up to twice the first's spread, and an amplifier's phase
# moves by some 10° between power levels.
_FLIP_SIGMA, _SPREAD_SIGMA, _LOW_POWER_SIGMA, _LOW_POWER_PHASE_RAD = 0.1, 0.5, 0.1, 0.2
# From one low power level to the next, an amplifier is linear to a few per cent and degrees.
_LEVEL_SIGMA, _LEVEL_PHASE_RAD = 0.03, 0.07
# A 90° pulse that was typed anew may follow a new tuning, or nothing at all.
_CALIBRATION_SIGMA = 0.1
# D k² for small molecules in a mobile solvent on an ordinary probe, and the σ of its logarithm.
_DIFFUSION_PER_S, _DIFFUSION_SIGMA = 3e-3, 1.5
# Decoupled protons enhance a carbon by up to 2, and a ¹⁵N by down to −5.
_DECOUPLING_NOE_SIGMA = 3.0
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

    neighbours: Neighbours
    receivers: Mapping[str, Receiver]
    rows: Sequence[Row]
    spread: Spread
    senses: Mapping[str, int]
    parameters: Parameters

    @classmethod
    def of(
        cls,
        neighbours: Neighbours,
        receivers: Mapping[str, Receiver],
        p180_s: float,
        width_hz: float,
        uneven: bool,
    ) -> Self:
        """With the parameters that these rows can depend on.

        p180_s: P2, if it is known. width_hz, uneven: as for `Spread.for_sequences`.
        """
        system = neighbours.system
        rows = [row for receiver in receivers.values() for row in receiver.rows]
        scans = [
            scan for each in dict.fromkeys(r.scans for r in rows) if each for scan in each.scans
        ]
        distinct = list({row.steps: row for row in rows}.values())
        sequences = [normal_form(row.steps) for row in distinct]
        refocused = any(is_locked(steps) or has_train(steps) for steps in sequences) or any(
            _has_echo(row, system) for row in distinct
        )
        spread = Spread.for_sequences(sequences, refocused, width_hz, uneven)
        space = Space.of(system)
        steps = {step for own in sequences for step in flattened(with_pathways(own, space))}
        fields = {each for each, _ in fields_in(tuple(steps))}
        priors: dict[Key, tuple[object, object]] = {
            ("weights",): (0.0, np.ones(len(spread.changes)))
        }
        for nucleus in list(receivers)[1:]:
            priors["reweighting", nucleus] = 0.0, np.ones(len(spread.reweightings))
        for nucleus in receivers if uneven else ():
            priors["quadrature", nucleus] = 0.0, _QUADRATURE_SIGMA
        for nucleus in system.channels:
            priors["flip", nucleus] = 1.0, _FLIP_SIGMA
            if nucleus != system.channels[0]:
                priors["spread", nucleus] = 1.0, _SPREAD_SIGMA
            priors |= _power_priors(nucleus, [f for f in fields if _hits(f, system, nucleus)])
        if any(isinstance(step, Pulse) and step.fitted_length for step in steps):
            # Without P2, anything up to an ordinary 180° pulse.
            priors["fitted_length_s", ""] = p180_s, max(p180_s, 20e-6)
        if any(isinstance(step, Winding) for step in steps):
            priors["diffusion", ""] = np.log(_DIFFUSION_PER_S), _DIFFUSION_SIGMA
        timed = [s for s in (*steps, *(scan.fid[0] for scan in scans)) if isinstance(s, Delay | RF)]
        if {nucleus for step in timed for nucleus in step.decoupled} - {*system.channels}:
            priors |= {("noe", k): (0.0, _DECOUPLING_NOE_SIGMA) for k in range(len(system.members))}
        for key in dict.fromkeys(start_key(row) for row in rows if row.start != "input"):
            priors[key] = _start_prior(system, [row for row in rows if start_key(row) == key])
        for receiver in receivers.values():
            priors |= receiver.priors
        priors |= neighbours.priors()
        senses = dict.fromkeys(system.channels, 1)
        return cls(neighbours, receivers, rows, spread, senses, Parameters.of(priors))

    @property
    def system(self) -> SpinSystem:
        """The spins and the groups."""
        return self.neighbours.system

    def with_groups(self, generator: Array, nuisance: Array) -> Array:
        """The spins' G (d², d²) → that of spins and groups (n, n), at the u `nuisance`."""
        if not self.system.groups:
            return generator
        values = self.parameters.value(RATES, nuisance)
        return np.asarray(self.neighbours.padded(generator) + self.neighbours.generator(values))

    def ensemble(self, nuisance: Array) -> Ensemble:
        """The sample and the pulses at the u `nuisance`."""

        def value(what: str, whose: Hashable, default: float) -> float:
            known = (what, whose) in self.parameters
            return float(self.parameters.value((what, whose), nuisance)[0]) if known else default

        def of_each(what: str, nucleus: str) -> dict[Any, float]:
            """By power level or calibration."""
            owners = (key[1] for key in self.parameters.sigmas if key[0] == what)
            pairs = (own for own in owners if isinstance(own, tuple) and own[0] == nucleus)
            return {own[1]: value(what, own, 0) for own in pairs}

        channels = {
            nucleus: Channel(
                value("flip", nucleus, 1),
                value("spread", nucleus, 1),
                self.senses[nucleus],
                value("low_power_scale", nucleus, 1),
                value("low_power_phase_rad", nucleus, 0),
                value("quadrature", nucleus, 0),
                {
                    level: (scale, value("low_power_phase_rad", (nucleus, level), 0))
                    for level, scale in of_each("low_power_scale", nucleus).items()
                },
                of_each("calibration", nucleus),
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
        members = range(len(self.system.members) if ("noe", 0) in self.parameters else 0)
        return Ensemble(
            spread.b1_offsets,
            spread.b0_hz,
            weights,
            channels,
            length_s,
            reweighting,
            spread.resolved_rad,
            float(np.exp(min(value("diffusion", "", -np.inf), 0))),
            tuple(value("noe", k, 0) for k in members),
            even=spread.even,
        )

    def start(self, key: Key, nuisance: Array) -> Array:
        """(d²,) the state that rows with this `start_key` begin in, unless it is an input."""
        state = self.parameters.value(key, nuisance) @ Space.of(self.system).polarisations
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
    long_s = [t for t in map(duration_s, normal_form(row.steps)) if t > PRECESSION_S]
    after_recovery_s = long_s if row.start == "input" else long_s[1:]
    transfer_s = max((_TRANSFER / abs(j) for j in system.values_hz[len(system) :] if j), default=0)
    return max(PRECESSION_S, min(transfer_s, max(after_recovery_s, default=0) / 2))


def precessions(row: Row, system: SpinSystem, readout_s: float) -> list[Precession]:
    """For each spin, how it has gathered its phase by the end of a row's last step that outlasts
    `readout_s`."""
    steps, _ = split_readout(row.steps, Space.of(system), readout_s)
    from_rest, count = row.start != "input", len(system.members)
    return [Precession.of(steps, k, PRECESSION_S, from_rest) for k in range(count)]


def _has_echo(row: Row, system: SpinSystem) -> bool:
    return any(
        precession.refocused_s > PRECESSION_S
        for readout_s in {PRECESSION_S, readout_step_s(row, system)}
        for precession in precessions(row, system, readout_s)
    )


def _power_priors(nucleus: str, fields: Sequence[Field]) -> dict[Key, tuple[object, object]]:
    """For the errors of one nucleus's fields at low power, and with another 90° pulse."""
    priors: dict[Key, tuple[object, object]] = {}
    levels = sorted({each.attenuation_db for each in fields})
    # Without a pulse at the calibrated power, the strongest level's error is the flip angle's.
    if len(levels) > 1 and not levels[0]:
        levels.pop(0)
        priors["low_power_scale", nucleus] = 1.0, _LOW_POWER_SIGMA
        priors["low_power_phase_rad", nucleus] = 0.0, _LOW_POWER_PHASE_RAD
    for level in levels[1:]:
        priors["low_power_scale", (nucleus, level)] = 0.0, _LEVEL_SIGMA
        priors["low_power_phase_rad", (nucleus, level)] = 0.0, _LEVEL_PHASE_RAD
    for number in sorted({each.calibration for each in fields} - {0}):
        priors["calibration", (nucleus, number)] = 0.0, _CALIBRATION_SIGMA
    return priors


def _hits(each: Field, system: SpinSystem, nucleus: str) -> bool:
    return each.spins is None or any(system.members[k] == nucleus for k in each.spins)


def _start_prior(system: SpinSystem, rows: Sequence[Row]) -> tuple[object, object]:
    """Each spin's polarisation in units of its own equilibrium: (mean, σ)."""
    count = len(system.members)
    if rows[0].start == "equilibrium":
        return 1.0, np.full(count, GAIN_SIGMA)
    if rows[0].start == "saturated":
        return 0.0, np.full(count, _SATURATION_SIGMA)
    steps: Steps = tuple({step for row in rows for step in flattened(normal_form(row.steps))})
    pulsed = np.array(
        [
            any(isinstance(step, Unitary) for step in steps)
            or any(_hits(each, system, nucleus) for each, _ in fields_in(steps))
            for nucleus in system.members
        ]
    )
    gammas = np.abs(relative_gammas(system.members))
    return 1.0, np.where(pulsed, 1.0, _NOE_SHARE * gammas[pulsed].max(initial=1e-3) / gammas)
