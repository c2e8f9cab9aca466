"""Importing the package loads no more of SciPy than its sparse matrices."""

import ast
from pathlib import Path

import pyomo_maximin


def top_level_imports(path):
    for node in ast.parse(path.read_text(encoding="utf-8")).body:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_the_slow_parts_of_scipy_are_imported_where_they_are_used():
    paths = Path(pyomo_maximin.__file__).parent.rglob("*.py")
    found = {name: path.name for path in paths for name in top_level_imports(path) if name.startswith("scipy.")}
    assert found.keys() == {"scipy.sparse"}, found
