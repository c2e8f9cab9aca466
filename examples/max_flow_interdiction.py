"""Which pipes should be cut, within a budget, to leave the least flow? No big-M is needed."""

import pyomo.environ as pyo

from pyomo_maximin import MaximinBlock

# Each pipe's capacity, and the cost of cutting it.
PIPES = {
    ("well", "north"): (12, 4),
    ("well", "south"): (9, 3),
    ("north", "south"): (4, 1),
    ("north", "tank"): (7, 2),
    ("south", "tank"): (3, 1),
    ("south", "pump"): (8, 3),
    ("tank", "pump"): (5, 1),
    ("tank", "town"): (6, 2),
    ("pump", "town"): (14, 5),
}
BUDGET = 4

m = pyo.ConcreteModel()
m.game = MaximinBlock()
cut = m.game.cut = pyo.Var(list(PIPES), domain=pyo.Binary)
m.game.budget = pyo.Constraint(expr=sum(cost * cut[p] for p, (_, cost) in PIPES.items()) <= BUDGET)
flow = m.game.inner.flow = pyo.Var(list(PIPES), bounds=(0, None))
m.game.inner.capacity = pyo.Constraint(list(PIPES), rule=lambda _, *p: flow[p] <= PIPES[p][0] * (1 - cut[p]))
m.game.inner.delivered = pyo.Objective(expr=sum(flow[p] for p in PIPES if p[1] == "town"), sense=pyo.maximize)


@m.game.inner.Constraint(["north", "south", "tank", "pump"])
def balance(_, node):
    return sum(flow[p] for p in PIPES if p[1] == node) == sum(flow[p] for p in PIPES if p[0] == node)


results = pyo.SolverFactory("maximin").solve(m)
pyo.assert_optimal_termination(results)
print("Cut:", [p for p in PIPES if cut[p].value])
print(f"The town still gets {pyo.value(m.game.inner.delivered):g}.")
