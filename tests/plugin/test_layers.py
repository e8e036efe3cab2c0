"""Imports between the plugin's folders run one way."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import acquisition


def test_no_folder_imports_one_that_imports_it():
    root, imports = Path(acquisition.__file__).parent, {}
    for path in root.glob("*/**/*.py"):
        folder = path.relative_to(root).parts[0]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("acquisition."):
                imports.setdefault(folder, set()).update({node.module.split(".")[1]} - {folder})
    order = list(TopologicalSorter(imports).static_order())  # raises CycleError, naming the cycle
    assert order.index("physics") < order.index("results") < order.index("report")
