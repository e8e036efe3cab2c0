"""The simulated spectrometer in ../shared/lab, which is not part of this repository."""

import subprocess
import sys
from functools import cache
from pathlib import Path

from acquisition import run_protocol

LAB = Path(__file__).resolve().parents[2] / "shared" / "lab"


@cache
def lab_modules():
    """Its samples and probes, and its console."""
    if not LAB.is_dir():
        sys.exit(f"{LAB} is absent, and this benchmark needs it.")
    sys.dont_write_bytecode = True
    sys.path.insert(0, str(LAB))
    import console
    import labs

    return labs, console


def analysed(sample, probe, minutes, folder, known=""):
    """The results of a planned run, with `known` added to its protocol. Data are made only once."""
    if not (folder / "data").exists():
        plan = ["plan", *sample.plan.split(), "--minutes", str(minutes), "--out", folder / "plan"]
        subprocess.run(
            [sys.executable, "-m", "acquisition", *plan], check=True, capture_output=True
        )
        lab_modules()[1].Console(sample.molecules, probe).run(folder / "plan", folder / "data")
    protocol = folder / "told.yaml"
    planned = (folder / "data" / "protocol.yaml").read_text(encoding="utf-8")
    protocol.write_text(planned + known, encoding="utf-8")
    return run_protocol(protocol, folder / "data")
