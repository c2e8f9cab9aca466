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


class StaticRows:
    """Maximise the least ``(gain + x @ swing[0]) @ p``, with ``(A[i] + x @ swing[1 + i]) @ p <= b[i] - B[i] @ x``.

    X is one of the sets named below. With a `unit`, x is written in other units and away from 0.
    """

    POLYTOPES = ("box", "budget", "absolute", "slanted", "binary", "knapsack")
    ROUND = ("ball", "root", "covariance", "cut", "cylinder")

    def __init__(self, seed, kind, *, whole=False, unit=1.0):
        rng, self.kind, self.whole, self.unit = np.random.default_rng(seed), kind, whole, unit
        self.gain, self.A, self.b = rng.integers(4, 12, 4), rng.integers(3, 9, (3, 4)), rng.integers(30, 60, 3)
        self.swing = rng.integers(-2, 3, (4, 3, 4)) * (rng.random((4, 3, 4)) < 0.6) / 2
        self.B, self.root = rng.integers(-3, 4, (3, 3)), np.triu(rng.integers(-1, 2, (3, 3)), 1) + 2 * np.eye(3)

    def model(self):
        m, game, inner = new_game()
        m.plan = FirstStageBlock()
        p = m.plan.p = pyo.Var(range(4), domain=pyo.Integers if self.whole else pyo.Reals, bounds=(0, 6))
        x, p = self._uncertain(game), list(p.values())
        moved = [sum(x[k] * dot(each[k], p) for k in range(3)) for each in self.swing]
        inner.rows = pyo.ConstraintList()
        for i in range(3):
            inner.rows.add(dot(self.A[i], p) + moved[1 + i] <= float(self.b[i]) - dot(self.B[i], x))
        inner.gain = pyo.Objective(expr=dot(self.gain, p) + moved[0], sense=pyo.maximize)
        return m

    def _uncertain(self, game):
        kind = self.kind
        if kind in ("binary", "knapsack"):
            game.x = pyo.Var(range(3), domain=pyo.Binary)
            game.few = pyo.Constraint(expr=dot([2, 3, 2] if kind == "knapsack" else [2, 2, 2], game.x.values()) <= 4)
            return list(game.x.values())
        box = {"budget": (0, 1), "cut": (-0.5, 0.8)}.get(kind, (None, None) if kind in self.ROUND else (-1, 1))
        game.x = pyo.Var(range(3), bounds=[None if end is None else self.unit * (5 + end) for end in box])
        x, rows = [v / self.unit - 5 for v in game.x.values()], pyo.ConstraintList()
        game.rows = rows
        if kind == "budget":
            rows.add(sum(x) <= 1.5)
        elif kind == "absolute":
            game.size = pyo.Var(range(3))
            for k, sign in itertools.product(range(3), (1, -1)):
                rows.add(game.size[k] >= sign * x[k])
            rows.add(sum(game.size.values()) <= 1)
        elif kind == "slanted":
            rows.add(x[0] + x[1] == 0)
        elif kind in ("ball", "cut"):
            rows.add(sum(v**2 for v in x) <= 1)
        elif kind == "root":
            rows.add(pyo.sqrt(sum(v * v for v in x)) <= 1)
        elif kind == "covariance":
            form = self.root.T @ self.root
            rows.add(1 - sum(float(form[i, j]) * x[i] * x[j] for i in range(3) for j in range(3)) >= 0)
        elif kind == "cylinder":
            rows.add(x[0] ** 2 + (x[1] - x[2]) ** 2 <= 1)
            rows.add((-0.5, x[2], 0.5))
        return x

    def furthest(self, direction):
        """A point of X that maximises a linear function."""
        if self.kind in self.POLYTOPES:
            return max(self._points(), key=direction.__matmul__)
        if self.kind == "cut":  # the multiplier of the ball is found by bisection
            low, high = 1e-9, 1e3
            for _ in range(80):
                x = np.clip(direction / (middle := np.sqrt(low * high)), -0.5, 0.8)
                low, high = (middle, high) if x @ x > 1 else (low, middle)
            return x
        if self.kind == "cylinder":
            u, last = direction[:2] / (np.linalg.norm(direction[:2]) or 1), np.sign(direction[1:].sum()) / 2
            return np.array([u[0], u[1] + last, last])
        inverse = np.linalg.inv(self.root if self.kind == "covariance" else np.eye(3))
        return inverse @ (direction @ inverse) / (np.linalg.norm(direction @ inverse) or 1)

    def _points(self):
        tests = {
            "box": lambda x: True,
            "budget": lambda x: x.min() >= 0 and x.sum() <= 1.5,
            "absolute": lambda x: np.abs(x).sum() <= 1,
            "slanted": lambda x: x[0] + x[1] == 0,
            "binary": lambda x: set(x) <= {0, 1} and x.sum() <= 2,
            "knapsack": lambda x: set(x) <= {0, 1} and x @ [2, 3, 2] <= 4,
        }
        return filter(tests[self.kind], map(np.array, itertools.product([-1, 0, 0.5, 1], repeat=3)))

    def worst_rows(self, p):
        """The objective's row and the others at their worst x for this plan, as weights on (p, value) and limits."""
        x = self.furthest(-self.swing[0] @ p)
        rows, limits = [[*(-self.gain - x @ self.swing[0]), 1]], [0.0]
        for A, b, B, swing in zip(self.A, self.b, self.B, self.swing[1:], strict=True):
            x = self.furthest(swing @ p + B)
            rows, limits = [*rows, [*(A + x @ swing), 0]], [*limits, b - B @ x]
        return np.array(rows), np.array(limits)

    def optimum(self):
        """By Kelley's cutting planes on SciPy's MILP."""
        rows, limits = self.worst_rows(np.ones(4))
        while True:
            found = milp(
                -np.eye(5)[4],
                integrality=[self.whole] * 4 + [0],
                bounds=Bounds([0] * 4 + [-np.inf], [6] * 4 + [np.inf]),
                constraints=LinearConstraint(rows, -np.inf, limits),
                options={"mip_rel_gap": 1e-9},
            )
            new, sides = self.worst_rows(found.x[:4])
            if (new @ found.x - sides).max() < 3e-6:
                return -found.fun
            rows, limits = np.vstack([rows, new]), np.append(limits, sides)


class Clinics:
    """Guard some sites, against strikes on others. A town is served while one of its sites is left."""

    WAYS = ("plain", "sum", "product", "big_m", "alive")

    def __init__(self, seed, *, sites=7, guards=2, strikes=3, exactly=False, price=0.0, decoy=False):
        rng, self.sites, self.guards, self.strikes = np.random.default_rng(seed), range(sites), guards, strikes
        self.near = [rng.choice(sites, rng.integers(1, 3), replace=False).tolist() for _ in range(2 * sites)]
        self.people, self.prices = (
            rng.integers(1, 40, 2 * sites).tolist(),
            (price * rng.integers(1, 30, sites)).tolist(),
        )
        #: A strike on a decoy helps the towns, so an attack that must be full may be milder than a smaller one.
        self.exactly, self.aid = exactly, [60.0 * decoy * (k >= 2) for k in self.sites]

    def model(self, way="plain", *, all_guards=False):
        m, game, inner = new_game()
        m.plan = FirstStageBlock()
        guard, game.x = pyo.Var(self.sites, domain=pyo.Binary), pyo.Var(self.sites, domain=pyo.Binary)
        m.plan.guard, hit = guard, [1 - v if way == "alive" else v for v in game.x.values()]
        m.plan.few = pyo.Constraint(expr=(self.guards if all_guards else None, sum(guard.values()), self.guards))
        game.few = pyo.Constraint(expr=sum(hit) == self.strikes if self.exactly else sum(hit) <= self.strikes)
        ways = {
            "sum": lambda k: 3 * hit[k] + 3 * guard[k] <= 4,
            "product": lambda k: hit[k] * guard[k] == 0,
            "big_m": lambda k: hit[k] <= 1e10 * (1 - guard[k]),
        }
        game.safe = pyo.Constraint(self.sites, rule=lambda _, k: ways.get(way, lambda k: hit[k] <= 1 - guard[k])(k))
        inner.served = pyo.Var(range(len(self.near)), bounds=(0, 1))
        inner.reach = pyo.ConstraintList()
        for served, near in zip(inner.served.values(), self.near, strict=True):
            inner.reach.add(served <= sum(1 - hit[k] for k in near))
        inner.care = pyo.Objective(
            expr=dot(self.people, inner.served.values()) + dot(self.aid, hit), sense=pyo.maximize
        )
        m.total = pyo.Objective(expr=inner.care - dot(self.prices, guard.values()), sense=pyo.maximize)
        return m

    def worst(self, guarded):
        """The planner's value for these guards, by trying every attack."""
        free = [k for k in self.sites if k not in guarded]
        sizes = [self.strikes] if self.exactly else range(self.strikes + 1)
        attacks = [set(hit) for size in sizes for hit in itertools.combinations(free, size)]
        towns = list(zip(self.people, self.near, strict=True))
        left = (sum(n for n, near in towns if set(near) - hit) + sum(self.aid[k] for k in hit) for hit in attacks)
        return min(left) - sum(self.prices[k] for k in guarded)

    def optimum(self, *, all_guards=False):
        sizes = [self.guards] if all_guards else range(self.guards + 1)
        return max(self.worst(guarded) for size in sizes for guarded in itertools.combinations(self.sites, size))
