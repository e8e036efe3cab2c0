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


def test_the_demo_leaves_an_example_that_runs_again(tmp_path, cli):
    assert cli("demo", "--out", tmp_path).exit_code == 0
    assert cli("run", tmp_path / "protocol.yaml").exit_code == 0
    first, again = load_results(tmp_path), load_results(tmp_path / "results")
    assert again.t1_s["H1"].value == pytest.approx(first.t1_s["H1"].value)
    assert len({check.kind for check in first.checks}) == 3


def test_mistakes_with_the_demos_files(tmp_path, cli):
    assert cli("demo", "--out", tmp_path).exit_code == 0
    path = tmp_path / "protocol.yaml"
    edited = path.read_text(encoding="utf-8").replace("20-24", "20-25")
    path.write_text(edited, encoding="utf-8")
    assert cli("demo", "--out", tmp_path).exit_code == 2
    assert path.read_text(encoding="utf-8") == edited
    assert "Take 25 out" in cli("validate", path).stderr
    partner = cli("relax", tmp_path / "4", "--region=7.04:7.08", "--no-plot")
    assert partner.exit_code == 1


def test_the_demo_overwrites_nobodys_data(tmp_path, cli):
    (tmp_path / "10").mkdir()
    assert cli("demo", "--out", tmp_path).exit_code == 2
    assert [path.name for path in tmp_path.iterdir()] == ["10"]


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_an_installation_works_away_from_the_checkout(tmp_path, route):
    def python(*arguments):
        environment = {**os.environ, "PYTHONPATH": str(tmp_path / "site")}
        command = [sys.executable, *map(str, arguments)]
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, encoding="utf-8"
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
    assert found.count(str(tmp_path / "site")) == len(SAMPLES)
    assert "every check passes" in python("-X", "utf8", "-m", "acquisition", "demo")


def test_a_terminal_without_greek_gets_plain_letters(tmp_path):
    command = [sys.executable, "-m", "acquisition", "demo", "--out", str(tmp_path)]
    environment = {**os.environ, "PYTHONIOENCODING": "ascii"}
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, check=True)
    assert b"chi^2 = " in done.stdout and b" +/- " in done.stdout and b"\\" not in done.stdout
