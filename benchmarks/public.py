"""The joint fit on public data, as they were stored: python -m benchmarks.public FOLDER_OF_CLONES

The folder holds clones of cheminfo/bruker-data-test, foroozandehgroup/NMR-EsPy and
waudbygroup/NMRAnalysis.jl. Each protocol names only the spin and the EXPNO.
"""

import sys
import tempfile
from pathlib import Path

from acquisition import run_protocol

RECOVERY = "bruker-data-test/data/zipped/cyclosporin/inversionRecovery2D.zip", 1, "1H"
CPMG = "NMR-EsPy/examples/data", 3, "1H"
NUTATION = "NMRAnalysis.jl/examples/calibration", 1, "19F"
LINES = [
    (*RECOVERY, 4.345),
    (*RECOVERY, 2.509),
    (*RECOVERY, 3.46),
    (*CPMG, 3.835),
    (*CPMG, 7.27),
    (*NUTATION, -63.308),
]


def shown(estimate):
    determined = estimate is not None and estimate.determined
    return f"{estimate.value:.4g} ± {estimate.sigma:.2g}" if determined else "not determined"


def main(clones):
    for data, expno, nucleus, ppm in LINES:
        if not (clones / data).exists():
            print(f"{clones / data} is absent")
            continue
        with tempfile.TemporaryDirectory() as folder:
            protocol = Path(folder) / "protocol.yaml"
            protocol.write_text(
                f"protocol: 1\nspins: {{A: {{nucleus: {nucleus}, shift: {ppm} ppm}}}}\n"
                f"experiments: [{{expno: {expno}}}]\n",
                encoding="utf-8",
            )
            results = run_protocol(protocol, clones / data)
        probe = results.calibration[nucleus]
        print(
            f"{Path(data).parts[0]}, {ppm} ppm: status {results.status}",
            *(warning.code for warning in results.warnings),
            f"T1 {shown(results.t1_s['A'])}",
            f"T2 {shown(results.t2_s['A'])}",
            f"field {shown(probe.flip_scale)}, at low power {shown(probe.low_power_scale)}",
            f"spread {shown(probe.b1_spread)}",
            sep="; ",
        )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
