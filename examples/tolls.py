"""Set tolls on a bridge and a tunnel for the most revenue, while each group of drivers takes its cheapest route."""

import pyomo.environ as pyo

from pyomo_maximin import BilevelBlock

# What each road costs a driver before any toll, and how many drive from each town to the port.
ROADS = {("hill", "ford"): 2, ("ford", "port"): 3, ("hill", "port"): 12, ("ford", "quay"): 6, ("quay", "port"): 4}
TOLLED, DRIVERS = [("ford", "port"), ("hill", "ford")], {"hill": 100, "ford": 60}
TOWNS = ["hill", "ford", "quay"]

m = pyo.ConcreteModel()
m.toll = pyo.Var(TOLLED, bounds=(0, 20))


def drivers(game, home):
    trip = game.inner
    trip.use = pyo.Var(list(ROADS), bounds=(0, None))
    trip.route = pyo.Constraint(
        TOWNS,
        rule=lambda t, town: sum(t.use[i, j] * ((i == town) - (j == town)) for i, j in ROADS) == int(town == home),
    )
    trip.paid = pyo.Expression(expr=sum(m.toll[road] * trip.use[road] for road in TOLLED))
    trip.cost = pyo.Objective(expr=sum(cost * trip.use[road] for road, cost in ROADS.items()) + trip.paid)


m.group = BilevelBlock(list(DRIVERS), rule=drivers)
m.revenue = pyo.Objective(
    expr=sum(count * m.group[home].inner.paid for home, count in DRIVERS.items()), sense=pyo.maximize
)
results = pyo.SolverFactory("maximin").solve(m)
pyo.assert_optimal_termination(results)
print(f"The tolls {m.toll.extract_values()} earn {pyo.value(m.revenue):g}.")
print(f"They leave drivers indifferent. If every tie went against us, they would earn {results.solver.worst_tie:g}.")
