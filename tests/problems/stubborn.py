"""Problems that branch and bound does not finish: equations in 0-1 variables, after Cornuejols and Dawande (1999)."""

import numpy as np
import pyomo.environ as pyo

from reference import game, new_game


def _weights(rows, size):
    return np.random.default_rng(0).integers(1, 100, (rows, size))


def _misses(z, rows):
    return [sum(w * z[k] for k, w in enumerate(row)) - sum(row) // 2 for row in _weights(rows, len(z)).tolist()]


def least_misses(rows, size):
    """The least sum of the misses in a small instance, over every split."""
    weights, splits = _weights(rows, size), np.arange(2**size)[:, None] >> np.arange(size) & 1
    return np.abs(splits @ weights.T - weights.sum(axis=1) // 2).sum(axis=1).min()


def stubborn_leader(rows=6, size=50):
    """The outer player splits the markets. Its value is minus the sum of the misses, so 0 bounds it."""
    m = game(
        lambda x, y: sum(miss * y[i] for i, miss in enumerate(_misses(x, rows))),
        start=[0] * size,
        y_bounds=[(-1, 1)] * rows,
    )
    m.game.x.domain = pyo.Binary
    return m


def stubborn_follower(rows=6, size=50):
    """The follower splits the markets. At x = 0 its misses are free, and its value is 7. At x = 1 they are not."""
    m, block, inner = new_game()
    block.x = pyo.Var(domain=pyo.Binary, initialize=0)
    inner.z, inner.miss = pyo.Var(range(size), domain=pyo.Binary), pyo.Var(range(rows), bounds=(0, None))
    inner.rows = pyo.ConstraintList()
    for i, miss in enumerate(_misses(inner.z, rows)):
        inner.rows.add(miss <= inner.miss[i])
        inner.rows.add(-miss <= inner.miss[i])
    inner.cost = pyo.Objective(expr=7 + block.x * sum(inner.miss.values()))
    return m
