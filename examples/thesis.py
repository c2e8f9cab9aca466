"""The test problem of S. Charnyi's thesis, whose optimum is 0."""

import pyomo.environ as pyo

from pyomo_maximin import MaximinBlock


def build():
    m = pyo.ConcreteModel()
    m.game = MaximinBlock()
    x = m.game.x = pyo.Var([1, 2], initialize={1: -12, 2: 3})
    y = m.game.inner.y = pyo.Var([1, 2], bounds=(0, 5))
    m.game.inner.link = pyo.Constraint(expr=x[1] + x[2] + y[1] + 2 * y[2] <= 4)
    m.game.inner.cost = pyo.Objective(expr=-(x[1] ** 2) * y[1] - x[2] ** 2 * y[2])
    return m


if __name__ == "__main__":
    m = build()
    results = pyo.SolverFactory("maximin").solve(m, tee=True)
    pyo.assert_optimal_termination(results)
    print("\nx =", m.game.x.extract_values())
    print("y =", m.game.inner.y.extract_values())
