"""Set a motorway's toll for the most revenue, while traffic spreads over it and two free roads that congest too.

Drivers settle where all the roads in use cost the same. That flow minimises the sum over the roads of the integral of
the travel time (Beckmann, McGuire and Winsten, 1956). The proof needs the extra `global`.
"""

import pyomo.environ as pyo

from pyomo_maximin import BilevelBlock

# Each road's minutes when empty, and its capacity in thousands of cars an hour.
ROADS = {"motorway": (20, 4), "coast": (35, 2), "hills": (45, 1.5)}
CARS, MINUTES_PER_EURO = 6, 4

m = pyo.ConcreteModel()
m.toll = pyo.Var(bounds=(0, 15))
m.game = BilevelBlock()
traffic = m.game.inner
traffic.flow = pyo.Var(list(ROADS), bounds=(0, CARS))
traffic.everyone = pyo.Constraint(expr=sum(traffic.flow.values()) == CARS)
# A road takes empty * (1 + 0.15 * (flow / capacity)**4) minutes.
traffic.potential = pyo.Objective(
    expr=MINUTES_PER_EURO * m.toll * traffic.flow["motorway"]
    + sum(
        empty * traffic.flow[road] * (1 + 0.03 * (traffic.flow[road] / capacity) ** 4)
        for road, (empty, capacity) in ROADS.items()
    )
)
m.revenue = pyo.Objective(expr=m.toll * traffic.flow["motorway"], sense=pyo.maximize)

pyo.assert_optimal_termination(pyo.SolverFactory("maximin").solve(m))
print(f"A toll of {m.toll.value:.2f} euros earns {pyo.value(m.revenue):.3f} thousand an hour.")
print({road: round(flow.value, 3) for road, flow in traffic.flow.items()})
