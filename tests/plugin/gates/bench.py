"""A tomography of states and gates, from textbook matrices alone: it shares no physics with the
product. Superoperators here act on row-stacked matrices, whose trace stands for the identity part
of the real density matrix, so that relaxation toward equilibrium is linear."""

from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import product

import numpy as np
import yaml
from scipy.linalg import expm

from acquisition.bruker.writer import write_experiment

PAULI = {"I": [1, 0, 0, 1], "X": [0, 1, 1, 0], "Y": [0, -1j, 1j, 0], "Z": [1, 0, 0, -1]}
MHZ = {"1H": 300.13, "13C": 75.4677, "19F": 282.4044}
CNOT = np.eye(4)[[0, 1, 3, 2]]
TOFFOLI = np.eye(8)[[0, 1, 2, 3, 4, 5, 7, 6]]
# B1 over its mean, and the shares of the sample: 6 % rms, with a low tail.
EVEN, UNEVEN = ((1.0, 1.0),), ((0.78, 0.05), (0.92, 0.13), (1.01, 0.42), (1.043, 0.40))

GAUSS = np.exp(-4.6 * np.linspace(-1, 1, 32) ** 2)
SHAPE = "##XYPOINTS= (XY..XY)\n" + "".join(f"{100 * a:.6f}, 0\n" for a in GAUSS) + "##END=\n"


def pauli(name):
    return reduce(np.kron, (np.reshape(PAULI[letter], (2, 2)) for letter in name))


def names(spins):
    return ["".join(letters) for letters in product("IXYZ", repeat=spins)]


def conjugation(unitary):
    return np.kron(unitary, unitary.conj())


def turn(**degrees):
    """exp(−i Σ θ P/2)."""
    return expm(-0.5j * sum(np.radians(angle) * pauli(name) for name, angle in degrees.items()))


def pulse(angle, phase=0, spins=None):
    return {"pulse": angle, "phase": phase} | ({"spins": list(spins)} if spins else {})


def soft(offset_hz, phase=0):
    """A Gaussian 90° pulse on whatever lies near that offset."""
    return pulse(90, phase) | {"shape": "gauss", "length": 0.012, "offset": offset_hz}


def letters(word):
    return [pulse(90, 90 * (c == "Y"), "ABC"[k]) for k, c in enumerate(word) if c != "I"]


@dataclass(frozen=True)
class Bench:
    """The spins A, B and C, in a probe.

    noise: of a point, where a line of equilibrium is about 1. jitter: of an FID's phase.
    pulsed_inputs: whether the inputs are made by pulses, and so vary with B1.
    """

    nuclei: tuple
    offsets_hz: tuple
    couplings_hz: tuple
    readouts: dict
    t1_s: float = 5.0
    t2_s: float = 1.0
    b1: tuple = EVEN
    flip: float = 0.985
    sense: int = -1
    noise: float = 0.01
    jitter: float = 0.0
    pulsed_inputs: bool = False
    points: int = 600
    known: dict = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def count(self):
        return len(self.nuclei)

    @property
    def size(self):
        return 2**self.count

    def operator(self, axis, *spins):
        return pauli([axis if k in spins else "I" for k in range(self.count)]) / 2 ** len(spins)

    @property
    def pairs(self):
        return [(a, b) for a in range(self.count) for b in range(a + 1, self.count)]

    @property
    def equilibrium(self):
        deviation = sum(MHZ[n] / 300.13 * self.operator("Z", k) for k, n in enumerate(self.nuclei))
        return (np.eye(self.size) / self.size + deviation).ravel()

    @property
    def hamiltonian(self):
        terms = [hz * self.operator("Z", k) for k, hz in enumerate(self.offsets_hz)]
        for (a, b), j in zip(self.pairs, self.couplings_hz, strict=True):
            axes = "XYZ" if self.nuclei[a] == self.nuclei[b] else "Z"
            terms += [j * self.operator(axis, a, b) for axis in axes]
        return 2 * np.pi * sum(terms)

    def generator(self, hamiltonian):
        """dρ/dt = G ρ, with random fields at each spin."""
        one, rates = np.eye(self.size), [1 / self.t1_s] * 2 + [2 / self.t2_s - 1 / self.t1_s]
        relaxation = sum(
            rate * (conjugation(self.operator(axis, k)) - np.eye(self.size**2) / 4)
            for k in range(self.count)
            for axis, rate in zip("XYZ", rates, strict=True)
        )
        free = -1j * (np.kron(hamiltonian, one) - np.kron(one, hamiltonian.T)) + relaxation
        return free - np.outer(free @ self.equilibrium, one.ravel())

    def relaxing(self, seconds):
        return expm(seconds * self.generator(0 * self.hamiltonian))

    def sequence(self, steps, b1):
        """The superoperator of a protocol's steps."""
        if (key := (repr(steps), b1)) not in self.known:
            one = len(steps) == 1
            parts = [self._step(s, b1) if one else self.sequence([s], b1) for s in steps]
            self.known[key] = reduce(np.matmul, parts[::-1], np.eye(self.size**2))
        return self.known[key]

    def _step(self, step, b1):
        if "delay" in step:
            return expm(step["delay"] * self.generator(self.hamiltonian))
        angle, phase = np.radians([step["pulse"] * self.flip * b1, step["phase"] * self.sense])
        spins = ["ABC".index(name) for name in step.get("spins", "ABC"[: self.count])]
        x, y = (sum(self.operator(axis, k) for k in spins) for axis in "XY")
        if "shape" not in step:
            return conjugation(expm(-1j * angle * (np.cos(phase) * x + np.sin(phase) * y)))
        # In slices, at a power level that is 3 % too strong and 6° off.
        sizes = np.repeat(GAUSS, 4) / GAUSS.sum() / 4
        times = step["length"] * ((np.arange(len(sizes)) + 0.5) / len(sizes) - 0.5)
        phases = (phase + 0.1 + 2 * np.pi * step["offset"] * times)[:, None, None]
        turns = expm(
            -1.03j * angle * sizes[:, None, None] * (np.cos(phases) * x + np.sin(phases) * y)
        )
        half = self._step({"delay": step["length"] / len(sizes) / 2}, b1)
        return reduce(np.matmul, [half @ conjugation(each) @ half for each in turns[::-1]])

    def input(self, name, rng):
        """An imperfect product operator, as a function of B1. The identity is equilibrium."""
        if set(name) == {"I"}:
            return lambda b1: self.equilibrium
        error = np.tensordot(rng.normal(0, 0.1 / self.size, self.size**2 - 1), self.paulis[1:], 1)
        start = name.replace("X", "Z").replace("Y", "Z") if self.pulsed_inputs else name
        state = (np.eye(self.size) / self.size + 0.35 * (pauli(start) + error)).ravel()
        steps = letters(name.translate(str.maketrans("XYZ", "YXI"))) if self.pulsed_inputs else []
        return lambda b1: self.sequence(steps, b1) @ state

    @property
    def paulis(self):
        return np.array([pauli(name) for name in names(self.count)])

    def mean(self, function):
        return sum(share * function(b1) for b1, share in self.b1)

    def transfer(self, gate):
        """The Pauli transfer matrix of a gate's mean over the sample."""
        flat = self.paulis.reshape(self.size**2, -1)
        matrix = (flat.conj() @ self.mean(gate) @ flat.T).real / self.size
        matrix[1:, 0] = 0  # what relaxation restores is of the order of the polarisation
        return matrix

    def fidelity(self, gate, target):
        ideal = self.transfer(lambda b1: conjugation(target))
        return np.sum(ideal * self.transfer(gate)) / self.size**2

    def deviation(self, state):
        return self.mean(state).reshape(self.size, -1) - np.eye(self.size) / self.size

    def fids(self, nucleus, states, rng):
        """(states, readouts, points): Tr(ρ I₊), through a receiver with a phase and a dead time."""
        own = [k for k in range(self.count) if self.nuclei[k] == nucleus]
        raising = sum(self.operator("X", k) + 1j * self.operator("Y", k) for k in own)
        rates, modes = np.linalg.eig(self.generator(self.hamiltonian))
        read = sum(
            share
            * np.array([self.sequence(steps, b1) for steps in self.readouts.values()])
            @ np.array([state(b1) for state in states]).T
            for b1, share in self.b1
        )
        amplitudes = (np.linalg.inv(modes) @ read).transpose(2, 0, 1) * (raising.T.ravel() @ modes)
        fids = amplitudes @ np.exp(np.outer(rates, np.arange(self.points) / 600 + 2e-5))
        phases = rng.normal(MHZ[nucleus], self.jitter, (*fids.shape[:2], 1))
        noise = rng.normal(0, self.noise, (*fids.shape[:2], 2 * self.points)).view(complex)
        return 1e5 * (fids * np.exp(1j * phases) * 2 / self.size * 2 + noise)

    def acquire(self, folder, seed=0, states=None, gates=None, inputs=None, **options):
        """Write the data and return the protocol's path.

        states: name → (ρ as a function of B1, more keys). gates: likewise, with superoperators.
        options: `observed` nuclei; `delays`; `order`; `one_each`, for runs of 1D EXPNOs;
            `stored`, a function from the observed nucleus and whether the series is the
            reference to the EXPNO's further parameters and files.
        """
        rng, expnos = np.random.default_rng(seed), iter(range(1, 10_000))
        order = options.get("order", ["delay", "input", "readout"])
        rested = [lambda b1: self.equilibrium]

        def write(series):
            written = []
            for nucleus in options.get("observed", dict.fromkeys(self.nuclei)):
                fids = self.fids(nucleus, series, rng)
                fids = fids if order[-1] == "readout" else fids.swapaxes(0, 1)
                fids = fids.reshape(-1, self.points)
                acqus = {"NUC1": nucleus, "SFO1": MHZ[nucleus], "BF1": MHZ[nucleus], "DIGMOD": 0}
                more, files = options.get("stored", lambda *_: ({}, {}))(nucleus, series is rested)
                acqus |= {"SW_h": 600.0, **more}
                for part in fids if options.get("one_each") else [fids]:
                    written.append(next(expnos))
                    write_experiment(folder / str(written[-1]), part, acqus, extra_files=files)
            return written

        plan = {
            "readouts": [{"name": name, "steps": steps} for name, steps in self.readouts.items()],
            "reference": write(rested),
            "states": [
                {"name": name, "expnos": write([state]), **keys}
                for name, (state, keys) in (states or {}).items()
            ],
        }
        if gates:
            inputs, delays = inputs or names(self.count), options.get("delays", [0])
            prepared = [self.input(name, rng) for name in inputs]

            def after(gate):
                maps = {b1: gate(b1) for b1, _ in self.b1}
                return [lambda b1, state=state: maps[b1] @ state(b1) for state in prepared]

            waits = (after(lambda b1, t=t: self.sequence([{"delay": t}], 1)) for t in delays)
            plan |= {"delays": delays, "inputs": inputs, "order": order}
            plan["expnos"] = write([state for wait in waits for state in wait])
            plan["gates"] = [
                {"name": name, "expnos": write(after(gate)), **keys}
                for name, (gate, keys) in gates.items()
            ]
        content = {
            "protocol": 1,
            "spins": {
                name: {"nucleus": nucleus, "shift": f"{hz / MHZ[nucleus]:.3f} ppm"}
                for name, nucleus, hz in zip("ABC", self.nuclei, self.offsets_hz, strict=False)
            },
            "couplings": [
                {"spins": ["ABC"[a], "ABC"[b]], "j": j}
                for (a, b), j in zip(self.pairs, self.couplings_hz, strict=True)
            ],
            "tomography": plan,
        }
        (folder / "gauss").write_text(SHAPE, encoding="utf-8")
        path = folder / "protocol.yaml"
        path.write_text(yaml.safe_dump(content, sort_keys=False), encoding="utf-8")
        return path


def state_fidelity(first, second):
    first, second = (m - np.eye(len(m)) * m.trace() / len(m) for m in (first, second))
    return np.vdot(first, second).real / np.linalg.norm(first) / np.linalg.norm(second)


def pure(vector, unitary=None):
    """The pseudo-pure state of a vector, turned by a unitary that is a function of B1."""
    vector = np.array(vector) / np.linalg.norm(vector)
    state = (
        np.eye(len(vector)) * 0.2 / len(vector) + 0.8 * np.outer(vector, vector.conj())
    ).ravel()
    return lambda b1: state if unitary is None else conjugation(unitary(b1)) @ state


def by_letters(words):
    return {word: letters(word) for word in words}


_WAIT = {"delay": 0.00155}
ONE = Bench(("1H",), (60.0,), (), by_letters("IXY"))
UNLIKE = Bench(
    ("1H", "13C"), (20.0, -35.0), (215.0,), by_letters(["II", "IX", "IY", "XI", "YI", "XX", "XY"])
)
LIKE = Bench(
    ("1H", "1H"),
    (80.8, -80.8),
    (7.0,),
    {
        "none": [],
        "90x": [pulse(90)],
        "90y": [pulse(90, 90)],
        "45y": [pulse(45, 90)],
        "u-90x": [_WAIT, pulse(90)],
        "u-90xy": [_WAIT, pulse(90, 45)],
        "2u-45x": [_WAIT, _WAIT, pulse(45)],
        "90x-u-90y": [pulse(90), _WAIT, pulse(90, 90)],
    },
    b1=UNEVEN,
)
SHAPED = replace(
    LIKE,
    readouts={
        "none": [],
        "Ax": [soft(80.8)],
        "Ay": [soft(80.8, 90)],
        "Bx": [soft(-80.8)],
        "By": [soft(-80.8, 90)],
        "AxBy": [soft(80.8), soft(-80.8, 90)],
        "90x": [pulse(90)],
        "u-90y": [_WAIT, pulse(90, 90)],
    },
)
_EVERY = by_letters(map("".join, product("IXY", repeat=3)))
THREE = Bench(("1H", "19F", "13C"), (20.0, -30.0, 10.0), (47.6, 161.3, -192.0), _EVERY)
THREE_LIKE = Bench(("1H",) * 3, (170.0, 20.0, -140.0), (7.0, 12.0, 3.5), _EVERY, points=1500)
