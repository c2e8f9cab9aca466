"""Seeded games whose inner problem falls into independent blocks."""

import itertools

import numpy as np
import pyomo.environ as pyo
from scipy.linalg import block_diag

from attacks import Attack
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

    WAYS = "bound", "open", "amounts", "matrix", "penalty", "binary", "exactly", "gate"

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
            lp.rows.add(served >= unit if way == "amounts" else served == unit)
            for j, distance in enumerate(self.distance[i].tolist()):
                cost += demand / unit * (distance + (100 * x[j] if way == "penalty" else 0)) * y[i, j]
                if way == "slack":
                    lp.rows.add(y[i, j] + lp.spare.add() == left[j])
                elif way not in ("matrix", "penalty", "gate"):
                    lp.rows.add(y[i, j] <= (50 if way == "amounts" else 1) * left[j])
        for j in self.sites if way == "gate" else ():
            lp.rows.add(sum(y[:, j]) <= len(self.towns) * left[j])
        lp.cost = pyo.Objective(expr=cost)
        return m
