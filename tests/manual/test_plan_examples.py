"""The examples of robust rows and unit commitment agree with models written by hand."""

import itertools
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog, minimize


def run(name):
    return SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "examples" / f"{name}.py")))


def test_robust_lp(no_scip):
    e = run("robust_lp")
    price, protein, spread = (np.array(list(data.values())) for data in (e.PRICE, e.PROTEIN, e.SPREAD))
    for name, corners in ("box", [np.ones(4)]), ("budget", list(itertools.permutations([1, 0.5, 0, 0]))):
        best = linprog(price, spread * corners - protein, [-e.NEEDED] * len(corners), [np.ones(4)], [100])
        assert e.costs[name] == pytest.approx(best.fun)
    rows = [
        {"type": "eq", "fun": lambda mix: mix.sum() - 100},
        {"type": "ineq", "fun": lambda mix: protein @ mix - np.linalg.norm(spread * mix) - e.NEEDED},
    ]
    best = minimize(price.dot, np.full(4, 25.0), bounds=[(0, None)] * 4, constraints=rows, tol=1e-9)
    assert e.costs["ball"] == pytest.approx(best.fun, rel=1e-5)


def test_unit_commitment(no_scip):
    """Against the MILP with a dispatch for each pair of lulls."""
    e, m = run("unit_commitment"), pyo.ConcreteModel()
    cases = list(itertools.combinations(e.HOURS, e.LULLS))
    m.on, m.start = pyo.Var(list(e.UNITS), e.HOURS, domain=pyo.Binary), pyo.Var(list(e.UNITS), e.HOURS, bounds=(0, 1))
    m.made, m.shed = pyo.Var(cases, list(e.UNITS), e.HOURS), pyo.Var(cases, e.HOURS, bounds=(0, None))
    m.worst, m.rows = pyo.Var(), pyo.ConstraintList()
    for u, t in itertools.product(e.UNITS, e.HOURS[1:]):
        m.rows.add(m.start[u, t] >= m.on[u, t] - m.on[u, t - 1])
    for case in cases:
        for t in e.HOURS:
            wind = e.WIND[t] / (1 + (t in case))
            m.rows.add((e.LOAD[t] - wind, sum(m.made[case, u, t] for u in e.UNITS) + m.shed[case, t], e.LOAD[t]))
            for u, (least, most, ramp, *_) in e.UNITS.items():
                m.rows.add(m.made[case, u, t] >= least * m.on[u, t])
                m.rows.add(m.made[case, u, t] <= most * m.on[u, t])
                if t:
                    m.rows.add((-ramp, m.made[case, u, t] - m.made[case, u, t - 1], ramp))
        fuel = sum(e.UNITS[u][3] * m.made[case, u, t] for u, t in m.on)
        m.rows.add(m.worst >= fuel + e.SHEDDING * sum(m.shed[case, t] for t in e.HOURS))
    m.cost = pyo.Objective(
        expr=m.worst + sum(e.UNITS[u][4] * m.on[u, t] + e.UNITS[u][5] * m.start[u, t] for u, t in m.on)
    )
    pyo.SolverFactory("highs").solve(m, options={"mip_rel_gap": 1e-8})
    assert pyo.value(e.m.total) == pytest.approx(pyo.value(m.cost))
