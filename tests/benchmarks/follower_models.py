"""Seeded games with an integer follower, each with what an expert would write without this package."""

import itertools

import numpy as np
import pyomo.environ as pyo
from models import new_game


class Commitment:
    """The generating units whose loss makes a day dearest, when the operator then commits the others afresh."""

    peer = "loop"

    def __init__(self, units, hours, lost):
        rng = np.random.default_rng(11)
        self.units, self.hours, self.lost = range(units), range(hours), lost
        self.size, self.price, self.standby, self.startup, self.shortest = rng.integers(
            [[60], [15], [200], [400], [1]], [[380], [45], [900], [2500], [5]], (5, units)
        ).tolist()
        self.load = (sum(self.size) * (0.5 + 0.15 * np.sin(np.linspace(-1.5, 3.5, hours)))).round().tolist()

    def operate(self, lp):
        lp.on, lp.start = (pyo.Var(self.units, self.hours, domain=pyo.Binary) for _ in range(2))
        lp.made, lp.shed = pyo.Var(self.units, self.hours, bounds=(0, None)), pyo.Var(self.hours, bounds=(0, None))
        lp.rows = pyo.ConstraintList()
        for g, t in lp.on:
            lp.rows.add(lp.made[g, t] <= self.size[g] * lp.on[g, t])
            lp.rows.add(lp.made[g, t] >= 0.35 * self.size[g] * lp.on[g, t])
            lp.rows.add(lp.start[g, t] >= lp.on[g, t] - (lp.on[g, t - 1] if t else 0))
            lp.rows.add(sum(lp.start[g, s] for s in self.hours if 0 <= t - s < self.shortest[g]) <= lp.on[g, t])
            if t:
                lp.rows.add((-self.size[g] / 2, lp.made[g, t] - lp.made[g, t - 1], self.size[g] / 2))
        for t in self.hours:
            lp.rows.add(sum(lp.made[:, t]) + lp.shed[t] == self.load[t])
        running = (
            self.price[g] * lp.made[g, t] + self.standby[g] * lp.on[g, t] + self.startup[g] * lp.start[g, t]
            for g, t in lp.on
        )
        lp.cost = pyo.Objective(expr=sum(running) + 500 * sum(lp.shed.values()))

    def game(self):
        m, game, lp = new_game()
        game.x = pyo.Var(self.units, domain=pyo.Binary)
        game.few = pyo.Constraint(expr=sum(game.x.values()) <= self.lost)
        self.operate(lp)
        lp.working = pyo.Constraint(self.units, self.hours, rule=lambda _, g, t: lp.on[g, t] <= 1 - game.x[g])
        return m

    def by_hand(self, most_solves=30):
        """A MILP for each attack of the full size. A long loop is timed on a sample of it, and gives no value."""
        m, solver, values = pyo.ConcreteModel(), pyo.SolverFactory("highs"), []
        self.operate(m)
        attacks = list(itertools.combinations(self.units, self.lost))
        for lost in attacks[:: 1 + len(attacks) // most_solves]:
            for (g, _), on in m.on.items():
                on.setub(int(g not in lost))
            pyo.assert_optimal_termination(solver.solve(m, options={"mip_rel_gap": 1e-6}))
            values.append(pyo.value(m.cost))
        return max(values) if len(values) == len(attacks) else None, len(attacks) / len(values)
