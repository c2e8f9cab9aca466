"""Seeded bilevel problems, with their optima by enumeration."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import Bounds, LinearConstraint, linprog, milp

from attacks import dot
from pyomo_maximin import BilevelBlock


def new_bilevel():
    m = pyo.ConcreteModel()
    m.game = BilevelBlock()
    return m, m.game, m.game.inner


class Linear:
    """min f @ (x, y, u) with G (x, y) <= h, where y >= 0 minimises (c + C x) @ y with A y + B x <= b.

    u >= 0 are the negated multipliers. Small whole numbers make ties common.
    """

    def __init__(self, seed, *, integer=False, prices=False, bounded=True, scale=1.0):
        rng = np.random.default_rng(seed)

        def thin(shape, share):
            return 1.0 * rng.integers(-3, 4, shape) * (rng.random(shape) < share)

        self.integer, self.scale, self.sense, self.most = (
            integer,
            scale,
            int(rng.choice([1, -1])),
            3 if bounded else np.inf,
        )
        self.A, self.B, self.b = thin((3, 3), 0.8), thin((3, 2), 0.6), rng.integers(-1, 7, 3)
        self.A[0], self.A[1, 0] = (1, 1, 1) if bounded else (1, -1, 1), self.A[1, 0] or 1
        self.A[2, 1], self.c, self.C = self.A[2, 1] or -1, thin(3, 0.7), thin((3, 2), 0.3)
        self.f, self.G, self.h = (
            thin(8, 0.9) * np.repeat([1, prices], [5, 3]),
            thin((1, 5), 0.7),
            rng.integers(-2, 6, 1),
        )
        self.G[0, 0] = self.G[0, 0] or 1

    def model(self):
        m, game, lp = new_bilevel()
        m.x = pyo.Var(range(2), bounds=(0, self.most), domain=pyo.Integers if self.integer else pyo.Reals)
        lp.y = pyo.Var(range(3), bounds=(0, None))
        x, y = list(m.x.values()), list(lp.y.values())
        lp.rows = pyo.Constraint(
            range(3), rule=lambda _, i: self.scale**i * (dot(self.A[i], y) + dot(self.B[i], x) - int(self.b[i])) <= 0
        )
        lp.cost = pyo.Objective(
            expr=self.sense * sum((float(c) + dot(C, x)) * v for c, C, v in zip(self.c, self.C, y, strict=True)),
            sense=self.sense,
        )
        u = [-self.sense * self.scale**i * game.multiplier(row) if self.f[5 + i] else 0 for i, row in lp.rows.items()]
        m.row = pyo.Constraint(expr=dot(self.G[0], x + y) <= int(self.h[0]))
        m.goal = pyo.Objective(expr=dot(self.f, x + y + u) + 0 * x[1])
        return m

    def optimum(self):
        """The least value over every choice of active rows: inf if there is no point, and -inf if there is no least."""
        slack = np.hstack([-self.B, -self.A, np.zeros((3, 3))])
        rows, best = (
            np.vstack([slack, np.hstack([self.C, np.zeros((3, 3)), self.A.T]), np.pad(-self.G, ((0, 0), (0, 3)))]),
            math.inf,
        )
        low = np.concatenate([-self.b, -self.c, -self.h])
        for active in map(np.array, itertools.product([False, True], repeat=6)):
            sides = LinearConstraint(rows, low, np.where(np.append(active, False), low, np.inf))
            box = Bounds(0, [self.most] * 2 + list(np.where(np.append(active[3:], active[:3]), np.inf, 0)))
            problem = {"constraints": sides, "bounds": box, "integrality": [self.integer] * 2 + [0] * 6}
            if milp(0 * self.f, **problem).status == 0:
                found = milp(self.f, **problem, options={"mip_rel_gap": 0})
                best = min(best, found.fun if found.status == 0 else -math.inf)
        return best


class Tolls:
    """Groups of drivers cross a small network from their own towns to the last, and some of its roads have tolls."""

    def __init__(self, seed, towns=5, groups=2, tolled=3):
        rng = np.random.default_rng(seed)
        self.towns, self.roads = towns, [(i, j) for i in range(towns) for j in range(i + 1, min(i + 4, towns))]
        self.length, self.tolled = (
            rng.integers(0, 12, len(self.roads)),
            rng.choice(len(self.roads), tolled, replace=False).tolist(),
        )
        self.drivers, self.in_rows = rng.integers(2, 9, groups).tolist(), seed % 2

    def model(self):
        m = pyo.ConcreteModel()
        m.toll, m.group = pyo.Var(self.tolled, bounds=(0, 15)), BilevelBlock(range(len(self.drivers)))
        revenue = 0
        for start, (count, group) in enumerate(zip(self.drivers, m.group.values(), strict=True)):
            lp, flow = group.inner, count * 0.5 if self.in_rows else 1
            lp.use, lp.rows = pyo.Var(range(len(self.roads)), bounds=(0, None)), pyo.ConstraintList()
            for town in range(self.towns):
                net = dot([(i == town) - (j == town) for i, j in self.roads], lp.use.values())
                lp.rows.add(net == flow * ((town == start) - (town == self.towns - 1)))
            paid = sum(m.toll[a] * lp.use[a] for a in self.tolled)
            lp.cost = pyo.Objective(expr=dot(self.length, lp.use.values()) + paid)
            revenue += count / flow * paid
        m.revenue = pyo.Objective(expr=revenue, sense=pyo.maximize)
        return m

    def paths(self, town):
        if town == self.towns - 1:
            return [np.zeros(len(self.roads))]
        return [
            rest + np.eye(len(self.roads))[a]
            for a, (i, j) in enumerate(self.roads)
            if i == town
            for rest in self.paths(j)
        ]

    def optimum(self):
        """The best tolls for each choice of a path for every group."""
        every, best = [np.array(self.paths(start)) for start in range(len(self.drivers))], 0
        for chosen in itertools.product(*every):
            detours = np.vstack([path - others for path, others in zip(chosen, every, strict=True)])
            found = linprog(
                -(self.drivers @ np.array(chosen))[self.tolled],
                detours[:, self.tolled],
                -detours @ self.length,
                bounds=(0, 15),
            )
            best = max(best, -found.fun if found.status == 0 else 0)
        return best


def market(offers, demand, capacity, cost, *, by_quantity=False):
    """A producer bids a price, or offers a quantity, against rivals' (price, quantity) offers.

    It is paid the market price.
    """
    m, game, lp = new_bilevel()
    m.bid = pyo.Var(bounds=(0, capacity if by_quantity else 100))
    lp.own, lp.rival = pyo.Var(bounds=(0, capacity)), pyo.Var(range(len(offers)), bounds=lambda _, k: (0, offers[k][1]))
    lp.balance = pyo.Constraint(expr=lp.own + sum(lp.rival.values()) == demand)
    if by_quantity:
        lp.offered = pyo.Constraint(expr=lp.own <= m.bid)
    lp.cost = pyo.Objective(
        expr=(0 if by_quantity else m.bid) * lp.own + dot([price for price, _ in offers], lp.rival.values())
    )
    m.profit = pyo.Objective(expr=(game.multiplier(lp.balance) - cost) * lp.own, sense=pyo.maximize)
    return m
