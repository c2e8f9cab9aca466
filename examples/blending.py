"""The dearest that an alloy can become when the ores' grades fall short. The grades are in the LP's matrix.

Such a problem can have several local optima, so this searches from many starts.
"""

import pyomo.environ as pyo

from pyomo_maximin import MaximinBlock

# Each ore's price a tonne, its nominal share of metal, and the tonnes on offer.
ORES = {"rich": (90, 0.60, 60), "fair": (50, 0.40, 80), "scrap": (200, 0.90, 500)}
METAL = 55

m = pyo.ConcreteModel()
m.game = MaximinBlock()
fall = m.game.fall = pyo.Var(["rich", "fair"], bounds=(0, 0.15))
m.game.likely = pyo.Constraint(expr=fall["rich"] ** 2 + fall["fair"] ** 2 <= 0.15**2)
buy = m.game.inner.buy = pyo.Var(list(ORES), bounds=lambda _, ore: (0, ORES[ore][2]))
grade = {ore: ORES[ore][1] for ore in ORES} | {ore: ORES[ore][1] - fall[ore] for ore in fall}
m.game.inner.metal = pyo.Constraint(expr=sum(grade[ore] * buy[ore] for ore in ORES) >= METAL)
m.game.inner.cost = pyo.Objective(expr=sum(ORES[ore][0] * buy[ore] for ore in ORES))

results = pyo.SolverFactory("maximin").solve(m, search="multistart")
pyo.assert_optimal_termination(results)
print(f"The cost can reach {pyo.value(m.game.inner.cost):.2f}, with these grades:")
print({ore: round(pyo.value(grade[ore]), 4) for ore in ORES})
