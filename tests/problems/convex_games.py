"""Seeded random problems with a convex follower, each with a solve that shares nothing with the package."""

import itertools

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import linprog, minimize

from pyomo_maximin import BilevelBlock, FirstStageBlock, MaximinBlock

#: How the follower's cost curves. The quadratic form of "products" and "squares" is singular.
SHAPES = "products", "squares", "diagonal", "powers", "utilities"


class Follower:
    """min cost(x, y) subject to rows @ y >= need + load @ x and 0 <= y <= room.

    x enters the parts named in ``enters``: "sides", "costs", "weights" and "targets".
    """

    def __init__(self, seed, shape, enters, *, n=3, size=4, height=3, tight=False):
        rng = self.rng = np.random.default_rng(seed)
        self.shape, self.n, self.size = shape, n, size
        self.rows = rng.integers(-1, 4, (height, size)).astype(float)
        self.rows[:, -1] = 1.0
        self.room = rng.integers(2, 6, size).astype(float)
        self.room[-1] = 2.0 if tight else np.inf  # without a limit on it, the last y meets every row
        self.need, self.price = rng.integers(0, 4, height), np.append(rng.integers(-4, 4, size - 1), 6.0)
        self.load = rng.integers(-2, 5, (height, n)) * ("sides" in enters)
        self.tilt = rng.integers(-3, 4, (size, n)) * ("costs" in enters) * np.isfinite(self.room)[:, None]
        self.swell = rng.integers(0, 3, n) * ("weights" in enters)
        self.target = rng.integers(-2, 3, (2, n)) * ("targets" in enters)
        self.root = rng.integers(-2, 3, (2, size))
        self.root[:, 0] += (self.root == 0).all(axis=1)

    def cost(self, x, y, functions=np):
        """The same expression serves as numbers and as a model."""
        every, weight = range(self.size), 0.5 + dot(self.swell, x)
        u = [dot(row, y) - dot(target, x) for row, target in zip(self.root, self.target, strict=True)]
        if self.shape == "products":
            form, shifts = self.root.T @ self.root, [dot(target, x) for target in self.target]
            bent = sum(int(form[i, j]) * y[i] * y[j] for i in every for j in every)
            bent += sum(b * b - 2 * b * dot(row, y) for b, row in zip(shifts, self.root, strict=True))
        elif self.shape == "squares":
            bent = u[0] ** 2 + 2 * (u[1] - 1) ** 2
        elif self.shape == "diagonal":
            bent = sum((1 + j) * (y[j] - dot(self.target[j % 2], x) - 1) ** 2 for j in every)
        elif self.shape == "powers":
            bent = y[0] ** 3 / 3 + (u[0] / 3) ** 4 + y[1] * (1 + (y[1] / 2) ** 4) + (y[2] + 1) ** 1.5
        else:
            bent = functions.exp(u[0] / 4) - 3 * functions.log(y[0] + y[1] + 0.5) - 2 * functions.sqrt(y[2] + 0.1)
            bent += (y[1] + 1) * functions.log(y[1] + 1) + 1 / (y[0] + 1)
        return weight * bent + sum((float(self.price[j]) + dot(self.tilt[j], x)) * y[j] for j in every)

    def reply(self, x):
        """The optimal value and y by SLSQP, or None where no y is feasible."""
        sides, bounds = self.need + self.load @ x, [(0, room if room < np.inf else None) for room in self.room]
        inside = linprog(np.eye(self.size)[-1], -self.rows, -sides, bounds=bounds)
        if inside.status:
            return None
        rows = {"type": "ineq", "fun": lambda y: self.rows @ y - sides, "jac": lambda _: self.rows}
        steps, best = 1e-30j * np.eye(self.size), inside.x
        for _ in range(3):
            scale = 1 + abs(self.cost(x, best))
            found = minimize(
                lambda y, scale=scale: self.cost(x, y) / scale,
                best,
                jac=lambda y, scale=scale: np.array([self.cost(x, y + step).imag for step in steps]) * 1e30 / scale,
                bounds=bounds,
                constraints=rows,
                method="SLSQP",
                options={"ftol": 1e-15, "maxiter": 300},
            )
            best = found.x if rows["fun"](found.x).min() > -1e-9 else best
        return self.cost(x, best), best

    def write(self, block, x, *, scaled=False):
        """Put it on an inner block, perhaps in wild units. Returns y, and the factor on the cost."""
        wild = np.random.default_rng(0 if not scaled else self.rng.integers(1000))
        units, factors, worth = (10.0 ** (wild.integers(-4, 5, k) * scaled) for k in (self.size, len(self.rows), 1))
        block.y = pyo.Var(range(self.size), bounds=lambda _, j: (0, self.room[j] / units[j]))
        y = [float(unit) * variable for unit, variable in zip(units, block.y.values(), strict=True)]
        block.rows = pyo.ConstraintList()
        for factor, row, need, load in zip(factors.tolist(), self.rows, self.need.tolist(), self.load, strict=True):
            block.rows.add(factor * dot(row, y) >= factor * (need + dot(load, x)))
        block.cost = pyo.Objective(expr=float(worth[0]) * self.cost(x, y, pyo))
        return y, float(worth[0])


def dot(numbers, items):
    return sum(number * item for number, item in zip(numbers.tolist(), items, strict=True) if number)


def corners(n, budget):
    return [np.array(x) for x in itertools.product((0.0, 1.0), repeat=n) if sum(x) <= budget]


def game(follower, *, domain=pyo.Binary, budget=2, scaled=False):
    """The model, and the factor on its value."""
    m = pyo.ConcreteModel()
    m.game, m.x = MaximinBlock(), pyo.Var(range(follower.n), domain=domain, bounds=(0, 1))
    m.budget = pyo.Constraint(expr=sum(m.x.values()) <= budget)
    return m, follower.write(m.game.inner, list(m.x.values()), scaled=scaled)[1]


def worst_corner(follower, budget=2):
    return max((reply[0] for x in corners(follower.n, budget) if (reply := follower.reply(x))), default=None)


def two_stage(follower, domain, fee=1.5):
    """The first x is the planner's, at a fee, and the opponent may set one of the others."""
    m = pyo.ConcreteModel()
    m.plan, m.game = FirstStageBlock(), MaximinBlock()
    m.plan.z, m.x = pyo.Var(domain=domain, bounds=(0, 2)), pyo.Var(range(follower.n - 1), domain=pyo.Binary)
    m.budget = pyo.Constraint(expr=sum(m.x.values()) <= 1)
    follower.write(m.game.inner, [m.plan.z, *m.x.values()])
    m.total = pyo.Objective(expr=fee * m.plan.z + m.game.inner.cost)
    return m


def worst_case_of(follower, z, fee=1.5):
    replies = [follower.reply(np.append(z, x)) for x in corners(follower.n - 1, 1)]
    return fee * z + max(np.inf if reply is None else reply[0] for reply in replies)


def bilevel(follower, domain, goal, *, scaled=False):
    """A leader who maximises goal(x, y)."""
    m = pyo.ConcreteModel()
    m.game, m.x = BilevelBlock(), pyo.Var(range(follower.n), domain=domain, bounds=(0, 2))
    x = list(m.x.values())
    m.goal = pyo.Objective(expr=goal(x, follower.write(m.game.inner, x, scaled=scaled)[0]), sense=pyo.maximize)
    return m
