"""Seeded random games, each as arrays with an independent Phi and as a Pyomo model."""

import math
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from hypothesis import settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from reference import new_game

seeded = settings(max_examples=40, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 10**6)


@dataclass
class RandomGame:
    """max over x of min over y of d(x) + c(x)'y, subject to A(x) y <= b(x), with its first rows as equations.

    Every datum is a linear map of (1, x, sin x, x[0] * x[-1]). Small integer data makes ties and
    degenerate vertices common, and some x have an infeasible or unbounded inner LP.
    """

    seed: int

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        self.n, columns, rows = rng.integers(1, 5), rng.integers(2, 7), rng.integers(1, 6)
        whole, curved = rng.random(2) < 0.5

        def data(shape, share, constant):
            size = (*shape, 2 * self.n + 2)
            values = rng.integers(-2, 3, size).astype(float) if whole else rng.uniform(-2, 2, size)
            values[..., 1:] *= rng.random((*shape, 2 * self.n + 1)) < share
            values[..., self.n + 1 :] *= curved
            values[..., 0] += constant
            return values

        in_costs, in_sides, in_matrix = rng.random(3) < [0.8, 0.7, 0.3]
        self.d, self.c = data((), 0.5, 0), data((columns,), 0.4 * in_costs, 0)
        self.a, self.b = data((rows, columns), 0.1 * in_matrix, 0), data((rows,), 0.5 * in_sides, 1)
        self.equations = int(rng.random() < 0.3)
        self.y_bounds = [(0, None if rng.random() < 0.2 else int(rng.integers(1, 4))) for _ in range(columns)]
        self.start = rng.integers(-1, 2, self.n).astype(float) if whole else rng.uniform(-2, 2, self.n)
        self.budget, self.ball = rng.random(2) < 0.3

    def allows(self, x):
        return (abs(x) <= 2).all() and (not self.budget or x.sum() <= 1) and (not self.ball or x @ x <= 3)

    def phi(self, x):
        """Phi(x), or -inf where the inner LP has no optimum."""
        t = np.array([1, *x, *np.sin(x), x[0] * x[-1]])
        a, b, k = self.a @ t, self.b @ t, self.equations
        tight = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
        result = linprog(self.c @ t, a[k:], b[k:], a[:k], b[:k], self.y_bounds, options=tight)
        return self.d @ t + result.fun if result.status == 0 else -math.inf

    def model(self, objective=1.0, row=1.0, x_unit=1.0, y_unit=1.0):
        """With the objective and the first row multiplied, and the first x and y in other units."""
        m, game, inner = new_game()
        units = [x_unit] + [1.0] * (self.n - 1)
        game.x = pyo.Var(range(self.n), bounds=lambda _, i: (-2 / units[i], 2 / units[i]))
        game.x.set_values(dict(enumerate((self.start / units).tolist())))
        x = [unit * var for unit, var in zip(units, game.x.values(), strict=True)]
        inner.y = pyo.Var(range(len(self.c)), bounds=lambda _, j: self.y_bounds[j])
        inner.y[0].setub(self.y_bounds[0][1] and self.y_bounds[0][1] / y_unit)
        y = [y_unit * inner.y[0], *list(inner.y.values())[1:]]
        t = [1, *x, *map(pyo.sin, x), x[0] * x[-1]]

        def datum(weights):
            return sum(float(w) * term for w, term in zip(weights, t, strict=True) if w)

        def with_y(weights):
            return sum(datum(w) * v for w, v in zip(weights, y, strict=True))

        game.rows, inner.rows = pyo.ConstraintList(), pyo.ConstraintList()
        if self.budget:
            game.rows.add(sum(x) <= 1)
        if self.ball:
            game.rows.add(sum(v**2 for v in x) <= 3)
        for i, (a, b) in enumerate(zip(self.a, self.b, strict=True)):
            body = (row if i == 0 else 1) * (with_y(a) - datum(b))
            inner.rows.add(body == 0 if i < self.equations else body <= 0)
        cost = objective * (datum(self.d) + with_y(self.c) + 0 * sum(x))
        inner.cost = pyo.Objective(expr=cost, sense=pyo.minimize if objective > 0 else pyo.maximize)
        return m

    def best_slope(self, x, samples, step=1e-5):
        """The largest gain per unit step among sampled allowed points near x."""
        rng = np.random.default_rng(0)
        axes = np.eye(self.n)
        directions = [*axes, *-axes, *rng.normal(size=(samples, self.n)), *rng.integers(-1, 2, (samples, self.n))]
        nearby = [np.clip(x + step * direction, -2, 2) for direction in directions]
        return (max((self.phi(z) for z in nearby if self.allows(z)), default=-math.inf) - self.phi(x)) / step
