"""Open and stock depots before the demand is known, starting from a MILP that already exists.

The data is from Zeng and Zhao (2013), whose optimum is 33680. No row says how much stock is enough.
"""

import pyomo.environ as pyo

from pyomo_maximin import from_lp

OPENING, STOCKING, DEMAND = (400, 414, 326), (18, 25, 20), (206, 274, 220)
FREIGHT = (22, 33, 24), (33, 23, 30), (20, 25, 27)
SITES = range(3)

# An ordinary MILP. The rise in each town's demand is a mutable Param.
milp = pyo.ConcreteModel()
milp.rise = pyo.Param(SITES, initialize=0, mutable=True)
milp.open, milp.stock = pyo.Var(SITES, domain=pyo.Binary), pyo.Var(SITES, bounds=(0, None))
milp.ship = pyo.Var(SITES, SITES, bounds=(0, None))
milp.room = pyo.Constraint(SITES, rule=lambda m, i: m.stock[i] <= 800 * m.open[i])
milp.supply = pyo.Constraint(SITES, rule=lambda m, i: sum(m.ship[i, :]) <= m.stock[i])
milp.serve = pyo.Constraint(SITES, rule=lambda m, j: sum(m.ship[:, j]) >= DEMAND[j] + 40 * m.rise[j])
milp.cost = pyo.Objective(
    expr=sum(OPENING[i] * milp.open[i] + STOCKING[i] * milp.stock[i] for i in SITES)
    + sum(FREIGHT[i][j] * milp.ship[i, j] for i, j in milp.ship)
)

# The depots come first, then the rises, and then the shipments.
m = from_lp(milp, {milp.rise: (0, 1)}, first_stage=[milp.open, milp.stock])
m.budget = pyo.Constraint(expr=sum(m.rise.values()) <= 1.8)
m.neighbours = pyo.Constraint(expr=m.rise[0] + m.rise[1] <= 1.2)
results = pyo.SolverFactory("maximin").solve(m)
pyo.assert_optimal_termination(results)
print("Stock:", {i: round(m.stock[i].value, 6) for i in SITES if m.open[i].value})
print(f"The worst case costs {pyo.value(m.cost):g}. {len(results.solver.scenarios)} scenarios were needed.")
