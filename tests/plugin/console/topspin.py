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

STAND_INS = Path(__file__).with_name("stand_ins.jython")


class TopSpin:
    """An installation, and a data set whose EXPNO 2 is an empty 2D template. Paths have spaces."""

    def __init__(self, root, mhz=300.13, p90_us=10, nucleus="1H"):
        self.home = root / "Top Spin 4"
        self.lists = self.home / "exp" / "stan" / "nmr" / "lists"
        self.lists.mkdir(parents=True)
        self.data = root / "my data" / "sample 1"
        self.template = self.data / "2"
        (self.template / "pdata" / "1").mkdir(parents=True)
        zero_mhz = f"{mhz + 12e-6:.8f}"  # referenced, so that ppm are not against BF1
        for name, values in {
            "acqu": {"NUC1": nucleus, "BF1": mhz, "SF": zero_mhz, "P 1": p90_us, "PULPROG": "zg"},
            "acqu2": {"TD": 256},
            "pdata/1/procs": {"SF": zero_mhz},
        }.items():
            text = "".join(f"##${key}= <{value}>\n" for key, value in values.items())
            (self.template / name).write_text(text + "##END=\n", "ascii")

    def job(self, script, *arguments, expno="2", dropped=()):
        return {
            "home": str(self.home),
            "script": str(script),
            "arguments": list(arguments),
            "open": expno and [self.data.name, expno, "1", str(self.data.parent)],
            "dropped": list(dropped),
        }

    def expnos(self):
        return sorted(p for p in self.data.iterdir() if p.name.isdigit() and p != self.template)


def stored_parameters(folder):
    def load(name):
        return dict(re.findall(r"##\$(.*)= <?([^>\n]*)", (folder / name).read_text("ascii")))

    return load("acqu") | {"1 TD": load("acqu2")["TD"]}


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
