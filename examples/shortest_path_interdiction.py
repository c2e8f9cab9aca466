"""Which two roads should get a checkpoint, to make a smuggler's quickest route as slow as possible?"""

import pyomo.environ as pyo

from pyomo_maximin import MaximinBlock

# Each road's hours, and the delay that a checkpoint adds.
ROADS = {
    ("port", "mill"): (2, 6),
    ("port", "ford"): (4, 3),
    ("mill", "ford"): (1, 4),
    ("mill", "pass"): (7, 2),
    ("ford", "pass"): (3, 5),
    ("ford", "farm"): (5, 4),
    ("pass", "farm"): (1, 2),
    ("pass", "city"): (4, 7),
    ("farm", "city"): (2, 3),
}
SUPPLY = {"port": 1, "mill": 0, "ford": 0, "pass": 0, "farm": 0, "city": -1}

m = pyo.ConcreteModel()
m.game = MaximinBlock()
post = m.game.post = pyo.Var(list(ROADS), domain=pyo.Binary)
m.game.staff = pyo.Constraint(expr=sum(post.values()) <= 2)
use = m.game.inner.use = pyo.Var(list(ROADS), bounds=(0, None))
m.game.inner.hours = pyo.Objective(expr=sum((hours + delay * post[r]) * use[r] for r, (hours, delay) in ROADS.items()))


@m.game.inner.Constraint(list(SUPPLY))
def balance(_, town):
    return sum(use[r] for r in ROADS if r[0] == town) - sum(use[r] for r in ROADS if r[1] == town) == SUPPLY[town]


results = pyo.SolverFactory("maximin").solve(m)
pyo.assert_optimal_termination(results)
print("Checkpoints:", [r for r in ROADS if post[r].value])
print(f"The route then takes {pyo.value(m.game.inner.hours):g} hours:", [r for r in ROADS if use[r].value > 0.5])
