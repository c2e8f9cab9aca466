"""Seeded two-stage models of guards and of robust rows, each with what an expert would write without this package."""

import itertools

import numpy as np
import pyomo.environ as pyo
from models import new_game
from proof_models import optimum

from pyomo_maximin import FirstStageBlock


class Shelters:
    """Guard some of 24 depots, against as many strikes. Each of 100 villages then uses the nearest that is left."""

    peer = "tree"

    def __init__(self, guards, strikes):
        rng, self.guards, self.strikes = np.random.default_rng(11), guards, strikes
        villages, depots = rng.random((100, 2)), rng.random((24, 2))
        self.cost = (rng.integers(1, 9, (100, 1)) * np.linalg.norm(villages[:, None] - depots, axis=2)).round(3)

    def game(self):
        (m, game, inner), (villages, depots) = new_game(), map(range, self.cost.shape)
        m.plan = FirstStageBlock()
        m.plan.guard, game.hit = pyo.Var(depots, domain=pyo.Binary), pyo.Var(depots, domain=pyo.Binary)
        m.plan.few = pyo.Constraint(expr=sum(m.plan.guard.values()) <= self.guards)
        game.few = pyo.Constraint(expr=sum(game.hit.values()) <= self.strikes)
        game.safe = pyo.Constraint(depots, rule=lambda _, d: game.hit[d] + m.plan.guard[d] <= 1)
        inner.goes = pyo.Var(villages, depots, bounds=(0, None))
        inner.once = pyo.Constraint(villages, rule=lambda _, v: sum(inner.goes[v, :]) == 1)
        inner.left = pyo.Constraint(villages, depots, rule=lambda _, v, d: inner.goes[v, d] + game.hit[d] <= 1)
        inner.cost = pyo.Objective(expr=sum(float(self.cost[k]) * inner.goes[k] for k in inner.goes))
        return m

    def by_hand(self):
        """Branch on the depots of the worst attack, which is a MILP over each village's nearest depots."""
        villages, depots = map(range, self.cost.shape)
        ranks, order = range(self.strikes), np.argsort(self.cost, axis=1).tolist()
        detour, m = np.diff(np.sort(self.cost, axis=1), axis=1), pyo.ConcreteModel()
        m.hit, m.beyond = pyo.Var(depots, domain=pyo.Binary), pyo.Var(villages, ranks, bounds=(0, 1))
        m.rows = pyo.ConstraintList(rule=[sum(m.hit.values()) <= self.strikes])
        for v, k in m.beyond:
            m.rows.add(m.beyond[v, k] <= m.hit[order[v][k]])
            if k:
                m.rows.add(m.beyond[v, k] <= m.beyond[v, k - 1])
        m.goal = pyo.Objective(expr=sum(float(detour[k]) * m.beyond[k] for k in m.beyond), sense=pyo.maximize)
        solver, nodes, least = pyo.SolverFactory("highs"), [([], [])], np.inf
        while nodes:
            guarded, unguarded = nodes.pop()
            for d in depots:
                m.hit[d].setub(0 if d in guarded else 1)
            solver.solve(m, options={"mip_rel_gap": 1e-6})
            least, struck = min(least, pyo.value(m.goal)), [d for d in depots if m.hit[d].value > 0.5]
            for d in struck if len(guarded) < self.guards else ():
                if d not in unguarded:
                    nodes.append(([*guarded, d], unguarded))
                    unguarded = [*unguarded, d]
        return least + self.cost.min(axis=1).sum(), 1


class Reservoir:
    """Two pumps follow affine rules in the past draws on a tank. Each draw lies within a fifth of its forecast."""

    peer = "LP"

    def __init__(self, hours):
        rng, self.hours = np.random.default_rng(5), range(hours)
        self.draw, self.price = rng.uniform(30, 60, hours).tolist(), rng.uniform(1, 3, (2, hours)).tolist()
        self.past = [(t, s) for t in self.hours for s in range(t)]

    def game(self):
        m, game, inner = new_game()
        plan = m.plan = FirstStageBlock()
        plan.base, plan.gain = pyo.Var(range(2), self.hours), pyo.Var(range(2), self.past)
        game.stray = pyo.Var(self.hours, bounds=(-1, 1))
        inner.pumped, inner.level = pyo.Var(range(2), self.hours, bounds=(0, 45)), pyo.Var(self.hours, bounds=(0, 90))
        inner.rows = pyo.ConstraintList()
        for p, t in inner.pumped:
            inner.rows.add(
                inner.pumped[p, t] == plan.base[p, t] + sum(plan.gain[p, t, s] * game.stray[s] for s in range(t))
            )
        for t in self.hours:
            before, drawn = inner.level[t - 1] if t else 40, self.draw[t] * (1 + game.stray[t] / 5)
            inner.rows.add(inner.level[t] == before + sum(inner.pumped[:, t]) - drawn)
        inner.cost = pyo.Objective(expr=sum(self.price[p][t] * inner.pumped[p, t] for p, t in inner.pumped))
        return m

    def by_hand(self):
        """The robust counterpart, with a variable above the size of each slope."""
        m, hours = pyo.ConcreteModel(), self.hours
        m.base, m.gain = pyo.Var(range(2), hours), pyo.Var(range(2), self.past)
        m.sizes, m.rows = pyo.VarList(), pyo.ConstraintList()

        def spread(slopes):
            sizes = [m.sizes.add() for _ in slopes]
            for (size, slope), sign in itertools.product(zip(sizes, slopes, strict=True), (1, -1)):
                m.rows.add(size >= sign * slope)
            return sum(sizes)

        def within(middle, slopes, most):
            m.rows.add(middle >= (reach := spread(slopes)))
            m.rows.add(middle + reach <= most)

        for p, t in m.base:
            within(m.base[p, t], [m.gain[p, t, s] for s in range(t)], 45)
        for t in hours:
            slopes = [
                sum(m.gain[p, u, s] for p in range(2) for u in range(s + 1, t + 1)) - self.draw[s] / 5
                for s in range(t + 1)
            ]
            within(40 + sum(m.base[0, u] + m.base[1, u] - self.draw[u] for u in range(t + 1)), slopes, 90)
        slopes = [sum(self.price[p][t] * m.gain[p, t, s] for p in range(2) for t in hours[s + 1 :]) for s in hours[:-1]]
        m.goal = pyo.Objective(expr=sum(self.price[p][t] * m.base[p, t] for p, t in m.base) + spread(slopes))
        return optimum(m), 1
