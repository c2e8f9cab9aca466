"""What it must cost to raise each key above its value at a node's optimum, after Driebeek (1966).

Theorem. The node lies in the cone of the edges that leave its optimal vertex. Along edge e let the objective fall by
loss[e] >= 0 and key k rise by rise[k, e]. Then at every point of the node

    (the rise of key k) <= rate[k] * (the loss in the objective),  where  rate[k] = max over e of rise[k, e] / loss[e].
"""

from typing import NamedTuple

import numpy as np

from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.tolerances import NEGLIGIBLE, ROUNDING
from pyomo_maximin._proofs.free_sets.space import Space

#: The rate of a key that cannot rise. It is positive, so that it can divide, and be multiplied by an infinite gap.
_NO_RISE = 1e-200


class _Edges(NamedTuple):
    """The edges at a vertex. Each frees one nonbasic entry of v: first the columns, and then the rows."""

    #: That entry, its move of 1 or -1 away from its limit, and what the objective loses by that.
    freed: Array
    inward: Array
    loss: Array
    #: In a column for each edge, how the basic z move as the freed entry rises by 1.
    moves: Array


def rates(space: Space, nonbasic: Array | None, s: Array, limits: Array, gap: float) -> Array:
    """The theorem's rate of each key, which is infinite where it is not known.

    A nonbasic integer that would lose more than the gap by a move of 1 has no edge, and is fixed in ``limits``.
    """
    if nonbasic is None:
        return np.full(len(s), np.inf)
    basic = (~nonbasic[: space.width]).nonzero()[0]
    of_basic = space.matrix[:, basic]
    if (edges := _edges(space, nonbasic, basic, of_basic, s, limits)) is None:
        return np.full(len(s), np.inf)
    stuck = (edges.loss * space.step[edges.freed] > gap) & (edges.freed < space.width)
    if stuck.any():
        fixed, kept = edges.freed[stuck], ~stuck
        limits[fixed] = s[fixed].round()
        limits[fixed + space.size] = -limits[fixed]
        edges = _Edges(edges.freed[kept], edges.inward[kept], edges.loss[kept], edges.moves[:, kept])
    return _largest_rises(space, edges, basic, of_basic)


def _edges(space: Space, nonbasic: Array, basic: Array, of_basic: Array, s: Array, limits: Array) -> _Edges | None:
    """The edges, or None if the basis is singular, is not optimal or leaves a free entry nonbasic.

    Along an edge all the active rows hold, but for one that it frees. So the basic z move by the solution of

        A[active, basic] @ move = (1 in the freed row) - A[active, the freed column].
    """
    from scipy.linalg import lapack  # slow to import

    n, size = space.width, space.size
    upper, negated_lower = limits[:size], limits[size:]
    active = nonbasic[n:].nonzero()[0]
    movable = nonbasic & (upper + negated_lower > 0)
    columns, rows = movable[:n].nonzero()[0], movable[n:][active].nonzero()[0]
    freed = np.concatenate([columns, n + active[rows]])
    if (np.isinf(upper[freed]) & np.isinf(negated_lower[freed])).any():
        return None
    moves = np.zeros((len(active), len(freed)))
    moves[:, : len(columns)] = -space.matrix[:, columns][active]
    moves[rows, np.arange(len(columns), len(freed))] = 1.0
    if moves.size:
        _, _, moves, singular = lapack.dgesv(of_basic[active], moves)
        if singular:
            return None
    inward = np.where(upper[freed] - s[freed] < negated_lower[freed] + s[freed], -1.0, 1.0)
    gain = space.gain[basic] @ moves
    gain[: len(columns)] += space.gain[columns]
    loss, noise = -gain * inward, NEGLIGIBLE * space.form.objective_scale
    if loss.min(initial=0.0) < -noise:
        return None
    return _Edges(freed, inward, np.maximum(loss - noise, ROUNDING * noise), moves)


def _largest_rises(space: Space, edges: _Edges, basic: Array, of_basic: Array) -> Array:
    """The largest rise / loss of each key. No split uses the rows before the follower's, so theirs is not computed."""
    n, size = space.width, space.size
    result = np.zeros((2, size))  # for v and for -v
    if len(edges.freed):
        columns, per_loss = edges.freed[edges.freed < n], edges.inward / edges.loss
        first = (space.of_row if len(space.of_row) else space.of_cost)[0]
        of_rows = of_basic[first - n :] @ edges.moves
        of_rows[:, : len(columns)] += space.matrix[first - n :, columns]
        rises = np.concatenate([edges.moves, of_rows]) * per_loss
        where = np.concatenate([basic, np.arange(first, size)])
        result[:, n:first] = np.inf
        result[0, where], result[1, where] = rises.max(axis=1), -rises.min(axis=1)
        result[0, columns], result[1, columns] = per_loss[: len(columns)], -per_loss[: len(columns)]
    return np.maximum(result.ravel(), _NO_RISE)
