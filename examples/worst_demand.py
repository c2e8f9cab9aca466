"""What is the worst demand for a transport LP that already exists?"""

import pyomo.environ as pyo

from pyomo_maximin import from_lp

SUPPLY = {"Leeds": 70, "Derby": 60}
DEMAND = {"York": 30, "Bath": 35, "Hull": 25}
FREIGHT = {"Leeds": {"York": 2, "Bath": 9, "Hull": 3}, "Derby": {"York": 7, "Bath": 5, "Hull": 9}}

# An ordinary LP. Its demand is a mutable Param.
lp = pyo.ConcreteModel()
lp.demand = pyo.Param(list(DEMAND), initialize=DEMAND, mutable=True)
lp.ship = pyo.Var(list(SUPPLY), list(DEMAND), bounds=(0, None))
lp.stock = pyo.Constraint(list(SUPPLY), rule=lambda m, i: sum(m.ship[i, :]) <= SUPPLY[i])
lp.serve = pyo.Constraint(list(DEMAND), rule=lambda m, j: sum(m.ship[:, j]) >= m.demand[j])
lp.cost = pyo.Objective(expr=sum(FREIGHT[i][j] * lp.ship[i, j] for i, j in lp.ship))

# Each town's demand may fall by 20% or rise by 80%, and the total may not pass 125.
m = from_lp(lp, {lp.demand: lambda town: (0.8 * DEMAND[town], 1.8 * DEMAND[town])})
m.total = pyo.Constraint(expr=sum(m.demand.values()) <= 125)
results = pyo.SolverFactory("maximin").solve(m, search="global")
pyo.assert_optimal_termination(results)
print(f"The worst demand costs {pyo.value(m.cost):g}:", {town: round(m.demand[town].value, 6) for town in DEMAND})
