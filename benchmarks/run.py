"""Time and memory of `nmrqpt run`, against importing its libraries: python -m benchmarks.run"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

# A child's peak memory starts from its parent's, so this process never holds any data.
SIMULATE = """
import sys, pathlib
from tests.plugin.bench import acquire, protocol
folder, points, sweep_hz = sys.argv[1:]
acquire(pathlib.Path(folder), protocol(checks=True), points=int(points), sweep_hz=float(sweep_hz))
"""
THREE_SPINS = """
import itertools, pathlib, sys
from nmrqpt.bases import pauli_names
from tests.plugin.bench import acquire, liquid, protocol
readouts = ["".join(letters) for letters in itertools.product("IXY", repeat=3)]
content = protocol(inputs=pauli_names(3), readouts=readouts)
acquire(pathlib.Path(sys.argv[1]), content, liquid([170, 20, -140], [7, 12, 3.5]), points=1500)
"""
SETS = {
    "720 FIDs of 1,500 points": (1500, 600),
    "15,000 points, 10 × the sweep": (15_000, 6000),
    "15,000 points, 10 × as long": (15_000, 600),
}


def measured(arguments):
    """Wall time in seconds, and peak memory in MB where the system tells it."""
    start = time.perf_counter()
    child = subprocess.Popen(
        [sys.executable, *arguments], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    if hasattr(os, "wait4"):
        _, status, usage = os.wait4(child.pid, 0)
        megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    else:
        status, megabytes = child.wait(), float("nan")
    if status:
        sys.exit(f"failed: python {' '.join(arguments)}")
    return time.perf_counter() - start, megabytes


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    repeats = parser.parse_args().repeats
    commands = {
        "import nmrglue, matplotlib": ["-c", "import nmrglue, matplotlib"],
        "nmrqpt --help": ["-m", "acquisition", "--help"],
    }
    with tempfile.TemporaryDirectory() as root:
        for index, (name, sizes) in enumerate(SETS.items()):
            folder = Path(root) / str(index)
            measured(["-c", SIMULATE, str(folder), *map(str, sizes)])
            commands[name] = ["-m", "acquisition", "run", str(folder / "protocol.yaml")]
        folder = Path(root) / "three"
        measured(["-c", THREE_SPINS, str(folder)])
        commands["three spins, 8,640 FIDs"] = [
            "-m",
            "acquisition",
            "run",
            str(folder / "protocol.yaml"),
        ]
        # In turns, so that a busy machine slows all of them alike.
        rounds = [
            {name: measured(command) for name, command in commands.items()} for _ in range(repeats)
        ]
    seconds = {name: median(times[name][0] for times in rounds) for name in commands}
    imported, _, ordinary, *_ = seconds.values()
    print(f"Median of {repeats}; each run writes the HTML report, and a pair has three checks.")
    print(f"{'':32}{'seconds':>8}{'× import':>10}{'× 1,500':>9}{'MB':>6}")
    for name, taken in seconds.items():
        megabytes = max(times[name][1] for times in rounds)
        print(
            f"{name:32}{taken:8.2f}{taken / imported:10.2f}{taken / ordinary:9.2f}{megabytes:6.0f}"
        )


if __name__ == "__main__":
    main()
