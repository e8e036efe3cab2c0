"""The error of R against magnet time: python -m benchmarks.design [--seeds N] [--picture FILE]

Our plans are acquired by the tests' console, which interprets their pulse programs on a probe with
uneven B0 and B1. The paper's design gets a perfect magnet and perfect selective pulses.
"""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from acquisition import run_protocol
from acquisition.physics import redfield
from acquisition.physics.spins import SpinSystem
from acquisition.plan.allocation import allocate
from acquisition.plan.curves import families
from acquisition.plan.design import make_plan
from acquisition.plan.driven import choice_of_curves
from acquisition.plan.evolutions import evolutions
from acquisition.plan.forecast import forecast
from acquisition.plan.information import case
from acquisition.plan.output import write_acquisition
from acquisition.plan.probe import IDEAL
from acquisition.plan.protocol import acquisition_of
from acquisition.plan.request import PAPER_DELAYS_S, make_request
from acquisition.plan.samples import Scenario
from acquisition.report.charts.style import COLOURS, FAINT, styled
from acquisition.simulator.sample import Sample as SimulatedSample
from nmrqpt.bases import pauli_names
from nmrqpt.superoperators import from_real
from tests.plugin import bench as simulator
from tests.plugin.console import bench as console
from tests.plugin.console.sample import Sample
from tests.plugin.console.spectrometer import WORN

SHIFTS_PPM, MHZ, J_HZ, SNR = (7.599, 7.0605), 300.13, 5.77, 200
NUCLEI = ("1H", "1H")
# The paper's shifts and coupling, and nearly its T1 and T2. Half of 1/T1 is dipolar. The second
# term stands for dissolved oxygen, and the third for a slow field that both spins share.
TRUTH = (
    redfield.tumbling(
        NUCLEI, MHZ, 3e-11, [(0, 0, 0), (0, 0, 2.5)], [redfield.Anisotropy(0, 8, (1, 0, 2))]
    )
    + redfield.random_fields(NUCLEI, (0.09, 0.11), correlation=0.5)
    + redfield.dephasing((0.16, 0.16), correlation=1)
)


class Molecule(Sample):
    # The console flattens matrices row by row, which conjugates a superoperator.
    relaxation = from_real(TRUTH).conj()


SAMPLE = Molecule(SHIFTS_PPM, (J_HZ,), flips=(), dephasing=())
MINUTES, PAPER_SCANS = (15, 30, 60, 120, 240), (1, 4)
# The paper's inputs are made from equilibrium, so each scan waits for 5 T1.
PAPER_RECYCLE_S, PAPER_SWEEP_HZ, PAPER_FID_S = 28.0, 600.0, 2.5


def error(results):
    """‖R − truth‖/‖truth‖, without the one direction that neither design sees."""
    blind, at = np.zeros_like(TRUTH), pauli_names(2).index
    for axis in "XY":
        entries = (
            ("ZI", 2 * axis),
            ("IZ", 2 * axis),
            (f"I{axis}", f"{axis}Z"),
            (f"{axis}I", f"Z{axis}"),
        )
        for (a, b), sign in zip(entries, (1, -1, 1, -1), strict=True):
            blind[at(a), at(b)] = blind[at(b), at(a)] = sign / 4
    miss = np.pad(results.relaxation.matrix, (1, 0)) - TRUTH
    return np.linalg.norm(miss - np.sum(miss * blind) * blind) / np.linalg.norm(TRUTH)


def ours(plan, folder, seed):
    write_acquisition(acquisition_of(plan), folder / "plan")
    topspin = console.set_up(folder / "plan", folder)
    console.acquire(topspin, SAMPLE, SNR, probe=WORN, seed=seed)
    return error(run_protocol(topspin.data / "protocol.yaml"))


def papers(scans, folder, seed):
    """16 inputs × 9 readouts × 5 free delays."""
    half_hz = (SHIFTS_PPM[0] - SHIFTS_PPM[1]) * MHZ / 2
    system = SpinSystem(("H1", "H2"), ("1H", "1H"), ((0, 1),), np.array([half_hz, -half_hz, J_HZ]))
    points = int(PAPER_FID_S * PAPER_SWEEP_HZ)
    envelope = np.exp(-np.arange(points) / PAPER_SWEEP_HZ / np.mean(SAMPLE.t2_s))
    path = simulator.acquire(
        folder,
        sample=SimulatedSample(system, TRUTH),
        seed=seed,
        scans=scans,
        points=points,
        sweep_hz=PAPER_SWEEP_HZ,
        noise=0.5 * np.linalg.norm(envelope) / SNR,
    )
    return error(run_protocol(path))


def bound(plan):
    """The error × √minutes with the best shares of all candidate rows, for a known sample on a
    perfect probe, and with no time spent on anything else. It leaves out the blind direction."""
    scan, days = replace(plan.scan, scans=1), 30
    candidates = list(families(scan.request, evolutions(scan.request)))
    known = case(scan, Scenario(TRUTH), candidates, plan.runs[:1], IDEAL)
    # The last five targets are T1, T2 and the singlet lifetime.
    known = replace(known, targets=known.targets[:-5])
    problem, _ = choice_of_curves(scan, candidates, [known])
    (variance,) = problem.variances(allocate(problem, days * 86_400))
    return np.sqrt(variance * days * 1440)


def rms_over(seeds, measure, *arguments):
    errors = []
    for seed in range(seeds):
        with tempfile.TemporaryDirectory() as folder:
            errors.append(measure(*arguments, Path(folder), seed))
    return np.sqrt(np.mean(np.square(errors)))


def draw(path, our_rows, paper_rows, least):
    from matplotlib.figure import Figure

    (minutes, found, expected), (paper_minutes, paper_found) = (
        np.array(rows).T for rows in (our_rows, paper_rows)
    )
    span = np.array([10, 2000])
    with styled():
        figure = Figure((6.4, 3.9), layout="constrained", facecolor="white")
        axes = figure.add_subplot(xscale="log", yscale="log", xlim=span, ylim=(0.1, 50))
        axes.plot(
            paper_minutes, 100 * paper_found, "s-", color=COLOURS[1], label="The paper's design"
        )
        axes.plot(minutes, 100 * found, "o", color=COLOURS[0], label="nmrqpt plan --minutes")
        axes.plot(minutes, 100 * expected, color=COLOURS[0], lw=1, label="Its forecast")
        axes.plot(span, 100 * least / np.sqrt(span), "--", color=FAINT, label="Cramér–Rao bound")
        axes.set_xticks([15, 60, 240, 960], ["15 min", "1 h", "4 h", "16 h"])
        axes.set_yticks([0.1, 0.3, 1, 3, 10, 30], ["0.1", "0.3", "1", "3", "10", "30"])
        axes.minorticks_off()
        axes.set(xlabel="Magnet time", ylabel="Error of R (%)")
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(axis="y")
        axes.legend(loc="upper left", edgecolor="none", framealpha=1)
        figure.savefig(path, metadata={"Date": None, "Creator": None})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--picture", type=Path, metavar="FILE.svg")
    options = parser.parse_args()
    plans = [make_plan(make_request(SHIFTS_PPM, MHZ, J_HZ, minutes=m)) for m in MINUTES]
    least, our_rows, paper_rows = bound(plans[-1]), [], []

    print(f"‖R − truth‖/‖truth‖; the fits are the rms of {options.seeds} seeds.")
    print(f"{'':14}{'minutes':>8}{'fitted':>9}{'forecast':>10}{'perfect probe':>15}{'bound':>8}")
    for plan in plans:
        minutes, found = plan.duration_s / 60, rms_over(options.seeds, ours, plan)
        expected = plan.forecast.relaxation_error
        ideal = forecast(plan.request, plan.runs, IDEAL, TRUTH).relaxation_error
        our_rows.append((minutes, found, expected))
        figures = f"{found:9.2%}{expected:10.2%}{ideal:15.2%}{least / minutes**0.5:8.2%}"
        print(f"{'ours':14}{minutes:8.0f}{figures}", flush=True)
    for scans in PAPER_SCANS:
        scan_s = PAPER_RECYCLE_S + np.mean(PAPER_DELAYS_S) + PAPER_FID_S
        minutes, found = scans * 720 * scan_s / 60, rms_over(options.seeds, papers, scans)
        paper_rows.append((minutes, found))
        name = f"paper, NS {scans}"
        print(f"{name:14}{minutes:8.0f}{found:9.2%}{least / minutes**0.5:33.2%}", flush=True)
    if options.picture:
        draw(options.picture, our_rows, paper_rows, least)


if __name__ == "__main__":
    main()
