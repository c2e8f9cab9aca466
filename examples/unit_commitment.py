"""Robust unit commitment: decide which units run before the wind is known, and dispatch them afterwards.

The wind may drop by half in any two hours, or by less in more of them.
"""

import pyomo.environ as pyo

from pyomo_maximin import FirstStageBlock, MaximinBlock

#: Least and most output, the most change in an hour, and the costs of output, of running and of a start.
UNITS = {"coal": (60, 150, 50, 20, 300, 900), "gas": (25, 90, 60, 45, 200, 250), "diesel": (5, 40, 40, 110, 60, 30)}
LOAD, WIND = (140, 150, 210, 260, 240, 180), (60, 70, 50, 60, 80, 70)
HOURS, LULLS, SHEDDING = range(len(LOAD)), 2, 1000

m = pyo.ConcreteModel()
plan = m.plan = FirstStageBlock()
plan.on, plan.start = pyo.Var(list(UNITS), HOURS, domain=pyo.Binary), pyo.Var(list(UNITS), HOURS, bounds=(0, 1))
plan.starts = pyo.Constraint(list(UNITS), HOURS[1:], rule=lambda p, u, t: p.start[u, t] >= p.on[u, t] - p.on[u, t - 1])

m.game = MaximinBlock()
lull = m.game.lull = pyo.Var(HOURS, bounds=(0, 1))
m.game.budget = pyo.Constraint(expr=sum(lull.values()) <= LULLS)

lp = m.game.inner
lp.output, lp.wind = pyo.Var(list(UNITS), HOURS), pyo.Var(HOURS, bounds=(0, None))
lp.shed, lp.rows = pyo.Var(HOURS, bounds=(0, None)), pyo.ConstraintList()
for t in HOURS:
    lp.rows.add(lp.wind[t] <= WIND[t] * (1 - lull[t] / 2))
    lp.rows.add(sum(lp.output[:, t]) + lp.wind[t] + lp.shed[t] == LOAD[t])
    for u, (least, most, ramp, *_) in UNITS.items():
        lp.rows.add(lp.output[u, t] >= least * plan.on[u, t])
        lp.rows.add(lp.output[u, t] <= most * plan.on[u, t])
        if t:
            lp.rows.add((-ramp, lp.output[u, t] - lp.output[u, t - 1], ramp))
lp.cost = pyo.Objective(
    expr=sum(UNITS[u][3] * lp.output[u, t] for u, t in lp.output) + SHEDDING * sum(lp.shed.values())
)
committed = sum(UNITS[u][4] * plan.on[u, t] + UNITS[u][5] * plan.start[u, t] for u, t in plan.on)
m.total = pyo.Objective(expr=committed + lp.cost)

# On a real grid, start with gap=0.01 and a time_limit.
results = pyo.SolverFactory("maximin").solve(m)
pyo.assert_optimal_termination(results)
for u in UNITS:
    print(f"{u:7}", "".join("#" if plan.on[u, t].value else "." for t in HOURS))
print(
    f"The worst case costs {pyo.value(m.total):g}, with lulls in the hours {[t for t in HOURS if lull[t].value > 0.5]}."
)
