"""The schema and the pages on input keep up with the code, and `--help` stays light."""

import ast
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from jsonschema import Draft202012Validator

from acquisition.bruker.description import describe
from acquisition.common import limits
from acquisition.diagnostics import echoes
from acquisition.pipeline.validation import validate
from acquisition.protocol.shipped import shipped_protocols
from acquisition.series.curve import REMEDIES
from tests.plugin.samples import PROTOCOL, noise, swap, write

ROOT = Path(__file__).resolve().parents[3]


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def schema():
    return json.loads(page("protocol.schema.json"))


def complaints(schema, text):
    return [
        error.message for error in Draft202012Validator(schema).iter_errors(yaml.safe_load(text))
    ]


def test_the_published_schema_is_current(schema, cli):
    Draft202012Validator.check_schema(schema)
    current = json.loads(cli("protocols", "--schema").stdout)
    assert schema == current, "run: nmrqpt protocols --schema > docs/protocol.schema.json"


def test_the_shipped_protocols_satisfy_the_schema(schema):
    for path in shipped_protocols().values():
        assert not complaints(schema, path.read_text(encoding="utf-8"))
    assert not complaints(schema, swap(PROTOCOL, "r5", "90") + "fit:\n")


def test_the_reference_protocols_satisfy_the_schema(schema, shared_data):
    texts = [p.read_text(encoding="utf-8") for p in shared_data.glob("simulated/*/protocol.yaml")]
    assert texts and not any(complaints(schema, text) for text in texts)


@pytest.mark.parametrize(
    "clean, typed",
    [("phase", "phse"), ("cpmg", "t2"), ("protocol: 1", "protocol: 2"), ("j:", "J:")],
)
def test_the_schema_finds_slips(schema, clean, typed):
    assert complaints(schema, swap(PROTOCOL, clean, typed))


def test_every_key_keyword_and_limit_is_documented(schema):
    text = page("protocol.md")
    keys = {key for part in (schema, *schema["$defs"].values()) for key in part["properties"]}
    lists = re.findall(r'"enum": (\[.*?\])', json.dumps(schema))
    keywords = {word for listed in lists for word in json.loads(listed)}
    assert not {word for word in keys | keywords if f"`{word}`" not in text}
    stated = re.findall(r"(\d[\d,]*)(?: ([MG])iB)?", text.partition("## Limits\n")[2])
    numbers = {int(n.replace(",", "")) << {"": 0, "M": 20, "G": 30}[unit] for n, unit in stated}
    own = {value for name, value in vars(limits).items() if re.match("(?!RESULTS)[A-Z]", name)}
    assert numbers == own


def test_the_documented_example_is_valid(tmp_path):
    example = page("protocol.md").split("```")[1].removeprefix("yaml")
    (tmp_path / "p").write_text(example, encoding="utf-8")
    assert validate(tmp_path / "p").found.absent == [10, 20, 21, 22, 23, 24, 2]


def test_every_warning_code_is_documented():
    codes = {(code, "relax.md") for code in REMEDIES}
    codes |= {(code, "messages.md") for code in echoes._SIGNS}
    for path in (ROOT / "acquisition").rglob("*.py"):
        text, home = path.read_text(encoding="utf-8"), path.parent.name
        for node in ast.walk(ast.parse(text)) if "Notice(" in text else ():
            if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Notice":
                if isinstance(node.args[0], ast.Constant):
                    codes.add(
                        (node.args[0].value, "relax.md" if home == "series" else "messages.md")
                    )
                else:
                    listed_above = home == "series" or path.name == "echoes.py"
                    assert listed_above, f"{path}: a code that this test cannot see"
    assert ("field-inhomogeneity", "messages.md") in codes
    assert not {(code, name) for code, name in codes if f"`{code}`" not in page(name)}
    listed = re.findall(r"^\| `([a-z]+(?:-[a-z]+)+)` ", page("messages.md"), re.MULTILINE)
    assert set(listed) <= {code for code, _ in codes}


def test_every_key_of_inspect_is_documented(tmp_path):
    text = page("messages.md")
    assert not [key for key in describe(write(tmp_path, noise(100))) if f"`{key}`" not in text]


def test_help_imports_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "acquisition", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True, cwd=ROOT)
    imported = {line.split("|")[-1].strip().split(".")[0] for line in result.stderr.splitlines()}
    assert "validate" in result.stdout and "click" in imported
    assert not imported & {"nmrglue", "matplotlib", "numpy", "scipy"}
