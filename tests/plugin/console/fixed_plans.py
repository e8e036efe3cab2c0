"""Two small plans written by hand, which cost no search and do not change with the planner."""

import yaml

from acquisition.physics.sequence import Delay, Gradient, Lock, Pulse, Repeat
from acquisition.plan.runs import Acquisition, Run, as_run

SATURATION = (Gradient(), Pulse(90), Gradient())
# A number is a 90° pulse of that phase, e an echo for J, and each u a quarter turn of Δν.
INPUTS = """0 u, 270 u u, 225 180, 135 e u 270, 180 e u u u 45 u, 225 u 0 u, 0 e u u u 225 u,
45 e u u 315 u, 315 u u 0 u, 45 u 270 u u, 270 e u u 270 u 45 u, 270 e u 90 u u 0 u,
315 e u 315 u 90, 180 e 180 45 u u u, 0 e u u 225 u 0 u u u, 180 e 180 u 135 u u"""
READOUTS = "0, 90, 0 u 45, 90 u 45, u 225"
DELAYS_S = (0, 0.1, 0.25, 0.6)
RECOVERY_S = (0.012, 0.09, 0.14, 0.22, 0.34, 0.52, 0.81, 1.2, 1.9, 3.0)
ECHOES = (2, *range(140, 1280, 140))


def spelled(text):
    words = {"u": [Delay(0.002072)], "e": [Delay(0.0197), Pulse(180), Delay(0.0197)]}
    return [
        tuple(step for word in part.split() for step in words.get(word) or [Pulse(90, int(word))])
        for part in text.split(",")
    ]


def described(steps):
    def entry(step):
        if isinstance(step, Pulse):
            return {"pulse": step.angle_deg, "phase": f"{step.phase_deg} deg"}
        return {"gradient": True} if step == Gradient() else {"delay": f"{step.seconds} s"}

    return [entry(step) for step in as_run(steps)]


def pair_grid():
    """The paper's experiment for 3.1 and 3.5 ppm, J = 12 Hz, with three checks: EXPNOs 101-120."""
    inputs, readouts = spelled(INPUTS), spelled(READOUTS)
    inversion = (Pulse(180), Gradient())
    selective = (Pulse(90), Delay(0.004144), Pulse(90), Gradient())
    echo = (Delay(166e-6), Pulse(180, 90), Delay(166e-6))

    def run(expno, purpose, rows, carrier_ppm=3.3, **options):
        rows = tuple((*SATURATION, Delay(4.2), *row) for row in rows)
        spins = "1H", ("1H", "1H"), {"1H": carrier_ppm}, {"1H": 10}
        return Run(expno, purpose, purpose, *spins, 2000, 2560, rows, d1_s=4.2, **options)

    def recovery(expno, steps, **options):
        rows = [(*steps, Delay(t), Pulse(90)) for t in RECOVERY_S]
        return run(expno, "check", rows, vdlist_s=RECOVERY_S, **options)

    trains = [(Pulse(90), Repeat(echo, count)) for count in ECHOES]
    ends = [(Delay(t / 2), Pulse(180), Delay(t / 2), *end) for t in DELAYS_S for end in readouts]
    runs = (
        run(101, "reference", readouts, scans=4),
        recovery(102, inversion),
        run(103, "check", trains, vclist=ECHOES, d20_s=166e-6),
        recovery(104, selective, carrier_ppm=3.1),
        *(run(n, "grid", [start + end for end in ends]) for n, start in enumerate(inputs, 105)),
    )
    protocol = {
        "protocol": 1,
        "spins": {"H1": {"nucleus": "1H", "shift": 3.1}, "H2": {"nucleus": "1H", "shift": 3.5}},
        "couplings": [{"spins": ["H1", "H2"], "j": 12}],
        "tomography": {
            "delays": list(DELAYS_S),
            "refocus": True,
            "inputs": [f"in{k}" for k in range(16)],
            "readouts": [{"name": f"r{k}", "steps": described(r)} for k, r in enumerate(readouts)],
            "order": ["input", "delay", "readout"],
            "expnos": "105-120",
            "reference": [101],
        },
        "checks": [
            {"kind": "inversion-recovery", "expno": 102, "inversion": described(inversion)},
            {"kind": "cpmg", "expno": 103},
            {"kind": "selective-inversion", "expno": 104, "inverted": "H1"}
            | {"inversion": described(selective)},
        ],
    }
    return Acquisition("A pair", runs, {"1H": 300.13}, 0.1, yaml.safe_dump(protocol))


def two_nuclei():
    """For the set-up alone. 11 and 12 are the trial, 13 has locks and 14 a train at 0.8 %."""

    def run(expno, purpose, observed, rows):
        rows = tuple((*SATURATION, Delay(1), *row) for row in rows)
        spins = ("1H", "13C"), {"1H": 7.98, "13C": 78.9}, {"1H": 10, "13C": 14}
        return Run(expno, purpose, purpose, observed, *spins, 1000, 512, rows)

    nutation = [(Pulse(angle),) for angle in (90, 270, 450)]
    echo = (Delay(1240e-6), Pulse(180, 90, (0,)), Delay(1240e-6))
    runs = (
        run(11, "calibration", "1H", nutation),
        run(12, "calibration", "13C", nutation),
        run(13, "driven", "13C", [(Pulse(90, 90), Lock(1400, t, 0, (1,))) for t in (0.5, 2.5)]),
        run(14, "check", "1H", [(Pulse(90), Repeat(echo, count)) for count in (2, 600)]),
    )
    return Acquisition("Chloroform", runs, {"1H": 300.13, "13C": 75.47}, 0.01, "protocol: 1\n")
