"""Two spins in a console that runs pulse programs. Of nmrqpt it uses only the file writer.

Pulses have their real length and are a little off in angle; the spins relax throughout, and
carry their state from one scan into the next.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.linalg import expm

from acquisition.bruker.writer import write_experiment
from tests.plugin.console.pulse_language import Interpreter, Loop, Rf, Spoil, Wait, length_s
from tests.plugin.console.topspin import stored_parameters

ONE = np.eye(2)
HALF = [np.array(m) / 2 for m in ([[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]])]
IX, IY, IZ = (np.kron(half, ONE) for half in HALF)
SX, SY, SZ = (np.kron(ONE, half) for half in HALF)
IP, SP = IX + 1j * IY, SX + 1j * SY
EQUILIBRIUM = (IZ + SZ).ravel().astype(complex)
GROUP_DELAY = 67.984
DEAD_TIME_S = 6.5e-6


def acting(left, right):
    """ρ → left ρ right, on matrices flattened row by row."""
    return np.kron(left, right.T)


def turning(hamiltonian):
    return -1j * (acting(hamiltonian, np.eye(4)) - acting(np.eye(4), hamiltonian))


def damping(jump):
    """The rate superoperator of a jump and its adjoint, at half of the rate each."""
    total = 0
    for a in (jump, jump.conj().T):
        loss = a.conj().T @ a
        total += (acting(loss, np.eye(4)) + acting(np.eye(4), loss)) / 4 - acting(a, a.conj().T) / 2
    return total


@dataclass(frozen=True)
class Sample:
    """Rates in 1/s: each spin's flips and dephasing by random fields, and dipolar relaxation."""

    shifts_ppm: tuple
    j_hz: float
    flips: tuple
    dephasing: tuple
    dipolar: float = 0.0

    @cached_property
    def relaxation(self):
        total = 0
        for plus, z, flip, dephase in zip(
            (IP, SP), (IZ, SZ), self.flips, self.dephasing, strict=True
        ):
            total += flip * damping(plus) + 2 * dephase * damping(z)
        # Fast tumbling: W0 : W1 : W2 = 2 : 3 : 12, and `dipolar` is their share of 1/T1.
        for weight, jump in (
            (0.2, IP @ SP.T),
            (1.6, IZ @ SZ),
            (1.2, IP @ SZ),
            (1.2, IZ @ SP),
            (1.2, IP @ SP),
        ):
            total += weight * self.dipolar * damping(jump)
        return total

    def rate(self, a, b=None):
        b = a if b is None else b
        return np.vdot(a, self.relaxation @ b.ravel()).real / np.linalg.norm(a) / np.linalg.norm(b)

    @property
    def t1_s(self):
        return [1 / self.rate(IZ), 1 / self.rate(SZ)]

    @property
    def t2_s(self):
        return [2 / (self.rate(x) + self.rate(x @ z)) for x, z in ((IX, SZ), (SX, IZ))]

    @property
    def cross_per_s(self):
        return self.rate(IZ, SZ)


@dataclass
class Console:
    """snr: a line's height over the rms noise in one 90° scan, after a matched filter."""

    sample: Sample
    library: object
    snr: float
    sense: int = 1
    flip: float = 1.0
    seed: int = 0

    def program(self, folder):
        parameters = stored_parameters(folder)
        lists = {
            name: (self.library / kind / parameters[name]).read_text("ascii")
            for name, kind in (("VDLIST", "vd"), ("VCLIST", "vc"))
            if name in parameters
        }
        text = (self.library / "pp" / "user" / parameters["PULPROG"]).read_text("ascii")
        return Interpreter(text, parameters, lists)

    def acquire(self, folder):
        """Run the EXPNO as it is set up, and write its data. Returns the time that it took."""
        program = self.program(folder)
        setup = program.parameters
        rows, tail = program.run()
        assert len(rows) == int(setup["1 TD"])
        base, zero, o1 = (float(setup[name]) for name in ("BF1", "SF", "O1"))
        carrier = base + o1 * 1e-6
        sweep, points = float(setup["SW"]) * carrier, int(setup["TD"]) // 2
        first, second = ((zero - carrier) * 1e6 + ppm * zero for ppm in self.sample.shifts_ppm)
        coupling = self.sample.j_hz * (IX @ SX + IY @ SY + IZ @ SZ)
        free = turning(2 * np.pi * (first * IZ + second * SZ + coupling)) - self.sample.relaxation
        advance = self.propagators(free, self.flip * np.pi / 2 / program.values["p1"])

        times = (np.arange(points) - GROUP_DELAY) / sweep + DEAD_TIME_S
        rates, modes = np.linalg.eig(free)
        seen = (IP + SP).T.ravel() @ modes
        shapes = seen[:, None] * np.exp(np.outer(rates, times.clip(0))) * (times >= 0)
        unmix = np.linalg.inv(modes)
        state = np.append(EQUILIBRIUM, 1)
        amplitudes = np.zeros((len(rows), 16), dtype=complex)
        seconds = length_s(tail)
        for row, scans in enumerate(rows):
            for scan in scans:
                for event in scan.events:
                    state = advance(event) @ state
                receiver = np.exp(-1j * self.sense * np.radians(scan.receiver_deg))
                amplitudes[row] += receiver * (unmix @ (state[:16] - EQUILIBRIUM))
                state = advance(Wait(points / sweep)) @ state
                seconds += length_s(scan.events) + points / sweep

        # Each of the four lines has amplitude ½ after a 90° pulse.
        envelope = np.exp(-times[times >= 0] / np.mean(self.sample.t2_s))
        sigma = 0.5 * np.linalg.norm(envelope) / self.snr * np.sqrt(int(setup["NS"]))
        rng = np.random.default_rng([self.seed, int(folder.name)])
        noise = rng.normal(0, sigma, (len(rows), 2 * points)).view(complex)
        status = {
            "BF1": base,
            "SFO1": carrier,
            "O1": o1,
            "SW_h": sweep,
            "NS": int(setup["NS"]),
            "RG": 32,
            "DE": DEAD_TIME_S * 1e6,
            "DIGMOD": 1,
            "DSPFVS": 20,
            "GRPDLY": GROUP_DELAY,
            "D": [program.values.get(f"d{k}", 0) for k in range(64)],
            "P": [program.values.get(f"p{k}", 0) * 1e6 for k in range(64)],
        } | {name: setup[name] for name in ("NUC1", "PULPROG", "VDLIST", "VCLIST") if name in setup}
        write_experiment(folder, 1e6 * np.exp(2.2j) * (amplitudes @ shapes + noise), status)
        return seconds

    def propagators(self, free, nutation):
        """Event → matrix on (ρ, 1), where the 1 carries the pull toward equilibrium."""
        pull = self.sample.relaxation @ EQUILIBRIUM
        orders = np.subtract.outer(*[np.diag(IZ + SZ)] * 2).ravel()

        @cache
        def advance(event):
            if isinstance(event, Loop):
                once = np.linalg.multi_dot([advance(inner) for inner in event.events[::-1]])
                return np.linalg.matrix_power(once, event.count)
            generator = np.zeros((17, 17), dtype=complex)
            generator[:16, :16], generator[:16, 16] = free, pull
            if isinstance(event, Rf):
                phase = self.sense * np.radians(event.phase_deg)
                axis = np.cos(phase) * (IX + SX) + np.sin(phase) * (IY + SY)
                generator[:16, :16] += turning(nutation * axis)
            kept = np.append(orders == 0, True) if isinstance(event, Spoil) else np.ones(17)
            return kept[:, None] * expm(generator * event.seconds)

        return advance
