"""Set a day's electricity prices for the most profit, while each home shifts its load at a quadratic discomfort."""

import pyomo.environ as pyo

from pyomo_maximin import BilevelBlock

# What a kWh costs the retailer in each period, and what each home would like to use then.
WHOLESALE = {"night": 0.08, "morning": 0.17, "noon": 0.11, "evening": 0.30}
WISH = {
    "flat": {"night": 1, "morning": 2, "noon": 1, "evening": 4},
    "house": {"night": 3, "morning": 4, "noon": 2, "evening": 7},
    "studio": {"night": 0, "morning": 1, "noon": 3, "evening": 2},
}
DISCOMFORT, FUSE, MEAN_PRICE = {"flat": 0.02, "house": 0.01, "studio": 0.05}, 8, 0.25

m = pyo.ConcreteModel()
m.price = pyo.Var(list(WHOLESALE), bounds=(0.1, 0.4))
m.cap = pyo.Constraint(expr=sum(m.price.values()) <= MEAN_PRICE * len(WHOLESALE))


def household(game, name):
    home, wish = game.inner, WISH[name]
    home.use = pyo.Var(list(WHOLESALE), bounds=(0, FUSE))
    home.energy = pyo.Constraint(expr=sum(home.use.values()) == sum(wish.values()))
    home.cost = pyo.Objective(
        expr=sum(m.price[t] * home.use[t] + DISCOMFORT[name] * (home.use[t] - wish[t]) ** 2 for t in WHOLESALE)
    )


m.home = BilevelBlock(list(WISH), rule=household)
m.profit = pyo.Objective(
    expr=sum((m.price[t] - WHOLESALE[t]) * m.home[name].inner.use[t] for name in WISH for t in WHOLESALE),
    sense=pyo.maximize,
)
pyo.assert_optimal_termination(pyo.SolverFactory("maximin").solve(m))
print(f"The prices { {t: round(price.value, 4) for t, price in m.price.items()} } earn {pyo.value(m.profit):.4f}.")
