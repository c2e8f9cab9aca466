"""Seeded bilevel models in which the leader builds capacity, each with what an expert would write."""

import numpy as np
import pyomo.environ as pyo
from proof_models import optimum

from pyomo_maximin import BilevelBlock


class Expansion:
    """A planner builds plants and pays for their smoke. A market then serves the towns at its own least cost."""

    peer = "MILP"
    #: The market's cost, and the planner's, for each unit that is imported.
    IMPORT = 120

    def __init__(self, plants, towns):
        rng = np.random.default_rng(31)
        self.plants, self.towns = range(plants), range(towns)
        self.need, self.cost = rng.integers(20, 80, towns).tolist(), rng.integers(10, 100, (plants, towns)).tolist()
        self.size = (rng.uniform(1, 4, plants) * sum(self.need) / plants).round().tolist()
        self.smoke = rng.integers(0, 80, (plants, towns)).tolist()
        self.rent = (self.size * rng.uniform(10, 30, plants)).round().tolist()

    def _players(self, m, lp):
        """Returns the market's cost."""
        m.built = pyo.Var(self.plants, domain=pyo.Binary)
        lp.send, lp.bought = pyo.Var(self.plants, self.towns, bounds=(0, None)), pyo.Var(self.towns, bounds=(0, None))
        lp.room = pyo.Constraint(self.plants, rule=lambda b, p: sum(b.send[p, :]) <= self.size[p] * m.built[p])
        lp.met = pyo.Constraint(self.towns, rule=lambda b, t: sum(b.send[:, t]) + b.bought[t] == self.need[t])
        imports = self.IMPORT * sum(lp.bought.values())
        smoke = sum(self.smoke[p][t] * lp.send[p, t] for p, t in lp.send)
        m.goal = pyo.Objective(expr=-smoke - imports - sum(self.rent[p] * m.built[p] for p in self.plants), sense=-1)
        return imports + sum(self.cost[p][t] * lp.send[p, t] for p, t in lp.send)

    def game(self):
        m = pyo.ConcreteModel()
        m.game = BilevelBlock()
        m.game.inner.cost = pyo.Objective(expr=self._players(m, m.game.inner))
        return m

    def by_hand(self):
        """Strong duality. No plant's rent passes the cost of imports."""
        m, top = pyo.ConcreteModel(), self.IMPORT
        cost, m.rows = self._players(m, m), pyo.ConstraintList()
        m.price, m.scarcity = pyo.Var(self.towns, bounds=(0, top)), pyo.Var(self.plants, bounds=(0, top))
        m.paid = pyo.Var(self.plants, bounds=(0, None))
        for p in self.plants:
            m.rows.add(m.paid[p] >= m.scarcity[p] - top * (1 - m.built[p]))
            for t in self.towns:
                m.rows.add(m.price[t] - m.scarcity[p] <= self.cost[p][t])
        earned = sum(self.need[t] * m.price[t] for t in self.towns) - sum(self.size[p] * m.paid[p] for p in self.plants)
        m.rows.add(cost <= earned)
        return optimum(m), 1
