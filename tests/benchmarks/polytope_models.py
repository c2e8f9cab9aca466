"""Seeded games whose demands lie in a polytope that is no budget set, each with what an expert would write."""

import numpy as np
import pyomo.environ as pyo
from models import new_game
from proof_models import Surge, optimum
from scipy.spatial import HalfspaceIntersection


def add_polytope(block, weights, limits):
    """x in the unit box, with weights @ x <= limits."""
    block.x = pyo.Var(range(len(weights[0])), bounds=(0, 1))
    block.limit = pyo.Constraint(
        range(len(limits)), rule=lambda b, r: pyo.sum_product(dict(enumerate(weights[r])), b.x) <= limits[r]
    )
    return block.x


class Weather(Surge):
    """A few factors, which some rows tie together, move the demands of a transport LP in both directions."""

    peer = "loop"

    def __init__(self, towns, factors):
        super().__init__(towns, 0)
        rng = np.random.default_rng(23)
        self.loading = (rng.uniform(-1, 1, (towns, factors)) / factors).tolist()
        self.weights = rng.integers(1, 10, (3, factors)).tolist()
        self.limits = (0.45 * np.sum(self.weights, axis=1)).tolist()

    def shares(self, x):
        return [sum(loading * x[f] for f, loading in enumerate(town)) for town in self.loading]

    def game(self):
        m, game, lp = new_game()
        x = add_polytope(game, self.weights, self.limits)
        lp.cost = pyo.Objective(expr=self.deliveries(lp, self.stock, self.shares(x)))
        return m

    def by_hand(self):
        """The LP at each vertex."""
        n = len(self.weights[0])
        faces = np.c_[np.r_[self.weights, np.eye(n), -np.eye(n)], -np.r_[self.limits, np.ones(n), np.zeros(n)]]
        m, solver, values = pyo.ConcreteModel(), pyo.SolverFactory("highs"), []
        m.x = pyo.Param(range(n), initialize=0.0, mutable=True)
        m.cost = pyo.Objective(expr=self.deliveries(m, self.stock, self.shares(m.x)))
        for vertex in HalfspaceIntersection(faces, np.full(n, 0.1)).intersections:
            m.x.store_values(dict(enumerate(vertex.tolist())))
            pyo.assert_optimal_termination(solver.solve(m))
            values.append(pyo.value(m.cost))
        return max(values), 1


class Sectors(Surge):
    """Each town's demand rises by its own share, under several weighted totals."""

    def __init__(self, towns, totals):
        super().__init__(towns, 0)
        self.weights = np.random.default_rng(29).integers(1, 10, (totals, towns)).tolist()
        self.limits = (0.3 * np.sum(self.weights, axis=1)).tolist()

    def game(self):
        m, game, lp = new_game()
        lp.cost = pyo.Objective(expr=self.deliveries(lp, self.stock, add_polytope(game, self.weights, self.limits)))
        return m

    def by_hand(self):
        """The transport LP's optimality conditions. No price or rent passes the dearest freight."""
        m, top = pyo.ConcreteModel(), int(np.max(self.freight))
        x = add_polytope(m, self.weights, self.limits)
        m.goal = pyo.Objective(expr=self.deliveries(m, self.stock, x), sense=pyo.maximize)
        m.price, m.rent = (pyo.Var(self.towns, bounds=(0, top)) for _ in range(2))
        m.used, m.full = pyo.Var(self.towns, self.towns, domain=pyo.Binary), pyo.Var(self.towns, domain=pyo.Binary)
        for j in self.towns:
            m.rows.add(pyo.quicksum(m.send[:, j]) <= self.need[j] + self.rise[j] * x[j])
            (
                m.rows.add(m.rent[j] <= top * m.full[j]),
                m.rows.add(pyo.quicksum(m.send[j, :]) >= self.stock[j] * m.full[j]),
            )
            for i in self.towns:
                reduced = self.freight[i][j] + m.rent[i] - m.price[j]
                m.rows.add(reduced >= 0), m.rows.add(reduced <= (self.freight[i][j] + top) * (1 - m.used[i, j]))
                m.rows.add(m.send[i, j] <= (self.need[j] + self.rise[j]) * m.used[i, j])
        return optimum(m), 1
