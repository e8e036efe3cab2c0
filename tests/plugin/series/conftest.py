import json

import pytest


@pytest.fixture
def relax(cli):
    """The JSON of `nmrqpt relax`, which must end with this status."""

    def run(folder, *options, status=0):
        result = cli("relax", folder, "--json", "--no-plot", *options)
        assert result.exit_code == status, result.output
        return json.loads(result.stdout, parse_constant=pytest.fail)

    return run


@pytest.fixture
def refused(cli):
    """The message with which `nmrqpt relax` refuses its input."""

    def run(*arguments):
        result = cli("relax", *arguments, "--no-plot")
        assert (result.exit_code, result.stdout) == (2, ""), result.output
        return result.stderr

    return run
