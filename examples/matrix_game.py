"""A penalty kick as a zero-sum game. The whole problem is one LP, so the answer is proved."""

import pyomo.environ as pyo

from pyomo_maximin import MaximinBlock

SIDES = ["left", "middle", "right"]
# The chance of a goal, by the kicker's side and then the keeper's.
GOAL = {"left": [0.55, 0.95, 0.92], "middle": [0.90, 0.20, 0.88], "right": [0.94, 0.96, 0.60]}

m = pyo.ConcreteModel()
m.game = MaximinBlock()
kick = m.game.kick = pyo.Var(SIDES, bounds=(0, 1))
m.game.mix = pyo.Constraint(expr=sum(kick.values()) == 1)
dive = m.game.inner.dive = pyo.Var(SIDES, bounds=(0, 1))
m.game.inner.mix = pyo.Constraint(expr=sum(dive.values()) == 1)
m.game.inner.goal = pyo.Objective(expr=sum(GOAL[i][k] * kick[i] * dive[j] for i in SIDES for k, j in enumerate(SIDES)))

results = pyo.SolverFactory("maximin").solve(m)
pyo.assert_optimal_termination(results)
print(f"The chance of a goal is {pyo.value(m.game.inner.goal):.4f}.")
for side in SIDES:
    print(f"{side:7} kick {kick[side].value:.3f}  dive {dive[side].value:.3f}")
