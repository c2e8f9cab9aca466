"""Seeded games with structure: independent blocks, and moves that only take room."""

import itertools

import numpy as np
import pyomo.environ as pyo
from scipy.linalg import block_diag
from scipy.optimize import linprog

from attacks import Attack, dot
from reference import new_game


class Scattered(Attack):
    """Three random followers side by side. With `hurts`, each x only takes room and only raises costs."""

    def __init__(self, seed, places, trait="plain", *, hurts=False, **options):
        super().__init__(seed, places, trait, **options)
        parts = [Attack(seed + k, places, trait, **options) for k in range(3)]
        for name in "c", "C", "B", "most", "integer", "low", "high":
            setattr(self, name, np.concatenate([getattr(part, name) for part in parts]))
        self.A = block_diag(*(part.A for part in parts))
        self.T = np.stack([block_diag(*(part.T[..., k] for part in parts)) for k in range(self.n)], axis=2)
        if hurts:
            only_hurt(self)


def only_hurt(attack):
    """Leave each row one side, and turn every coefficient of x against the follower."""
    upper = np.isfinite(attack.high)
    toward = np.where(upper, 1, -1)
    attack.low[upper], attack.C = -np.inf, np.abs(attack.C)
    attack.B, attack.T = np.abs(attack.B) * toward[:, None], np.abs(attack.T) * toward[:, None, None]


class Towns:
    """Close `lost` of the sites. Each town then uses the nearest that is left."""

    WAYS = "bound", "open", "amounts", "slack", "matrix", "penalty", "binary", "exactly", "gate", "wide gate"

    def __init__(self, seed, towns=12, sites=7, lost=3):
        rng = np.random.default_rng(seed)
        self.distance, self.demand = rng.integers(1, 30, (towns, sites)), rng.integers(1, 9, towns)
        self.towns, self.sites, self.lost = range(towns), range(sites), lost

    def worst(self):
        kept = itertools.combinations(self.sites, len(self.sites) - self.lost)
        return max(self.demand @ self.distance[:, sites].min(axis=1) for sites in kept)

    def model(self, way="bound"):
        m, game, lp = new_game()
        x = game.x = pyo.Var(self.sites, domain=pyo.Binary)
        left = [x[j] if way == "open" else 1 - x[j] for j in self.sites]
        closed = sum(1 - share for share in left)
        game.few = pyo.Constraint(expr=closed == self.lost if way == "exactly" else closed <= self.lost)
        y = lp.y = pyo.Var(self.towns, self.sites, domain=pyo.Binary if way == "binary" else pyo.NonNegativeReals)
        lp.rows, lp.spare, cost = pyo.ConstraintList(), pyo.VarList(bounds=(0, None)), 0
        for i, demand in enumerate(self.demand.tolist()):
            unit = demand if way == "amounts" else 1
            served = sum(y[i, j] * (left[j] if way == "matrix" else 1) for j in self.sites)
            lp.rows.add(served >= unit if way in ("amounts", "wide gate") else served == unit)
            for j, distance in enumerate(self.distance[i].tolist()):
                cost += demand / unit * (distance + (100 * x[j] if way == "penalty" else 0)) * y[i, j]
                if way == "slack":
                    lp.rows.add(y[i, j] + lp.spare.add() == left[j])
                elif way not in ("matrix", "penalty", "gate", "wide gate"):
                    lp.rows.add(y[i, j] <= (50 if way == "amounts" else 1) * left[j])
        for j in self.sites if "gate" in way else ():
            lp.rows.add(sum(y[:, j]) <= (len(self.towns) if way == "gate" else 1e4) * left[j])
        lp.cost = pyo.Objective(expr=cost)
        return m


class Network:
    """Cut arcs of a small network with capacities, through which a trader buys at node 0 and sells at the last."""

    WAYS = "lost", "open", "negated", "matrix", "pairs", "half"

    def __init__(self, seed, way="lost", *, fares=True):
        rng, self.way = np.random.default_rng(seed), way
        self.arcs = [(0, 1), (0, 2), (1, 4), (3, 4), *(tuple(rng.choice(5, 2, replace=False)) for _ in range(6))]
        self.size, self.effort = rng.integers(1, 9, 10), rng.integers(1, 3 + seed % 2, 10) ** (seed % 2)
        self.price, self.fare = 9.5 if fares else 0.75, rng.integers(0, 4, 10) * fares
        self.net = np.array([[(arc[1] == v) * 1.0 - (arc[0] == v) for arc in self.arcs] for v in range(5)])

    def left(self, lost):
        """The share of each arc that is left. With "pairs" an arc has a spare, and with "half" a cut leaves half."""
        if self.way == "pairs":
            return [2 - lost[a] - lost[a - 1 if a else 9] for a in range(10)]
        return [1 - lost[a] * (0.5 if self.way == "half" else 1) for a in range(10)]

    def least(self):
        cuts = (np.isin(range(10), cut) for k in range(3) for cut in itertools.combinations(range(10), k))
        rows, cost = {"A_eq": self.net[1:4], "b_eq": np.zeros(3)}, self.fare - self.price * self.net[4]
        sizes = (self.size * self.left(1.0 * cut) for cut in cuts if self.effort @ cut <= 2)
        return min(-linprog(cost, **rows, bounds=np.column_stack([0 * size, size])).fun for size in sizes)

    def model(self):
        m, game, lp = new_game()
        x, sign = pyo.Var(range(10), domain=pyo.Binary), -1 if self.way == "negated" else 1
        game.x, lp.rows = x, pyo.ConstraintList()
        lost = [1 - x[a] if self.way == "open" else x[a] for a in range(10)]
        game.few = pyo.Constraint(expr=dot(self.effort, lost) <= 2)
        most = self.size.tolist() if self.way == "matrix" else [np.inf] * 10
        lp.y = pyo.Var(range(10), bounds=lambda _, a: sorted((0, sign * most[a])))
        flow = [sign * lp.y[a] * (share if self.way == "matrix" else 1) for a, share in enumerate(self.left(lost))]
        for a, share in enumerate(self.left(lost)) if self.way != "matrix" else ():
            lp.rows.add(flow[a] <= int(self.size[a]) * share)
        for row in self.net[1:4]:
            lp.rows.add(dot(row, flow) == 0)
        lp.gain = pyo.Objective(expr=dot(self.price * self.net[4] - self.fare, flow), sense=pyo.maximize)
        return m
