import os

# Set before NumPy loads: the tests already use every core, one process each.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from pathlib import Path

import pytest
from click.testing import CliRunner
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_data():
    """The reference data sets beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the reference data in ../shared/data are absent")
    return folder


@pytest.fixture(scope="session")
def cli():
    """Run `nmrqpt ARGUMENTS...` in this process. A traceback fails the test."""
    from acquisition.cli import nmrqpt

    return lambda *arguments: CliRunner().invoke(
        nmrqpt, [str(argument) for argument in arguments], catch_exceptions=False
    )
