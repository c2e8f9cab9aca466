"""A generator bids a price into a market that clears at least cost, and is paid the clearing price."""

import pyomo.environ as pyo

from pyomo_maximin import BilevelBlock

# The rivals' price and MW, each period's demand, and our own capacity and cost.
OFFERS = {"wind": (0, 40), "coal": (30, 50), "gas": (55, 40), "peaker": (90, 60)}
DEMAND, CAPACITY, COST = {"night": 70, "day": 135}, 50, 20

m = pyo.ConcreteModel()
m.bid = pyo.Var(list(DEMAND), bounds=(0, 120))
m.game = BilevelBlock()
market = m.game.inner
market.own = pyo.Var(list(DEMAND), bounds=(0, CAPACITY))
market.rival = pyo.Var(list(DEMAND), list(OFFERS), bounds=lambda _, t, r: (0, OFFERS[r][1]))
market.balance = pyo.Constraint(list(DEMAND), rule=lambda b, t: b.own[t] + sum(b.rival[t, :]) == DEMAND[t])
market.cost = pyo.Objective(
    expr=sum(m.bid[t] * market.own[t] for t in DEMAND) + sum(OFFERS[r][0] * market.rival[t, r] for t, r in market.rival)
)

price = m.game.multiplier(market.balance)
m.profit = pyo.Objective(expr=sum((price[t] - COST) * market.own[t] for t in DEMAND), sense=pyo.maximize)
pyo.assert_optimal_termination(pyo.SolverFactory("maximin").solve(m))
for t in DEMAND:
    print(f"{t}: bid {m.bid[t].value:g}, and sell {market.own[t].value:g} MW at {price[t].value:g}.")
print(f"The profit is {pyo.value(m.profit):g}.")
