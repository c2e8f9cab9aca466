"""Buy up lots before a rival does, so that the best load that its van can still carry is worth the least."""

import pyomo.environ as pyo

from pyomo_maximin import MaximinBlock

# Each lot's value to the rival, its weight, and what it costs us.
LOTS = {
    "clock": (34, 7, 9),
    "desk": (41, 16, 12),
    "lamp": (12, 3, 2),
    "mirror": (26, 9, 5),
    "piano": (70, 27, 20),
    "rug": (22, 8, 6),
    "vase": (29, 4, 11),
    "chair": (15, 6, 3),
}
BUDGET, VAN = 25, 35

m = pyo.ConcreteModel()
m.game = MaximinBlock()
bought = m.game.bought = pyo.Var(list(LOTS), domain=pyo.Binary)
m.game.budget = pyo.Constraint(expr=sum(LOTS[lot][2] * bought[lot] for lot in LOTS) <= BUDGET)

rival = m.game.inner
rival.take = pyo.Var(list(LOTS), domain=pyo.Binary)
rival.van = pyo.Constraint(expr=sum(LOTS[lot][1] * rival.take[lot] for lot in LOTS) <= VAN)
rival.left = pyo.Constraint(list(LOTS), rule=lambda r, lot: r.take[lot] + bought[lot] <= 1)
rival.worth = pyo.Objective(expr=sum(LOTS[lot][0] * rival.take[lot] for lot in LOTS), sense=pyo.maximize)

pyo.assert_optimal_termination(pyo.SolverFactory("maximin").solve(m))
print("Buy", [lot for lot in LOTS if bought[lot].value])
print(f"The rival's best load, {[lot for lot in LOTS if rival.take[lot].value]}, is worth {pyo.value(rival.worth)}.")
