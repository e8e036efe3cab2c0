"""No output replaces measurements, and saves into one folder take turns."""

import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from acquisition import load_results, run_protocol
from acquisition.common import folder_lock
from acquisition.common.errors import InputError
from tests.plugin.bench import acquire, protocol
from tests.plugin.qubits.test_fit_command import GOOD, saved


@pytest.mark.parametrize(
    "name", ["2/ser", "2/acqus", "2/vdlist", "2/pdata/1/1r", "other.csv", "all.zip", "other.json"]
)
def test_out_never_replaces_measurements(cli, tmp_path, name):
    (tmp_path / "2/pdata/1").mkdir(parents=True)
    for each in ("2/ser", "2/acqus", "2/vdlist", "2/pdata/1/1r", "other.csv", "all.zip"):
        (tmp_path / each).write_bytes(bytes(64))
    saved(tmp_path, GOOD, "other.json")
    before = (tmp_path / name).read_bytes()
    run = cli("fit", saved(tmp_path, GOOD), "--out", tmp_path / name)
    assert (run.exit_code, (tmp_path / name).read_bytes()) == (2, before)
    assert "Choose another name for --out" in run.stderr


@pytest.mark.parametrize("name", ["out.json", "result.txt"])
def test_out_replaces_an_earlier_result(cli, tmp_path, name):
    for sigma in (0.005, 0.006):
        run = cli(
            "fit", saved(tmp_path, GOOD), "--json", "--sigma", sigma, "--out", tmp_path / name
        )
        assert (tmp_path / name).read_text(encoding="utf-8") == run.stdout


def test_saves_at_once_leave_one_whole_result_to_every_reader(tmp_path, monkeypatch):
    results = run_protocol(acquire(tmp_path / "data", protocol()))
    states, folder, real = results.arrays["states"], tmp_path / "results", Path.replace
    results.save(folder)

    def slowly(source, target):
        time.sleep(0.003 * (threading.get_ident() // 4096 % 5))
        return real(source, target)

    def save_and_load(factor):
        replace(results, arrays={**results.arrays, "states": factor * states}).save(folder)
        return np.abs(load_results(folder).arrays["states"]).max() / np.abs(states).max()

    monkeypatch.setattr(Path, "replace", slowly)
    with ThreadPoolExecutor(3) as pool:
        assert set(pool.map(save_and_load, [2, 4, 8] * 3)) <= {2, 4, 8}
    assert {path.name for path in folder.iterdir()} == set(results.files())


def test_another_process_holds_the_folder_until_it_is_killed(tmp_path, monkeypatch):
    code = (
        "import pathlib, sys; from acquisition.common.folder_lock import sole_writer\n"
        "with sole_writer(pathlib.Path(sys.argv[1])): print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, str(tmp_path)], **pipes) as holder:
        holder.stdout.readline()
        with monkeypatch.context() as patch:
            patch.setattr(folder_lock, "_PATIENCE_S", 0.05)
            with (
                pytest.raises(InputError, match="still writing"),
                folder_lock.sole_writer(tmp_path),
            ):
                pass
        holder.kill()
    with folder_lock.sole_writer(tmp_path), folder_lock.sole_writer(tmp_path):
        pass
    assert not list(tmp_path.iterdir())
