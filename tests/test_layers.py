"""Imports run one way, and the plugin knows the core only by its public names."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parent.parent
ALGEBRA = {"arrays", "bases", "superoperators", "lindblad", "hadamard", "paper"}


def imports(package):
    """(the importing folder or module, the name imported), both split at their dots."""
    for path in (ROOT / package).rglob("*.py"):
        own = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield own, node.module.split(".")
            elif isinstance(node, ast.Import):
                yield from ((own, alias.name.split(".")) for alias in node.names)


def test_the_core_never_imports_the_plugin():
    assert not [own for own, name in imports("nmrqpt") if name[0] == "acquisition"]


def test_the_plugin_uses_only_the_public_core():
    used = {name[1] for _, name in imports("acquisition") if name[0] == "nmrqpt" and name[1:]}
    assert used and used <= ALGEBRA


def test_no_folders_import_each_other():
    for package in ("nmrqpt", "acquisition"):
        order = TopologicalSorter()
        for own, name in imports(package):
            if name[0] == package and name[1:] and own[1] not in (name[1], "__init__"):
                order.add(own[1], name[1])
        assert len(list(order.static_order())) > 5
