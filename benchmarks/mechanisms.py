"""The mechanisms against the truth: python -m benchmarks.mechanisms

The data come from the independent simulated spectrometer in ../shared/lab, which is not part of
this repository.
"""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.lab import analysed, lab_modules

BOND = "molecule: {distances: [{spins: [H, C], r: 1.09 Å}]}\n"


def cases(labs):
    """By name: the sample, the minutes, τ in s, r in Å, and what the protocol is told."""
    slow = labs.tumbling(
        ("1H", "1H"),
        300.13,
        1.5e-9,
        [(0, 0, 0), (0, 0, 2.6)],
        [(0, 8, (1, 0, 2))],
        (0.3, 0.35),
        0.6,
    )
    negative_noe = labs.Sample(
        "--shifts 6.4,5.6 --j 10.2 --mhz 300.13 --t1 1.4 --t2 0.8",
        [labs.Molecule((6.4, 5.6), slow, {(0, 1): 10.2})],
    )
    return {
        "viscous": (labs.SAMPLES["viscous"], 30, 3e-10, 2.4, ""),
        "slow": (negative_noe, 30, 1.5e-9, 2.6, ""),
        "chloroform": (labs.SAMPLES["chloroform"], 60, 2e-12, None, BOND),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the simulated data")
    options = parser.parse_args()
    labs, _ = lab_modules()
    print(" " * 30, "runs  largest error  mean error  rms error  error bar")
    with tempfile.TemporaryDirectory() as scratch:
        for name, (sample, minutes, time_s, distance, known) in cases(labs).items():
            singlet_s = labs.truth(sample.molecules[0]).get("singlet_lifetime_s", [None])[0]
            errors = {}
            for seed in range(options.seeds):
                folder = (options.keep or Path(scratch)) / f"{name}-{seed}"
                probe = replace(labs.ORDINARY, seed=seed)
                results = analysed(sample, probe, minutes, folder, known)
                (dipolar,) = results.mechanisms.dipolar.values()
                for quantity, estimate, truth in (
                    ("correlation time", results.mechanisms.correlation_time_s, time_s),
                    ("distance", dipolar.distance_angstrom, distance),
                    ("singlet lifetime", results.singlet_lifetime_s.get("H1-H2"), singlet_s),
                ):
                    if estimate and truth:
                        relative = estimate.value / truth - 1, estimate.sigma / truth
                        errors.setdefault(quantity, []).append(relative)
            for quantity, rows in errors.items():
                largest, (rms, bar) = np.abs(rows)[:, 0].max(), np.sqrt(np.mean(np.square(rows), 0))
                label, mean = f"{name}, {quantity}", np.mean(rows, axis=0)[0]
                figures = f"{largest:15.2%}{mean:+12.2%}{rms:11.2%}{bar:11.2%}"
                print(f"{label:30}{len(rows):5}{figures}", flush=True)


if __name__ == "__main__":
    main()
