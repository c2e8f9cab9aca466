"""Write the blocks' trees into a MILP, as a flow of one unit down each tree.

With z the flow into a node and m the 0 or 1 of a move:

    maximise   sum of gain * z
    such that  the children's z add up to at most their parent's,
               in each tree, the z of the nodes that add a move add up to at most its m,
               and to exactly its m if that move may help the follower.

So the flow can leave out only moves that hurt, which gains nothing. At fractional m it is the best lottery over the
nodes with those marginals, which is as tight as a bound on one block can be. For facility interdiction each tree is a
chain, and this is the model of Church, Scaparra and Middleton (2004).
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._proofs.structure.trees import Forest


class _Row(NamedTuple):
    """``sum of coefficient * z + sum of coefficient * m <= limit``, where z[0] is the constant 1."""

    on_flows: dict[int, int]
    on_moves: dict[int, int]
    limit: int


def add_trees(form: Formulation, forest: Forest) -> None:
    """Add the value of every block that has a tree to the form's objective, and cut off the x that leave it no y."""
    flow, rows = _flows(forest)
    rows += _marginals(forest, flow) + _infeasible_sets(forest)
    count, moves = int(flow.max(initial=0)), forest.moves
    z = np.append(form.columns["one"], form.add_columns("node", np.zeros(count), np.ones(count)))
    np.add.at(form.gain, z[flow[flow >= 0]], forest.gain[flow >= 0] / form.objective_scale)
    z_row, node, z_value = _entries([row.on_flows for row in rows])
    m_row, move, m_value = _entries([row.on_moves for row in rows])
    variable, slope = moves.variable[move], m_value * moves.step[move]  # m = step * (x - corner)
    limits = np.array([row.limit for row in rows]) + np.bincount(m_row, slope * moves.corner[variable], len(rows))
    parts = (z_row, z[node], z_value), (m_row, form.columns["x"][variable], slope)
    form.add_rows("tree", limits - np.inf, limits, *parts)


def _entries(rows: list[dict[int, int]]) -> Array:
    """Three arrays: the row, the key and the coefficient of each item of these rows."""
    return np.array([(i, *entry) for i, row in enumerate(rows) for entry in row.items()], np.int64).reshape(-1, 3).T


def _flows(forest: Forest) -> tuple[Array, list[_Row]]:
    """The number of each node's z, or -1 if it needs none, and the rows between parents and children.

    Two nodes may share a z if every x reaches both or neither. That is so where their parents share one and have the
    same children, and at the ends of two *chains* with the same moves in any order. A chain is a path from the root on
    which each node has one child, whose move hurts. Its z is the product of its moves.
    """
    move, hurts = forest.move.tolist(), forest.moves.hurts.tolist()
    flow = np.where((forest.parent < 0) & forest.has_tree[forest.block], 0, -1).tolist()
    rows: list[_Row] = []
    chain_of_z, z_of_chain = {0: frozenset[int]()}, dict[frozenset[int], int]()
    #: The children's z, for each parent's z and children's moves.
    known: dict[tuple[int, tuple[int, ...]], list[int]] = {}
    last_z = 0
    for parent, children in _children_that_matter(forest):
        above, added = flow[parent], tuple(move[child] for child in children)
        if (above, added) not in known:
            below = list(range(last_z + 1, last_z + 1 + len(added)))
            if above in chain_of_z and len(added) == 1 and hurts[added[0]]:
                chain = chain_of_z[above] | {added[0]}
                below = [z_of_chain.setdefault(chain, below[0])]
                chain_of_z[below[0]] = chain
            known[above, added] = below
            last_z = max(last_z, below[-1])
            rows.append(_Row(on_flows={above: -1} | dict.fromkeys(below, 1), on_moves={}, limit=0))
        for child, z in zip(children, known[above, added], strict=True):
            flow[child] = z
    return np.array(flow, int), rows


def _children_that_matter(forest: Forest) -> list[tuple[int, list[int]]]:
    """Each parent with its children, but for the subtrees whose moves all hurt and gain nothing. Parents come first."""
    kept = forest.has_tree[forest.block] & (forest.parent >= 0)
    matters = (kept & ((forest.gain != 0) | ~forest.moves.hurts[forest.move])).tolist()
    children = defaultdict(list)
    for node, parent in reversed(list(enumerate(forest.parent.tolist()))):
        if matters[node] and parent >= 0:
            matters[parent] = True
            children[parent].append(node)
    return [(parent, children[parent][::-1]) for parent in sorted(children)]


def _marginals(forest: Forest, flow: Array) -> list[_Row]:
    """For each tree and move, the row  sum of z <= m,  and  >= m  too if the move may help. None is written twice."""
    nodes, adding = np.flatnonzero(flow > 0), defaultdict(list)
    for block, move, z in zip(*(part[nodes].tolist() for part in (forest.block, forest.move, flow)), strict=True):
        adding[block, move].append(z)
    distinct = dict.fromkeys((move, tuple(sorted(flows))) for (_, move), flows in adding.items())
    return [
        _Row(on_flows=dict.fromkeys(flows, sign), on_moves={move: -sign}, limit=0)
        for move, flows in distinct
        for sign in ((1,) if forest.moves.hurts[move] else (1, -1))
    ]


def _infeasible_sets(forest: Forest) -> list[_Row]:
    """For each infeasible node, the row that makes x leave out one of its moves, or add one that may help its block."""
    blocks, rows = forest.blocks, list[_Row]()
    for node in np.flatnonzero(forest.infeasible & forest.has_tree[forest.block]).tolist():
        block, made = forest.block[node], forest.made(node)
        entering = blocks.move[blocks.links.starts[block] : blocks.links.starts[block + 1]]
        helpful = entering[~forest.moves.hurts[entering]].tolist()
        on_moves = dict.fromkeys(helpful, -1) | dict.fromkeys(made, 1)
        rows.append(_Row(on_flows={}, on_moves=on_moves, limit=len(made) - 1))
    return rows
