"""Everyday experiments on multiplets, with their programs, straight from Bloch's and Solomon's
equations. Pulses are perfect, and every scan begins at equilibrium."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

from acquisition.bruker.writer import write_experiment

MHZ, CARRIER_PPM, P90_US = 400.0, 4.0, 0.05
_END = "  go=2 ph31\n  10m wr #0 if #0 {}\n  lo to 1 times td1\nexit\nph1=0\nph2=1\nph31=0\n"
_START = '"p2=p1*2"\n1 ze\n2 d1\n'
PROGRAMS = {
    "zg": _START + "  p1 ph1\n  go=2 ph31\n  wr #0\nexit\nph1=0\nph31=0\n",
    "t1ir": _START + "  p2 ph1\n  vd\n  p1 ph1\n" + _END.format("ivd"),
    "cpmg": _START + "  p1 ph1\n3 d20\n  p2 ph2\n  d20\n  lo to 3 times c\n" + _END.format("ivc"),
    "echo": _START + "  p1 ph1\n  vd\n  p2 ph2\n  vd\n" + _END.format("ivd"),
    "selinv": _START + "  p12:sp2:f1 ph1\n  p16:gp1\n  vd pl1:f1\n  p1 ph1\n" + _END.format("ivd"),
}
SHAPE = np.exp(-4.6 * np.linspace(-1, 1, 50) ** 2)
SHAPE_S, ECHO_S = 0.06, 1e-3


@dataclass(frozen=True)
class Multiplet:
    ppm: float
    t1_s: float = 1.0
    t2_s: float = 0.5
    count: int = 1
    j_hz: tuple[float, ...] = ()

    def fid(self, times_s, since_s=0.0):
        """since_s: for how long its couplings have already evolved."""
        beats = np.prod([np.cos(np.pi * j * (times_s + since_s)) for j in self.j_hz], axis=0)
        # A skewed field, so that no line is a Lorentzian.
        shims = (1 + 0.5 * np.exp(2j * np.pi * 0.4 * times_s)) / 1.5 * np.exp(-3 * times_s)
        return self.count * beats * shims * np.exp(2j * np.pi * self.offset_hz * times_s)

    @property
    def offset_hz(self):
        return (self.ppm - CARRIER_PPM) * MHZ


class Spectrometer:
    """noise: in each part of a point, against one spin's FID that starts at 1."""

    def __init__(self, folder, multiplets, seed=0, noise=0.02, scatter=(0.003, 0.02), points=4096):
        self.folder, self.multiplets, self.rng = folder, multiplets, np.random.default_rng(seed)
        self.noise, self.scatter, self.points = noise, scatter, points

    def spectrum(self, expno, **settings):
        self.store(expno, "zg", np.ones((1, len(self.multiplets))), **settings)

    def recovery(self, expno, delays_s=(0.01, 0.1, 0.25, 0.5, 1, 2, 4, 8), **settings):
        sizes = 1 - 2 * np.exp(-np.outer(delays_s, [1 / m.t1_s for m in self.multiplets]))
        self.store(expno, "t1ir", sizes, {"vdlist": _lines(delays_s)}, **settings)

    def cpmg(self, expno, counts=(2, 20, 40, 80, 120, 200, 300, 400), **settings):
        echoes_s = 2 * ECHO_S * np.array(counts)
        sizes = np.exp(-np.outer(echoes_s, [1 / m.t2_s for m in self.multiplets]))
        self.store(expno, "cpmg", sizes, {"vclist": _lines(counts)}, echoes_s, **settings)

    def echoes(self, expno, echoes_s):
        sizes = np.exp(-np.outer(echoes_s, [1 / m.t2_s for m in self.multiplets]))
        self.store(expno, "echo", sizes, {"vdlist": _lines(t / 2 for t in echoes_s)}, echoes_s)

    def inversion(self, expno, inverted, solomon, delays_s=(0.01, 0.1, 0.2, 0.4, 0.7, 1.2, 2, 5)):
        """Of one multiplet, taken to happen in the middle of the shaped pulse."""
        start = -2 * np.eye(len(solomon))[inverted]
        sizes = [1 + expm(-solomon * (t + SHAPE_S / 2 + 1e-3)) @ start for t in delays_s]
        shape = "##XYPOINTS= (XY..XY)\n" + _lines(f"{100 * a:.4f}, 0" for a in SHAPE) + "##END\n"
        watts = 10 * (2e-6 * P90_US / SHAPE_S / SHAPE.mean()) ** 2
        offsets = [0, 0, self.multiplets[inverted].offset_hz]
        files = {"vdlist": _lines(delays_s), "spnam2": shape}
        self.store(expno, "selinv", np.array(sizes), files, SPW=[0, 0, watts], SPOFFS=offsets)

    def store(self, expno, program, sizes, files=None, echoes_s=None, drift_hz=0.0, **settings):
        """sizes: (rows, multiplets). drift_hz: of the field, from the first row to the last."""
        acqus = {"NUC1": "1H", "BF1": MHZ, "SFO1": MHZ * (1 + 1e-6 * CARRIER_PPM), "SW_h": 4000.0}
        acqus |= {"DIGMOD": 0, "NS": 1, "DS": 0, "RG": 10, "TE": 298, "PULPROG": program}
        acqus |= {"P": _array(p1=P90_US, p12=1e6 * SHAPE_S, p16=1000), "PLW": _array(p1=10)}
        acqus |= {"D": _array(p1=100, p20=ECHO_S), "GPZ": _array(p1=30), "SPOAL": [0.5] * 3}
        acqus |= settings
        times_s = np.arange(round(self.points * acqus["SW_h"] / 4000)) / acqus["SW_h"]
        if echoes_s is None:
            fids = sizes @ np.array([m.fid(times_s) for m in self.multiplets])
        else:
            each = ([m.fid(times_s, t) for m in self.multiplets] for t in echoes_s)
            fids = np.array([row @ np.array(own) for row, own in zip(sizes, each, strict=True)])
        moved_hz = np.linspace(0, drift_hz, len(sizes))[:, None]
        moved_hz -= 1e6 * (acqus["SFO1"] - MHZ) - CARRIER_PPM * MHZ
        gains = np.exp(self.rng.normal(0, self.scatter, (len(sizes), 2)).view(complex) + 1j * expno)
        noise = self.rng.normal(0, self.noise, (len(sizes), 2 * len(times_s))).view(complex)
        fids = 1e4 * acqus["RG"] * (gains * fids * np.exp(2j * np.pi * moved_hz * times_s) + noise)
        files = {"pulseprogram": PROGRAMS[program], **(files or {})}
        write_experiment(self.folder / str(expno), np.squeeze(fids), acqus, extra_files=files)


def _lines(values):
    return "".join(f"{value}\n" for value in values)


def _array(**entries):
    return [entries.get(f"p{k}", 0) for k in range(32)]
