"""Errors and error bars of states and gates, and their speed: python -m benchmarks.gates"""

import argparse
import os
import tempfile
from dataclasses import replace
from pathlib import Path
from statistics import median

import numpy as np

from acquisition import run_protocol
from benchmarks.run import measured
from tests.plugin.gates import bench
from tests.plugin.gates.bench import CNOT, LIKE, UNEVEN, UNLIKE, conjugation, turn

BELL = np.array([1, 0, 0, 1])


def faulty(probe):
    """A CNOT that loses 1 % to a rotation, and about as much to relaxation."""
    return lambda b1: probe.relaxing(0.012) @ conjugation(turn(IX=7, ZZ=9) @ CNOT)


def nearly_perfect(probe):
    return lambda b1: probe.relaxing(1e-4) @ conjugation(turn(ZY=0.5) @ CNOT)


def pulsed(probe):
    """A CNOT from two 90° pulses on the target, which feel B1 as the readouts do."""
    middle = probe.relaxing(0.005) @ conjugation(np.diag([1, 1, 1, -1]))
    return lambda b1: conjugation(turn(IY=90 * b1)) @ middle @ conjugation(turn(IY=-90 * b1))


def echoed(probe):
    """The same with 180° pulses on both spins during the coupling."""
    half, frame = turn(ZZ=45), turn(ZI=-90, IZ=-90)

    def gate(b1):
        echo = turn(XI=180 * b1, IX=180 * b1) @ half
        unitary = turn(IY=90 * b1) @ frame @ echo @ echo @ turn(IY=-90 * b1)
        return probe.relaxing(0.005) @ conjugation(unitary)

    return gate


CASES = {
    "1H and 13C": (UNLIKE, faulty),
    "1H and 13C, nearly perfect": (UNLIKE, nearly_perfect),
    "like spins, uneven B1": (LIKE, faulty),
    "like spins, nearly perfect": (LIKE, nearly_perfect),
    "like spins, B1 in all": (replace(LIKE, pulsed_inputs=True), pulsed),
    "like spins, B1 in all, with echoes": (replace(LIKE, pulsed_inputs=True), echoed),
    "1H and 13C, B1 in all": (replace(UNLIKE, b1=UNEVEN, pulsed_inputs=True), pulsed),
    "like spins, shaped readouts": (bench.SHAPED, faulty),
    "like spins, phase jitter 1°": (replace(LIKE, jitter=0.017), faulty),
    "like spins, ten times the noise": (replace(LIKE, noise=0.1), nearly_perfect),
}


def trial(probe, make, seed):
    """(error, σ) of the gate's and the state's fidelity, of T and of ρ; and the warnings."""
    gate, size = make(probe), 0.5 if make is nearly_perfect else 10
    slope = 90 * probe.pulsed_inputs
    state = bench.pure(BELL, lambda b1: turn(XI=size, IZ=size, YI=slope * (b1 - 1)))
    with tempfile.TemporaryDirectory() as folder:
        states = {"bell": (state, {"target": BELL.tolist()})}
        gates = {"cnot": (gate, {"target": "cnot"})}
        results = run_protocol(probe.acquire(Path(folder), seed, states, gates))
    found, made, truth = results.gates["cnot"], results.states["bell"], probe.deviation(state)
    fidelity = bench.state_fidelity(truth, np.outer(BELL, BELL))
    truth = truth * 0.75**0.5 / np.linalg.norm(truth) + np.eye(4) / 4
    rho = made.density_matrix.real
    return [
        (found.fidelity.value - probe.fidelity(gate, CNOT), found.fidelity.sigma),
        (made.fidelity.value - fidelity, made.fidelity.sigma),
        (
            (found.transfer.matrix - probe.transfer(gate))[1:, 1:],
            np.array(found.transfer.sigma)[1:, 1:],
        ),
        (rho.matrix - truth.real, rho.sigma),
    ], [warning.code for warning in results.warnings]


def accuracy(seeds, chosen):
    print(f"{seeds} seeds. For each quantity: the worst error, and the rms of error over σ.")
    titles = ("gate's fidelity", "state's fidelity", "T", "ρ")
    print(f"{'':36}" + "".join(f"{title:>17}" for title in titles) + "  warnings")
    for name, (probe, make) in CASES.items():
        if chosen in name:
            trials, warnings = zip(*(trial(probe, make, s) for s in range(seeds)), strict=True)
            line = f"{name:36}"
            for errors, sigmas in (np.swapaxes(own, 0, 1) for own in zip(*trials, strict=True)):
                rms = np.sqrt(np.mean((errors / sigmas) ** 2))
                line += f"{np.abs(errors).max():11.5f}{rms:6.2f}"
            print(line, "", *(sorted({w for own in warnings for w in own}) or ["none"]), flush=True)


def cost(arguments):
    """Seconds of CPU, which a busy machine changes less than it does the clock's; and MB."""
    before = sum(os.times()[2:4])
    seconds, megabytes = measured(arguments)
    return sum(os.times()[2:4]) - before or seconds, megabytes  # Windows does not count them


def speed(repeats):
    commands = {"import nmrglue, matplotlib": ["-c", "import nmrglue, matplotlib"]}
    with tempfile.TemporaryDirectory() as root:
        for name in ("UNLIKE", "LIKE", "SHAPED", "THREE", "THREE_LIKE"):
            # In a child, whose memory then does not count for the later ones.
            measured(["-c", ACQUIRE, folder := str(Path(root) / name), name])
            commands[name] = ["-m", "acquisition", "run", f"{folder}/protocol.yaml"]
        rounds = [{n: cost(command) for n, command in commands.items()} for _ in range(repeats)]
    seconds = {name: median(times[name][0] for times in rounds) for name in commands}
    print(f"Median of {repeats}, with the HTML report.\n{'':28} seconds  × import    MB")
    for name, taken in seconds.items():
        ratio, megabytes = taken / next(iter(seconds.values())), max(t[name][1] for t in rounds)
        print(f"{name:28}{taken:8.2f}{ratio:10.2f}{megabytes:6.0f}")


ACQUIRE = """
import pathlib, sys
from tests.plugin.gates import bench
probe = getattr(bench, sys.argv[2])
name, unitary = ("cnot", bench.CNOT) if probe.count == 2 else ("toffoli", bench.TOFFOLI)
gate = probe.relaxing(0.01) @ bench.conjugation(unitary)
probe.acquire(pathlib.Path(sys.argv[1]), gates={name: (lambda b1: gate, {"target": name})})
"""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=50)
    parser.add_argument("--case", default="", help="only the cases whose name has this text")
    parser.add_argument("--speed", type=int, metavar="REPEATS", help="time the runs instead")
    options = parser.parse_args()
    if options.speed:
        speed(options.speed)
    else:
        accuracy(options.seeds, options.case)


if __name__ == "__main__":
    main()
