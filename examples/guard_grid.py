"""Guard two lines of a DC power grid, so that the worst loss of two others sheds the least load."""

import pyomo.environ as pyo

from pyomo_maximin import FirstStageBlock, MaximinBlock

# In MW: each bus's net supply at most, or its load if negative. Each line has its flow per radian and its limit.
BUSES = {"hydro": 180, "gas": 120, "mill": -80, "city": -130, "port": -50}
LINES = {
    ("hydro", "mill"): (900, 110),
    ("hydro", "city"): (700, 100),
    ("gas", "city"): (1100, 90),
    ("gas", "port"): (800, 70),
    ("mill", "city"): (500, 60),
    ("city", "port"): (600, 50),
    ("hydro", "gas"): (400, 80),
}

m = pyo.ConcreteModel()
m.plan, m.game = FirstStageBlock(), MaximinBlock()
guard = m.plan.guard = pyo.Var(list(LINES), domain=pyo.Binary)
m.plan.crews = pyo.Constraint(expr=sum(guard.values()) <= 2)

lost = m.game.lost = pyo.Var(list(LINES), domain=pyo.Binary)
m.game.few = pyo.Constraint(expr=sum(lost.values()) <= 2)
m.game.safe = pyo.Constraint(list(LINES), rule=lambda _, *line: lost[line] <= 1 - guard[line])

grid = m.game.inner
grid.injection = pyo.Var(list(BUSES), bounds=lambda _, b: tuple(sorted((0, BUSES[b]))))
grid.angle, grid.flow = pyo.Var(list(BUSES)), pyo.Var(list(LINES), bounds=lambda _, *a: (-LINES[a][1], LINES[a][1]))
grid.law = pyo.Constraint(
    list(LINES), rule=lambda g, i, j: g.flow[i, j] == LINES[i, j][0] * (1 - lost[i, j]) * (g.angle[i] - g.angle[j])
)
grid.balance = pyo.Constraint(
    list(BUSES), rule=lambda g, b: g.injection[b] == sum(g.flow[i, j] * ((i == b) - (j == b)) for i, j in LINES)
)
grid.shed = pyo.Objective(expr=sum(grid.injection[b] - most for b, most in BUSES.items() if most < 0))

results = pyo.SolverFactory("maximin").solve(m)
pyo.assert_optimal_termination(results)
print("Guard", [line for line in LINES if guard[line].value])
print(f"The worst attack, on {[line for line in LINES if lost[line].value]}, then sheds {pyo.value(grid.shed):.1f} MW.")
