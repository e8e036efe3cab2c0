"""The results folder stands alone, lasts, and describes the measured spins."""

import doctest
import hashlib
import json
import re
import shutil
import warnings
import zipfile
from dataclasses import replace
from pathlib import Path

import jsonschema
import numpy as np
import pytest
from pytest import approx

from acquisition import InputError, load_results, run_protocol
from acquisition.report import notebook, output
from acquisition.results.store import schema_text
from nmrqpt.bases import pauli
from tests.plugin.bench import acquire, protocol

DOCS = Path(__file__).resolve().parents[3] / "docs"
FORMAT_1 = Path(__file__).with_name("format-1")


def test_the_folder_loads_again_and_meets_the_published_schema(stored, results):
    loaded = load_results(stored)
    assert loaded.t1_s == results.t1_s
    assert all(np.array_equal(loaded.arrays[k], array) for k, array in results.arrays.items())
    published = (DOCS / "results.schema.json").read_text(encoding="utf-8")
    assert json.loads(published) == json.loads(schema_text())
    text = (stored / "results.json").read_text(encoding="utf-8")
    jsonschema.validate(json.loads(text, parse_constant=pytest.fail), json.loads(published))


def test_the_page_lists_every_key_and_array(results):
    page = (DOCS / "results.md").read_text(encoding="utf-8")
    names = [*dict(results.summary), *(name.replace("1H", "NUCLEUS") for name in results.arrays)]
    assert [name for name in names if f"`{name}`" not in page] == []


def test_results_of_format_1_still_open_whole(cli, tmp_path):
    """These files are frozen. A release that cannot read them must migrate them."""
    loaded = load_results(FORMAT_1)
    written = json.loads((FORMAT_1 / "results.json").read_text(encoding="utf-8"))
    assert loaded.summary.model_dump(mode="json", exclude_unset=True) == written
    assert cli("report", FORMAT_1, "--out", tmp_path).exit_code == 0


def test_the_pages_example_reproduces_the_measured_states_in_qutip(tmp_path, monkeypatch):
    """No delay is zero, and they are out of order."""
    path = acquire(tmp_path, protocol(delays=["0.8 s", "0.2 s", "0.4 s", "1.6 s", "3.2 s"]))
    run_protocol(path).save(tmp_path / "results")
    page = (DOCS / "results.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    names = {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="qutip")
        exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    sigma = names["results"].arrays["states_sigma"].max()
    assert np.abs(names["predicted"] - names["measured"]).max() < 4 * sigma
    assert np.abs(names["measured"][-1] - names["measured"][0]).max() > 100 * sigma


@pytest.mark.parametrize("module", [notebook, output])
def test_the_docstrings_examples(stored, monkeypatch, module):
    monkeypatch.chdir(stored.parent)
    failed, attempted = doctest.testmod(module)
    assert attempted and not failed


def test_the_archive_holds_the_arrays_and_nothing_else(stored, results):
    """Under NumPy 2.0, `savez` would take the keyword `allow_pickle` for one more array."""
    with np.load(stored / "arrays.npz") as archive:
        assert archive.files == list(results.arrays)


def test_the_stray_array_of_an_earlier_release_is_dropped(tmp_path):
    folder = shutil.copytree(FORMAT_1, tmp_path / "results")
    with (
        zipfile.ZipFile(folder / "arrays.npz", "a") as archive,
        archive.open("allow_pickle.npy", "w") as entry,
    ):
        np.save(entry, False)
    content = json.loads((folder / "results.json").read_text(encoding="utf-8"))
    content["arrays_sha256"] = hashlib.sha256((folder / "arrays.npz").read_bytes()).hexdigest()
    (folder / "results.json").write_text(json.dumps(content), encoding="utf-8")
    assert list(load_results(folder).arrays) == list(load_results(FORMAT_1).arrays)


def test_the_operators_in_the_json_are_those_in_the_arrays(results):
    rebuilt = [
        sum(complex(*weight) * pauli(name) for name, weight in operator.coefficients.items())
        for operator in results.lindblads
    ]
    assert np.array(rebuilt) == approx(results.lindblad_operators, abs=1e-9)
    rates = [operator.rate_per_s for operator in results.lindblads]
    assert rates == approx(sorted(np.linalg.norm(rebuilt, axis=(1, 2)) ** 2, reverse=True))
    assert sum(operator.share for operator in results.lindblads) == approx(1)


def test_jupyter_shows_the_verdict_and_r(results):
    shown = results._repr_html_()
    assert results.verdict in shown and "<svg" in shown and "<script" not in shown


@pytest.mark.parametrize("moves", range(4))
def test_an_interrupted_save_leaves_the_earlier_results_whole(stored, results, monkeypatch, moves):
    later = replace(results, arrays={**results.arrays, "states": 2 * results.arrays["states"]})
    before, real, done = sorted(stored.iterdir()), Path.replace, []

    def interrupted(source, target):
        done.append(target)
        if len(done) == moves + 1:
            raise KeyboardInterrupt
        return real(source, target)

    monkeypatch.setattr(Path, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        later.save(stored)
    assert np.array_equal(load_results(stored).arrays["states"], results.arrays["states"])
    assert sorted(stored.iterdir()) == before


def test_a_refused_run_leaves_the_earlier_results_whole(cli, stored, with_reports):
    path, before = with_reports("[{format: html}]"), (stored / "results.json").read_bytes()
    (path.parent / "22" / "ser").write_bytes(b"")
    assert cli("run", path, "--out", stored).exit_code == 2
    assert (stored / "results.json").read_bytes() == before


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("results.json", lambda raw: raw[:500], "not valid JSON"),
        ("results.json", lambda raw: raw.replace(b'"format": 1', b'"format": 2'), "Upgrade"),
        ("arrays.npz", lambda raw: raw[:-9], "arrays.npz"),
    ],
)
def test_a_damaged_folder_is_refused(stored, name, damage, message):
    (stored / name).write_bytes(damage((stored / name).read_bytes()))
    with pytest.raises(InputError, match=message):
        load_results(stored)
