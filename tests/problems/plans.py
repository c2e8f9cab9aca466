"""Seeded two-stage models, with their optima from the extensive form over all vertices."""

import itertools

import numpy as np
import pyomo.environ as pyo
from scipy.linalg import block_diag
from scipy.optimize import Bounds, LinearConstraint, milp

from attacks import Attack, Demand, dot
from pyomo_maximin import FirstStageBlock
from reference import new_game


class Planned:
    """A game from `attacks`, whose rows a plan p shifts by P p at the price f @ p.

    The first two entries of p are binary. With `guards`, they also forbid the first two x.
    """

    def __init__(self, seed, trait="plain", *, binary=False, guards=False, whole=0.0, shifts=True):
        if binary or guards:
            self.game = Attack(seed, ["costs", "sides"], trait, n=4, whole=whole)
        else:
            self.game = Demand(seed, Demand.SETS[seed % len(Demand.SETS)], trait)
        game, self.guards = self.game, guards
        self.P, self.f = game.thin((len(game.A), 4), 0.6 * shifts), game.rng.integers(1, 6, 4) * 1.0
        if guards:
            game.budgets = [(np.ones(4), 1 if seed % 2 else -np.inf, 2)]

    def model(self):
        m, game, inner = new_game()
        m.plan = FirstStageBlock()
        m.plan.p = pyo.Var(
            range(4), domain=lambda _, k: pyo.Binary if k < 2 else pyo.Reals, bounds=lambda _, k: (0, 1 + 4 * (k > 1))
        )
        p, x = list(m.plan.p.values()), self.game.outer(game)
        m.plan.link = pyo.Constraint(expr=p[2] <= 1 + 4 * p[0])
        if self.guards:
            game.first, game.second = pyo.Constraint(expr=x[0] <= 1 - p[0]), pyo.Constraint(expr=x[1] * p[1] == 0)
        self.game.follower(inner, x, [dot(row, p) for row in self.P])
        m.total = pyo.Objective(expr=self.game.sense * dot(self.f, p) + inner.cost, sense=self.game.sense)
        return m

    def optimum(self):
        """The least worst case, or None if no plan is robust."""
        found = [self._extensive_form(first) for first in itertools.product([0, 1], repeat=2)]
        return min((value for value in found if value is not None), default=None)

    def _extensive_form(self, first):
        g = self.game
        xs = [x for x in g.points() if not (self.guards and x[:2] @ first)]
        copies = block_diag(*(np.vstack([g.A, g.c + g.C @ x]) for x in xs))
        shared = np.tile(np.block([[self.P, np.zeros((len(self.P), 1))], [np.zeros(4), -1]]), (len(xs), 1))
        low = np.concatenate([[*(g.low - g.B @ x), -np.inf] for x in xs])
        high = np.concatenate([[*(g.high - g.B @ x), -g.q @ x] for x in xs])
        bounds = Bounds(
            [*first, 0, 0, -np.inf, *np.zeros(copies.shape[1])],
            [*first, 1 + 4 * first[0], 5, np.inf, *np.tile(g.most, len(xs))],
        )
        found = milp(
            np.concatenate([self.f, [1], np.zeros(copies.shape[1])]),
            integrality=np.append(np.zeros(5), np.tile(g.integer, len(xs))),
            bounds=bounds,
            constraints=LinearConstraint(np.hstack([shared, copies]), low, high),
            options={"mip_rel_gap": 1e-9},
        )
        return found.fun if found.status == 0 else None


def location_milp():
    """The deterministic model of Zeng and Zhao (2013), section 4, with its demand as a mutable Param."""
    sites, freight = range(3), [(22, 33, 24), (33, 23, 30), (20, 25, 27)]
    lp = pyo.ConcreteModel()
    lp.g = pyo.Param(sites, initialize=0, mutable=True)
    lp.open, lp.stock = pyo.Var(sites, domain=pyo.Binary), pyo.Var(sites, bounds=(0, None))
    lp.ship = pyo.Var(sites, sites, bounds=(0, None))
    lp.room = pyo.Constraint(sites, rule=lambda m, i: m.stock[i] <= 800 * m.open[i])
    lp.leave = pyo.Constraint(sites, rule=lambda m, i: sum(m.ship[i, :]) <= m.stock[i])
    lp.serve = pyo.Constraint(sites, rule=lambda m, j: sum(m.ship[:, j]) >= (206, 274, 220)[j] + 40 * m.g[j])
    building = dot((400, 414, 326), lp.open.values()) + dot((18, 25, 20), lp.stock.values())
    lp.cost = pyo.Objective(expr=building + sum(freight[i][j] * lp.ship[i, j] for i, j in lp.ship))
    return lp
