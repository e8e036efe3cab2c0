import pytest

from acquisition.plan.output import write_acquisition
from tests.plugin.console.bench import QUICK, QUICK_OPTIONS, acquire, set_up
from tests.plugin.console.fixed_plans import pair_grid


@pytest.fixture(scope="session")
def quick_plan(cli, tmp_path_factory):
    """The folder of six minutes that the planner chose for a pair that relaxes fast."""
    out = tmp_path_factory.mktemp("plan") / "my plan"
    assert cli("plan", *QUICK_OPTIONS, "--out", out).exit_code == 0
    return out


@pytest.fixture(scope="session")
def grid_plan(tmp_path_factory):
    """The folder of a fixed plan: a reference, three checks and a grid, in EXPNOs 101-120."""
    out = tmp_path_factory.mktemp("plan") / "my plan"
    write_acquisition(pair_grid(), out)
    return out


@pytest.fixture(scope="session")
def acquired(grid_plan, tmp_path_factory):
    """The fixed plan's finished data set. Copy it before changing it."""
    topspin = set_up(grid_plan, tmp_path_factory.mktemp("acquired"))
    acquire(topspin, QUICK, snr=60)
    return topspin.data
