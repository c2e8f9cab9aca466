"""A static robust LP: every decision is made before the yields are known, and each row must hold for all of them.

The same plan is sought against a box, a budget set and a ball. None needs a dual, or a conic solver.
"""

import pyomo.environ as pyo

from pyomo_maximin import from_lp

PRICE = {"oats": 3.0, "barley": 2.6, "peas": 4.4, "soy": 6.5}
PROTEIN = {"oats": 0.11, "barley": 0.10, "peas": 0.23, "soy": 0.36}
SPREAD = {"oats": 0.01, "barley": 0.03, "peas": 0.04, "soy": 0.05}
NEEDED = 18

# An ordinary LP for 100 kg of feed. How far each crop's protein lies from its usual value is a mutable Param.
lp = pyo.ConcreteModel()
lp.stray = pyo.Param(list(PRICE), initialize=0, mutable=True)
lp.mix = pyo.Var(list(PRICE), bounds=(0, None))
lp.whole = pyo.Constraint(expr=sum(lp.mix.values()) == 100)
lp.protein = pyo.Constraint(expr=sum((PROTEIN[c] + SPREAD[c] * lp.stray[c]) * lp.mix[c] for c in PRICE) >= NEEDED)
lp.cost = pyo.Objective(expr=sum(PRICE[c] * lp.mix[c] for c in PRICE))

costs = {}
for name, bounds, limit in [
    ("box", (-1, 1), None),
    ("budget", (-1, 0), lambda m: sum(m.stray.values()) >= -1.5),
    ("ball", (None, None), lambda m: sum(z**2 for z in m.stray.values()) <= 1),
]:
    m = from_lp(lp, {lp.stray: bounds}, first_stage=[lp.mix])
    if limit is not None:
        m.limit = pyo.Constraint(rule=limit)
    pyo.assert_optimal_termination(pyo.SolverFactory("maximin").solve(m))
    costs[name] = pyo.value(m.cost)
    print(f"{name:6} {costs[name]:7.2f} ", {c: round(m.mix[c].value, 1) for c in PRICE})
