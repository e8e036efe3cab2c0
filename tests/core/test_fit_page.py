"""The examples in docs/fit.md print what the page says they print."""

import doctest
import re
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs" / "fit.md"


def test_examples(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "100")
    failed, attempted = doctest.testfile(str(PAGE), module_relative=False, encoding="utf-8")
    assert attempted and not failed
    ((command, output),) = re.findall(
        r"```console\n\$ nmrqpt (.*?)\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL
    )
    run = cli(*command.split())
    assert (run.exit_code, run.stdout) == (0, output)
