"""The portfolio with the best worst case, when the market may push two assets' returns to the bottom of their range."""

import pyomo.environ as pyo

from pyomo_maximin import MaximinBlock

# Each asset's expected return, how far that may fall, and its variance.
ASSETS = {
    "bonds": (0.03, 0.01, 0.002),
    "property": (0.06, 0.04, 0.015),
    "utilities": (0.07, 0.05, 0.020),
    "industry": (0.09, 0.08, 0.035),
    "software": (0.13, 0.15, 0.080),
}
SHOCKS, RISK_AVERSION = 2, 0.5

m = pyo.ConcreteModel()
m.game = MaximinBlock()
share = m.game.share = pyo.Var(list(ASSETS), bounds=(0, 1))
m.game.invested = pyo.Constraint(expr=sum(share.values()) == 1)
shock = m.game.inner.shock = pyo.Var(list(ASSETS), bounds=(0, 1))
m.game.inner.few = pyo.Constraint(expr=sum(shock.values()) <= SHOCKS)
m.game.inner.utility = pyo.Objective(
    expr=sum(
        (mean - fall * shock[a]) * share[a] - RISK_AVERSION * variance * share[a] ** 2
        for a, (mean, fall, variance) in ASSETS.items()
    )
)

results = pyo.SolverFactory("maximin").solve(m)
pyo.assert_optimal_termination(results)
print(f"The worst return, less the charge for risk, is {pyo.value(m.game.inner.utility):.3%}.")
for a in ASSETS:
    print(f"{a:10}{share[a].value:7.1%}")
