"""A console that runs pulse programs on a tube of spins. Of nmrqpt it uses only the file writer.

Pulses have their real length, the spins relax throughout, and they carry their state from one scan
into the next. A gradient dephases for good; the tests hold the strengths to that separately.
Decoupling is perfect: it removes a nucleus's couplings and saturates it, for the whole of an EXPNO.
"""

from dataclasses import dataclass
from functools import cache, reduce

import numpy as np
from scipy.linalg import expm
from scipy.signal import lfilter

from acquisition.bruker.writer import write_experiment
from tests.plugin.console.pulse_language import Interpreter, Loop, Rf, Spoil, length_s
from tests.plugin.console.sample import FREQUENCY_RATIOS, damping, turning
from tests.plugin.console.topspin import FULL_WATTS, stored_parameters

GROUP_DELAY = 67.984
DEAD_TIME_S = 6.5e-6
LOCK_STEP_S = 0.1
LONG_PULSE_S = 1e-3
SATURATION_PER_S = 1e3


@dataclass(frozen=True)
class Probe:
    """What is wrong with a spectrometer. Along the coil, z runs from −1 to 1.

    b0_hz, b1: functions of z; protons' offset, and the RF field in units of its mean.
    flip: the true angle over the nominal one. sense: −1 if phase y acts as −y.
    low_power: below full power, the field over what the watts promise, and its phase in degrees.
    wander_hz: the rms error of the lock, which it keeps for about `wander_s`.
    drift_hz_per_h: of the first spin's shift. clip: the receiver's range over the first FID's size.
    overload: the same for a receiver that clips before its digital filter, leaving no flat tops.
    gradients: False if their amplifier is off.
    damping_per_s: radiation damping of the whole equilibrium signal. It acts only in the FID.
    """

    b0_hz: object = np.zeros_like
    b1: object = np.ones_like
    slices: int = 1
    flip: float = 1.0
    sense: int = 1
    low_power: tuple = (1.0, 0.0)
    wander_hz: float = 0.0
    wander_s: float = 2.0
    drift_hz_per_h: float = 0.0
    clip: float = np.inf
    overload: float = np.inf
    gradients: bool = True
    damping_per_s: float = 0.0


# A saddle coil that sits a little low, and shims that leave a z and a z³ term.
WORN = Probe(
    b0_hz=lambda z: 0.2 * z + 0.3 * z**3 + 0.15 * z**2,
    b1=lambda z: 1 / (1 + 0.2 * (z - 0.1) ** 4),
    slices=12,
    flip=0.98,
    sense=-1,
    low_power=(1.04, -3.0),
    wander_hz=0.01,
    drift_hz_per_h=0.05,
)


def program_of(folder, library):
    """The program of an EXPNO as it is set up."""
    parameters = stored_parameters(folder)
    lists = {
        name: (library / kind / parameters[name]).read_text("ascii")
        for name, kind in (("VDLIST", "vd"), ("VCLIST", "vc"))
        if name in parameters
    }
    text = (library / "pp" / "user" / parameters["PULPROG"]).read_text("ascii")
    return Interpreter(text, parameters, lists)


class Console:
    """snr: a first spin's line over the rms noise in one 90° scan, after a matched filter.

    States are (slices, d² + 1): ρ, and a 1 that carries the pull toward equilibrium.
    """

    def __init__(self, sample, topspin, snr, probe=None, seed=0):
        self.sample, self.topspin, self.snr, self.probe = sample, topspin, snr, probe or Probe()
        probe, self.rng, self.clock_s = self.probe, np.random.default_rng(seed), 0.0
        edges = np.linspace(-1, 1, probe.slices + 1)
        z = (edges[1:] + edges[:-1]) / 2
        self.b0_hz = probe.b0_hz(z) - probe.b0_hz(z).mean()
        self.weights = probe.b1(z) / probe.b1(z).sum()  # reciprocity
        self.b1 = probe.flip * probe.b1(z) / (self.weights @ probe.b1(z))
        self.b1_steps = np.diff(probe.b1(edges))

        self.t2_s = sample.t2_s[0]
        self.rest = np.append(sample.zeeman.ravel(), 1).astype(complex)
        self.state = np.tile(self.rest, (probe.slices, 1))
        self.orders = {n: self.orders_of(sample.total("z", n)) for n in set(sample.nuclei)}
        self.field_orders = self.orders_of(sample.zeeman)

        memory = np.exp(-LOCK_STEP_S / probe.wander_s)
        kicks = self.rng.normal(0, probe.wander_hz * np.sqrt(1 - memory**2), 150_000)
        self.lock_turns = np.cumsum(lfilter([1], [1, -memory], kicks)) * LOCK_STEP_S

    @staticmethod
    def orders_of(diagonal):
        return np.append(np.subtract.outer(*[np.diag(diagonal).real] * 2).ravel(), 0)

    def affine(self, hamiltonian):
        generator = np.zeros((len(self.rest),) * 2, dtype=complex)
        generator[:-1, :-1] = turning(hamiltonian) - self.relaxation
        generator[:-1, -1] = self.sample.relaxation @ self.sample.zeeman.ravel()
        return generator

    def turns(self, seconds):
        """(slices, times): how far each slice's own field turns a proton from now on."""
        times_s = self.clock_s + np.append(0, seconds)
        step, within = np.divmod(times_s / LOCK_STEP_S, 1)
        before, after = (self.lock_turns[step.astype(int) + k] for k in (0, 1))
        lock = before + within * (after - before)
        return np.outer(self.b0_hz, seconds) + lock[1:] - lock[0]

    def acquire(self, folder):
        """Run the EXPNO as it is set up, and write its data."""
        sample, program = self.sample, program_of(folder, self.topspin.lists)
        setup = program.parameters
        rows, tail = program.run()
        assert len(rows) == int(setup["1 TD"])
        status = {name: setup[name] for name in ("PULPROG", "VDLIST", "VCLIST") if name in setup}
        carriers_mhz = {}
        for f in "123":
            if (nucleus := setup.get(f"NUC{f}", "off")) != "off":
                base, offset = float(setup[f"BF{f}"]), float(setup[f"O{f}"])
                carriers_mhz[nucleus] = base + 1e-6 * offset
                status |= {f"NUC{f}": nucleus, f"BF{f}": base, f"O{f}": offset}
                status[f"SFO{f}"] = carriers_mhz[nucleus]
        zeros_mhz = self.topspin.zeros_mhz
        (decoupled,) = {scan.decoupled for scans in rows for scan in scans}
        hamiltonian_hz = sample.coupling_without_hz(decoupled) + sum(
            ((zeros_mhz[n] - carriers_mhz[n]) * 1e6 + ppm * zeros_mhz[n]) * sample.seen("z", k)
            for k, (n, ppm) in enumerate(zip(sample.nuclei, sample.shifts_ppm, strict=True))
        )
        self.relaxation = sample.relaxation + SATURATION_PER_S * sum(
            damping(sample.operator(axis, k))
            for k in sample.spins
            for axis in "xyz" * (sample.nuclei[k] in decoupled)
        )
        if decoupled:
            generator = self.affine(2 * np.pi * hamiltonian_hz)[:-1]
            self.rest[:-1] = np.linalg.lstsq(generator[:, :-1], -generator[:, -1], rcond=1e-10)[0]
        matrices = self.matrices(2 * np.pi * hamiltonian_hz)
        sweep_hz, points, observed = float(setup["SWH"]), int(setup["TD"]) // 2, setup["NUC1"]
        times_s = (np.arange(points) - GROUP_DELAY) / sweep_hz + DEAD_TIME_S

        fids = np.zeros((len(rows), points), dtype=complex)
        for fid, scans in zip(fids, rows, strict=True):
            drift_hz = self.probe.drift_hz_per_h * self.clock_s / 3600
            drifted = 2 * np.pi * (hamiltonian_hz + drift_hz * sample.seen("z", 0))
            self.rates, self.modes = np.linalg.eig(turning(drifted) - self.relaxation)
            self.unmix = np.linalg.inv(self.modes)
            for scan in scans:
                for event in scan.events:
                    self.obey(event, matrices)
                receiver = np.exp(-1j * self.probe.sense * np.radians(scan.receiver_deg))
                fid += receiver * self.record(observed, times_s)
                self.wait(points / sweep_hz)
        self.wait(length_s(tail))

        status |= {"SW_h": sweep_hz, "NS": int(setup["NS"]), "RG": float(setup["RG"])}
        status |= {"DE": DEAD_TIME_S * 1e6, "DIGMOD": 1, "DSPFVS": 20, "GRPDLY": GROUP_DELAY}
        status["DATE"] = 1_800_000_000 + round(self.clock_s)
        if decoupled:
            status["CPDPRG"] = ["", "", setup["CPDPRG 2"]]
            status["PCPD"] = [0, 0, float(setup["PCPD 2"])]
        for name, unit in (("D", 1), ("P", 1e6), ("PLW", 1), ("CNST", 1)):
            status[name] = [program.values.get(f"{name.lower()}{k}", 0) * unit for k in range(64)]
        status["GPZ"] = [float(setup.get(f"GPZ {k}", 0)) for k in range(32)]
        status["GPNAM"] = [setup.get(f"GPNAM {k}", "") for k in range(32)]
        status |= {"L": [0] * 32, "DS": int(setup["DS"])}
        write_experiment(folder, 1e6 * fids, status, extra_files={"pulseprogram": program.text})

    def record(self, nucleus, times_s):
        """One scan's FID, with its noise."""
        sample, since_s = self.sample, times_s.clip(0)
        seen = sample.total("+", nucleus).T.ravel() @ self.modes
        lines = np.abs(seen) > 1e-9
        amplitudes = (self.state - self.rest)[:, :-1] @ self.unmix[lines].T * seen[lines]
        fields = np.exp(2j * np.pi * FREQUENCY_RATIOS[nucleus] * self.turns(since_s))
        shapes = np.exp(np.outer(self.rates[lines], since_s)) * (times_s >= 0)
        fid = np.sum((self.weights * amplitudes.T) @ fields * shapes, axis=0)
        # After a 90° pulse each line of a spin has the amplitude γ/2γ(¹H).
        height = FREQUENCY_RATIOS[sample.nuclei[0]] / 2
        sigma = height * np.linalg.norm(np.exp(-times_s[times_s >= 0] / self.t2_s)) / self.snr
        full = abs(np.vdot(sample.total("z", nucleus), sample.zeeman))
        if self.probe.damping_per_s:
            fid[times_s >= 0] = self.damped(nucleus, times_s[times_s >= 0], full)
        # The filter passes the fundamental of a clipped sine.
        level = np.minimum(self.probe.overload * full / (np.abs(fid) + 1e-12), 1)
        fid *= 2 / np.pi * (np.arcsin(level) + level * np.sqrt(1 - level**2))
        values = (np.exp(2.2j) * fid).view(float) + self.rng.normal(0, sigma, 2 * len(fid))
        return values.clip(-self.probe.clip * full, self.probe.clip * full).view(complex)

    def damped(self, nucleus, times_s, full):
        """The FID if the coil's field, 90° behind the signal, turns the spins back toward +z."""
        raising, rest = self.sample.total("+", nucleus), self.rest[:-1]
        up, down = turning(raising).T, turning(raising.conj().T).T
        steps_s = np.diff(times_s, prepend=0)
        first, later = ((self.modes * np.exp(self.rates * t) @ self.unmix).T for t in steps_s[:2])
        turns = np.diff(self.turns(times_s), prepend=0).T
        fields = np.exp(-2j * np.pi * turns[..., None] * self.field_orders[:-1])
        state, fid = self.state[:, :-1], np.zeros(len(times_s), dtype=complex)
        for k, field in enumerate(fields):
            state = rest + (state - rest) @ (later if k else first) * field
            fid[k] = self.weights @ state @ raising.T.ravel()
            angle = -0.5j * fid[k] * self.probe.damping_per_s * steps_s[k] / full
            state = state + angle * state @ down + np.conj(angle) * state @ up
        return fid

    def wait(self, seconds):
        away = (self.state - self.rest)[:, :-1] @ self.unmix.T * np.exp(self.rates * seconds)
        self.state[:, :-1] = self.rest[:-1] + away @ self.modes.T
        self.state *= np.exp(-2j * np.pi * self.turns([seconds]) * self.field_orders)
        self.clock_s += seconds

    def obey(self, event, matrices):
        if isinstance(event, Rf | Loop):
            self.state = np.einsum("sab,sb->sa", matrices(event), self.state)
            self.clock_s += length_s([event])
            return
        if isinstance(event, Spoil) and self.probe.gradients:
            self.state *= np.abs(self.field_orders) < 1e-9
        self.wait(event.seconds)

    def matrices(self, hamiltonian):
        """Event → (slices, d² + 1, d² + 1). The lock's wander and the drift are left out here."""
        free = self.affine(hamiltonian) - 2j * np.pi * np.multiply.outer(
            self.b0_hz, np.diag(self.field_orders)
        )

        @cache
        def driven(powers):
            """Each slice's eigenmodes under x pulses, and how fast B1 changes their frequencies."""
            field = sum(
                self.nutation(*power) * self.sample.total("x", power[0]) for power in powers
            )
            nutation = np.pad(turning(field), (0, 1))
            rates, modes = np.linalg.eig(free + np.multiply.outer(self.b1, nutation))
            unmix = np.linalg.inv(modes)
            return rates, modes, unmix, np.einsum("sii->si", unmix @ nutation @ modes).imag

        @cache
        def matrix(event):
            if isinstance(event, Loop):
                once = reduce(np.matmul, map(matrix, event.events[::-1]))
                return np.linalg.matrix_power(once, event.count)
            if not isinstance(event, Rf):
                assert not isinstance(event, Spoil), "each round would undo the gradient before it"
                return expm(free * event.seconds)
            rates, modes, unmix, slopes = driven(tuple(drive[:2] for drive in event.drives))
            # B1 varies within a slice: evenly along it, and by 2 % across it. That dephases a lock
            # for good, whereas what a short pulse has spread, the next may gather again.
            dephasing_s = event.seconds if event.seconds > LONG_PULSE_S else 0
            turns = slopes * dephasing_s / (2 * np.pi)
            kept = np.sinc(turns * self.b1_steps[:, None]) * np.exp(
                -2 * (np.pi * 0.02 * turns) ** 2
            )
            about_x = modes * (np.exp(rates * event.seconds) * kept)[:, None] @ unmix
            turn = np.exp(-1j * sum(self.phase(d) * self.orders[d.nucleus] for d in event.drives))
            return turn[:, None] * about_x / turn

        return matrix

    def nutation(self, nucleus, watts):
        """In rad/s, at the mean B1."""
        scale = self.probe.low_power[0] if watts < FULL_WATTS[nucleus] else 1
        full = np.pi / 2 / (1e-6 * self.topspin.p90_us[nucleus])
        return scale * full * np.sqrt(watts / FULL_WATTS[nucleus])

    def phase(self, drive):
        shift_deg = self.probe.low_power[1] if drive.watts < FULL_WATTS[drive.nucleus] else 0
        return np.radians(self.probe.sense * drive.phase_deg + shift_deg)
