"""Chebyshev approximation: the rational function (a + b t) / (1 + c t) that stays closest to exp(t) on [0, 1].

This is a min-max problem. The inner player puts a unit of weight, with either sign, where the error is largest.
"""

import math

import pyomo.environ as pyo

from pyomo_maximin import MaximinBlock

GRID = [k / 100 for k in range(101)]

m = pyo.ConcreteModel()
m.game = MaximinBlock()
m.game.a, m.game.b = pyo.Var(initialize=1), pyo.Var(initialize=1)
m.game.c = pyo.Var(initialize=0, bounds=(-0.9, None))
m.game.error = pyo.Expression(GRID, rule=lambda g, t: (g.a + g.b * t) / (1 + g.c * t) - math.exp(t))
weight = m.game.inner.weight = pyo.Var(GRID, [1, -1], bounds=(0, None))
m.game.inner.unit = pyo.Constraint(expr=sum(weight.values()) == 1)
m.game.inner.worst = pyo.Objective(
    expr=sum(sign * m.game.error[t] * weight[t, sign] for t, sign in weight), sense=pyo.maximize
)

results = pyo.SolverFactory("maximin").solve(m)
pyo.assert_optimal_termination(results)
print(f"a = {m.game.a.value:.6f}, b = {m.game.b.value:.6f}, c = {m.game.c.value:.6f}")
print(f"The largest error is {pyo.value(m.game.inner.worst):.6f}.")
