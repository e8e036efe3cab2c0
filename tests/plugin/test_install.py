"""The demo and the shipped protocols, from a checkout and from an installation."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from acquisition import load_results, run_protocol
from acquisition.protocol.load import load_protocol
from acquisition.protocol.shipped import shipped_protocols
from acquisition.simulator.experiments import simulate
from acquisition.simulator.sample import dibromothiophene
from acquisition.simulator.spectrometer import Spectrometer
from tests.plugin.bench import errors, liquid

ROOT = Path(__file__).resolve().parents[2]
SAMPLES = {
    "chloroform": liquid([-21, -45], [209], ["1H", "13C"]),
    "dibromothiophene": dibromothiophene(),
    "hard-pulses-echo": dibromothiophene(),
}


@pytest.mark.parametrize("name", SAMPLES)
def test_a_shipped_protocol_runs_as_it_stands(tmp_path, name):
    path = shipped_protocols()[name]
    simulate(load_protocol(path), SAMPLES[name], Spectrometer(points=700), tmp_path)
    results = run_protocol(path, data=tmp_path)
    assert (results.status, results.warnings) == (0, [])
    assert abs(errors(results, SAMPLES[name])[0]).max() < 0.01


def test_the_demo_overwrites_nobodys_data(tmp_path, cli):
    (tmp_path / "101").mkdir()
    assert cli("demo", "--out", tmp_path).exit_code == 2
    assert [path.name for path in tmp_path.iterdir()] == ["101"]


def install(tmp_path, route):
    """Install away from the checkout, and return a function that runs Python there."""

    def python(*arguments):
        paths = {"PYTHONPATH": str(tmp_path / "site"), "PYTHONIOENCODING": "ascii"}
        command = [sys.executable, *map(str, arguments)]
        done = subprocess.run(
            command, cwd=tmp_path, env=os.environ | paths, capture_output=True, encoding="ascii"
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    offline = ("--no-deps", "--no-index", "--no-build-isolation")
    if route == "wheel":
        python("-m", "pip", "wheel", *offline, ROOT)
        (source,) = tmp_path.glob("*.whl")
    elif shutil.which("git") and (ROOT / ".git").exists():
        source = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("this is not a git checkout")
    python("-m", "pip", "install", *offline, "--target", "site", source)
    found = python(
        "-c", "from acquisition.protocol.shipped import *; print(*shipped_protocols().values())"
    )
    assert found.count(str(tmp_path / "site")) == len(shipped_protocols())
    return python


def test_an_installation_from_git_has_every_file(tmp_path):
    install(tmp_path, "git")
    kinds = ("*.jinja", "*.css", "*.jython")
    wanted, found = (
        {path.relative_to(root) for kind in kinds for path in (root / "acquisition").rglob(kind)}
        for root in (ROOT, tmp_path / "site")
    )
    assert found == wanted and len(found) > 3


def test_the_demo_from_a_wheel_on_a_terminal_without_greek(tmp_path, cli):
    """One test, since a demo takes many seconds."""
    screen = install(tmp_path, "wheel")("-m", "acquisition", "demo")
    assert "every check passes" in screen
    assert "chi^2 = " in screen and " +/- " in screen and "\\" not in screen
    out = tmp_path / "nmrqpt-demo"
    results, path = load_results(out), out / "protocol.yaml"
    error, sigma = errors(results, dibromothiophene())
    assert all(abs(error) < 3 * sigma) and sigma.max() < 0.015 and not results.warnings
    assert max(operator.share_sigma for operator in results.lindblads) < 0.015
    assert len({check.kind for check in results.checks}) == 3
    assert "ready to run" in cli("validate", path).stdout
    assert "Expected R" in cli("trial", path).stdout

    edited = path.read_text(encoding="utf-8") + "# mine\n"
    path.write_text(edited, encoding="utf-8")
    assert cli("demo", "--out", out).exit_code == 2
    assert path.read_text(encoding="utf-8") == edited


def test_mistakes_with_a_shipped_protocols_files(tmp_path, cli):
    path = Path(shutil.copy(shipped_protocols()["dibromothiophene"], tmp_path / "protocol.yaml"))
    simulate(load_protocol(path), dibromothiophene(), Spectrometer(), tmp_path)
    path.write_text(path.read_text(encoding="utf-8").replace("20-24", "20-25"), encoding="utf-8")
    assert "Take 25 out" in cli("validate", path).stderr
    partner = cli("relax", tmp_path / "4", "--region=7.04:7.08", "--no-plot")
    assert partner.exit_code == 1
