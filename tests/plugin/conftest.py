import pytest

from tests.plugin.console.bench import QUICK, QUICK_OPTIONS, acquire, set_up


@pytest.fixture(scope="session")
def quick_plan(cli, tmp_path_factory):
    """The folder of a plan."""
    out = tmp_path_factory.mktemp("plan") / "my plan"
    assert cli("plan", *QUICK_OPTIONS, "--out", out).exit_code == 0
    return out


@pytest.fixture(scope="session")
def acquired(quick_plan, tmp_path_factory):
    """That plan's finished data set. Copy it before changing it."""
    topspin = set_up(quick_plan, tmp_path_factory.mktemp("acquired"))
    acquire(topspin, QUICK, snr=60)
    return topspin.data
