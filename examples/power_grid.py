"""The two lines of a DC power grid whose loss forces the most load to be shed.

A lost line drops out of Kirchhoff's law, so x is in the matrix.
"""

import pyomo.environ as pyo

from pyomo_maximin import MaximinBlock

# In MW: each bus's generating capacity and load, and each line's flow per radian and limit.
BUSES = {1: (220, 0), 2: (0, 70), 3: (90, 40), 4: (0, 90), 5: (0, 60)}
LINES = {
    (1, 2): (1200, 130),
    (1, 4): (800, 90),
    (1, 5): (600, 80),
    (2, 3): (1000, 60),
    (2, 4): (500, 50),
    (3, 4): (900, 70),
    (4, 5): (700, 60),
}

m = pyo.ConcreteModel()
m.game = MaximinBlock()
lost = m.game.lost = pyo.Var(list(LINES), domain=pyo.Binary)
m.game.few = pyo.Constraint(expr=sum(lost.values()) <= 2)

grid = m.game.inner
grid.output = pyo.Var(list(BUSES), bounds=lambda _, b: (0, BUSES[b][0]))
grid.shed = pyo.Var(list(BUSES), bounds=lambda _, b: (0, BUSES[b][1]))
grid.angle = pyo.Var(list(BUSES), bounds=(-0.5, 0.5))
grid.flow = pyo.Var(list(LINES), bounds=lambda _, *line: (-LINES[line][1], LINES[line][1]))
grid.total = pyo.Objective(expr=sum(grid.shed.values()))


@grid.Constraint(list(LINES))
def kirchhoff(g, i, j):
    return g.flow[i, j] == LINES[i, j][0] * (1 - lost[i, j]) * (g.angle[i] - g.angle[j])


@grid.Constraint(list(BUSES))
def balance(g, b):
    imported = sum(g.flow[i, j] * ((j == b) - (i == b)) for i, j in LINES)
    return g.output[b] + imported == BUSES[b][1] - g.shed[b]


results = pyo.SolverFactory("maximin").solve(m, keep=3)
pyo.assert_optimal_termination(results)
print("The worst lines to lose:", [line for line in LINES if lost[line].value])
print(f"{pyo.value(grid.total):.1f} MW is shed.")
print("The three worst cases shed", [round(case["value"], 1) for case in results.solver.worst_cases], "MW.")
