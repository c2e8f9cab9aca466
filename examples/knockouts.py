"""Which genes should be knocked out, so that a cell that grows its fastest also makes the most acid?

This is the OptKnock problem, on a made-up cell.
"""

import pyomo.environ as pyo

from pyomo_maximin import BilevelBlock

# What each reaction uses and makes.
REACTIONS = {
    "uptake": {"sugar": 1},
    "glycolysis": {"sugar": -1, "pyruvate": 2, "atp": 2, "nadh": 2},
    "bypass": {"sugar": -1, "pyruvate": 2, "atp": 1, "nadh": 2},
    "respiration": {"nadh": -1, "atp": 2},
    "oxidation": {"pyruvate": -1, "nadh": 4, "atp": 1},
    "alcohol": {"pyruvate": -1, "nadh": -1},
    "vinegar": {"pyruvate": -1, "nadh": 1, "atp": 1},
    "acid": {"pyruvate": -1, "nadh": -1, "atp": -0.1},
    "growth": {"pyruvate": -3, "atp": -12, "nadh": -3},
}
COMPOUNDS = ["sugar", "pyruvate", "atp", "nadh"]
GENES = ["glycolysis", "bypass", "respiration", "oxidation", "alcohol", "vinegar"]
KNOCKOUTS, FOOD, LEAST_GROWTH = 2, 10, 1

m = pyo.ConcreteModel()
m.out = pyo.Var(GENES, domain=pyo.Binary)
m.few = pyo.Constraint(expr=sum(m.out.values()) <= KNOCKOUTS)
m.cell = BilevelBlock()
lp = m.cell.inner
flux = lp.flux = pyo.Var(list(REACTIONS), bounds=(0, None))
flux["uptake"].setub(FOOD)
lp.steady = pyo.Constraint(COMPOUNDS, rule=lambda _, c: sum(REACTIONS[r].get(c, 0) * flux[r] for r in flux) == 0)
lp.gene = pyo.Constraint(GENES, rule=lambda _, r: flux[r] <= 1000 * (1 - m.out[r]))
lp.growth = pyo.Objective(expr=flux["growth"], sense=pyo.maximize)
m.alive = pyo.Constraint(expr=flux["growth"] >= LEAST_GROWTH)
m.acid = pyo.Objective(expr=flux["acid"], sense=pyo.maximize)

results = pyo.SolverFactory("maximin").solve(m)
pyo.assert_optimal_termination(results)
print("Knock out:", [r for r in GENES if m.out[r].value])
print(f"The cell makes {pyo.value(m.acid):.2f} of acid, and grows at {pyo.value(lp.growth):.2f}.")
