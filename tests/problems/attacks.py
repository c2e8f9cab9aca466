"""Seeded games with many integer x, in arrays, with every value by an independent solve.

max over x of  q @ x + min over y of (c + C x) @ y   s.t.  low <= (A + T x) @ y + B x <= high,  0 <= y <= most
"""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

from reference import new_game

TRAITS = "plain", "degenerate", "scaled", "infeasible", "penalty"


def dot(numbers, items):
    return sum(float(a) * item for a, item in zip(numbers, items, strict=True) if a)


def between(low, body, high):
    return None if low == -math.inf else low, body, None if high == math.inf else high


class Attack:
    """x enters the `places` named. `whole` is the share of y that are integers."""

    def __init__(self, seed, places, trait="plain", *, n=6, whole=0.0, top=1):
        self.rng = rng = np.random.default_rng(seed)
        rows, columns = 4, 6
        self.n, self.trait, self.top, self.sense = n, trait, top, int(rng.choice([1, -1]))
        self.A, self.c, self.q = self.thin((rows, columns), 0.7), rng.integers(-5, 9, columns) * 1.0, self.thin(n, 0.3)
        self.C, self.B = (
            self.thin((columns, n), 0.4 * ("costs" in places)),
            self.thin((rows, n), 0.4 * ("sides" in places)),
        )
        self.T = self.thin((rows, columns, n), 0.06 * ("matrix" in places), 2)
        self.most, self.integer = rng.integers(1, 6, columns) * 1.0, rng.random(columns) < whole
        middle, room = self.A @ rng.integers(0, 2, columns), 0 if trait == "degenerate" else 2
        self.low, self.high = middle + rng.choice([(-room, np.inf), (-np.inf, room), (0, 0), (-room, 3)], rows).T
        if trait == "degenerate":
            for name in "A", "B", "T", "low", "high":
                setattr(self, name, np.concatenate([getattr(self, name), 2 * getattr(self, name)[:2]]))
            rows += 2
        if trait != "infeasible":  # each row may be missed at a price
            price = 1e7 if trait == "penalty" else 25
            self.A, self.c = np.hstack([self.A, np.eye(rows), -np.eye(rows)]), np.append(self.c, [price] * 2 * rows)
            self.C, self.T = np.pad(self.C, ((0, 2 * rows), (0, 0))), np.pad(self.T, ((0, 0), (0, 2 * rows), (0, 0)))
            self.most, self.integer = np.append(self.most, [np.inf] * 2 * rows), np.pad(self.integer, (0, 2 * rows))
        one, first = np.ones(n), 1.0 * (np.arange(n) < n // 2)
        budgets = [
            [(one, -np.inf, 2)],
            [(rng.integers(1, 4, n), -np.inf, 5)],
            [(one, 2, 2)],
            [(one, n * top - 2, np.inf)],
        ]
        self.budgets = [*budgets, [(first, -np.inf, 1), (1 - first, -np.inf, 2)]][rng.integers(5)]

    def thin(self, shape, share, size=4):
        return 1.0 * self.rng.integers(-size, size + 1, shape) * (self.rng.random(shape) < share)

    def phi(self, x):
        """The inner optimum, or None if there is no feasible y."""
        rows = LinearConstraint(self.A + self.T @ x, self.low - self.B @ x, self.high - self.B @ x)
        options = {"mip_rel_gap": 0, "presolve": False}
        found = milp(
            self.c + self.C @ x,
            integrality=self.integer,
            bounds=Bounds(0, self.most),
            constraints=rows,
            options=options,
        )
        return self.q @ x + found.fun if found.status == 0 else None

    def points(self):
        every = np.array(list(itertools.product(range(self.top + 1), repeat=self.n)))
        return [x for x in every if all(low <= use @ x <= high for use, low, high in self.budgets)]

    def ranking(self):
        """The value of every allowed x, the largest first, and whether some x has no feasible y."""
        values = [self.phi(x) for x in self.points()]
        return sorted((value for value in values if value is not None), reverse=True), None in values

    def outer(self, game):
        """Declare X, and return x."""
        game.x = pyo.Var(range(self.n), domain=pyo.Integers, bounds=(0, self.top))
        x = list(game.x.values())
        game.rows = pyo.ConstraintList(rule=[(low, dot(use, x), high) for use, low, high in self.budgets])
        return x

    def model(self):
        """The game. With `sense` -1 it is negated into a min-max."""
        m, game, inner = new_game()
        self.follower(inner, self.outer(game))
        return m

    def follower(self, inner, x, shifts=None):
        rng, scaled = np.random.default_rng(0), self.trait == "scaled"
        units = (10.0 ** (rng.integers(-4, 5, len(self.c)) * scaled * ~self.integer)).tolist()
        inner.y = pyo.Var(
            range(len(units)),
            bounds=lambda _, j: (0, self.most[j] / units[j]),
            domain=lambda _, j: pyo.Integers if self.integer[j] else pyo.Reals,
        )
        y, inner.rows = [unit * v for unit, v in zip(units, inner.y.values(), strict=True)], pyo.ConstraintList()
        sides = self.low.tolist(), self.high.tolist(), shifts or [0] * len(self.A)
        for A, T, B, low, high, shift in zip(self.A, self.T, self.B, *sides, strict=True):
            unit = 10.0 ** (int(rng.integers(-4, 5)) * scaled)
            body = unit * (sum((float(a) + dot(t, x)) * v for a, t, v in zip(A, T, y, strict=True)) + dot(B, x) + shift)
            inner.rows.add(body == unit * low if low == high else between(unit * low, body, unit * high))
        cost = dot(self.q, x) + sum((float(c) + dot(C, x)) * v for c, C, v in zip(self.c, self.C, y, strict=True))
        inner.cost = pyo.Objective(expr=self.sense * cost, sense=self.sense)

    def reached(self, results):
        """The value and the bound in the results, for the player who maximises."""
        return sorted(self.sense * side for side in (results.problem.lower_bound, results.problem.upper_bound))


def ring_grid(buses, lost, seed=0, *, whole_buses=False):
    """A DC grid: a ring with chords. The attack takes lines, or buses with all their lines and generation."""
    rng = np.random.default_rng(seed)
    lines = [(b, (b + 1) % buses) for b in range(buses)] + [(b, (b + 2 + b % 3) % buses) for b in range(0, buses, 2)]
    load, capacity = (
        rng.integers(10, 60, buses).tolist(),
        (rng.integers(80, 200, buses) * (np.arange(buses) % 3 == 0)).tolist(),
    )
    limit, susceptance = rng.integers(40, 110, len(lines)).tolist(), rng.integers(300, 1500, len(lines)).tolist()
    m, game, lp = new_game()
    x = game.x = pyo.Var(range(buses if whole_buses else len(lines)), domain=pyo.Binary)
    game.few = pyo.Constraint(expr=sum(x.values()) <= lost)
    lp.output, lp.shed = (
        pyo.Var(range(buses), bounds=lambda _, b: (0, capacity[b])),
        pyo.Var(range(buses), bounds=lambda _, b: (0, load[b])),
    )
    lp.angle, lp.flow = pyo.Var(range(buses)), pyo.Var(range(len(lines)), bounds=lambda _, a: (-limit[a], limit[a]))
    lp.rows = pyo.ConstraintList()
    for a, (i, j) in enumerate(lines):
        alive = (1 - x[i]) * (1 - x[j]) if whole_buses else 1 - x[a]
        lp.rows.add(lp.flow[a] == susceptance[a] * alive * (lp.angle[i] - lp.angle[j]))
    for b in range(buses):
        imported = sum(lp.flow[a] * ((j == b) - (i == b)) for a, (i, j) in enumerate(lines) if b in (i, j))
        lp.rows.add(lp.output[b] + lp.shed[b] + imported == load[b])
        if whole_buses:
            lp.rows.add(lp.output[b] <= capacity[b] * (1 - x[b]))
    lp.cost = pyo.Objective(expr=sum(lp.shed.values()))
    return m


class Demand(Attack):
    """Continuous x in the right-hand sides, over one of many ways to write a polytope of shares g in [0, 1]."""

    SETS = "budget", "shifted", "defined", "two_sided", "absolute", "nested", "disjoint", "equation", "cap", "polytope"

    def __init__(self, seed, kind, trait="plain"):
        super().__init__(seed, ["sides"], trait, n=4)
        self.kind, rng, one, first = kind, self.rng, np.ones(4), np.array([1.0, 1, 0, 0])
        self.budget, part = (float(rng.choice([0.6, 1, 1.5, 2, 2.3])) for _ in range(2))
        self.faces = {
            "nested": [(one, self.budget), (first, part - 0.3)],
            "disjoint": [(first, self.budget - 0.2), (1 - first, part - 0.5)],
            "equation": [(one, self.budget), (-one, -self.budget)],
            "cap": [(rng.integers(1, 9, 4), 4 * self.budget)],
            "polytope": [(rng.integers(-3, 6, 4), 2 * self.budget), (rng.integers(-3, 6, 4), 2 * part), (one, 3)],
        }.get(kind, [(one, self.budget)])

    def points(self):
        faces = [*self.faces, *((row, 1) for row in np.eye(4)), *((-row, 0) for row in np.eye(4))]
        normals, limits = (np.array(part, float) for part in zip(*faces, strict=True))
        bases = np.array(list(itertools.combinations(range(len(faces)), 4)))
        bases = bases[np.abs(np.linalg.det(normals[bases])) > 0.5]
        found = np.linalg.solve(normals[bases], limits[bases][..., None])[..., 0]
        found = found[(found @ normals.T <= limits + 1e-9).all(axis=1)]
        if self.kind in ("two_sided", "absolute"):
            found = np.vstack([found * signs for signs in itertools.product([1, -1], repeat=4)])
        return np.unique(found.round(12) + 0.0, axis=0)

    def outer(self, game):
        game.g, game.rows = pyo.Var(range(4), bounds=(0, 1)), pyo.ConstraintList()
        x = sizes = list(game.g.values())
        centre, width = [40, -3, 0, 1e3], [8, -0.5, 2, -300]
        if self.kind in ("shifted", "defined"):
            game.d = pyo.Var(range(4), bounds=lambda _, k: tuple(sorted((centre[k], centre[k] + width[k]))))
            x = [(game.d[k] - centre[k]) / width[k] for k in range(4)]
            sizes = x if self.kind == "shifted" else sizes
            for k in range(4 * (self.kind == "defined")):
                game.rows.add(game.d[k] == centre[k] + width[k] * game.g[k])
        elif self.kind == "two_sided":
            game.down = pyo.Var(range(4), bounds=(0, 1))
            x, sizes = ([game.g[k] + sign * game.down[k] for k in range(4)] for sign in (-1, 1))
            for size in sizes:
                game.rows.add(size <= 1)
        elif self.kind == "absolute":
            game.d = pyo.Var(range(4), bounds=(8, 12))
            game.g.setub(None)
            x = [(d - 10) / 2 for d in game.d.values()]
            for k, sign in itertools.product(range(4), (1, -1)):
                game.rows.add(sign * x[k] <= game.g[k])
        if self.kind == "equation":
            game.rows.add(sum(sizes) == self.budget)
        for normal, limit in self.faces if self.kind != "equation" else ():
            game.rows.add(dot(normal, sizes) + 0 * sizes[0] <= limit)
        return x


def close(value):
    """Within the default gap, and the rounding of a 1e7 penalty."""
    return pytest.approx(value, rel=2e-6, abs=1e-5) if math.isfinite(value) else value
