"""Every example runs, and its answer agrees with one found another way."""

import itertools
import runpy
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse
from scipy.optimize import minimize
from scipy.sparse import csgraph

from enumeration import values_on_lattice
from reference import inner_value

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(name):
    example = SimpleNamespace(**runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__"))
    (objective,) = example.m.game.inner.component_data_objects(pyo.Objective)
    return example, pyo.value(objective)


def subsets(items, most):
    return [chosen for size in range(most + 1) for chosen in itertools.combinations(items, size)]


def graph(weights, nodes):
    ends = np.array([[nodes.index(end) for end in arc] for arc in weights]).T
    return sparse.csr_matrix((np.array(list(weights.values()), np.int32), ends), shape=(len(nodes),) * 2)


def test_every_example_has_a_test():
    tests = "".join(path.read_text(encoding="utf-8") for path in Path(__file__).parents[1].rglob("test_*.py"))
    assert [path.name for path in EXAMPLES.glob("*.*") if f"def test_{path.stem}" not in tests] == []


def test_thesis():
    assert run("thesis")[1] == pytest.approx(0, abs=1e-8)


def test_matrix_game():
    e, value = run("matrix_game")
    goal = np.array(list(e.GOAL.values()))
    kick, dive = (
        np.linalg.solve(goal.T, np.ones(3)),
        np.linalg.solve(goal, np.ones(3)),
    )  # each leaves the other indifferent
    assert value == pytest.approx(1 / kick.sum())
    assert [v.value for v in (*e.kick.values(), *e.dive.values())] == pytest.approx(value * np.append(kick, dive))


def test_chebyshev():
    e, value = run("chebyshev")
    errors = np.array([pyo.value(error) for error in e.m.game.error.values()])
    signs = np.sign(errors[np.abs(errors) > (1 - 1e-6) * value])
    assert np.abs(errors).max() == pytest.approx(value)
    assert np.count_nonzero(np.diff(signs)) == 3  # four alternating peaks characterise the best approximation


def test_portfolio():
    e, value = run("portfolio")
    mean, fall, variance = np.array(list(e.ASSETS.values())).T
    pairs = [np.isin(range(5), pair) for pair in itertools.combinations(range(5), e.SHOCKS)]
    rows = [{"type": "ineq", "fun": lambda v: (mean - fall * pairs) @ v[:5] - v[5]}]
    rows.append({"type": "eq", "fun": lambda v: v[:5].sum() - 1})
    problem = {"bounds": [(0, 1)] * 6, "constraints": rows, "tol": 1e-14}
    best = minimize(lambda v: e.RISK_AVERSION * variance @ v[:5] ** 2 - v[5], np.full(6, 0.2), **problem)
    assert value == pytest.approx(-best.fun, rel=1e-6)


def test_shortest_path_interdiction(no_scip):
    e, value = run("shortest_path_interdiction")
    times = (
        {r: hours + delay * (r in posts) for r, (hours, delay) in e.ROADS.items()} for posts in subsets(e.ROADS, 2)
    )
    assert value == pytest.approx(max(csgraph.dijkstra(graph(t, list(e.SUPPLY)), indices=0)[-1] for t in times))


def test_max_flow_interdiction(no_scip):
    e, value = run("max_flow_interdiction")
    nodes = ["well", "north", "south", "tank", "pump", "town"]
    cuts = [cut for cut in subsets(e.PIPES, e.BUDGET) if sum(e.PIPES[p][1] for p in cut) <= e.BUDGET]
    networks = (graph({p: size for p, (size, _) in e.PIPES.items() if p not in cut}, nodes) for cut in cuts)
    assert value == pytest.approx(min(csgraph.maximum_flow(network, 0, 5).flow_value for network in networks))


def test_power_grid(no_scip):
    e, value = run("power_grid")
    e.m.game.x = pyo.Reference(e.lost)
    assert value == pytest.approx(max(values_on_lattice(e.m).values()))


def test_worst_demand(no_scip):
    e, value = run("worst_demand")
    costs = []  # the cost is convex in the demand, so try each vertex: two towns at a bound, and the third at its most
    for last in e.DEMAND:
        for factors in itertools.product([0.8, 1.8], repeat=2):
            demand = {town: f * e.DEMAND[town] for town, f in zip(e.DEMAND.keys() - {last}, factors, strict=True)}
            demand[last] = min(125 - sum(demand.values()), 1.8 * e.DEMAND[last])
            if demand[last] >= 0.8 * e.DEMAND[last]:
                e.lp.demand.store_values(demand)
                costs.append(inner_value(e.lp))
    assert value == pytest.approx(max(costs))


def test_robust_location(no_scip):
    assert run("robust_location")[1] == pytest.approx(33680)


def test_guard_grid(no_scip):
    e, value = run("guard_grid")
    shed = {}
    for attack in subsets(e.LINES, 2):
        e.lost.set_values({line: int(line in attack) for line in e.LINES})
        shed[attack] = inner_value(e.grid)
    worst = (max(v for attack, v in shed.items() if not {*attack} & {*guarded}) for guarded in subsets(e.LINES, 2))
    assert value == pytest.approx(min(worst))


def test_knapsack_interdiction(no_scip):
    e, value = run("knapsack_interdiction")
    totals = {lots: [sum(e.LOTS[lot][k] for lot in lots) for k in range(3)] for lots in subsets(e.LOTS, 8)}
    loads = {lots: worth for lots, (worth, weight, _) in totals.items() if weight <= e.VAN}
    ours = (set(lots) for lots, (_, _, price) in totals.items() if price <= e.BUDGET)
    assert value == min(max(worth for lots, worth in loads.items() if bought.isdisjoint(lots)) for bought in ours)


def test_tolls(no_scip):
    # Ford's drivers will pay 10 - 3, and hill's 12 - 5, and one toll collects both.
    assert pyo.value(runpy.run_path(str(EXAMPLES / "tolls.py"))["m"].revenue) == pytest.approx(160 * 7)


def test_market_bid(no_scip):
    # By night it matches coal and sells 30. By day it matches gas and sells 45, which beats selling 5 at 90.
    assert pyo.value(runpy.run_path(str(EXAMPLES / "market_bid.py"))["m"].profit) == pytest.approx(30 * 10 + 45 * 35)


def test_blending():
    e, value = run("blending")
    price, nominal, offered = np.array(list(e.ORES.values())).T
    costs = []
    for angle in np.linspace(0, np.pi / 2, 2001):  # the cheapest metal is bought first
        grade, wanted, cost = nominal - 0.15 * np.array([np.cos(angle), np.sin(angle), 0]), e.METAL, 0
        for k in np.argsort(price / grade):
            tonnes = min(offered[k], wanted / grade[k])
            wanted, cost = wanted - tonnes * grade[k], cost + tonnes * price[k]
        costs.append(cost)
    assert value == pytest.approx(max(costs))


def test_thesis_study(tmp_path, monkeypatch):
    pytest.importorskip("matplotlib")
    monkeypatch.setenv("MPLBACKEND", "Agg")
    table = subprocess.check_output([sys.executable, EXAMPLES / "thesis_study.py", tmp_path], text=True)
    documented = (EXAMPLES.parent / "docs" / "methods.md").read_text(encoding="utf-8")
    for name, _, rest in (line.partition("here") for line in table.splitlines() if "here" in line):
        steps, *_, status = rest.split()
        assert f"| {name.strip()} | {steps} | `{status}` |" in documented
    assert sorted(path.name for path in tmp_path.iterdir()) == ["examples.png", "phi.png", "trajectories.png"]


def test_tutorial():
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    notebook = nbclient.execute(nbformat.read(EXAMPLES / "tutorial.ipynb", as_version=4), timeout=120)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 4
    assert "0.3 200 maxIterations" in "".join(output.get("text", "") for output in outputs)
