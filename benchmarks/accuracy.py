"""The pipeline's errors on the experiments in ../shared/data: python -m benchmarks.accuracy"""

import json
import sys
from pathlib import Path

import numpy as np

from acquisition import run_protocol
from tests.plugin.bench import codes, secular_error

SETS = Path(__file__).resolve().parents[2] / "shared" / "data" / "simulated"


def worst(estimates, truth):
    """The larger relative error of the spins, with its error bar."""
    pairs = [(e.value / truth[spin] - 1, e.sigma / truth[spin]) for spin, e in estimates.items()]
    error, sigma = max(pairs, key=lambda pair: abs(pair[0]))
    return f"{100 * error:+.2f} ± {100 * sigma:.2f} %"


def main():
    if not SETS.is_dir():
        sys.exit(f"{SETS} is absent")
    print(f"{'':18}{'T1':>18}{'T2':>18}{'secular R':>11}{'ν, J in Hz':>12}  status")
    for path in sorted(SETS.glob("*/protocol.yaml")):
        results = run_protocol(path)
        truth = json.loads(path.with_name("truth.json").read_text(encoding="utf-8"))
        secular = secular_error(results, np.array(truth["relaxation"]), results.hamiltonian)
        hertz = max(
            abs(estimate.value - truth[key][name])
            for key in ("offsets_hz", "couplings_hz")
            for name, estimate in getattr(results, key).items()
        )
        times = "".join(f"{worst(getattr(results, k), truth[k]):>18}" for k in ("t1_s", "t2_s"))
        print(
            f"{path.parent.name:18}{times}{secular:11.2%}{hertz:12.5f}  {results.status}",
            *codes(results),
        )


if __name__ == "__main__":
    main()
