import shutil

import pytest

from acquisition import run_protocol
from tests.plugin.bench import acquire, protocol
from tests.plugin.report.texts import TITLE


@pytest.fixture(scope="session")
def acquired(tmp_path_factory):
    content = {**protocol(checks=True), "title": TITLE}
    return acquire(tmp_path_factory.mktemp("data"), content).parent


@pytest.fixture(scope="session")
def results(acquired):
    return run_protocol(acquired / "protocol.yaml")


@pytest.fixture
def stored(results, tmp_path):
    """A results folder, far from its raw data."""
    results.save(tmp_path / "results")
    return tmp_path / "results"


@pytest.fixture
def with_reports(acquired, tmp_path):
    """A copy of the data, whose protocol has these `reports`."""

    def copy(reports):
        path = shutil.copytree(acquired, tmp_path / "data") / "protocol.yaml"
        head = path.read_text(encoding="utf-8").partition("\nreports:")[0]
        path.write_text(f"{head}\nreports: {reports}\n", encoding="utf-8")
        return path

    return copy
