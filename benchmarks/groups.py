"""Groups alone: the time and memory of a large run, and whether the error bars hold.

python -m benchmarks.groups [SEEDS]
"""

import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from acquisition import run_protocol
from acquisition.cli.run import run_and_report
from tests.plugin.groups.bloch import Multiplet, Spectrometer


def large(folder: Path) -> None:
    """50 multiplets in 100 FIDs of 32k points: recoveries, CPMG, and four selective inversions."""
    rng = np.random.default_rng(0)
    shifts = np.linspace(-0.4, 8.4, 50)
    multiplets = [Multiplet(ppm, rng.uniform(0.5, 3), rng.uniform(0.2, 0.5)) for ppm in shifts]
    solomon = np.diag([1 / m.t1_s for m in multiplets])
    console = Spectrometer(folder / "data", multiplets, points=32768)
    for expno in (1, 2):
        console.recovery(expno, np.geomspace(0.01, 12, 18).round(3))
        console.cpmg(2 + expno, 2 * np.geomspace(1, 250, 16).round().astype(int))
    for k in range(4):
        console.inversion(5 + k, 5 + 12 * k, solomon)
    start = time.process_time()
    status = run_and_report(folder / "data", None, folder / "results")
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"status {status}, {time.process_time() - start:.0f} s of CPU, {megabytes:.0f} MB")


def pulls(folder: Path, seeds: int) -> None:
    """The rms error, and that in error bars, of a pair with an NOE and a singlet."""
    solomon = np.array([[0.7, 0.3, 0], [0.1, 0.9, 0], [0, 0, 0.25]])
    found: dict[str, list[tuple[float, float]]] = {}
    for seed in range(seeds):
        multiplets = [Multiplet(7.0, 1, 0.6), Multiplet(2.0, 1, 0.4, 3), Multiplet(5.0, 4, 1.5)]
        console = Spectrometer(folder / str(seed), multiplets, seed)
        console.spectrum(1)
        console.recovery(2)
        console.cpmg(3)
        console.inversion(4, 0, solomon)
        results = run_protocol(folder / str(seed))
        t1_s, t2_s, cross = (
            list(values.values())
            for values in (results.t1_s, results.t2_s, results.cross_relaxation_per_s)
        )
        truths = {
            "selective T1": [(t1_s[0], 1 / 0.7)],
            "T1": [(t1_s[1], 4), (t1_s[2], 1)],
            "T2": list(zip(t2_s, (0.6, 1.5, 0.4), strict=True)),
            "cross-relaxation": [(cross[1], 0.1)],
        }
        for name, pairs in truths.items():
            errors = [(e.value / true - 1, (e.value - true) / e.sigma) for e, true in pairs]
            found.setdefault(name, []).extend(errors)
    for name, errors in found.items():
        share, bars = np.sqrt(np.mean(np.square(errors), axis=0))
        print(f"{name}: {share:.2%} rms, {bars:.2f} error bars rms")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        large(Path(temporary))
        pulls(Path(temporary), int(sys.argv[1]) if sys.argv[1:] else 20)
