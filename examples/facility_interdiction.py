"""Which depots' loss would lengthen the deliveries most? This is the r-interdiction median problem."""

import math

import pyomo.environ as pyo

from pyomo_maximin import MaximinBlock

# Each town's place on the map, and its loads a week.
TOWNS = {
    "Alder": ((2, 9), 30),
    "Birch": ((4, 7), 55),
    "Cedar": ((9, 9), 20),
    "Elm": ((1, 3), 45),
    "Fir": ((6, 5), 80),
    "Hazel": ((11, 6), 35),
    "Larch": ((4, 1), 25),
    "Maple": ((8, 2), 60),
    "Oak": ((13, 2), 40),
    "Pine": ((14, 8), 15),
}
DEPOTS = ["Birch", "Elm", "Fir", "Hazel", "Maple", "Oak"]
LOST = 2
HAUL = {(t, d): loads * math.dist(place, TOWNS[d][0]) for t, (place, loads) in TOWNS.items() for d in DEPOTS}

m = pyo.ConcreteModel()
m.game = MaximinBlock()
lost = m.game.lost = pyo.Var(DEPOTS, domain=pyo.Binary)
m.game.few = pyo.Constraint(expr=sum(lost.values()) <= LOST)
lp = m.game.inner
lp.use = pyo.Var(list(HAUL), bounds=(0, None))
lp.served = pyo.Constraint(list(TOWNS), rule=lambda _, t: sum(lp.use[t, d] for d in DEPOTS) == 1)
lp.standing = pyo.Constraint(list(HAUL), rule=lambda _, t, d: lp.use[t, d] <= 1 - lost[d])
lp.haul = pyo.Objective(expr=sum(HAUL[pair] * lp.use[pair] for pair in HAUL))

results = pyo.SolverFactory("maximin").solve(m)
pyo.assert_optimal_termination(results)
print("Lost:", [d for d in DEPOTS if lost[d].value])
print(f"The haul rises to {pyo.value(lp.haul):.0f}.")
