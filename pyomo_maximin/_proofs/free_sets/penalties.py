"""What it must cost to raise each key above its value at a node's optimum, after Driebeek (1966)."""

import numpy as np
from scipy.linalg.lapack import dgesv

from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.tolerances import NEGLIGIBLE, ROUNDING
from pyomo_maximin._proofs.free_sets.space import Space


def rates(space: Space, nonbasic: Array | None, s: Array, limits: Array, gap: float) -> Array:
    """For each key, the most that it can rise for each unit of the objective that is lost. Infinite if unknown.

    The node lies in the cone of the edges that leave its optimal vertex. Along edge e the objective falls by loss_e and
    key k rises by rise_ke, so rate_k is the largest rise_ke / loss_e. A nonbasic integer that cannot move by 1 within
    the gap has no edge, and is fixed in ``limits``.
    """
    n, size, matrix = space.width, space.size, space.matrix
    unknown = np.full(2 * size, np.inf)
    if nonbasic is None:
        return unknown
    basic, active = (~nonbasic[:n]).nonzero()[0], nonbasic[n:].nonzero()[0]
    both, v = limits.reshape(2, size), s[:size]
    moving = nonbasic & (both[0] + both[1] > 0)
    columns, rows = moving[:n].nonzero()[0], moving[n:][active].nonzero()[0]
    edges = np.concatenate([columns, n + active[rows]])
    if np.isinf(both[:, edges]).all(axis=0).any():
        return unknown
    # The active rows hold, but for the one that an edge leaves: A[active, basic] dz = e_row - A[active, column].
    right = np.zeros((len(active), len(edges)))
    of_basic = matrix[:, basic]
    right[:, : len(columns)] = -matrix[:, columns][active]
    right[rows, np.arange(len(columns), len(edges))] = 1.0
    moves = right
    if right.size:
        _, _, moves, singular = dgesv(of_basic[active], right)
        if singular:
            return unknown
    loss = -(space.gain[basic] @ moves)
    loss[: len(columns)] -= space.gain[columns]
    inward = np.where(both[0, edges] - v[edges] < both[1, edges] + v[edges], -1.0, 1.0)
    loss *= inward
    noise = NEGLIGIBLE * space.form.objective_scale
    if loss.min(initial=0.0) < -noise:
        return unknown
    loss = np.maximum(loss - noise, ROUNDING * noise)
    stuck = loss * space.step[edges] > gap
    stuck[len(columns) :] = False
    if stuck.any():
        held = edges[stuck]
        both[0, held] = v[held].round()
        both[1, held] = -both[0, held]
        kept = ~stuck
        edges, loss, inward, moves, columns = (
            edges[kept],
            loss[kept],
            inward[kept],
            moves[:, kept],
            columns[kept[: len(columns)]],
        )
    per_loss, result = inward / loss, np.zeros((2, size))
    if len(edges):
        first = space.of_row[0] - n if len(space.of_row) else space.of_cost[0] - n
        rise = of_basic[first:] @ moves
        rise[:, : len(columns)] += matrix[first:, columns]
        rise = np.concatenate([moves, rise]) * per_loss
        result[:, n : n + first] = np.inf
        where = np.concatenate([basic, np.arange(n + first, size)])
        result[0, where], result[1, where] = rise.max(axis=1), -rise.min(axis=1)
        result[0, columns], result[1, columns] = per_loss[: len(columns)], -per_loss[: len(columns)]
    return np.maximum(result.ravel(), 1e-200)
