"""Accuracy, error bars and speed of the fitting core, each against its yardstick in one run.

    python benchmarks/fit.py [accuracy] [coverage] [speed] [sizes] [spam] [counts] [transmon]
                             [pygsti]

Times are CPU seconds on one thread, so that other work on the machine counts as little as it can.
"""

import os
import platform
import sys
from collections import Counter
from importlib.util import find_spec
from pathlib import Path
from statistics import median
from time import process_time

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))
for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
    os.environ[variable] = "1"

import numpy as np  # noqa: E402
import scipy  # noqa: E402

from acquisition.qubits.source import fit_source, read_source  # noqa: E402
from benchmarks import fit_pygsti  # noqa: E402
from nmrqpt import fit_counts, fit_generator  # noqa: E402
from nmrqpt.lindblad import projected_choi  # noqa: E402
from nmrqpt.paper import EVALUATIONS, paper_fit  # noqa: E402
from nmrqpt.superoperators import to_real  # noqa: E402
from tests import paper_system  # noqa: E402
from tests.core import device  # noqa: E402
from tests.core.bound import cramer_rao  # noqa: E402
from tests.core.systems import SYSTEMS, Z, coupled_protons, measured, on  # noqa: E402

NOISE = 0.02
SEEDS = 100
H, R, TIMES_S = SYSTEMS["paper"]
GUESS = paper_system.hamiltonian(161.63 + 0.03)


def row(label, figure, limit="", met=None):
    verdict = "" if met is None else "met" if met else "MISSED"
    print(f"  {label:<46}{figure:<34}{limit:<12}{verdict}".rstrip(), flush=True)


def timed(function, *arguments):
    start = process_time()
    result = function(*arguments)
    return result, process_time() - start


def noisy(seed):
    return paper_system.propagators(H, R, TIMES_S, NOISE, seed)


def with_error_bars(maps, guess=GUESS, structure="auto"):
    fit = fit_generator(TIMES_S, maps, guess, structure, NOISE)
    return fit, fit.sigma


def rms(errors):
    return np.sqrt(np.mean([np.linalg.norm(error) ** 2 for error in errors]))


def covers(estimate, truth):
    return abs(estimate.value - truth) <= 1.96 * estimate.sigma


def accuracy():
    """The paper's system, noise 0.02, H guessed 0.03 Hz off, 100 seeds"""
    fits = [with_error_bars(noisy(seed))[0] for seed in range(SEEDS)]
    error, bound = rms(fit.relaxation - R for fit in fits), cramer_rao(H, R, TIMES_S, NOISE)
    size = np.linalg.norm(R)
    figure = f"{error / size:.2%} / {bound / size:.2%} = {error / bound:.3f}"
    row("rms error of R / Cramér–Rao bound", figure, "≤ 1.15", error <= 1.15 * bound)

    def mean_of(*names):
        return np.diag(np.isin(fits[0].basis, names)) / len(names)

    groups = {
        "1/T1": [mean_of("ZI"), mean_of("IZ")],
        "1/T2": [mean_of("XI", "YI", "XZ", "YZ"), mean_of("IX", "IY", "ZX", "ZY")],
        "ZZ and cross-relaxation": [
            mean_of("ZZ"),
            np.outer(np.diag(mean_of("ZI")), np.diag(mean_of("IZ"))),
        ],
    }
    shares = {
        name: [covers(fit.weighted_rate(w), np.sum(w * to_real(R))) for fit in fits for w in group]
        for name, group in groups.items()
    }
    levels = np.linalg.eigvalsh(H)
    shares["frequencies"] = [
        covers(fit.frequency(k), levels[k] - levels[0]) for fit in fits for k in (1, 2, 3)
    ]
    for name, hits in shares.items():
        share = np.mean(hits)
        row(f"95 % intervals: {name}", f"{share:.1%}", "92–98 %", 0.92 <= share <= 0.98)
    within = [np.abs(fit.matrix - to_real(R))[1:] <= 1.96 * fit.sigma[1:] for fit in fits]
    row("95 % intervals: all entries, bounded ones too", f"{np.mean(within):.1%}")
    unstated = [fit_generator(TIMES_S, noisy(seed), GUESS) for seed in range(SEEDS)]
    for name, group in (("σ given", fits), ("σ estimated", unstated)):
        counts = [sum(fit.p_value < level for fit in group) for level in (0.5, 0.05, 0.01)]
        row(f"seeds with p < 0.5, 0.05, 0.01: {name}", ", ".join(map(str, counts)))


def coverage():
    """Other truths, noise 0.02, 50 seeds: the share of 95 % intervals that cover"""
    print(f"  {'':<22}{'determined':>11}{'worst entry':>13}{'largest L':>11}{'p < 0.05':>10}")
    for name in (
        "local fields",
        "weakly non-unital",
        "local damping",
        "collective dephasing",
        "pure dephasing",
        "amplitude damping",
        "driven damping",
        "transmon qutrit",
        "one jump",
    ):
        truth = SYSTEMS[name][1]
        fits = [measured(name, NOISE, seed) for seed in range(50)]
        within = np.array([np.abs(f.matrix - to_real(truth)) <= 1.96 * f.sigma for f in fits])[
            :, 1:
        ]
        determined = np.array([fit.determined[1:] for fit in fits])
        largest = np.linalg.eigvalsh(projected_choi(truth))[-1]
        print(
            f"  {name:<22}{within[determined].mean():>11.1%}{within.mean(axis=0).min():>13.0%}"
            f"{np.mean([covers(fit.lindblad_rates()[0][0], largest) for fit in fits]):>11.0%}"
            f"{np.mean([fit.p_value < 0.05 for fit in fits]):>10.0%}  "
            f"{Counter(fit.structure for fit in fits).most_common(1)[0][0]}",
            flush=True,
        )


def speed():
    """Against the paper's method, which is given the true H; the methods take turns"""
    hamiltonian, relaxation, _ = coupled_protons(3)
    guess = hamiltonian + 0.03 * np.pi * on(Z, 0, 3)
    seconds, errors = {name: [] for name in ("paper", "auto", "secular", "general", "three")}, []
    for turn in range(5):
        fit, taken = timed(paper_fit, TIMES_S, noisy(turn), H)
        seconds["paper"].append(taken)
        errors.append(fit.relaxation - R)
        for structure, count in (("auto", 20), ("secular", 20), ("general", 4)):
            data = [noisy(count * turn + seed) for seed in range(count)]
            seconds[structure] += [timed(with_error_bars, d, GUESS, structure)[1] for d in data]
        maps = paper_system.propagators(hamiltonian, relaxation, TIMES_S, NOISE, turn)
        seconds["three"].append(timed(with_error_bars, maps, guess)[1])
    paper, three = np.mean(seconds.pop("paper")), np.mean(seconds.pop("three"))
    figure = f"{paper:.2f} s, error {rms(errors) / np.linalg.norm(R):.0%}"
    row(f"paper, {EVALUATIONS} evaluations", figure)
    for structure, taken in seconds.items():
        ratio = paper / np.mean(taken)
        limit = ("≥ 100 ×", ratio >= 100) if structure != "general" else ()
        row(
            f"{structure}, with error bars", f"{1e3 * np.mean(taken):.1f} ms, {ratio:.0f} ×", *limit
        )
    row("three spins, auto / paper", f"{three:.2f} s, {three / paper:.2f}", "≤ 1", three <= paper)


def sizes():
    """Four spins, secular, with error bars"""
    hamiltonian, relaxation, _ = coupled_protons(4)
    maps = paper_system.propagators(hamiltonian, relaxation, TIMES_S, NOISE)
    guess = hamiltonian + 0.03 * np.pi * on(Z, 0, 4)
    (fit, sigma), taken = timed(with_error_bars, maps, guess, "secular")
    row("time", f"{taken:.1f} s, p = {fit.p_value:.2f}", "< 60 s", taken < 60 and fit.accepted)
    within = np.diag(np.abs(fit.matrix - to_real(relaxation)) <= 1.96 * sigma)[1:]
    row("95 % intervals: R's diagonal", f"{within.mean():.1%}")
    if find_spec("resource"):
        import resource

        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        gigabytes = peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
        row("peak memory of this process", f"{gigabytes:.2f} GB", "< 2 GB", gigabytes < 2)


def spam():
    """One qubit, 8 delays from 0, σ 0.008 or 2,000 shots, 400 seeds: 95 % intervals that cover"""
    for misread, wrong in (
        ((0, 0), 0),
        ((0.002, 0.002), 0),
        ((0.005, 0.005), 0),
        ((0.01, 0.03), 0.01),
        ((0.05, 0.05), 0.02),
    ):
        qubit = device.qubit(misread=misread, wrong=wrong)
        guess = 1.02 * qubit.hamiltonian
        for kind in ("propagators", "counts"):
            fits = [
                fit_counts(qubit.counts(2000, seed), guess)
                if kind == "counts"
                else fit_generator(
                    qubit.times, qubit.transfer_matrices(0.008, seed), guess, sigma=0.008
                )
                for seed in range(4 * SEEDS)
            ]
            t1 = np.mean([covers(fit.t1(), device.T1) for fit in fits])
            t2 = np.mean([covers(fit.t2(), device.T2) for fit in fits])
            found = np.mean([bool(fit.spam.parts) for fit in fits])
            row(
                f"{kind}, misread {misread[0]:.1%}/{misread[1]:.1%}, wrong {wrong:.0%}",
                f"T1 {t1:.1%}, T2 {t2:.1%}, found {found:.0%}",
                "92–98 %",
                min(t1, t2) >= 0.92 and max(t1, t2) <= 0.98,
            )
            if rejected := sum(not fit.accepted for fit in fits):
                row("  rejected", str(rejected))


def counts():
    """Full tomography at five delays, 1,000 shots, misread 2 %/5 %, wrong 2 %"""
    errors = {"misread": (0.02, 0.05), "wrong": 0.02}
    pair, triple = device.pair(**errors), device.triple(**errors)
    for system, asked, seeds in (
        (pair, "auto", SEEDS),
        (pair, "local", SEEDS),
        (triple, "auto", 1),
    ):
        runs = [
            timed(fit_counts, system.counts(1000, seed), 1.02 * system.hamiltonian, asked)
            for seed in range(seeds)
        ]
        accepted = sum(fit.accepted for fit, _ in runs)
        figure = f"{np.mean([taken for _, taken in runs]):.2f} s, {accepted} of {seeds} accepted"
        row(f"{system.qubits} qubits, {asked}: {runs[0][0].structure}", figure)
        if seeds > 1:
            for name, truths in system.lifetimes().items():
                hits = [
                    covers(getattr(fit, name)(k), truth)
                    for fit, _ in runs
                    for k, truth in enumerate(truths)
                ]
                share = np.mean(hits)
                row(
                    f"95 % intervals: {name.upper()}",
                    f"{share:.1%}",
                    "92–98 %",
                    0.92 <= share <= 0.98,
                )


def transmon():
    """A real idle qubit, general"""
    path = ROOT.parent / "shared" / "data" / "transmon" / "idle.json"
    if not path.is_file():
        return row("skipped", "../shared/data is absent")
    fit = fit_source(read_source(path), {}, structure="general")
    rate = fit.rate("Z")
    t1_us = 1 / rate.value
    figure = f"{t1_us:.1f} ± {rate.sigma * t1_us**2:.1f} µs, {t1_us / 22:.3f}"
    row("T1 / 22 µs", figure, "0.85–1.15", abs(t1_us / 22 - 1) < 0.15)
    row("Z at rest (1 is pure amplitude damping)", f"{-fit.rate('Z', 'I').value * t1_us:.3f}")
    figure = f"χ² = {fit.chi2:.0f} for {fit.dof:.0f} dof"
    row("time-independent generator", figure, "rejected", fit.time_independent is False)


def pygsti():
    """Two qubits, six delays, the same counts, SPAM free: general against pyGSTi's CPTPLND"""
    if not find_spec("pygsti"):
        return row("skipped", "install the extra `benchmark`")
    data = [fit_pygsti.simulate(seed) for seed in range(3)]
    runs = [(fit_pygsti.by_nmrqpt(rows), fit_pygsti.by_pygsti(rows)) for rows in data]
    ours, theirs = zip(*runs, strict=True)
    taken, peer_taken = (median(seconds for _, seconds in each) for each in (ours, theirs))
    figure = f"{peer_taken:.1f} s / {taken:.2f} s = {peer_taken / taken:.0f} ×"
    row("time of pyGSTi / ours", figure, "≥ 30 ×", peer_taken >= 30 * taken)
    for name, measure in (("G", fit_pygsti.error), ("G's eigenvalues", fit_pygsti.spectral_error)):
        error, peer_error = (rms(measure(g) for g, _ in each) for each in (ours, theirs))
        figure = f"{error:.2%} / {peer_error:.2%} = {error / peer_error:.2f}"
        row(f"our error of {name} / pyGSTi's", figure, "≤ 1", error <= peer_error)


PARTS = {
    part.__name__: part
    for part in (accuracy, coverage, speed, sizes, spam, counts, transmon, pygsti)
}

if __name__ == "__main__":
    if set(sys.argv[1:]) - set(PARTS):
        sys.exit(__doc__)
    print(
        f"{platform.system()} {platform.machine()}, Python {platform.python_version()}, "
        f"NumPy {np.__version__}, SciPy {scipy.__version__}; CPU time on one thread"
    )
    for name in sys.argv[1:] or PARTS:
        print(f"\n{PARTS[name].__doc__}")
        PARTS[name]()
