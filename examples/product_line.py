"""Price three passes for the most revenue, while each kind of visitor buys the one with the most surplus, or none."""

import pyomo.environ as pyo

from pyomo_maximin import BilevelBlock

PASSES = ["day", "weekend", "season"]
# What each pass is worth to each kind of visitor, and how many of them there are.
WORTH = {"tourist": [18, 22, 22], "family": [12, 26, 34], "local": [8, 14, 48], "student": [10, 15, 20]}
VISITORS = {"tourist": 500, "family": 200, "local": 120, "student": 150}

m = pyo.ConcreteModel()
m.price = pyo.Var(PASSES, bounds=(0, 50))


def visitor(game, kind):
    choice = game.inner
    choice.buy = pyo.Var(PASSES, domain=pyo.Binary)
    choice.one = pyo.Constraint(expr=sum(choice.buy.values()) <= 1)
    choice.paid = pyo.Expression(expr=sum(m.price[p] * choice.buy[p] for p in PASSES))
    worth = sum(value * choice.buy[p] for p, value in zip(PASSES, WORTH[kind], strict=True))
    choice.surplus = pyo.Objective(expr=worth - choice.paid, sense=pyo.maximize)


m.visitor = BilevelBlock(list(VISITORS), rule=visitor)
m.revenue = pyo.Objective(expr=sum(n * m.visitor[kind].inner.paid for kind, n in VISITORS.items()), sense=pyo.maximize)
results = pyo.SolverFactory("maximin").solve(m)
pyo.assert_optimal_termination(results)
print(f"The prices {m.price.extract_values()} earn {pyo.value(m.revenue):g}.")
for kind in VISITORS:
    print(f"A {kind} buys {next((p for p in PASSES if m.visitor[kind].inner.buy[p].value), 'nothing')}.")
print(f"If every tie went against us, they would earn {results.solver.worst_tie:g}.")
