"""The package's imports follow its flow, and each library has one adapter."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import pyomo_maximin

PACKAGE = Path(pyomo_maximin.__file__).parent
#: Each part may import only those before it.
FLOW = """_errors _modelling _program _reading _run _engines _oracle _single_level _presolve _local _core _bilevel
    _proofs _search _two_stage _files _interface plots __main__"""


def imports():
    graph = {}
    for path in PACKAGE.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        names = {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
        for node in (node for node in nodes if isinstance(node, ast.ImportFrom)):
            names |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
        if path.stem != "__init__":
            graph[".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)] = names
    return graph


def test_nothing_imports_a_later_part_and_there_is_no_cycle():
    graph, rank = imports(), {part: k for k, part in enumerate(FLOW.split())}
    own = {module: names & graph.keys() for module, names in graph.items()}
    assert [(a, b) for a in own for b in own[a] if rank[b.split(".")[1]] > rank[a.split(".")[1]]] == []
    assert set(TopologicalSorter(own).static_order()) == own.keys()


@pytest.mark.parametrize(
    ("library", "homes"),
    [
        ("highspy", ["_engines.highs"]),
        ("pyscipopt", ["_engines.scip"]),
        ("gurobipy", ["_engines.gurobi"]),
        ("piqp", ["_engines.piqp"]),
        ("pyomo", ["_modelling", "_reading", "_files", "_interface", "__main__", "_engines.scip.tree"]),
    ],
)
def test_a_library_is_imported_only_where_it_belongs(library, homes):
    users = [module for module, names in imports().items() if library in {name.split(".")[0] for name in names}]
    assert users and all(module.partition(".")[2].startswith(tuple(homes)) for module in users)
