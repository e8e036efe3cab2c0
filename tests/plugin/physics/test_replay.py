"""The forward model against QuTiP, closed forms and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
import qutip
from numpy.testing import assert_allclose

from acquisition.physics.dynamics import Dynamics
from acquisition.physics.ensemble import Channel, Ensemble
from acquisition.physics.evolution import Evolution
from acquisition.physics.replay import replay
from acquisition.physics.sequence import RF, Delay, Field, Gradient, Lock, Pulse, Repeat, Shape
from acquisition.physics.spins import SpinSystem, spin_operator
from nmrqpt.bases import coefficients, hermitian_basis
from nmrqpt.superoperators import from_real, precession
from tests.plugin.bench import liquid

PAIR = liquid([70, -95], [9])
UNLIKE = liquid([30, -40], [140], ["1H", "13C"])
ONE = SpinSystem(("A",), ("1H",), (), np.array([0.0]))
BLOCH = np.diag([0, 1 / 0.7, 1 / 0.7, 1 / 2.0])
ENSEMBLE = Ensemble(
    b1_offsets=np.array([-0.1, 0.0, 0.05]),
    b0_hz=np.array([-0.3, 0.4]),
    weights=np.array([[0.05, 0.15], [0.3, 0.2], [0.2, 0.1]]),
    channels={"1H": Channel(1.03, 1.0, -1, 0.96, 0.04), "13C": Channel(0.98, 0.7)},
    fitted_length_s=2e-5,
)
ECHO = (Delay(0.4), Pulse(180, fitted_length=True), Delay(0.4))
WAVE = Shape(np.hanning(40) * 1j ** np.linspace(0, 1, 40))
SHAPED = Field(40, 30, None, 60.0, 0.01, 50.0, shape=WAVE)
ROWS = {
    "two echoes": (Delay(2), Pulse(90, 30, length_s=1e-5), *ECHO, Pulse(70, 90), *ECHO),
    "a lock": (Pulse(90, 90), Lock(120, 1.5, 20), Pulse(90), Gradient(), Delay(0.3)),
    "a brief lock": (Pulse(90, 90), Lock(25, 0.11), Pulse(90)),
    "a train": (Pulse(90), Repeat((Delay(1e-3), Pulse(180, 90, None, 2e-4), Delay(1e-3)), 22)),
    "a shape": (Pulse(90), Gradient(9), RF(0.02, (SHAPED,)), Gradient(9), Delay(0.2)),
    "a soft pulse": (Pulse(120, 45, (0,), 0.02, low_power=True), Delay(0.1)),
}
READOUTS = [(), (Delay(0.0), Pulse(90, 45))]


def evolution_of(sample, ensemble=ENSEMBLE, change=0, **options):
    free = precession(sample.system.hamiltonian) + sample.relaxation + change
    return Evolution(sample.system, free, ensemble, **options)


def by_qutip(sample, steps, b1, b0_hz, shift_hz):
    """One member's final state, by exponentials of QuTiP's Liouvillians."""
    system, relaxation = sample.system, from_real(sample.relaxation)
    x, y, z = (sum(spin_operator(2, axis, k) for k in (0, 1)) for axis in "XYZ")
    rest = np.tensordot(system.equilibrium[1:], hermitian_basis(4)[1:], 1).ravel("F")
    state = rest
    for step in steps:
        hamiltonian = system.hamiltonian + 2 * np.pi * shift_hz * z
        if isinstance(step, Delay):
            seconds, hamiltonian = step.seconds, hamiltonian + 2 * np.pi * b0_hz * z
        else:
            seconds, phase = step.length_s, -np.radians(step.phase_deg)
            axis = np.cos(phase) * x + np.sin(phase) * y
            hamiltonian = hamiltonian + b1 * np.radians(step.angle_deg) / seconds * axis
        block = np.zeros((17, 17), dtype=complex)
        block[:16, :16] = qutip.liouvillian(qutip.Qobj(hamiltonian)).full() - relaxation
        block[:16, 16] = relaxation @ rest
        state = ((qutip.Qobj(block) * seconds).expm().full() @ np.append(state, 1))[:16]
    return coefficients(state.reshape(4, 4).T).real[1:]


def test_the_signal_is_the_mean_of_products():
    soft, hard = Pulse(80, 200, length_s=0.004), Pulse(180, 30, length_s=2e-5)
    steps = (soft, Delay(0.7), hard, Delay(0.5), replace(hard, angle_deg=90))
    evolution, rest = evolution_of(PAIR, shifts_hz=(33.0,)), PAIR.system.equilibrium
    expected = sum(
        ENSEMBLE.weights[j, i] * by_qutip(PAIR, steps, 1.03 * (1 + offset), b0_hz, 33.0)
        for j, offset in enumerate(ENSEMBLE.b1_offsets)
        for i, b0_hz in enumerate(ENSEMBLE.b0_hz)
    )
    found = replay(evolution, rest[:, None], steps, [()], np.eye(16)[1:], 0.01)
    assert_allclose(found.signal[:, 0], expected, atol=1e-5)


def test_a_lock_keeps_only_what_lies_along_its_effective_field():
    """Bloch's equations: R1ρ = R1 cos²θ + R2 sin²θ, toward R1 cos θ / R1ρ."""
    system, angle = ONE.with_values(np.array([150.0])), np.arctan2(200, 150)
    rate = np.cos(angle) ** 2 / 2.0 + np.sin(angle) ** 2 / 0.7
    steady = np.cos(angle) / 2.0 / rate
    along = steady + (np.cos(angle) - steady) * np.exp(-rate * 1.2)
    state = Dynamics(system, BLOCH).evolve([Lock(200, 1.2)], system.equilibrium)
    assert_allclose(state[1:], along * np.array([np.sin(angle), 0, np.cos(angle)]), atol=1e-3)


def test_an_echo_loses_sine_squared_of_half_the_error():
    dynamics = Dynamics(ONE, flip_scales={"1H": 0.9})
    refocused = dynamics.evolve([Pulse(180)], np.array([1.0, 0, 1, 0]))
    assert refocused[2] == pytest.approx(2 * np.sin(0.05 * np.pi) ** 2 - 1)


def test_a_lines_polarisation_is_its_share_of_the_magnetisation_along_z():
    """Weakly coupled, a spin's two lines hold Iz (½ ± Sz), times 2."""
    system = UNLIKE.system
    (proton, carbon), half = (spin_operator(2, "Z", k) for k in (0, 1)), np.eye(4) / 2
    found = system.lines("1H").polarisations
    expected = [coefficients(2 * proton @ (half + sign * carbon)).real for sign in (1, -1)]
    assert_allclose(sorted(found.round(9).tolist()), sorted(np.round(expected, 9).tolist()))


@pytest.mark.parametrize("sample", [PAIR, UNLIKE], ids=["like", "unlike"])
@pytest.mark.parametrize("name", ROWS)
def test_derivatives_agree_with_finite_differences(name, sample):
    rng, steps, ensemble = np.random.default_rng(0), ROWS[name], ENSEMBLE
    if name in ("a brief lock", "a soft pulse", "a train", "a shape"):
        # The derivatives leave out how B0's effect within RF changes.
        ensemble = replace(ensemble, b0_hz=0 * ensemble.b0_hz)
    directions = np.array(
        [sample.relaxation, liquid([0, 0], [1], sample.system.nuclei, 0.3).relaxation]
    )
    starts = np.column_stack([sample.system.equilibrium, np.append(1, rng.normal(size=15))])
    detector = rng.normal(size=(3, 16))
    found = replay(
        evolution_of(sample, ensemble, directions=directions), starts, steps, READOUTS, detector
    )

    def slope(changed):
        ahead, behind = (
            replay(changed(step), starts, steps, READOUTS, detector).signal
            for step in (1e-6, -1e-6)
        )
        return (ahead - behind) / 2e-6

    def with_channel(key, step):
        channel = ENSEMBLE.channels["1H"]
        moved = replace(channel, **{key: getattr(channel, key) + step})
        return evolution_of(sample, replace(ensemble, channels={**ENSEMBLE.channels, "1H": moved}))

    # The derivative of a lock or a train leaves out the dephased modes.
    limits = {"rtol": 1e-4, "atol": 0.01 if name in ("a lock", "a train") else 1e-4}
    for direction, analytic in zip(directions, found.by_generator, strict=True):
        numeric = slope(lambda step, d=direction: evolution_of(sample, ensemble, change=step * d))
        assert_allclose(analytic, numeric, **limits)
    by_flip = np.tensordot(1 + ENSEMBLE.b1_offsets, found.by_pulses["b1", "1H"], 1)
    assert_allclose(by_flip, slope(lambda step: with_channel("flip_scale", step)), **limits)
    for key in ("low_power_scale", "low_power_phase_rad"):
        analytic = np.sum(found.by_pulses.get((key, "1H"), 0), axis=0)
        assert_allclose(analytic, slope(lambda step, k=key: with_channel(k, step)), **limits)
    numeric = slope(
        lambda s: evolution_of(sample, replace(ensemble, fitted_length_s=2e-5 + s / 1e3))
    )
    analytic = np.sum(found.by_pulses.get(("fitted_length_s", ""), 0), axis=0) / 1e3
    assert_allclose(analytic, numeric, **limits)
    assert_allclose(found.by_start.sum(axis=0) @ starts, found.signal, atol=1e-12)
    by_weights = np.broadcast_to(found.by_weights, (3, 2, *found.signal.shape))
    assert_allclose(np.tensordot(ENSEMBLE.weights, by_weights, 2), found.signal, atol=1e-12)
