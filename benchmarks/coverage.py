"""How often the pipeline's 95 % intervals hold the true T1 and T2: python -m benchmarks.coverage

Every run simulates Bruker files with a seed of its own, and analyses them by the ordinary path.
"""

import argparse
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from scipy.linalg import expm

from acquisition import run_protocol
from acquisition.simulator.sample import dibromothiophene
from nmrqpt.superoperators import precession, to_real
from tests.plugin.bench import acquire, errors, liquid

CASES = {
    "the paper's spins, noisy": (False, 0.35),
    "the paper's spins, quiet": (False, 0.03),
    "random liquids, noisy": (True, 0.35),
    "random liquids, quiet": (True, 0.03),
}


def random_liquid(rng):
    """Two protons, from strongly to weakly coupled, with any mix of mechanisms."""
    j_hz = rng.uniform(4, 12)
    gap_hz = j_hz * np.exp(rng.uniform(np.log(3), np.log(30)))
    rates = rng.uniform([0, 0, 0.07], [0.15, 0.05, 0.15])
    return liquid([gap_hz / 2, -gap_hz / 2], [j_hz], None, *rates, tilt=rng.uniform(-1, 1))


def one_run(task):
    (varied, noise), seed = task
    sample = random_liquid(np.random.default_rng(seed)) if varied else dibromothiophene()
    with tempfile.TemporaryDirectory() as folder:
        results = run_protocol(acquire(Path(folder), None, sample, seed, noise=noise, jitter=1e-3))
    generator = precession(sample.system.hamiltonian) + sample.relaxation
    exact = expm(-generator * results.arrays["delays_s"][1:, None, None])
    entry_noise = np.std((to_real(results.arrays["propagators"][1:]) - exact)[:, 1:, 1:])
    return errors(results, sample), results.goodness.p_value, len(results.warnings), entry_noise


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    seeds = parser.parse_args().seeds
    print(f"{seeds} seeds; covered: within 1.96 σ; error and σ: rms, relative")
    print(f"{'':26}noise of P  p < 0.05  warned{'':5}covered   error       σ")
    with ProcessPoolExecutor() as pool:
        for name, case in CASES.items():
            runs = list(pool.map(one_run, [(case, seed) for seed in range(seeds)]))
            found, p_values, warned, noise = (np.array(part) for part in zip(*runs, strict=True))
            rejected, warned = np.mean(p_values < 0.05), np.mean(warned > 0)
            head = f"{name:26}{noise.mean():10.4f}{rejected:10.0%}{warned:8.0%}"
            halves = np.split(found.swapaxes(0, 1), 2, axis=2)
            for label, (error, sigma) in zip(("T1", "T2"), halves, strict=True):
                covered = np.mean(np.abs(error) < 1.96 * sigma)
                rms = "".join(f"{np.sqrt(np.mean(part**2)):8.2%}" for part in (error, sigma))
                print(f"{head:54}{label:>4}{covered:8.1%}{rms}")
                head = ""


if __name__ == "__main__":
    main()
