"""Data as they are handed round: zipped, nested, exported, or sampled non-uniformly."""

import json
import shutil
import tempfile
import zipfile

import numpy as np
import pytest

from acquisition import read_experiment
from acquisition.bruker.header import has_data
from acquisition.bruker.writer import parameter_text
from acquisition.common import limits
from acquisition.common.archives import find_data_set
from tests.plugin.samples import contents, cut, noise, refusal, set_parameter, set_rows, write

FIDS = noise(3, 100)


@pytest.fixture(autouse=True)
def scratch(tmp_path_factory, monkeypatch):
    """The folder of temporary files, which must be empty again afterwards."""
    folder = tmp_path_factory.mktemp("scratch")
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    yield
    assert not list(folder.iterdir())


@pytest.fixture
def zipped(tmp_path, tmp_path_factory):
    """Write data.zip, with one EXPNO under each prefix and any further members."""
    files = {"pdata/1/procs": parameter_text({"SF": 400.001})}
    expno = write(tmp_path_factory.mktemp("expno"), FIDS, files=files)

    def pack(*prefixes, members=(), separator="/"):
        with zipfile.ZipFile(tmp_path / "data.zip", "w", zipfile.ZIP_DEFLATED) as archive:
            for prefix in prefixes:
                for path in filter(lambda path: path.is_file(), expno.rglob("*")):
                    name = prefix + path.relative_to(expno).as_posix()
                    archive.writestr(name.replace("/", separator), path.read_bytes())
            for name in members:
                archive.writestr(name, "text")
        return tmp_path / "data.zip"

    return pack


@pytest.mark.parametrize("separator", ["/", "\\"])
@pytest.mark.parametrize("prefix", ["", "10/", "download/data/me/nmr/Probe ü/10/"])
def test_a_zip_is_read_in_place(tmp_path, zipped, prefix, separator):
    archive = zipped(prefix, members=["__MACOSX/10/acqus", "notes.txt"], separator=separator)
    before = contents(tmp_path)
    experiment = read_experiment(archive)
    assert np.array_equal(experiment.fids, FIDS)
    assert experiment.header.ppm(0) == pytest.approx(2.5, abs=1e-4)
    assert contents(tmp_path) == before


def test_several_expnos_are_listed_by_paths_that_work(cli, zipped):
    archive = zipped("a/10/", "a/9/", "b/10/")
    choices = [line.strip() for line in refusal(read_experiment, archive).splitlines()[1:]]
    assert choices == [str(archive / name) for name in ("a/9", "a/10", "b/10")]
    facts = json.loads(cli("inspect", choices[0], "--json").stdout)
    assert facts["complete"] and facts["folder"] == choices[0]
    assert "has no folder c" in refusal(read_experiment, archive / "c")


@pytest.mark.parametrize("name", ["../x", "10/../../x", "/x", "C:/x", "..\\x"])
def test_an_entry_that_points_outside_is_refused(tmp_path, zipped, name):
    assert "points outside" in refusal(read_experiment, zipped("10/", members=[name]))
    assert [path.name for path in tmp_path.iterdir()] == ["data.zip"]


def test_a_zip_beyond_the_limit_is_not_unpacked(zipped, monkeypatch):
    archive = zipped("1/", "2/")
    monkeypatch.setattr(limits, "DATA_BYTES", 5000)
    assert "above the limits" in refusal(read_experiment, archive)
    assert np.array_equal(read_experiment(archive / "2").fids, FIDS)


def test_a_damaged_zip_is_named(zipped):
    archive = zipped("10/")
    whole = archive.read_bytes()
    cut(archive, len(whole) // 2)
    assert refusal(read_experiment, archive).startswith(f"{archive}: is not a whole zip")
    archive.write_bytes(whole[:60] + bytes(20) + whole[80:])
    assert refusal(read_experiment, archive).startswith(f"{archive}: is not a whole zip")


def test_a_fault_within_a_zip_names_its_place_there(zipped):
    archive = zipped(members=["10/acqus"])
    assert refusal(read_experiment, archive).startswith(f"{archive / '10' / 'acqus'}: ends without")


def test_expnos_are_found_below_a_folder(tmp_path):
    write(tmp_path / "download" / "sample" / "10", FIDS)
    assert np.array_equal(read_experiment(tmp_path).fids, FIDS)
    write(tmp_path / "download" / "other" / "10", FIDS)
    assert "holds 2 data sets" in refusal(find_data_set, tmp_path, [10, 11])
    write(tmp_path / "download" / "other" / "11", FIDS)
    assert find_data_set(tmp_path, [10, 11]) == tmp_path / "download" / "other"


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("spectrum.jdx", "a JCAMP-DX export"),
        ("SPECTRUM.DX", "a JCAMP-DX export"),
        ("spectrum.txt", "a JCAMP-DX export"),
        ("acqu.par", "Spinsolve"),
        ("data.1d", "Spinsolve"),
        ("sample.tnt", "Tecmag"),
        ("data.tar.gz", "an archive other than a zip"),
    ],
)
@pytest.mark.parametrize("command", ["inspect", "relax"])
def test_other_formats_are_named(tmp_path, cli, command, name, words):
    (tmp_path / name).write_text("##TITLE= x\n##JCAMP-DX= 5.0\n##DATA TYPE= NMR FID\n", "ascii")
    for given in (tmp_path / name, tmp_path):
        result = cli(command, given)
        assert result.exit_code == 2 and words in result.stderr


@pytest.mark.parametrize("command", ["inspect", "relax"])
def test_processed_data_alone_are_named(tmp_path, cli, command):
    folder = write(tmp_path / "data" / "10", FIDS)
    (folder / "ser").unlink()
    (folder / "pdata" / "1").mkdir(parents=True, exist_ok=True)
    (folder / "pdata" / "1" / "2rr").write_bytes(bytes(64))
    zipped = shutil.make_archive(tmp_path / "sent", "zip", folder.parent)
    for parameters in (True, False):
        for given in (folder, folder.parent, folder / "pdata" / "1", zipped):
            result = cli(command, given)
            assert result.exit_code == 2 and "raw FIDs are needed" in result.stderr, given
            assert "processed spectr" in result.stderr and "Acquire" not in result.stderr
        assert has_data(folder)  # so that `run` and `validate` say the same
        if parameters:
            (folder / "acqus").unlink()


@pytest.mark.parametrize("schedule", [True, False])
def test_a_finished_nus_experiment_is_complete(tmp_path, schedule):
    """A quarter of 32 complex increments are 16 rows."""
    files = {"nuslist": "0\n1\n2\n5\n9\n14\n22\n31\n"} if schedule else {}
    for rows, shortfall in ((16, None), (10, "10 rows were acquired of the 16 planned")):
        set_rows(write(tmp_path, noise(rows, 100), files=files, FnTYPE=2, NusAMOUNT=25), rows, 64)
        set_parameter(tmp_path / "acqu2s", "FnMODE", 6)
        assert read_experiment(tmp_path).shortfall == shortfall
