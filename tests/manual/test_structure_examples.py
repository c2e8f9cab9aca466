"""The examples of facility interdiction and of knockouts agree with a loop over every choice."""

import runpy
from itertools import combinations
from pathlib import Path
from types import SimpleNamespace

import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog


def run(name):
    return SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "examples" / f"{name}.py")))


def test_facility_interdiction():
    e = run("facility_interdiction")
    left = combinations(e.DEPOTS, len(e.DEPOTS) - e.LOST)
    worst = max(sum(min(e.HAUL[town, depot] for depot in depots) for town in e.TOWNS) for depots in left)
    assert pyo.value(e.lp.haul) == pytest.approx(worst)


def test_knockouts():
    e, made = run("knockouts"), []
    rows = {"A_eq": [[parts.get(c, 0) for parts in e.REACTIONS.values()] for c in e.COMPOUNDS], "b_eq": [0] * 4}
    growth, acid = ([-1.0 * (r == name) for r in e.REACTIONS] for name in ("growth", "acid"))
    for out in (out for count in range(e.KNOCKOUTS + 1) for out in combinations(e.GENES, count)):
        bounds = [(0, 0 if r in out else e.FOOD if r == "uptake" else None) for r in e.REACTIONS]
        if -(fastest := linprog(growth, bounds=bounds, **rows).fun) >= e.LEAST_GROWTH:
            made.append(-linprog(acid, [growth], [fastest + 1e-10], bounds=bounds, **rows).fun)
    assert made[0] < 1e-6 < pyo.value(e.m.acid) == pytest.approx(max(made))
