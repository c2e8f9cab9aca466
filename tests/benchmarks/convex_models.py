"""A seeded model with a convex follower, and what an expert would write without this package."""

import itertools

import numpy as np
import piqp
import pyomo.environ as pyo
from models import new_game
from scipy import sparse


class Heatwave:
    """The hours in which more demand costs the most, for plants with quadratic costs and limits on their ramps."""

    peer = "loop"
    PLANTS, SIZE, RAMP, SHORTAGE, RISE = 4, 120.0, 12.0, 400.0, 35.0

    def __init__(self, hours, budget):
        rng, self.budget = np.random.default_rng(3), budget
        self.usual = 260 + 70 * np.sin(np.arange(hours) / 3) + rng.uniform(-8, 8, hours)
        self.linear, self.square = rng.uniform(10, 40, self.PLANTS), rng.uniform(0.02, 0.2, self.PLANTS)

    def game(self):
        m, game, lp = new_game()
        hours, plants = range(len(self.usual)), range(self.PLANTS)
        game.demand = pyo.Var(hours, bounds=lambda _, t: (self.usual[t] - self.RISE, self.usual[t] + self.RISE))
        moved = sum(abs(game.demand[t] - self.usual[t]) for t in hours)
        game.few = pyo.Constraint(expr=moved <= self.budget * self.RISE)
        lp.made, lp.short = pyo.Var(plants, hours, bounds=(0, self.SIZE)), pyo.Var(hours, bounds=(0, None))
        lp.meet = pyo.Constraint(hours, rule=lambda _, t: sum(lp.made[:, t]) + lp.short[t] >= game.demand[t])
        lp.ramp = pyo.Constraint(
            plants, hours[1:], rule=lambda _, g, t: (-self.RAMP, lp.made[g, t] - lp.made[g, t - 1], self.RAMP)
        )
        fuel = sum(self.linear[g] * made + self.square[g] * made**2 for (g, _), made in lp.made.items())
        lp.cost = pyo.Objective(expr=fuel + self.SHORTAGE * sum(lp.short.values()))
        return m

    def by_hand(self):
        """The cost is convex and rises with demand, so a loop solves a QP for each choice of hours."""
        hours = len(self.usual)
        steps = sparse.eye_array(hours - 1, hours, k=1) - sparse.eye_array(hours - 1, hours)
        ramps = sparse.kron(sparse.eye_array(self.PLANTS, self.PLANTS + 1), steps)
        rows = sparse.csc_matrix(sparse.vstack([sparse.hstack([sparse.eye_array(hours)] * (self.PLANTS + 1)), ramps]))
        hessian = sparse.csc_matrix(sparse.diags_array(np.repeat(np.append(2 * self.square, 0), hours)))
        costs, limits = np.repeat(np.append(self.linear, self.SHORTAGE), hours), np.full(ramps.shape[0], self.RAMP)
        sizes = np.repeat([self.SIZE] * self.PLANTS + [np.inf], hours)
        solver, worst = piqp.SparseSolver(), -np.inf
        sides = np.append(self.usual, -limits), np.append(self.usual + np.inf, limits)
        solver.setup(hessian, costs, None, None, rows, *sides, 0 * costs, sizes)
        for chosen in itertools.combinations(range(hours), self.budget):
            demand = self.usual + self.RISE * np.isin(np.arange(hours), chosen)
            solver.update(h_l=np.append(demand, -limits), h_u=sides[1])
            solver.solve()
            worst = max(worst, solver.result.info.primal_obj)
        return worst, 1
