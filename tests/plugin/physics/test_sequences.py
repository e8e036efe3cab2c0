"""Shapes, gradients, trains, decoupling and whole acquisitions, against QuTiP and closed forms."""

from dataclasses import replace

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from acquisition.physics.ensemble import Channel, Ensemble
from acquisition.physics.evolution import Evolution
from acquisition.physics.normal import normal_form
from acquisition.physics.replay import replay
from acquisition.physics.row import Row, Scan, Scans
from acquisition.physics.schedule import Evolutions, Schedule, real_detector
from acquisition.physics.sequence import RF, Delay, Field, Gradient, Lock, Pulse, Repeat, Shape
from acquisition.physics.spins import SpinSystem, spin_operator
from nmrqpt.bases import coefficients, hermitian_basis
from nmrqpt.superoperators import from_real, precession
from tests.plugin.bench import liquid

PAIR = liquid([70, -95], [9])
T1_S, T2_S = 2.0, 0.7
BLOCH = np.diag([0, 1 / T2_S, 1 / T2_S, 1 / T1_S])
TUBE = Ensemble(
    np.array([-0.1, 0.0, 0.05]),
    np.array([-0.5, 0.1, 0.4]),
    np.outer([0.2, 0.5, 0.3], [0.3, 0.4, 0.3]),
)


def one_spin(offset_hz=0.0, nucleus="1H"):
    return SpinSystem(("A",), (nucleus,), (), np.array([offset_hz]))


def after(system, relaxation, steps, ensemble=None, start=None):
    """The sample's mean state, without its constant."""
    free = precession(system.hamiltonian) + relaxation
    evolution = Evolution(system, free, ensemble or Ensemble())
    start = system.equilibrium if start is None else np.array(start, dtype=float)
    found = replay(evolution, start[:, None], tuple(steps), [()], np.eye(len(free))[1:], 0.01)
    return found.signal[:, 0]


def by_qutip(sample, hamiltonians, seconds):
    """From equilibrium, through each Hamiltonian for that time."""
    relaxation = from_real(sample.relaxation)
    rest = np.tensordot(sample.system.equilibrium[1:], hermitian_basis(4)[1:], 1).ravel("F")
    state, block = np.append(rest, 1), np.zeros((17, 17), dtype=complex)
    block[:16, 16] = relaxation @ rest
    for hamiltonian, length_s in zip(
        hamiltonians, np.broadcast_to(seconds, len(hamiltonians)), strict=True
    ):
        block[:16, :16] = qutip.liouvillian(qutip.Qobj(hamiltonian)).full() - relaxation
        state = (qutip.Qobj(block) * length_s).expm().full() @ state
    return coefficients(state[:16].reshape(4, 4).T).real[1:]


def total(axis):
    return spin_operator(2, axis, 0) + spin_operator(2, axis, 1)


@pytest.mark.parametrize("sense", [1, -1])
def test_a_shape_off_the_carrier(sense):
    """QuTiP follows the offset as a ramp of the phase, in the frame of the carrier."""
    points = np.exp(-4 * np.linspace(-1, 1, 50) ** 2 + 0.6j * np.linspace(0, 1, 50))
    field = Field(30, 40, None, 70.0, 0.015, shape=Shape(points))
    ensemble = Ensemble(b0_hz=np.array([0.6, 0.0]), weights=np.array([[1.0, 0]]))
    ensemble = replace(ensemble, channels={"1H": Channel(sense=sense)})
    times_s, fine = (np.arange(500) + 0.5) * 0.06 / 500, points.repeat(10)
    phases = sense * (np.angle(fine) + np.radians(40)) + 2 * np.pi * 70 * (times_s - 0.015)
    driven = [
        PAIR.system.hamiltonian
        + 2
        * np.pi
        * (0.6 * total("Z") + 30 * size * (np.cos(p) * total("X") + np.sin(p) * total("Y")))
        for size, p in zip(np.abs(fine), phases, strict=True)
    ]
    found = after(PAIR.system, PAIR.relaxation, [RF(0.06, (field,))], ensemble)
    assert_allclose(found, by_qutip(PAIR, driven, 0.06 / 500), atol=3e-3)


def test_a_soft_pulse_on_one_spin_lies_on_its_resonance():
    field = Field(10, spins=(1,), offset_hz=None)
    system = liquid([70, -95], [0.01]).system
    state = after(system, 1e-6 * np.eye(16), [RF(0.05, (field,))])
    assert (state[11], state[2]) == pytest.approx((1, -1), abs=1e-3)  # ZI and IZ


def test_a_train_of_imperfect_pulses_is_the_mean_over_a_finely_cut_tube():
    """With J, off resonance, and pulses that are 8 % short ± 1.5 %."""
    steps = (Pulse(90), Repeat((Delay(1e-3), Pulse(180, 90, None, 2e-5), Delay(1e-3)), 400))
    b1 = np.linspace(-0.06, 0.06, 1201)
    shares = np.exp(-((b1 / 0.015) ** 2) / 2)
    channels = {"1H": Channel(0.92)}
    fine = Ensemble(b1, weights=shares[:, None] / shares.sum(), channels=channels, even=True)
    few = Ensemble(np.array([-0.015, 0.015]), weights=np.full((2, 1), 0.5), channels=channels)
    whole = after(PAIR.system, PAIR.relaxation, steps, fine)
    assert np.abs(whole).max() > 0.5
    assert_allclose(after(PAIR.system, PAIR.relaxation, steps, few), whole, atol=3e-3)


def test_one_part_of_the_tube_follows_a_train_as_qutip_does():
    """Relaxation within a hard pulse is taken half before it and half after."""
    free, pulse = PAIR.system.hamiltonian, 0.95 * np.pi / 2e-5
    echo = [free, free + pulse * total("Y"), free]
    hamiltonians = [free + pulse * total("X"), *echo * 30]
    steps = (
        Pulse(90, 0, None, 1e-5),
        Repeat((Delay(1e-3), Pulse(180, 90, None, 2e-5), Delay(1e-3)), 30),
    )
    found = after(
        PAIR.system, PAIR.relaxation, steps, Ensemble(channels={"1H": Channel(0.95)}, even=True)
    )
    assert_allclose(
        found, by_qutip(PAIR, hamiltonians, [1e-5, *[1e-3, 2e-5, 1e-3] * 30]), atol=1e-4
    )


@pytest.mark.parametrize(("second", "share"), [(20, 1.0), (-20, 0.0), (25, 0.0)])
def test_a_gradient_echo_keeps_the_refocused_pathway_and_diffuses(second, share):
    """Stejskal and Tanner: exp(−D k² Δ). A pulse of angle θ refocuses sin²(θ/2)."""
    steps = [Pulse(90, 90), Gradient(20), Delay(0.1), Pulse(140), Delay(0.1), Gradient(second)]
    ensemble = Ensemble(
        b0_hz=TUBE.b0_hz, weights=TUBE.weights.sum(axis=0)[None], diffusion_per_s=0.004
    )
    x, y, _ = after(one_spin(33.0), BLOCH, steps, ensemble)
    left = np.exp(-0.2 / T2_S - 0.004 * 20**2 * 0.2)
    if second == -20:  # the pathway that the pulse leaves alone, and so B0 dephases
        dephased = ensemble.weights[0] @ np.exp(2j * np.pi * 0.2 * (33 + TUBE.b0_hz))
        assert x + 1j * y == pytest.approx(left * np.cos(np.radians(70)) ** 2 * dephased, abs=1e-6)
    else:
        assert (x, y) == pytest.approx((share * left * np.sin(np.radians(70)) ** 2, 0), abs=1e-6)


def test_a_stimulated_echo_keeps_half_through_a_spoiler():
    stored = [Pulse(90, 90), Gradient(10), Pulse(90, 90), Gradient(-37), Delay(0.3)]
    x, y, _ = after(one_spin(), BLOCH, [*stored, Pulse(90, 90), Gradient(10)])
    assert np.hypot(x, y) == pytest.approx(np.exp(-0.3 / T1_S) / 2, abs=1e-6)


def test_presaturation_reaches_blochs_steady_state():
    """z = (1 + Δ²T2²) / (1 + Δ²T2² + ω₁²T1T2)."""
    off, driving = (2 * np.pi * 12 * T2_S) ** 2, (2 * np.pi * 5) ** 2 * T1_S * T2_S
    state = after(one_spin(112.0), BLOCH, [RF(30, (Field(5, offset_hz=100.0),))])
    assert state[2] == pytest.approx((1 + off) / (1 + off + driving), abs=1e-4)


def test_decoupling_removes_the_coupling_and_gives_the_noe():
    """η = σ γH / (ρ γC), by Solomon's equations."""
    sample = liquid([30, 0], [140], ["1H", "13C"], csa=0)
    system, rates = sample.system, sample.relaxation
    state = after(system, rates, [Delay(300, ("1H",))])
    carbon = system.relative_gammas[1] + rates[3, 12] / rates[3, 3]
    assert (state[2], state[11]) == pytest.approx((carbon, 0), abs=1e-6)
    half_period = [Pulse(90, 90, (1,)), Delay(1 / 280, ("1H",))]
    assert after(system, rates, half_period)[0] == pytest.approx(
        system.relative_gammas[1], rel=0.01
    )
    decoupled = replace(system, decoupled={"13C": ("1H",)})
    assert_allclose(decoupled.lines("13C").frequencies_hz, 0, atol=1e-9)


def acquired(system, scans, directions=None, rates=BLOCH):
    """The first row's line, and its derivatives."""
    detectors = {system.nuclei[0]: real_detector(system.lines(system.nuclei[0]).detection, 1)}
    row = Row(system.nuclei[0], scans[-1].steps, scans=Scans(tuple(scans)))
    schedule = Schedule.of(system, [row], [0], detectors, 0.0)
    free, start = precession(system.hamiltonian) + rates, system.equilibrium[:, None]
    evolutions = Evolutions(system, free, Ensemble(), directions)
    if directions is not None:
        return schedule.slopes(evolutions, start).by_generator[0, :, 0]
    return schedule.signals(evolutions, start)[0]


def test_a_short_recycle_delay_reaches_ernsts_steady_state():
    """sin θ (1 − E) / (1 − E cos θ), with E = exp(−TR/T1)."""
    steps, fid = (Delay(0.2), Pulse(40)), (Delay(0.5),)
    scans = [*[Scan(steps, fid)] * 40, Scan(steps, fid, row=1)]
    angle, kept = np.radians(40), np.exp(-0.7 / T1_S)
    relaxed = acquired(one_spin(9.0), [Scan((Pulse(90),), fid, row=1)])
    ernst = np.sin(angle) * (1 - kept) / (1 - kept * np.cos(angle))
    assert_allclose(acquired(one_spin(9.0), scans), ernst * relaxed, atol=1e-6)
    change = np.diag([0, 0, 0, 1.0])
    up, down = (acquired(one_spin(9.0), scans, rates=BLOCH + s * change) for s in (1e-5, -1e-5))
    assert_allclose(acquired(one_spin(9.0), scans, change[None]), (up - down) / 2e-5, atol=1e-6)


def test_a_phase_cycle_keeps_one_pathway():
    """EXORCYCLE leaves the echo of a pulse that is far from 180°."""
    fid = (Delay(60),)
    scans = [
        Scan((Pulse(90), Delay(0.05), Pulse(100, 90 * k), Delay(0.05)), fid, 180 * (k % 2), 1, 0.25)
        for k in range(4)
    ]
    relaxed = np.linalg.norm(acquired(one_spin(7.0), [Scan((Pulse(90),), fid, row=1)]))
    echo = np.exp(-0.1 / T2_S) * np.sin(np.radians(50)) ** 2
    assert np.linalg.norm(acquired(one_spin(7.0), scans)) == pytest.approx(echo * relaxed, rel=1e-6)


def test_a_console_sees_a_spin_of_negative_gamma_like_any_other():
    steps = (Pulse(70, 30, None, 1e-4), Delay(0.013), RF(0.004, (Field(50, 90, None, 40.0),)))
    scans = [Scan(steps, (Delay(1),), 90, 1)]
    assert_allclose(
        acquired(one_spin(23.0, "15N"), scans), acquired(one_spin(23.0), scans), atol=1e-9
    )
    assert one_spin(23.0, "15N").lines("15N").frequencies_hz == pytest.approx(23)


def test_b0_dephases_however_a_delay_is_written():
    gone = np.exp(-1 / T2_S) * abs(TUBE.weights.sum(axis=0) @ np.exp(2j * np.pi * TUBE.b0_hz))
    for steps in ([Delay(1)], [Repeat((Delay(1),), 1)], [Delay(0.001)] * 1000):
        x, y, _ = after(one_spin(), BLOCH, steps, TUBE, start=[1, 1, 0, 0])
        assert np.hypot(x, y) == pytest.approx(gone)


def test_b0_dephases_one_nucleus_under_a_train_on_another():
    system = liquid([0, 0], [1e-6], ["1H", "13C"]).system
    train = Repeat((Delay(0.002), Pulse(180, 0, (1,))), 500)
    start = np.eye(16)[[0, 4]].sum(axis=0)  # XI
    found = after(system, 1e-9 * np.eye(16), [train], TUBE, start)
    gone = TUBE.weights.sum(axis=0) @ np.exp(2j * np.pi * TUBE.b0_hz)
    assert found[3] + 1j * found[7] == pytest.approx(gone, abs=1e-4)


PHASES = st.sampled_from([0, 90, 200])
LEAVES = st.one_of(
    st.builds(Delay, st.sampled_from([2e-4, 3e-3, 0.02, 0.4])),
    st.builds(
        Pulse, st.sampled_from([45, 90, 180]), PHASES, st.none(), st.sampled_from([0, 2e-5, 4e-3])
    ),
    st.builds(Lock, st.sampled_from([20, 500]), st.sampled_from([0.002, 0.3]), PHASES),
    st.builds(Gradient, st.sampled_from([None, 10, -10])),
)


def cut(step):
    """The step in two unequal parts."""
    match step:
        case Delay() | Lock():
            return [replace(step, seconds=step.seconds * share) for share in (0.25, 0.75)]
        case Pulse(length_s=length_s) if length_s:
            return [
                replace(step, angle_deg=step.angle_deg * s, length_s=length_s * s)
                for s in (0.25, 0.75)
            ]
    return [step]


@settings(max_examples=40)
@given(st.lists(LEAVES, max_size=2), st.lists(LEAVES, min_size=1, max_size=4), st.integers(0, 24))
def test_cutting_joining_looping_and_unrolling_change_nothing(first, period, count):
    period, first = tuple(period), [Pulse(90, 10), *first]
    ways = [
        [*first, Repeat(period, count)],
        [*first, *period * count],
        [*first, *(part for step in period * count for part in cut(step))],
        [*first, Repeat(period, count // 3), *period * (count % 3), Repeat(period * 2, count // 3)],
        [Repeat(tuple(first), 1), Repeat((Repeat(period, count // 2),), 2), *period * (count % 2)],
    ]
    looped, *others = (after(PAIR.system, PAIR.relaxation, steps, TUBE) for steps in ways)
    assert_allclose(others, [looped] * 4, atol=1e-6)


def test_a_billion_echoes_stay_one_loop():
    echo = (Delay(1e-3), Pulse(180, 90), Delay(1e-3))
    steps = normal_form((Pulse(90), Repeat(echo, 10**9)))
    assert len(steps) < 6 and Repeat((Pulse(180, 90), Delay(2e-3)), 10**9 - 1) in steps
