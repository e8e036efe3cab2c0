"""A make-believe TopSpin in a temporary folder, and two ways to run scripts in it."""

import json
import os
import re
import runpy
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

from acquisition.bruker.writer import parameter_text
from tests.plugin.console.sample import FREQUENCY_RATIOS

STAND_INS = Path(__file__).with_name("stand_ins.jython")
FULL_WATTS = {"1H": 18.0, "13C": 75.0, "19F": 24.0, "29Si": 90.0}


class TopSpin:
    """An installation, and a data set with an empty 2D template for each nucleus, from EXPNO 2 on.

    mhz: of protons. p90_us: nucleus → its true 90° pulse, in the order of the spins. Paths have
    spaces. A template knows only its own nucleus's pulse, and is referenced: 0 ppm is not BF1.
    decoupled: a nucleus, or none, that the templates decouple on f2.
    """

    def __init__(self, root, mhz=300.13, p90_us=None, decoupled=()):
        self.p90_us = p90_us or {"1H": 10}
        self.home = root / "Top Spin 4"
        self.lists = self.home / "exp" / "stan" / "nmr" / "lists"
        self.lists.mkdir(parents=True)
        self.data = root / "my data" / "sample 1"
        bases_mhz = {n: round(mhz * FREQUENCY_RATIOS[n], 6) for n in (*self.p90_us, *decoupled)}
        self.zeros_mhz = {n: base + 12e-6 * len(n) for n, base in bases_mhz.items()}
        self.templates = {n: self.data / str(k) for k, n in enumerate(self.p90_us, 2)}
        for nucleus, folder in self.templates.items():
            values = {"PULPROG": "zg", "RG": 32, "DIGMOD": "baseopt", "NUC2": "off", "NUC3": "off"}
            values |= {"P 1": self.p90_us[nucleus], "PLW 1": FULL_WATTS[nucleus]}
            if decoupled:
                values |= {"CPDPRG 2": "waltz16", "PCPD 2": 80, "PLW 12": 0.28}
            for f, routed in enumerate(dict.fromkeys([nucleus, *decoupled, *self.p90_us]), 1):
                values |= {f"NUC{f}": routed, f"BF{f}": bases_mhz[routed]}
            change(folder / "acqu", values)
            change(folder / "acqu2", {"TD": 256, "FnMODE": "undefined"})
            zero = {"SF": self.zeros_mhz[nucleus]}
            change(folder / "pdata/1/proc", zero)
            (folder / "pdata/1/procs").write_text(parameter_text(zero), "ascii")

    def job(self, script, *arguments, expno="2", dropped=(), **more):
        return {
            "home": str(self.home),
            "script": str(script),
            "arguments": list(arguments),
            "open": expno and [self.data.name, expno, "1", str(self.data.parent)],
            "dropped": list(dropped),
            **more,
        }

    def spooled(self, calls, **job):
        """The jobs that these calls have queued. Other data are displayed when they begin."""
        queued = [call[1] for call in calls if call[0] == "XCMD"]
        jobs = [re.fullmatch(r"qu xpy (.*\.py) (.*)", command).groups() for command in queued]
        return [self.job(script, *words.split(), **job) for script, words in jobs]

    def expnos(self):
        folders = (path for path in self.data.iterdir() if path.name.isdigit())
        return sorted(path for path in folders if path not in self.templates.values())


def load(path):
    return dict(re.findall(r"##\$(.*)= <?([^>\n]*)", path.read_text("ascii")))


def change(path, values):
    """Edit a file of set-up parameters, as the operator does in TopSpin."""
    path.parent.mkdir(parents=True, exist_ok=True)
    values = (load(path) if path.exists() else {}) | values
    path.write_text("".join(f"##${k}= <{v}>\n" for k, v in values.items()) + "##END=\n", "ascii")


def stored_parameters(folder):
    return load(folder / "acqu") | {f"1 {k}": v for k, v in load(folder / "acqu2").items()}


def run_in_python(job):
    """For the set-up script alone, so that the simulated acquisitions do not need Jython."""
    java = SimpleNamespace(System=SimpleNamespace(getProperty={"XWINNMRHOME": job["home"]}.get))
    with mock.patch.dict(sys.modules, {"java": java, "java.lang": java}):
        return runpy.run_path(str(STAND_INS))["run_script"](job)


@contextmanager
def jython(**environment):
    """A function from a job to the calls [function, first argument, open EXPNO] that it made."""
    # Java's optimising compiler only costs time here.
    options = {"JAVA_TOOL_OPTIONS": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC", "LC_ALL": "C.UTF-8"}
    with subprocess.Popen(
        ["jython", "-B", str(STAND_INS)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        encoding="ascii",
        env=os.environ | options | environment,
    ) as process:

        def run(job):
            print(json.dumps(job), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield run
