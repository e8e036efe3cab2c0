import pytest

from acquisition.plan.design import make_plan
from acquisition.plan.request import make_request


@pytest.fixture(scope="session")
def hour_plan():
    """The paper's molecule in 60 minutes."""
    return make_plan(make_request((7.599, 7.0605), 300.13, 5.77, minutes=60))


@pytest.fixture(scope="session")
def chloroform_plan():
    request = make_request((7.98, 78.9), 300.13, 215.1, ("1H", "13C"), (9, 14), (7, 10), minutes=60)
    return make_plan(request)
